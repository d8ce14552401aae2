/* Reading the log: link operations become backlinks, and their objects suspects. */
#ifndef GC_COLLECTOR_LINKS_H
#define GC_COLLECTOR_LINKS_H

#include "gc/collector/collector.h"

/* Stops after commit `until_seq`. Returns whether more is waiting. */
bool links_step(struct collector *collector, uint64_t until_seq);

static inline bool links_are_inside_commit(const struct collector *collector)
{
    return collector->log.position != collector->log.progress.position || collector->log.ops_done;
}

/* As part of the commit after those that have been read. Returns its cost. */
int links_apply(struct collector *collector, const struct link_op *op);
/* A LINK_ADD, LINK_CUT or LINK_TOUCH of commit `seq`. A new suspect goes to that list. */
void links_apply_now(struct collector *collector, struct link_op op, uint32_t seq,
                     u64_array *suspects);

#endif
