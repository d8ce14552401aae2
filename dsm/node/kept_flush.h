/* A flush whose bytes stay at their home. With many nodes the token's holder could not take in and
 * send out every rank's changes. So of a large flush it gets only which pages changed, for the log,
 * and which bytes, to check requests against. The flush's own node puts the rest into that commit
 * as it comes back. */
#ifndef DSM_NODE_KEPT_FLUSH_H
#define DSM_NODE_KEPT_FLUSH_H

#include "dsm/store/pending.h"

struct node;

/* Sends the merged flush in `space` to the holder, with or without its home's part. */
void kept_flush_send(struct node *node, const struct flush_space *space);
/* With the latch, before this entry of another node's commit is added to it. Returns false for an
 * entry that cannot be. */
bool kept_flush_restore(struct node *node, struct commit *commit, const struct entry *lessee);

#endif
