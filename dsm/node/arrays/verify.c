#include "dsm/node/arrays/verify.h"

#include <string.h>

static void verify_page(const struct node *node, uint64_t number)
{
    const struct array_release *release = &node->arrays.release;
    const struct array_page *page = &node->store.array_pages[number];
    bool is_valid = page_has(page, ARRAY_VALID);
    if (!load_relaxed(&page->owner)) {
        ASSERT(!page_has(page, ARRAY_VALID | ARRAY_FETCHING | ARRAY_SHADOWED));
        return;
    }
    ASSERT(page_owner(page) < node->nodes && !sharers_have(node, number, node->self));
    ASSERT(page_owner(page) == node->self ? is_valid && !page->sent_masks
                                          : sharers_count(node, number) == 0);
    ASSERT(!is_valid || !page_has(page, ARRAY_FETCHING | ARRAY_UNTRACKED));
    ASSERT(!page_has(page, ARRAY_PRIVATE) ||
           (page_owner(page) == node->self && sharers_count(node, number) == 0));
    ASSERT(!page->sent_masks || (is_valid && release->ended < release->begun));
    if (!page_has(page, ARRAY_SHADOWED))
        return;
    /* Or else a release would miss its stores. */
    uint32_t writer_bits = load_relaxed(&page->writer_bits);
    ASSERT(is_valid && !(writer_bits & ~atomic_load(&node->control->arrays.writer_bits)));
    ASSERT(writer_bits ? page_has(page, ARRAY_LISTED)
                       : memcmp(page_copy(node, number), page_shadow(node, number),
                                node->store.page_bytes) == 0);
}

void arrays_verify_partition(const struct node *node, uint64_t index)
{
    uint64_t first = index * partition_pages(node);
    bool is_checked = node->nodes > 1 && page_mode(node, first) <= ARRAY_FREEZING;
    for (uint64_t i = 0; is_checked && i < partition_pages(node); i++)
        verify_page(node, first + i);
}

void arrays_verify(const struct node *node)
{
    const uint32_t *numbers = node->arrays.compared.items;
    for (size_t i = 0; i < node->arrays.compared.count; i++) {
        uint64_t index = numbers[i] / partition_pages(node);
        ASSERT(page_has(&node->store.array_pages[numbers[i]], ARRAY_LISTED));
        ASSERT(i == 0 || !node->arrays.is_sorted || numbers[i - 1] < numbers[i]);
        if (i == 0 || numbers[i - 1] / partition_pages(node) != index)
            arrays_verify_partition(node, index);
    }
}
