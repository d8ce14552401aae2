/* One folder of the old set, which a node of the job holds locked and reads. While it is open it is
 * a whole node, with a bounded cache, but with no ranks and no peers. Failures go through fail().
 */
#ifndef DSM_STORAGE_RESHARD_OLD_NODE_H
#define DSM_STORAGE_RESHARD_OLD_NODE_H

#include "dsm/storage/reshard/survey.h"
#include "dsm/storage/storage.h"

struct old_node {
    struct volume volume; /* keeps the lock while `node` is NULL */
    struct log_extent extent;
    struct node *node;
    u64_array unsent; /* room for what the node would tell its peers */
};

/* Also flushes the folder, and checks that it is still as it was seen. It must be released, also
 * after a failure. */
int old_node_lock(struct old_node *old, const char *heap, const struct sighting *sighting);
/* Recovers it up to the heap's last commit, and takes a checkpoint if it had a log. */
int old_node_open(struct old_node *old, const struct options *options, uint64_t last_seq);
void old_node_close(struct old_node *old);
void old_node_release(struct old_node *old);

#endif
