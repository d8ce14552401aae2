/* Reading a map in the order of its keys, some leaves at a time. A scan remembers a key and not a
 * node, so the part of the map that it has passed may change. */
#ifndef GC_MAP_SCAN_H
#define GC_MAP_SCAN_H

#include "gc/map/batch.h"

struct scan {
    uint64_t map;
    uint64_t resume_at;    /* the separator from which nothing is read yet; 0 at the end */
    uint64_t budget_bytes; /* of the heap, for the next batch, which has at least one leaf */
    struct batch batch;
};

/* The key is aligned, so that a visitor may read a number in place. */
struct pair {
    uint64_t object; /* an address */
    uint64_t key_size;
    uint8_t key[];
};

/* Pairs in order, one after the other. It may have none. */
struct chunk {
    struct chunk *next; /* NULL, and the caller's to use */
    const struct pair *end;
    uint64_t words[];
};

/* Each declares what it read, and returns a chunk from malloc. The key must be in private memory.
 */
struct chunk *scan_start(struct scan *scan, uint64_t map, struct key first);
struct chunk *scan_continue(struct scan *scan);
void scan_free(struct scan *scan);
/* Frees a list. */
void chunks_free(struct chunk *first);

/* Whether the key is still to come. */
bool scan_is_before(const struct scan *scan, struct key key);

static inline bool scan_is_over(const struct scan *scan)
{
    return scan->resume_at == 0;
}

static inline struct pair *pair_after(const struct pair *pair)
{
    return (struct pair *)(pair->key + round_up(pair->key_size, WORD));
}

/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define FOR_EACH_PAIR(name, chunk)                                                                 \
    for (const struct pair *name = (const struct pair *)(chunk)->words; name != (chunk)->end;      \
         name = pair_after(name))
/* NOLINTEND(bugprone-macro-parentheses) */

#endif
