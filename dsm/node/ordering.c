#include "dsm/node/node.h"
#include "dsm/store/lock_operation.h"
#include "dsm/store/request.h"

#include <string.h>

/* A request is refused after this long, since the reserving rank may be waiting for its sender. */
#define WAIT_MAX_NS (5 * MILLISECOND)
#define LOOK_NS MILLISECOND
enum { STREAK_FOR_THE_TOKEN = 16 };

struct arrived_request {
    uint32_t peer;
    uint32_t slot;
    const struct commit_head *head;
    struct commit_request request;
    const struct arrival *arrival; /* or NULL */
    uint32_t callees;
};

void ordering_open(struct node *node)
{
    node->ordering =
        (struct ordering){.waiting_end = &node->ordering.waiting,
                          .runs = allocate_zeroed(node->nodes * sizeof(struct serial_run))};
}

static void drop(struct ordering *ordering, struct waiting_request **link)
{
    struct waiting_request *request = *link;
    *link = request->next;
    ordering->waiting_count--;
    if (!*link)
        ordering->waiting_end = link;
    free(request);
}

void ordering_close(struct node *node)
{
    while (node->ordering.waiting)
        drop(&node->ordering, &node->ordering.waiting);
    free(node->ordering.runs);
}

static bool parse(const struct node *node, const void *bytes, size_t size,
                  struct arrived_request *arrived)
{
    const struct commit_head *head = arrived->head = bytes;
    if (size < sizeof *head || head->arrival_bytes > size - sizeof *head ||
        head->arrival_bytes % WORD != 0)
        return false;
    size_t request_end = size - head->arrival_bytes;
    const struct arrival *arrival = arrived->arrival =
        arrival_read(&node->store, (const uint8_t *)bytes + request_end, head->arrival_bytes);
    return head->seat < node->store.geometry.ranks &&
           request_end - sizeof *head <= REQUEST_BYTES_MAX &&
           node->control->settings.rank_node[head->seat] == arrived->peer &&
           (head->arrival_bytes == 0 ||
            (arrival && arrival_is_small(arrival) && !node->store.geometry.standing)) &&
           request_decode(&node->store, head + 1, request_end - sizeof *head, &arrived->request);
}

static void refuse(struct node *node, const struct arrived_request *arrived,
                   enum request_outcome outcome)
{
    const struct refusal refusal = {node->token.known, arrived->slot, outcome};
    node_tell(node, arrived->peer, MESSAGE_REFUSAL, 0, &refusal, sizeof refusal);
}

static bool takes_commits(const struct node *node)
{
    struct control *control = node->control;
    return node_takes_commits(control) &&
           !(load_relaxed(&control->token.reserved_by) &&
             node_now_ns(node) < load_relaxed(&control->token.reserved_until_ns));
}

static bool writes_to_disk(const struct node *node, const struct entry *entry)
{
    const struct store *store = &node->store;
    return entry->kind <= ENTRY_FRESH && is_home(store, entry->offset) &&
           store->source->is_on_disk(store, entry->offset);
}

/* Loading releases the latch, and may evict. Returns whether the pages are all in memory now. */
static bool load_pages(struct node *node, const struct commit_request *request)
{
    for (int pass = 0; pass < 2; pass++) {
        struct packed_entries entries = request->entries;
        for (const struct entry *entry; (entry = packed_next(&entries));) {
            if (!writes_to_disk(node, entry))
                continue;
            if (pass > 0)
                return false;
            storage_engine.prepare_entry(node, entry);
        }
    }
    return true;
}

/* The sender holds the partitions that it touched. Its fetches have told of the rest of a long
 * range. */
static void note_copies(struct node *node, const struct arrived_request *arrived)
{
    const struct commit_request *request = &arrived->request;
    struct packed_entries entries = request->entries;
    for (const struct entry *entry; (entry = packed_next(&entries));)
        if (entry->kind <= ENTRY_FRESH)
            copysets_add(node, entry->offset, (uint64_t)entry->offset + 1, arrived->peer);
    for (size_t i = 0; i < request->read_count; i++)
        copysets_add(node, request->reads[i].start, request->reads[i].start + 1, arrived->peer);
}

/* Returns whether the commit completes the sender's arrival at a barrier. */
static bool extend_run(struct node *node, const struct arrived_request *arrived)
{
    struct serial_run *run = &node->ordering.runs[arrived->peer];
    const struct commit_head *head = arrived->head;
    *run = (struct serial_run){run->last + 1 == head->serial ? run->first : head->serial,
                               head->serial};
    return arrived->arrival && run->first <= head->first_serial;
}

static bool extend_streak(struct ordering *ordering, uint32_t peer, uint64_t seq)
{
    bool goes_on = peer == ordering->streak_peer && seq <= ordering->streak_seq + 1;
    ordering->streak = goes_on ? ordering->streak + 1 : 1;
    ordering->streak_peer = peer;
    ordering->streak_seq = seq;
    return ordering->streak >= STREAK_FOR_THE_TOKEN;
}

/* A rank that goes on to wait for a barrier or a lock gets its verdict with the end of that wait.
 */
static void answer(struct node *node, const struct arrived_request *arrived,
                   struct commit_verdict *verdict)
{
    uint32_t peer = arrived->peer;
    if (peer == node->self) {
        counter_add(&node->control->token.uses, 1);
        forwarding_on_verdict(node, verdict);
        return;
    }
    bool is_committed = verdict->outcome == REQUEST_COMMITTED;
    bool is_queued = is_committed && arrived->request.operation.kind == OPERATION_LOCK &&
                     verdict->result == LOCK_QUEUED;
    verdict->has_relayed = is_committed && extend_run(node, arrived);
    verdict->offers_token = is_committed && extend_streak(&node->ordering, peer, verdict->seq);
    *array_push(&node->shipping.peers[peer].verdicts) = *verdict;
    note_copies(node, arrived);
    if (verdict->has_relayed)
        groups_relay(node, (struct relayed_arrival){verdict->seq, peer}, arrived->arrival);
    else if (is_committed && arrived->request.operation.kind == OPERATION_NONE)
        shipping_hurry_with_reply(node, peer);
    else if (!is_queued)
        shipping_hurry(node, peer);
}

/* With the latch, which it may release meanwhile. Returns how many terms it still waits for. */
static uint32_t call_leases_back(struct node *node, const struct arrived_request *arrived)
{
    uint32_t seat = arrived->head->seat;
    for (bool has_called = false; others_have_terms(&node->store, seat); has_called = true) {
        struct callees callees = {.seat = seat};
        request_find_callees(&node->store, &arrived->request, &callees);
        if (callees.count == 0 || has_called)
            return callees.count;
        leases_call_back(node, &callees);
        node_latch(node);
    }
    return 0;
}

/* Returns whether the request is done with, one way or another. */
static bool serve(struct node *node, struct arrived_request *arrived)
{
    const struct commit_request *request = &arrived->request;
    if (!load_relaxed(&node->control->token.is_here)) {
        const struct token_place known = node->token.known;
        bool is_coming =
            known.holder == node->self || (int32_t)(arrived->head->epoch - known.epoch) > 0;
        if (!is_coming)
            refuse(node, arrived, REQUEST_MISSED);
        return !is_coming;
    }
    node_latch(node);
    arrived->callees = call_leases_back(node, arrived);
    if (arrived->callees > 0) {
        node_unlatch(node);
        return false;
    }
    if (!takes_commits(node) ||
        (unlikely(node->storage) && !(load_pages(node, request) && takes_commits(node)))) {
        token_queue_node(node);
        node_unlatch(node);
        return false;
    }
    struct commit_verdict verdict = {.slot = arrived->slot, .outcome = REQUEST_OUTDATED};
    struct commit commit = commit_open(&node->store);
    struct log_mark from = shipping_mark_until(node, arrived->peer, request->head->checked_seq);
    if (!request_is_outdated(&node->store, request, from)) {
        verdict.outcome = REQUEST_COMMITTED;
        verdict.result = request_write(request, &commit, arrived->head->seat);
        commit_close(&commit);
    }
    verdict.seq = node_seq(node);
    node_unlatch(node);
    commit_announce(&commit);
    answer(node, arrived, &verdict);
    return true;
}

bool ordering_on_commit(struct node *node, uint32_t peer, const struct message *message,
                        size_t words)
{
    struct ordering *ordering = &node->ordering;
    struct arrived_request arrived = {.peer = peer, .slot = message->slot};
    size_t size = words * WORD;
    if (!parse(node, message->words, size, &arrived) ||
        ordering->waiting_count == node->store.geometry.ranks)
        return false;
    if (!ordering->is_blocked && serve(node, &arrived))
        return true;
    struct waiting_request *waiting = allocate(sizeof *waiting + size);
    *waiting = (struct waiting_request){.until_ns = node_now_ns(node) + WAIT_MAX_NS,
                                        .peer = peer,
                                        .slot = arrived.slot,
                                        .size = size};
    ordering->is_blocked |= arrived.callees == 0;
    memcpy(waiting->words, message->words, size);
    *ordering->waiting_end = waiting;
    ordering->waiting_end = &waiting->next;
    ordering->waiting_count++;
    return true;
}

/* The first of several terms to end must not begin again before the last has ended. */
static void hold_terms(struct node *node, bool for_a_request)
{
    _Atomic bool *held = &node->control->leases.terms_held;
    if (load_relaxed(held) != (for_a_request || node->leases.recalls_until_ns))
        atomic_store(held, !load_relaxed(held));
}

uint64_t ordering_step(struct node *node, uint64_t now_ns)
{
    struct ordering *ordering = &node->ordering;
    bool had_any = ordering->waiting;
    bool awaits_several = false;
    uint64_t due_ns = NEVER;
    ordering->is_blocked = false;
    for (struct waiting_request **link = &ordering->waiting; *link && !ordering->is_blocked;) {
        const struct waiting_request *waiting = *link;
        struct arrived_request arrived = {.peer = waiting->peer, .slot = waiting->slot};
        bool is_valid = parse(node, waiting->words, waiting->size, &arrived);
        ASSERT(is_valid);
        if (serve(node, &arrived)) {
            drop(ordering, link);
        } else if (now_ns >= waiting->until_ns) {
            refuse(node, &arrived, REQUEST_REFUSED);
            drop(ordering, link);
        } else {
            /* A reservation that lapses tells nobody. */
            due_ns = min_u64(due_ns, min_u64(waiting->until_ns, now_ns + LOOK_NS));
            ordering->is_blocked = arrived.callees == 0;
            awaits_several |= arrived.callees > 1 || (arrived.callees && waiting->awaits_several);
            (*link)->awaits_several |= arrived.callees > 1;
            link = &(*link)->next;
        }
    }
    hold_terms(node, awaits_several);
    if (had_any && !ordering->is_blocked)
        token_unqueue_node(node);
    return had_any && !ordering->waiting ? now_ns : due_ns;
}
