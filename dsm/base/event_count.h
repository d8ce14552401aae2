/* Sleeping until another thread or process has news. Ringing is free while nobody sleeps. */
#ifndef DSM_BASE_EVENT_COUNT_H
#define DSM_BASE_EVENT_COUNT_H

#include "dsm/base/basics.h"

struct event_count {
    _Atomic uint32_t state; /* the number of rings, doubled, plus 1 while someone listens */
    bool is_slow; /* its news never comes soon, so spinning would only keep others off the core */
};

/* Returns early on a signal or a change of the word. */
void futex_sleep(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns);
void futex_wake(_Atomic uint32_t *word, int count);
void pause_for(uint64_t duration_ns);

/* Offers the core to others until `ready` (true) or that time (false). */
bool yield_until(bool (*ready)(void *context), void *context, uint64_t until_ns);

/* Spins briefly, then sleeps, until `ready` (true) or the deadline (false). */
bool event_wait(struct event_count *event, bool (*ready)(void *context), void *context,
                uint64_t deadline_ns);
/* The same without spinning first. */
bool event_sleep(struct event_count *event, bool (*ready)(void *context), void *context,
                 uint64_t deadline_ns);

void event_wake(struct event_count *event);
/* Also wakes those whom a ringer that died half way left asleep. */
void event_wake_all(struct event_count *event);

/* For a caller that has made a full fence since it stored the news. */
static inline void event_notify_after_fence(struct event_count *event)
{
    if (unlikely(atomic_load(&event->state) & 1))
        event_wake(event);
}

static inline void event_notify(struct event_count *event)
{
    atomic_thread_fence(memory_order_seq_cst);
    event_notify_after_fence(event);
}

#endif
