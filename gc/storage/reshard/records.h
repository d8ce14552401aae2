/* What a node of the old set sends to the nodes of the new one.
 *
 * Backlinks name fields by their heap offsets, so they hold on any node. What changes is each
 * backpack's number, and which node has a partition's marks and its items of the collector's lists.
 */
#ifndef GC_STORAGE_RESHARD_RECORDS_H
#define GC_STORAGE_RESHARD_RECORDS_H

#include "dsm/storage/reshard/service.h"
#include "gc/heap/map.h"

/* Each comment gives the record's `place`, and then its bytes. Zeros at their end are left out of
 * a segment or a partition. */
enum record_kind {
    RECORD_MAP,           /* a checksum of the sender's allocation map */
    RECORD_DIRECTORY,     /* a segment; its bytes */
    RECORD_BACKPACK,      /* its object, in the next partition; up to a segment of its table */
    RECORD_BACKPACK_REST, /* the same object; the next segment of that table */
    RECORD_PARTITION,     /* a partition; a struct partition_objects, and its bytes */
    RECORD_SUSPECT,       /* an object */
    RECORD_DELTA,         /* the low half of a commit; a struct link_op */
    RECORD_DEAD,          /* a partition; a struct slot_bits */
    RECORD_WANTS_MARKING,
};

struct record {
    uint64_t kind;
    uint64_t place;
};

struct partition_objects {
    struct block block;
    struct slot_bits living;
};

static inline uint32_t slots_in(const struct block *block)
{
    if (kind_is_small(block->kind))
        return size_classes[block->size_class].slots;
    return block->kind == BLOCK_LARGE || block->kind == BLOCK_SPREAD;
}

static inline uint64_t object_in(uint64_t partition, const struct block *block, uint32_t slot)
{
    if (!kind_is_small(block->kind))
        return large_object(partition, block->kind);
    return (partition << PARTITION_SHIFT) +
           (uint64_t)slot * size_classes[block->size_class].slot_bytes;
}

/* The entries of struct reshard_service. */
void reshard_send(struct node *old, const struct reshard_sender *sender);
void *reshard_open_receiver(struct staged_image *image);
mesh_receiver reshard_receive;
int reshard_finish_receiver(void *context, u64_array *words);
void reshard_close_receiver(void *context);

#endif
