/* The count stage, and the one way in which any stage's garbage dies. */
#ifndef GC_COLLECTOR_COUNT_H
#define GC_COLLECTOR_COUNT_H

#include "gc/collector/collector.h"
#include "gc/heap/copies.h"

/* These take a budget of work and return what is left of it. */

/* Dooms the suspects that have no backlink, and passes the others on to be traced. */
int count_step(struct collector *collector, int budget);
/* Takes the backlinks of doomed objects' fields away, which makes their targets suspects. */
int bury_step(struct collector *collector, int budget);

static inline bool bury_is_due(const struct collector *collector)
{
    return collector->dead.doomed.count > 0 || collector->dead.large;
}

static inline bool is_the_programs(const struct heap *heap, uint64_t object)
{
    uint8_t kind = heap->blocks[object >> PARTITION_SHIFT].kind;
    if (likely(kind != BLOCK_CAR))
        return kind != BLOCK_NAMES;
    struct place place = heap_locate(heap, object);
    return !is_old_copy(heap, &place);
}

/* `stage` is the counter that gets the credit. */
static inline void doom(struct collector *collector, uint64_t object, enum collector_counter stage)
{
    remark(mark_of(collector, object), MARK_DOOMED, 0);
    *array_push(&collector->dead.doomed) = object;
    *counter_of(collector, stage) += is_the_programs(&collector->heap, object);
}

/* The holder of the field is garbage. */
void count_drop_link(struct collector *collector, uint64_t object, uint64_t field);
/* The same once it has been journaled, and the object is wanted in memory. */
void count_apply_drop(struct collector *collector, uint64_t object, uint64_t field);
/* Nothing is left of the object but its slot, which the sweep will free. */
void count_lay_to_rest(struct collector *collector, uint64_t object, uint32_t slot);
/* A root that a verdict rests on becomes a suspect, since nothing else would notice it go. */
void count_spare_root(struct collector *collector, uint64_t object);
/* If a root or the horizon protects the suspect, keeps it for the next round and returns true. */
bool count_postpone(struct collector *collector, uint64_t object, mark_t mark);

#endif
