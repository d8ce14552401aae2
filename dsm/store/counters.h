/* What ranks and nodes count. */
#ifndef DSM_STORE_COUNTERS_H
#define DSM_STORE_COUNTERS_H

#include <stdbool.h>
#include <stddef.h>

/* What a rank spends its time on. */
enum time_kind {
    TIME_PROGRAM,
    TIME_AWAIT,
    TIME_BARRIER,
    TIME_LOCK,
    TIME_COMMIT,
    TIME_TRAP,
    TIME_FETCH,
    TIME_KINDS
};

enum rank_counter {
    COUNT_COMMITS,
    COUNT_RETRIES,
    COUNT_RESERVATIONS,
    COUNT_LATCH_WAITS,
    COUNT_FAULTS,
    COUNT_FETCHES,
    COUNT_FETCHED,
    COUNT_COMPARES,
    COUNT_EXCLUSIVE,
    COUNT_EVICTED,
    COUNT_LATCHES,
    COUNT_LEASED,
    COUNT_LEASED_LOCKS,
    COUNT_CALLBACKS,
    COUNT_TIMES, /* one for each time_kind, so this stays last */
    RANK_COUNTERS = COUNT_TIMES + TIME_KINDS
};

static inline bool counter_is_time(size_t counter)
{
    return counter >= COUNT_TIMES;
}

enum node_counter {
    COUNT_MESSAGES,
    COUNT_BYTES,
    COUNT_TOKEN_MOVES,
    COUNT_IMAGES,
    COUNT_ONE_SIDED,
    COUNT_SERVED,
    COUNT_LOG_FLUSHES,
    COUNT_LOG_BYTES,
    COUNT_CHECKPOINTS,
    COUNT_SEGMENTS_READ,
    COUNT_SEGMENTS_WRITTEN,
    COUNT_REPLAYED_BYTES,
    COUNT_FORWARDED,
    COUNT_ARRAY_SENT,
    COUNT_ARRAY_MOVES,
    COUNT_ARRAY_DEMOTED,
    COUNT_ARRAY_PROMOTED,
    NODE_COUNTERS, /* the service's own follow */
    NODE_COUNTERS_MAX = 48
};

extern const char *const rank_counter_names[RANK_COUNTERS];
extern const char *const node_counter_names[NODE_COUNTERS];

/* Whether the cluster's figure is the largest of the nodes' rather than their sum. */
bool counter_is_maximum(const char *name);

#endif
