/* Adding a leaf to the tree and taking one out, and keeping the branches balanced. Neither can
 * fail.
 */
#ifndef GC_MAP_BRANCHES_H
#define GC_MAP_BRANCHES_H

#include "gc/map/search.h"

/* How many new branches it takes to add a leaf beside the path's. */
uint32_t branches_needed(const struct path *path);
/* `leaf` takes over the keys of the path's leaf from the separator on. `spares` are that many new
 * branches. */
void branches_add_leaf(const struct path *path, uint64_t leaf, uint64_t separator,
                       const uint64_t *spares);
/* The neighbour at position `heir` of the same branch takes over the keys of the path's leaf. */
void branches_remove_leaf(const struct path *path, uint32_t heir);

#endif
