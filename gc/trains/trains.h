/* Trains, and the stage that frees one whole when nothing outside refers to it. That takes one pass
 * over its headers, with no stack and no marks. Trains are known only to the node that made them,
 * and only until its job ends. */
#ifndef GC_TRAINS_TRAINS_H
#define GC_TRAINS_TRAINS_H

#include "gc/trains/mover.h"

/* With NO_TRAIN, it starts a new one. */
void trains_add_car(struct mover *mover, uint64_t block, uint32_t train);
void trains_remove_car(struct mover *mover, uint64_t block);

bool trains_start_check(struct collector *collector, uint32_t train);

/* Before a suspect is traced. Returns true if its train must be looked at first. */
static inline bool trains_take_over(struct collector *collector, uint64_t object)
{
    uint64_t block = object >> PARTITION_SHIFT;
    return unlikely(collector->heap.blocks[block].kind == BLOCK_CAR) &&
           trains_start_check(collector, collector->mover->cars[block].train);
}

/* Takes a budget of work and returns what is left of it. */
int trains_step(struct collector *collector, int budget);

#endif
