#include "gc/collector/queries.h"

#include "gc/collector/marks.h"
#include "gc/heap/census.h"
#include "gc/heap/types.h"

#include <string.h>

enum { LOADS_AN_OBJECT = 16 };

static void answer(struct collector *collector, enum census_kind kind, uint64_t object,
                   uint64_t detail)
{
    *array_push(&collector->queries.answers) = link_op((uint8_t)kind, object, detail);
}

static void find_one(struct collector *collector, uint64_t object)
{
    if (!living_mark(collector, object))
        return;
    const struct header *header =
        paging_load(&collector->paging, header_address(collector, object), HEADER_BYTES);
    ++*counter_of(collector, COUNT_SCANNED);
    if (type_at(&collector->heap, shape_type(header->shape))->flags & TYPE_OBSOLETE)
        answer(collector, CENSUS_OBJECT, object, header->shape);
}

static void find_in_block(struct collector *collector, uint64_t index)
{
    const struct block *block = &collector->heap.blocks[index];
    if (block->kind == BLOCK_LARGE)
        find_one(collector, large_object(index, BLOCK_LARGE));
    if (!kind_is_small(block->kind))
        return;
    const struct size_class *sizes = &size_classes[block->size_class];
    for (uint64_t slot = 0; slot < sizes->slots; slot++)
        find_one(collector, (index << PARTITION_SHIFT) + slot * sizes->slot_bytes);
}

static void list_backlinks(struct collector *collector, uint64_t object, uint64_t position)
{
    struct backlink_cursor cursor;
    _Static_assert(sizeof cursor == sizeof position, "a record holds a cursor");
    memcpy(&cursor, &position, sizeof cursor);
    if (collector->queries.answers.count < QUERY_BACKLINKS_MAX && !living_mark(collector, object))
        return;
    /* Nothing is evicted meanwhile. */
    uint32_t loads_max = collector->paging.step_loads + LOADS_AN_OBJECT;
    while (collector->queries.answers.count < QUERY_BACKLINKS_MAX &&
           collector->paging.step_loads < loads_max) {
        uint64_t field =
            backlink_next_spread(&collector->backpacks, header_of(collector, object), &cursor);
        if (!field)
            return;
        ++*counter_of(collector, COUNT_LISTED);
        answer(collector, CENSUS_INLINE, object, field);
    }
    memcpy(&position, &cursor, sizeof cursor);
    answer(collector, CENSUS_CURSOR, object, position);
}

void queries_answer(struct collector *collector, const struct link_op *op)
{
    if (collector->queries.answers.count >= QUERY_OBJECTS_MAX + QUERY_BACKLINKS_MAX)
        return;
    if (op->kind == LINK_FIND)
        find_in_block(collector, (uint64_t)op->object >> PARTITION_SHIFT);
    else
        list_backlinks(collector, op->object, op->detail);
}

void queries_send(struct collector *collector, uint32_t peer)
{
    struct queries *queries = &collector->queries;
    if (queries->answers.count > 0)
        collector_send(collector, peer, GC_CENSUS_RECORDS, queries->answers.items,
                       array_bytes(&queries->answers));
    collector_send(collector, peer, GC_CENSUS_SENT, NULL, 0);
    array_free(&queries->answers);
}
