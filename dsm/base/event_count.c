#include "dsm/base/event_count.h"

#include <limits.h>
#include <linux/futex.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Whoever we wait for may need this core, so most of the spinning yields. */
enum { SPINS = 64, SPIN_MISSES_MAX = 4, SPIN_RETRY_WAITS = 32, LONG_WAITS_MAX = 3 };
#define YIELD_NS TUNABLE(YIELD_NS, 400 * MICROSECOND)

void futex_sleep(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns)
{
    struct timespec timeout = {(time_t)(timeout_ns / SECOND), (long)(timeout_ns % SECOND)};
    syscall(SYS_futex, word, FUTEX_WAIT, expected, timeout_ns == NEVER ? NULL : &timeout, NULL, 0);
}

void futex_wake(_Atomic uint32_t *word, int count)
{
    syscall(SYS_futex, word, FUTEX_WAKE, count, NULL, NULL, 0);
}

void pause_for(uint64_t duration_ns)
{
    _Atomic uint32_t never_changes = 0;
    futex_sleep(&never_changes, 0, duration_ns);
}

/* Spinning is in vain while the other side needs this core, so after a miss it is tried rarely. */
static bool spin_until(bool (*ready)(void *), void *context)
{
    static _Thread_local unsigned misses;
    for (int i = misses < SPIN_MISSES_MAX || misses % SPIN_RETRY_WAITS == 0 ? SPINS : 1; i > 0;
         i--) {
        if (ready(context)) {
            misses = i > 1 && i < SPINS ? 0 : misses;
            return true;
        }
        cpu_relax();
    }
    misses++;
    return false;
}

bool yield_until(bool (*ready)(void *context), void *context, uint64_t until_ns)
{
    do {
        sched_yield();
        if (ready(context))
            return true;
    } while (clock_ns() < until_ns);
    return false;
}

bool event_sleep(struct event_count *event, bool (*ready)(void *context), void *context,
                 uint64_t deadline_ns)
{
    for (;;) {
        uint32_t state = atomic_fetch_or(&event->state, 1) | 1;
        atomic_thread_fence(memory_order_seq_cst);
        if (ready(context))
            return true;
        uint64_t now_ns = clock_ns();
        if (now_ns >= deadline_ns)
            return false;
        futex_sleep(&event->state, state, deadline_ns == NEVER ? NEVER : deadline_ns - now_ns);
        if (ready(context))
            return true;
    }
}

bool event_wait(struct event_count *event, bool (*ready)(void *context), void *context,
                uint64_t deadline_ns)
{
    /* After a run of long waits, the next is likely to be long too. */
    static _Thread_local unsigned long_waits;
    if (event->is_slow)
        return event_sleep(event, ready, context, deadline_ns);
    if (spin_until(ready, context))
        return true;
    uint64_t start_ns = clock_ns();
    bool woken = (long_waits < LONG_WAITS_MAX &&
                  yield_until(ready, context, min_u64(deadline_ns, start_ns + YIELD_NS))) ||
                 event_sleep(event, ready, context, deadline_ns);
    long_waits = clock_ns() - start_ns > 2 * YIELD_NS ? long_waits + 1 : 0;
    return woken;
}

void event_wake(struct event_count *event)
{
    uint32_t state = atomic_load(&event->state);
    if ((state & 1) && atomic_compare_exchange_strong(&event->state, &state, state + 1))
        futex_wake(&event->state, INT_MAX);
}

void event_wake_all(struct event_count *event)
{
    atomic_fetch_add(&event->state, 2);
    futex_wake(&event->state, INT_MAX);
}
