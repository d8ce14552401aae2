/* The layer above, as a reshard sees it. It knows what the partitions hold, so it gives them their
 * new homes, and carries its own state for each along. Failures go through fail(). */
#ifndef DSM_STORAGE_RESHARD_SERVICE_H
#define DSM_STORAGE_RESHARD_SERVICE_H

#include "dsm/storage/reshard/image.h"
#include "dsm/storage/reshard/mesh.h"

struct reshard_sender {
    struct mesh *mesh;
    uint32_t nodes; /* of the new set */
    /* After each partition, with the number that the whole heap has. */
    void (*sent)(void *context, uint64_t partitions);
    void *context;
};

struct reshard_service {
    /* Sends all that a recovered node of the old set holds, as records for `receive`. */
    void (*send)(struct node *old, const struct reshard_sender *sender);
    /* Returns the context of the next three. */
    void *(*open)(struct staged_image *image);
    mesh_receiver *receive;
    /* Puts its last segments, and makes the words of the checkpoint. */
    int (*finish)(void *context, u64_array *words);
    void (*close)(void *context);
};

extern const struct reshard_service reshard_service;

#endif
