/* The last steps of a commit: the collected changes become a record in the node's log, and the view
 * moves past that record. */
#ifndef DSM_RANK_COMMIT_RECORD_H
#define DSM_RANK_COMMIT_RECORD_H

#include "dsm/store/leases.h"

/* A larger commit needs the token at its node, and its bytes go only to their homes. */
#define BULK_BYTES (128 * KIB)

/* Where a record went. The log stays pinned from record_append to record_apply. */
struct receipt {
    uint64_t start;
    struct log_mark end;
    bool view_is_in_log; /* the log still reaches back to the view's mark */
};

/* Needs the token and the latch, and gives both back. `extra`, if given, adds to the commit. */
void record_append(struct receipt *receipt, const struct lease_wishes *wishes,
                   void (*extra)(struct commit *commit, void *context), void *context);
/* `validated` says that no commit since the view's touched the same bytes. */
void record_apply(const struct receipt *receipt, bool validated);
/* For one that another node has numbered `seq`, and that has come back in the log. */
void record_apply_forwarded(uint64_t seq);
/* The part of those two that a pending commit needs too. */
void record_accept(void);

#endif
