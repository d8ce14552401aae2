/* A rank's pending commits: those that it has made under its leases, and that have no number yet.
 * They lie in a ring in the node's memory. A flush makes one commit of all of them. Anyone on the
 * node may take one at any time, and the token's holder passes over those that come too late. */
#ifndef DSM_STORE_PENDING_H
#define DSM_STORE_PENDING_H

#include "dsm/store/leases.h"
#include "dsm/store/merge.h"

enum { RING_BYTES = MERGED_RECORDS_MAX, STANDING_RINGS_MAX = 256 };

/* Ranks in later slots get no leases. A standing cluster has far more seats than it uses. */
static inline uint32_t ring_count(const struct geometry *geometry)
{
    return !geometry_has_leases(geometry) ? 0
           : geometry->standing ? (uint32_t)min_u64(seat_slots(geometry), STANDING_RINGS_MAX)
                                : seat_slots(geometry);
}

static inline uint8_t *ring_of(const struct store *store, uint32_t slot)
{
    return store->rings + (size_t)slot * RING_BYTES;
}

static inline uint32_t gate_sealed(uint64_t gate)
{
    return (uint32_t)(gate >> GATE_SEALED_SHIFT);
}

static inline uint32_t pending_end(const struct store *store, uint32_t slot)
{
    return gate_sealed(atomic_load(&store->control->slots[slot].lease.gate));
}

static inline const struct lessee *lessee_of(const struct store *store, uint32_t slot)
{
    return &store->lessees[store->control->slots[slot].rank];
}

/* Whether the ring before `position` has anything that is not in the log. */
static inline bool pending_lacks(const struct store *store, uint32_t slot, uint32_t position)
{
    uint32_t numbered = load_acquire(&lessee_of(store, slot)->numbered);
    return position - numbered - 1 < pending_end(store, slot) - numbered;
}

/* Whether all of that is, and this node has the whole commit. */
static inline bool pending_is_numbered(const struct store *store, uint32_t slot, uint32_t position)
{
    return !pending_lacks(store, slot, position) &&
           load_acquire(&lessee_of(store, slot)->numbered_seq) <=
               load_acquire(&store->control->head.seq);
}

/* Whether the slot's term was called back, and the log does not say so yet. */
static inline bool term_is_ending(const struct store *store, uint32_t slot)
{
    uint64_t term = load_acquire(&lessee_of(store, slot)->term);
    return term && term == atomic_load(&store->control->slots[slot].lease.ended_term);
}

/* NO_SLOT for a seat of another node, or one without a ring. */
uint32_t slot_of_seat(const struct store *store, uint32_t seat);

/* A flush is this, its ranges, its runs, and a request. */
struct flush_head {
    uint64_t changed_seq; /* the seat's, as it was taken */
    uint32_t seat;
    uint32_t position;
    uint8_t ends_term;
    uint8_t resumes;
    uint8_t is_kept; /* see dsm/node/kept_flush.h; only then are there ranges and runs */
    uint8_t unused[5];
    uint32_t range_count;
    uint32_t run_count;
    struct thin_lock locks[THIN_LOCKS_MAX]; /* that are held as the term ends */
};

/* Room for making one flush at a time. */
struct flush_space {
    struct merger *merger;
    uint8_t *records;
    size_t record_bytes;
    struct flush_head *head;
    size_t size;
};

int pending_open(struct flush_space *space);
void pending_close(struct flush_space *space);

/* With the latch: the slot's rank seals nothing more in this term. */
void pending_end_term(const struct store *store, uint32_t slot);
/* The same for one commit of another rank, after which the next term may begin. */
void pending_interrupt_term(const struct store *store, uint32_t slot);
/* With the latch: starts a flush. Returns false if it would hold nothing. */
bool pending_take(const struct store *store, uint32_t slot, struct flush_space *space);
/* The same for just its records, up to `position`. */
void pending_copy(const struct store *store, uint32_t slot, uint32_t position,
                  struct flush_space *space);
/* Finishes it, and needs no latch. */
void pending_merge(struct flush_space *space);

static inline struct commit_request pending_request(const struct flush_space *space)
{
    return request_parts(space->head + 1, space->size - sizeof *space->head);
}

/* Whether its bytes are too many for the holder to send to all who hold their pages. */
bool flush_is_large(const struct store *store, struct packed_entries entries);

struct flush {
    const struct flush_head *head;
    const struct byte_range *ranges;
    const struct changed_run *runs;
    struct commit_request request;
};

/* Returns whether the bytes are a flush that stays inside the store. */
bool flush_decode(const struct store *store, const void *bytes, size_t size, struct flush *flush);
/* With the latch and the token. It conflicts with nothing, so it ignores reservations. */
void flush_write(const struct flush *flush, struct commit *commit);
/* The same for the one in `space`. */
void pending_write(const struct flush_space *space, struct commit *commit);

#endif
