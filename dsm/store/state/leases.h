/* Who has leases in force, and each rank's pending commits. See docs/leases.md. */
#ifndef DSM_STORE_STATE_LEASES_H
#define DSM_STORE_STATE_LEASES_H

#include "dsm/base/options.h"

/* A slot's gate. One compare-and-swap on it seals a commit or takes a lock, and fails once the
 * leases are called back. The top half is the position of the ring's end, which wraps. */
enum {
    GATE_OPEN = 1 << 0,
    GATE_WATCHED = 1 << 1, /* the node looks at the ring by itself */
    GATE_LOCKS_SHIFT = 8,  /* a bit for each of the slot's `thin_locks` that is held */
    GATE_LOCKS = 0xff << GATE_LOCKS_SHIFT,
    GATE_SEALED_SHIFT = 32,
};

struct slot_lease {
    _Alignas(CACHE_LINE) _Atomic uint64_t gate;
    /* The last term that was called back. It changes with the latch held. */
    _Alignas(CACHE_LINE) _Atomic uint64_t ended_term;
    bool resumes;              /* the next term is to begin as soon as the caller has committed */
    _Atomic bool would_resume; /* the rank's terms have been paying */
    _Atomic bool asks_flush;   /* the node clears it */
    _Atomic bool waits;        /* for a flush */
    _Atomic bool wants_recall; /* of every lease; the rank has the token reserved */
};

/* What the log has said of one seat. Only installing a commit writes it. */
struct lessee {
    /* The commit that put its leases in force, or 0 while they are not. */
    _Alignas(CACHE_LINE) _Atomic uint64_t term;
    _Atomic uint32_t numbered;     /* its ring is in the log up to this position, */
    _Atomic uint64_t numbered_seq; /* as of this commit */
    _Atomic uint64_t changed_seq;  /* of any of those three */
    _Atomic uint64_t revoked_seq;  /* the last commit that took a lease from it */
    _Atomic uint64_t struck_seq;   /* the last that did so because ranks contended */
};

struct seat_set {
    uint64_t words[JOB_RANKS_MAX / 64];
};

/* Installing a commit writes these, apart from the last. */
struct lease_state {
    _Atomic uint32_t active_count;
    _Atomic uint64_t counted_seq; /* the commit that set it, which may not be whole yet */
    _Atomic uint64_t table_seq;   /* the last commit that changed the table */
    _Atomic uint64_t revoked_seq; /* the last that ended a read lease */
    struct seat_set active;       /* those with a term; read with the latch held */
    _Atomic bool terms_held;      /* by the node, which waits for several to end */
};

#endif
