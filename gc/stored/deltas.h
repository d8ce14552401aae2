/* Delta lists: link operations wait, in order, while their target's partition is not in memory.
 * A list is merged before any header of its partition is read, or when the lists are too long. */
#ifndef GC_STORED_DELTAS_H
#define GC_STORED_DELTAS_H

#include "gc/stored/stored.h"

/* For LINK_ADD, LINK_CUT, LINK_TOUCH and LINK_DROP. Returns false if the caller must apply it now.
 */
bool deltas_defer(struct stored *stored, struct link_op op, uint64_t seq);
void deltas_append(struct stored *stored, struct link_op op, uint32_t seq);
void deltas_merge(struct stored *stored, uint64_t partition);
/* Each partition's are in order. */
void deltas_visit(const struct stored *stored, void (*visit)(const struct delta *, void *context),
                  void *context);
/* Picks the partitions that this round will merge and trace. */
void deltas_choose(struct stored *stored, bool all);

#endif
