/* The open pages that this rank's leases may not cover. A plain transaction counts every open page
 * as read, and must not have to look at them all. */
#ifndef DSM_RANK_LEASE_OPEN_PAGES_H
#define DSM_RANK_LEASE_OPEN_PAGES_H

#include "dsm/rank/view/view.h"
#include "dsm/store/leases.h"

int open_pages_create(void);
void open_pages_destroy(void);
/* These pages have come to count as read. It allocates nothing. */
void open_pages_note(uint64_t first, uint64_t count);

bool open_pages_are_leased(void);
/* With the latch. */
void open_pages_find_callees(struct callees *callees);
/* Shows `most` of those that are not leased, and goes on from there the next time. */
void open_pages_visit(uint64_t most, void (*visit)(uint64_t number));

#endif
