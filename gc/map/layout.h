/* A map in the heap: a B+ tree whose leaves are unordered. References are addresses, and none
 * changes its place unless its node splits or merges, since each change is a link operation. A
 * stored heap keeps these structures, so they are part of the format. */
#ifndef GC_MAP_LAYOUT_H
#define GC_MAP_LAYOUT_H

#include <stdint.h>

enum {
    SHORT_KEY_MAX = 23,
    KEY_IS_LONG = UINT8_MAX,
    LEAF_SLOTS = 56,
    LEAF_COUNTERS = 152,
    LEAF_KEYS_MAX = 52, /* so that concurrent insertions still have slots to choose from */
    BRANCH_SLOTS = 160,
    BRANCH_CHILDREN_MIN = BRANCH_SLOTS / 4, /* except in the root */
    MAP_HEIGHT_MAX = 8,                     /* no heap has room for the leaves of a higher tree */
};

struct dsm_map {
    uint64_t root;
    uint64_t height; /* the levels of branches above the leaves */
};

/* A long key with its object, or a separator. Only `object` ever changes. */
struct dsm_map_key {
    uint64_t object; /* 0 in a separator, and once the key is removed */
    uint16_t size;
    uint8_t bytes[];
};

struct short_key {
    uint8_t bytes[SHORT_KEY_MAX]; /* padded with zeros */
    uint8_t size;                 /* or KEY_IS_LONG, with no bytes */
};

/* A transaction that finds a key absent reads only `version` and that key's counter. So it
 * conflicts with an insertion of the same key, and with few others. A free slot is all zeros. */
struct dsm_map_leaf {
    uint64_t version; /* rises when the leaf's range of keys changes, or a counter wraps */
    uint8_t insertions[LEAF_COUNTERS]; /* by the hash of the key */
    uint8_t tags[LEAF_SLOTS];          /* from the hash of each slot's key */
    uint64_t objects[LEAF_SLOTS];      /* for a long key, its struct dsm_map_key */
    struct short_key keys[LEAF_SLOTS];
};

/* A child has a position, in the order of keys, and a slot, which holds its references. */
struct dsm_map_branch {
    uint64_t version; /* rises with every change, so two changes conflict */
    uint32_t count;
    uint32_t prefix_size;         /* how many bytes all separators start with */
    uint8_t slots[BRANCH_SLOTS];  /* by position */
    uint64_t heads[BRANCH_SLOTS]; /* by position: the separator's 8 bytes after that prefix */
    uint64_t children[BRANCH_SLOTS];
    uint64_t separators[BRANCH_SLOTS]; /* the least key that a child may have; 0 for the first */
};

#define MAP_TYPE_NAME "struct dsm_map"
#define LEAF_TYPE_NAME "struct dsm_map_leaf"
#define KEY_TYPE_NAME "struct dsm_map_key"

#endif
