#include "dsm/base/memory.h"

#include "dsm/base/error.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

void *sparse_reserve(size_t size, const char *purpose)
{
    void *start = mmap(NULL, size, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start == MAP_FAILED) {
        fail(DSM_ENOMEM,
             "cannot reserve %zu MiB of addresses for %s: %s. Give a smaller --heap-size, or lift "
             "`ulimit -v` and vm.overcommit_memory=2.",
             size >> 20, purpose, strerror(errno));
        return NULL;
    }
    madvise(start, size, MADV_DONTDUMP);
    /* One touched entry of a sparse table must not cost a huge page. */
    madvise(start, size, MADV_NOHUGEPAGE);
    return start;
}

void sparse_fill_in_order(void *start, size_t size)
{
    madvise((uint8_t *)start + MIB, size - MIB, MADV_HUGEPAGE);
}

void sparse_clear(void *start, size_t size)
{
    madvise(start, size, MADV_DONTNEED);
}

void sparse_release(void *start, size_t size)
{
    if (start)
        munmap(start, size);
}

static void *or_die(void *memory, size_t size)
{
    if (!memory)
        die("the system has no memory for %zu more bytes of bookkeeping", size);
    return memory;
}

void *allocate(size_t size)
{
    return or_die(malloc(size), size);
}

void *allocate_zeroed(size_t size)
{
    return or_die(calloc(1, size), size);
}

void *array_grow(void *items, size_t *capacity, size_t needed, size_t item_size)
{
    /* Moving a large array takes milliseconds, and room that is never touched is free. */
    uint64_t bytes = needed * item_size;
    bool leaps = bytes > 64 * KIB && bytes < 128 * MIB;
    *capacity = leaps ? (bytes < 16 * MIB ? 16 * MIB : 128 * MIB) / item_size
                      : power_of_two_at_least(max_u64(needed, 16));
    return or_die(realloc(items, *capacity * item_size), *capacity * item_size);
}
