/* Which nodes a job has, and the node of each rank. Failures go through fail(). */
#ifndef TOOLS_DSMRUN_HOSTS_PLACEMENT_H
#define TOOLS_DSMRUN_HOSTS_PLACEMENT_H

#include "dsm/base/options.h"
#include "tools/dsmrun/hosts/hostfile.h"

struct placement {
    uint32_t ranks;
    uint32_t nodes;
    uint16_t rank_node[JOB_RANKS_MAX];
    uint16_t cluster_node[JOB_NODES_MAX]; /* for a client: each node's number in its cluster */
    const struct host *node_host[JOB_NODES_MAX];
};

/* Equal consecutive blocks on this host. With 0 ranks, one a node. */
void place_in_blocks(struct placement *placement, uint32_t ranks, uint32_t nodes);
/* Fills the slots in order, and wraps. With 0 ranks, one a slot. A host without ranks has no node.
 */
int place_on_hosts(struct placement *placement, uint32_t ranks, const struct host_list *list);
/* Whether some of the hosts have no node and could get one, and giving them one with no ranks. */
bool placement_lacks_hosts(const struct placement *placement, const struct host_list *list);
void place_on_all_hosts(struct placement *placement, const struct host_list *list);
/* Whether that is this user on this host, judged without asking a name server. */
bool host_is_local(const struct host *host);

#endif
