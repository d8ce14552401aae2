#include "dsm/storage/segments.h"
#include "gc/storage/deltas.h"
#include "gc/storage/reshard/homes.h"
#include "gc/storage/reshard/records.h"

#include <string.h>

struct sending {
    struct collector *collector;
    const struct store *store;
    const struct reshard_sender *sender;
    uint16_t *homes;
    bool has_stopped;
    struct {
        struct partition_objects objects;
        _Alignas(WORD) uint8_t bytes[SEGMENT_BYTES];
    } body;
};

static void send_to(struct sending *sending, uint32_t node, struct record record, const void *bytes,
                    size_t size)
{
    sending->has_stopped |=
        !mesh_send(sending->sender->mesh, node, (struct iovec){&record, sizeof record},
                   (struct iovec){(void *)bytes, size});
}

/* The lists may still name partitions that this node has given up, which means nothing. */
static void send_home(struct sending *sending, uint64_t offset, struct record record,
                      const void *bytes, size_t size)
{
    if (is_home(sending->store, offset))
        send_to(sending, (sending->homes[offset >> PARTITION_SHIFT] & HOME_NODE_MASK) - 1U, record,
                bytes, size);
}

static void send_map_checksum(struct sending *sending)
{
    const struct heap *heap = &sending->collector->heap;
    uint64_t end = heap->directory->blocks_end;
    uint64_t checksum =
        format_checksum(sending->store->directory->homes, end * sizeof(uint16_t), 0);
    checksum = format_checksum(heap->blocks, end * sizeof *heap->blocks, checksum);
    /* Reading the slots of the other partitions would give them memory. */
    for (uint64_t block = 0; block < end; block++)
        if (kind_is_small(heap->blocks[block].kind))
            checksum = format_checksum(&heap->taken[block], sizeof *heap->taken, checksum);
    send_to(sending, LEADER, (struct record){RECORD_MAP, checksum}, NULL, 0);
}

static void put_new_homes(struct sending *sending, uint64_t segment)
{
    const uint64_t homes_at = offsetof(struct directory, homes);
    uint64_t homes_end =
        homes_at + sending->collector->heap.directory->blocks_end * sizeof *sending->homes;
    uint64_t from = max_u64(homes_at, segment << SEGMENT_SHIFT);
    uint64_t to = min_u64(homes_end, (segment + 1) << SEGMENT_SHIFT);
    if (from < to)
        memcpy(sending->body.bytes + from % SEGMENT_BYTES,
               (const uint8_t *)sending->homes + (from - homes_at), to - from);
}

static void send_directory(struct sending *sending)
{
    const struct store *store = sending->store;
    uint64_t end = load_relaxed(&store->control->cache.lists[LIST_RESIDENT].end);
    for (uint64_t at = 0; at < end && !sending->has_stopped; at++) {
        uint64_t segment = *segment_list_item(store, LIST_RESIDENT, at);
        file_read(store, sending->body.bytes, segment_in_store(store, segment), SEGMENT_BYTES);
        put_new_homes(sending, segment);
        size_t size = segment_stored_size(sending->body.bytes);
        for (uint32_t node = 0; size > 0 && node < sending->sender->nodes; node++)
            send_to(sending, node, (struct record){RECORD_DIRECTORY, segment}, sending->body.bytes,
                    size);
    }
}

static void send_backpack(struct sending *sending, uint64_t object, uint32_t id)
{
    const struct collector *collector = sending->collector;
    const struct backpack *backpack = backpack_at(&collector->backpacks, id);
    uint64_t size = (uint64_t)BACKPACK_UNIT << backpack->order;
    for (uint64_t done = 0; done < size && !sending->has_stopped; done += SEGMENT_BYTES) {
        size_t part = min_u64(size, SEGMENT_BYTES);
        send_home(sending, object,
                  (struct record){done ? RECORD_BACKPACK_REST : RECORD_BACKPACK, object},
                  paging_load(&collector->paging, (const uint8_t *)backpack + done, part), part);
        collector_make_room(collector);
    }
}

/* It reads past the cache. Returns how many bytes hold anything. */
static size_t read_partition(struct sending *sending, uint64_t partition)
{
    const struct store *store = sending->store;
    uint64_t start = partition << PARTITION_SHIFT;
    const struct segment *segment =
        &store->cache.segments[segment_number(store, store->home_pages + start)];
    if (!segment_is_in_memory(segment) && !segment_is_on_disk(segment))
        return 0;
    store->source->copy(store, start, PARTITION_BYTES, sending->body.bytes);
    return segment_stored_size(sending->body.bytes);
}

/* Its headers go as they are stored, since its delta list follows. */
static void send_partition(struct sending *sending, uint64_t partition)
{
    struct partition_objects *objects = &sending->body.objects;
    *objects = (struct partition_objects){.block = sending->collector->heap.blocks[partition]};
    size_t size = read_partition(sending, partition);
    for (uint32_t slot = 0, slots = slots_in(&objects->block); slot < slots; slot++) {
        uint64_t object = object_in(partition, &objects->block, slot);
        if (!living_mark(sending->collector, object))
            continue;
        set_slot_bit(&objects->living, slot);
        const struct header *header =
            (const struct header *)(sending->body.bytes + object % PARTITION_BYTES);
        if (size > 0 && header->backpack)
            send_backpack(sending, object, header->backpack);
    }
    send_home(sending, partition << PARTITION_SHIFT, (struct record){RECORD_PARTITION, partition},
              &sending->body, sizeof *objects + size);
    collector_make_room(sending->collector);
}

static void send_partitions(struct sending *sending)
{
    uint64_t end = sending->collector->heap.directory->blocks_end, in_use = 0;
    for (uint64_t partition = 0; partition < end; partition++)
        in_use += sending->homes[partition] != 0;
    for (uint64_t partition = 0; partition < end && !sending->has_stopped; partition++) {
        if (!is_home(sending->store, partition << PARTITION_SHIFT))
            continue;
        send_partition(sending, partition);
        sending->sender->sent(sending->sender->context, in_use);
    }
}

static void send_delta(const struct delta *delta, void *context)
{
    send_home(context, delta->op.object, (struct record){RECORD_DELTA, delta->seq}, &delta->op,
              sizeof delta->op);
}

/* A marking that is under way begins again, since its grey objects would change nodes. */
static void send_lists(struct sending *sending)
{
    const struct collector *collector = sending->collector;
    const struct collector_storage *storage = storage_of(collector);
    const struct suspects *suspects = &collector->suspects;
    ASSERT(suspects->rooted.count + suspects->uncounted.count + suspects->untraced.count == 0);
    for (size_t i = 0; i < suspects->recent.count; i++)
        send_home(sending, suspects->recent.items[i],
                  (struct record){RECORD_SUSPECT, suspects->recent.items[i]}, NULL, 0);
    deltas_visit(storage, send_delta, sending);
    for (size_t i = 0; i < collector->garbage.dead_blocks.count; i++) {
        uint64_t block = collector->garbage.dead_blocks.items[i];
        send_home(sending, block << PARTITION_SHIFT, (struct record){RECORD_DEAD, block},
                  &collector->garbage.dead_slots[block], sizeof(struct slot_bits));
    }
    if (storage->marking.wanted || storage->marking.active)
        send_to(sending, LEADER, (struct record){RECORD_WANTS_MARKING, 0}, NULL, 0);
}

void reshard_send(struct node *old, const struct reshard_sender *sender)
{
    struct sending *sending = allocate_zeroed(sizeof *sending);
    sending->collector = old->service;
    sending->store = &old->store;
    sending->sender = sender;
    sending->homes = homes_assign(&sending->collector->heap, sender->nodes);
    send_map_checksum(sending);
    if (old->self == 0)
        send_directory(sending);
    send_partitions(sending);
    send_lists(sending);
    free(sending->homes);
    free(sending);
}
