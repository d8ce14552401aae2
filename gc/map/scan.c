#include "gc/map/scan.h"

#include "dsm/rank/view/cache.h"
#include "gc/map/search.h"

/* In a bounded view, batches double up to this part of the cache. */
enum { BATCH_FRACTION = 4 };

static void add_leaf_of(struct scan *scan, struct key key)
{
    struct path path;
    search_leaf(scan->map, key, &path);
    scan->resume_at = search_upper_bound(&path);
    batch_add_leaf(&scan->batch, path.leaf);
}

/* Each batch may fetch every partition that has long keys, so a long scan takes few. */
static void add_more_leaves(struct scan *scan)
{
    while (scan->batch.heap_bytes < scan->budget_bytes && !scan_is_over(scan))
        add_leaf_of(scan, peek_key(scan->resume_at));
    scan->budget_bytes =
        min_u64(2 * scan->batch.heap_bytes, page_start(view_cache.pages_max) / BATCH_FRACTION);
}

static struct chunk *pack(const struct batch *batch, size_t first)
{
    const struct batch_item *items = batch->items.items;
    size_t bytes = sizeof(struct chunk);
    for (size_t i = first; i < batch->items.count; i++)
        bytes += sizeof(struct pair) + round_up(items[i].key_size, WORD);
    struct chunk *chunk = allocate(bytes);
    struct pair *pair = (struct pair *)chunk->words;
    for (size_t i = first; i < batch->items.count; i++, pair = pair_after(pair)) {
        *pair = (struct pair){items[i].object, items[i].key_size};
        memcpy(pair->key, batch_key(batch, &items[i]).bytes, items[i].key_size);
    }
    *chunk = (struct chunk){.end = pair};
    return chunk;
}

static struct chunk *read_from(struct scan *scan, struct key first)
{
    struct batch *batch = &scan->batch;
    batch_clear(batch);
    add_leaf_of(scan, first);
    if (cache_is_bounded() && batch->long_items.count > 0)
        add_more_leaves(scan);
    batch_sort(batch);
    size_t before = 0;
    while (before < batch->items.count &&
           key_compare(batch_key(batch, &batch->items.items[before]), first) < 0)
        before++;
    return pack(batch, before);
}

struct chunk *scan_start(struct scan *scan, uint64_t map, struct key first)
{
    *scan = (struct scan){.map = map};
    return read_from(scan, first);
}

struct chunk *scan_continue(struct scan *scan)
{
    ASSERT(!scan_is_over(scan));
    uint8_t copy[DSM_MAP_KEY_MAX];
    struct key first = peek_key(scan->resume_at);
    first.bytes = memcpy(copy, first.bytes, first.size);
    return read_from(scan, first);
}

void scan_free(struct scan *scan)
{
    batch_free(&scan->batch);
}

void chunks_free(struct chunk *first)
{
    while (first) {
        struct chunk *next = first->next;
        free(first);
        first = next;
    }
}

bool scan_is_before(const struct scan *scan, struct key key)
{
    return !scan_is_over(scan) && key_compare(peek_key(scan->resume_at), key) <= 0;
}
