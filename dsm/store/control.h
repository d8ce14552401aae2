/* The words through which a node and its ranks coordinate, at the start of their shared memory.
 * A place in the heap is an offset from its base, here and in all of the runtime, so that no word
 * of ours looks like a root. */
#ifndef DSM_STORE_CONTROL_H
#define DSM_STORE_CONTROL_H

#include "dsm/store/conflicts.h"
#include "dsm/store/latch.h"
#include "dsm/store/state/arrays.h"
#include "dsm/store/state/cluster.h"
#include "dsm/store/state/leases.h"
#include "dsm/store/state/log.h"
#include "dsm/store/state/part.h"
#include "dsm/store/state/request.h"
#include "dsm/store/state/storage.h"
#include "dsm/store/state/token.h"
#include "dsm/store/state/wait.h"

#define NO_SNAPSHOT UINT64_MAX
#define NOT_READING UINT64_MAX
#define NO_RANK UINT32_MAX
#define NO_GROUP UINT32_MAX
#define NO_SLOT UINT32_MAX
enum { OBSERVERS_MAX = 8, FETCH_BYTES_MAX = 1 << 20 };

enum slot_state { SLOT_UNUSED, SLOT_EXPECTED, SLOT_JOINED, SLOT_GONE };
enum fetch_state { FETCH_NONE, FETCH_ASKED, FETCH_SENT, FETCH_DONE, FETCH_TOO_OLD };

/* Pages as of `seq` exactly, or as of any later commit. The node writes them into its file. */
struct fetch_request {
    _Atomic uint32_t state;
    uint32_t home;
    uint32_t count;
    bool exact;
    bool blank; /* on FETCH_DONE, whether they are all zeros */
    uint64_t destination;
    uint64_t first_page;
    uint64_t seq; /* on FETCH_DONE, the commit that the pages are as of */
};

/* The answer to the node's request for roots. The mailbox holds `count` words. */
struct root_report {
    _Atomic uint64_t asked;
    _Atomic uint64_t answered;
    uint64_t snapshot; /* that the rank had as it reported */
    uint64_t count;
    uint64_t pins_from; /* the words from this one on came from the layer above */
    /* The rank sets it while it has yet to pin the array that is offered at this barrier. */
    _Atomic uint64_t offer_due;
};

/* The time that the rank's counters do not hold yet. */
struct slot_timer {
    _Atomic uint64_t since_ns; /* 0 while it is off, or being switched */
    _Atomic uint32_t kind;     /* an enum time_kind */
};

enum { THIN_LOCKS_MAX = 8 };
/* One that a slot holds outside the lock table: see thin_locks.h, or on several nodes its gate. It
 * stays as it is while a word names it. */
struct thin_lock {
    uint64_t key;
    uint32_t thread; /* 0 in an unused record */
};

/* One local rank, or one tool that observes the job. A slot for a rank is a seat. In a standing
 * cluster one rank after another sits in it, and the cluster knows each by the seat's number.
 *
 * The process in the slot writes it, with no lock but the latch for `token_ticket`. The node writes
 * `banned`, `state`, `group` and `member`, answers `fetch`, asks for `roots`, and resets the rest
 * when the process comes or goes. */
struct slot {
    _Alignas(CACHE_LINE) _Atomic uint64_t snapshot;
    _Atomic uint64_t log_pin;  /* the log stays readable from this position on */
    _Atomic uint64_t log_seen; /* how far its view has come, as a hint */
    _Atomic bool banned;       /* set with the latch held, and checked by every commit */
    _Atomic uint64_t counters[RANK_COUNTERS];
    struct slot_timer timer;

    _Alignas(CACHE_LINE) _Atomic uint32_t state;
    uint32_t rank;            /* the seat's number; NO_RANK for an observer */
    _Atomic uint32_t group;   /* its index, or NO_GROUP */
    uint32_t member;          /* the rank's number in that group */
    _Atomic uint32_t threads; /* the last number given to a thread that takes locks */
    _Atomic uint64_t barriers;
    _Atomic uint64_t calls[2]; /* at the last even and odd barrier; see rank_group.h */
    _Atomic uint16_t call_flags[2];
    _Atomic uint64_t attended; /* the last barrier at which it counts */
    _Atomic uint64_t call_details[2];
    struct part parts[2];
    _Atomic uint64_t token_ticket; /* its place in the queue for the token, or 0 */
    _Atomic bool blocked;          /* waits for other ranks, so it has no use for the token */
    _Atomic bool is_loading;  /* has the token reserved, and reads pages that it will commit to */
    struct event_count event; /* a fetch is done, or a lock is granted */
    struct fetch_request fetch;
    struct root_report roots;
    char trap[64];
    uint64_t counters_before[RANK_COUNTERS]; /* of the seat's earlier ranks */
    struct conflict_ring conflicts;
    struct slot_request request;
    struct slot_waits waits;
    struct array_request arrays;
    _Atomic bool may_write_arrays; /* some page of the node's copy is open to its stores */
    struct slot_lease lease;
    _Alignas(CACHE_LINE) struct thin_lock thin_locks[THIN_LOCKS_MAX];
};

/* Fixed when the memory is made, but for `rank_slots`, which the node raises. */
struct geometry {
    uint64_t base;  /* the heap's address */
    uint64_t range; /* of addresses, more than heap_size so that holes do not matter */
    /* The range that the directory and a stored heap's image are laid out for. Only their parts
     * for `range` are mapped. */
    uint64_t image_range;
    /* The heap grows no further. It is the same on every node, and at most `range`, which also
     * covers whatever a stored heap's files hold. */
    uint64_t growth_range;
    uint64_t backpack_bytes; /* the room for the service's backlinks */
    uint64_t log_chunks;
    uint32_t page_shift;
    uint32_t node;
    uint32_t nodes;
    uint32_t ranks;      /* the seats of all nodes */
    uint32_t slots;      /* the local seats, then the observers */
    uint32_t rank_slots; /* no seat from here on was ever booked */
    bool stored;         /* the heap has files */
    bool standing;       /* clients come and go */
};

/* The node writes these before any rank joins. A rank may lower `heap_size` as it joins. */
struct settings {
    _Atomic uint64_t heap_size; /* the bound on memory in use */
    uint64_t cache_size;        /* the node's, which is the default for clients */
    bool has_huge_pages; /* not with a bounded cache, which counts its memory by the segment */
    bool has_stats;
    uint64_t first_seq;     /* the last commit before this job */
    uint64_t inherited_end; /* of the partitions that were in use before this job */
    char transport[256];
    uint64_t mapping_id; /* lets a rank in the node's process use the node's mapping */
    uint16_t rank_node[JOB_RANKS_MAX];
};

/* Each part's header says who writes it. They are grouped by how often they change. */
struct control {
    struct geometry geometry;
    struct settings settings;

    /* All that a commit writes shares one line. */
    _Alignas(CACHE_LINE) struct latch latch;
    struct log_head head;
    struct token_state token;

    /* Read by every commit, and seldom written. */
    _Alignas(CACHE_LINE) struct log_tail tail;
    struct event_count log_event; /* a commit was published */
    struct token_queue queue;
    struct daemon_state daemon;

    _Alignas(CACHE_LINE) struct log_chunks chunks;
    _Alignas(CACHE_LINE) struct cluster_state cluster;
    _Alignas(CACHE_LINE) struct durable_state durable;
    _Alignas(CACHE_LINE) struct cache_state cache;
    _Alignas(CACHE_LINE) struct array_state arrays;
    _Alignas(CACHE_LINE) struct lease_state leases;
    struct slot slots[];
};
_Static_assert(offsetof(struct control, tail) - offsetof(struct control, latch) == CACHE_LINE,
               "one line");

static inline uint32_t seat_slots(const struct geometry *geometry)
{
    return geometry->slots - OBSERVERS_MAX;
}

/* How many slots ranks have ever had. In a rank's own copy of the geometry it may be too low. */
static inline uint32_t rank_slots(const struct geometry *geometry)
{
    return __atomic_load_n(&geometry->rank_slots, __ATOMIC_RELAXED);
}

/* Steps through the slots, past the seats that were never used. */
static inline uint32_t slot_after(const struct control *control, uint32_t index)
{
    return index + 1 == rank_slots(&control->geometry) ? seat_slots(&control->geometry) : index + 1;
}

static inline uint32_t groups_max(const struct geometry *geometry)
{
    return geometry->standing ? seat_slots(geometry) : 1;
}

#endif
