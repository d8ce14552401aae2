/* A node's conversation with its launcher. Failures go through fail(). */
#ifndef TOOLS_DSMD_SERVICE_H
#define TOOLS_DSMD_SERVICE_H

#include "dsm/launch/channel.h"
#include "dsm/node/daemon.h"

struct service {
    struct channel launcher;
    struct job_config config;
    struct daemon *daemon;
};

/* The addresses last until the next frame is read. */
struct peers {
    const char *addresses[JOB_NODES_MAX];
    uint32_t timeout_ms;
};

void service_send(struct service *service, enum frame_type type, uint32_t number,
                  const void *payload, size_t size);
void service_tell(struct service *service, enum frame_type type, const char *text);
int service_await(struct service *service, enum frame_type type, struct frame *frame);
/* Finds a text for each node in a payload. */
int service_split(const struct service *service, const struct frame *frame, const char **texts);
/* Gives the launcher this node's address, and waits for everyone's. */
int service_meet_peers(struct service *service, const char *address, struct peers *peers);

#endif
