/* When a transaction reserves the token before it starts, and for how long. No I/O. */
#ifndef DSM_RANK_TRANSACTION_CONTENTION_H
#define DSM_RANK_TRANSACTION_CONTENTION_H

#include "dsm/base/basics.h"

struct contention {
    unsigned losses;   /* in a row */
    unsigned pressure; /* rises with each loss and falls with each win */
    uint64_t started_ns;
    uint64_t last_ns;     /* how long the last losing attempt ran */
    uint64_t shortest_ns; /* and the shortest of this streak */
};

enum {
    LOSSES_BEFORE_RESERVING = 2,
    PRESSURE_OF_A_LOSS = 4,
    PRESSURE_HIGH = 32,
    PRESSURE_BONUS = 96
};
#define HOLD_MIN_NS (2 * MILLISECOND)
#define HOLD_DOUBLING_MAX_NS SECOND

/* 0 for no reservation. The hold doubles at first, and then grows by steps, so that any transaction
 * wins in the end, and one that waits for another rank's commit does not wait ever longer. A
 * reservation ends all `terms`, so the more there are, the more losses come first. */
static inline uint64_t contention_hold_ns(const struct contention *contention, uint32_t terms)
{
    if (likely(contention->losses < LOSSES_BEFORE_RESERVING &&
               contention->pressure < PRESSURE_HIGH))
        return 0;
    if (terms > 1 && terms >> min_u64(contention->losses, 31) > 0)
        return 0;
    if (contention->losses == 0)
        return HOLD_MIN_NS;
    return max_u64(max_u64(HOLD_MIN_NS, min_u64(2 * contention->last_ns, HOLD_DOUBLING_MAX_NS)),
                   contention->shortest_ns * contention->losses);
}

/* `costly` says that a lost attempt wastes more than waiting for the token would. When most such
 * attempts lose, the next transactions reserve it from the start. */
static inline void contention_lost(struct contention *contention, uint64_t now_ns, bool costly)
{
    contention->last_ns = contention->losses ? now_ns - contention->started_ns : 0;
    contention->shortest_ns = contention->losses > 1
                                  ? min_u64(contention->shortest_ns, contention->last_ns)
                                  : contention->last_ns;
    contention->losses++;
    if (costly && contention->pressure < PRESSURE_HIGH) {
        contention->pressure += PRESSURE_OF_A_LOSS;
        if (contention->pressure >= PRESSURE_HIGH)
            contention->pressure += PRESSURE_BONUS;
    }
}

static inline void contention_ended(struct contention *contention)
{
    contention->losses = 0;
    contention->pressure -= contention->pressure > 0;
}

#endif
