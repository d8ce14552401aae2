/* The roots of this node's ranks: sent to their objects' homes in a round, and watched in between.
 *
 * A suspect that only a root spares can become garbage with no commit to show it. So that a quiet
 * cluster sends nothing, each node glances at its own ranks' roots, and asks for a round only when
 * one that it reported is gone. */
#ifndef GC_COLLECTOR_ROOTS_H
#define GC_COLLECTOR_ROOTS_H

#include "gc/collector/collector.h"

/* In GC_ROOTS, on an object that is pinned. */
enum { ROOT_IS_PIN = 1 };

/* Asks every rank, and with `observers` every tool too. An earlier request is dropped. */
void roots_ask(struct collector *collector, uint64_t ticket, bool observers);
void roots_start_round(struct collector *collector);
void roots_start_glance(struct collector *collector);
/* For either. Returns whether it has more to do at once. */
bool roots_step(struct collector *collector);
bool roots_receive(struct collector *collector, const uint64_t *words, size_t count);
void roots_slot_silenced(struct collector *collector, uint32_t slot);

#endif
