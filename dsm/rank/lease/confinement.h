/* A transaction that sees its rank's pending commits comes after them, at a commit that its
 * snapshot has not reached. So it is confined to pages that cannot change until then. Before it
 * looks at any other, those commits are numbered and its snapshot moves there. Otherwise two ranks
 * could each see their own commit and not the other's. */
#ifndef DSM_RANK_LEASE_CONFINEMENT_H
#define DSM_RANK_LEASE_CONFINEMENT_H

#include "dsm/rank/lease/lease.h"

/* Like a fetch, all of these allocate nothing, and end the process if they fail. Pages that are not
 * leased may be dropped. */
void confinement_end(void);
void confinement_check(uint64_t first, uint64_t count);
void confinement_check_open_pages(void);

/* Before the transaction loads or stores in these pages. */
static inline void confinement_look(uint64_t first, uint64_t count)
{
    if (lease.is_confined && unlikely(count > 1 || !lease_covers_read(first)))
        confinement_check(first, count);
}

/* `size` is not 0. */
static inline void confinement_look_at(uint64_t offset, uint64_t size)
{
    if (lease.is_confined)
        confinement_look(page_at(offset), page_at(offset + size - 1) - page_at(offset) + 1);
}

/* Before it may use open pages, which takes no trap. */
static inline void confinement_look_at_open_pages(void)
{
    if (lease.is_confined)
        confinement_check_open_pages();
}

#endif
