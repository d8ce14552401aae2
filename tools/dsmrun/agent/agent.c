#include "tools/dsmrun/agent/agent.h"

#include "dsm/base/error.h"
#include "dsm/base/shortage.h"
#include "dsm/store/control_socket.h"
#include "tools/dsmrun/agent/ranks.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    /* How long the node may take to stop when no launcher says. */
    ORPHAN_STOP_MS = 1000,
    STANDING_STOP_MS = 60000,
    /* A launcher that has not ended the job this long after the node did is cut off. */
    LAUNCHER_SILENCE_MS = 5000,
};

enum {
    POLL_SIGNALS,
    POLL_LAUNCHER,
    POLL_NODE = POLL_LAUNCHER + 2,
    POLL_NODE_ERRORS = POLL_NODE + 2,
    POLL_BOOKING,
    POLL_INPUT,
    POLL_RANKS,
};

struct agent {
    struct channel launcher;
    struct channel node;
    struct job_config config;
    struct ranks ranks;
    int signals;
    pid_t node_pid; /* 0 while it does not run */
    int node_errors;
    int booking; /* of a client, in place of a node; -1 once it has ended */
    bool connected;
    bool node_suspended;
    int input; /* the pipe to rank 0, when its input comes in frames */
    struct byte_queue unwritten_input;
    size_t uncredited_bytes;
    size_t next_stream; /* the first to be read, in turn, so that none starves */
    bool stopping;
    bool cut_off;
    uint64_t deadline_ms;
};

/* The node is suspended with the ranks, or it would ban one that stopped inside a commit. */
static void pass_signal(struct agent *agent, int signal_number)
{
    if (agent->node_pid && signal_number == SIGSTOP)
        agent->node_suspended = kill(agent->node_pid, SIGSTOP) == 0;
    ranks_signal(&agent->ranks, signal_number);
    /* SIGCONT is sent only if needed: it hangs a tracer that is attaching, as LeakSanitizer does at
     * exit.
     */
    if (agent->node_pid && agent->node_suspended &&
        (signal_number == SIGCONT || signal_number == SIGKILL)) {
        kill(agent->node_pid, SIGCONT);
        agent->node_suspended = false;
    }
}

static void stop(struct agent *agent, uint32_t timeout_ms)
{
    if (!agent->stopping)
        agent->deadline_ms = NEVER;
    agent->stopping = true;
    agent->deadline_ms =
        min_u64(agent->deadline_ms, now_ms() + (agent->connected ? timeout_ms : 0));
    pass_signal(agent, SIGKILL);
}

static void stop_without_launcher(struct agent *agent)
{
    stop(agent, agent->config.options.standing ? STANDING_STOP_MS : ORPHAN_STOP_MS);
}

static void report_failure(struct agent *agent, int exit_code)
{
    channel_send_text(&agent->launcher, FRAME_FAILURE, (uint32_t)exit_code, dsm_last_error());
}

/* Returns the number of bytes passed on. */
static size_t relay_output(struct agent *agent, int *fd, uint32_t stream)
{
    static char bytes[CHANNEL_CHUNK_BYTES];
    ssize_t got = *fd < 0 ? -1 : read(*fd, bytes, sizeof bytes);
    if (got < 0)
        return 0;
    channel_send(&agent->launcher, FRAME_OUTPUT, stream, bytes, (size_t)got);
    agent->uncredited_bytes += (size_t)got;
    if (got == 0)
        close_if_open(fd);
    return (size_t)got;
}

/* Takes what the pipe holds now, and its end if that follows. A child may still be writing. */
static void drain_output(struct agent *agent, int *fd, uint32_t stream)
{
    int left = 0;
    if (*fd < 0 || ioctl(*fd, FIONREAD, &left))
        return;
    for (size_t got = 1; got && left >= 0; left -= (int)got)
        got = relay_output(agent, fd, stream);
}

static void drain_rank(struct agent *agent, struct rank_process *process)
{
    for (uint32_t which = 0; which < 2; which++)
        drain_output(agent, &process->pipes[which], 2 * process->rank + which);
}

static int book_seats(struct agent *agent)
{
    int booking = ranks_book_seats(&agent->ranks, &agent->config);
    if (booking < 0)
        return EXIT_FAILURE;
    agent->booking = booking;
    channel_send_text(&agent->launcher, FRAME_ADDRESS, 0, "");
    channel_send_text(&agent->launcher, FRAME_CONNECTED, 0, "");
    return 0;
}

/* The node says nothing unasked, so it has gone. */
static void lose_booking(struct agent *agent)
{
    close_if_open(&agent->booking);
    channel_send(&agent->launcher, FRAME_NODE_EXIT, 0, NULL, 0);
    if (!agent->stopping)
        agent->deadline_ms = now_ms() + LAUNCHER_SILENCE_MS;
}

static void end_booking(struct agent *agent)
{
    char stats[SOCKET_STATS_MAX];
    if (agent->config.options.stats && control_socket_read_stats(agent->booking, stats) > 0)
        channel_send_text(&agent->launcher, FRAME_STATS, 0, stats);
    lose_booking(agent);
}

static int start_node(struct agent *agent, const struct frame *config)
{
    int errors[2];
    if (frame_read_config(config, &agent->config))
        return EXIT_FAILURE;
    if (agent->config.client)
        return book_seats(agent);
    if (!open_pipe(errors, 0))
        return fail(EXIT_FAILURE, "cannot make a pipe: %s. Raise ulimit -n.", strerror(errno));
    char *command[] = {sibling_program("dsmd"), "--launched", NULL};
    const struct spawn child = {.command = command, .fds[2] = errors[1], .dies_with_parent = true};
    pid_t pid = spawn_controlled(child, &agent->node);
    int code = 0;
    if (pid < 0)
        code = fail(EXIT_FAILURE, "cannot run %s: %s. %s", command[0], strerror(errno),
                    is_shortage(errno) ? "Raise the limits that ulimit -a shows."
                                       : "Install dsmd beside dsmrun.");
    free(command[0]);
    close(errors[1]);
    agent->node_errors = errors[0];
    agent->node_pid = pid < 0 ? 0 : pid;
    channel_forward(&agent->node, config);
    return code;
}

static int start_ranks(struct agent *agent)
{
    if (agent->stopping || agent->ranks.processes || !agent->ranks.command.count)
        return 0;
    if (agent->ranks.input < 0 && agent->config.rank_node[0] == agent->config.node) {
        int ends[2];
        if (!open_pipe(ends, 1))
            return fail(EXIT_FAILURE, "cannot make a pipe: %s. Raise ulimit -n.", strerror(errno));
        agent->ranks.input = ends[0];
        agent->input = ends[1];
    }
    return ranks_start(&agent->ranks, &agent->config);
}

static void report_waits(struct agent *agent)
{
    rank_waits_array found = ranks_read_waits(&agent->ranks);
    channel_send(&agent->launcher, FRAME_WAITS, 0, found.items, array_bytes(&found));
    array_free(&found);
}

static void apply_setting(const char *setting)
{
    const char *equals = strchr(setting, '=');
    if (!equals)
        return;
    char *name = must_format("%.*s", (int)(equals - setting), setting);
    setenv(name, equals + 1, 1);
    free(name);
}

/* Returns 0, or an exit code for the job. */
static int handle_frame(struct agent *agent, const struct frame *frame)
{
    switch (frame->type) {
    case FRAME_SETTING:
        apply_setting(frame->payload);
        break;
    case FRAME_VARIABLE:
        words_add(&agent->ranks.variables, frame->payload);
        break;
    case FRAME_ARGUMENT:
        words_add(&agent->ranks.command, frame->payload);
        break;
    case FRAME_DIRECTORY:
        agent->ranks.directory = must_format("%s", frame->payload);
        agent->ranks.directory_required = frame->number;
        break;
    case FRAME_INPUT_FD:
        agent->ranks.input = (int)frame->number;
        fcntl(agent->ranks.input, F_SETFD, FD_CLOEXEC);
        break;
    case FRAME_CONFIG:
        return start_node(agent, frame);
    case FRAME_OPEN:
    case FRAME_PEERS:
        channel_forward(&agent->node, frame);
        break;
    case FRAME_ASK_WAITS:
        report_waits(agent);
        break;
    case FRAME_START:
        agent->ranks.may_time_out = frame->number;
        return start_ranks(agent);
    case FRAME_INPUT:
        byte_queue_add(&agent->unwritten_input, frame->payload, frame->size);
        if (frame->size == 0)
            close_if_open(&agent->input);
        break;
    case FRAME_SIGNAL:
        pass_signal(agent, (int)frame->number);
        break;
    case FRAME_CREDIT:
        agent->uncredited_bytes -= frame->number;
        break;
    case FRAME_STOP:
        stop(agent, frame->number);
        break;
    default:
        break;
    }
    return 0;
}

static void hear_launcher(struct agent *agent)
{
    struct frame frame;
    channel_receive(&agent->launcher);
    while (channel_next(&agent->launcher, &frame)) {
        int exit_code = handle_frame(agent, &frame);
        if (exit_code)
            report_failure(agent, exit_code);
    }
    if (agent->launcher.from < 0) {
        channel_hang_up(&agent->launcher);
        stop_without_launcher(agent);
    }
}

static void hear_node(struct agent *agent)
{
    struct frame frame;
    while (channel_receive(&agent->node)) {
        while (channel_next(&agent->node, &frame)) {
            agent->connected |= frame.type == FRAME_CONNECTED;
            channel_forward(&agent->launcher, &frame);
        }
    }
}

/* If rank 0 has closed its input, the launcher is never asked for more. */
static void write_input(struct agent *agent)
{
    if (byte_queue_write(&agent->unwritten_input, agent->input, SIZE_MAX) < 0 && errno != EAGAIN)
        close_if_open(&agent->input);
    else if (agent->unwritten_input.size == 0)
        channel_send(&agent->launcher, FRAME_INPUT_TAKEN, 0, NULL, 0);
}

static void node_ended(struct agent *agent, int status)
{
    agent->node_pid = 0;
    hear_node(agent);
    drain_output(agent, &agent->node_errors, CHANNEL_NODE_STREAM);
    channel_send(&agent->launcher, FRAME_NODE_EXIT, (uint32_t)status, NULL, 0);
    if (!agent->stopping)
        agent->deadline_ms = now_ms() + LAUNCHER_SILENCE_MS;
}

static void rank_ended(struct agent *agent, struct rank_process *process, int32_t status)
{
    drain_rank(agent, process);
    const struct rank_exit end = {status, ranks_missed_by(&agent->ranks, process->rank)};
    channel_send(&agent->launcher, FRAME_RANK_EXIT, process->rank, &end, sizeof end);
    channel_send(&agent->node, FRAME_RANK_EXIT, process->rank, &end, sizeof end);
    if (agent->booking >= 0 && !agent->stopping)
        control_socket_report_end(agent->booking, process->rank);
}

static void hear_signals(struct agent *agent)
{
    for (int number; (number = next_signal(agent->signals));) {
        if (number != SIGCHLD && number != SIGPIPE)
            stop_without_launcher(agent);
    }
    int status = 0;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        struct rank_process *process = ranks_reaped(&agent->ranks, pid);
        if (process)
            rank_ended(agent, process, status);
        else if (pid == agent->node_pid)
            node_ended(agent, status);
    }
}

static void meet_deadline(struct agent *agent)
{
    agent->deadline_ms = NEVER;
    if (!agent->stopping) {
        agent->cut_off = true;
        stop(agent, 0);
    } else if (agent->node_pid) {
        report_failure(agent,
                       fail(EXIT_FAILURE, "dsmd did not stop in time, and is killed.%s",
                            agent->config.options.heap[0]
                                ? " The heap will be recovered from its log when it is next opened."
                                : ""));
        kill(agent->node_pid, SIGKILL);
    }
}

static bool has_credit(const struct agent *agent)
{
    return agent->uncredited_bytes < CHANNEL_WINDOW_BYTES;
}

static void relay_ranks(struct agent *agent, const struct pollfd *fds, size_t streams)
{
    for (size_t turn = 0; turn < streams && has_credit(agent); turn++) {
        size_t stream = agent->next_stream;
        struct rank_process *process = &agent->ranks.processes[stream / 2];
        if (fds[stream].revents)
            relay_output(agent, &process->pipes[stream % 2], 2 * process->rank + stream % 2);
        agent->next_stream = (stream + 1) % streams;
    }
}

static void poll_once(struct agent *agent)
{
    static struct pollfd fds[POLL_RANKS + 2 * JOB_RANKS_MAX];
    size_t streams = has_credit(agent) ? 2 * agent->ranks.count : 0;
    fds[POLL_SIGNALS] = (struct pollfd){agent->signals, POLLIN, 0};
    poll_channel(&fds[POLL_LAUNCHER], &agent->launcher);
    poll_channel(&fds[POLL_NODE], &agent->node);
    fds[POLL_NODE_ERRORS] = (struct pollfd){agent->node_errors, POLLIN, 0};
    fds[POLL_BOOKING] = (struct pollfd){agent->booking, POLLIN, 0};
    fds[POLL_INPUT] = (struct pollfd){agent->unwritten_input.size ? agent->input : -1, POLLOUT, 0};
    for (size_t i = 0; i < streams; i++)
        fds[POLL_RANKS + i] =
            (struct pollfd){agent->ranks.processes[i / 2].pipes[i % 2], POLLIN, 0};
    poll_until(fds, POLL_RANKS + streams, agent->deadline_ms);

    if (fds[POLL_LAUNCHER].revents)
        hear_launcher(agent);
    if (fds[POLL_SIGNALS].revents)
        hear_signals(agent);
    if (fds[POLL_NODE].revents)
        hear_node(agent);
    if (fds[POLL_NODE_ERRORS].revents)
        relay_output(agent, &agent->node_errors, CHANNEL_NODE_STREAM);
    if (fds[POLL_BOOKING].revents)
        lose_booking(agent);
    if (fds[POLL_INPUT].revents)
        write_input(agent);
    relay_ranks(agent, &fds[POLL_RANKS], streams);
    if (now_ms() >= agent->deadline_ms)
        meet_deadline(agent);

    channel_flush(&agent->launcher);
    channel_flush(&agent->node);
    if (agent->stopping && !agent->ranks.living && !agent->node.unsent.size)
        channel_hang_up(&agent->node);
}

static void finish(struct agent *agent)
{
    kill_descendants();
    for (size_t i = 0; i < agent->ranks.count; i++)
        drain_rank(agent, &agent->ranks.processes[i]);
    if (agent->booking >= 0)
        end_booking(agent);
    channel_flush(&agent->launcher);
    while (agent->launcher.unsent.size && !agent->cut_off) {
        struct pollfd fds[2];
        poll_channel(fds, &agent->launcher);
        poll_until(&fds[1], 1, NEVER);
        channel_flush(&agent->launcher);
    }
    channel_close(&agent->launcher);
    channel_close(&agent->node);
    byte_queue_free(&agent->unwritten_input);
    ranks_free(&agent->ranks);
}

int agent_run(void)
{
    static const char greeting[] = CHANNEL_GREETING TXDSM_VERSION "\n";
    static const int signals[] = {SIGHUP, SIGINT, SIGTERM};
    struct agent agent = {
        .launcher = {.from = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0),
                     .to = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0)},
        .node = {.from = -1, .to = -1},
        .ranks.input = -1,
        .signals = watch_signals(signals, sizeof signals / sizeof signals[0]),
        .node_errors = -1,
        .booking = -1,
        .input = -1,
        .deadline_ms = NEVER,
    };
    /* Under a name of its own the agent survives `killall -9 dsmrun`, and clears up. */
    prctl(PR_SET_NAME, "dsm-agent");
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    set_nonblocking(agent.launcher.from);
    set_nonblocking(agent.launcher.to);
    byte_queue_add(&agent.launcher.unsent, greeting, sizeof greeting - 1);
    while (!agent.stopping || agent.ranks.living || agent.node_pid)
        poll_once(&agent);
    finish(&agent);
    return EXIT_SUCCESS;
}
