/* Bringing a stored heap's folders into the shape of a job, before its nodes open them.
 *
 * The nodes pool what their hosts have, and choose the set of folders that is the heap. Unless each
 * node has its own folder of that set, they copy the heap into a new set, and switch to that. They
 * first finish or clear away what an earlier attempt has left. docs/resharding.md has the steps. */
#ifndef DSM_STORAGE_RESHARD_RESHARD_H
#define DSM_STORAGE_RESHARD_RESHARD_H

#include "dsm/base/options.h"
#include "dsm/storage/reshard/mesh.h"

struct reshard_progress {
    uint64_t old_nodes;
    uint64_t sent_bytes; /* by this node */
    uint64_t heap_bytes; /* 0 while this node does not know */
};

struct reshard {
    const struct options *options;
    uint32_t node;
    uint32_t nodes;
    const char *const *hosts; /* their names, by node; NULL if all are on this one */
    bool is_asked;            /* or else a heap of other nodes stays as it is */
    struct mesh *mesh;        /* connected */
    /* Called only if the heap is copied: as that begins, and then up to ten times a second. */
    void (*report)(void *context, const struct reshard_progress *progress);
    void *context;
};

/* Every node calls it, and all get the same result unless one is lost. Fails through fail(). */
int reshard_run(const struct reshard *reshard);

#endif
