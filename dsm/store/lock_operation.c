#include "dsm/store/lock_operation.h"

#include "dsm/base/table.h"
#include "dsm/store/leases.h"
#include "dsm/store/thin_locks.h"

static bool is_held_by(const struct store *store, const struct held_lock *lock, uint32_t seat)
{
    return lock->owner == seat + 1 && !lock_is_orphaned(store, lock);
}

static void erase(struct commit *commit, const struct held_lock *lock)
{
    struct directory *directory = commit->store->directory;
    struct held_lock *locks = directory->locks;
    size_t hole = (size_t)(lock - locks);
    ASSERT(lock->owner);
    for (size_t at = (hole + 1) & LOCK_MASK; locks[at].owner; at = (at + 1) & LOCK_MASK) {
        if (probe_may_shift(hash_u64(locks[at].key), at, hole, LOCK_MASK)) {
            COMMIT_SET(commit, locks[hole], locks[at]);
            hole = at;
        }
    }
    COMMIT_SET(commit, locks[hole], (struct held_lock){0});
    COMMIT_SET(commit, directory->locks_held, directory->locks_held - 1);
}

/* Gives the lock to the living rank that has waited longest. Returns whether there is one. */
static bool pass_on(struct commit *commit, struct held_lock *lock, bool owner_died)
{
    const struct store *store = commit->store;
    struct lock_wait *waits = store->directory->waits;
    uint32_t next = NO_RANK;
    uint16_t waiters = 0;
    for (uint32_t i = 0; lock->waiters && i < store->geometry.ranks; i++) {
        if (waits[i].key != lock->key || !seat_waits_for_lock(store, i))
            continue;
        if (waiters++ == 0 || waits[i].ticket < waits[next].ticket)
            next = i;
    }
    if (next == NO_RANK)
        return false;
    COMMIT_SET(commit, *lock,
               ((struct held_lock){lock->key, (uint16_t)(next + 1), (uint16_t)(waiters - 1),
                                   waits[next].thread}));
    /* The waiter reads without the latch, so the word that it watches goes last. */
    COMMIT_SET(commit, waits[next].owner_died, owner_died);
    COMMIT_SET(commit, waits[next].ticket, 0);
    COMMIT_SET(commit, waits[next].granted_seq, commit->seq);
    commit->wake_rank = next;
    return true;
}

static enum lock_outcome take(struct commit *commit, uint32_t seat,
                              const struct lock_operation *call, struct held_lock *lock)
{
    struct directory *directory = commit->store->directory;
    const struct held_lock mine = {call->key, (uint16_t)(seat + 1), 0, call->thread};
    if (!lock->owner) {
        if (directory->locks_held >= LOCKS_HELD_MAX)
            return LOCK_TOO_MANY;
        COMMIT_SET(commit, *lock, mine);
        COMMIT_SET(commit, directory->locks_held, directory->locks_held + 1);
        return LOCK_TAKEN;
    }
    if (is_held_by(commit->store, lock, seat))
        return lock->thread == call->thread ? LOCK_HELD_ALREADY : LOCK_BUSY_HERE;
    if (lock_is_orphaned(commit->store, lock) && !pass_on(commit, lock, true)) {
        COMMIT_SET(commit, *lock, mine);
        return LOCK_TAKEN_FROM_DEAD;
    }
    if (call->action == LOCK_TAKE)
        return LOCK_BUSY_HERE;
    COMMIT_SET(
        commit, directory->waits[seat],
        ((struct lock_wait){.key = call->key, .ticket = commit->seq, .thread = call->thread}));
    COMMIT_SET(commit, lock->waiters, (uint16_t)(lock->waiters + 1));
    return LOCK_QUEUED;
}

/* The table has room for these beyond LOCKS_HELD_MAX. */
static void enter_holder(struct commit *commit, struct held_lock held)
{
    struct directory *directory = commit->store->directory;
    COMMIT_SET(commit, *lock_find(commit->store, held.key), held);
    COMMIT_SET(commit, directory->locks_held, directory->locks_held + 1);
}

void lock_enter_leased(struct commit *commit, uint32_t seat, struct thin_lock lock)
{
    leases_end_lock(commit, seat, lock.key);
    if (!lock_find(commit->store, lock.key)->owner)
        enter_holder(commit, (struct held_lock){lock.key, (uint16_t)(seat + 1), 0, lock.thread});
}

static void enter_thin_holder(struct commit *commit, uint32_t seat,
                              const struct lock_operation *call)
{
    const struct held_lock thin =
        thin_inflate(commit->store, call->key, call->action == LOCK_RELEASE ? seat : NO_RANK);
    if (thin.owner)
        enter_holder(commit, thin);
}

static uint64_t run(struct commit *commit, uint32_t seat, const struct operation *operation)
{
    const struct lock_operation *call = operation->bytes;
    if (geometry_has_thin_locks(&commit->store->geometry))
        enter_thin_holder(commit, seat, call);
    else if (geometry_has_leases(&commit->store->geometry) && call->action <= LOCK_TAKE)
        leases_end_lock(commit, seat, call->key);
    struct held_lock *lock = lock_find(commit->store, call->key);
    if (call->action <= LOCK_TAKE)
        return take(commit, seat, call, lock);
    if (call->action == LOCK_RESCUE)
        return lock_is_orphaned(commit->store, lock) && pass_on(commit, lock, true) ? LOCK_RELEASED
                                                                                    : LOCK_NOT_HELD;
    if (!is_held_by(commit->store, lock, seat))
        return LOCK_NOT_HELD;
    if (!pass_on(commit, lock, false))
        erase(commit, lock);
    return LOCK_RELEASED;
}

static bool is_valid(const struct store *store, const struct operation *operation)
{
    (void)store;
    return operation->size == sizeof(struct lock_operation) &&
           ((const struct lock_operation *)operation->bytes)->action <= LOCK_RESCUE;
}

const struct operation_rule lock_rule = {.is_valid = is_valid, .run = run};
