#include "tools/dsmrun/job/job.h"

#include "dsm/base/error.h"
#include "dsm/launch/client.h"
#include "tools/dsmrun/cluster/host_table.h"
#include "tools/dsmrun/job/input.h"
#include "tools/dsmrun/job/supervisor.h"
#include "tools/dsmrun/system.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    /* Above this the agents get no credit, and so the ranks wait for the reader. */
    BACKLOG_BYTES_MAX = 256 << 10,
    STALLED_READER_MS = 1000,
};
enum { POLL_SIGNALS, POLL_OUTPUT, POLL_INPUT, POLL_HOST_TABLE, POLL_MEMBERS };

static int configure(struct job_config *config, const struct options *options,
                     const struct placement *placement)
{
    int code = job_config_start(config, options);
    config->nodes = placement->nodes;
    config->ranks = placement->ranks;
    config->one_host = true;
    memcpy(config->rank_node, placement->rank_node, sizeof config->rank_node);
    if (code || !options->attach[0])
        return code;
    memcpy(config->options.name, options->attach, sizeof options->attach);
    memcpy(config->cluster_node, placement->cluster_node, sizeof config->cluster_node);
    return client_draw_number(&config->client);
}

static void prepare(struct job *job)
{
    const struct placement *placement = job->placement;
    if (configure(&job->config, &job->request->options, placement))
        die("%s", dsm_last_error());
    job->output = output_open(placement->ranks, placement->nodes, job->request->tag_output);
    job->members = must_allocate(placement->nodes, sizeof *job->members);
    for (uint32_t node = 0; node < placement->nodes; node++) {
        const struct host *host = placement->node_host[node];
        uint32_t number = job->config.client ? placement->cluster_node[node] : node;
        bool remote = !host_is_local(host);
        job->members[node] = (struct member){
            .host = host,
            .remote = remote,
            .label = remote || job->request->hosts.count
                         ? must_format("node %u on %s", number, host->name)
                         : must_format("node %u", number),
            .channel = {.from = -1, .to = -1},
        };
        if (job->members[node].remote)
            job->config.one_host = false;
    }
    job->opening =
        (struct opening){.config = &job->config, .members = job->members, .output = job->output};
}

static int watch_user_signals(void)
{
    static const int signals[] = {SIGINT,  SIGTERM, SIGQUIT, SIGUSR1,
                                  SIGUSR2, SIGTSTP, SIGCONT, SIGHUP};
    struct sigaction hangup;
    bool under_nohup = sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler == SIG_IGN;
    return watch_signals(signals, sizeof signals / sizeof signals[0] - under_nohup);
}

static void flush_members(struct job *job)
{
    bool has_room = output_backlog_bytes(job->output) < BACKLOG_BYTES_MAX;
    for (uint32_t node = 0; node < job->config.nodes; node++) {
        struct member *member = &job->members[node];
        if (has_room && member->owed_credit_bytes >= CHANNEL_CHUNK_BYTES) {
            channel_send(&member->channel, FRAME_CREDIT, member->owed_credit_bytes, NULL, 0);
            member->owed_credit_bytes = 0;
        }
        channel_flush(&member->channel);
    }
}

static void hear_signals(struct job *job, int signals)
{
    for (int number; (number = next_signal(signals));) {
        if (number != SIGCHLD && number != SIGPIPE)
            supervisor_signal(job, number);
        if (number == SIGTSTP) {
            flush_members(job);
            raise(SIGSTOP);
        }
    }
    int status = 0;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        for (uint32_t node = 0; node < job->config.nodes; node++) {
            if (job->members[node].pid == pid)
                supervisor_member_exited(job, &job->members[node], status);
        }
    }
}

static void write_output(struct job *job)
{
    int error = output_write(job->output);
    if (error)
        supervisor_output_failed(job, error);
}

static void poll_once(struct job *job, int signals)
{
    struct pollfd fds[POLL_MEMBERS + 2 * JOB_NODES_MAX];
    uint64_t deadline_ms = min_u64(job->phase_deadline_ms, job->timeout_deadline_ms);
    deadline_ms = min_u64(deadline_ms, blame_deadline_ms(&job->blame));
    fds[POLL_SIGNALS] = (struct pollfd){.fd = signals, .events = POLLIN};
    deadline_ms = min_u64(deadline_ms, output_poll(job->output, &fds[POLL_OUTPUT]));
    fds[POLL_INPUT] = (struct pollfd){.fd = -1};
    if (job->wants_input)
        deadline_ms = min_u64(deadline_ms, input_poll(&fds[POLL_INPUT]));
    fds[POLL_HOST_TABLE] =
        (struct pollfd){job->phase == PHASE_RUNNING ? job->host_table : -1, POLLIN, 0};
    uint32_t nodes = job->config.nodes;
    for (uint32_t node = 0; node < nodes; node++)
        poll_channel(&fds[POLL_MEMBERS + 2 * node], &job->members[node].channel);
    poll_until(fds, POLL_MEMBERS + 2 * nodes, deadline_ms);

    if (fds[POLL_INPUT].revents && input_forward(&supervisor_input_reader(job)->channel))
        job->wants_input = false;
    if (fds[POLL_HOST_TABLE].revents)
        host_table_answer(job->host_table);
    for (uint32_t node = 0; node < nodes; node++) {
        if (fds[POLL_MEMBERS + 2 * node].revents && channel_receive(&job->members[node].channel))
            supervisor_read_member(job, &job->members[node]);
    }
    if (fds[POLL_SIGNALS].revents)
        hear_signals(job, signals);
    supervisor_check_deadlines(job);
    write_output(job);
    flush_members(job);
}

static void write_remaining_output(struct job *job, int signals)
{
    for (write_output(job); output_backlog_bytes(job->output); write_output(job)) {
        struct pollfd fds[] = {{.fd = signals, .events = POLLIN}, {0}};
        uint64_t timeout_ms = job->cut_short ? now_ms() + STALLED_READER_MS : NEVER;
        poll_until(fds, 2, min_u64(timeout_ms, output_poll(job->output, &fds[1])));
        if (fds[0].revents)
            hear_signals(job, signals);
        else if (!fds[1].revents && now_ms() >= timeout_ms)
            return;
    }
}

int job_run(const struct request *request, const struct placement *placement)
{
    struct job job = {.request = request, .placement = placement, .host_table = -1};
    prepare(&job);
    int signals = watch_user_signals();
    supervisor_begin(&job);
    while (job.members_running)
        poll_once(&job, signals);

    output_end_streams(job.output);
    if (request->options.stats && !job.wants_all_hosts) {
        char *stats = totals_format(&job.totals);
        output_report(job.output, stats);
        free(stats);
    }
    write_remaining_output(&job, signals);

    for (uint32_t node = 0; node < placement->nodes; node++)
        member_free(&job.members[node]);
    free(job.members);
    totals_free(&job.totals);
    array_free(&job.timeout.ranks);
    output_close(job.output);
    close(signals);
    return job.wants_all_hosts && !job.cut_short ? JOB_WANTS_ALL_HOSTS : job.exit_code;
}
