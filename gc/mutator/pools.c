#include "gc/mutator/pools.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/commit/forward.h"
#include "dsm/rank/lease/confinement.h"
#include "dsm/rank/transaction/transaction.h"
#include "gc/heap/blocks.h"
#include "gc/mutator/collect.h"
#include "gc/mutator/fresh.h"
#include "gc/mutator/full.h"
#include "gc/mutator/occupants.h"
#include "gc/mutator/unnumbered.h"

#include <string.h>

struct pool pools[SMALL_KINDS][SIZE_CLASSES];
/* Blocks that are used up, or large. They stay this rank's until the transaction that allocated in
 * them ends, and the map has its objects. The open transaction's start at `spent_before`. */
static u64_array spent;
static size_t spent_before;
/* Whether that transaction got a block only by collecting. */
static bool has_collected;

enum { CLAIM_BATCH_MAX = 16, CLAIM_BATCH_SHARE = 64 };

/* With --check, addresses are used again late, so that a stale one still finds its object dead.
 * Full blocks stay this rank's for a while, and new ones come from past the released ones. */
enum { QUARANTINE_BLOCKS = 4096, QUARANTINE_SHARE = 8 };
static struct {
    uint32_t blocks[QUARANTINE_BLOCKS];
    uint64_t start;
    uint64_t end;
} quarantine;

static void shorten_quarantine(uint64_t most)
{
    ASSERT(latch_is_mine);
    while (quarantine.end - quarantine.start > most)
        blocks_disown(&heap, quarantine.blocks[quarantine.start++ % QUARANTINE_BLOCKS]);
}

/* A car that has an owner would never be compacted. */
static void retire(uint64_t block)
{
    ASSERT(latch_is_mine);
    uint8_t kind = heap.blocks[block].kind;
    if (likely(!rank.checks) || (kind != BLOCK_PLAIN && kind != BLOCK_TYPED)) {
        blocks_disown(&heap, block);
        return;
    }
    uint64_t share =
        load_relaxed(&rank.control->settings.heap_size) / PARTITION_BYTES / QUARANTINE_SHARE;
    quarantine.blocks[quarantine.end++ % QUARANTINE_BLOCKS] = (uint32_t)block;
    shorten_quarantine(min_u64(share / rank.store.geometry.ranks, QUARANTINE_BLOCKS - 1));
}

/* Those of earlier transactions, as far as they can go. */
static void retire_spent(void)
{
    ASSERT(latch_is_mine);
    size_t kept = 0;
    size_t earlier = spent_before;
    for (size_t i = spent.count; i-- > 0;) {
        if (i < earlier && unnumbered_try_forget(spent.items[i])) {
            retire(spent.items[i]);
            spent.items[i] = 0;
            spent_before--;
        }
    }
    for (size_t i = 0; i < spent.count; i++)
        if (spent.items[i])
            spent.items[kept++] = spent.items[i];
    spent.count = kept;
}

/* The rest of a batch is listed for any rank of this node, but only after the commit, which would
 * be rolled back if this rank died in it. `block` stays 0 if the heap has no room. */
static int try_to_claim(struct claim *claim, uint64_t *block)
{
    claim->heap_size = load_relaxed(&rank.control->settings.heap_size);
    claim->avoids_released = rank.checks;
    struct pool *pool = kind_is_small(claim->kind) ? &pools[claim->kind][claim->size_class] : NULL;
    if (pool) {
        rank_latch();
        *block = blocks_take(&heap, claim->kind, claim->size_class, rank.slot_index);
        rank_unlatch();
        if (*block)
            return DSM_OK;
        uint64_t room = claim->heap_size / PARTITION_BYTES / CLAIM_BATCH_SHARE;
        claim->count =
            (uint8_t)max_u64(1, min_u64(min_u64(pool->claimed / 2, room), CLAIM_BATCH_MAX));
    }
    uint64_t claimed = 0;
    int result = operation_commit(&(struct operation){OPERATION_CLAIM, sizeof *claim, claim}, true,
                                  &claimed);
    *block = claimed_block(claimed);
    if (pool)
        pool->claimed += (uint32_t)claimed_count(claimed);
    if (claimed_count(claimed) <= 1)
        return result;
    rank_latch();
    for (uint64_t i = claimed_count(claimed) - 1; i > 0; i--)
        blocks_disown(&heap, *block + i);
    rank_unlatch();
    return DSM_OK;
}

/* Blocks of other sizes may be all that stands between the heap and more room. */
void pools_give_back(void)
{
    rank_latch();
    retire_spent();
    shorten_quarantine(0);
    for (size_t kind = 0; kind < SMALL_KINDS; kind++) {
        for (size_t i = 0; i < SIZE_CLASSES; i++) {
            struct pool *pool = &pools[kind][i];
            if (pool->block && !fresh_slots(pool->block) && unnumbered_try_forget(pool->block)) {
                blocks_disown(&heap, pool->block);
                *pool = (struct pool){0};
            }
        }
    }
    rank_unlatch();
}

/* Once the heap is full, a collection for each block would be too slow. */
static int claim_or_borrow(struct claim *claim, uint64_t *block, bool may_borrow)
{
    int result = try_to_claim(claim, block);
    while (result == DSM_OK && !*block && may_borrow) {
        result = full_borrow(claim->kind, claim->size_class, &may_borrow);
        if (result == DSM_OK && may_borrow)
            result = try_to_claim(claim, block);
    }
    return result;
}

int pools_make_room(bool *helped)
{
    uint64_t freed = heap.directory->freed.bytes;
    uint64_t charged = heap.directory->charged_bytes;
    /* An earlier snapshot would keep alive what the rank's pending commits dropped. */
    confinement_end();
    pools_give_back();
    int result = collect_for_room();
    *helped = heap.directory->freed.bytes != freed || heap.directory->charged_bytes < charged;
    return result;
}

static int claim_or_collect(struct claim *claim, uint64_t *block)
{
    static bool has_borrowed;
    int result = claim_or_borrow(claim, block, has_borrowed);
    for (bool helped = true; result == DSM_OK && !*block && helped;) {
        result = pools_make_room(&helped);
        if (result != DSM_OK)
            return result;
        result = claim_or_borrow(claim, block, true);
        has_collected |= result == DSM_OK && *block;
    }
    has_borrowed = result == DSM_OK && *block && !is_home(&rank.store, *block << PARTITION_SHIFT);
    tx.throttled |= collect_is_overdue(claim->bytes);
    if (result != DSM_OK || *block)
        return result;
    return full_refuse(kind_is_small(claim->kind)
                           ? size_classes[claim->size_class].slot_bytes - HEADER_BYTES
                           : claim->bytes);
}

static void spend(uint64_t block)
{
    *array_push(&spent) = block;
    changes.needs_hooks = true;
}

/* The first slot from `slot` on that is in use, or with `used` false, that is not. */
static uint32_t find_slot(uint64_t block, uint32_t slot, uint32_t slots, bool used)
{
    const struct slot_bits *mine = fresh_slots(block);
    for (; slot < slots; slot = (uint32_t)round_up(slot + 1, 64)) {
        uint64_t bits = __atomic_load_n(&heap.taken[block].words[slot / 64], __ATOMIC_ACQUIRE) |
                        (mine ? mine->words[slot / 64] : 0) |
                        (heap.unnumbered ? heap.unnumbered[block].words[slot / 64] : 0);
        bits = (used ? bits : ~bits) >> (slot % 64);
        if (bits)
            return (uint32_t)min_u64(slot + (uint32_t)__builtin_ctzll(bits), slots);
    }
    return slots;
}

int pool_refill(uint8_t kind, uint8_t size_class)
{
    ASSERT(rank_lock_is_mine);
    struct pool *pool = &pools[kind][size_class];
    uint32_t slots = size_classes[size_class].slots;
    for (;;) {
        if (pool->block) {
            pool->slot = find_slot(pool->block, pool->slot, slots, false);
            pool->end = find_slot(pool->block, pool->slot, slots, true);
            if (pool->slot < pool->end)
                return DSM_OK;
            spend(pool->block);
            pool->block = 0;
        }
        struct claim claim = {.kind = kind, .size_class = size_class};
        uint64_t block = 0;
        int result = claim_or_collect(&claim, &block);
        if (result != DSM_OK)
            return result;
        pool->block = block;
        pool->slot = 0;
    }
}

int pools_claim_large(uint32_t type, uint64_t bytes, uint64_t *object)
{
    ASSERT(rank_lock_is_mine);
    confinement_end();
    struct claim claim = {.kind = BLOCK_LARGE, .type = type, .bytes = bytes};
    uint64_t block = 0;
    int result = bytes > load_relaxed(&rank.control->settings.heap_size)
                     ? full_refuse(bytes)
                     : claim_or_collect(&claim, &block);
    if (result != DSM_OK)
        return result;
    spend(block);
    /* The snapshot may be older than the commit that freed these blocks. */
    view_discard(block << PARTITION_SHIFT, large_block_count(&heap.blocks[block])
                                               << PARTITION_SHIFT);
    *object = large_object(block, BLOCK_LARGE);
    if (rank.checks)
        occupants_note_large(*object, type, bytes);
    return DSM_OK;
}

void pools_finish(bool committed)
{
    for (size_t i = 0; !committed && !rank.checks && i < fresh.blocks.count; i++) {
        const struct block *block = &heap.blocks[fresh.blocks.items[i].block];
        if (kind_is_small(block->kind))
            pools[block->kind][block->size_class].slot = pools[block->kind][block->size_class].end =
                0;
    }
    if (spent.count > spent_before || has_collected)
        collect_note_attempt(has_collected && !committed);
    has_collected = false;
    spent_before = spent.count;
    if (spent.count == 0 || (changes.is_pending && !unnumbered_try_forget(spent.items[0])))
        return;
    rank_latch();
    retire_spent();
    rank_unlatch();
}

void pools_destroy(void)
{
    memset(pools, 0, sizeof pools);
    array_free(&spent);
    spent_before = 0;
    has_collected = false;
    quarantine.start = quarantine.end = 0;
    occupants_forget();
}
