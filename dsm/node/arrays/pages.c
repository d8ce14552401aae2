#include "dsm/node/arrays/pages.h"

#include <string.h>

enum { SAMPLED_LINES = 4, HASH_BITS = 64 / SAMPLED_LINES };

struct array_page *page_record_of(struct node *node, uint64_t number)
{
    const struct store *store = &node->store;
    struct array_page *page = &store->array_pages[number];
    uint64_t offset = page_offset(node, number);
    if (load_relaxed(&page->owner))
        return page;
    atomic_store(&store->array_partitions[offset >> PARTITION_SHIFT].is_used, true);
    if (is_home(store, offset))
        page_set(page, ARRAY_VALID);
    page_set_owner(page, home_of(store, offset));
    if (node->arrays.node_sets)
        memset(page_sharers(node, number), 0, 2 * node->arrays.set_words * WORD);
    return page;
}

void page_watch(struct node *node, uint64_t number)
{
    struct arrays *arrays = &node->arrays;
    struct array_page *page = &node->store.array_pages[number];
    /* The bits go first: a rank that passes a synchronisation point without seeing its own has made
     * its stores before the copy. */
    atomic_fetch_or(&node->control->arrays.writer_bits, load_relaxed(&page->writer_bits));
    atomic_thread_fence(memory_order_seq_cst);
    if (!page_has(page, ARRAY_SHADOWED))
        memcpy(page_shadow(node, number), page_copy(node, number), node->store.page_bytes);
    if (!page_has(page, ARRAY_LISTED)) {
        arrays->is_sorted &= arrays->compared.count == 0 || *array_last(&arrays->compared) < number;
        *array_push(&arrays->compared) = (uint32_t)number;
    }
    page_set(page, ARRAY_SHADOWED | ARRAY_LISTED);
    page->idle = 0;
}

void page_announce_hint(struct node *node, uint64_t number)
{
    struct array_state *state = &node->control->arrays;
    uint64_t count = load_relaxed(&state->hint_count);
    store_relaxed(&state->hinted[count % ARRAY_HINTS], (uint32_t)(number / partition_pages(node)));
    store_release(&state->hint_count, count + 1);
}

void page_hint(struct node *node, uint64_t number, enum array_hint hint)
{
    struct array_page *page = &node->store.array_pages[number];
    if (load_relaxed(&page->hint) >= hint)
        return;
    store_relaxed(&page->hint, (uint8_t)hint);
    page_announce_hint(node, number);
}

bool page_is_zero(const struct node *node, const uint8_t *bytes)
{
    return bytes[0] == 0 && memcmp(bytes, bytes + 1, node->store.page_bytes - 1) == 0;
}

uint64_t page_fingerprint(const struct node *node, const uint8_t *bytes)
{
    uint64_t fingerprint = 0;
    for (size_t i = 0; i < SAMPLED_LINES; i++) {
        const word_t *line =
            (const word_t *)(bytes + i * (node->store.page_bytes / SAMPLED_LINES + CACHE_LINE));
        uint64_t sum = 0;
        for (size_t j = 0; j < CACHE_LINE / WORD; j++)
            sum = sum * 3 + line[j];
        fingerprint = fingerprint << HASH_BITS | sum * 0x9e3779b97f4a7c15 >> (64 - HASH_BITS);
    }
    return fingerprint | 1;
}

bool fingerprints_mostly_differ(uint64_t one, uint64_t other)
{
    unsigned differing = 0;
    for (uint64_t bits = one ^ other; bits; bits >>= HASH_BITS)
        differing += (bits & bit_range(0, HASH_BITS)) != 0;
    return differing > SAMPLED_LINES / 2;
}

uint32_t sharers_count(const struct node *node, uint64_t number)
{
    uint32_t count = 0;
    for (size_t i = 0; i < node->arrays.set_words; i++)
        count += (uint32_t)__builtin_popcountll(page_sharers(node, number)[i]);
    return count;
}
