/* A rank's term: committing and locking under its leases, and waiting for its pending commits to be
 * numbered. See docs/leases.md. */
#ifndef DSM_RANK_LEASE_LEASE_H
#define DSM_RANK_LEASE_LEASE_H

#include "dsm/rank/transaction/lines.h"
#include "dsm/rank/view/view.h"
#include "dsm/store/pending.h"

/* The `fetched_seq` of a page with pending commits. Nobody else changes it during the term, so the
 * log can bring it nothing but older bytes. */
#define FETCHED_AHEAD NEVER

struct lease {
    bool is_possible;
    bool is_open;     /* the gate was opened, and the rank has not seen it closed since */
    bool has_asked;   /* for a term, which may have begun by now */
    bool is_confined; /* the open transaction is; see confinement.h */
    uint32_t holder;  /* this rank, as the table names it */
    uint32_t sealed;
    uint64_t term_uses;
    const struct lessee *lessee;
    struct page_list ahead; /* the pages that were given FETCHED_AHEAD */
    struct flush_space space;
    void *record;
};

RANK_STATE struct lease lease;

/* What a commit depends on, besides `changes`. */
struct footprint {
    const struct lines *lines; /* or NULL */
    bool open_pages;
    const struct operation *operation; /* or NULL */
};

int lease_create(void);
void lease_destroy(void);

static inline bool lease_is_mine(uint64_t unit)
{
    return lease_holder(lease_at(&rank.store, unit)) == lease.holder;
}

/* Whether the view's copy of the page is the newest, and stays so until the term ends. The lease
 * is read first: one that is newer than the snapshot proves nothing about earlier commits. */
static inline bool lease_covers_read(uint64_t number)
{
    uint32_t holder = lease_holder(lease_at(&rank.store, number));
    return (holder == lease.holder || holder == LEASE_SHARED) &&
           (view.pages[number].fetched_seq == FETCHED_AHEAD || !page_is_behind(number));
}

static inline bool lease_is_numbered(uint32_t position)
{
    return pending_is_numbered(&rank.store, rank.slot_index, position);
}

/* Whether the view shows commits of this rank that come after its mark. */
static inline bool lease_is_ahead(void)
{
    return lease.ahead.count > 0 && (load_acquire(&lease.lessee->numbered) != lease.sealed ||
                                     load_acquire(&lease.lessee->numbered_seq) > view.mark.seq);
}

/* Makes the collected changes a pending commit, and forgets them, if the leases cover it. */
bool lease_try_commit(const struct footprint *footprint);
/* Takes or releases the lock in one of the slot's `thin_locks`, unless the term has ended. */
bool lease_try_flip_lock(uint32_t record);

/* Call it after reading the log's head: if false, no other rank has changed a leased page by then.
 */
static inline bool lease_was_called_back(void)
{
    return lease.is_open && !(atomic_load(&rank.slot->lease.gate) & GATE_OPEN);
}

/* Returns once the node has this rank's pending commits in its log. It allocates nothing. */
int lease_flush(void);
/* The same, and the log patches their pages again from there on. It also takes note of a term that
 * was called back. */
int lease_settle_slowly(void);

static inline int lease_settle(void)
{
    return lease.ahead.count > 0 || lease_was_called_back() ? lease_settle_slowly() : DSM_OK;
}

int lease_resume(void);

/* Outside a transaction: after a callback, goes on with the next term if that has begun. */
static inline int lease_follow_callback(void)
{
    return unlikely(lease.has_asked || lease_was_called_back()) ? lease_resume() : DSM_OK;
}

int lease_end_term(void);
/* After an ordinary commit, with the view past it. */
void lease_begin_term(void);

#endif
