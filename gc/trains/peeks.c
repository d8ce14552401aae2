#include "gc/trains/peeks.h"

#include "gc/trains/batch.h"

static void list_remote_fields(struct collector *collector, uint64_t object, u64_array *fields)
{
    if (!living_mark(collector, object))
        return;
    const struct header *header = header_of(collector, object);
    struct backlink_cursor cursor = {0};
    if (batch_is_popular(collector, header))
        return;
    for (uint64_t field; (field = backlink_next(&collector->backpacks, header, &cursor));) {
        uint32_t home = home_of(collector->heap.store, field);
        if (home != collector->node->self && home != NO_HOME)
            *array_push(&fields[home]) = field;
    }
}

void peeks_ask(struct collector *collector)
{
    struct mover *mover = collector->mover;
    u64_array *fields = allocate_zeroed(collector->node->nodes * sizeof *fields);
    table_free(&mover->peeked);
    for (size_t i = 0; i < mover->wishes.count; i++)
        list_remote_fields(collector, mover->wishes.items[i].object, fields);
    if (mover->wishes.count == 0) {
        uint64_t block = mover->from_cars.items[mover->from_index];
        const struct size_class *sizes = &size_classes[collector->heap.blocks[block].size_class];
        for (uint64_t slot = 0; slot < sizes->slots; slot++)
            list_remote_fields(collector, (block << PARTITION_SHIFT) + slot * sizes->slot_bytes,
                               fields);
    }
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++) {
        if (fields[peer].count > 0)
            collector_tell(collector, peer, GC_PEEK, fields[peer].items, fields[peer].count);
        mover->peeks_due += fields[peer].count > 0;
        array_free(&fields[peer]);
    }
    free(fields);
}

static bool answer(struct collector *collector, uint32_t peer, const uint64_t *fields, size_t count)
{
    u64_array pairs = {0};
    for (size_t i = 0;
         i < count && fields[i] % WORD == 0 && fields[i] < collector->heap.store->geometry.range;
         i++) {
        *array_push(&pairs) = fields[i];
        *array_push(&pairs) = field_value(collector, fields[i]);
        if (collector->stored)
            node_make_room(collector->node);
    }
    bool is_whole = pairs.count == 2 * count;
    collector_tell(collector, peer, GC_PEEKED, pairs.items, pairs.count);
    array_free(&pairs);
    return is_whole;
}

bool peeks_receive(struct collector *collector, uint32_t peer, enum collector_message kind,
                   const uint64_t *words, size_t count)
{
    struct mover *mover = collector->mover;
    if (kind == GC_PEEK)
        return answer(collector, peer, words, count);
    if (mover->peeks_due == 0 || count % 2 != 0)
        return false;
    for (size_t i = 0; i < count; i += 2)
        if (words[i])
            *table_insert(&mover->peeked, words[i]) = words[i + 1];
    mover->peeks_due--;
    mover->progress_ns = node_now_ns(collector->node);
    return true;
}
