/* For the tests of maps: numbered keys, and a check of the stored structure that shares no code
 * with the runtime's. */
#ifndef TESTS_SUPPORT_MAPS_H
#define TESTS_SUPPORT_MAPS_H

#include "tests/support/cells.h"

/* All but ANY_KEYS are in the order of their numbers. */
enum key_style {
    SHORT_KEYS,
    LONG_KEYS, /* of 300 bytes, which differ only at the end */
    ANY_KEYS,  /* of many sizes, with a few long prefixes and many zeros */
};

struct test_key {
    size_t size;
    uint8_t bytes[DSM_MAP_KEY_MAX];
};

/* Each thread's lasts until its next call. */
const struct test_key *key_numbered(enum key_style style, uint32_t number);
uint32_t number_of_key(const void *key, size_t size);

/* These take the style from `variant`. */
void *map_get(const dsm_map *map, uint32_t number);
int map_put(dsm_map *map, uint32_t number, void *object);
int map_remove(dsm_map *map, uint32_t number);
int map_visit(const dsm_map *map, uint32_t first,
              int (*visit)(const void *key, size_t key_size, void *object, void *context),
              void *context);
/* Every rank gets the same map, which stays bound. It has the keys 0, `step`, and so on below
 * `end`, each with a cell that holds its number. */
dsm_map *shared_map(uint32_t end, uint32_t step);

struct map_shape {
    uint64_t height;
    uint64_t keys;
    uint64_t leaves;
    uint64_t objects; /* that the map is made of */
};

/* In one snapshot, checks the tree, and that a visit gives its keys in order. */
struct map_shape map_check(const dsm_map *map);

#endif
