/* Reasons to move one object: to the node that uses it, away from one that it shares a page with,
 * or towards its holders. The next round grants what it can, and forgets the rest. */
#ifndef GC_TRAINS_WISHES_H
#define GC_TRAINS_WISHES_H

#include "gc/trains/mover.h"

/* From a sample of the commits that wrote it. */
void wishes_note_use(struct collector *collector, uint64_t object, uint64_t node);
/* Looks at what made this node's ranks retry, now and then. */
void wishes_read_conflicts(struct collector *collector, uint64_t now_ns);
bool wishes_receive_apart(struct collector *collector, const uint64_t *objects, size_t count);
/* The one-way rule: only ever to a holder's node with a lower number, so a cycle converges. */
void wishes_converge(struct collector *collector, uint64_t object);

#endif
