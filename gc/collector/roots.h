/* The roots of this node's ranks: sent to their objects' homes in a round, and watched in between.
 *
 * A suspect that only a root spares can become garbage with no commit to show it. So that a quiet
 * cluster sends nothing, each node rechecks its own ranks' roots, and asks for a round only when
 * one that it reported is gone. */
#ifndef GC_COLLECTOR_ROOTS_H
#define GC_COLLECTOR_ROOTS_H

#include "dsm/base/memory.h"
#include "dsm/base/table.h"
#include "gc/collector/stage.h"

/* In GC_ROOTS, on an object that is pinned. */
enum { ROOT_IS_PIN = 1 };

struct root_outbox {
    u64_array objects;
    uint64_t messages; /* sent in this round */
};

struct roots {
    uint64_t ticket; /* that this node's ranks are answering, or 0 */
    uint32_t slot;   /* the first whose roots are not all read */
    uint64_t read;
    uint64_t fence; /* behind its pending commits; NEVER until it has answered */
    uint64_t horizon;
    struct reader oldest_reader;  /* whose snapshot that is, if anyone's */
    struct root_outbox *outboxes; /* by node */
    struct table reported;        /* in the last round, and the last recheck that saw each */
    uint64_t seen_again;
    uint64_t rechecks;
    u64_array received; /* for this node's objects, and not marked yet */
    uint64_t messages_received;
};

void roots_open(struct collector *collector);
void roots_close(struct collector *collector);
/* Asks every rank, and with `observers` every tool too. An earlier request is dropped. */
void roots_ask(struct collector *collector, uint64_t ticket, bool observers);
void roots_start_round(struct collector *collector);
void roots_start_recheck(struct collector *collector);
/* For either. Returns whether it has more to do at once. */
bool roots_step(struct collector *collector);
collector_handler roots_on_roots;
search_step roots_mark_step;
void roots_slot_silenced(struct collector *collector, uint32_t slot);

#endif
