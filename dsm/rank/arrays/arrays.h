/* Shared array pages as a rank has them: it maps its node's copy in place of its view, and mprotect
 * guards that under every trap back end. docs/arrays.md has the protocol.
 * All of it needs the rank's lock, and none of it allocates. */
#ifndef DSM_RANK_ARRAYS_ARRAYS_H
#define DSM_RANK_ARRAYS_ARRAYS_H

#include "dsm/rank/view/view.h"
#include "dsm/store/arrays.h"

/* How far the kernel lets the program use a mapped partition. It is never beyond its grants. A
 * detached one has given up its kernel mapping, and shows closed pages of the view. */
enum mapping_state { UNMAPPED, MAPPED_DETACHED, MAPPED_GUARDED, MAPPED_PARTLY, MAPPED_FULLY };

struct array_mapping {
    uint32_t generation; /* the node's, when it was mapped */
    uint8_t state;       /* an enum mapping_state */
    uint8_t edges;       /* pages that differ from the one before, and so start a kernel mapping */
    bool is_listed;
    /* Barriers in a row before which it is protected, if it has been written. */
    uint8_t protections_left;
    bool is_often_idle; /* so each phase that leaves it alone renews those */
    /* In a region's first partition: the faults there that followed no pattern. */
    uint8_t stray_faults;
    uint8_t strayed_at; /* the barrier before them */
    bool has_untracked; /* it is in that list */
    /* Of the pages that it last lost at a synchronisation point; see recurrence.c. */
    uint8_t due_access;
    uint8_t lost_at; /* the rank's acquires until then */
    uint8_t losses;
    bool lost_in_bulk;
    uint32_t history; /* a bit for each phase that opened some again; it is listed unless 0 */
    /* While it is logged; see promotion.c. */
    uint16_t score;
    uint32_t scored_generation;
    uint8_t scored_at;
    bool is_wished;
};

struct array_grant {
    uint8_t access : 2; /* that the node has counted this rank in for */
    uint8_t former : 2; /* before it was last lowered */
    uint8_t is_wanted : 1;
    uint8_t is_untracked : 1; /* so it closes at the next acquire */
    uint8_t is_due : 1;       /* among the pages that its partition last lost */
    uint8_t is_apart : 1;     /* see mappings_keep_apart */
};

struct rank_arrays {
    bool need_following;       /* at synchronisation points */
    bool may_be_open;          /* some partition is not guarded */
    bool may_be_apart;         /* some page has been */
    bool has_pages_to_protect; /* at the next barrier */
    bool is_coarse;            /* mappings have run short, so regions open whole */
    uint32_t seen_switches;
    uint32_t seen_promotions;
    uint64_t seen_hints;
    uint64_t mapped_end; /* no page from this one on was ever mapped */
    uint64_t edges;
    uint64_t writable_pages;
    uint64_t demotions; /* since the last barrier */
    uint64_t acquires;
    uint64_t barrier;          /* the last that was passed with no other acquire beside it */
    uint64_t barrier_acquires; /* up to and with its own */
    uint64_t timed_acquires;   /* that came before `fresh_from` on the node's clock */
    uint64_t fresh_from;
    uint64_t untracked_pages; /* opened since the last acquire */
    struct array_grant *grants;
    struct array_mapping *partitions;
    struct page_list mapped;    /* partitions: all that are, and some that were */
    struct page_list wished;    /* partitions to promote */
    struct page_list untracked; /* partitions */
    struct page_list recurring; /* partitions */
};

RANK_STATE struct rank_arrays arrays;

int arrays_create(void);
void arrays_destroy(void);
/* For a rank that needs the log's view of every page. */
void arrays_disable(void);

static inline struct array_mapping *mapping_of(uint64_t number)
{
    return &arrays.partitions[page_start(number) >> PARTITION_SHIFT];
}

static inline bool page_is_mapped(uint64_t number)
{
    return arrays.mapped.count > 0 && mapping_of(number)->state != UNMAPPED;
}

static inline bool page_shows_copy(uint64_t number)
{
    return arrays.mapped.count > 0 && mapping_of(number)->state >= MAPPED_GUARDED;
}

/* Whether the view may have the page without arrays_demote. */
static inline bool page_is_logged(uint64_t number)
{
    return array_mode_at(&rank.store, page_start(number)) == ARRAY_LOGGED &&
           !page_is_mapped(number);
}

static inline bool rank_can_share(void)
{
    return rank.number != NO_RANK && load_relaxed(&rank.control->arrays.is_enabled);
}

static inline bool last_acquire_was_barrier(void)
{
    return arrays.barrier > 0 && arrays.acquires == arrays.barrier_acquires;
}

/* Sends this rank's request, and waits for the node's answer. It does not sleep before `awake_ns`.
 */
int arrays_ask(enum array_request_kind kind, uint64_t awake_ns);
/* The same for whole partitions. */
int arrays_ask_for(enum array_request_kind kind, uint64_t first, uint64_t count);

#endif
