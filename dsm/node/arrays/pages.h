/* What a node knows of each shared array page: its owner, its sharers and its shadow. */
#ifndef DSM_NODE_ARRAYS_PAGES_H
#define DSM_NODE_ARRAYS_PAGES_H

#include "dsm/node/node.h"

static inline uint64_t page_offset(const struct node *node, uint64_t number)
{
    return number << node->store.geometry.page_shift;
}

static inline uint64_t partition_pages(const struct node *node)
{
    return PARTITION_BYTES >> node->store.geometry.page_shift;
}

static inline enum array_mode page_mode(const struct node *node, uint64_t number)
{
    return array_mode_at(&node->store, page_offset(node, number));
}

/* False for a page of an array that was freed after a message's commit. */
static inline bool page_is_live(const struct node *node, uint64_t number, uint64_t seq)
{
    return page_mode(node, number) != ARRAY_LOGGED &&
           !was_reset_after(&node->store, page_offset(node, number), seq) &&
           home_of(&node->store, page_offset(node, number)) < node->nodes;
}

static inline bool page_has(const struct array_page *page, unsigned flags)
{
    return load_relaxed(&page->flags) & flags;
}

static inline void page_set(struct array_page *page, unsigned flags)
{
    store_relaxed(&page->flags, (uint16_t)(load_relaxed(&page->flags) | flags));
}

static inline void page_clear(struct array_page *page, unsigned flags)
{
    store_relaxed(&page->flags, (uint16_t)(load_relaxed(&page->flags) & ~flags));
}

static inline uint32_t page_owner(const struct array_page *page)
{
    return load_relaxed(&page->owner) - 1U;
}

static inline void page_set_owner(struct array_page *page, uint32_t owner)
{
    store_relaxed(&page->owner, (uint16_t)(owner + 1));
}

/* The record of a live page, with its owner filled in. */
struct array_page *page_record_of(struct node *node, uint64_t number);

static inline uint8_t *page_copy(const struct node *node, uint64_t number)
{
    return node->arrays.copies + page_offset(node, number);
}

static inline uint8_t *page_shadow(const struct node *node, uint64_t number)
{
    return node->arrays.shadows + page_offset(node, number);
}

/* The page as other nodes may have it. No rank stores there. */
static inline const uint8_t *page_published(const struct node *node, uint64_t number)
{
    return page_has(&node->store.array_pages[number], ARRAY_SHADOWED) ? page_shadow(node, number)
                                                                      : page_copy(node, number);
}

/* From now on each release by one of its writers compares the page. */
void page_watch(struct node *node, uint64_t number);
/* Makes the ranks look at the hints of the page's partition. */
void page_announce_hint(struct node *node, uint64_t number);
void page_hint(struct node *node, uint64_t number, enum array_hint hint);
bool page_is_zero(const struct node *node, const uint8_t *bytes);
/* Hashes of a few lines, and never 0. They only guide the choice whether to track a copy. */
uint64_t page_fingerprint(const struct node *node, const uint8_t *bytes);
bool fingerprints_mostly_differ(uint64_t one, uint64_t other);

static inline uint64_t *page_sharers(const struct node *node, uint64_t number)
{
    return node->arrays.node_sets + number * 2 * node->arrays.set_words;
}

static inline bool sharers_have(const struct node *node, uint64_t number, uint32_t peer)
{
    return page_sharers(node, number)[peer / 64] >> peer % 64 & 1;
}

static inline void sharers_add(const struct node *node, uint64_t number, uint32_t peer)
{
    page_sharers(node, number)[peer / 64] |= (uint64_t)1 << peer % 64;
}

static inline void sharers_remove(const struct node *node, uint64_t number, uint32_t peer)
{
    page_sharers(node, number)[peer / 64] &= ~((uint64_t)1 << peer % 64);
}

uint32_t sharers_count(const struct node *node, uint64_t number);

/* The nodes that got an untracked copy after the page could last change. */
static inline uint64_t *page_holders(const struct node *node, uint64_t number)
{
    return page_sharers(node, number) + node->arrays.set_words;
}

static inline bool holders_have(const struct node *node, uint64_t number, uint32_t peer)
{
    return page_holders(node, number)[peer / 64] >> peer % 64 & 1;
}

static inline void holders_add(const struct node *node, uint64_t number, uint32_t peer)
{
    page_holders(node, number)[peer / 64] |= (uint64_t)1 << peer % 64;
}

static inline void holders_clear(const struct node *node, uint64_t number)
{
    for (size_t i = 0; i < node->arrays.set_words; i++)
        page_holders(node, number)[i] = 0;
}

#endif
