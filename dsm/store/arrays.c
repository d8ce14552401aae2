#include "dsm/store/arrays.h"

/* The ranks' counts stay, and so does the mark of a list that only the node's next release prunes.
 */
static void clear_page(struct array_page *page)
{
    store_relaxed(&page->writer_bits, 0);
    store_relaxed(&page->flags, load_relaxed(&page->flags) & ARRAY_LISTED);
    store_relaxed(&page->hint, HINT_NONE);
    store_relaxed(&page->owner, 0);
    page->sent_masks = 0;
    page->refetches = 0;
    page->updates = page->probes = page->grace = page->idle = page->diffs = page->moves = 0;
}

static void clear_run(const struct store *store, uint64_t first, uint64_t count)
{
    uint64_t offset = first << PARTITION_SHIFT;
    uint64_t size = count << PARTITION_SHIFT;
    uint32_t shift = store->geometry.page_shift;
    for (uint64_t number = offset >> shift; number < (offset + size) >> shift; number++)
        clear_page(&store->array_pages[number]);
    file_discard(store, file_array_copies(store) + offset, size);
    file_discard(store, file_array_shadows(store) + offset, size);
}

void arrays_clear(const struct store *store, uint64_t first, uint64_t count)
{
    struct array_partition *partitions = store->array_partitions;
    for (uint64_t end = first + count, run; first < end; first += run + 1) {
        for (run = 0; first + run < end && atomic_load(&partitions[first + run].is_used); run++)
            atomic_store(&partitions[first + run].is_used, false);
        if (run > 0)
            clear_run(store, first, run);
    }
}

void arrays_reset(const struct store *store, uint64_t first, uint64_t count)
{
    bool has_switched = false;
    for (uint64_t i = first; i < first + count; i++) {
        struct array_partition *partition = &store->array_partitions[i];
        if (!atomic_load(&partition->is_used) && !atomic_load(&partition->generation))
            continue;
        atomic_store(&partition->mode, ARRAY_SHARED);
        atomic_store(&partition->demotions, 0);
        atomic_store(&partition->was_idle, false);
        atomic_fetch_add(&partition->generation, 1);
        has_switched = true;
    }
    if (!has_switched)
        return;
    atomic_fetch_add(&store->control->arrays.switches, 1);
    arrays_clear(store, first, count);
}
