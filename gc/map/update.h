/* Changing a map, in a transaction. A call that fails has changed nothing, and a removal allocates
 * nothing, so it works in a full heap. Keys must be in private memory. */
#ifndef GC_MAP_UPDATE_H
#define GC_MAP_UPDATE_H

#include "gc/map/objects.h"

int update_create(const struct map_types *types, uint64_t *map);
int update_put(const struct map_types *types, uint64_t map, struct key key, const void *object);
/* Returns whether the key was there. */
bool update_remove(uint64_t map, struct key key);

#endif
