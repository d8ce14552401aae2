/* The distance heuristic, which spares a live object a global trace each time that it loses a link.
 *
 * The answer that another node's holder lives says how many references between nodes lie between
 * it and a root. Up to a threshold the object is clean: a trace stops at it, and it stays a
 * suspect. Each round that relies on the estimate adds one to it, so garbage crosses any threshold.
 * An object that crosses it and is found live again gets a higher one. It only ever puts a trace
 * off. */
#ifndef GC_COLLECTOR_DISTANCES_H
#define GC_COLLECTOR_DISTANCES_H

#include "gc/collector/collector.h"

/* Added to the distance in an answer. If such an answer counted, the objects of a garbage cycle
 * could vouch for each other for ever. */
enum { DISTANCE_IS_GUESS = 1 << 20 };

void distances_note_live(struct collector *collector, uint64_t object, uint64_t distance);
/* At the object's first backlink from another node. */
bool distances_is_clean(struct collector *collector, uint64_t object);

/* The objects at which traces stopped become suspects. */
void distances_end_round(struct collector *collector);

static inline void distances_forget(struct collector *collector, uint64_t object)
{
    table_remove(&collector->global.distances, object);
}

#endif
