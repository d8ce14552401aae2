/* Moving the view forward through the log. Changes are patched in, not invalidated, wherever the
 * log has their bytes, and unpublished stores are spared. */
#ifndef DSM_RANK_VIEW_CATCH_UP_H
#define DSM_RANK_VIEW_CATCH_UP_H

#include "dsm/rank/hooks.h"
#include "dsm/rank/view/fetch.h"

/* Outside transactions, before the view moves or another snapshot is taken. */
static inline void view_unfreeze(void)
{
    if (unlikely(view.frozen))
        rank_hooks.release_snapshot();
}

/* Keeps the log readable from `position` on. Returns false if it is trimmed past there. */
static inline bool log_try_pin(uint64_t position)
{
    atomic_store(&rank.slot->log_pin, position);
    return position >= atomic_load(&rank.control->tail.position);
}

static inline void log_unpin(void)
{
    store_relaxed(&rank.slot->log_seen, view.mark.position);
    store_release(&rank.slot->log_pin, NOT_READING);
}

struct log_mark catch_up_head(void);
/* Applies the pinned log from the view's mark up to `end`. */
void catch_up_to(uint64_t end);
/* Moves a frozen view to a later commit that the node has, and that has bytes of its own. */
void catch_up_frozen(uint64_t seq);
/* Fetches a present page again, and merges it with its unpublished stores. */
void catch_up_page(uint64_t number);
int catch_up_slowly(void);

/* Brings every present page to one commit, the node's newest. DSM_ERACE means that it did, and
 * dropped an unpublished store to a reference that another rank had changed. */
static inline int catch_up(void)
{
    if (likely(view.mark.position == load_acquire(&rank.control->head.position) &&
               view.ahead_seq <= view.mark.seq && !fetcher.is_pending))
        return DSM_OK;
    return catch_up_slowly();
}

#endif
