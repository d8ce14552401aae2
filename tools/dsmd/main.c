/* dsmd: one node of a job, directed by its launcher over standard input and output. */
#include "dsm/base/error.h"
#include "net/base/descriptor.h"
#include "tools/dsmd/folders.h"
#include "tools/dsmd/watch.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const char usage[] = "dsmd is one node of a txdsm job, and dsmrun starts it.\n"
                            "Run your program with: dsmrun -n RANKS PROGRAM\n";

static int open_node(struct service *service, bool detached)
{
    struct job_config *told = &service->config;
    struct frame frame = {0};
    int code = service_await(service, FRAME_CONFIG, &frame);
    if (code || (code = frame_read_config(&frame, told)))
        return code;
    error_set_speaker("node", told->node);
    struct daemon_config config = {
        .options = told->options,
        .node = told->node,
        .nodes = told->nodes,
        .ranks = told->ranks,
        .rank_node = told->rank_node,
        .one_host = told->one_host,
    };
    memcpy(config.secret, told->secret, sizeof config.secret);
    if (told->options.heap[0] && !detached && (code = folders_prepare(service, &config)))
        return code;
    service->daemon = daemon_open(&config);
    return service->daemon ? DSM_OK : DSM_EIO;
}

static int connect_node(struct service *service)
{
    struct peers peers;
    int code = service_meet_peers(service, daemon_address(service->daemon), &peers);
    return code ? code : daemon_connect(service->daemon, peers.addresses, peers.timeout_ms);
}

static void report_stats(struct service *service, bool detached)
{
    char *text = NULL;
    size_t size = 0;
    FILE *out = service->config.options.stats ? open_memstream(&text, &size) : NULL;
    if (!out)
        return;
    if (detached && service->config.nodes > 1)
        fprintf(out, "node %u\n", service->config.node);
    daemon_print_stats(service->daemon, out);
    if (fclose(out) == 0 && detached)
        fputs(text, stderr);
    else if (text)
        service_tell(service, FRAME_STATS, text);
    free(text);
}

static int serve(struct service *service, bool detached)
{
    int code = open_node(service, detached);
    if (code || (code = connect_node(service)))
        return code;
    watch_launcher(service);
    service_tell(service, FRAME_CONNECTED, "");
    code = daemon_run(service->daemon);
    if (!code)
        report_stats(service, detached);
    else if (detached)
        warn_user("%s", dsm_last_error());
    return code;
}

/* Sheds what came from the rank that started it: parent, session, files, and binding to a core. */
static void detach(void)
{
    closefrom(STDERR_FILENO + 1);
    pid_t pid = fork();
    if (pid < 0)
        die("cannot start a node: %s. Raise ulimit -u.", strerror(errno));
    if (pid > 0)
        _exit(EXIT_SUCCESS);
    setsid();
    cpu_set_t all;
    memset(&all, 0xff, sizeof all);
    sched_setaffinity(0, sizeof all, &all);
}

int main(int argc, char **argv)
{
    const char *argument = argc == 2 ? argv[1] : "";
    bool detached = strcmp(argument, "--detached") == 0;
    if (strcmp(argument, "--version") == 0)
        return puts("dsmd (txdsm) " TXDSM_VERSION) < 0;
    if (strcmp(argument, "--help") == 0)
        return fputs(usage, stdout) < 0;
    if (!detached && strcmp(argument, "--launched") != 0) {
        fputs(usage, stderr);
        return 2;
    }
    /* This guard never ends: the rank that started this may have closed its standard error. */
    descriptor_guard_begin();
    if (detached)
        detach();
    signal(SIGPIPE, SIG_IGN);
    static struct service service;
    service.launcher.from = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0);
    service.launcher.to = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0);
    /* Anything printed by mistake must not land among the frames. */
    dup2(STDERR_FILENO, STDOUT_FILENO);

    int code = serve(&service, detached);
    if (code) {
        channel_send_text(&service.launcher, FRAME_FAILURE, code == DSM_EPEER ? 0 : FAILURE_OWN,
                          dsm_last_error());
        channel_flush(&service.launcher);
    }
    if (service.daemon)
        daemon_close(service.daemon);
    return code ? EXIT_FAILURE : EXIT_SUCCESS;
}
