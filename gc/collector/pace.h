/* When a node asks for a round, and how far allocation may run ahead of the collector. */
#ifndef GC_COLLECTOR_PACE_H
#define GC_COLLECTOR_PACE_H

#include "gc/collector/collector.h"

void pace_open(struct collector *collector);
/* Returns when it will want a round if nothing happens. */
uint64_t pace_step(struct collector *collector, uint64_t now_ns);
/* A search that nobody waits for leaves most of the core to the ranks. */
bool pace_rests(const struct collector *collector, uint64_t now_ns);
void pace_worked(struct collector *collector, uint64_t started_ns, uint64_t elapsed_ns,
                 bool has_more);
void pace_round_began(struct collector *collector);
void pace_round_ended(struct collector *collector);

#endif
