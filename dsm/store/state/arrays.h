/* What ranks and their node tell each other about shared array pages; see dsm/store/arrays.h. */
#ifndef DSM_STORE_STATE_ARRAYS_H
#define DSM_STORE_STATE_ARRAYS_H

#include "dsm/base/basics.h"

enum { ARRAY_SPANS_MAX = 256, ARRAY_HINTS_MAX = 1024 };
/* No layout may depend on it, since the simulator scales it for the runtime alone. */
enum { ARRAY_HINTS = TUNABLE(ARRAY_HINTS, ARRAY_HINTS_MAX) };

struct page_span {
    uint32_t first;
    uint32_t count;
};

/* The last four take one span, of whole partitions. */
enum array_request_kind {
    ARRAY_NO_REQUEST,
    ARRAY_OPEN_TO_READ,
    ARRAY_OPEN_TO_WRITE,
    ARRAY_RELEASE, /* returns when every copy has this rank's stores */
    ARRAY_DEMOTE,
    ARRAY_PROMOTE,
    ARRAY_COMMIT_REST, /* commits the stores that reached the node's copy after it was demoted */
    ARRAY_LEAVE,       /* the same, from a rank that no longer maps it */
};

/* When a rank that opens pages to read takes untracked copies, which get no updates. */
enum array_tracking {
    ARRAY_ALWAYS_TRACK,
    ARRAY_TRACK_UNLESS_NEW,       /* untracked if the node has never had the page */
    ARRAY_TRACK_UNLESS_REWRITTEN, /* also if it has changed all over since the node had it */
};

/* The rank sets `kind` last, and the node clears it once it has set the results. */
struct array_request {
    _Atomic uint32_t kind;
    bool was_refused; /* a page to open is no longer shared */
    uint8_t tracking;
    uint64_t fresh_from; /* an untracked copy will do if it was asked for at this time or later */
    uint64_t pages;      /* that were fetched, or compared */
    struct page_span ahead; /* to fetch without waiting */
    uint32_t span_count;
    struct page_span spans[ARRAY_SPANS_MAX];
};

/* Only the node writes these, except that a rank which needs the log clears `is_enabled`, and that
 * the ranks keep the clock. */
struct array_state {
    _Atomic bool is_enabled;        /* new arrays start shared */
    _Atomic uint32_t switches;      /* rises after any partition's generation has */
    _Atomic uint32_t promotions;    /* rises before a home gives up its pages */
    _Atomic uint32_t writer_bits;   /* of the slots that must ask for a release */
    _Atomic uint64_t clock;         /* orders the ranks' acquires and the node's fetches */
    _Atomic uint64_t timed_barrier; /* was over by `barrier_time` */
    _Atomic uint64_t barrier_time;
    _Atomic uint64_t hint_count;
    _Atomic uint32_t hinted[ARRAY_HINTS_MAX]; /* a ring of partitions in which a page got a hint */
};

static inline uint32_t array_writer_bit(uint32_t slot)
{
    return 1U << slot % 32;
}

#endif
