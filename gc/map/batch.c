#include "gc/map/batch.h"

#include "dsm/rank/view/cache.h"
#include "gc/map/access.h"
#include "gc/mutator/mutator.h"

/* For sorting, an item is a number: the top of its key's head, and below that its index. */
enum { INDEX_BITS = 6, INDEX_MASK = (1 << INDEX_BITS) - 1 };
_Static_assert(LEAF_SLOTS <= INDEX_MASK + 1, "room for the index");

static void add_long_item(struct batch *batch, const struct batch_item *item)
{
    uint64_t stored = target_of(item->object);
    struct place place = heap_locate(&heap, stored);
    batch->heap_bytes += place.end - place.object;
    *array_push(&batch->long_items) =
        (struct long_item){stored, (size_t)(item - batch->items.items)};
}

void batch_add_leaf(struct batch *batch, uint64_t leaf)
{
    struct dsm_map_leaf *copy = (void *)array_extend(&batch->bytes, sizeof *copy);
    declared_load(copy, leaf, sizeof *copy);
    batch->heap_bytes += sizeof *copy;
    uint8_t taken[LEAF_SLOTS];
    uint32_t count = leaf_list_slots(copy, true, taken);
    struct batch_item *items = array_extend(&batch->items, LEAF_SLOTS);
    batch->items.count -= LEAF_SLOTS - count;
    for (uint32_t i = 0; i < count; i++) {
        const struct short_key *key = &copy->keys[taken[i]];
        items[i] =
            (struct batch_item){copy->objects[taken[i]], (size_t)(key->bytes - batch->bytes.items),
                                key->size, taken[i], (uint16_t)count};
        prefetch_target(items[i].object);
        if (key->size == KEY_IS_LONG)
            add_long_item(batch, &items[i]);
    }
}

static int by_address(const void *a, const void *b)
{
    uint64_t left = ((const struct long_item *)a)->stored;
    uint64_t right = ((const struct long_item *)b)->stored;
    return (left > right) - (left < right);
}

/* They lie in the order of their insertion. A bounded view reads them by address, so that it
 * fetches each partition once. */
static void copy_long_keys(struct batch *batch)
{
    if (cache_is_bounded() && batch->long_items.count > 1)
        qsort(batch->long_items.items, batch->long_items.count, sizeof(struct long_item),
              by_address);
    for (size_t i = 0; i < batch->long_items.count; i++) {
        const struct long_item *source = &batch->long_items.items[i];
        struct batch_item *item = &batch->items.items[source->item];
        item->object = load_word(KEY_FIELD(source->stored, object));
        prefetch_target(item->object);
        struct key key = peek_key(source->stored);
        item->key_at = batch->bytes.count;
        item->key_size = (uint32_t)key.size;
        memcpy(array_extend(&batch->bytes, round_up(key.size, WORD)), key.bytes, key.size);
    }
}

/* For so few, counting the lesser ones is faster than any sort that must guess a branch. */
static void sort_distinct(const uint64_t *numbers, size_t count, uint64_t *sorted)
{
    for (size_t i = 0; i < count; i += 2) {
        uint64_t first = numbers[i];
        uint64_t second = numbers[min_u64(i + 1, count - 1)];
        size_t below_first = 0;
        size_t below_second = 0;
        for (size_t j = 0; j < count; j++) {
            below_first += numbers[j] < first;
            below_second += numbers[j] < second;
        }
        sorted[below_first] = first;
        sorted[below_second] = second;
    }
}

/* Sorts one leaf's items by their keys' heads after the bytes that all share, and ties by the whole
 * keys. */
static void sort_items(const struct batch *batch, struct batch_item *items, size_t count)
{
    ASSERT(count > 0 && count <= LEAF_SLOTS);
    struct batch_item unsorted[LEAF_SLOTS];
    uint64_t numbers[LEAF_SLOTS];
    uint64_t sorted[LEAF_SLOTS];
    size_t common = items[0].key_size;
    for (size_t i = 1; i < count; i++)
        common = key_common_size(batch_key(batch, items), batch_key(batch, &items[i]), common);
    for (size_t i = 0; i < count; i++)
        numbers[i] = (key_head(batch_key(batch, &items[i]), common) & ~(uint64_t)INDEX_MASK) | i;
    sort_distinct(numbers, count, sorted);
    memcpy(unsorted, items, count * sizeof *items);
    for (size_t i = 0; i < count; i++) {
        const struct batch_item *item = &unsorted[sorted[i] & INDEX_MASK];
        size_t place = i;
        for (; place > 0 && (sorted[place - 1] ^ sorted[i]) <= INDEX_MASK &&
               key_compare(batch_key(batch, item), batch_key(batch, &items[place - 1])) < 0;
             place--)
            items[place] = items[place - 1];
        items[place] = *item;
    }
}

void batch_sort(struct batch *batch)
{
    copy_long_keys(batch);
    for (size_t at = 0, count; at < batch->items.count; at += count) {
        count = batch->items.items[at].leaf_count;
        sort_items(batch, &batch->items.items[at], count);
    }
}

void batch_clear(struct batch *batch)
{
    batch->items.count = batch->long_items.count = batch->bytes.count = batch->heap_bytes = 0;
}

void batch_free(struct batch *batch)
{
    array_free(&batch->items);
    array_free(&batch->long_items);
    array_free(&batch->bytes);
}
