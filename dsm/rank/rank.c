#include "dsm/rank/rank.h"

#include "dsm/rank/wait.h"

#include <poll.h>

struct rank rank;

int rank_refuse(const char *call)
{
    bool forked = rank.phase == RANK_FORKED;
    rank_unlock();
    if (forked)
        return fail(DSM_ESTATE,
                    "%s: this process was forked from a rank and is not one itself. "
                    "Make the call in the parent, or exec first.",
                    call);
    return fail(DSM_ESTATE, "%s: this process is in no job. Call dsm_init first.", call);
}

void rank_latch_slowly(void)
{
    ASSERT(rank_lock_is_mine && !latch_is_mine);
    while (!latch_wait(rank.control, rank.slot_index)) {
        /* This may be the thread that would otherwise see the socket close. */
        if (rank_node_is_lost() || poll(&(struct pollfd){.fd = rank.socket_fd}, 1, 0) > 0)
            die("this rank's node is gone, so the job cannot go on");
        atomic_store(&rank.control->latch.is_stuck, true);
        store_call_node(&rank.store);
    }
}
