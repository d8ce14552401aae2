/* Commits packed once for all of the holder's peers, for while ranks have terms. Flushes then keep
 * commits from merging, and packing each for each peer would take most of the holder's time.
 *
 * Such a commit has the bytes of a few small writes for everyone, and notices for a large flush. A
 * peer for which it has more, as their home or in a note, gets it packed apart. */
#ifndef DSM_NODE_COMMON_BATCH_H
#define DSM_NODE_COMMON_BATCH_H

#include "dsm/store/log.h"

enum { COMMON_COMMITS = 4096, COMMON_BYTES = 1 << 20, COMMON_COMMIT_BYTES_MAX = 4096 };

struct common_commit {
    uint64_t start; /* in the log */
    uint64_t end;
    uint64_t at;       /* in `bytes`, before wrapping */
    uint64_t excepted; /* a bit for each peer that needs more, by its number modulo 64 */
    uint32_t size;
};

struct common_batch {
    uint64_t end;
    struct common_commit commits[COMMON_COMMITS]; /* by the number of the commit before */
    uint8_t bytes[COMMON_BYTES];
};

void common_batch_add(struct common_batch *common, struct common_commit *commit,
                      struct log_cursor cursor);

/* The commit at the cursor, which follows `seq`; NULL if it must be packed apart. */
static inline const struct common_commit *common_batch_find(struct common_batch *common,
                                                            const struct log_cursor *cursor,
                                                            uint64_t seq, uint32_t peer)
{
    struct common_commit *commit = &common->commits[seq % COMMON_COMMITS];
    if (unlikely(commit->start != cursor->next ||
                 common->end - commit->at > COMMON_BYTES - 2 * COMMON_COMMIT_BYTES_MAX))
        common_batch_add(common, commit, *cursor);
    return (commit->excepted >> peer % 64 & 1) || commit->end > cursor->end ? NULL : commit;
}

#endif
