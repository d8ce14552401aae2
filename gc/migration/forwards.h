/* The forwarding table: each old object and its copy. It is a list of arrays of references under a
 * name of the runtime's own, so it keeps both alive, survives a crash, and is paged like any
 * object. A chunk is the next one, and then pairs. All but forwards_discard need an open step. */
#ifndef GC_MIGRATION_FORWARDS_H
#define GC_MIGRATION_FORWARDS_H

#include "gc/migration/steps.h"

enum { CHUNK_PAIRS_MAX = 1024 };

struct forward {
    uint64_t from;
    uint64_t to;
};

/* Puts an empty chunk at the front. */
int forwards_add_chunk(uint64_t pairs, uint64_t *chunk);
void forwards_set(uint64_t chunk, uint64_t index, struct forward pair);

/* 0 at the end. */
uint64_t forwards_first(void);
uint64_t forwards_next(uint64_t chunk);
/* Returns how many the chunk has. */
size_t forwards_read(uint64_t chunk, struct forward pairs[CHUNK_PAIRS_MAX]);

int forwards_discard(void);

#endif
