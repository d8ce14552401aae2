#include "tools/dsmrun/job/supervisor.h"

#include "dsm/base/error.h"
#include "tools/dsmrun/cluster/host_table.h"
#include "tools/dsmrun/system.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    EXIT_TIMEOUT = 124, /* as timeout(1) has it */
    FAILURE_GRACE_MS = 1000,
    INTERRUPT_GRACE_MS = 3000,
    /* How long agents may take to say what their ranks wait for. */
    WAITS_ANSWER_MS = 1000,
    /* timeout(1) signals its child and then its group, which is one request and not two. */
    ECHO_MS = 100,
    /* How long a node may take to stop, after a failure and after a good run. */
    HASTY_STOP_MS = 1000,
    PATIENT_STOP_MS = 60000,
    /* An agent or a node that keeps a deadline gets this much longer to report on it. */
    REPORT_MARGIN_MS = 2000,
};

static void tell_all(struct job *job, enum frame_type type, uint32_t number)
{
    for (uint32_t node = 0; node < job->config.nodes; node++) {
        if (job->members[node].greeted)
            channel_send(&job->members[node].channel, type, number, NULL, 0);
    }
}

static void abandon(struct member *member)
{
    member->failed = true;
    channel_hang_up(&member->channel);
    if (member->pid)
        kill(-member->pid, SIGKILL);
}

static void stop(struct job *job)
{
    uint32_t timeout_ms = job->exit_code || job->interrupt ? HASTY_STOP_MS : PATIENT_STOP_MS;
    job->phase = PHASE_STOPPING;
    /* A node that is then cut short is no news, and a stored heap recovers from its log. */
    job->explained |= timeout_ms == HASTY_STOP_MS;
    job->phase_deadline_ms = now_ms() + timeout_ms + REPORT_MARGIN_MS;
    job->timeout_deadline_ms = NEVER;
    job->wants_input = false;
    close_if_open(&job->host_table);
    tell_all(job, FRAME_STOP, timeout_ms);
    for (uint32_t node = 0; node < job->config.nodes; node++) {
        if (!job->members[node].greeted)
            abandon(&job->members[node]);
    }
}

static void note_exit_code(struct job *job, int exit_code)
{
    if (job->exit_code == 0)
        job->exit_code = exit_code;
}

static void end_ranks(struct job *job, int signal_number, uint32_t grace_ms)
{
    job->explained = true;
    if (job->phase == PHASE_STARTING ||
        (job->phase == PHASE_RUNNING && job->config.options.standing))
        stop(job);
    if (job->phase != PHASE_RUNNING)
        return;
    job->phase = PHASE_ENDING;
    job->phase_deadline_ms = now_ms() + grace_ms;
    job->timeout_deadline_ms = NEVER;
    tell_all(job, FRAME_SIGNAL, (uint32_t)signal_number);
    tell_all(job, FRAME_SIGNAL, SIGCONT);
}

/* Ends the job for the reason that fail() recorded. */
static void abort_job(struct job *job, int exit_code)
{
    if (!job->explained)
        output_say(job->output, "%s", dsm_last_error());
    note_exit_code(job, exit_code);
    end_ranks(job, SIGTERM, FAILURE_GRACE_MS);
}

/* The wait starts again at each step, so that a large job is not taken for a stuck one. */
static void note_progress(struct job *job, uint64_t margin_ms)
{
    uint64_t timeout_ms = job->request->launch_timeout_ms;
    if (job->phase == PHASE_STARTING)
        job->phase_deadline_ms = timeout_ms ? now_ms() + timeout_ms + margin_ms : NEVER;
}

struct member *supervisor_input_reader(const struct job *job)
{
    return job->config.options.standing ? NULL : &job->members[job->config.rank_node[0]];
}

void supervisor_begin(struct job *job)
{
    job->timeout_deadline_ms =
        job->request->timeout_ms ? now_ms() + job->request->timeout_ms : NEVER;
    if (job->config.options.standing && !job->config.one_host &&
        (job->host_table =
             host_table_offer(job->config.options.name, job->request, job->placement)) < 0) {
        abort_job(job, EXIT_FAILURE);
        return;
    }
    for (uint32_t node = 0; node < job->config.nodes; node++) {
        struct member *member = &job->members[node];
        if (member_start(member, job->request, member == supervisor_input_reader(job))) {
            abort_job(job, EXIT_FAILURE);
            return;
        }
        job->members_running++;
    }
    note_progress(job, 0);
}

static void node_has_looked(struct job *job, uint32_t node, const struct frame *frame)
{
    const struct request *request = job->request;
    note_progress(job, 0);
    if (job->phase != PHASE_STARTING || !opening_note_folder(&job->opening, node, frame))
        return;
    if (!opening_fits(&job->opening) && placement_lacks_hosts(job->placement, &request->hosts)) {
        job->wants_all_hosts = job->explained = true;
        stop(job);
    } else if (opening_check_elsewhere(&job->opening)) {
        abort_job(job, EXIT_FAILURE);
    } else {
        opening_begin(&job->opening, request->nodes || request->hosts.count);
    }
}

static void node_listens(struct job *job, struct member *member, const char *address)
{
    if (member->address || job->phase != PHASE_STARTING)
        return;
    member->address = must_format("%.*s", NET_ADDRESS_MAX - 1, address);
    note_progress(job, 0);
    if (++job->addresses < job->config.nodes)
        return;
    bool is_for_job = opening_note_addresses(&job->opening);
    struct byte_queue all = {0};
    for (uint32_t node = 0; node < job->config.nodes; node++)
        byte_queue_add(&all, job->members[node].address, strlen(job->members[node].address) + 1);
    uint64_t timeout_ms = job->request->launch_timeout_ms;
    for (uint32_t node = 0; node < job->config.nodes; node++)
        channel_send(&job->members[node].channel, FRAME_PEERS,
                     (uint32_t)min_u64(timeout_ms ? timeout_ms : NEVER, UINT32_MAX), all.bytes,
                     all.size);
    byte_queue_free(&all);
    for (uint32_t node = 0; !is_for_job && node < job->config.nodes; node++) {
        free(job->members[node].address);
        job->members[node].address = NULL;
        job->addresses--;
    }
    note_progress(job, REPORT_MARGIN_MS);
}

static void node_connected(struct job *job, struct member *member)
{
    if (member->connected || job->phase != PHASE_STARTING)
        return;
    member->connected = true;
    if (++job->connected < job->config.nodes)
        return;
    job->phase = PHASE_RUNNING;
    job->phase_deadline_ms = NEVER;
    if (job->stop_asked)
        stop(job);
    else if (job->config.options.standing && isatty(STDERR_FILENO))
        output_say(job->output, "serving. Run programs with: dsmrun --attach %s PROGRAM",
                   job->config.options.name);
    if (job->config.options.standing)
        return;
    job->ranks_running = job->config.ranks;
    job->wants_input = supervisor_input_reader(job)->remote;
    tell_all(job, FRAME_START, job->request->timeout_ms != 0);
}

static void act_on_failure(struct job *job, struct failure failure)
{
    note_exit_code(job, exit_code_of(failure.status));
    if (failure.status == 0 || job->explained)
        return;
    const struct member *member = &job->members[job->config.rank_node[failure.rank]];
    bool goes_on = job->request->options.keep_going;
    const char *sequel = goes_on ? "; the others go on" : "; ending the job";
    char *how = describe_status(failure.status);
    output_say(job->output, "rank %u%s%s %s%s.", failure.rank, job->config.one_host ? "" : " on ",
               job->config.one_host ? "" : member->host->name, how,
               job->ranks_running ? sequel : "");
    free(how);
    if (!goes_on)
        end_ranks(job, SIGTERM, FAILURE_GRACE_MS);
}

static void rank_exited(struct job *job, const struct frame *frame)
{
    struct rank_exit end;
    if (frame->size != sizeof end || frame->number >= job->config.ranks || job->ranks_running == 0)
        return;
    memcpy(&end, frame->payload, sizeof end);
    if (end.missed_rank >= job->config.ranks)
        end.missed_rank = frame->number;
    job->ranks_running--;
    act_on_failure(job, blame_rank_ended(&job->blame, frame->number, end, now_ms()));
    if (job->ranks_running == 0 && job->phase != PHASE_STOPPING)
        stop(job);
}

static void node_exited(struct job *job, struct member *member, int status)
{
    member->node_ended = true;
    if (member->failed || (status == 0 && job->phase >= PHASE_ENDING))
        return;
    /* As after dsmctl stop on another of its hosts. */
    if (status == 0 && job->config.options.standing) {
        stop(job);
        return;
    }
    if (job->config.client) {
        fail(DSM_EPEER, "cluster %s stopped while this program ran.", job->config.options.name);
    } else if (status == 0) {
        fail(DSM_EPEER, "the job was stopped while its ranks ran.");
    } else {
        /* Said even if a rank or a peer noticed first, because this is the cause. */
        char *how = describe_status(status);
        output_say(job->output, "%s %s.", member->label, how);
        free(how);
        job->explained = true;
    }
    abort_job(job, EXIT_FAILURE);
}

static void member_failed(struct job *job, struct member *member, const struct frame *frame)
{
    int exit_code = frame->number == FAILURE_OWN ? 0 : (int)frame->number;
    member->failed = true;
    if (((job->config.nodes == 1 || job->config.client) && !member->remote) ||
        (frame->number == FAILURE_OWN && opening_is_shared(&job->opening, member)))
        fail(DSM_EPEER, "%s", frame->payload);
    else
        fail(DSM_EPEER, "%s: %s", member->label, frame->payload);
    /* Said even if a rank or a peer noticed first, because this is the cause. */
    if (frame->number == FAILURE_OWN && !job->node_blamed) {
        job->node_blamed = true;
        job->explained = false;
    }
    abort_job(job, exit_code ? exit_code : EXIT_FAILURE);
    /* Ranks that could not start will report no end. */
    if (exit_code && job->phase != PHASE_STOPPING)
        stop(job);
}

static void handle(struct job *job, struct member *member, const struct frame *frame)
{
    uint32_t node = (uint32_t)(member - job->members);
    switch (frame->type) {
    case FRAME_FOLDER:
        node_has_looked(job, node, frame);
        break;
    case FRAME_PROGRESS:
        /* The nodes are connected, so they notice a loss themselves. */
        if (job->phase == PHASE_STARTING) {
            job->phase_deadline_ms = NEVER;
            opening_note_progress(&job->opening, node, frame);
        }
        break;
    case FRAME_ADDRESS:
        node_listens(job, member, frame->payload);
        break;
    case FRAME_CONNECTED:
        node_connected(job, member);
        break;
    case FRAME_STATS:
        totals_add(&job->totals, frame->payload);
        break;
    case FRAME_WAITS:
        timeout_add_answer(&job->timeout, frame);
        if (job->timeout.answers == job->config.nodes && job->phase == PHASE_RUNNING)
            job->timeout_deadline_ms = now_ms();
        break;
    case FRAME_FAILURE:
        member_failed(job, member, frame);
        break;
    case FRAME_OUTPUT:
        output_add(job->output,
                   frame->number == CHANNEL_NODE_STREAM ? 2 * job->config.ranks + node
                                                        : frame->number,
                   frame->payload, frame->size);
        member->owed_credit_bytes += frame->size;
        break;
    case FRAME_INPUT_TAKEN:
        job->wants_input = job->phase != PHASE_STOPPING;
        break;
    case FRAME_RANK_EXIT:
        rank_exited(job, frame);
        break;
    case FRAME_NODE_EXIT:
        node_exited(job, member, (int)frame->number);
        break;
    default:
        break;
    }
}

void supervisor_read_member(struct job *job, struct member *member)
{
    if (!member->greeted) {
        if (member->failed)
            return;
        if (member_read_greeting(member))
            abort_job(job, EXIT_FAILURE);
        if (!member->greeted)
            return;
        job->config.node = (uint32_t)(member - job->members);
        member_send_job(member, job->request, &job->config);
        note_progress(job, 0);
    }
    struct frame frame;
    while (channel_next(&member->channel, &frame))
        handle(job, member, &frame);
    /* A slow link may still be bringing the ranks' last output. */
    if (job->phase == PHASE_STOPPING && job->phase_deadline_ms < now_ms() + REPORT_MARGIN_MS)
        job->phase_deadline_ms = now_ms() + REPORT_MARGIN_MS;
}

void supervisor_member_exited(struct job *job, struct member *member, int status)
{
    member->pid = 0;
    while (channel_receive(&member->channel))
        supervisor_read_member(job, member);
    channel_close(&member->channel);
    job->members_running--;
    if (member->node_ended || member->failed)
        return;
    member_explain_loss(member, job->request, status);
    job->explained = false; /* this is a cause too, whatever was noticed first */
    abort_job(job, EXIT_FAILURE);
}

/* The first signal is how a standing cluster is meant to end, so its nodes get their time. Those
 * that are about to run are let start, so that they too can stop in order. */
static bool stop_cluster(struct job *job)
{
    bool waits_for_hosts = !job->config.one_host && job->addresses < job->config.nodes;
    if (!job->config.options.standing || job->stop_asked || waits_for_hosts ||
        opening_is_copying(&job->opening))
        return false;
    job->stop_asked = true;
    if (job->phase == PHASE_RUNNING)
        stop(job);
    return true;
}

static void interrupt(struct job *job, int signal_number)
{
    if ((job->interrupt || job->stop_asked) && now_ms() - job->interrupted_ms < ECHO_MS)
        return;
    job->interrupted_ms = now_ms();
    if (stop_cluster(job))
        return;
    job->interrupt = signal_number;
    job->cut_short = true;
    if (job->phase == PHASE_RUNNING) {
        end_ranks(job, signal_number, INTERRUPT_GRACE_MS);
        return;
    }
    job->explained = true;
    note_exit_code(job, 128 + signal_number);
    stop(job);
}

void supervisor_signal(struct job *job, int signal_number)
{
    if (signal_number == SIGUSR1 || signal_number == SIGUSR2 || signal_number == SIGCONT)
        tell_all(job, FRAME_SIGNAL, (uint32_t)signal_number);
    else if (signal_number == SIGTSTP)
        tell_all(job, FRAME_SIGNAL, SIGSTOP); /* an orphaned process group ignores SIGTSTP */
    else
        interrupt(job, signal_number);
    if (signal_number == SIGCONT)
        note_progress(job, 0);
}

void supervisor_output_failed(struct job *job, int error)
{
    /* A reader that has seen enough, as head does, is no news. */
    if (error != EPIPE)
        output_say(job->output, "cannot write the ranks' output: %s.", strerror(error));
    note_exit_code(job, error == EPIPE ? 128 + SIGPIPE : EXIT_FAILURE);
    end_ranks(job, SIGTERM, FAILURE_GRACE_MS);
}

static void give_up_starting(struct job *job)
{
    bool all_listen = job->addresses == job->config.nodes;
    for (uint32_t node = 0; node < job->config.nodes; node++) {
        const struct member *member = &job->members[node];
        if (all_listen ? member->connected
                       : member->address || opening_awaits_others(&job->opening, node))
            continue;
        output_say(job->output,
                   "%s did not %s within %g seconds. Check the host and its network, "
                   "or raise --launch-timeout.",
                   member->label,
                   all_listen || job->opening.stage == OPENING_WORKING ? "reach the other nodes"
                                                                       : "answer",
                   (double)job->request->launch_timeout_ms / 1000);
    }
    job->explained = true;
    abort_job(job, EXIT_FAILURE);
}

static void give_up_stopping(struct job *job)
{
    job->phase_deadline_ms = NEVER;
    for (uint32_t node = 0; node < job->config.nodes; node++) {
        if (job->members[node].pid) {
            output_say(job->output, "%s does not answer; leaving it.", job->members[node].label);
            note_exit_code(job, EXIT_FAILURE);
            abandon(&job->members[node]);
        }
    }
}

/* No rank is signalled until all agents have looked, since its end would change the others' waits.
 */
static void time_out(struct job *job)
{
    if (job->timeout.has_run_out) {
        timeout_print_waits(&job->timeout, &job->config, job->output);
        end_ranks(job, SIGTERM, FAILURE_GRACE_MS);
        return;
    }
    fail(DSM_ELIMIT, "the job timed out after %g seconds (--timeout); ending it.",
         (double)job->request->timeout_ms / 1000);
    job->timeout.has_run_out = job->cut_short = true;
    if (job->phase != PHASE_RUNNING || job->config.options.standing) {
        abort_job(job, EXIT_TIMEOUT);
        return;
    }
    output_say(job->output, "%s", dsm_last_error());
    note_exit_code(job, EXIT_TIMEOUT);
    job->explained = true;
    job->timeout_deadline_ms = now_ms() + WAITS_ANSWER_MS;
    tell_all(job, FRAME_ASK_WAITS, 0);
}

void supervisor_check_deadlines(struct job *job)
{
    act_on_failure(job, blame_time_passed(&job->blame, now_ms()));
    if (now_ms() >= job->timeout_deadline_ms)
        time_out(job);
    if (now_ms() < job->phase_deadline_ms)
        return;
    if (job->phase == PHASE_STARTING) {
        give_up_starting(job);
    } else if (job->phase == PHASE_ENDING) {
        note_exit_code(job, 128 + job->interrupt);
        stop(job);
    } else {
        give_up_stopping(job);
    }
}
