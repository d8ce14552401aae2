/* Whether a leaf splits or merges is decided from an untracked count of its keys, so writers of
 * one leaf share no word. */
#include "gc/map/update.h"

#include "gc/map/batch.h"
#include "gc/map/branches.h"

enum { SPARSE_KEYS_MAX = LEAF_KEYS_MAX / 4, MERGED_KEYS_MAX = LEAF_SLOTS * 3 / 4 };

int update_create(const struct map_types *types, uint64_t *map)
{
    uint64_t leaf = 0;
    int result = allocate_leaf(types, &leaf);
    if (result == DSM_OK)
        result = allocate_map(types, map);
    if (result == DSM_OK)
        store_word(*map + offsetof(struct dsm_map, root), reference_to(leaf));
    return result;
}

static uint32_t count_keys(uint64_t leaf)
{
    const uint8_t *tags = peek_leaf(leaf)->tags;
    uint8_t count = 0;
    for (size_t slot = 0; slot < LEAF_SLOTS; slot++)
        count = (uint8_t)(count + (tags[slot] != 0));
    return count;
}

static void set_slot(uint64_t leaf, uint32_t slot, const struct digest *digest, uint64_t reference)
{
    store_byte(SLOT_FIELD(leaf, tags, slot), digest->tag);
    store_word(SLOT_FIELD(leaf, objects, slot), reference);
    declared_store(SLOT_FIELD(leaf, keys, slot), &digest->short_key, sizeof digest->short_key);
}

static uint32_t choose_free_slot(const struct dsm_map_leaf *leaf, uint8_t tag, uint32_t choice)
{
    if (!leaf->tags[preferred_slot(tag)])
        return preferred_slot(tag);
    uint8_t slots[LEAF_SLOTS];
    uint32_t count = leaf_list_slots(leaf, false, slots);
    ASSERT(count > 0);
    return slots[choice % count];
}

/* Two leaves between which keys move. Both are read whole, and their ranges change. */
struct transfer {
    uint64_t from_leaf;
    uint64_t to_leaf;
    struct dsm_map_leaf from;
    struct dsm_map_leaf to;
};

static void transfer_begin(struct transfer *transfer, uint64_t from_leaf, uint64_t to_leaf)
{
    transfer->from_leaf = from_leaf;
    transfer->to_leaf = to_leaf;
    declared_load(&transfer->from, from_leaf, sizeof transfer->from);
    declared_load(&transfer->to, to_leaf, sizeof transfer->to);
}

static void transfer_slot(struct transfer *transfer, uint32_t slot)
{
    struct dsm_map_leaf *from = &transfer->from;
    uint32_t to_slot = choose_free_slot(&transfer->to, from->tags[slot], slot);
    transfer->to.tags[to_slot] = from->tags[slot];
    transfer->to.objects[to_slot] = from->objects[slot];
    transfer->to.keys[to_slot] = from->keys[slot];
    from->tags[slot] = 0;
    from->objects[slot] = 0;
    from->keys[slot] = (struct short_key){0};
}

static void transfer_end(struct transfer *transfer)
{
    transfer->from.version++;
    transfer->to.version++;
    store_node(transfer->from_leaf, &transfer->from, sizeof transfer->from);
    store_node(transfer->to_leaf, &transfer->to, sizeof transfer->to);
}

/* The shortest key that is above `below` and at most `above`. */
static struct key separator_between(struct key below, struct key above)
{
    return (struct key){above.bytes, key_common_size(below, above, DSM_MAP_KEY_MAX) + 1};
}

/* Allocates all that it needs before it changes anything. Gives the half that the key belongs in.
 */
static int split_sorted(const struct map_types *types, const struct path *path,
                        const struct batch *batch, struct key key, uint64_t *leaf)
{
    const struct batch_item *middle = &batch->items.items[batch->items.count / 2];
    struct key separator =
        separator_between(batch_key(batch, middle - 1), batch_key(batch, middle));
    uint64_t stored = 0;
    uint64_t upper = 0;
    uint64_t spares[MAP_HEIGHT_MAX + 1];
    int result = allocate_key(types, separator, NULL, &stored);
    if (result == DSM_OK)
        result = allocate_leaf(types, &upper);
    for (uint32_t i = 0, count = branches_needed(path); i < count && result == DSM_OK; i++)
        result = allocate_branch(types, &spares[i]);
    if (result != DSM_OK)
        return result;
    struct transfer transfer;
    transfer_begin(&transfer, path->leaf, upper);
    for (const struct batch_item *item = middle; item <= array_last(&batch->items); item++)
        transfer_slot(&transfer, item->slot);
    transfer_end(&transfer);
    branches_add_leaf(path, upper, stored, spares);
    *leaf = key_compare(key, separator) < 0 ? path->leaf : upper;
    return DSM_OK;
}

static int split(const struct map_types *types, struct path *path, struct key key, uint64_t *leaf)
{
    search_fix_path(key, path);
    struct batch batch = {0};
    batch_add_leaf(&batch, path->leaf);
    batch_sort(&batch);
    int result = split_sorted(types, path, &batch, key, leaf);
    batch_free(&batch);
    return result;
}

/* A counter that came back to its old value within one commit would show no change. */
static void count_insertion(uint64_t leaf, const struct digest *digest)
{
    uint64_t counter = LEAF_FIELD(leaf, insertions) + digest->counter;
    uint8_t count = (uint8_t)(load_byte(counter) + 1);
    store_byte(counter, count);
    if (count == 0)
        store_word(LEAF_FIELD(leaf, version), load_word(LEAF_FIELD(leaf, version)) + 1);
}

static int insert(const struct map_types *types, struct search *search, struct key key,
                  const void *object)
{
    const struct digest *digest = &search->digest;
    uint64_t leaf = search->path.leaf;
    uint64_t stored = 0;
    int result = key.size > SHORT_KEY_MAX ? allocate_key(types, key, object, &stored) : DSM_OK;
    if (result == DSM_OK && count_keys(leaf) >= LEAF_KEYS_MAX)
        result = split(types, &search->path, key, &leaf);
    if (result != DSM_OK)
        return result;
    set_slot(leaf, choose_free_slot(peek_leaf(leaf), digest->tag, digest->choice), digest,
             stored ? reference_to(stored) : (uintptr_t)object);
    count_insertion(leaf, digest);
    return DSM_OK;
}

int update_put(const struct map_types *types, uint64_t map, struct key key, const void *object)
{
    struct search search;
    search_key(map, key, ACCESS_WRITE, &search);
    if (!search.field)
        return insert(types, &search, key, object);
    store_word(search.field, (uintptr_t)object);
    return DSM_OK;
}

static uint64_t leaf_at(const struct step *step, uint32_t position)
{
    const struct dsm_map_branch *parent = peek_branch(step->branch);
    return target_of(parent->children[parent->slots[position]]);
}

static uint32_t emptier_neighbour(const struct step *step)
{
    uint32_t position = step->position;
    if (position == 0 || position + 1 == peek_branch(step->branch)->count)
        return position == 0 ? 1 : position - 1;
    return count_keys(leaf_at(step, position - 1)) <= count_keys(leaf_at(step, position + 1))
               ? position - 1
               : position + 1;
}

/* Gives a sparse leaf's keys to a neighbour, if they fit. Those of an empty one always do. */
static bool try_merge(struct key key, struct path *path)
{
    uint32_t count = count_keys(path->leaf);
    if (path->height == 0 || count > SPARSE_KEYS_MAX)
        return false;
    search_fix_path(key, path);
    uint32_t heir = emptier_neighbour(path->steps);
    uint64_t neighbour = leaf_at(path->steps, heir);
    if (count > 0 && count + count_keys(neighbour) > MERGED_KEYS_MAX)
        return false;
    struct transfer transfer;
    transfer_begin(&transfer, path->leaf, neighbour);
    for (uint32_t slot = 0; slot < LEAF_SLOTS; slot++)
        if (transfer.from.tags[slot])
            transfer_slot(&transfer, slot);
    transfer_end(&transfer);
    branches_remove_leaf(path, heir);
    return true;
}

/* Concurrent removals must not empty a leaf between them, since none would merge it. So each
 * declares that one key stays, or else that the leaf is still the root. */
static void declare_not_empty(uint64_t leaf, uint32_t freed_slot)
{
    const uint8_t *tags = peek_leaf(leaf)->tags;
    for (uint32_t i = 1; i < LEAF_SLOTS; i++) {
        uint32_t slot = (freed_slot + i) % LEAF_SLOTS;
        if (tags[slot]) {
            load_byte(SLOT_FIELD(leaf, tags, slot));
            return;
        }
    }
    load_word(LEAF_FIELD(leaf, version));
}

bool update_remove(uint64_t map, struct key key)
{
    struct search search;
    search_key(map, key, ACCESS_WRITE, &search);
    if (!search.field)
        return false;
    store_word(search.field, 0);
    set_slot(search.path.leaf, search.slot, &(struct digest){0}, 0);
    if (!try_merge(key, &search.path))
        declare_not_empty(search.path.leaf, search.slot);
    return true;
}
