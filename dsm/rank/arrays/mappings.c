#include "dsm/rank/arrays/mappings.h"

#include "dsm/rank/view/guards.h"
#include "dsm/rank/view/holds.h"

#include <sys/mman.h>

enum { LOOK_OF_THE_VIEW = ACCESS_WRITE + 1, LOOK_APART };

static unsigned look_of(uint64_t number)
{
    enum mapping_state state = mapping_of(number)->state;
    return state < MAPPED_GUARDED    ? LOOK_OF_THE_VIEW
           : state == MAPPED_GUARDED ? ACCESS_NONE
                                     : arrays.grants[number].access +
                                           arrays.grants[number].is_apart * (unsigned)LOOK_APART;
}

/* The partition after these pages is in the heap, whose last one is never used. */
static void count_edges(uint64_t first, uint64_t count)
{
    for (uint64_t at = first & ~(pages_per_partition() - 1); at <= first + count;
         at += pages_per_partition()) {
        uint8_t edges = 0;
        for (uint64_t number = at; number < at + pages_per_partition(); number++)
            edges = (uint8_t)(edges + (look_of(number) != look_of(number - 1)));
        arrays.edges = arrays.edges + edges - mapping_of(at)->edges;
        mapping_of(at)->edges = edges;
    }
}

static bool try_protect(uint64_t first, uint64_t count, enum access access)
{
    return trap_try_protect_uncounted(&guards.trap, page_start(first), page_start(count), access);
}

/* For whole partitions, in a state in which only their ends can start a mapping. */
static void set_closed(uint64_t first, uint64_t count, enum mapping_state state)
{
    for (uint64_t at = first; at < first + count; at += pages_per_partition()) {
        mapping_of(at)->state = (uint8_t)state;
        arrays.edges -= mapping_of(at)->edges;
        mapping_of(at)->edges = 0;
    }
    count_edges(first, 0);
    count_edges(first + count, 0);
}

/* mmap can take a process one past its limit, and then refuses even to merge mappings. So a page in
 * the alias's last partition, which is never used, is a mapping of its own until that happens. */
static void keep_spare_mapping(bool keeps)
{
    mprotect(view.alias + rank.store.geometry.range - PARTITION_BYTES, view.page_bytes,
             keeps ? PROT_NONE : PROT_READ | PROT_WRITE);
}

/* Calls `apply` on whole runs of chosen partitions, since a part of a mapping could not be changed
 * without splitting it. They must not be chosen afterwards. */
static void apply_to_runs(bool (*is_chosen)(uint64_t first),
                          void (*apply)(uint64_t first, uint64_t count))
{
    uint64_t step = pages_per_partition();
    for (uint64_t i = 0; i < arrays.mapped.count; i++) {
        uint64_t first = arrays.mapped.items[i] * step;
        uint64_t end = first;
        while (is_chosen(end))
            end += step;
        while (end > first && is_chosen(first - step))
            first -= step;
        if (end > first)
            apply(first, end - first);
    }
}

static bool is_open(uint64_t first)
{
    return mapping_of(first)->state > MAPPED_GUARDED;
}

static bool is_open_and_unheld(uint64_t first)
{
    if (!is_open(first))
        return false;
    bool is_held = holds_any(first, pages_per_partition());
    arrays.may_be_open |= is_held;
    return !is_held;
}

/* Mappings with different advice do not merge, and this advice changes nothing else for pages that
 * are in memory. A failure only costs time. */
static void set_apart(uint64_t first, uint64_t count, bool is_apart)
{
    bool changes = false;
    for (struct array_grant *grant = arrays.grants + first; grant < arrays.grants + first + count;
         grant++) {
        changes |= grant->is_apart != is_apart;
        grant->is_apart = is_apart;
    }
    if (changes)
        madvise(address_at(page_start(first)), page_start(count),
                is_apart ? MADV_RANDOM : MADV_NORMAL);
    arrays.may_be_apart |= is_apart;
}

void mappings_keep_apart(uint64_t first, uint64_t count)
{
    for (uint64_t at = first; at < first + count; at = round_up(at + 1, pages_per_partition()))
        if (!is_open(at))
            return;
    set_apart(first, count, true);
}

static void guard_run(uint64_t first, uint64_t count)
{
    if (arrays.may_be_apart)
        set_apart(first, count, false);
    if (!try_protect(first, count, ACCESS_NONE)) {
        keep_spare_mapping(false);
        guards_free_mappings(true);
        if (!try_protect(first, count, ACCESS_NONE))
            guards_give_up();
    }
    set_closed(first, count, MAPPED_GUARDED);
}

void mappings_guard(bool spares_held_pages)
{
    arrays.may_be_open = false;
    apply_to_runs(spares_held_pages ? is_open_and_unheld : is_open, guard_run);
}

static bool is_guarded(uint64_t first)
{
    return mapping_of(first)->state == MAPPED_GUARDED;
}

/* The partitions become part of the view's mapping. If that fails, they are closed all the same.
 * Where mappings never merge, guards_free_mappings maps the view again as a whole instead.
 */
static void detach_run(uint64_t first, uint64_t count)
{
    struct trap *trap = &guards.trap;
    if (!trap->backend->mappings_never_merge)
        trap->backend->remap(trap, page_start(first), page_start(count), ACCESS_NONE);
    set_closed(first, count, MAPPED_DETACHED);
}

static void detach_guarded(void)
{
    keep_spare_mapping(false);
    apply_to_runs(is_guarded, detach_run);
    guards_free_mappings(true);
    keep_spare_mapping(arrays.mapped_end > 0);
}

void mappings_free_all(void)
{
    mappings_guard(true);
    detach_guarded();
}

/* A region with many guards might never fit again, so from now on regions open whole. */
void mappings_free(int attempt)
{
    arrays.is_coarse = true;
    if (attempt > 1)
        guards_give_up();
    mappings_free_all();
}

/* The arrays may have half of the mappings that the guards may, if the view has left as many. */
void mappings_make_room(void)
{
    const struct trap *trap = &guards.trap;
    if (unlikely(arrays.edges >= 2 * trap->changes_left))
        guards_free_mappings(true);
    if (likely(arrays.edges <= trap->changes_max))
        return;
    mappings_guard(true);
    if (arrays.edges <= trap->changes_max / 2)
        arrays.is_coarse = true;
    else
        detach_guarded();
}

static bool try_map_copy(uint64_t first, uint64_t count)
{
    return trap_try_map_other(&guards.trap, page_start(first), page_start(count),
                              file_array_copies(&rank.store) + page_start(first));
}

static bool try_attach(uint64_t first, uint64_t count)
{
    uint64_t step = pages_per_partition();
    for (uint64_t at = first & ~(step - 1), end; at < first + count; at = end + step) {
        for (end = at; end < first + count && mapping_of(end)->state == MAPPED_DETACHED;)
            end += step;
        if (end == at)
            continue;
        if (!try_map_copy(at, end - at))
            return false;
        set_closed(at, end - at, MAPPED_GUARDED);
    }
    return true;
}

static void protect(uint64_t first, uint64_t count, enum access access)
{
    for (int attempt = 0; !try_attach(first, count) || !try_protect(first, count, access);
         attempt++)
        mappings_free(attempt);
    arrays.may_be_open |= access != ACCESS_NONE;
    for (uint64_t at = first; access != ACCESS_NONE && at < first + count;
         at = round_up(at + 1, pages_per_partition()))
        if (mapping_of(at)->state == MAPPED_GUARDED)
            mapping_of(at)->state = MAPPED_PARTLY;
}

void mappings_apply(uint64_t first, uint64_t count)
{
    uint64_t end = first + count;
    for (int attempt = 0; !try_attach(first, count); attempt++)
        mappings_free(attempt);
    for (uint64_t at = first; at < end; at += pages_per_partition())
        mapping_of(at)->state = MAPPED_FULLY;
    arrays.may_be_open = true;
    for (uint64_t at = first, next; at < end; at = next) {
        enum access access = arrays.grants[at].access;
        for (next = at + 1; next < end && arrays.grants[next].access == access;)
            next++;
        if (access != ACCESS_NONE)
            protect(at, next - at, access);
    }
    count_edges(first, count);
}

static void map_run(uint64_t first, uint64_t count)
{
    if (arrays.mapped_end == 0)
        keep_spare_mapping(true);
    for (int attempt = 0; !try_map_copy(first, count); attempt++)
        mappings_free(attempt);
    for (uint64_t at = first; at < first + count; at += pages_per_partition()) {
        struct array_mapping *mapping = mapping_of(at);
        if (!mapping->is_listed)
            arrays.mapped.items[arrays.mapped.count++] = (uint32_t)(at / pages_per_partition());
        mapping->is_listed = true;
        mapping->protections_left = 1;
        mapping->is_often_idle = mapping->lost_in_bulk = false;
        mapping->due_access = ACCESS_NONE;
        mapping->losses = 0;
        mapping->state = MAPPED_FULLY;
    }
    arrays.mapped_end = max_u64(arrays.mapped_end, first + count);
    arrays.need_following = arrays.may_be_open = true;
    count_edges(first, count);
}

/* The node changes the mode before the generation, and counts the mappers after both. */
static bool try_enter(uint64_t index)
{
    struct array_partition *partition = &rank.store.array_partitions[index];
    atomic_fetch_add(&partition->mappers, 1);
    atomic_store(&partition->is_used, true);
    arrays.partitions[index].generation = atomic_load(&partition->generation);
    if (array_mode_at(&rank.store, index << PARTITION_SHIFT) == ARRAY_SHARED)
        return true;
    atomic_fetch_sub(&partition->mappers, 1);
    return false;
}

static bool is_shared(uint64_t number)
{
    return array_mode_at(&rank.store, page_start(number)) == ARRAY_SHARED;
}

static struct page_span extent_of(uint64_t number, bool (*belongs)(uint64_t number))
{
    uint64_t step = pages_per_partition();
    uint64_t first = number & ~(step - 1);
    uint64_t end = first + step;
    while (first > region_first_page(number) && belongs(first - step))
        first -= step;
    while (end < region_first_page(number) + page_at(REGION_BYTES) && belongs(end))
        end += step;
    return (struct page_span){(uint32_t)first, (uint32_t)(end - first)};
}

bool mappings_add(uint64_t number)
{
    if (page_is_mapped(number) || !is_shared(number))
        return page_is_mapped(number);
    struct page_span extent = extent_of(number, is_shared);
    struct page_run run = {.apply = map_run};
    /* Pages of what was here before the array may still be in the view. */
    view_discard(page_start(extent.first), page_start(extent.count));
    for (uint64_t at = extent.first; at < extent.first + extent.count; at += pages_per_partition())
        if (!page_is_mapped(at) && try_enter(at / pages_per_partition()))
            page_run_add_all(&run, at, pages_per_partition());
    page_run_flush(&run);
    return page_is_mapped(number);
}

struct page_span mappings_extent(uint64_t number)
{
    return extent_of(number, page_is_mapped);
}

void mappings_forget(uint64_t first, uint64_t count)
{
    for (uint64_t at = first; at < first + count; at += pages_per_partition())
        mapping_of(at)->state = UNMAPPED;
    count_edges(first, count);
}

static void count_page(uint64_t number, enum access low, enum access high, int change)
{
    struct array_page *page = &rank.store.array_pages[number];
    if (low == ACCESS_NONE)
        atomic_fetch_add(&page->openers, (uint16_t)change);
    if (high == ACCESS_WRITE)
        atomic_fetch_add(&page->writers, (uint16_t)change);
}

void grants_count(struct page_span span, enum access access, int change)
{
    for (uint64_t number = span.first; number < span.first + span.count; number++) {
        ASSERT(arrays.grants[number].access < access);
        count_page(number, arrays.grants[number].access, access, change);
    }
}

static void show_writable_pages(void)
{
    store_relaxed(&rank.slot->may_write_arrays, arrays.writable_pages > 0);
    store_relaxed(&rank.slot->counters[COUNT_EXCLUSIVE], arrays.writable_pages);
}

void grants_raise(struct page_span span, enum access access)
{
    for (uint64_t number = span.first; number < span.first + span.count; number++) {
        struct array_grant *grant = &arrays.grants[number];
        grant->access = access & 3;
        grant->former = grant->former > access ? grant->former : ACCESS_NONE;
        grant->is_untracked = grant->is_due = false;
    }
    if (access == ACCESS_WRITE) {
        arrays.has_pages_to_protect = true;
        arrays.writable_pages += span.count;
        show_writable_pages();
    }
    protect(span.first, span.count, access);
    count_edges(span.first, span.count);
}

void grants_lower(uint64_t first, uint64_t count, enum access access)
{
    for (uint64_t number = first; number < first + count; number++) {
        struct array_grant *grant = &arrays.grants[number];
        if (grant->access <= access)
            continue;
        count_page(number, access, grant->access, -1);
        arrays.writable_pages -= grant->access == ACCESS_WRITE;
        /* A page that a probe closes must not open early. */
        grant->is_due = grant->is_due && (grant->is_untracked || grant->access == ACCESS_WRITE);
        /* Which untracked pages open together is for recurrence.c to say. */
        grant->former = grant->is_untracked ? ACCESS_NONE : grant->access;
        grant->is_untracked = false;
        grant->access = access & 3;
    }
    show_writable_pages();
}

/* Partitions that are closed stay so. */
static void lower(uint64_t first, uint64_t count, enum access access)
{
    for (uint64_t at = first, next; at < first + count; at = next) {
        for (next = at; next < first + count && is_open(next) == is_open(at);)
            next = min_u64(round_up(next + 1, pages_per_partition()), first + count);
        if (is_open(at))
            protect(at, next - at, access);
    }
    grants_lower(first, count, access);
    count_edges(first, count);
    mappings_make_room();
}

void mappings_close(uint64_t first, uint64_t count)
{
    lower(first, count, ACCESS_NONE);
}

void mappings_protect(uint64_t first, uint64_t count)
{
    lower(first, count, ACCESS_READ);
}
