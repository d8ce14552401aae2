/* The nodes of a reshard, on a network of their own. They go through its steps together, and a
 * failure on one ends the step on all. Failures go through fail(). */
#ifndef DSM_STORAGE_RESHARD_MESH_H
#define DSM_STORAGE_RESHARD_MESH_H

#include "dsm/base/memory.h"
#include "net/net.h"

struct mesh;

/* Gets a record, in whole words. It may not send. */
typedef int mesh_receiver(void *context, uint32_t peer, const uint64_t *words, size_t count);

/* Returns NULL through fail(). */
struct mesh *mesh_open(const struct net_config *config);
const char *mesh_address(const struct mesh *mesh);
/* `hosts` names the nodes' hosts in messages, or is NULL. It must last. */
int mesh_connect(struct mesh *mesh, const char *const *addresses, uint32_t timeout_ms,
                 const char *const *hosts);
void mesh_close(struct mesh *mesh);

/* Ends a step with this node's result, whose cause fail() has recorded, and its answer. Returns
 * once every node has, and all their records have been received. All get the same result, unless a
 * node is lost, which gives DSM_EPEER. */
int mesh_gather(struct mesh *mesh, int result, const u64_array *answer);
/* It lasts until the next step ends. */
const u64_array *mesh_answer(const struct mesh *mesh, uint32_t peer);
/* As fail(), for what went wrong on a peer's host. The text need not end within `size`. */
int mesh_fail_on(const struct mesh *mesh, uint32_t peer, int code, const char *cause, size_t size);

void mesh_set_receiver(struct mesh *mesh, mesh_receiver *receive, void *context);
/* Sends a record of two parts, perhaps to this node, and waits while much is queued. Once it
 * returns false the step has failed on some node, and the next two mesh_gather will say why. */
bool mesh_send(struct mesh *mesh, uint32_t peer, struct iovec head, struct iovec body);
/* Before slow work: a peer does not wait long for the rest of a message. */
void mesh_drain(struct mesh *mesh);

#endif
