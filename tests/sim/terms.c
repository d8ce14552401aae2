#include "tests/sim/terms.h"

#include "dsm/rank/lease/lease.h"
#include "dsm/rank/view/catch_up.h"
#include "gc/collector/collector.h"
#include "tests/sim/faults.h"
#include "tests/sim/machine/memory.h"

#include <inttypes.h>
#include <string.h>

/* The call that a rank is in. */
enum rank_call { ELSEWHERE, IN_COMMIT, IN_LOCK, IN_FLUSH, IN_CALLBACK, IN_INSTALL };

/* In the order of their events. */
enum target { UNSEALED, SEALED, LOCKING, FLUSHING, CALLING_BACK, LEASING, TARGETS };

static const struct {
    enum rank_call call;
    uint32_t calls_max;    /* that are passed over */
    uint32_t slice_blocks; /* from then on, while a rank is there */
    uint32_t looks;        /* at a rank on target, for each that strikes */
} targets[TARGETS] = {
    [UNSEALED] = {IN_COMMIT, 100, 8, 1},      [SEALED] = {IN_COMMIT, 100, 16, 3},
    [LOCKING] = {IN_LOCK, 30, 4, 2},          [FLUSHING] = {IN_FLUSH, 6, 64, 8},
    [CALLING_BACK] = {IN_CALLBACK, 2, 64, 6}, [LEASING] = {IN_INSTALL, 8, 8, 3},
};

/* Of roots, with the ring's end as the collector came to it. */
struct report {
    uint64_t ticket;
    uint32_t position;
};

static struct {
    bool is_aimed; /* at whichever rank comes to the target */
    enum target target;
    uint64_t calls_left;
    enum rank_call calls[RANKS_MAX];
    uint32_t unsealed_at[RANKS_MAX]; /* where the ring ended as the commit began */
    uint32_t authors[NODES_MAX];     /* a seat + 1 */
    struct report reports[RANKS_MAX];
} plan;

/* Few seeds come to a leased lock or a neighbour's callback, so those prefer it. */
static void take_aim(void)
{
    bool may_lock = scenario.nodes > 1 && scenario.own_weights[OWN_LOCK];
    plan.is_aimed = true;
    plan.target = may_lock && one_in(3) ? LOCKING
                  : scenario.ranks > scenario.nodes && one_in(4)
                      ? CALLING_BACK
                      : (enum target)random_below(TARGETS);
    plan.calls_left = random_below(targets[plan.target].calls_max);
}

void terms_plan(void)
{
    memset(&plan, 0, sizeof plan);
    if (scenario.is_leased && scenario.victims > 0)
        take_aim();
}

static bool is_member(void)
{
    return this_process()->globals && this_rank()->number != NO_RANK;
}

static enum rank_call my_call(void)
{
    return is_member() ? plan.calls[this_rank()->number] : ELSEWHERE;
}

static bool is_at_aim(void)
{
    return plan.is_aimed && my_call() == targets[plan.target].call;
}

/* Returns the call that it leaves. */
static enum rank_call enter(enum rank_call call)
{
    enum rank_call left = my_call();
    if (is_member())
        plan.calls[this_rank()->number] = call;
    if (is_at_aim() && plan.calls_left > 0)
        plan.calls_left--;
    else if (is_at_aim())
        end_slice_within(targets[plan.target].slice_blocks);
    return left;
}

static bool has_sealed(void)
{
    return pending_end(&rank.store, rank.slot_index) != plan.unsealed_at[this_rank()->number];
}

static bool has_written_record(void)
{
    const uint8_t *end = ring_of(&rank.store, rank.slot_index) + lease.sealed % RING_BYTES;
    return *(const uint64_t *)end != 0 &&
           memcmp(end, (const struct request_head *)lease.record + 1, WORD) == 0;
}

static bool is_on_target(void)
{
    switch (plan.target) {
    case UNSEALED:
        return !has_sealed() && has_written_record();
    case SEALED:
        return has_sealed();
    case LOCKING:
        return atomic_load(&rank.slot->lease.gate) & GATE_LOCKS;
    default:
        return latch_holder(&rank.control->latch) == rank.slot_index;
    }
}

uint64_t terms_strike(void)
{
    if (!is_at_aim() || plan.calls_left > 0)
        return NEVER;
    uint32_t number = this_rank()->number;
    if (!faults_may_strike(number) || !is_on_target() || !one_in(targets[plan.target].looks))
        return targets[plan.target].slice_blocks;
    plan.is_aimed = false;
    bool stops = one_in(2);
    events[(stops ? EVENT_STOPPED_UNSEALED : EVENT_KILLED_UNSEALED) + plan.target]++;
    if (stops || one_in(3))
        take_aim();
    faults_strike_now(number, stops);
    return NEVER;
}

WRAPPED(lease_try_commit);
bool __wrap_lease_try_commit(const struct footprint *footprint)
{
    uint32_t start = plan.unsealed_at[this_rank()->number] = lease.sealed;
    enum rank_call left = enter(IN_COMMIT);
    bool is_sealed = __real_lease_try_commit(footprint);
    enter(left);
    events[EVENT_CALLED_BACK_OPEN] += !is_sealed && lease_was_called_back();
    events[EVENT_RINGS_WRAPPED] += lease.sealed / RING_BYTES != start / RING_BYTES;
    return is_sealed;
}

WRAPPED(lease_try_flip_lock);
bool __wrap_lease_try_flip_lock(uint32_t record)
{
    enum rank_call left = enter(IN_LOCK);
    bool is_flipped = __real_lease_try_flip_lock(record);
    enter(left);
    return is_flipped;
}

/* A rank is in its flush until it closes a commit. */
WRAPPED(pending_take);
bool __wrap_pending_take(const struct store *store, uint32_t slot, struct flush_space *space)
{
    bool has_any = __real_pending_take(store, slot, space);
    if (!has_any || !is_member())
        return has_any;
    events[EVENT_FULL_RINGS] += my_call() == IN_COMMIT && !has_sealed();
    enter(slot == rank.slot_index ? IN_FLUSH : IN_CALLBACK);
    return true;
}

WRAPPED(leases_install);
void __wrap_leases_install(const struct store *store, const struct entry *entry, uint64_t seq)
{
    bool is_lease = entry->kind == ENTRY_LEASE;
    enum rank_call left = is_lease ? enter(IN_INSTALL) : ELSEWHERE;
    __real_leases_install(store, entry, seq);
    if (is_lease)
        enter(left);
}

WRAPPED(catch_up_frozen);
void __wrap_catch_up_frozen(uint64_t seq)
{
    bool is_in_log = view.mark.position >= atomic_load(&rank.control->tail.position);
    events[is_in_log ? EVENT_ESCAPES : EVENT_LATE_ESCAPES]++;
    __real_catch_up_frozen(seq);
}

void terms_note_author(uint32_t seat)
{
    plan.authors[this_process()->host] = seat + 1;
}

static struct log_cursor entries_of(const struct commit *commit)
{
    const struct control *control = commit->store->control;
    return log_walk(commit->store, atomic_load(&control->head.position), control->head.end);
}

/* NULL unless the commit is a flush. */
static const struct entry *flush_entry_of(const struct commit *commit)
{
    for (struct log_cursor cursor = entries_of(commit); log_next(&cursor);)
        if (cursor.entry->kind == ENTRY_LESSEE && !(cursor.entry->term_change & TERM_BEGINS))
            return cursor.entry;
    return NULL;
}

static void check_flush(const struct store *store, const struct entry *entry)
{
    uint32_t seat = (uint32_t)entry->offset;
    int32_t bytes = (int32_t)(entry->position - store->lessees[seat].numbered);
    REQUIRE(seat_has_term(store, seat) && bytes >= (entry->term_change & TERM_ENDS ? 0 : 1),
            "leases: a flush of rank %u is numbered twice", seat);
    events[EVENT_KEPT_FLUSHES] += (entry->term_change & FLUSH_WAS_KEPT) != 0;
}

/* A seat besides `author` whose term relies on the unit, or NO_RANK. */
static uint32_t other_lessee(const struct store *store, uint64_t unit, uint32_t author)
{
    uint32_t holder = lease_holder(lease_at(store, unit));
    for (uint32_t seat = 0; holder != LEASE_NOBODY && seat < store->geometry.ranks; seat++)
        if (seat != author && (holder == seat + 1 || holder == LEASE_SHARED) &&
            seat_has_term(store, seat))
            return seat;
    return NO_RANK;
}

static void check_pages(const struct store *store, const struct entry *entry, uint32_t author)
{
    uint64_t first = entry->offset >> store->geometry.page_shift;
    uint64_t last = ((uint64_t)entry->offset + entry->length - 1) >> store->geometry.page_shift;
    if (entry->kind == ENTRY_RESET) {
        events[EVENT_LEASED_FREED] += other_lessee(store, first, NO_RANK) != NO_RANK;
        return;
    }
    for (uint64_t page = first; page <= last; page++) {
        uint32_t lessee = other_lessee(store, page, author);
        REQUIRE(lessee == NO_RANK, "leases: %s changes page %#" PRIx64 " in the term of rank %u",
                author == NO_RANK && !this_process()->globals ? "the node itself" : "a client",
                page, lessee);
    }
}

static void check_table(const struct store *store, const struct entry *entry, uint32_t author)
{
    for (uint64_t unit = entry->offset; unit < (uint64_t)entry->offset + entry->length; unit++)
        REQUIRE(other_lessee(store, unit, author) == NO_RANK,
                "leases: the lease on unit %#" PRIx64 " changes while it is in force", unit);
}

static void check_commit(const struct commit *commit, uint32_t author)
{
    const struct store *store = commit->store;
    const struct entry *flush = flush_entry_of(commit);
    if (flush) {
        check_flush(store, flush);
        author = (uint32_t)flush->offset;
    }
    for (struct log_cursor cursor = entries_of(commit); log_next(&cursor);) {
        if (entry_changes_pages(cursor.entry))
            check_pages(store, cursor.entry, author);
        else if (cursor.entry->kind == ENTRY_LEASE)
            check_table(store, cursor.entry, author);
        else if (cursor.entry->kind == ENTRY_LESSEE)
            events[EVENT_RESUMED] += author == NO_RANK;
    }
}

WRAPPED(commit_close);
void __wrap_commit_close(struct commit *commit)
{
    uint32_t *served = &plan.authors[this_process()->host];
    bool is_daemon = !this_process()->globals;
    if (geometry_has_leases(&commit->store->geometry))
        check_commit(commit, !is_daemon ? rank.slot->rank : *served ? *served - 1 : NO_RANK);
    if (is_daemon)
        *served = 0;
    __real_commit_close(commit);
    enter(ELSEWHERE);
}

WRAPPED(leases_flush_is_ready);
bool __wrap_leases_flush_is_ready(const struct node *node, const struct message *message)
{
    bool is_ready = __real_leases_flush_is_ready(node, message);
    events[EVENT_FLUSHES_HELD] += !is_ready && !log_has_room(node->control);
    return is_ready;
}

/* The collector takes a rank's report, if it has one, before it goes on to the next slot. */
WRAPPED(roots_step);
bool __wrap_roots_step(struct collector *collector)
{
    const struct store *store = collector->heap.store;
    uint32_t slot = collector->roots.slot;
    uint64_t ticket = collector->roots.ticket;
    if (slot >= ring_count(&store->geometry) || store->control->slots[slot].rank == NO_RANK)
        return __real_roots_step(collector);
    const struct slot *owner = &store->control->slots[slot];
    struct report *report = &plan.reports[owner->rank];
    if (collector->roots.fence == NEVER && atomic_load(&owner->roots.answered) == ticket)
        *report = (struct report){ticket, pending_end(store, slot)};
    bool has_more = __real_roots_step(collector);
    REQUIRE(!ticket || report->ticket != ticket || collector->roots.slot == slot ||
                !pending_lacks(store, slot, report->position),
            "collector safety: uses the roots of rank %u without its pending commits", owner->rank);
    return has_more;
}

void terms_check_departure(const struct node *node, uint32_t slot)
{
    const struct store *store = &node->store;
    REQUIRE(slot >= ring_count(&store->geometry) || node->control->slots[slot].rank == NO_RANK ||
                !pending_lacks(store, slot, pending_end(store, slot)),
            "leases: rank %u is gone before its pending commits are numbered",
            node->control->slots[slot].rank);
}

void terms_compare(const struct node *node, const struct node *other)
{
    const struct store *ours = &node->store;
    const struct store *theirs = &other->store;
    uint64_t size = round_up(lease_units(&ours->geometry) * sizeof *ours->leases, ours->page_bytes);
    if (size == 0 || node == other)
        return;
    REQUIRE(memory_compare((const uint8_t *)ours->leases, (const uint8_t *)theirs->leases, size) ==
                size,
            "leases: the tables of nodes %u and %u differ", node->self, other->self);
    for (uint32_t seat = 0; seat < ours->geometry.ranks; seat++) {
        const struct lessee *a = &ours->lessees[seat];
        const struct lessee *b = &theirs->lessees[seat];
        REQUIRE(a->term == b->term && a->numbered == b->numbered &&
                    a->numbered_seq == b->numbered_seq && a->changed_seq == b->changed_seq,
                "leases: nodes %u and %u disagree on rank %u", node->self, other->self, seat);
    }
}
