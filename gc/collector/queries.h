/* A migration's questions: which objects have an obsolete type, and what refers to them. They are
 * part of a census, but each commit asks for little, so the answers take bounded memory. */
#ifndef GC_COLLECTOR_QUERIES_H
#define GC_COLLECTOR_QUERIES_H

#include "dsm/base/memory.h"
#include "gc/collector/messages.h"

struct queries {
    ARRAY(struct link_op) answers;
};

/* Takes a LINK_FIND or a LINK_LIST. */
void queries_answer(struct collector *collector, const struct link_op *op);
/* Sends the answers so far to the node that holds the census. */
void queries_send(struct collector *collector, uint32_t peer);

#endif
