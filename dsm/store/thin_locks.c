#include "dsm/store/thin_locks.h"

struct held_lock thin_inflate(const struct store *store, uint64_t key, uint32_t releaser)
{
    ASSERT(latch_is_mine);
    _Atomic uint32_t *word = thin_word_of(store, key);
    uint32_t value = atomic_load(word);
    while (
        value != THIN_INFLATED &&
        !atomic_compare_exchange_weak(word, &value, value ? value | THIN_CONTENDED : THIN_INFLATED))
        ;
    if (value <= THIN_INFLATED)
        return (struct held_lock){0};
    uint32_t place = (value >> THIN_INDEX_SHIFT) - 1;
    const struct slot *slot = &store->control->slots[place / THIN_LOCKS_MAX];
    const struct thin_lock *thin = &slot->thin_locks[place % THIN_LOCKS_MAX];
    bool is_entered = lock_find(store, thin->key)->owner;
    if (is_entered || (thin->key == key && slot->rank == releaser))
        atomic_store(word, THIN_INFLATED);
    return is_entered ? (struct held_lock){0}
                      : (struct held_lock){thin->key, (uint16_t)(slot->rank + 1), 0, thin->thread};
}

void thin_deflate(const struct store *store, uint64_t key)
{
    ASSERT(latch_is_mine);
    uint32_t inflated = THIN_INFLATED;
    if (!lock_place_is_used(store, hash_u64(key) & LOCK_MASK))
        atomic_compare_exchange_strong(thin_word_of(store, key), &inflated, THIN_FREE);
}
