/* Ending other ranks' terms, for a commit that meets their leases or must see their commits. */
#ifndef DSM_RANK_LEASE_CALLBACK_H
#define DSM_RANK_LEASE_CALLBACK_H

#include "dsm/rank/lease/lease.h"
#include "dsm/rank/stored/load.h"
#include "dsm/rank/wait.h"

int callback_clear_way(const struct footprint *footprint, bool may_forward);

/* As changes_take_token. On DSM_OK the commit meets no lease in force. One that must wait for
 * another node is better sent, so it gets TOKEN_IS_ELSEWHERE if `may_forward`. */
static inline int callback_take_token(const struct footprint *footprint, bool may_forward)
{
    int result = changes_take_token(may_forward);
    return result == DSM_OK && unlikely(others_have_terms(&rank.store, rank.slot->rank))
               ? callback_clear_way(footprint, may_forward)
               : result;
}

/* With the token reserved: returns once no rank has a term, or the reservation has lapsed. */
int callback_all(void);

/* Whether the node's log has every commit that has returned on any rank. */
static inline bool node_has_latest(void)
{
    return atomic_load(&rank.control->token.is_here) && no_seat_has_term(rank.control);
}

int await_latest_slowly(enum wait_mode mode);

/* Waits until it has those that have returned by now. No term ends for it. */
static inline int await_latest(enum wait_mode mode)
{
    return node_has_latest() ? DSM_OK : await_latest_slowly(mode);
}

#endif
