/* Where each partition lives after a reshard. It follows from the directory alone, so every node
 * of the old set comes to the same answer. */
#ifndef GC_STORAGE_RESHARD_HOMES_H
#define GC_STORAGE_RESHARD_HOMES_H

#include "gc/heap/map.h"

/* Returns the directory's `homes` up to `blocks_end`, for that many nodes. The caller frees it.
 *
 * Each node gets an equal part of every spread array and of every huge object with no references,
 * and about as many partitions in all as the others. What shared a node stays together as far as
 * that allows, and with the same number of nodes nothing changes. */
uint16_t *homes_assign(const struct heap *heap, uint32_t nodes);

#endif
