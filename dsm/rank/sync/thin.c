#include "dsm/rank/sync/thin.h"

/* About as long as queueing would take. */
enum { SPINS = 64 };

/* A thread's number is never 0, so that marks an unused record. */
static uint32_t index_of(uint64_t key, bool is_used)
{
    const struct thin_lock *records = rank.slot->thin_locks;
    uint32_t index = 0;
    while (index < THIN_LOCKS_MAX &&
           (is_used ? !records[index].thread || records[index].key != key : records[index].thread))
        index++;
    return index;
}

static bool try_take_word(uint64_t key, uint32_t index)
{
    _Atomic uint32_t *word = thin_word_of(&rank.store, key);
    for (int spins = 0; spins < SPINS; spins++, cpu_relax()) {
        uint32_t value = load_relaxed(word);
        if (value == THIN_FREE &&
            atomic_compare_exchange_strong(word, &value, thin_value(rank.slot_index, index)))
            return true;
        if (value == THIN_INFLATED || (value & THIN_CONTENDED))
            break;
    }
    return false;
}

static bool try_take_leased(uint64_t key, uint32_t index)
{
    /* The table has room for the locks of one term beyond its limit. */
    uint64_t held = __atomic_load_n(&rank.store.directory->locks_held, __ATOMIC_RELAXED);
    if (held >= LOCKS_HELD_MAX || !thin_may_take(key) || !lease_try_flip_lock(index))
        return false;
    rank_count(COUNT_LEASED_LOCKS, 1);
    return true;
}

bool thin_try_take(uint64_t key, uint32_t thread)
{
    uint32_t index = index_of(key, false);
    if (index == THIN_LOCKS_MAX || thread == 0 || rank_is_banned() ||
        index_of(key, true) < THIN_LOCKS_MAX)
        return false;
    rank.slot->thin_locks[index] = (struct thin_lock){key, thread};
    if (thin_locks_are_leased() ? try_take_leased(key, index) : try_take_word(key, index))
        return true;
    rank.slot->thin_locks[index].thread = 0;
    return false;
}

bool thin_is_held(uint64_t key)
{
    uint32_t index = index_of(key, true);
    return index < THIN_LOCKS_MAX &&
           (thin_locks_are_leased() ||
            load_relaxed(thin_word_of(&rank.store, key)) == thin_value(rank.slot_index, index));
}

bool thin_try_release(uint64_t key)
{
    uint32_t index = index_of(key, true);
    uint32_t value = thin_value(rank.slot_index, index);
    if (index == THIN_LOCKS_MAX || rank_is_banned())
        return false;
    bool is_released =
        thin_locks_are_leased()
            ? lease_try_flip_lock(index)
            : atomic_compare_exchange_strong(thin_word_of(&rank.store, key), &value, THIN_FREE);
    if (is_released)
        rank.slot->thin_locks[index].thread = 0;
    return is_released;
}

int thin_enter_leased(uint64_t key)
{
    const struct thin_lock *records = rank.slot->thin_locks;
    for (uint32_t i = 0; thin_locks_are_leased() && i < THIN_LOCKS_MAX; i++)
        if (records[i].thread &&
            lease_lock_unit(&rank.store, records[i].key) == lease_lock_unit(&rank.store, key))
            return lease_end_term();
    return DSM_OK;
}

void thin_forget(uint64_t key)
{
    if (thin_locks_are_leased())
        return;
    uint32_t index = index_of(key, true);
    if (index < THIN_LOCKS_MAX)
        rank.slot->thin_locks[index].thread = 0;
    /* A lock that has passed to a waiter is not worth the latch. */
    if (__atomic_load_n(&rank.store.directory->locks[hash_u64(key) & LOCK_MASK].owner,
                        __ATOMIC_RELAXED))
        return;
    rank_latch();
    thin_deflate(&rank.store, key);
    rank_unlatch();
}
