#include "dsm/rank/arrays/hints.h"

#include "dsm/rank/arrays/mappings.h"
#include "dsm/rank/arrays/recurrence.h"
#include "dsm/rank/view/holds.h"

enum { EARLY_PROTECTIONS = 3 };

static enum access hinted_access(uint64_t number)
{
    static const enum access accesses[] = {
        [HINT_NONE] = ACCESS_WRITE, [HINT_PROTECT] = ACCESS_READ, [HINT_CLOSE] = ACCESS_NONE};
    return (enum access)max_u64(accesses[load_relaxed(&rank.store.array_pages[number].hint)],
                                held_access(number));
}

static void note_idle_region(uint64_t number)
{
    struct page_span extent = mappings_extent(number);
    for (uint64_t at = extent.first; at < extent.first + extent.count;
         at += pages_per_partition()) {
        mapping_of(at)->is_often_idle = true;
        mapping_of(at)->protections_left = EARLY_PROTECTIONS;
    }
    arrays.has_pages_to_protect = true;
}

/* Where mappings are scarce, a partition's pages stay alike. */
static void take_hints_in(uint64_t index, struct page_run *closing, struct page_run *protecting)
{
    uint64_t first = index * pages_per_partition();
    uint64_t end = first + pages_per_partition();
    uint64_t least = ACCESS_NONE;
    if (!page_is_mapped(first))
        return;
    if (load_relaxed(&rank.store.array_partitions[index].was_idle))
        note_idle_region(first);
    for (uint64_t number = first; arrays.is_coarse && number < end; number++)
        least = max_u64(least, hinted_access(number));
    for (uint64_t number = first; number < end; number++) {
        uint64_t access = max_u64(least, hinted_access(number));
        if (access < arrays.grants[number].access)
            page_run_add(access == ACCESS_NONE ? closing : protecting, number);
    }
}

/* The node may overwrite the ring meanwhile. That only loses advice. */
void hints_take(void)
{
    const struct array_state *state = &rank.control->arrays;
    uint64_t end = load_acquire(&state->hint_count);
    bool has_overflowed = end - arrays.seen_hints > ARRAY_HINTS;
    uint64_t count = has_overflowed ? arrays.mapped.count : end - arrays.seen_hints;
    struct page_run closing = {.apply = mappings_close};
    struct page_run protecting = {.apply = mappings_protect};
    for (uint64_t i = 0, last = 0, index; i < count; i++, last = index) {
        index = has_overflowed ? arrays.mapped.items[i]
                               : load_relaxed(&state->hinted[(end - count + i) % ARRAY_HINTS]);
        if (index == last)
            continue;
        /* No page may wait in both runs at once. */
        if (index != last + 1) {
            page_run_flush(&closing);
            page_run_flush(&protecting);
        }
        take_hints_in(index, &closing, &protecting);
    }
    page_run_flush(&closing);
    page_run_flush(&protecting);
    arrays.seen_hints = end;
}

static bool is_writable(uint64_t first)
{
    bool is_whole = !holds_any(first, pages_per_partition());
    for (uint64_t i = 0; is_whole && i < pages_per_partition(); i++)
        is_whole = arrays.grants[first + i].access == ACCESS_WRITE;
    return is_whole;
}

/* Input is often written once and then only read: protected, it needs no shadow when other nodes
 * fetch it. And what is protected before a release is not compared in the next. */
void hints_protect_early(void)
{
    struct page_run run = {.apply = mappings_protect};
    arrays.has_pages_to_protect = false;
    for (uint64_t i = 0; i < arrays.mapped.count; i++) {
        uint64_t first = arrays.mapped.items[i] * pages_per_partition();
        struct array_mapping *mapping = mapping_of(first);
        if (mapping->state == UNMAPPED || mapping->protections_left == 0)
            continue;
        if (is_writable(first)) {
            mapping->protections_left--;
            arrays.has_pages_to_protect |= mapping->is_often_idle;
            if (mapping->is_often_idle)
                recurrence_note_loss(first, UINT64_MAX, ACCESS_WRITE);
            page_run_add_all(&run, first, pages_per_partition());
        } else if (mapping->is_often_idle) {
            mapping->protections_left = EARLY_PROTECTIONS;
        }
    }
    page_run_flush(&run);
}
