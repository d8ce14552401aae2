/* Which slots of a car hold the old copies of objects that were moved. It is in the directory, so
 * every rank can tell a stale address, and a stored heap remembers it. */
#ifndef GC_HEAP_COPIES_H
#define GC_HEAP_COPIES_H

#include "dsm/store/commit.h"
#include "gc/heap/map.h"

static inline struct slot_bits *old_copies_of(const struct heap *heap, uint64_t block)
{
    const struct block *about = &heap->blocks[block];
    uint32_t index = about->old_copies % OLD_COPY_MAPS;
    return about->kind == BLOCK_CAR && index ? &heap->directory->old_copy_maps[index] : NULL;
}

static inline bool is_old_copy(const struct heap *heap, const struct place *place)
{
    const struct slot_bits *old =
        unlikely(place->kind == BLOCK_CAR) ? old_copies_of(heap, place->block) : NULL;
    return old && slot_bit(old, place->slot);
}

/* Whether this many more cars could get old copies. */
static inline bool copies_have_room(const struct heap *heap, uint64_t cars)
{
    return heap->directory->old_copy_maps_held + cars < OLD_COPY_MAPS;
}

void copies_add(const struct heap *heap, struct commit *commit, uint64_t block, size_t word,
                uint64_t slots);
/* Returns how many of those slots held old copies. */
uint64_t copies_remove(const struct heap *heap, struct commit *commit, uint64_t block,
                       const struct slot_bits *slots);

#endif
