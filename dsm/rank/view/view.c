#include "dsm/rank/view/view.h"

#include "dsm/base/memory.h"
#include "dsm/rank/arrays/arrays.h"
#include "dsm/rank/lease/confinement.h"
#include "dsm/rank/view/cache.h"
#include "dsm/rank/view/fetch.h"
#include "dsm/rank/view/guards.h"
#include "dsm/rank/view/holds.h"
#include "dsm/rank/view/read_pages.h"
#include "dsm/rank/wait.h"

#include <string.h>
#include <sys/mman.h>

struct view view;

static uint8_t *tables;
static size_t tables_size;

static void *carve(size_t *used, size_t size)
{
    size_t at = *used;
    *used += round_up(size, PARTITION_BYTES);
    return tables ? tables + at : NULL;
}

/* Every list has room for every page, so that the fault path never grows one. */
static size_t lay_out_tables(void)
{
    uint64_t range = rank.store.geometry.range;
    uint64_t pages = page_at(range) + SHADOW_FIRST;
    size_t used = 0;
    view.pages = carve(&used, pages * sizeof *view.pages);
    shadows.pages.items = carve(&used, pages * sizeof(uint32_t));
    shadows.free.items = carve(&used, pages * sizeof(uint32_t));
    view.partitions.items = carve(&used, (range >> PARTITION_SHIFT) * sizeof(uint32_t));
    view.partition_listed = carve(&used, range >> PARTITION_SHIFT);
    view_cache.partitions =
        carve(&used, (range >> PARTITION_SHIFT) * sizeof *view_cache.partitions);
    view_cache.queue = carve(&used, (range >> PARTITION_SHIFT) * sizeof *view_cache.queue);
    fetcher.scratch = carve(&used, page_start(SCRATCH_PAGES));
    view.spare_page = carve(&used, view.page_bytes);
    shadows.bytes = carve(&used, page_start(pages));
    return used;
}

int view_create(const char *trap_backend)
{
    const struct store *store = &rank.store;
    uint64_t in_file = file_view(store, rank.slot_index);
    view = (struct view){
        .mark = {LOG_START, store->control->settings.first_seq},
        .transaction = 1,
        .page_shift = store->geometry.page_shift,
        .page_bytes = store->page_bytes,
    };
    shadows.used = SHADOW_FIRST;
    cache_set_size(0);
    tables_size = lay_out_tables();
    tables = sparse_reserve(tables_size, "the view's tables");
    if (!tables)
        return DSM_ENOMEM;
    lay_out_tables();
    sparse_fill_in_order(shadows.bytes, store->geometry.range);
    view.alias = sparse_map_file(NULL, store->geometry.range, PROT_READ | PROT_WRITE, store->fd,
                                 in_file, "the view");
    if (!view.alias || holds_create() != DSM_OK || arrays_create() != DSM_OK)
        return DSM_ENOMEM;
    kmod_set_gate(&rank_mutex.word);
    return trap_open(&guards.trap, trap_backend, store->geometry.base, store->geometry.range,
                     store->fd, in_file, rank.slot->trap, sizeof rank.slot->trap);
}

void view_destroy(void)
{
    trap_close(&guards.trap);
    arrays_destroy();
    holds_destroy();
    sparse_release(view.alias, rank.store.geometry.range);
    sparse_release(tables, tables_size);
    tables = NULL;
    view = (struct view){0};
    shadows = (struct shadows){0};
    guards = (struct guards){0};
    view_cache = (struct view_cache){0};
    fetcher = (struct fetcher){0};
}

void view_copy_page(uint64_t number, uint8_t *to)
{
    const struct page *page = &view.pages[number];
    uint64_t offset = page_start(number);
    if (page->access == ACCESS_WRITE || (page->flags & PAGE_ALIASED))
        memcpy(to, view_bytes(offset, ACCESS_WRITE), view.page_bytes);
    else
        file_read(&rank.store, to, file_view(&rank.store, rank.slot_index) + offset,
                  view.page_bytes);
}

bool view_any_page(bool (*visit)(uint64_t number, void *context), void *context)
{
    ASSERT(rank_lock_is_mine);
    for (uint64_t i = 0; i < view.partitions.count; i++) {
        uint64_t first = view.partitions.items[i] * pages_per_partition();
        for (uint64_t number = first; number < first + pages_per_partition(); number++)
            if ((view.pages[number].flags & (PAGE_PRESENT | PAGE_READ)) && visit(number, context))
                return true;
    }
    return false;
}

/* An address may have come by other means before the news of its partition did. */
static bool is_in_use(uint64_t offset)
{
    if (home_of(&rank.store, offset) == NO_HOME && !load_acquire(&rank.control->token.is_here))
        rank_poll_cluster(POLL_LATEST, WAIT_KEEP);
    return home_of(&rank.store, offset) != NO_HOME;
}

uint64_t view_bytes_in_use(uint64_t offset, uint64_t size)
{
    uint64_t end = offset;
    while (end < offset + size && in_heap(end) && is_in_use(end))
        end = min_u64(offset + size, round_up(end + 1, PARTITION_BYTES));
    return end - offset;
}

static void guard_for_writing(uint64_t first, uint64_t count)
{
    guards_set(first, count, ACCESS_WRITE);
}

static void open_present(uint64_t first, uint64_t count, enum access access, uint16_t idle_max)
{
    struct page_run run = {.apply = access == ACCESS_WRITE ? guard_for_writing : guards_set_read};
    bool is_new = false;
    for (uint64_t number = first; number < first + count; number++) {
        struct page *page = &view.pages[number];
        ASSERT(page->flags & PAGE_PRESENT);
        is_new |= !(page->flags & PAGE_READ);
        page->flags = (uint8_t)((page->flags & ~PAGE_WAS_READ) | PAGE_READ);
        if (access == ACCESS_WRITE) {
            page->flags |= PAGE_WRITTEN;
            page->idle = 0;
        }
        if (page->access >= access)
            continue;
        if (access == ACCESS_WRITE)
            page->idle_max = idle_max;
        if (access == ACCESS_WRITE || guards.trap.read_open_leaks)
            shadow_save(number);
        page_run_add(&run, number);
    }
    page_run_flush(&run);
    if (is_new)
        read_pages_note(first, count);
}

void view_open(uint64_t first, uint64_t count, enum access access, uint16_t idle_max)
{
    ASSERT(rank_lock_is_mine);
    confinement_look(first, count);
    fetch_pages(first, count);
    /* Running out of mappings half way closes the first half again. */
    for (uint64_t overflows = ~guards.overflows; overflows != guards.overflows;) {
        overflows = guards.overflows;
        open_present(first, count, access, idle_max);
    }
}

void view_close(uint64_t first, uint64_t count)
{
    guards_force(first, count, ACCESS_NONE);
    for (uint64_t number = first; number < first + count; number++) {
        shadow_drop(&view.pages[number]);
        view.pages[number].flags &= (uint8_t)~PAGE_READ;
    }
    view.reads_forgotten++;
}

void view_drop(uint64_t first, uint64_t count)
{
    for (uint64_t number = first; number < first + count; number++) {
        struct page *page = &view.pages[number];
        page->flags = (page->flags & (PAGE_LISTED | PAGE_ALIASED | PAGE_WAS_READ)) |
                      (page->flags & PAGE_READ ? PAGE_WAS_READ : 0);
    }
    view_close(first, count);
    if (module_is_used())
        kmod_arm(&guards.trap, first, count, false);
}

static void discard_pages(uint64_t first, uint64_t count)
{
    view_drop(first, count);
    for (uint64_t number = first; number < first + count; number++)
        view.pages[number] = page_emptied(&view.pages[number]);
    cache_release_pages(first, count);
}

void view_discard(uint64_t offset, uint64_t length)
{
    fetch_await_pending();
    struct page_run run = {.apply = discard_pages};
    for (uint64_t at = offset; at < offset + length; at += PARTITION_BYTES) {
        /* The guards of a partition that shows the node's copy are not the view's. */
        if (!view.partition_listed[at >> PARTITION_SHIFT] || page_is_mapped(page_at(at)))
            continue;
        for (uint64_t i = 0; i < pages_per_partition(); i++)
            page_run_add(&run, page_at(at) + i);
    }
    page_run_flush(&run);
}

void view_mark_present(uint64_t first, uint64_t count, uint64_t seq, bool blank)
{
    for (uint64_t number = first; number < first + count; number++) {
        uint64_t partition = page_start(number) >> PARTITION_SHIFT;
        if (!view.partition_listed[partition])
            view.partitions.items[view.partitions.count++] = (uint32_t)partition;
        view.partition_listed[partition] = true;
        view.pages[number].flags |= blank ? PAGE_PRESENT | PAGE_BLANK : PAGE_PRESENT;
        view.pages[number].fetched_seq = seq;
        if (cache_is_bounded())
            cache_add_page(number);
    }
    view.ahead_seq = max_u64(view.ahead_seq, seq);
    if (module_is_used())
        kmod_arm(&guards.trap, first, count, true);
}
