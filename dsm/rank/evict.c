#include "dsm/rank/evict.h"

#include "dsm/base/diff.h"
#include "dsm/rank/changes.h"
#include "dsm/rank/fetch.h"
#include "dsm/rank/touches.h"
#include "dsm/rank/transaction.h"

#include <sys/mman.h>

/* An eviction makes room for this part of the cache, so that it works in runs. */
enum { BATCH_FRACTION = 8 };

/* Declared stores leave no shadow. */
static void flag_declared_stores(bool set)
{
    for (size_t i = 0; i < tx.lines.list.count; i++)
        if (tx.lines.list.items[i].written)
            view.cache.partitions[tx.lines.list.items[i].offset >> PARTITION_SHIFT].stays = set;
}

static bool is_unchanged(uint64_t number)
{
    const struct page *page = &view.pages[number];
    return diff.equal(view_bytes(page_start(number), ACCESS_READ), shadow_bytes(page),
                      view.page_bytes);
}

/* Another thread may be storing, so a page is compared again once it is closed. */
static bool close_if_clean(uint64_t first)
{
    uint64_t end = first + pages_per_partition();
    bool has_shadows = false;
    for (uint64_t number = first; number < end; number++) {
        const struct page *page = &view.pages[number];
        /* New objects need their shadows, whatever they hold. */
        if ((page->flags & PAGE_EXCLUSIVE) ||
            (page->shadow && (changes.hooked || !is_unchanged(number))))
            return false;
        has_shadows |= page->shadow != 0;
    }
    if (has_shadows)
        view_guard(first, end - first, ACCESS_NONE);
    for (uint64_t number = first; has_shadows && number < end; number++)
        if (view.pages[number].shadow && !is_unchanged(number))
            return false;
    return true;
}

/* What a transaction that may lose has read still counts, though it is gone. */
static void evict(uint64_t first, uint64_t count)
{
    uint8_t kept_flags = PAGE_LISTED | (tx_tracks_pages() ? PAGE_READ : 0);
    view_guard(first, count, ACCESS_NONE);
    if (module_is_used())
        kmod_arm(&view.trap, first, count, false);
    for (uint64_t number = first; number < first + count; number++) {
        struct page *page = &view.pages[number];
        rank_count(COUNT_EVICTED, page->flags & PAGE_PRESENT);
        view_drop_shadow(page);
        *page = (struct page){.flags = page->flags & kept_flags, .used_in = page->used_in};
    }
    view_release_memory(first, count);
    view.reads_forgotten++;
}

void evict_slowly(void)
{
    struct view_cache *cache = &view.cache;
    uint64_t target = cache->pages_max - cache->pages_max / BATCH_FRACTION;
    struct page_run run = {.apply = evict};
    uint64_t going = 0;
    touches_absorb();
    fetch_settle();
    flag_declared_stores(true);
    for (uint64_t left = cache->end - cache->start; left > 0 && cache->pages - going > target;
         left--) {
        uint32_t index = *view_cache_item(cache->start++);
        struct cached_partition *partition = &cache->partitions[index];
        uint64_t first = index * pages_per_partition();
        if (partition->backed && (partition->stays || partition->holds || !close_if_clean(first))) {
            *view_cache_item(cache->end++) = index;
            continue;
        }
        partition->queued = false;
        if (!partition->backed)
            continue;
        if (first != run.first + run.count) {
            page_run_flush(&run);
            going = 0;
        }
        going += (uint64_t)__builtin_popcount(partition->backed);
        for (uint64_t i = 0; i < pages_per_partition(); i++)
            page_run_add(&run, first + i);
    }
    page_run_flush(&run);
    flag_declared_stores(false);
    /* The home pages that its commits wrote are the node's to keep. */
    madvise(rank.store.home_pages, rank.store.geometry.range, MADV_DONTNEED);
    /* When most of it must stay, looking again at every fetch would be quadratic. */
    cache->evict_at = max_u64(cache->pages_max, cache->pages + cache->pages / BATCH_FRACTION);
}
