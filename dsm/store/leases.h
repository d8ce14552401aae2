/* The table of leases, which every node has whole. A unit is a page, or after the pages a place in
 * the lock table. Its lease counts only during a term of its holder, and changes only while it does
 * not count. Entries of the log change the table as they are installed, so no reader ever sees a
 * change that is rolled back. */
#ifndef DSM_STORE_LEASES_H
#define DSM_STORE_LEASES_H

#include "dsm/store/commit.h"
#include "dsm/store/lock_table.h"

/* A lease is its holder, and above that how often ranks have contended for the unit. */
enum {
    LEASE_NOBODY = 0,      /* any other holder is a seat + 1, */
    LEASE_SHARED = 0x1fff, /* or all ranks, for reading */
    LEASE_HOLDER_MASK = 0x1fff,
    LEASE_STRIKES_SHIFT = 13,
    LEASE_STRIKES_MAX = 7,
};
_Static_assert((int)JOB_RANKS_MAX < (int)LEASE_SHARED, "room");

static inline uint16_t lease_of(uint32_t holder, uint32_t strikes)
{
    return (uint16_t)(holder | min_u64(strikes, LEASE_STRIKES_MAX) << LEASE_STRIKES_SHIFT);
}

static inline uint32_t lease_holder(uint16_t lease)
{
    return lease & LEASE_HOLDER_MASK;
}

static inline uint32_t lease_strikes(uint16_t lease)
{
    return (uint32_t)lease >> LEASE_STRIKES_SHIFT;
}

static inline uint16_t lease_at(const struct store *store, uint64_t unit)
{
    return load_acquire(&store->leases[unit]);
}

/* A stored heap's commits must reach the disk in order, and a lone rank has nobody to wait for. */
static inline bool geometry_has_leases(const struct geometry *geometry)
{
    return !geometry->stored && geometry->ranks > 1;
}

static inline uint64_t lease_first_lock(const struct geometry *geometry)
{
    return geometry->range >> geometry->page_shift;
}

static inline uint64_t lease_units(const struct geometry *geometry)
{
    return geometry_has_leases(geometry) ? lease_first_lock(geometry) + LOCK_TABLE_ENTRIES : 0;
}

static inline uint64_t lease_lock_unit(const struct store *store, uint64_t key)
{
    return lease_first_lock(&store->geometry) + (hash_u64(key) & LOCK_MASK);
}

static inline bool seat_has_term(const struct store *store, uint32_t seat)
{
    return load_acquire(&store->lessees[seat].term) != 0;
}

/* Whether all terms have ended, and their last flushes can be read. It needs no latch. */
static inline bool no_seat_has_term(const struct control *control)
{
    return atomic_load(&control->leases.active_count) == 0 &&
           atomic_load(&control->leases.counted_seq) <= atomic_load(&control->head.seq);
}

/* `seat` may be NO_RANK. */
static inline bool others_have_terms(const struct store *store, uint32_t seat)
{
    uint32_t count = load_acquire(&store->control->leases.active_count);
    return count > 1 || (count == 1 && (seat == NO_RANK || !seat_has_term(store, seat)));
}

static inline bool seat_set_has(const struct seat_set *set, uint32_t seat)
{
    return set->words[seat / 64] >> seat % 64 & 1;
}

/* The first member from `seat` on, or NO_RANK. */
uint32_t seat_set_next(const struct store *store, const struct seat_set *set, uint32_t seat);

/* What a commit asks for besides its changes. */
struct lease_wish {
    uint64_t first;
    uint32_t count;
    uint32_t lease;
};

struct lease_wishes {
    const struct lease_wish *items;
    uint32_t count;
    bool begins_term;
};

/* For bytes from another node. */
bool lease_wish_is_valid(const struct store *store, const struct lease_wish *wish);
bool lease_entry_is_valid(const struct store *store, const struct entry *entry);

/* The rest need the latch. */

/* The seats whose terms must end before a commit of `seat`. */
struct callees {
    uint32_t seat;
    uint32_t count;
    struct seat_set set;
};

void callees_add_all(const struct store *store, struct callees *callees);
void callees_add_holder(const struct store *store, struct callees *callees, uint32_t holder);

static inline void callees_add(const struct store *store, struct callees *callees, uint64_t unit,
                               bool writes)
{
    uint32_t holder = lease_holder(lease_at(store, unit));
    if (holder != LEASE_NOBODY && holder - 1 != callees->seat && (writes || holder != LEASE_SHARED))
        callees_add_holder(store, callees, holder);
}

/* Grants those that take nothing from a term under way. It comes last in a commit. */
void leases_grant(struct commit *commit, uint32_t seat, const struct lease_wishes *wishes);
/* The lock enters the lock table, which ends any lease on its place. */
void leases_end_lock(struct commit *commit, uint32_t seat, uint64_t key);
/* The commit holds the seat's ring up to `position`. It comes last in a commit. */
void leases_note_flush(struct commit *commit, uint32_t seat, uint32_t position,
                       uint32_t term_change);
/* Unless the seat has one, or the node holds terms back. */
void leases_begin_term(struct commit *commit, uint32_t seat);

/* Doing either twice does no harm. */
void leases_install(const struct store *store, const struct entry *entry, uint64_t seq);
void leases_reset(const struct store *store, uint64_t first_page, uint64_t count);

#endif
