/* For tools: every object and backlink of a running job, and the heap itself, as of one commit. */
#ifndef GC_INSPECT_CENSUS_H
#define GC_INSPECT_CENSUS_H

#include "dsm/base/memory.h"
#include "dsm/store/commit.h"
#include "gc/heap/census.h"

struct census {
    /* What is wanted besides. */
    bool with_roots;
    u64_array *mapped; /* if set, gets the objects that the map held just before the commit */

    uint64_t object; /* the one that was asked for, or ANCHOR_OBJECT */
    uint64_t record_count;
    uint64_t objects;   /* what the allocation map counted, with the name service's own */
    uint64_t roots_seq; /* the ranks reported between this commit and the census's own */
};

/* Call it as an observer, outside a transaction, with an address in one object or NULL for all.
 * On success a read-only transaction is open on the commit that the records describe, and no
 * garbage is collected, until census_end. So keep that short. Ranks are not held up. */
int census_begin(const void *object, struct census *census);
/* For a rank, outside a transaction. Waits until no round is under way, and holds off the next
 * until census_end. */
int census_hold(void);
/* Meanwhile, with the rank's lock held: asks for CENSUS_OF_ROOTS, or for CENSUS_OF_QUERIES after
 * the queries that `write` adds to the commit. Sets the number of records. */
int census_ask(uint64_t subject, void (*write)(struct commit *commit, void *context), void *context,
               uint64_t *record_count);

/* Copies records, which enum census_kind describes. Offsets are those of headers and fields. */
void census_read(uint64_t first, uint64_t count, struct link_op *records);
void census_end(void);
/* An irrevocable transaction keeps the token, and may itself wait for a collection or for the tool.
 * `watch` is told when a wait for the token starts and ends, so that it can end the process. */
void census_watch_token_waits(void (*watch)(bool waiting));
/* Fails with DSM_ENOENT, and says why. */
int census_refuse_address(const void *address);

#endif
