#include "dsm/rank/ranges.h"

#include "dsm/rank/checks.h"
#include "dsm/rank/evict.h"
#include "dsm/rank/fork.h"

/* Of partitions. */
struct range {
    uint64_t first;
    uint64_t last;
};

/* As many as one system call can have. */
enum { HELD_MAX = 1024 + 1 };

static struct {
    struct range items[HELD_MAX];
    uint64_t start;
    uint64_t end;
} held;

static void count_holds(struct range range, int change)
{
    for (uint64_t i = range.first; i <= range.last; i++) {
        uint16_t *holds = &view.cache.partitions[i].holds;
        view.cache.held_pages -= *holds ? pages_per_partition() : 0;
        *holds = (uint16_t)(*holds + change);
        view.cache.held_pages += *holds ? pages_per_partition() : 0;
    }
}

void ranges_release_slowly(void)
{
    while (held.start < held.end)
        count_holds(held.items[held.start++ % HELD_MAX], -1);
}

static void hold(struct range range)
{
    /* These may be from an earlier job of this process. */
    if (view.cache.held_pages == 0)
        held.start = held.end;
    while (held.end - held.start == HELD_MAX || view.cache.held_pages > view.cache.pages_max / 2) {
        count_holds(held.items[held.start++ % HELD_MAX], -1);
        view.cache.evict_at = view.cache.pages_max;
    }
    count_holds(held.items[held.end++ % HELD_MAX] = range, 1);
    evict_if_full();
}

/* Returns how many of the bytes, from the first on, lie in partitions in use. */
static uint64_t open_range(uint64_t offset, uint64_t size, bool for_writing)
{
    uint64_t end = offset + view_bytes_in_use(offset, size);
    if (end == offset)
        return 0;
    uint64_t count = page_at(end - 1) - page_at(offset) + 1;
    enum access access = for_writing ? ACCESS_WRITE : ACCESS_READ;
    if (unlikely(view.cache.pages_max != NEVER))
        hold((struct range){offset >> PARTITION_SHIFT, (end - 1) >> PARTITION_SHIFT});
    view_open(page_at(offset), count, access, count > 1 ? PATIENCE_RUN : PATIENCE_TRAP);
    if (unlikely(rank.checks))
        checks_keep_open(offset, end - offset);
    return end - offset;
}

void ranges_open_for_kernel(uintptr_t address, size_t size, bool for_writing)
{
    uint64_t offset = offset_of_address((const void *)address);
    if (size == 0 || rank_lock_is_mine)
        return;
    if (rank.phase == RANK_FORKED) {
        fork_open(page_at(offset), page_at(offset + size - 1) - page_at(offset) + 1);
        return;
    }
    rank_lock_unparked();
    if (unlikely(rank.checks))
        checks_on_kernel_access(offset, for_writing);
    open_range(offset, size, for_writing);
    rank_unlock();
}

int dsm_prefetch(const void *shared, size_t size, int for_writing)
{
    int result = rank_enter("dsm_prefetch");
    if (result != DSM_OK)
        return result;
    uint64_t offset = offset_of_address(shared);
    if (size > 0 &&
        (!in_heap(offset) || !in_heap(size) || open_range(offset, size, for_writing) < size))
        result = fail(DSM_EINVAL, "dsm_prefetch: the %zu bytes at %p are not all in shared objects",
                      size, shared);
    return rank_leave(result);
}
