/* Sleeping until another thread or process has news. Ringing is free while nobody sleeps. */
#ifndef DSM_BASE_BELL_H
#define DSM_BASE_BELL_H

#include "dsm/base/basics.h"

struct bell {
    _Atomic uint32_t state; /* the number of rings, doubled, plus 1 while someone listens */
    bool is_slow; /* its news never comes soon, so spinning would only keep others off the core */
};

/* Returns early on a signal or a change of the word. */
void futex_sleep(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns);
void futex_wake(_Atomic uint32_t *word, int count);
void pause_for(uint64_t duration_ns);

/* Spins briefly, then sleeps, until `ready` (true) or the deadline (false). */
bool bell_wait(struct bell *bell, bool (*ready)(void *context), void *context,
               uint64_t deadline_ns);

void bell_wake(struct bell *bell);
/* Also wakes those whom a ringer that died half way left asleep. */
void bell_wake_surely(struct bell *bell);

/* For a caller that has made a full fence since it stored the news. */
static inline void bell_ring_fenced(struct bell *bell)
{
    if (unlikely(atomic_load(&bell->state) & 1))
        bell_wake(bell);
}

static inline void bell_ring(struct bell *bell)
{
    atomic_thread_fence(memory_order_seq_cst);
    bell_ring_fenced(bell);
}

#endif
