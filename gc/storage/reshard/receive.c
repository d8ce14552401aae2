#include "dsm/store/layout.h"
#include "gc/storage/recovery.h"
#include "gc/storage/reshard/records.h"
#include "gc/storage/storage.h"

#include <string.h>

enum { SEGMENT_UNITS = SEGMENT_BYTES / BACKPACK_UNIT, MALFORMED = DSM_RETRY };

struct numbered_backpack {
    uint64_t object;
    uint32_t id;
};

struct stream {
    ARRAY(struct numbered_backpack) backpacks; /* of the partition that comes next */
    uint64_t table_unit;                       /* where the rest of a large table goes */
    uint64_t table_end;
};

struct received_partition {
    uint64_t number;
    struct partition_objects objects;
};

struct receiver {
    struct staged_image *image;
    uint64_t range;
    uint64_t kept; /* where the marking table starts in the image */
    bool has_map;
    uint64_t map_checksum;
    struct stream streams[JOB_NODES_MAX];
    ARRAY(struct received_partition) partitions; /* that have objects */
    struct fresh_state state;
    /* Small tables are packed into one segment after another. */
    uint64_t packing_unit;
    uint64_t packed_units;
    _Alignas(WORD) uint8_t packing[SEGMENT_BYTES];
    _Alignas(WORD) uint8_t segment[SEGMENT_BYTES];
};

void *reshard_open_receiver(struct staged_image *image)
{
    struct receiver *receiver = allocate_zeroed(sizeof *receiver);
    receiver->image = image;
    receiver->range = layout_image_range(image->volume.head.range);
    receiver->kept = layout_service_directory(receiver->range) + SERVICE_FIXED_BYTES +
                     (receiver->range >> PARTITION_SHIFT) * SERVICE_PARTITION_BYTES;
    receiver->state.backpack_units = SEGMENT_UNITS;
    receiver->packed_units = 1; /* no backpack has the number 0 */
    return receiver;
}

void reshard_close_receiver(void *context)
{
    struct receiver *receiver = context;
    for (size_t i = 0; i < COUNT_OF(receiver->streams); i++)
        array_free(&receiver->streams[i].backpacks);
    array_free(&receiver->partitions);
    array_free(&receiver->state.suspects);
    array_free(&receiver->state.deltas);
    array_free(&receiver->state.dead_blocks);
    free(receiver);
}

static int put_tables(const struct receiver *receiver, uint64_t unit, const void *bytes,
                      size_t size)
{
    return image_put(receiver->image,
                     (receiver->kept + receiver->range + unit * BACKPACK_UNIT) >> SEGMENT_SHIFT,
                     bytes, size);
}

static int put_packed(const struct receiver *receiver)
{
    return put_tables(receiver, receiver->packing_unit, receiver->packing,
                      receiver->packed_units * BACKPACK_UNIT);
}

static int take_units(struct receiver *receiver, uint64_t units, uint64_t *first)
{
    *first = receiver->state.backpack_units;
    receiver->state.backpack_units += units;
    if (receiver->state.backpack_units < min_u64(receiver->range / BACKPACK_UNIT, UINT32_MAX))
        return DSM_OK;
    return fail(DSM_ELIMIT, "the backlinks of one node's objects would need more than 256 GiB. "
                            "Give more nodes.");
}

static int make_room_to_pack(struct receiver *receiver, uint64_t units)
{
    if (receiver->packed_units + units <= SEGMENT_UNITS)
        return DSM_OK;
    int result = put_packed(receiver);
    receiver->packed_units = 0;
    return result == DSM_OK ? take_units(receiver, SEGMENT_UNITS, &receiver->packing_unit) : result;
}

static int take_backpack(struct receiver *receiver, struct stream *stream, uint64_t object,
                         const struct backpack *table, size_t size)
{
    if (size < BACKPACK_UNIT || table->order >= BACKPACK_SIZES ||
        size != min_u64((uint64_t)BACKPACK_UNIT << table->order, SEGMENT_BYTES) ||
        stream->backpacks.count == SLOTS_MAX)
        return MALFORMED;
    uint64_t units = (uint64_t)1 << table->order, id = 0;
    bool is_small = units < SEGMENT_UNITS;
    int result = is_small ? make_room_to_pack(receiver, units) : take_units(receiver, units, &id);
    if (result != DSM_OK)
        return result;
    uint8_t *to =
        is_small ? receiver->packing + receiver->packed_units * BACKPACK_UNIT : receiver->segment;
    struct backpack *copy = memcpy(to, table, size);
    copy->serial = receiver->state.backpack_serial =
        receiver->state.backpack_serial % UINT32_MAX + 1;
    receiver->state.backpack_bytes += units * BACKPACK_UNIT;
    id = is_small ? receiver->packing_unit + receiver->packed_units : id;
    *array_push(&stream->backpacks) = (struct numbered_backpack){object, (uint32_t)id};
    if (is_small) {
        receiver->packed_units += units;
        return DSM_OK;
    }
    stream->table_unit = id + SEGMENT_UNITS;
    stream->table_end = id + units;
    return put_tables(receiver, id, copy, size);
}

static int take_backpack_rest(const struct receiver *receiver, struct stream *stream,
                              const void *bytes, size_t size)
{
    if (size != SEGMENT_BYTES || stream->table_unit == stream->table_end)
        return MALFORMED;
    stream->table_unit += SEGMENT_UNITS;
    return put_tables(receiver, stream->table_unit - SEGMENT_UNITS, bytes, size);
}

static int take_partition(struct receiver *receiver, struct stream *stream, uint64_t partition,
                          const struct partition_objects *objects, size_t size)
{
    if (size < sizeof *objects || (size -= sizeof *objects) > SEGMENT_BYTES ||
        objects->block.size_class >= SIZE_CLASSES || stream->table_unit != stream->table_end)
        return MALFORMED;
    memcpy(receiver->segment, objects + 1, size);
    while (stream->backpacks.count > 0) {
        const struct numbered_backpack backpack = array_pop(&stream->backpacks);
        uint64_t at = backpack.object - (partition << PARTITION_SHIFT);
        if (at >= size || at % OBJECT_ALIGNMENT != 0 || at + HEADER_BYTES > size)
            return MALFORMED;
        ((struct header *)(receiver->segment + at))->backpack = backpack.id;
    }
    if (slots_in(&objects->block) > 0)
        *array_push(&receiver->partitions) = (struct received_partition){partition, *objects};
    if (size == 0)
        return DSM_OK;
    uint64_t heap_at = receiver->kept + SERVICE_PAGES_RANGES * receiver->range;
    return image_put(receiver->image, (heap_at >> SEGMENT_SHIFT) + partition, receiver->segment,
                     size);
}

/* Commit numbers alone do not tell a copy whose last commits a later recovery dropped. */
static int take_map_checksum(struct receiver *receiver, uint64_t checksum)
{
    if (receiver->has_map && checksum != receiver->map_checksum)
        return fail(DSM_EIO,
                    "the folders in %s disagree on which objects there are, so one is an older "
                    "copy. Copy it again from its host, or restore them all from one backup.",
                    receiver->image->volume.heap);
    receiver->has_map = true;
    receiver->map_checksum = checksum;
    return DSM_OK;
}

static int add_item(u64_array *list, const uint64_t *words, size_t size, size_t expected_size)
{
    if (size != expected_size)
        return MALFORMED;
    memcpy(array_extend(list, size / WORD), words, size);
    return DSM_OK;
}

static int take(struct receiver *receiver, struct stream *stream, const struct record *record,
                size_t size)
{
    struct fresh_state *state = &receiver->state;
    const uint64_t *body = (const uint64_t *)(record + 1);
    switch (record->kind) {
    case RECORD_MAP:
        return take_map_checksum(receiver, record->place);
    case RECORD_DIRECTORY:
        return record->place < receiver->kept >> SEGMENT_SHIFT && size <= SEGMENT_BYTES
                   ? image_put(receiver->image, record->place, body, size)
                   : MALFORMED;
    case RECORD_BACKPACK:
        return take_backpack(receiver, stream, record->place, (const void *)body, size);
    case RECORD_BACKPACK_REST:
        return take_backpack_rest(receiver, stream, body, size);
    case RECORD_PARTITION:
        return record->place < receiver->range >> PARTITION_SHIFT
                   ? take_partition(receiver, stream, record->place, (const void *)body, size)
                   : MALFORMED;
    case RECORD_SUSPECT:
        return add_item(&state->suspects, &record->place, WORD + size, WORD);
    case RECORD_DELTA:
        if (add_item(&state->deltas, body, size, sizeof(struct link_op)) != DSM_OK)
            return MALFORMED;
        *array_push(&state->deltas) = record->place;
        return DSM_OK;
    case RECORD_DEAD:
        *array_push(&state->dead_blocks) = record->place;
        return add_item(&state->dead_blocks, body, size, sizeof(struct slot_bits));
    case RECORD_WANTS_MARKING:
        state->wants_marking = true;
        return DSM_OK;
    default:
        return MALFORMED;
    }
}

int reshard_receive(void *context, uint32_t peer, const uint64_t *words, size_t count)
{
    struct receiver *receiver = context;
    const struct record *record = (const struct record *)words;
    int result = count * WORD < sizeof *record ? MALFORMED
                                               : take(receiver, &receiver->streams[peer], record,
                                                      count * WORD - sizeof *record);
    return result == MALFORMED ? fail(DSM_EINVAL, "node %u sent a malformed record", peer) : result;
}

static int by_number(const void *a, const void *b)
{
    uint64_t left = ((const struct received_partition *)a)->number;
    uint64_t right = ((const struct received_partition *)b)->number;
    return (left > right) - (left < right);
}

/* Writes the segment of the marking table that has been filled so far, and begins another. */
static int turn_to(struct receiver *receiver, uint64_t *current, uint64_t next)
{
    if (next == *current)
        return DSM_OK;
    int result = image_put(receiver->image, (receiver->kept >> SEGMENT_SHIFT) + *current,
                           receiver->segment, SEGMENT_BYTES);
    memset(receiver->segment, 0, SEGMENT_BYTES);
    *current = next;
    return result;
}

/* Between rounds a mark says only that its object exists. */
static int put_marks(struct receiver *receiver)
{
    if (receiver->partitions.count > 1)
        qsort(receiver->partitions.items, receiver->partitions.count,
              sizeof *receiver->partitions.items, by_number);
    memset(receiver->segment, 0, SEGMENT_BYTES);
    uint64_t current = 0;
    int result = DSM_OK;
    for (size_t i = 0; i < receiver->partitions.count; i++) {
        const struct received_partition *partition = &receiver->partitions.items[i];
        const struct block *block = &partition->objects.block;
        for (uint32_t slot = 0; result == DSM_OK && slot < slots_in(block); slot++) {
            if (!slot_bit(&partition->objects.living, slot))
                continue;
            uint64_t object = object_in(partition->number, block, slot);
            uint64_t at = object / SLOT_BYTES_MIN * sizeof(mark_t);
            const mark_t mark = make_mark(object, MARK_IDLE, 0);
            result = turn_to(receiver, &current, at >> SEGMENT_SHIFT);
            memcpy(receiver->segment + at % SEGMENT_BYTES, &mark, sizeof mark);
        }
    }
    return result == DSM_OK ? turn_to(receiver, &current, NEVER) : result;
}

int reshard_finish_receiver(void *context, u64_array *words)
{
    struct receiver *receiver = context;
    if (receiver->packing_unit + SEGMENT_UNITS == receiver->state.backpack_units)
        receiver->state.backpack_units = receiver->packing_unit + receiver->packed_units;
    recovery_save_fresh_state(&receiver->state, words);
    int result = put_packed(receiver);
    return result == DSM_OK ? put_marks(receiver) : result;
}
