/* Connections to a node's control socket: from ranks, tools, and whoever books seats for a client.
 */
#ifndef DSM_NODE_CONNECTIONS_H
#define DSM_NODE_CONNECTIONS_H

#include "dsm/node/node.h"

/* A connection has neither a slot nor a group until it has said hello. */
struct connection {
    int fd;
    uint32_t slot;
    uint32_t booked_group;
};

/* Deals with what the connection has sent. Returns false once it has left or been turned away. */
bool connection_serve(struct node *node, struct connection *connection);

#endif
