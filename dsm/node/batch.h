/* A part of the log, packed for one other node.
 *
 * That node gets a change's bytes if it is their home or holds their partition, and otherwise a
 * notice. Commits that have only notices for it merge into one, in which a place that changed
 * often stands once. So a node's log has gaps in its numbers, but never before a commit with bytes.
 * A stored heap's nodes log every number, so there no commits merge. */
#ifndef DSM_NODE_BATCH_H
#define DSM_NODE_BATCH_H

#include "dsm/node/common_batch.h"

struct node;

enum { RECENT_NOTICES = 1024, SMALL_COMMITS = 4096, SMALL_COMMIT_NOTICES = 6 };

/* The notices of a commit that has only a few writes, so that it is read once for all nodes. */
struct small_commit {
    uint64_t start; /* in the log */
    uint32_t size;
    uint16_t count;
    uint16_t deciding; /* this many notices are enough to tell who gets the commit's bytes */
    struct entry notices[SMALL_COMMIT_NOTICES];
};

struct recent_notices {
    uint32_t at[RECENT_NOTICES];  /* where a batch has put the notice for a place, by its hash */
    struct small_commit *commits; /* by the number of the commit before; NULL with one peer */
    struct common_batch *common;  /* likewise */
};

/* The most that a batch takes from the log, less one entry. */
#define BATCH_BYTES (256 * LOG_UNIT_BYTES)
_Static_assert(256 * KIB / (2 * sizeof(struct entry)) < COMMITS_MERGED_MAX, "a gap has a bound");

/* By so much at most, notices may outgrow the entries that they stand for. */
#define BATCH_SPARE_BYTES (4 * KIB)

static inline size_t batch_size_max(uint64_t from, uint64_t to)
{
    return min_u64(to - from, BATCH_BYTES + 2 * (uint64_t)PAGE_BYTES_MAX) + BATCH_SPARE_BYTES;
}

struct batch_start {
    uint64_t position;
    uint64_t seq; /* the last whole commit before it */
    bool is_inside_commit;
};

void batch_open(struct node *node);
void batch_close(struct node *node);
/* Packs from `*from` towards `to`, which ends a commit, and advances `*from`. Returns the size. */
size_t batch_pack(struct node *node, uint32_t peer, struct batch_start *from, uint64_t to,
                  uint8_t *bytes);

#endif
