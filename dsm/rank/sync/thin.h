/* Locks that a rank holds outside the lock table, in its slot's `thin_locks`: on one node by a word
 * (dsm/store/thin_locks.h), and otherwise under a lease. The caller publishes its stores first. */
#ifndef DSM_RANK_SYNC_THIN_H
#define DSM_RANK_SYNC_THIN_H

#include "dsm/rank/lease/lease.h"
#include "dsm/store/thin_locks.h"

/* Whether another rank gets such a lock only by a callback, which numbers the pending commits. */
static inline bool thin_locks_are_leased(void)
{
    return !geometry_has_thin_locks(&rank.store.geometry);
}

static inline bool thin_may_take(uint64_t key)
{
    if (thin_locks_are_leased())
        return lease.is_open && lease_is_mine(lease_lock_unit(&rank.store, key));
    return rank.number != NO_RANK && load_relaxed(thin_word_of(&rank.store, key)) != THIN_INFLATED;
}

/* When these return false, the lock table decides. */
bool thin_try_take(uint64_t key, uint32_t thread);
bool thin_is_held(uint64_t key);
bool thin_try_release(uint64_t key);
/* Before the table decides on this key: has it learn of the leased locks that it must know. */
int thin_enter_leased(uint64_t key);
/* After this rank has released the lock in the table. */
void thin_forget(uint64_t key);

#endif
