/* A private copy of the keys and objects of some neighbouring leaves, in order. */
#ifndef GC_MAP_BATCH_H
#define GC_MAP_BATCH_H

#include "dsm/base/memory.h"
#include "gc/map/key.h"

struct batch_item {
    uint64_t object; /* an address */
    size_t key_at;   /* in the batch's `bytes`, which has whole words there */
    uint32_t key_size;
    uint16_t slot;
    uint16_t leaf_count; /* the keys of its leaf */
};

struct long_item {
    uint64_t stored; /* the offset of its struct dsm_map_key */
    size_t item;
};

/* Zeroed, it is empty. */
struct batch {
    ARRAY(struct batch_item) items;
    ARRAY(struct long_item) long_items;
    ARRAY(uint8_t) bytes;
    uint64_t heap_bytes; /* that the leaves and their long keys take */
};

/* Leaves come in order. The batch declares all that it reads. */
void batch_add_leaf(struct batch *batch, uint64_t leaf);
/* After the last leaf. Only now are the items complete. */
void batch_sort(struct batch *batch);
/* Makes it empty, and keeps its memory. */
void batch_clear(struct batch *batch);
void batch_free(struct batch *batch);

static inline struct key batch_key(const struct batch *batch, const struct batch_item *item)
{
    return (struct key){batch->bytes.items + item->key_at, item->key_size};
}

#endif
