#include "dsm/rank/sync/barrier.h"

#include "dsm/base/diff.h"
#include "dsm/process/process.h"
#include "dsm/rank/arrays/follow.h"
#include "dsm/rank/arrays/promotion.h"
#include "dsm/rank/commit/publish.h"
#include "dsm/rank/sync/mismatch.h"
#include "dsm/rank/timing.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/view/catch_up.h"
#include "dsm/rank/view/checks.h"
#include "dsm/rank/wait.h"
#include "dsm/store/parts.h"

/* This rank's threads that wait in a barrier. One that arrived at the next meanwhile would let the
 * other ranks overwrite their parts. */
static struct {
    uint32_t count;
    enum collective kind;
} waiters;

static bool is_broken(uint64_t barrier)
{
    const struct rank_group *group = rank.store.own_group;
    return atomic_load(&group->gone_barriers) < barrier && !group->keep_going;
}

/* The last rank waits until its node has told the others, lest it keep the node off the core. */
static bool is_over(void *context)
{
    const uint64_t *barrier = context;
    const struct rank_group *group = rank.store.own_group;
    return (atomic_load(&group->remote_barriers) >= *barrier &&
            local_barriers(rank.control, group) >= *barrier &&
            atomic_load(&group->told_barriers) >= *barrier) ||
           is_broken(*barrier);
}

static int acquire(void)
{
    int result = rank_wait_for_seq(atomic_load(&rank.control->cluster.remote_seq), WAIT_LEND);
    if (result == DSM_OK)
        result = catch_up();
    if (result == DSM_OK)
        checks_synchronise();
    arrays_acquire();
    diff.scrub();
    return result;
}

int sync_point_finish(void)
{
    int result = tx_wait_to_begin();
    return result == DSM_OK ? acquire() : result;
}

static int compare_calls(struct barrier *barrier, uint64_t number)
{
    const struct rank_group *group = rank.store.own_group;
    const struct remote_calls *remote = &group->remote_calls[number % 2];
    struct calls calls =
        local_calls(rank.control, (struct attendance){.group = group, .barrier = number});
    if (remote->barrier == number)
        calls = calls_join(calls, remote->calls);
    barrier->flags = (uint16_t)calls.flags;
    return likely(calls_agree(calls.lowest, calls.highest)) ? DSM_OK : mismatch_report(calls);
}

/* Before the commit, which may be the arrival. */
static void post_call(const struct barrier *barrier, uint64_t number)
{
    const struct call call = {call_word(barrier->kind, barrier->argument, rank.number),
                              {barrier->detail}};
    store_relaxed(&rank.slot->calls[number % 2], call.word);
    store_relaxed(&rank.slot->call_details[number % 2], call.detail_word);
    store_relaxed(&rank.slot->call_flags[number % 2], barrier->flags);
    parts_give(&rank.store, rank.slot_index, number, barrier->part, barrier->given,
               barrier->given ? barrier->size : 0);
}

static int arrive(uint64_t number)
{
    if (rank_is_banned())
        return rank_report_ban();
    const struct rank_group *group = rank.store.own_group;
    slot_arrive(rank.slot, number);
    rank_set_blocked(true);
    if (local_barriers(rank.control, group) >= number) {
        event_notify_after_fence(&rank.control->cluster.event);
        if (atomic_load(&group->told_barriers) < number)
            store_call_node(&rank.store);
    }
    return DSM_OK;
}

static int wait_for_all(enum collective kind, uint64_t number, enum wait_mode mode)
{
    waiters.count++;
    waiters.kind = kind;
    int result = rank_wait(&rank.control->cluster.event, is_over, &number, mode, NEVER);
    waiters.count--;
    rank_set_blocked(false);
    if (result == DSM_OK && is_broken(number))
        return fail(DSM_EPEER,
                    "%s: rank %u left the job without reaching this barrier. Every rank "
                    "must pass the same barriers, unless dsmrun has --keep-going.",
                    collective_name(kind), atomic_load(&rank.store.own_group->gone_early));
    return result;
}

/* The others overwrite what a banned rank is still reading. */
static int take_results(struct barrier *barrier, uint64_t number)
{
    int result = compare_calls(barrier, number);
    if (result == DSM_OK && barrier->taken && !(barrier->flags & BARRIER_PART_FOLLOWS))
        barrier->part.ranks =
            (uint16_t)parts_take(&rank.store, number, barrier->part, barrier->taken, barrier->size);
    atomic_thread_fence(memory_order_acquire);
    return rank_is_banned() ? rank_report_ban() : result;
}

int barrier_admit(enum collective kind)
{
    if (rank_is_banned())
        return rank_report_ban();
    if (likely(waiters.count == 0) ||
        (kind == COLLECTIVE_BARRIER && waiters.kind == COLLECTIVE_BARRIER))
        return DSM_OK;
    return fail(DSM_ESTATE,
                "%s cannot be called while another thread of this rank waits in %s. Let one "
                "thread make the collective calls.",
                collective_name(kind), collective_name(waiters.kind));
}

static int pass(struct barrier *barrier, enum wait_mode mode)
{
    uint64_t number = load_relaxed(&rank.slot->barriers) + 1;
    post_call(barrier, number);
    uint64_t unused;
    const struct sync_point point = {
        .age = 1, .barrier = number, .operation = barrier->operation, .result = &unused};
    int stored = barrier->is_bare ? DSM_OK : publish(&point);
    if (!publish_completed(stored))
        return stored;
    uint64_t acquires = arrays.acquires;
    int result = arrive(number);
    if (result == DSM_OK)
        result = wait_for_all(barrier->kind, number, mode);
    if (result == DSM_OK)
        result = take_results(barrier, number);
    if (result == DSM_OK && !barrier->is_bare)
        result = mode == WAIT_COUNTED ? sync_point_finish() : acquire();
    if (result == DSM_OK && !barrier->is_bare && mode == WAIT_COUNTED)
        arrays_pass_barrier(number, acquires);
    return later_failure(stored, result);
}

int barrier_pass(struct barrier *barrier)
{
    TIME_BLOCK(TIME_BARRIER);
    int result = barrier_admit(barrier->kind);
    barrier->flags |=
        BARRIER_FORBIDS_PROMOTION | (promotion_is_wished() ? BARRIER_WISHES_PROMOTION : 0);
    return result == DSM_OK ? pass(barrier, WAIT_COUNTED) : result;
}

/* It takes two more barriers, in which no other thread gets the rank's lock. */
int barrier_promote(uint16_t flags, int result)
{
    if (likely(!(flags & BARRIER_WISHES_PROMOTION)) || !publish_completed(result))
        return result;
    TIME_BLOCK(TIME_BARRIER);
    result = later_failure(result, tx_wait_to_begin());
    if (!publish_completed(result))
        return result;
    struct barrier first = {.kind = COLLECTIVE_BARRIER,
                            .flags = promotion_prepare() ? 0 : BARRIER_FORBIDS_PROMOTION};
    result = later_failure(result, pass(&first, WAIT_LEND));
    if (publish_completed(result))
        result = later_failure(result, promotion_run(!(first.flags & BARRIER_FORBIDS_PROMOTION)));
    if (publish_completed(result))
        result =
            later_failure(result, pass(&(struct barrier){.kind = COLLECTIVE_BARRIER}, WAIT_LEND));
    promotion_finish();
    return result;
}

intptr_t barrier_call(uintptr_t unused);
__attribute__((used)) intptr_t barrier_call(uintptr_t unused)
{
    (void)unused;
    int result = tx_enter_outside("dsm_barrier");
    if (result != DSM_OK)
        return result;
    struct barrier barrier = {.kind = COLLECTIVE_BARRIER};
    result = barrier_pass(&barrier);
    return tx_leave_outside(barrier_promote(barrier.flags, result));
}
PROCESS_PARKED_ENTRY(dsm_barrier, barrier_call);
