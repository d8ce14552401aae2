#include "gc/heap/operations.h"

#include "gc/heap/blocks.h"
#include "gc/heap/offers.h"
#include "gc/heap/types.h"

enum { SKIPPED_BLOCKS_MAX = 1 << 16, BLOCKS_AT_ONCE = 8 };

static void write_slots(const struct heap *heap, struct commit *commit,
                        const struct fresh_block *entry)
{
    struct slot_bits *taken = &heap->taken[entry->block];
    struct slot_bits merged;
    size_t first = SLOT_WORDS;
    size_t end = 0;
    for (size_t i = 0; i < SLOT_WORDS; i++) {
        merged.words[i] = taken->words[i] | entry->slots.words[i];
        first = entry->slots.words[i] ? min_u64(first, i) : first;
        end = entry->slots.words[i] ? i + 1 : end;
    }
    if (first < end)
        commit_set(commit, taken->words + first, merged.words + first, (end - first) * WORD);
}

void heap_take_slots(const struct heap *heap, struct commit *commit,
                     const struct fresh_block *blocks, size_t count)
{
    struct heap_tally allocated = heap->directory->allocated;
    for (size_t i = 0; i < count; i++) {
        struct block *block = &heap->blocks[blocks[i].block];
        if (kind_is_small(block->kind))
            write_slots(heap, commit, &blocks[i]);
        COMMIT_SET(commit, block->objects, (uint16_t)(block->objects + blocks[i].objects));
        tally_add(heap, &allocated, block, blocks[i].objects);
    }
    COMMIT_SET(commit, heap->directory->allocated, allocated);
}

static bool slots_are_valid(const struct store *store, const struct operation *operation)
{
    const struct slot_run *runs = operation->bytes;
    for (size_t i = 0; i < operation->size / sizeof *runs; i++)
        if (runs[i].object >= store->geometry.range)
            return false;
    return true;
}

static uint64_t take_slots(struct commit *commit, uint32_t seat, const struct operation *operation)
{
    const struct heap heap = heap_of(commit->store);
    (void)seat;
    const struct slot_run *runs = operation->bytes;
    struct fresh_block blocks[BLOCKS_AT_ONCE];
    size_t count = 0;
    for (const struct slot_run *run = runs; run < runs + operation->size / sizeof *runs; run++) {
        uint64_t block = run->object >> PARTITION_SHIFT;
        size_t at = 0;
        while (at < count && blocks[at].block != block)
            at++;
        if (at == BLOCKS_AT_ONCE) {
            heap_take_slots(&heap, commit, blocks, count);
            at = count = 0;
        }
        if (at == count)
            blocks[count++] = (struct fresh_block){.block = block};
        uint32_t first = heap_locate(&heap, run->object).slot;
        for (uint32_t slot = first; slot < min_u64(first + run->count, SLOTS_MAX); slot++)
            set_slot_bit(&blocks[at].slots, slot);
        blocks[at].objects += run->count;
    }
    heap_take_slots(&heap, commit, blocks, count);
    return 0;
}

const struct operation_rule take_slots_rule = {.is_valid = slots_are_valid, .run = take_slots};

static bool claim_is_valid(const struct store *store, const struct operation *operation)
{
    const struct claim *claim = operation->bytes;
    if (operation->size != sizeof *claim)
        return false;
    if (kind_is_small(claim->kind))
        return claim->size_class < SIZE_CLASSES && claim->count > 0;
    return claim->kind == BLOCK_LARGE && claim->type < TYPES_MAX &&
           claim->bytes <= store->geometry.range;
}

static uint64_t claim_blocks(const struct heap *heap, struct commit *commit,
                             const struct claim *claim, struct claimant claimant)
{
    uint64_t count = kind_is_small(claim->kind) ? claim->count : 1;
    uint64_t first =
        kind_is_small(claim->kind)
            ? blocks_claim_small(heap, commit, claimant, claim->kind, claim->size_class, count)
            : blocks_claim_large(heap, commit, claimant, claim->kind, claim->type, claim->bytes);
    if (!first && count > 1)
        first =
            blocks_claim_small(heap, commit, claimant, claim->kind, claim->size_class, count = 1);
    return first ? first << 8 | count : 0;
}

static uint64_t place_claim(const struct heap *heap, struct commit *commit,
                            const struct claim *claim, struct claimant claimant)
{
    struct heap_directory *directory = heap->directory;
    uint64_t lowest = directory->lowest_unused;
    uint64_t result = 0;
    if (claim->avoids_released && lowest < directory->blocks_end &&
        directory->blocks_end <= directory->charged_bytes / PARTITION_BYTES + SKIPPED_BLOCKS_MAX) {
        COMMIT_SET(commit, directory->lowest_unused, directory->blocks_end);
        result = claim_blocks(heap, commit, claim, claimant);
        COMMIT_SET(commit, directory->lowest_unused, lowest);
    }
    return result ? result : claim_blocks(heap, commit, claim, claimant);
}

static uint32_t node_of(const struct commit *commit, uint32_t seat)
{
    return commit->store->control->settings.rank_node[seat];
}

static uint64_t run_claim(struct commit *commit, uint32_t seat, const struct operation *operation)
{
    const struct claim *claim = operation->bytes;
    const struct heap heap = heap_of(commit->store);
    return place_claim(
        &heap, commit, claim,
        (struct claimant){.node = node_of(commit, seat), .heap_size = claim->heap_size});
}

/* The collector would give an empty block back if it had no owner. */
static void adopt_claim(const struct store *store, uint32_t slot, uint64_t result)
{
    const struct heap heap = heap_of(store);
    uint64_t end = min_u64(claimed_block(result) + claimed_count(result), heap.block_count);
    for (uint64_t block = claimed_block(result); block < end; block++)
        heap.uses[block] = (struct block_use){.owner = (uint16_t)(slot + 1)};
}

const struct operation_rule claim_rule = {claim_is_valid, run_claim, adopt_claim};

static bool spread_is_valid(const struct store *store, const struct operation *operation)
{
    const struct spread *spread = operation->bytes;
    bool is_valid = operation->size >= spread_size(1) && spread->ranks - 1 < JOB_RANKS_MAX &&
                    operation->size == spread_size(spread->ranks) &&
                    spread->bytes <= store->geometry.range;
    for (uint32_t i = 0; is_valid && i < spread->ranks; i++)
        is_valid = spread->rank_node[i] < store->geometry.nodes;
    return is_valid;
}

/* No view holds the header's page, so no rank pays a fetch, a trap or a compare for it. */
static uint64_t run_spread(struct commit *commit, uint32_t seat, const struct operation *operation)
{
    const struct spread *spread = operation->bytes;
    const struct heap heap = heap_of(commit->store);
    const struct claimant claimant = {node_of(commit, seat), spread->heap_size, spread->ranks,
                                      spread->rank_node, spread->may_share != 0};
    const struct claim claim = {.bytes = max_u64(spread->bytes, 1),
                                .type = TYPE_BYTES,
                                .kind = BLOCK_SPREAD,
                                .avoids_released = spread->avoids_released != 0};
    uint64_t block = claimed_block(place_claim(&heap, commit, &claim, claimant));
    if (!block)
        return 0;
    uint64_t object = large_object(block, BLOCK_SPREAD);
    const struct header header = {.shape = shape_of(TYPE_BYTES, spread->bytes)};
    const struct link_op link = link_op_new(object, 1, 0);
    commit_write(commit, object, sizeof header, NULL, &header, 0);
    heap_take_slots(&heap, commit, &(struct fresh_block){.block = block, .objects = 1}, 1);
    commit_note(commit, claimant.node, &link, sizeof link);
    offers_make(&heap, commit, seat, spread->client,
                (struct spread_offer){spread->barrier, object, spread->bytes});
    return object;
}

const struct operation_rule spread_rule = {.is_valid = spread_is_valid, .run = run_spread};
