/* What the txdsm programs share: failing loudly, and reading counters. */
#ifndef BENCH_TXDSM_JOB_H
#define BENCH_TXDSM_JOB_H

#include "bench/common/meter.h"
#include "bench/common/team.h"
#include "bench/workloads/tree.h"

#include <txdsm.h>

static inline void must(int code)
{
    if (code < 0)
        quit("%s", dsm_last_error());
}

static inline void *must_have(void *object)
{
    if (!object)
        quit("%s", dsm_last_error());
    return object;
}

static inline struct tree *new_tree_node(void)
{
    return must_have(dsm_new(DSM_TYPE(struct tree, left, right, parent), 1));
}

double counter(const char *name);
/* The path of an object that a rank keeps for others to find. It lasts until the next call. */
const char *path_of_rank(int rank);

/* Its objects show what was committed, where a rank's own would show just what it stored. */
static inline int next_rank(void)
{
    return (dsm_rank() + 1) % dsm_size();
}

#endif
