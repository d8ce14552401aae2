/* A running node: its protocol joined to a network, a clock and the sockets of its ranks.
 * One thread uses it. Failures go through fail(). */
#ifndef DSM_NODE_DAEMON_H
#define DSM_NODE_DAEMON_H

#include "dsm/base/options.h"
#include "net/net.h"

#include <stdio.h>

struct daemon;

struct daemon_config {
    struct options options; /* with the job's name */
    uint32_t node;
    uint32_t nodes;
    uint32_t ranks;
    const uint16_t *rank_node; /* the node of each rank */
    bool one_host;
    int listener; /* from control_socket_listen, which the daemon takes over; 0 for none yet */
    uint8_t secret[NET_SECRET_BYTES];
};

/* It points into `config`. */
struct net_config daemon_net_config(const struct daemon_config *config);
/* Fails if this user already runs a job of that name on this host. */
struct daemon *daemon_open(const struct daemon_config *config);
const char *daemon_address(const struct daemon *daemon);
/* With a stored heap, the nodes also agree that their folders belong together. */
int daemon_connect(struct daemon *daemon, const char *const *addresses, uint32_t timeout_ms);
/* Opens a stored heap whole. daemon_run does it if nobody has. */
int daemon_recover(struct daemon *daemon);
/* Calls `readable` from daemon_run whenever the launcher's descriptor can be read. */
void daemon_watch_launcher(struct daemon *daemon, int fd, void (*readable)(void *context),
                           void *context);
/* Serves until daemon_stop, or until another node is lost, which gives DSM_EPEER. */
int daemon_run(struct daemon *daemon);
/* One of this node's ranks has ended, whether or not it ever joined. */
void daemon_rank_exited(struct daemon *daemon, uint32_t rank);
/* From now on it does not watch its launcher, and stops by itself once every rank of the job has
 * left. */
void daemon_stop_after_ranks(struct daemon *daemon);
/* Tells the other nodes, which then stop too and do not count this one as lost. */
void daemon_stop(struct daemon *daemon);
/* Lines of "NAME VALUE": "transport" and "trap" with a text, then this node's share of each
 * counter, its ranks included. The shares of all nodes add up to the job's figure, except that
 * for a name ending in "_max" the largest counts. A table of its ranks' times follows, as
 * dsm/store/times.h prints it. */
void daemon_print_stats(const struct daemon *daemon, FILE *out);
void daemon_close(struct daemon *daemon);

#endif
