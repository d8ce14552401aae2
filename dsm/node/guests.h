/* Those who come through a node's door: ranks, tools, and whoever books seats for a client. */
#ifndef DSM_NODE_GUESTS_H
#define DSM_NODE_GUESTS_H

#include "dsm/node/node.h"

#define NO_SLOT UINT32_MAX

/* It has neither until it has said hello. */
struct guest {
    int fd;
    uint32_t slot;
    uint32_t booked_team;
};

/* Deals with what the guest has sent. Returns false once it has left or been turned away. */
bool guest_serve(struct node *node, struct guest *guest);

#endif
