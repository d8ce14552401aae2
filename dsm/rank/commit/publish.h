/* Synchronisation points: a rank's stores outside transactions become a numbered commit. */
#ifndef DSM_RANK_COMMIT_PUBLISH_H
#define DSM_RANK_COMMIT_PUBLISH_H

#include "dsm/rank/commit/changes.h"
#include "dsm/store/commit.h"
#include "dsm/store/operation.h"

struct sync_point {
    uint16_t age;          /* what a fruitless compare counts for */
    bool may_stay_pending; /* no other rank learns of this point without a callback */
    uint64_t barrier;      /* that the rank is about to reach, or 0 */
    /* Runs in the same commit, which is then made even if there is no store. */
    const struct operation *operation;
    uint64_t *result; /* of the operation, if it ran */
};

/* DSM_EBADREF, DSM_ETYPE and DSM_ERACE mean that it dropped a store and published the rest. After
 * DSM_EIO no store is left to publish. */
int publish(const struct sync_point *point);

static inline bool publish_completed(int result)
{
    return result == DSM_OK || result == DSM_EBADREF || result == DSM_ETYPE || result == DSM_ERACE;
}

/* A later failure takes the place of an earlier one, since dsm_last_error describes it. */
static inline int later_failure(int earlier, int later)
{
    return later != DSM_OK ? later : earlier;
}

#endif
