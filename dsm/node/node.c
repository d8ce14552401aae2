#include "dsm/node/node.h"

#include "dsm/node/fetches.h"
#include "dsm/node/reader.h"
#include "dsm/node/service.h"
#include "dsm/store/queue.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

int node_open(struct node *node, const struct options *options, uint32_t self, uint32_t nodes,
              uint32_t ranks, const uint16_t *rank_node, const struct node_io *io)
{
    *node = (struct node){
        .options = *options, .io = *io, .self = self, .nodes = nodes, .held_end = &node->held};
    struct heap_extent extent = {0};
    int result = options->heap[0] ? storage_engine.open(node, &extent) : DSM_OK;
    if (result == DSM_OK)
        result = store_create_around(&node->store, options, &extent, self, nodes, ranks, rank_node);
    if (result != DSM_OK) {
        if (node->storage)
            storage_engine.close(node);
        return result;
    }
    node->control = node->store.control;
    node->control->settings.has_stats = options->stats;
    node->rank_timeout_ns =
        options->rank_timeout_ms ? options->rank_timeout_ms * MILLISECOND : NEVER;
    node->fetches = allocate_zeroed(node->store.geometry.slots * sizeof *node->fetches);
    node->peer_seqs = allocate_zeroed(nodes * sizeof *node->peer_seqs);
    node->bans.stopped_looks = allocate_zeroed(node->store.geometry.slots);
    token_open(node);
    node->forwarding.slots = allocate_zeroed(node->store.geometry.slots * sizeof(struct forward));
    ordering_open(node);
    shipping_open(node);
    history_open(&node->history, options->history_size);
    groups_open(node);
    node->service =
        copysets_open(node) == DSM_OK && arrays_open(node) == DSM_OK && leases_open(node) == DSM_OK
            ? node_service.open(node)
            : NULL;
    result = !node->service ? DSM_ENOMEM : node->storage ? storage_engine.start(node) : DSM_OK;
    if (result != DSM_OK)
        node_close(node);
    return result;
}

void node_close(struct node *node)
{
    if (node->service)
        node_service.close(node->service);
    while (node->held) {
        struct held_message *held = node->held;
        node->held = held->next;
        free(held);
    }
    if (node->storage)
        storage_engine.close(node);
    leases_close(node);
    arrays_close(node);
    copysets_close(node);
    shipping_close(node);
    ordering_close(node);
    free(node->forwarding.slots);
    members_close(&node->members);
    deadlock_close(node);
    history_close(&node->history);
    free(node->bans.stopped_looks);
    free(node->fetches);
    free(node->peer_seqs);
    store_close(&node->store);
}

static void leave_running(struct node *node, enum node_state state)
{
    node->state = state;
    atomic_store(&node->control->daemon.is_lost, true);
    store_wake_all(&node->store);
}

void node_stop(struct node *node)
{
    if (node->state != NODE_RUNNING)
        return;
    node_tell_others(node, MESSAGE_GOODBYE, 0, NULL, 0);
    leave_running(node, NODE_STOPPED);
}

void node_fail(struct node *node, int code, const char *format, ...)
{
    if (node->state != NODE_RUNNING)
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(node->failure, sizeof node->failure, format, arguments);
    va_end(arguments);
    node->failure_code = code;
    leave_running(node, NODE_FAILED);
}

static struct held_message *new_held(uint32_t peer, size_t size)
{
    struct held_message *held = allocate(sizeof *held + size);
    held->next = NULL;
    held->peer = peer;
    return held;
}

static void hold(struct node *node, struct held_message *held, size_t size)
{
    held->words = size / WORD;
    *node->held_end = held;
    node->held_end = &held->next;
    node->held_grew = true;
}

/* Whether the receiver, or a rank there, goes on to wait for the message's commit. */
static bool needs_records(uint32_t type)
{
    return (1U << MESSAGE_FETCH | 1U << MESSAGE_PAGES | 1U << MESSAGE_TRIM_ASK |
            1U << MESSAGE_ARRIVED | 1U << MESSAGE_GONE | 1U << MESSAGE_POLL_ANSWER |
            1U << MESSAGE_SERVICE | 1U << MESSAGE_ARRAY_ASK) >>
               type &
           1;
}

struct message *node_message(struct node *node, uint32_t peer, enum message_type type,
                             uint32_t argument, size_t size_max)
{
    ASSERT(peer < node->nodes && size_max % WORD == 0);
    struct message *message;
    if (peer == node->self) {
        node->to_self = new_held(peer, sizeof *message + size_max);
        message = (struct message *)node->to_self->message;
    } else {
        if (needs_records(type))
            shipping_hurry(node, peer);
        message = node->io.reserve(node->io.context, peer, sizeof *message + size_max);
    }
    *message = (struct message){.type = type, .argument = argument, .seq = node_seq(node)};
    return message;
}

static void send_uncounted(struct node *node, uint32_t peer, size_t size)
{
    if (peer == node->self)
        hold(node, node->to_self, size);
    else
        node->io.send(node->io.context, peer, sizeof(struct message) + size);
}

void node_send(struct node *node, uint32_t peer, size_t size)
{
    send_uncounted(node, peer, size);
    if (peer != node->self) {
        node->counters[COUNT_MESSAGES]++;
        node->counters[COUNT_BYTES] += sizeof(struct message) + size;
    }
}

void node_tell(struct node *node, uint32_t peer, enum message_type type, uint32_t argument,
               const void *bytes, size_t size)
{
    struct message *message = node_message(node, peer, type, argument, size);
    if (size > 0)
        memcpy(message->words, bytes, size);
    /* Reading the counters must not change them, nor must how long a wait takes. */
    if (type == MESSAGE_WAITS ||
        ((type == MESSAGE_POLL_ASK || type == MESSAGE_POLL_ANSWER) && argument == POLL_COUNTERS))
        send_uncounted(node, peer, size);
    else
        node_send(node, peer, size);
}

void node_tell_others(struct node *node, enum message_type type, uint32_t argument,
                      const void *bytes, size_t size)
{
    for (uint32_t peer = 0; peer < node->nodes; peer++)
        if (peer != node->self)
            node_tell(node, peer, type, argument, bytes, size);
}

static bool on_service(struct node *node, uint32_t peer, const struct message *message,
                       size_t words)
{
    return node_service.message(node->service, peer, message->service_kind, message->words, words);
}

static bool on_storage(struct node *node, uint32_t peer, const struct message *message,
                       size_t words)
{
    return node->storage && storage_engine.message(node, peer, message, words);
}

static bool on_goodbye(struct node *node, uint32_t peer, const struct message *message,
                       size_t words)
{
    (void)peer;
    (void)message;
    node_stop(node);
    return words == 0;
}

enum message_wait { WAITS_NOT, WAITS_FOR_LOG, WAITS_FOR_SERVICE, WAITS_FOR_TOKEN };

static const struct {
    message_handler *handle;
    enum message_wait wait;
} handlers[MESSAGE_TYPES] = {
    [MESSAGE_RECORDS] = {records_receive, WAITS_FOR_LOG},
    [MESSAGE_PULL] = {shipping_on_pull, WAITS_NOT},
    [MESSAGE_COMMIT] = {ordering_on_commit, WAITS_NOT},
    [MESSAGE_REFUSAL] = {forwarding_on_refusal, WAITS_NOT},
    [MESSAGE_HOLDS] = {copysets_on_message, WAITS_FOR_LOG},
    [MESSAGE_TOKEN_REQUEST] = {token_on_request, WAITS_NOT},
    [MESSAGE_TOKEN] = {token_on_arrival, WAITS_FOR_LOG},
    [MESSAGE_FETCH] = {fetches_on_request, WAITS_FOR_LOG},
    [MESSAGE_PAGES] = {fetches_on_pages, WAITS_NOT},
    [MESSAGE_TRIM_ASK] = {history_on_question, WAITS_FOR_SERVICE},
    [MESSAGE_TRIM_ANSWER] = {history_on_answer, WAITS_NOT},
    [MESSAGE_ARRIVED] = {groups_on_arrived, WAITS_NOT},
    [MESSAGE_GONE] = {groups_on_gone, WAITS_NOT},
    [MESSAGE_POLL_ASK] = {members_on_poll, WAITS_NOT},
    [MESSAGE_POLL_ANSWER] = {members_on_poll_answer, WAITS_NOT},
    [MESSAGE_SERVICE] = {on_service, WAITS_FOR_SERVICE},
    [MESSAGE_WAITS] = {deadlock_on_message, WAITS_NOT},
    [MESSAGE_GOODBYE] = {on_goodbye, WAITS_NOT},
    [MESSAGE_RECOVERY] = {on_storage, WAITS_NOT},
    [MESSAGE_FLUSHED] = {on_storage, WAITS_NOT},
    [MESSAGE_DISK_FAILED] = {on_storage, WAITS_NOT},
    [MESSAGE_BACKUP] = {on_storage, WAITS_NOT},
    [MESSAGE_ARRAY] = {arrays_on_message, WAITS_NOT},
    [MESSAGE_ARRAY_ASK] = {arrays_on_message, WAITS_FOR_LOG},
    [MESSAGE_FLUSH] = {leases_on_flush, WAITS_FOR_TOKEN},
    [MESSAGE_CALLBACK] = {leases_on_callback, WAITS_FOR_LOG},
};

static bool is_ready(const struct node *node, const struct message *message)
{
    switch (handlers[message->type].wait) {
    case WAITS_FOR_LOG:
        return message->seq <= node_seq(node);
    case WAITS_FOR_SERVICE:
        return message->seq <= node_service.progress(node->service).seq &&
               (message->type != MESSAGE_SERVICE || !node->storage ||
                !storage_engine.holds_messages(node));
    case WAITS_FOR_TOKEN:
        return leases_flush_is_ready(node, message);
    default:
        return true;
    }
}

static void handle(struct node *node, uint32_t peer, const struct message *message, size_t words)
{
    if (node->state == NODE_RUNNING && !handlers[message->type].handle(node, peer, message, words))
        node_fail(node, DSM_EPEER, "node %u sent a malformed message of type %u", peer,
                  message->type);
}

/* Returns whether it handled any. New commits may let earlier messages through, so it starts over.
 */
static bool handle_held(struct node *node)
{
    bool handled = false;
    node->held_grew = false;
    for (struct held_message **link = &node->held; *link;) {
        struct held_message *held = *link;
        const struct message *message = (const struct message *)held->message;
        if (!is_ready(node, message)) {
            link = &held->next;
            continue;
        }
        *link = held->next;
        if (!*link)
            node->held_end = link;
        uint64_t seq = node_seq(node);
        handle(node, held->peer, message, held->words);
        if (message->type == MESSAGE_RECORDS && node_seq(node) != seq)
            link = &node->held;
        free(held);
        handled = true;
    }
    return handled;
}

void node_receive(struct node *node, uint32_t peer, const void *bytes, size_t size)
{
    ASSERT(!latch_is_mine && peer < node->nodes && peer != node->self);
    const struct message *message = bytes;
    if (size < sizeof *message || size % WORD != 0 || message->type >= MESSAGE_TYPES ||
        !handlers[message->type].handle) {
        node_fail(node, DSM_EPEER, "node %u sent a malformed message", peer);
        return;
    }
    size_t payload = size - sizeof *message;
    node->peer_seqs[peer] = max_u64(node->peer_seqs[peer], message->seq);
    if (needs_records(message->type))
        records_want(node, peer, message->seq);
    /* Those for the service always queue, so that none overtakes another. */
    if (handlers[message->type].wait == WAITS_FOR_SERVICE || !is_ready(node, message)) {
        struct held_message *held = new_held(peer, size);
        memcpy(held->message, bytes, size);
        hold(node, held, payload);
        return;
    }
    handle(node, peer, message, payload / WORD);
    if (message->type == MESSAGE_RECORDS)
        handle_held(node);
}

static uint64_t step_service(struct node *node, uint64_t now_ns)
{
    return node->storage && storage_engine.holds_steps(node)
               ? NEVER
               : node_service.step(node->service, now_ns);
}

static uint64_t service_seq(const struct node *node)
{
    return node_service.progress(node->service).seq;
}

const struct log_reader service_reader = {.step = step_service, .read_seq = service_seq};

uint64_t node_step(struct node *node)
{
    ASSERT(!latch_is_mine);
    uint64_t now_ns = node_now_ns(node);
    if (atomic_load(&node->control->latch.is_stuck)) {
        atomic_store(&node->control->latch.is_stuck, false);
        node_latch(node);
        node_unlatch(node);
    }
    /* Commits go first, so that news of a barrier or the token need not wait for them. */
    forwarding_step(node);
    uint64_t due_ns = leases_step(node, now_ns);
    due_ns = min_u64(due_ns, ordering_step(node, now_ns));
    leases_resume(node);
    bool more = members_step(node);
    fetches_step(node);
    handle_held(node);
    due_ns = min_u64(due_ns, arrays_step(node, now_ns));
    for (size_t i = 0; log_readers[i]; i++)
        due_ns = min_u64(due_ns, log_readers[i]->step(node, now_ns));
    more |= handle_held(node);
    due_ns = min_u64(due_ns, token_step(node, now_ns));
    copysets_step(node);
    records_pull_step(node, now_ns);
    if (node->storage)
        due_ns = min_u64(due_ns, storage_engine.step(node, now_ns));
    bool had_room = log_has_room(node->control);
    due_ns = min_u64(due_ns, history_step(node, now_ns));
    more |= node->leases.is_due || (!had_room && log_has_room(node->control));
    due_ns = min_u64(due_ns, bans_step(node, now_ns));
    due_ns = min_u64(due_ns, deadlock_step(node, now_ns));
    due_ns = min_u64(due_ns, shipping_step(node, now_ns));
    token_send(node);
    return more || node->held_grew || forwarding_has_verdict(node) ? now_ns : due_ns;
}

/* Shared memory cannot be fenced off, so a rank that is stopped inside a commit must be dead before
 * its commit is finished for it. */
void node_latch(struct node *node)
{
    struct control *control = node->control;
    uint64_t stopped_since_ns = NEVER;
    while (!latch_try(&control->latch, DAEMON_SLOT) && !latch_wait_as_daemon(control)) {
        uint32_t holder = latch_holder(&control->latch);
        enum process_state state = holder < node->store.geometry.slots
                                       ? node->io.state_of(node->io.context, holder)
                                       : PROCESS_RUNS;
        if (state == PROCESS_DEAD && latch_holder(&control->latch) == holder) {
            latch_seize(&control->latch);
            queue_forget(control, &control->slots[holder]);
            commit_recover(&node->store);
            return;
        }
        if (state != PROCESS_STOPPED)
            stopped_since_ns = NEVER;
        else if (stopped_since_ns == NEVER)
            stopped_since_ns = node_now_ns(node);
        else if (node_now_ns(node) - stopped_since_ns >= node->rank_timeout_ns)
            node->io.kill(node->io.context, holder);
    }
}

void node_unlatch(struct node *node)
{
    latch_release(&node->control->latch);
}

bool node_open_commit(struct node *node, struct commit *commit)
{
    node->token.service_waits = !load_relaxed(&node->control->token.is_here);
    if (node->token.service_waits)
        return false;
    node_latch(node);
    ASSERT(node->control->head.end == load_relaxed(&node->control->head.position));
    counter_add(&node->control->token.uses, 1);
    *commit = commit_open(&node->store);
    return true;
}

void node_close_commit(struct node *node, struct commit *commit)
{
    commit_close(commit);
    node_unlatch(node);
    commit_announce(commit);
}

uint64_t node_newest_seq(struct node *node)
{
    node_latch(node);
    uint64_t seq =
        node_seq(node) + (node->control->head.end != load_relaxed(&node->control->head.position));
    node_unlatch(node);
    return seq;
}
