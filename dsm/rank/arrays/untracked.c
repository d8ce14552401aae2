#include "dsm/rank/arrays/untracked.h"

#include "dsm/rank/arrays/mappings.h"
#include "dsm/rank/arrays/recurrence.h"
#include "dsm/rank/arrays/request.h"
#include "dsm/rank/wait.h"

/* The ranks that have passed a barrier share one time for it, so that one fetch serves them all. */
static uint64_t time_last_acquire(void)
{
    struct array_state *state = &rank.control->arrays;
    if (last_acquire_was_barrier() && atomic_load(&state->timed_barrier) >= arrays.barrier)
        return atomic_load(&state->barrier_time);
    uint64_t time = atomic_fetch_add(&state->clock, 1) + 1;
    if (last_acquire_was_barrier()) {
        raise_to(&state->barrier_time, time);
        raise_to(&state->timed_barrier, arrays.barrier);
    }
    return time;
}

uint64_t untracked_fresh_from(void)
{
    if (arrays.timed_acquires != arrays.acquires)
        arrays.fresh_from = max_u64(arrays.fresh_from, time_last_acquire());
    arrays.timed_acquires = arrays.acquires;
    return arrays.fresh_from;
}

/* A page that is valid stays so while it has an opener. */
void untracked_note_opening(struct page_span span)
{
    for (uint64_t number = span.first; number < span.first + span.count; number++) {
        if (array_page_is_valid(&rank.store, number))
            continue;
        arrays.grants[number].is_untracked = true;
        arrays.untracked_pages++;
        if (!mapping_of(number)->has_untracked)
            arrays.untracked.items[arrays.untracked.count++] =
                (uint32_t)(number / pages_per_partition());
        mapping_of(number)->has_untracked = true;
        recurrence_watch(number, ACCESS_READ);
    }
}

void untracked_close(uint64_t first, uint64_t count)
{
    struct page_run run = {.apply = mappings_close};
    for (uint64_t number = first; arrays.untracked.count > 0 && number < first + count; number++)
        if (arrays.grants[number].is_untracked)
            page_run_add(&run, number);
    page_run_flush(&run);
}

/* One call closes the runs of a stride, since the pages between them are closed already. */
static void add_to_closing(struct page_run *run, uint64_t number)
{
    uint64_t end = run->first + run->count;
    uint64_t gap = number - end;
    bool joins = run->count > 0 && gap < pages_per_partition();
    for (uint64_t at = end; joins && at < number; at++)
        joins = arrays.grants[at].access == ACCESS_NONE;
    page_run_add_all(run, joins ? end : number, joins ? gap + 1 : 1);
}

static void note_loss(uint64_t first, struct page_run *recurring)
{
    struct array_mapping *mapping = mapping_of(first);
    uint64_t lost = 0;
    mapping->has_untracked = false;
    mapping->lost_in_bulk = arrays.untracked_pages >= BULK_PAGES;
    for (uint64_t i = 0; i < pages_per_partition(); i++) {
        if (!arrays.grants[first + i].is_untracked)
            continue;
        if (mapping->lost_in_bulk)
            page_run_add(recurring, first + i);
        lost |= (uint64_t)1 << i;
    }
    recurrence_note_loss(first, lost, ACCESS_READ);
}

void untracked_close_all(void)
{
    uint64_t step = pages_per_partition();
    struct page_run recurring = {.apply = mappings_keep_apart};
    struct page_run closing = {.apply = mappings_close};
    for (uint64_t i = 0; i < arrays.untracked.count; i++)
        note_loss(arrays.untracked.items[i] * step, &recurring);
    page_run_flush(&recurring);
    for (uint64_t i = 0; i < arrays.untracked.count; i++)
        for (uint64_t number = arrays.untracked.items[i] * step, end = number + step; number < end;
             number++)
            if (arrays.grants[number].is_untracked)
                add_to_closing(&closing, number);
    page_run_flush(&closing);
    arrays.untracked.count = arrays.untracked_pages = 0;
}

/* The child is told about a page that could not be fetched, if it touches that. */
void untracked_track_closed(void)
{
    if (rank.store.geometry.nodes == 1 || rank_is_banned() || rank_node_is_lost())
        return;
    request_start(ACCESS_READ);
    for (uint64_t i = 0; i < arrays.mapped.count * pages_per_partition(); i++) {
        uint64_t number = arrays.mapped.items[i / pages_per_partition()] * pages_per_partition() +
                          i % pages_per_partition();
        if (!page_is_mapped(number) ||
            array_mode_at(&rank.store, page_start(number)) != ARRAY_SHARED ||
            !(load_relaxed(&rank.store.array_pages[number].flags) & ARRAY_UNTRACKED) ||
            request_add(number))
            continue;
        if (request_fetch() < 0)
            return;
        request_start(ACCESS_READ);
        request_add(number);
    }
    request_fetch();
}
