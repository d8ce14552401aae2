#include "dsm/rank/view/cache.h"

#include "dsm/base/diff.h"
#include "dsm/rank/commit/changes.h"
#include "dsm/rank/transaction/transaction.h"
#include "dsm/rank/view/fetch.h"
#include "dsm/rank/view/guards.h"
#include "dsm/rank/view/holds.h"

/* An eviction makes room for this part of the cache, so that it works in runs. */
enum { BATCH_FRACTION = 8 };

struct view_cache view_cache;

static uint32_t *cache_item(uint64_t position)
{
    return &view_cache.queue[position % (rank.store.geometry.range >> PARTITION_SHIFT)];
}

void cache_set_size(uint64_t size)
{
    enum { RUNS_IN_CACHE = 16 };
    /* Where reading takes a shadow too, each page counts twice. */
    uint64_t pages = page_at(size) / (guards.trap.read_open_leaks ? 2 : 1);
    view_cache.pages_max = view_cache.evict_at = size ? pages : NEVER;
    view_cache.run_pages =
        max_u64(min_u64(page_at(FETCH_BYTES_MAX), view_cache.pages_max / RUNS_IN_CACHE), 1);
}

void cache_add_page(uint64_t number)
{
    uint64_t index = page_start(number) >> PARTITION_SHIFT;
    struct cached_partition *partition = &view_cache.partitions[index];
    uint16_t bit = bit_in_partition(number);
    view_cache.pages += !(partition->backed & bit);
    partition->backed |= bit;
    if (!partition->queued)
        *cache_item(view_cache.end++) = (uint32_t)index;
    partition->queued = true;
}

void cache_release_pages(uint64_t first, uint64_t count)
{
    for (uint64_t number = first; view_cache.pages > 0 && number < first + count; number++) {
        struct cached_partition *partition = cached_partition_of(number);
        view_cache.pages -= (partition->backed & bit_in_partition(number)) != 0;
        partition->backed &= (uint16_t)~bit_in_partition(number);
    }
    file_discard(&rank.store, file_view(&rank.store, rank.slot_index) + page_start(first),
                 page_start(count));
}

/* Declared stores leave no shadow. */
static void flag_declared_stores(bool set)
{
    for (size_t i = 0; i < tx.lines.list.count; i++) {
        uint64_t number = page_at(tx.lines.list.items[i].offset);
        struct cached_partition *partition = cached_partition_of(number);
        if (tx.lines.list.items[i].written)
            partition->stored = set ? partition->stored | bit_in_partition(number) : 0;
    }
}

/* Through the file, since the fault handler cannot take a trap on a page that was reclaimed. */
static bool has_stores(uint64_t number)
{
    const struct page *page = &view.pages[number];
    if (!page->shadow)
        return false;
    file_read(&rank.store, view.spare_page,
              file_view(&rank.store, rank.slot_index) + page_start(number), view.page_bytes);
    return !diff.equal(view.spare_page, shadow_bytes(page), view.page_bytes);
}

/* New objects need their shadows, whatever they hold. */
static bool may_hold_new_object(const struct page *page)
{
    return changes.needs_hooks && page->shadow &&
           (page->access != ACCESS_READ || (page->flags & PAGE_WRITTEN));
}

static bool must_stay(uint64_t number)
{
    const struct page *page = &view.pages[number];
    return (cached_partition_of(number)->stored & bit_in_partition(number)) ||
           held_access(number) != ACCESS_NONE || may_hold_new_object(page) || has_stores(number);
}

static void close_pages(uint64_t first, uint64_t count)
{
    guards_set(first, count, ACCESS_NONE);
}

/* Returns a bit for each page of the partition that stays. Another thread may be storing, so a page
 * that seems clean is compared again once it is closed. */
static uint16_t close_clean_pages(uint64_t first)
{
    uint64_t end = first + pages_per_partition();
    struct page_run run = {.apply = close_pages};
    uint16_t staying = 0;
    for (uint64_t number = first; number < end; number++) {
        if (must_stay(number))
            staying |= bit_in_partition(number);
        else if (view.pages[number].shadow)
            page_run_add(&run, number);
    }
    page_run_flush(&run);
    for (uint64_t number = first; number < end; number++)
        if (!(staying & bit_in_partition(number)) && has_stores(number))
            staying |= bit_in_partition(number);
    return staying;
}

/* What a transaction that may lose has read still counts, though it is gone. */
static void evict(uint64_t first, uint64_t count)
{
    uint8_t kept_flags = tx_tracks_pages() ? PAGE_READ : 0;
    guards_set(first, count, ACCESS_NONE);
    if (module_is_used())
        kmod_arm(&guards.trap, first, count, false);
    for (uint64_t number = first; number < first + count; number++) {
        struct page *page = &view.pages[number];
        rank_count(COUNT_EVICTED, page->flags & PAGE_PRESENT);
        shadow_drop(page);
        const struct page old = *page;
        *page = page_emptied(&old);
        page->flags |= old.flags & kept_flags;
        page->used_in = old.used_in;
    }
    cache_release_pages(first, count);
    view.reads_forgotten++;
}

void evict_slowly(void)
{
    ASSERT(rank_lock_is_mine);
    struct view_cache *cache = &view_cache;
    fetch_await_pending();
    uint64_t target = cache->pages_max - cache->pages_max / BATCH_FRACTION;
    struct page_run run = {.apply = evict};
    uint64_t pages = cache->pages; /* once the run is applied */
    holds_forget_dead_threads();
    flag_declared_stores(true);
    for (uint64_t left = cache->end - cache->start; left > 0 && pages > target; left--) {
        uint32_t index = *cache_item(cache->start++);
        struct cached_partition *partition = &cache->partitions[index];
        uint64_t first = index * pages_per_partition();
        uint16_t backed = partition->backed;
        uint16_t staying = backed ? close_clean_pages(first) : 0;
        partition->queued = backed & staying;
        if (partition->queued)
            *cache_item(cache->end++) = index;
        if (!(backed & ~staying))
            continue;
        pages -= (uint64_t)__builtin_popcount(backed & ~staying);
        for (uint64_t number = first; number < first + pages_per_partition(); number++)
            if (!(staying & bit_in_partition(number)))
                page_run_add(&run, number);
    }
    page_run_flush(&run);
    flag_declared_stores(false);
    /* The home pages that this rank's commits wrote are the node's to keep. */
    sparse_clear(rank.store.home_pages, rank.store.geometry.range);
    /* When most of the view must stay, looking again at every fetch would be quadratic. */
    cache->evict_at = max_u64(cache->pages_max, cache->pages + cache->pages / BATCH_FRACTION);
}
