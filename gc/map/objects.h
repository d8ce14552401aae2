/* Allocating the objects that a map is made of. */
#ifndef GC_MAP_OBJECTS_H
#define GC_MAP_OBJECTS_H

#include "dsm/txdsm.h"
#include "gc/map/key.h"

struct map_types {
    const char *call; /* that allocates, for messages */
    const dsm_type *map;
    const dsm_type *branch;
    const dsm_type *leaf;
    const dsm_type *key;
};

/* Without the rank's lock. */
int map_types_define(const char *call, struct map_types *types);

/* In a transaction. Each gives the offset of the new object's bytes. */
int allocate_map(const struct map_types *types, uint64_t *map);
int allocate_branch(const struct map_types *types, uint64_t *branch);
int allocate_leaf(const struct map_types *types, uint64_t *leaf);
int allocate_key(const struct map_types *types, struct key key, const void *object,
                 uint64_t *stored);

#endif
