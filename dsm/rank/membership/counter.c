/* dsm_counter. */
#include "dsm/node/service.h"
#include "dsm/rank/lease/callback.h"
#include "dsm/rank/wait.h"
#include "dsm/store/times.h"

#include <stdio.h>
#include <string.h>

static int read_counter(const char *name, uint64_t *value)
{
    for (size_t i = 0; i < RANK_COUNTERS; i++) {
        if (strcmp(name, rank_counter_names[i]) == 0) {
            *value = slot_counter(rank.slot, i, counter_is_time(i) ? clock_ns() : 0);
            return DSM_OK;
        }
    }
    for (size_t i = 0; i < NODE_COUNTERS_MAX && node_counter_name(i); i++) {
        if (strcmp(name, node_counter_name(i)) == 0) {
            int result = rank_poll_cluster(POLL_COUNTERS, WAIT_LEND);
            *value = atomic_load(&rank.control->cluster.counters[i]);
            return result;
        }
    }
    for (size_t i = 0; node_service.gauge_names[i]; i++) {
        if (strcmp(name, node_service.gauge_names[i]) == 0) {
            int result = node_has_latest() ? DSM_OK : rank_poll_cluster(POLL_COUNTERS, WAIT_LEND);
            rank_latch();
            *value = node_service.gauge(&rank.store, i);
            rank_unlatch();
            return result;
        }
    }
    return fail(DSM_ENOENT, "dsm_counter: there is no counter \"%s\". txdsm.h lists the names.",
                name);
}

int dsm_counter(const char *name, uint64_t *value)
{
    if (!name || !value)
        return fail(DSM_EINVAL, "dsm_counter: the name or the place for the value is NULL");
    /* Either may be in the heap, which must not trap under the lock. */
    char copy[64];
    snprintf(copy, sizeof copy, "%s", name);
    uint64_t found = 0;
    int result = rank_enter("dsm_counter");
    if (result == DSM_OK && (result = rank_leave(read_counter(copy, &found))) == DSM_OK)
        *value = found;
    return result;
}
