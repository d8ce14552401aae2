/* dsmrun: starts the nodes and ranks of a job, on this host or on others. */
#include "dsm/base/error.h"
#include "dsm/launch/environment.h"
#include "tools/dsmrun/agent/agent.h"
#include "tools/dsmrun/cluster/seat_placement.h"
#include "tools/dsmrun/doctor.h"
#include "tools/dsmrun/job/job.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

enum { EXIT_USAGE = 2 };

static void prepare_descriptors(void)
{
    /* A pipe must not take the number of a standard stream that the caller closed. */
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
            die("cannot open /dev/null: %s", strerror(errno));
    }
    /* Each rank costs its agent and its node a few descriptors. */
    struct rlimit limit;
    const rlim_t wanted = 4 * JOB_RANKS_MAX;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_cur < wanted) {
        limit.rlim_cur = limit.rlim_max < wanted ? limit.rlim_max : wanted;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

static int refuse(int exit_code)
{
    fprintf(stderr, "dsmrun: %s\n", dsm_last_error());
    return exit_code;
}

/* Returns 0, or an exit code. */
static int place(struct placement *placement, struct request *request)
{
    if (request->options.standing)
        return seat_placement_for_cluster(placement, request) ? EXIT_USAGE : 0;
    if (request->options.attach[0])
        return seat_placement_for_client(placement, request) ? EXIT_FAILURE : 0;
    if (request->hosts.count)
        return place_on_hosts(placement, request->ranks, &request->hosts) ? EXIT_USAGE : 0;
    place_in_blocks(placement, request->ranks, request->nodes ? request->nodes : 1);
    return 0;
}

static int run(const struct request *request, struct placement *placement)
{
    int exit_code = job_run(request, placement);
    if (exit_code != JOB_WANTS_ALL_HOSTS)
        return exit_code;
    place_on_all_hosts(placement, &request->hosts);
    return job_run(request, placement);
}

static int place_and_run(struct request *request)
{
    static struct placement placement;
    int exit_code = place(&placement, request);
    if (exit_code)
        return refuse(exit_code);
    if (request->action == ACTION_RUN)
        return run(request, &placement);
    /* A cluster's first seats show its nodes. */
    uint32_t lines = request->options.standing ? placement.nodes : placement.ranks;
    for (uint32_t rank = 0; rank < lines; rank++)
        printf("%u %s\n", rank, placement.node_host[placement.rank_node[rank]]->name);
    return EXIT_SUCCESS;
}

static int act(struct request *request)
{
    switch (request->action) {
    case ACTION_DOCTOR:
        return doctor_run(&request->options);
    case ACTION_HELP:
        fputs(request_help, stdout);
        return EXIT_SUCCESS;
    case ACTION_VERSION:
        puts("dsmrun (txdsm) " TXDSM_VERSION);
        return EXIT_SUCCESS;
    default:
        return place_and_run(request);
    }
}

int main(int argc, char **argv)
{
    prepare_descriptors();
    if (argc == 2 && strcmp(argv[1], "--agent") == 0)
        return agent_run();
    environment_leave_job();
    struct request request;
    int code = request_parse(&request, argv + (argc > 0)) ? refuse(EXIT_USAGE) : act(&request);
    request_free(&request);
    if (fflush(stdout) != 0 || ferror(stdout)) {
        fprintf(stderr, "dsmrun: cannot write the output: %s\n", strerror(errno));
        return EXIT_FAILURE;
    }
    return code;
}
