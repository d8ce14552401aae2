#include "dsm/rank/arrays/open.h"

#include "dsm/base/memory.h"
#include "dsm/rank/arrays/follow.h"
#include "dsm/rank/arrays/mappings.h"
#include "dsm/rank/arrays/prefetch.h"
#include "dsm/rank/arrays/request.h"
#include "dsm/rank/arrays/untracked.h"
#include "dsm/rank/transaction/transaction.h"

/* A larger array may be used sparsely, so it gets huge pages only where it is used in order. */
#define DENSE_ARRAY_BYTES_MAX (256 * MIB)

/* A plain transaction must see a snapshot, and be able to roll back. */
static bool is_for_view(uint64_t number)
{
    return page_is_logged(number) || !rank_can_share() ||
           (tx_is_open() && !(tx.flags & DSM_DECLARED));
}

uint64_t arrays_pages_for_view(uint64_t first, uint64_t count)
{
    uint64_t end = round_up(first + 1, pages_per_partition());
    while (end < first + count && in_heap(page_start(end)) && is_for_view(end))
        end += pages_per_partition();
    return min_u64(end - first, count);
}

static void start_request(enum access access)
{
    if (rank_is_banned())
        arrays_give_up();
    request_start(access);
}

/* Returns false if it was refused. */
static bool try_open_wanted(enum array_tracking tracking)
{
    int result = request_open(tracking);
    if (result < 0)
        arrays_give_up();
    return result == DSM_OK;
}

static bool is_in_large_array(uint64_t offset)
{
    const uint64_t most = DENSE_ARRAY_BYTES_MAX + PARTITION_BYTES; /* with its header */
    uint64_t first = offset;
    uint64_t end = offset;
    while (end - first <= most && is_array(&rank.store, first))
        first -= PARTITION_BYTES;
    while (end - first <= most && is_array(&rank.store, end))
        end += PARTITION_BYTES;
    return end - first > most;
}

/* On a huge page, a region costs each rank one fault and is guarded in no time. `number` is the
 * page that is needed now. */
static void make_huge_if_whole(uint64_t number)
{
    const struct page_span *span = rank.slot->arrays.spans;
    if (rank.slot->arrays.span_count == 1 && page_start(span->count) == HUGE_PAGE_BYTES &&
        span->first == region_first_page(span->first) &&
        ((number == span->first && arrays.grants[number - 1].access != ACCESS_NONE &&
          sparse_is_filled_before(view_pointer(page_start(number)))) ||
         !is_in_large_array(page_start(number))))
        store_make_huge(&rank.store, view_pointer(page_start(span->first)));
}

static bool prepare(uint64_t number)
{
    if (is_for_view(number))
        return false;
    arrays_follow_unheld_switches();
    mappings_make_room();
    return mappings_add(number);
}

static bool opens_whole_regions(void)
{
    return rank.store.geometry.nodes == 1 || arrays.is_coarse;
}

/* All of its pages get one access, so that they take one mapping. */
static void want_extent(struct page_span extent, enum access access)
{
    for (uint64_t number = extent.first; number < extent.first + extent.count; number++)
        if (rank.store.geometry.nodes == 1 || arrays.grants[number].access == ACCESS_WRITE)
            access = ACCESS_WRITE;
    start_request(access);
    for (uint64_t number = extent.first; number < extent.first + extent.count; number++)
        request_add(number);
}

/* A transaction may learn of others' releases with no further acquire. */
static enum array_tracking tracking_for(uint64_t number)
{
    if (opens_whole_regions() || tx_is_open())
        return ARRAY_ALWAYS_TRACK;
    return request_pages() >= BULK_PAGES || mapping_of(number)->lost_in_bulk
               ? ARRAY_TRACK_UNLESS_REWRITTEN
               : ARRAY_TRACK_UNLESS_NEW;
}

/* A refusal may come before the news of its cause has, so the caller just tries again. */
static bool try_fault(uint64_t offset, enum access access)
{
    uint64_t number = page_at(offset);
    struct page_span extent = mappings_extent(number);
    bool was_granted = arrays.grants[number].access >= access;
    if (opens_whole_regions()) {
        want_extent(extent, access);
    } else {
        start_request(access);
        if (!was_granted)
            rank.slot->arrays.ahead = prefetch_choose(offset, access, request_add);
    }
    if (!try_open_wanted(tracking_for(number)))
        return false;
    if (was_granted)
        mappings_apply(extent.first, extent.count);
    else
        make_huge_if_whole(number);
    return true;
}

bool arrays_try_fault(uint64_t offset, bool is_store, bool may_be_store)
{
    uint64_t number = page_at(offset);
    do {
        if (!prepare(number))
            return false;
        is_store |= may_be_store && mapping_of(number)->state == MAPPED_FULLY &&
                    arrays.grants[number].access != ACCESS_NONE;
    } while (!try_fault(offset, is_store ? ACCESS_WRITE : ACCESS_READ));
    rank_count(COUNT_FAULTS, 1);
    return true;
}

/* The pages are held, so a shortage of mappings does not guard them again, and they must
 * outlast an acquire. */
uint64_t arrays_try_open(uint64_t first, uint64_t count, enum access access)
{
    struct page_span extent;
    do {
        if (!prepare(first))
            return 0;
        extent = mappings_extent(first);
        count = min_u64(count, extent.first + extent.count - first);
        untracked_close(first, count);
        if (opens_whole_regions()) {
            want_extent(extent, access);
        } else {
            start_request(access);
            for (uint64_t number = first; number < first + count; number++)
                request_add(number);
        }
    } while (!try_open_wanted(ARRAY_ALWAYS_TRACK));
    make_huge_if_whole(first);
    for (uint64_t at = first & ~(pages_per_partition() - 1); at < first + count;
         at += pages_per_partition()) {
        if (mapping_of(at)->state != MAPPED_FULLY)
            mappings_apply(at, pages_per_partition());
    }
    return count;
}
