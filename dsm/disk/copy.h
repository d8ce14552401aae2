/* Copying one node's files into another heap's folder, as of one commit. */
#ifndef DSM_DISK_COPY_H
#define DSM_DISK_COPY_H

#include "dsm/disk/volume.h"

struct copy {
    const struct volume *from; /* whose log may grow meanwhile, and which takes no checkpoint */
    char to[HEAP_PATH_MAX];
    uint64_t identity; /* the copy's own, so that its folders do not mix with the original's */
    uint64_t last_seq; /* on every node's disk, and not before any node's checkpoint */
    _Atomic uint64_t *bytes_done;
    _Atomic bool cancelled;
};

/* It checks all that it reads, and the copy is no heap until it is whole. Fails through fail(). */
int copy_run(struct copy *copy);

#endif
