/* The node's copy of the pages of dsm_alloc_all arrays, which all of its ranks map.
 *
 * A partition of such an array is shared or logged. While it is shared, its bytes are in the nodes'
 * copies and no commit touches it. While it is logged it is like any other, with its bytes at its
 * home. docs/arrays.md has the protocol. */
#ifndef DSM_STORE_ARRAYS_H
#define DSM_STORE_ARRAYS_H

#include "dsm/store/store.h"

/* Ranks map partitions a region at a time, so that they can be on huge pages. */
#define REGION_BYTES TUNABLE(REGION_BYTES, HUGE_PAGE_BYTES)

enum array_mode {
    ARRAY_SHARED,
    ARRAY_FREEZING, /* no rank opens another page, and the node sends its last changes */
    ARRAY_FROZEN,   /* between the two, in either direction */
    ARRAY_LOGGED,
};

/* The node writes it, apart from `mappers` and `is_used`, which a rank raises as it maps it. */
struct array_partition {
    _Atomic uint32_t generation;  /* rises when it stops being shared or logged, or is freed */
    _Atomic uint32_t promoted_at; /* array_state.promotions, as it last began to be promoted */
    _Atomic uint16_t mappers;
    _Atomic uint8_t mode;
    _Atomic uint8_t demotions;
    _Atomic bool was_idle; /* a hint: many pages of its region were compared in vain */
    _Atomic bool is_used;  /* its pages may have records or memory */
};

enum {
    ARRAY_VALID = 1 << 0, /* this node's copy gets every change */
    ARRAY_FETCHING = 1 << 1,
    ARRAY_NONZERO = 1 << 2,   /* the copy may have been written */
    ARRAY_SHADOWED = 1 << 3,  /* the shadow has the page without this node's unsent stores */
    ARRAY_LISTED = 1 << 4,    /* is in the node's list of pages to compare */
    ARRAY_CHANGED = 1 << 5,   /* by this node, its owner, since another last sent a diff */
    ARRAY_DROPPED = 1 << 6,   /* the copy was given up at barrier `dropped_at` */
    ARRAY_UNTRACKED = 1 << 7, /* the copy is from `fetched_at`, and its owner does not know of it */
    ARRAY_UPGRADED = 1 << 8,  /* an untracked copy had to be fetched again, for a store */
    ARRAY_PRIVATE = 1 << 9,   /* no other node has an up-to-date copy: see array_page_is_private */
};

/* What the node would like its ranks to do with a page. Nothing goes wrong if they do not. */
enum array_hint { HINT_NONE, HINT_PROTECT, HINT_CLOSE };

/* Ranks keep the first two counts, which they raise before they ask to open the page. The rest is
 * the node's, except that ranks set `writer_bits` where there is no other node. */
struct array_page {
    _Atomic uint16_t openers;
    _Atomic uint16_t writers;
    _Atomic uint32_t writer_bits; /* of the slots that may have stored since the last compare */
    _Atomic uint16_t flags;
    _Atomic uint16_t owner; /* node + 1, or 0 for its home. Exact while valid, else a past one. */
    uint32_t sent_masks;    /* index + 1 of the masks of a diff that is not acknowledged */
    uint64_t fetched_at;    /* array_state.clock, as it was last asked for */
    uint16_t updates;       /* received since a rank here was last seen to use it */
    _Atomic uint8_t hint;
    uint8_t probes; /* times that it was closed or dropped, and then needed */
    uint8_t grace;  /* updates that it may get while closed */
    uint8_t dropped_at;
    uint8_t refetches; /* of an untracked copy, in a row */
    uint8_t idle;      /* compares since it last changed */
    uint8_t diffs;     /* received since the owner last changed it */
    uint8_t moves;     /* of its ownership */
};

/* Whether the job's arrays can be shared at all. It is the same on every node. */
static inline bool geometry_has_arrays(const struct geometry *geometry)
{
    return !geometry->stored && !geometry->standing;
}

static inline bool is_array(const struct store *store, uint64_t offset)
{
    return (store->directory->homes[offset >> PARTITION_SHIFT] & HOME_SPREAD) &&
           geometry_has_arrays(&store->geometry);
}

static inline enum array_mode array_mode_at(const struct store *store, uint64_t offset)
{
    return is_array(store, offset)
               ? atomic_load(&store->array_partitions[offset >> PARTITION_SHIFT].mode)
               : ARRAY_LOGGED;
}

/* Whether this node's copy of a shared page is up to date. */
static inline bool array_page_is_valid(const struct store *store, uint64_t number)
{
    const struct array_page *page = &store->array_pages[number];
    return load_relaxed(&page->owner) ? load_relaxed(&page->flags) & ARRAY_VALID
                                      : is_home(store, number << store->geometry.page_shift);
}

/* Whether a rank that has counted itself in as a writer may open the page without asking. The node
 * clears the flag, or changes the mode, before it looks at the count. */
static inline bool array_page_is_private(const struct store *store, uint64_t number, uint32_t slot)
{
    const struct array_page *page = &store->array_pages[number];
    return (atomic_load(&page->flags) & ARRAY_PRIVATE) &&
           (load_relaxed(&page->writer_bits) & array_writer_bit(slot)) &&
           array_mode_at(store, number << store->geometry.page_shift) == ARRAY_SHARED;
}

/* For the node. Gives back the memory of the partitions' copies, and forgets who has them. */
void arrays_clear(const struct store *store, uint64_t first, uint64_t count);
/* The same for partitions that were freed. An array that takes their place starts shared. */
void arrays_reset(const struct store *store, uint64_t first, uint64_t count);

#endif
