/* Reading the directory's locks. A lock names its holder by seat and thread. A seat numbers its
 * threads onwards from one occupant to the next, so the pair never stands for a later rank. */
#ifndef DSM_STORE_LOCK_TABLE_H
#define DSM_STORE_LOCK_TABLE_H

#include "dsm/store/store.h"

enum { LOCKS_HELD_MAX = LOCK_TABLE_ENTRIES / 2, LOCK_MASK = LOCK_TABLE_ENTRIES - 1 };

_Static_assert(LOCKS_HELD_MAX + JOB_RANKS_MAX * THIN_LOCKS_MAX < LOCK_TABLE_ENTRIES, "room");

/* The lock, or the unused entry where it would go. */
static inline struct held_lock *lock_find(const struct store *store, uint64_t key)
{
    struct held_lock *locks = store->directory->locks;
    size_t at = hash_u64(key) & LOCK_MASK;
    while (locks[at].owner && locks[at].key != key)
        at = (at + 1) & LOCK_MASK;
    return &locks[at];
}

/* Whether the table has a key that hashes to `place`. */
static inline bool lock_place_is_used(const struct store *store, size_t place)
{
    const struct held_lock *locks = store->directory->locks;
    for (size_t at = place; locks[at].owner; at = (at + 1) & LOCK_MASK)
        if ((hash_u64(locks[at].key) & LOCK_MASK) == place)
            return true;
    return false;
}

/* The numbers may wrap. */
static inline bool thread_is_gone(const struct store *store, uint32_t seat, uint32_t thread)
{
    return (int32_t)(thread - atomic_load(&store->control->cluster.gone_threads[seat])) <= 0;
}

static inline bool lock_is_orphaned(const struct store *store, const struct held_lock *lock)
{
    uint32_t owner = lock->owner;
    return owner && thread_is_gone(store, owner - 1, lock->thread);
}

static inline bool seat_waits_for_lock(const struct store *store, uint32_t seat)
{
    const struct lock_wait *wait = &store->directory->waits[seat];
    return wait->ticket && !thread_is_gone(store, seat, wait->thread);
}

/* Checks the whole table. Needs the latch and the token, so that no commit has come in part. */
void lock_table_verify(const struct store *store);

#endif
