#include "dsm/rank/view/fork.h"

#include "dsm/base/memory.h"
#include "dsm/base/table.h"
#include "dsm/rank/arrays/untracked.h"
#include "dsm/rank/view/cache.h"
#include "dsm/rank/view/shadows.h"
#include "dsm/store/pages.h"

#include <pthread.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static _Thread_local bool locked_for_fork;

#define SAVED_BYTES_MAX TUNABLE(SAVED_BYTES_MAX, 32 * MIB)
enum { SWITCH_ATTEMPTS = 5000 /* some seconds of pauses */ };

static struct {
    struct table places; /* page + 1 -> its place in `bytes` */
    uint8_t *bytes;
    uint64_t bytes_max;
} saved;

static bool is_open_in_array(uint64_t number)
{
    return page_is_mapped(number) && arrays.grants[number].access != ACCESS_NONE;
}

static bool save_page(uint64_t number, void *context)
{
    const struct page *page = &view.pages[number];
    (void)context;
    if (page_start(saved.places.count) == saved.bytes_max)
        return true;
    if (!((page->flags & PAGE_PRESENT) || is_open_in_array(number)) ||
        table_find(&saved.places, number + 1))
        return false;
    uint64_t place = page_start(saved.places.count);
    *table_insert(&saved.places, number + 1) = place;
    if (is_open_in_array(number))
        file_read(&rank.store, saved.bytes + place,
                  file_array_copies(&rank.store) + page_start(number), view.page_bytes);
    else if (!(page->flags & PAGE_BLANK))
        view_copy_page(number, saved.bytes + place);
    return false;
}

static void before_fork(void)
{
    locked_for_fork = !rank_lock_is_mine;
    if (!locked_for_fork)
        return;
    rank_lock();
    if (rank.phase != RANK_JOINED)
        return;
    untracked_track_closed();
    saved.bytes_max = min_u64(SAVED_BYTES_MAX, rank.store.geometry.range);
    if (!(saved.bytes = sparse_reserve(saved.bytes_max, "fork"))) {
        warn_user("the child may see stores made after the fork: %s", dsm_last_error());
        return;
    }
    for (uint64_t i = 0; i < shadows.pages.count; i++)
        if (view.pages[shadows.pages.items[i]].shadow)
            save_page(shadows.pages.items[i], NULL);
    bool is_full = view_any_page(save_page, NULL);
    for (uint64_t i = 0; !is_full && i < arrays.mapped.count * pages_per_partition(); i++)
        is_full = save_page(arrays.mapped.items[i / pages_per_partition()] * pages_per_partition() +
                                i % pages_per_partition(),
                            NULL);
}

static void in_parent(void)
{
    if (!locked_for_fork)
        return;
    if (rank.phase == RANK_JOINED) {
        table_free(&saved.places);
        sparse_release(saved.bytes, saved.bytes_max);
    }
    rank_unlock();
}

static void in_child(void)
{
    atomic_store(&rank_mutex.report_due, false);
    if (rank.phase == RANK_JOINED) {
        rank.phase = RANK_FORKED;
        rank_mutex.touches = NULL; /* the touch log is not mapped in a child */
        if (mmap(address_at(0), rank.store.geometry.range, PROT_NONE,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED, -1, 0) == MAP_FAILED)
            die("cannot give a forked child its own view of the heap");
    }
    in_parent();
}

static void register_handlers(void)
{
    pthread_atfork(before_fork, in_parent, in_child);
}

void fork_watch(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, register_handlers);
}

static bool was_promoted(uint64_t number)
{
    return is_array(&rank.store, page_start(number)) &&
           atomic_load(&rank.store.array_partitions[number / pages_per_partition()].promoted_at) >
               arrays.seen_promotions;
}

/* The job goes on, and may demote or promote the page's partition. Reading it counts only if its
 * mode has stayed the same meanwhile. Returns false if the page is not on this node. */
static bool try_read_from_node(uint64_t number)
{
    const struct store *store = &rank.store;
    uint64_t offset = page_start(number);
    for (unsigned attempt = 0;; rank_back_off(attempt++)) {
        uint32_t switches = atomic_load(&rank.control->arrays.switches);
        enum array_mode mode = array_mode_at(store, offset);
        bool is_shared = mode == ARRAY_SHARED;
        if (!is_shared && mode != ARRAY_LOGGED && attempt < SWITCH_ATTEMPTS)
            continue;
        /* A copy that the node has dropped stays readable until a promotion. */
        bool is_here = is_shared ? (is_open_in_array(number) && !was_promoted(number)) ||
                                       array_page_is_valid(store, number)
                                 : mode == ARRAY_LOGGED && is_home(store, offset);
        if (is_here && is_shared)
            file_read(store, view_pointer(offset), file_array_copies(store) + offset,
                      view.page_bytes);
        else if (is_here)
            pages_copy(store, number, 1, view_pointer(offset));
        if (atomic_load(&rank.control->arrays.switches) == switches &&
            array_mode_at(store, offset) == mode)
            return is_here;
    }
}

/* A parent may have given the page up since, with a bounded view or in a promotion. */
static bool try_read_from_view(uint64_t number)
{
    uint64_t offset = page_start(number);
    if (!(view.pages[number].flags & PAGE_PRESENT) || cache_is_bounded())
        return false;
    file_read(&rank.store, view_pointer(offset), file_view(&rank.store, rank.slot_index) + offset,
              view.page_bytes);
    return !was_promoted(number);
}

static bool try_copy_page(uint64_t number)
{
    struct page *page = &view.pages[number];
    uint64_t offset = page_start(number);
    if (page->copied_by_child)
        return true;
    if (mprotect(address_at(offset), view.page_bytes, PROT_READ | PROT_WRITE) != 0)
        die("a forked child touched more scattered pages than vm.max_map_count allows");
    const uint64_t *place = table_find(&saved.places, number + 1);
    if (place) {
        memcpy(view_pointer(offset), saved.bytes + *place, view.page_bytes);
    } else if (!try_read_from_view(number) && !try_read_from_node(number)) {
        mprotect(address_at(offset), view.page_bytes, PROT_NONE);
        warn_user("a forked child touched %p, which is not on this node. Call dsm_prefetch on it "
                  "before fork.",
                  address_at(offset));
        return false;
    }
    page->copied_by_child = true;
    return true;
}

bool fork_try_open(uint64_t first, uint64_t count)
{
    bool copied = true;
    rank_lock_unparked();
    for (uint64_t number = first; copied && number < first + count; number++)
        copied = try_copy_page(number);
    rank_unlock();
    return copied;
}
