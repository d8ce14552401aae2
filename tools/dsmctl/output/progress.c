#include "tools/dsmctl/output/progress.h"

#include "dsm/base/basics.h"

#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum { TICK_MS = 500 };

static pthread_t ticker;
static int stop_fd = -1;

static struct {
    const uint64_t *_Atomic word;
    uint64_t start;
    uint64_t divisor;
    const char *things;
} tally;

static void show(const char *activity, uint64_t elapsed_ns)
{
    char done[64] = "";
    const uint64_t *word = atomic_load(&tally.word);
    if (word) {
        uint64_t now = __atomic_load_n(word, __ATOMIC_RELAXED);
        snprintf(done, sizeof done, ", %" PRIu64 " %s", (now - tally.start) / tally.divisor,
                 tally.things);
    }
    dprintf(STDERR_FILENO, "\r%s... %.1f s%s\033[K", activity, (double)elapsed_ns / SECOND, done);
}

static void *tick(void *activity)
{
    uint64_t started_ns = clock_ns();
    bool shown = false;
    for (struct pollfd stop = {stop_fd, POLLIN, 0}; poll(&stop, 1, TICK_MS) <= 0; shown = true)
        show(activity, clock_ns() - started_ns);
    if (shown)
        dprintf(STDERR_FILENO, "\r\033[K");
    return NULL;
}

void progress_count(const void *count, uint64_t start, uint64_t divisor, const char *things)
{
    tally.start = start;
    tally.divisor = divisor;
    tally.things = things;
    atomic_store(&tally.word, count);
}

void progress_begin(const char *activity)
{
    atomic_store(&tally.word, NULL);
    stop_fd = isatty(STDERR_FILENO) ? eventfd(0, EFD_CLOEXEC) : -1;
    if (stop_fd >= 0 && pthread_create(&ticker, NULL, tick, (void *)activity) != 0) {
        close(stop_fd);
        stop_fd = -1;
    }
}

void progress_end(void)
{
    if (stop_fd < 0)
        return;
    eventfd_write(stop_fd, 1);
    pthread_join(ticker, NULL);
    close(stop_fd);
    stop_fd = -1;
}
