#include "gc/map/search.h"

#include "dsm/rank/lease/confinement.h"
#include "dsm/rank/transaction/transaction.h"
#include "gc/heap/types.h"
#include "gc/mutator/fresh.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

/* By the type's name, since a reader may never have defined the type. */
bool is_map(uint64_t offset)
{
    if (!in_heap(offset))
        return false;
    struct place place = heap_locate(&heap, offset);
    if (place.kind != BLOCK_TYPED || offset != place.object + HEADER_BYTES ||
        !(place.taken || fresh_has(&place)))
        return false;
    uint32_t type = shape_type(*(const word_t *)peek(place.object, WORD));
    return strcmp(type_name(type_at(&heap, type)), MAP_TYPE_NAME) == 0;
}

static uint64_t separator_at(const struct dsm_map_branch *branch, uint32_t position)
{
    return target_of(branch->separators[branch->slots[position]]);
}

/* The last position whose head is less, or 0. Its steps take no branch that depends on the key. */
static uint32_t last_below(const struct dsm_map_branch *branch, uint64_t head)
{
    uint32_t position = 0;
    for (uint32_t count = branch->count, half; (half = count / 2) > 0; count -= half)
        position += branch->heads[position + half] < head ? half : 0;
    return position;
}

/* The last position whose separator is at most the key, or 0. */
static uint32_t position_for(const struct dsm_map_branch *branch, struct key key)
{
    ASSERT(branch->count >= 2 && branch->count <= BRANCH_SLOTS);
    size_t prefix_size = branch->prefix_size;
    if (prefix_size > 0) {
        struct key prefix = {peek(KEY_FIELD(separator_at(branch, 1), bytes), prefix_size),
                             prefix_size};
        int order = key_compare((struct key){key.bytes, min_u64(key.size, prefix_size)}, prefix);
        if (order != 0)
            return order < 0 ? 0 : branch->count - 1;
    }
    uint64_t head = key_head(key, prefix_size);
    uint32_t low = last_below(branch, head);
    if (likely(low + 1 == branch->count || branch->heads[low + 1] != head))
        return low;
    for (uint32_t end = branch->count; low + 1 < end;) {
        uint32_t middle = (low + end) / 2;
        if (branch->heads[middle] == head &&
            key_compare(peek_key(separator_at(branch, middle)), key) <= 0)
            low = middle;
        else
            end = middle;
    }
    return low;
}

static void descend(uint64_t map, struct key key, struct path *path)
{
    const struct dsm_map *top = peek(map, sizeof *top);
    ASSERT(view.frozen && top->height <= MAP_HEIGHT_MAX);
    uint64_t node = target_of(top->root);
    path->map = map;
    path->height = (uint32_t)top->height;
    for (uint32_t level = path->height; level-- > 0;) {
        const struct dsm_map_branch *branch = peek_branch(node);
        uint32_t position = position_for(branch, key);
        path->steps[level] = (struct step){node, position};
        node = target_of(branch->children[branch->slots[position]]);
    }
    path->leaf = node;
}

/* A confined transaction needs no lease on the branches. If its leaf is leased, that has the same
 * range wherever the snapshot moves. If not, the snapshot moves now. */
void search_leaf(uint64_t map, struct key key, struct path *path)
{
    uint64_t seq;
    do {
        seq = view.mark.seq;
        descend(map, key, path);
        confinement_look(page_at(path->leaf), 1);
    } while (unlikely(view.mark.seq != seq));
}

void search_fix_path(struct key key, struct path *path)
{
    uint64_t leaf = path->leaf;
    confinement_end();
    descend(path->map, key, path);
    ASSERT(path->leaf == leaf);
}

uint64_t search_upper_bound(const struct path *path)
{
    for (const struct step *step = path->steps; step < path->steps + path->height; step++) {
        const struct dsm_map_branch *branch = peek_branch(step->branch);
        if (step->position + 1 < branch->count)
            return separator_at(branch, step->position + 1);
    }
    return 0;
}

static void make_digest(struct key key, struct digest *digest)
{
    uint64_t hash = XXH3_64bits(key.bytes, key.size);
    *digest = (struct digest){.short_key.size = KEY_IS_LONG,
                              .tag = (uint8_t)(hash % UINT8_MAX + 1),
                              .counter = (uint8_t)((hash >> 32) % LEAF_COUNTERS),
                              .choice = (uint16_t)(hash >> 16)};
    if (key.size <= SHORT_KEY_MAX) {
        memcpy(digest->short_key.bytes, key.bytes, key.size);
        digest->short_key.size = (uint8_t)key.size;
    }
}

/* Returns the field of the key's object, if the slot has that key. A long key's field says by
 * itself that it was removed. A slot's may get another key with the same object. */
static uint64_t field_if_equal(const struct search *search, const struct dsm_map_leaf *leaf,
                               struct key key)
{
    struct short_key found;
    if (memcmp(&leaf->keys[search->slot], &search->digest.short_key, sizeof found) != 0)
        return 0;
    if (key.size > SHORT_KEY_MAX) {
        uint64_t stored = target_of(leaf->objects[search->slot]);
        return key_compare(peek_key(stored), key) == 0 ? KEY_FIELD(stored, object) : 0;
    }
    prefetch_target(leaf->objects[search->slot]);
    if (tx_may_retry())
        declared_load(&found, SLOT_FIELD(search->path.leaf, keys, search->slot), sizeof found);
    return SLOT_FIELD(search->path.leaf, objects, search->slot);
}

/* Asks at once for the lines that the call and its commit would else wait for one by one. */
static inline __attribute__((always_inline)) void prefetch_leaf(const struct search *search,
                                                                enum access access)
{
    uint64_t leaf = search->path.leaf;
    uint32_t slot = preferred_slot(search->digest.tag);
    __builtin_prefetch(view.alias + LEAF_FIELD(leaf, tags));
    __builtin_prefetch(view.alias + SLOT_FIELD(leaf, objects, slot));
    __builtin_prefetch(view.alias + SLOT_FIELD(leaf, keys, slot));
    __builtin_prefetch(view.alias + SLOT_FIELD(leaf, keys, slot + 1) - 1);
    if (access == ACCESS_WRITE) {
        __builtin_prefetch(view.alias + leaf - HEADER_BYTES);
        __builtin_prefetch(rank.store.home_pages + SLOT_FIELD(leaf, objects, slot), 1);
        __builtin_prefetch(&rank.store.pages[page_at(leaf)], 1);
    }
}

void search_key(uint64_t map, struct key key, enum access access, struct search *search)
{
    make_digest(key, &search->digest);
    search_leaf(map, key, &search->path);
    prefetch_leaf(search, access);
    const struct dsm_map_leaf *leaf = peek_leaf(search->path.leaf);
    const uint8_t *end = leaf->tags + LEAF_SLOTS;
    for (const uint8_t *tag = leaf->tags;
         (tag = memchr(tag, search->digest.tag, (size_t)(end - tag))); tag++) {
        search->slot = (uint32_t)(tag - leaf->tags);
        if ((search->field = field_if_equal(search, leaf, key)))
            return;
    }
    search->field = 0;
    load_word(LEAF_FIELD(search->path.leaf, version));
    load_byte(LEAF_FIELD(search->path.leaf, insertions) + search->digest.counter);
}
