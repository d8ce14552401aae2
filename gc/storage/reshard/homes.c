#include "gc/storage/reshard/homes.h"

#include "dsm/base/error.h"
#include "gc/heap/blocks.h"
#include "gc/heap/types.h"

#include <string.h>

/* An object with more than this part of a node's share is huge. */
enum { HUGE_FRACTION = 4 };

struct assignment {
    const struct heap *heap;
    uint32_t nodes;
    uint16_t *homes;
    uint64_t loads[JOB_NODES_MAX]; /* in partitions */
    uint64_t unplaced;
    uint64_t huge;
};

/* The collector reads an object's references at the home of its header. Plain bytes may be
 * anywhere.
 */
static bool is_divided(const struct assignment *assignment, uint64_t first)
{
    const struct block *block = &assignment->heap->blocks[first];
    return block->kind == BLOCK_SPREAD ||
           (block->kind == BLOCK_LARGE && large_block_count(block) > assignment->huge &&
            type_at(assignment->heap, block->type)->field_count == 0);
}

/* How many partitions from this one on go to one home together. */
static uint64_t unit_size(const struct assignment *assignment, uint64_t first)
{
    const struct block *block = &assignment->heap->blocks[first];
    if (block->kind == BLOCK_UNUSED || block->kind == BLOCK_TAIL)
        return 0;
    return kind_is_small(block->kind) || is_divided(assignment, first) ? 1
                                                                       : large_block_count(block);
}

static void place(struct assignment *assignment, uint64_t first, uint64_t count, uint32_t node)
{
    const uint16_t *old = assignment->heap->store->directory->homes;
    ASSERT(first + count <= assignment->heap->directory->blocks_end && node < assignment->nodes);
    for (uint64_t i = first; i < first + count; i++)
        assignment->homes[i] = (uint16_t)((node + 1) | (old[i] & HOME_SPREAD));
    assignment->loads[node] += count;
    assignment->unplaced -= count;
}

static void place_divided_objects(struct assignment *assignment)
{
    const struct heap *heap = assignment->heap;
    uint32_t nodes = assignment->nodes;
    for (uint64_t first = 1; first < heap->directory->blocks_end; first++) {
        if (!is_divided(assignment, first))
            continue;
        uint64_t tails = large_block_count(&heap->blocks[first]) - 1;
        for (uint64_t node = 0, done = 0; node < nodes; node++) {
            uint64_t until = (tails * (node + 1) + nodes / 2) / nodes;
            place(assignment, first + 1 + done, until - done, (uint32_t)node);
            done = until;
        }
    }
}

static uint32_t least_loaded(const struct assignment *assignment)
{
    uint32_t least = 0;
    for (uint32_t node = 1; node < assignment->nodes; node++)
        least = assignment->loads[node] < assignment->loads[least] ? node : least;
    return least;
}

/* The largest first. There are at most about HUGE_FRACTION for each node. */
static void place_huge_objects(struct assignment *assignment)
{
    const struct heap *heap = assignment->heap;
    u64_array objects = {0};
    for (uint64_t first = 1; first < heap->directory->blocks_end; first++)
        if (unit_size(assignment, first) > assignment->huge)
            *array_push(&objects) = first;
    while (objects.count > 0) {
        uint64_t *largest = objects.items;
        for (uint64_t *each = objects.items; each < objects.items + objects.count; each++)
            largest =
                unit_size(assignment, *each) > unit_size(assignment, *largest) ? each : largest;
        place(assignment, *largest, unit_size(assignment, *largest), least_loaded(assignment));
        *largest = array_pop(&objects);
    }
    array_free(&objects);
}

/* The load that the nodes from `first` on come to, if what is unplaced goes to the lowest. */
static uint64_t level_from(const struct assignment *assignment, uint32_t first)
{
    uint64_t low = 0, high = assignment->heap->directory->blocks_end;
    while (low < high) {
        uint64_t level = low + (high - low) / 2, room = 0;
        for (uint32_t node = first; node < assignment->nodes; node++)
            room += level - min_u64(level, assignment->loads[node]);
        if (room >= assignment->unplaced)
            high = level;
        else
            low = level + 1;
    }
    return low;
}

/* In the order of their old homes and then of their addresses, filling one node after another. */
static void place_the_rest(struct assignment *assignment)
{
    const struct heap *heap = assignment->heap;
    uint32_t node = 0;
    uint64_t level = level_from(assignment, node);
    for (uint32_t old = 0; old < heap->store->geometry.nodes; old++) {
        for (uint64_t first = 1; first < heap->directory->blocks_end; first++) {
            if (home_of(heap->store, first << PARTITION_SHIFT) != old || assignment->homes[first])
                continue;
            uint64_t count = unit_size(assignment, first);
            while (node + 1 < assignment->nodes && assignment->loads[node] + count / 2 >= level)
                level = level_from(assignment, ++node);
            place(assignment, first, count, node);
        }
    }
}

uint16_t *homes_assign(const struct heap *heap, uint32_t nodes)
{
    const uint16_t *old = heap->store->directory->homes;
    uint64_t end = heap->directory->blocks_end;
    struct assignment assignment = {heap, nodes, .homes = allocate_zeroed(end * sizeof *old)};
    if (nodes == heap->store->geometry.nodes)
        return memcpy(assignment.homes, old, end * sizeof *old);
    for (uint64_t i = 0; i < end; i++)
        assignment.unplaced += old[i] != 0;
    assignment.huge = max_u64(assignment.unplaced / nodes / HUGE_FRACTION, 1);
    place(&assignment, ANCHOR_OBJECT >> PARTITION_SHIFT, 1, 0);
    place_divided_objects(&assignment);
    place_huge_objects(&assignment);
    place_the_rest(&assignment);
    ASSERT(assignment.unplaced == 0);
    return assignment.homes;
}
