/* What an allocating rank asks of the allocation map, wherever the token is. */
#ifndef GC_HEAP_OPERATIONS_H
#define GC_HEAP_OPERATIONS_H

#include "dsm/store/operation.h"
#include "gc/heap/map.h"

enum { OPERATION_TAKE_SLOTS = OPERATION_SERVICE, OPERATION_CLAIM, OPERATION_SPREAD };
_Static_assert((int)OPERATION_SPREAD < (int)OPERATION_KINDS, "room");

/* OPERATION_TAKE_SLOTS is a list of these: new objects in neighbouring slots, or a large one. */
struct slot_run {
    uint64_t object : 48;
    uint64_t count : 16;
};

/* New objects in one block. */
struct fresh_block {
    uint64_t block;
    uint64_t objects;
    struct slot_bits slots;
};

/* OPERATION_CLAIM: blocks for the rank's node, which the rank then owns. */
struct claim {
    uint64_t heap_size; /* as that node has it */
    uint64_t bytes;     /* of a large object */
    uint32_t type;      /* of a large object */
    uint8_t kind;
    uint8_t size_class;
    uint8_t count;           /* of small blocks; it gets one if there is no room for all */
    uint8_t avoids_released; /* for --check, so that a stale address still finds its object dead */
};

/* A claim's result is 0 if the heap has no room. */
static inline uint64_t claimed_block(uint64_t result)
{
    return result >> 8;
}

static inline uint64_t claimed_count(uint64_t result)
{
    return result & UINT8_MAX;
}

/* OPERATION_SPREAD: makes a whole array for dsm_alloc_all, and offers it. The result is the object,
 * or 0 if the heap has no room. */
struct spread {
    uint64_t heap_size;
    uint64_t bytes;
    uint64_t client;
    uint64_t barrier;
    uint16_t avoids_released;
    uint16_t may_share;
    uint32_t ranks;
    uint16_t rank_node[JOB_RANKS_MAX]; /* the holder may not know the group */
};

static inline uint32_t spread_size(uint32_t ranks)
{
    return (uint32_t)round_up(offsetof(struct spread, rank_node) + ranks * sizeof(uint16_t), WORD);
}

void heap_take_slots(const struct heap *heap, struct commit *commit,
                     const struct fresh_block *blocks, size_t count);

extern const struct operation_rule take_slots_rule;
extern const struct operation_rule claim_rule;
extern const struct operation_rule spread_rule;

#endif
