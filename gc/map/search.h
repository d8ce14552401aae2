/* Finding a key's leaf, and its slot there. */
#ifndef GC_MAP_SEARCH_H
#define GC_MAP_SEARCH_H

#include "gc/map/access.h"

struct step {
    uint64_t branch;
    uint32_t position; /* of the child that was taken */
};

struct path {
    uint64_t map;
    uint64_t leaf;
    uint32_t height;
    struct step steps[MAP_HEIGHT_MAX]; /* from the leaf's parent up to the root */
};

/* What a key is in a leaf. */
struct digest {
    struct short_key short_key;
    uint8_t tag;
    uint8_t counter;
    uint16_t choice; /* among the free slots */
};

struct search {
    struct path path;
    struct digest digest;
    uint64_t field; /* that holds the key's object; 0 if the key is absent */
    uint32_t slot;
};

/* The slot that a key takes if it is free, and that a search therefore loads beside the tags. */
static inline uint32_t preferred_slot(uint8_t tag)
{
    return tag % LEAF_SLOTS;
}

/* Whether the offset is that of a map's bytes. */
bool is_map(uint64_t offset);

/* Untracked. The leaf holds for the whole transaction, but the steps only until its next declared
 * access or allocation, which may move a confined snapshot. */
void search_leaf(uint64_t map, struct key key, struct path *path);
/* Finds the steps to the same leaf again, and they hold from then on. */
void search_fix_path(struct key key, struct path *path);
/* The separator before which the leaf's range ends; 0 for the last leaf. */
uint64_t search_upper_bound(const struct path *path);

/* It declares that the key is absent, or where it is. The caller then loads or stores the field. */
void search_key(uint64_t map, struct key key, enum access access, struct search *search);

#endif
