/* Locks live in the directory, so taking or passing one is a commit, the same that publishes the
 * rank's stores. Whoever gets a lock therefore has every store made under it. A lock that nobody
 * else wants is thin, and only the stores are a commit. */
#include "dsm/process/process.h"
#include "dsm/rank/arrays/follow.h"
#include "dsm/rank/commit/forward.h"
#include "dsm/rank/commit/publish.h"
#include "dsm/rank/lease/policy.h"
#include "dsm/rank/stored/durable.h"
#include "dsm/rank/sync/barrier.h"
#include "dsm/rank/sync/thin.h"
#include "dsm/rank/timing.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/view/catch_up.h"
#include "dsm/rank/wait.h"
#include "dsm/rank/waiters.h"
#include "dsm/store/lock_operation.h"
#include "dsm/store/lock_table.h"

#include <inttypes.h>

#define ORPHAN_CHECK_NS (250 * MILLISECOND)

/* A rank has one entry in directory->waits, so only one of its threads can be queued. */
static _Atomic bool wait_entry_in_use;
static bool is_entry_wanted;

static uint32_t this_thread(void)
{
    static _Thread_local uint32_t number;
    static _Thread_local uint32_t drawn_in_join;
    if (drawn_in_join != rank.joins)
        number = atomic_fetch_add(&rank.slot->threads, 1) + 1;
    drawn_in_join = rank.joins;
    return number;
}

static uint32_t this_member(void)
{
    return rank.slot->rank;
}

static int rescue_if_orphaned(uint64_t key)
{
    rank_latch();
    bool orphaned = lock_is_orphaned(&rank.store, lock_find(&rank.store, key));
    rank_unlatch();
    const struct lock_operation call = {key, LOCK_RESCUE, 0};
    uint64_t outcome;
    return orphaned ? operation_commit(&(struct operation){OPERATION_LOCK, sizeof call, &call},
                                       true, &outcome)
                    : DSM_OK;
}

/* Sets `outcome` unless the commit fails. */
static int publish_with(uint64_t key, enum lock_action action, uint64_t *outcome)
{
    const struct lock_operation call = {key, action, action == LOCK_RELEASE ? 0 : this_thread()};
    const struct operation operation = {OPERATION_LOCK, sizeof call, &call};
    int result = thin_enter_leased(key);
    if (result != DSM_OK)
        return result;
    return publish(&(struct sync_point){.age = 1, .operation = &operation, .result = outcome});
}

static uint64_t granted_seq(void)
{
    return __atomic_load_n(&rank.store.directory->waits[this_member()].granted_seq,
                           __ATOMIC_SEQ_CST);
}

static bool is_granted(void)
{
    uint64_t seq = granted_seq();
    return seq != 0 && atomic_load(&rank.control->head.seq) >= seq;
}

static bool is_granted_or_someone_left(void *gone_count)
{
    return is_granted() || disk_has_failed() ||
           atomic_load(&rank.control->cluster.gone_count) != *(const uint32_t *)gone_count;
}

static int wait_in_queue(uint64_t key, uint32_t gone_count)
{
    int result = DSM_OK;
    store_relaxed(&wait_entry_in_use, true);
    waiter_enter(AWAITS_GRANT, key);
    while (result == DSM_OK && !is_granted()) {
        rank_set_blocked(true);
        /* A node that has not heard of a death yet may still grant the lock to the dead rank. */
        uint64_t deadline_ns = gone_count > 0 ? clock_ns() + ORPHAN_CHECK_NS : NEVER;
        result = rank_wait(&rank.slot->event, is_granted_or_someone_left, &gone_count, WAIT_COUNTED,
                           deadline_ns);
        rank_set_blocked(false);
        gone_count = atomic_load(&rank.control->cluster.gone_count);
        if (result >= 0 && !is_granted())
            result = disk_has_failed() ? durable_report_failure() : rescue_if_orphaned(key);
        else if (result >= 0)
            result = DSM_OK;
    }
    waiter_leave();
    store_relaxed(&wait_entry_in_use, false);
    if (unlikely(is_entry_wanted))
        event_notify(&rank.control->log_event);
    is_entry_wanted = false;
    if (result != DSM_OK)
        return result;
    return rank.store.directory->waits[this_member()].owner_died ? DSM_OWNER_DIED : DSM_OK;
}

/* What a thread that cannot queue has seen. */
struct sighting {
    uint64_t head;
    uint32_t gone_count;
    bool entry_in_use;
};

static bool is_outdated(void *context)
{
    const struct sighting *seen = context;
    return atomic_load(&rank.control->head.position) != seen->head ||
           atomic_load(&rank.control->cluster.gone_count) != seen->gone_count ||
           atomic_load(&wait_entry_in_use) != seen->entry_in_use || disk_has_failed();
}

static bool is_busy_here(uint64_t key, struct sighting *seen)
{
    rank_latch();
    *seen = (struct sighting){atomic_load(&rank.control->head.position),
                              atomic_load(&rank.control->cluster.gone_count), wait_entry_in_use};
    const struct held_lock *lock = lock_find(&rank.store, key);
    bool is_busy = lock->owner && !lock_is_orphaned(&rank.store, lock) &&
                   (lock->owner == this_member() + 1 || seen->entry_in_use);
    rank_unlatch();
    return is_busy && !disk_has_failed();
}

/* Watches this node's copy of the table. A sleeper costs each commit a system call, so it pauses
 * between looks, for longer each time. */
static int wait_outside_queue(uint64_t key, unsigned *pauses)
{
    int result;
    struct sighting seen;
    waiter_enter(AWAITS_LOCK, key);
    do {
        result = rank_pause(min_u64(++*pauses * 20 * MICROSECOND, 10 * MILLISECOND), WAIT_RELEASE);
        if (result != DSM_OK || !is_busy_here(key, &seen))
            break;
        is_entry_wanted |= seen.entry_in_use;
        result = rank_wait(&rank.control->log_event, is_outdated, &seen, WAIT_RELEASE, NEVER);
    } while (result == DSM_OK);
    waiter_leave();
    return result == DSM_OK ? tx_wait_to_begin() : result;
}

static int lock(uint64_t key)
{
    TIME_BLOCK(TIME_LOCK);
    uint64_t outcome = LOCK_BUSY_HERE;
    int stored = DSM_OK;
    uint32_t gone_count = 0;
    if (thin_may_take(key)) {
        if (!publish_completed(
                stored = publish(&(struct sync_point){.age = 1, .may_stay_pending = true})))
            return stored;
        if (thin_try_take(key, this_thread())) {
            stored = later_failure(stored, catch_up());
            arrays_acquire();
            return stored;
        }
    }
    for (unsigned pauses = 0;;) {
        gone_count = atomic_load(&rank.control->cluster.gone_count);
        stored = later_failure(
            stored,
            publish_with(key, wait_entry_in_use ? LOCK_TAKE : LOCK_TAKE_OR_QUEUE, &outcome));
        if (!publish_completed(stored))
            return stored;
        if (outcome != LOCK_BUSY_HERE)
            break;
        int result = wait_outside_queue(key, &pauses);
        if (result != DSM_OK)
            return result;
    }
    if (outcome == LOCK_HELD_ALREADY)
        return fail(DSM_ESTATE,
                    "dsm_lock: this thread holds lock %" PRIu64 " already, and locks "
                    "do not nest",
                    key);
    if (outcome == LOCK_TOO_MANY)
        return fail(DSM_ELIMIT,
                    "dsm_lock: the job holds %d locks, which is the most. Release some.",
                    LOCKS_HELD_MAX);
    if (outcome != LOCK_QUEUED)
        return stored != DSM_OK ? stored : outcome == LOCK_TAKEN ? DSM_OK : DSM_OWNER_DIED;
    policy_note_queueing(key);
    int result = wait_in_queue(key, gone_count);
    if (result < 0)
        return result;
    return later_failure(result, later_failure(stored, sync_point_finish()));
}

intptr_t lock_call(uintptr_t key);
__attribute__((used)) intptr_t lock_call(uintptr_t key)
{
    int result = tx_enter_outside("dsm_lock");
    return result == DSM_OK ? tx_leave_outside(lock(key)) : result;
}
PROCESS_PARKED_ENTRY(dsm_lock, lock_call);

static int unlock(uint64_t key)
{
    TIME_BLOCK(TIME_LOCK);
    int stored = DSM_OK;
    if (thin_is_held(key)) {
        stored =
            publish(&(struct sync_point){.age = 1, .may_stay_pending = thin_locks_are_leased()});
        if (!publish_completed(stored) || thin_try_release(key))
            return stored;
    }
    uint64_t outcome = LOCK_BUSY_HERE;
    stored = later_failure(stored, publish_with(key, LOCK_RELEASE, &outcome));
    if (outcome == LOCK_RELEASED)
        thin_forget(key);
    if (outcome == LOCK_NOT_HELD)
        return fail(DSM_ESTATE, "dsm_unlock: this rank does not hold lock %" PRIu64, key);
    return stored;
}

int dsm_unlock(uint64_t key)
{
    int result = tx_enter_outside("dsm_unlock");
    return result == DSM_OK ? tx_leave_outside(unlock(key)) : result;
}
