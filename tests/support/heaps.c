#include "tests/support/heaps.h"

#include "tests/support/processes.h"

#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { DESCRIPTORS_SEARCHED = 64, SLABS_A_COMMIT = 4 * SLABS_A_PARTITION };

struct slab {
    struct slab *next;
    struct slab *other;
    uint64_t value;
    uint64_t data[SLAB_BYTES / sizeof(uint64_t) - 3];
};

const char *heap_file(unsigned node, const char *name)
{
    static char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/node-%u/%s", (char *)MUST(getenv("TXDSM_HEAP")), node, name);
    return path;
}

struct stat heap_file_status(unsigned node, const char *name)
{
    struct stat status;
    CHECK_OK(stat(heap_file(node, name), &status));
    return status;
}

void *heap_file_read(unsigned node, const char *name, size_t *size)
{
    struct stat status;
    int fd = open(heap_file(node, name), O_RDONLY | O_CLOEXEC);
    CHECK_OK(fstat(fd, &status));
    void *bytes = MUST(malloc((size_t)status.st_size + 1));
    ssize_t found = read(fd, bytes, (size_t)status.st_size);
    CHECK(found >= 0);
    close(fd);
    *size = (size_t)found;
    return bytes;
}

pid_t node_process(unsigned node)
{
    struct stat log = heap_file_status(node, "log-0"), held;
    struct processes nodes = processes_of_nodes();
    for (size_t i = 0; i < nodes.count * DESCRIPTORS_SEARCHED; i++) {
        char path[64];
        pid_t pid = nodes.pids[i / DESCRIPTORS_SEARCHED];
        snprintf(path, sizeof path, "/proc/%d/fd/%zu", pid, i % DESCRIPTORS_SEARCHED);
        if (stat(path, &held) == 0 && held.st_dev == log.st_dev && held.st_ino == log.st_ino)
            return pid;
    }
    check_failed("no node holds that log");
}

pid_t stop_node(unsigned node)
{
    pid_t pid = node_process(node);
    CHECK_OK(kill(pid, SIGSTOP));
    EVENTUALLY(process_state(pid) == 'T');
    return pid;
}

static struct slab *slab_new(uint64_t value)
{
    struct slab *slab = MUST(dsm_new(DSM_TYPE(struct slab, next, other), 1));
    slab->value = value;
    pattern_fill(slab->data, 0, COUNT_OF(slab->data), value);
    return slab;
}

NOINLINE void slabs_bind(const char *path, enum shape shape, size_t count)
{
    struct slab *first = NULL, *last = NULL;
    for (size_t value = 1; value <= count;) {
        CHECK_OK(dsm_begin(DSM_IRREVOCABLE | DSM_NOSYNC));
        do {
            struct slab *slab = slab_new(value);
            *(last ? &last->next : &first) = slab;
            last = slab;
        } while (value++ % SLABS_A_COMMIT && value <= count);
        last->next = value > count && shape != LIST ? first : NULL;
        CHECK_OK(dsm_commit());
    }
    CHECK_OK(dsm_bind(path, first));
}

NOINLINE void slabs_check(const char *path, size_t count)
{
    const struct slab *first = MUST(dsm_lookup(path)), *slab = first;
    for (size_t value = 1; value <= count; value++, slab = slab->next) {
        CHECK(slab != NULL);
        CHECK_EQ(slab->value, value);
        pattern_check(slab->data, 0, COUNT_OF(slab->data), value);
    }
    CHECK(slab == NULL || slab == first);
}

NOINLINE void churn(void)
{
    DSM_TX(0)
        memset(MUST(dsm_alloc(4000)), 1, 4000);
}
