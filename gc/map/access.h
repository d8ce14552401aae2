/* How the map's code reaches the heap, with the rank's lock held and a snapshot taken. Nodes and
 * stored keys are known by the offsets of their bytes.
 *
 * A search reads the snapshot untracked, and then declares only the few bytes that would change if
 * its answer did. */
#ifndef GC_MAP_ACCESS_H
#define GC_MAP_ACCESS_H

#include "dsm/rank/transaction/declared.h"
#include "dsm/rank/view/fetch.h"
#include "dsm/txdsm.h"
#include "gc/heap/object.h"
#include "gc/map/key.h"
#include "gc/map/layout.h"

/* A node lies in one page. */
_Static_assert(HEADER_BYTES + sizeof(struct dsm_map_leaf) <= 2048, "a leaf's slot");
_Static_assert(HEADER_BYTES + sizeof(struct dsm_map_branch) <= 4096, "a branch's slot");

#define KEY_FIELD(key, field) ((key) + offsetof(struct dsm_map_key, field))
#define LEAF_FIELD(leaf, field) ((leaf) + offsetof(struct dsm_map_leaf, field))

#define SLOT_FIELD(leaf, field, slot)                                                              \
    (LEAF_FIELD(leaf, field) + (slot) * sizeof((struct dsm_map_leaf *)0)->field[0])

static inline uint64_t target_of(uint64_t reference)
{
    return offset_of_address((const void *)reference);
}

static inline uint64_t reference_to(uint64_t offset)
{
    return (uintptr_t)address_at(offset);
}

/* Untracked. The pointer lasts until the next eviction or allocation. */
static inline const void *peek(uint64_t offset, size_t size)
{
    if (unlikely(within_page(offset) + size > view.page_bytes)) {
        fetch_pages(page_at(offset), page_at(offset + size - 1) - page_at(offset) + 1);
        return view.alias + offset;
    }
    page_fetched(offset);
    return view_bytes(offset, ACCESS_WRITE);
}

static inline const struct dsm_map_leaf *peek_leaf(uint64_t leaf)
{
    return peek(leaf, sizeof(struct dsm_map_leaf));
}

static inline const struct dsm_map_branch *peek_branch(uint64_t branch)
{
    return peek(branch, sizeof(struct dsm_map_branch));
}

static inline struct key peek_key(uint64_t stored)
{
    size_t size = ((const struct dsm_map_key *)peek(stored, sizeof(struct dsm_map_key)))->size;
    ASSERT(size <= DSM_MAP_KEY_MAX);
    return (struct key){peek(KEY_FIELD(stored, bytes), size), size};
}

static inline void prefetch_target(uint64_t reference)
{
    __builtin_prefetch(view.alias + target_of(reference));
}

/* Lists the slots that are taken, or else the free ones, and returns their number. */
static inline uint32_t leaf_list_slots(const struct dsm_map_leaf *leaf, bool taken,
                                       uint8_t slots[LEAF_SLOTS])
{
    uint32_t count = 0;
    for (uint32_t slot = 0; slot < LEAF_SLOTS; slot++) {
        slots[count] = (uint8_t)slot;
        count += (leaf->tags[slot] != 0) == taken;
    }
    return count;
}

static inline uint64_t load_word(uint64_t offset)
{
    uint64_t word;
    declared_load(&word, offset, sizeof word);
    return word;
}

static inline uint8_t load_byte(uint64_t offset)
{
    uint8_t byte;
    declared_load(&byte, offset, sizeof byte);
    return byte;
}

static inline void store_word(uint64_t offset, uint64_t word)
{
    declared_store(offset, &word, sizeof word);
}

static inline void store_byte(uint64_t offset, uint8_t byte)
{
    declared_store(offset, &byte, sizeof byte);
}

/* Stores the lines in which a private copy differs from the node. */
static inline void store_node(uint64_t node, const void *copy, size_t size)
{
    for (size_t at = 0, part; at < size; at += part) {
        part = min_u64(size - at, CACHE_LINE - (node + at) % CACHE_LINE);
        if (memcmp(peek(node + at, part), (const uint8_t *)copy + at, part) != 0)
            declared_store(node + at, (const uint8_t *)copy + at, part);
    }
}

#endif
