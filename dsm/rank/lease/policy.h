/* Which leases a rank asks for, and when it asks for a term. Nothing here bears on what a
 * transaction sees. */
#ifndef DSM_RANK_LEASE_POLICY_H
#define DSM_RANK_LEASE_POLICY_H

#include "dsm/rank/lease/lease.h"

int policy_create(void);
void policy_destroy(void);

/* Once before each ordinary commit, with its changes collected. The items last until the next.
 * With no `footprint` it asks for nothing. */
struct lease_wishes policy_wishes(const struct footprint *footprint);
void policy_note_leased(void);
void policy_note_end_of_term(void);
bool policy_terms_pay(void);
/* Whether the rank may soon need no token for commits like the last. */
bool policy_expects_leases(void);
/* Another rank had the lock. */
void policy_note_queueing(uint64_t key);

#endif
