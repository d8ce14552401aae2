#include "dsm/node/kept_flush.h"
#include "dsm/node/node.h"

/* A ring that stays empty so often is left to its rank, so that the node can sleep. */
enum { IDLE_LOOKS_MAX = 8 };
/* Longer than anyone who recalls leases takes to try again. */
#define RECALL_NS (5 * MILLISECOND)

int leases_open(struct node *node)
{
    const struct geometry *geometry = &node->store.geometry;
    node->leases = (struct leases){
        .rings = allocate_zeroed(geometry->slots * sizeof(struct ring_watch)),
        .called_terms = allocate_zeroed(geometry->ranks * sizeof(uint64_t)),
    };
    return geometry_has_leases(geometry) ? pending_open(&node->leases.space) : DSM_OK;
}

void leases_close(struct node *node)
{
    pending_close(&node->leases.space);
    free(node->leases.rings);
    free(node->leases.called_terms);
    array_free(&node->leases.interrupted);
}

static bool has_token(const struct node *node)
{
    return load_relaxed(&node->control->token.is_here);
}

static bool try_make_flush(struct node *node, uint32_t slot)
{
    node->leases.rings[slot].taken_ns = node_now_ns(node);
    node_latch(node);
    bool has_any = pending_take(&node->store, slot, &node->leases.space);
    node_unlatch(node);
    if (has_any)
        pending_merge(&node->leases.space);
    return has_any;
}

static void flush_here(struct node *node, uint32_t slot)
{
    if (!log_has_room(node->control) || !try_make_flush(node, slot))
        return;
    node_latch(node);
    struct commit commit = commit_open(&node->store);
    pending_write(&node->leases.space, &commit);
    node_close_commit(node, &commit);
}

static void send_flush(struct node *node, uint32_t slot)
{
    struct ring_watch *ring = &node->leases.rings[slot];
    const struct token_place token = node->token.known;
    bool is_unanswered =
        ring->sent_after == load_relaxed(&lessee_of(&node->store, slot)->changed_seq) + 1;
    if (token.holder == node->self || (is_unanswered && ring->sent_epoch == token.epoch) ||
        !try_make_flush(node, slot))
        return;
    struct flush_head *head = node->leases.space.head;
    ring->misses = is_unanswered ? (uint8_t)min_u64(ring->misses + 1U, MISSES_MAX) : 0;
    node->token.is_wanted |= ring->misses == MISSES_MAX;
    ring->sent_epoch = token.epoch;
    ring->sent_after = head->changed_seq + 1;
    kept_flush_send(node, &node->leases.space);
}

static bool needs_flush(const struct node *node, uint32_t slot)
{
    return term_is_ending(&node->store, slot) ||
           pending_lacks(&node->store, slot, node->leases.rings[slot].wanted);
}

/* Returns whether the ring is still watched. */
static bool look_at(struct node *node, uint32_t slot)
{
    struct ring_watch *ring = &node->leases.rings[slot];
    _Atomic uint64_t *word = &node->control->slots[slot].lease.gate;
    uint64_t gate = atomic_load(word);
    bool is_idle = gate_sealed(gate) == ring->wanted;
    ring->idle_looks = is_idle ? (uint8_t)min_u64(ring->idle_looks + 1U, IDLE_LOOKS_MAX) : 0;
    ring->wanted = gate_sealed(gate);
    return (gate & GATE_WATCHED) &&
           (ring->idle_looks < IDLE_LOOKS_MAX ||
            !atomic_compare_exchange_strong(word, &gate, gate & ~(uint64_t)GATE_WATCHED));
}

static void begin_fence(struct node *node)
{
    struct leases *leases = &node->leases;
    leases->fence_begun = leases->fence_asked;
    for (uint32_t i = 0; i < rank_slots(&node->store.geometry); i++)
        leases->rings[i].wanted = leases->rings[i].fenced = pending_end(&node->store, i);
}

static void try_pass_fence(struct node *node)
{
    struct leases *leases = &node->leases;
    for (uint32_t i = 0; i < rank_slots(&node->store.geometry); i++)
        if (!pending_is_numbered(&node->store, i, leases->rings[i].fenced))
            return;
    leases->fence_passed = leases->fence_begun;
    leases->is_due = leases->fence_asked > leases->fence_passed;
}

/* 0 is a fence that is always passed. */
uint64_t leases_fence(struct node *node)
{
    for (uint32_t i = 0; node->leases.space.merger && i < rank_slots(&node->store.geometry); i++) {
        if (pending_is_numbered(&node->store, i, pending_end(&node->store, i)))
            continue;
        node->leases.is_due = true;
        return ++node->leases.fence_asked;
    }
    return 0;
}

bool leases_fence_is_passed(const struct node *node, uint64_t fence)
{
    return fence <= node->leases.fence_passed;
}

void leases_recall(struct node *node)
{
    node->leases.is_due |= !node->leases.recalls_until_ns;
    node->leases.recalls_until_ns = node_now_ns(node) + RECALL_NS;
}

static bool is_recall_wanted(const struct node *node)
{
    uint16_t reserved_by = atomic_load(&node->control->token.reserved_by);
    return node->leases.recalls_until_ns ||
           (reserved_by && reserved_by != RESERVED_ELSEWHERE &&
            atomic_load(&node->control->slots[reserved_by - 1].lease.wants_recall));
}

static void recall(struct node *node)
{
    struct callees all = {.seat = NO_RANK};
    node_latch(node);
    callees_add_all(&node->store, &all);
    leases_call_back(node, &all);
}

static uint64_t step_rings(struct node *node, uint64_t now_ns)
{
    uint64_t interval_ns = max_u64(FLUSH_INTERVAL_MIN_NS, node->nodes * FLUSH_INTERVAL_A_NODE_NS);
    uint64_t due_ns = NEVER;
    for (uint32_t i = 0; i < rank_slots(&node->store.geometry); i++) {
        struct slot_lease *lease = &node->control->slots[i].lease;
        struct ring_watch *ring = &node->leases.rings[i];
        if (load_relaxed(&lease->asks_flush) && atomic_exchange(&lease->asks_flush, false))
            ring->wanted = pending_end(&node->store, i);
        if (!ring->is_watched && (atomic_load(&lease->gate) & GATE_WATCHED)) {
            ring->is_watched = true;
            ring->taken_ns = now_ns;
        } else if (ring->is_watched && now_ns >= ring->taken_ns + interval_ns) {
            ring->is_watched = look_at(node, i);
            ring->taken_ns = now_ns;
        }
        if (needs_flush(node, i))
            (has_token(node) ? flush_here : send_flush)(node, i);
        if (ring->is_watched)
            due_ns = min_u64(due_ns, ring->taken_ns + interval_ns);
        if (has_token(node) && needs_flush(node, i)) /* the log is full */
            due_ns = min_u64(due_ns, now_ns + MILLISECOND);
        if (unlikely(node->members.departures[i]) && !term_is_ending(&node->store, i))
            members_finish_departure(node, i);
    }
    return due_ns;
}

uint64_t leases_step(struct node *node, uint64_t now_ns)
{
    struct leases *leases = &node->leases;
    struct lease_state *state = &node->control->leases;
    leases->is_due = false;
    if (!leases->space.merger)
        return NEVER;
    if (now_ns >= leases->recalls_until_ns)
        leases->recalls_until_ns = 0;
    if (leases->fence_begun == leases->fence_passed && leases->fence_asked > leases->fence_begun)
        begin_fence(node);
    if (load_relaxed(&state->active_count) > 0 && has_token(node) && is_recall_wanted(node))
        recall(node);
    uint64_t due_ns = step_rings(node, now_ns);
    if (leases->fence_begun > leases->fence_passed)
        try_pass_fence(node);
    return min_u64(due_ns, leases->recalls_until_ns ? leases->recalls_until_ns : NEVER);
}

void leases_call_back(struct node *node, const struct callees *callees)
{
    ASSERT(latch_is_mine && has_token(node));
    for (uint32_t i = 0; i < rank_slots(&node->store.geometry); i++)
        if (seat_set_has(&callees->set, node->control->slots[i].rank))
            pending_end_term(&node->store, i);
    node_unlatch(node);
    for (uint32_t i = 0; i < rank_slots(&node->store.geometry); i++)
        if (term_is_ending(&node->store, i))
            flush_here(node, i);
    for (uint32_t seat = 0; (seat = seat_set_next(&node->store, &callees->set, seat)) != NO_RANK;
         seat++) {
        uint32_t peer = node->control->settings.rank_node[seat];
        uint64_t term = load_relaxed(&node->store.lessees[seat].term);
        if (peer == node->self || term == node->leases.called_terms[seat])
            continue;
        node->leases.called_terms[seat] = term;
        node_message(node, peer, MESSAGE_CALLBACK, seat, 0)->seq = term;
        node_send(node, peer, 0);
    }
}

bool leases_on_callback(struct node *node, uint32_t peer, const struct message *message,
                        size_t words)
{
    (void)peer;
    uint32_t slot = message->seat < node->store.geometry.ranks
                        ? slot_of_seat(&node->store, message->seat)
                        : NO_SLOT;
    if (slot == NO_SLOT || words != 0)
        return false;
    node_latch(node);
    if (load_relaxed(&lessee_of(&node->store, slot)->term) == message->seq)
        pending_interrupt_term(&node->store, slot);
    node_unlatch(node);
    node->leases.is_due = true;
    return true;
}

bool leases_try_dismiss(struct node *node, uint32_t slot)
{
    if (!node->leases.space.merger || node->control->slots[slot].rank == NO_RANK)
        return true;
    node_latch(node);
    pending_end_term(&node->store, slot);
    node_unlatch(node);
    node->leases.is_due |= term_is_ending(&node->store, slot);
    return !term_is_ending(&node->store, slot);
}

bool leases_flush_is_ready(const struct node *node, const struct message *message)
{
    int32_t age = (int32_t)(node->token.known.epoch - message->epoch);
    return age > 0 || (age == 0 && has_token(node) && log_has_room(node->control));
}

bool leases_on_flush(struct node *node, uint32_t peer, const struct message *message, size_t words)
{
    struct flush flush;
    if (!flush_decode(&node->store, message->words, words * WORD, &flush) ||
        node->control->settings.rank_node[flush.head->seat] != peer)
        return false;
    if (message->epoch != node->token.known.epoch)
        return true;
    node_latch(node);
    struct commit commit = commit_open(&node->store);
    flush_write(&flush, &commit);
    node_close_commit(node, &commit);
    shipping_hurry(node, peer);
    /* Those that waited for it go before a request that would begin the next term. */
    node->ordering.is_blocked |= flush.head->ends_term && node->ordering.waiting;
    if (flush.head->resumes && node->leases.interrupted.count < node->store.geometry.ranks)
        *array_push(&node->leases.interrupted) = flush.head->seat;
    node->leases.is_due = true;
    return true;
}

/* The new term goes to its node in the same message as the flush, and spares its rank a commit. */
void leases_resume(struct node *node)
{
    u64_array *seats = &node->leases.interrupted;
    if (likely(seats->count == 0))
        return;
    node_latch(node);
    struct commit commit = commit_open(&node->store);
    if (has_token(node) && !node->ordering.is_blocked && log_has_room(node->control) &&
        !load_relaxed(&node->control->token.reserved_by)) {
        for (size_t i = 0; i < seats->count; i++)
            leases_begin_term(&commit, (uint32_t)seats->items[i]);
        commit_close(&commit);
    }
    node_unlatch(node);
    commit_announce(&commit);
    seats->count = 0;
}
