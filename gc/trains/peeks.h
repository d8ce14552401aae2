/* The values of other nodes' fields, which a move needs because a reference may point inside its
 * target. A value stays good through the round: whatever changes it makes the target too recent to
 * move. */
#ifndef GC_TRAINS_PEEKS_H
#define GC_TRAINS_PEEKS_H

#include "gc/trains/mover.h"

/* For the objects of the wishes, or else of the car whose turn it is. */
void peeks_ask(struct collector *collector);
bool peeks_receive(struct collector *collector, uint32_t peer, enum collector_message kind,
                   const uint64_t *words, size_t count);

#endif
