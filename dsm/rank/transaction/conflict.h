/* Whether other commits have changed what a transaction read. */
#ifndef DSM_RANK_TRANSACTION_CONFLICT_H
#define DSM_RANK_TRANSACTION_CONFLICT_H

#include "dsm/rank/transaction/lines.h"

struct read_set {
    const struct lines *lines;
    bool open_pages;         /* the pages with PAGE_READ count as read too */
    struct log_mark checked; /* nothing up to here conflicts */
    bool is_unsure;          /* all that was found is a notice of whole pages */
    struct conflict found;   /* zero if the log no longer tells */
};

/* Checks the commits up to the head. With the latch held, none can follow. */
bool conflict_with_latch(struct read_set *reads);
bool conflict_without_latch(struct read_set *reads);

/* Before the rollback: keeps what was found, for tools and the collector. */
void conflict_record(const struct read_set *reads);
/* After a conflict and the rollback: closes the pages that caused it, if the transaction may not
 * have touched them at all. */
void conflict_close_pages(const struct read_set *reads);

#endif
