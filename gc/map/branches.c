/* A change edits a private row of children, and stores it back. A branch is read untracked: whoever
 * changes or retires it raises its version, and a store counts as a load. */
#include "gc/map/branches.h"

#include "dsm/rank/view/cache.h"

enum { MERGED_CHILDREN_MAX = BRANCH_SLOTS * 3 / 4 };

/* References, and where they were found. */
struct child {
    uint64_t node;
    uint64_t separator;
    uint64_t branch;
    uint32_t position;
};

/* A full branch with one more child, or with a sibling that has too few. */
struct row {
    uint32_t count;
    struct child children[BRANCH_SLOTS + BRANCH_CHILDREN_MIN];
};

static void row_append(struct row *row, uint64_t branch)
{
    const struct dsm_map_branch *stored = peek_branch(branch);
    ASSERT(row->count + stored->count <= COUNT_OF(row->children));
    for (uint32_t position = 0; position < stored->count; position++) {
        uint8_t slot = stored->slots[position];
        row->children[row->count++] =
            (struct child){stored->children[slot], stored->separators[slot], branch, position};
    }
}

static void row_load(struct row *row, uint64_t branch)
{
    row->count = 0;
    row_append(row, branch);
}

static void row_insert(struct row *row, uint32_t position, struct child child)
{
    ASSERT(position <= row->count);
    struct child *place = &row->children[position];
    memmove(place + 1, place, (row->count++ - position) * sizeof *place);
    *place = child;
}

static void row_remove(struct row *row, uint32_t position)
{
    ASSERT(position < row->count);
    struct child *place = &row->children[position];
    memmove(place, place + 1, (--row->count - position) * sizeof *place);
}

/* Children that were in this branch keep their slots. */
static void assign_slots(struct dsm_map_branch *copy, uint64_t branch, const struct child *children)
{
    const struct dsm_map_branch *old = peek_branch(branch);
    for (uint32_t i = 0; i < copy->count; i++) {
        if (children[i].branch != branch)
            continue;
        copy->slots[i] = old->slots[children[i].position];
        copy->children[copy->slots[i]] = children[i].node;
    }
    uint8_t unused = 0;
    for (uint32_t i = 0; i < copy->count; i++) {
        if (children[i].branch != branch) {
            while (copy->children[unused])
                unused++;
            copy->slots[i] = unused;
            copy->children[unused] = children[i].node;
        }
        copy->separators[copy->slots[i]] = i > 0 ? children[i].separator : 0;
    }
}

static struct key key_of(const struct child *child)
{
    return peek_key(target_of(child->separator));
}

/* A separator is read only if its head is not known. */
static void compute_heads(struct dsm_map_branch *copy, uint64_t branch,
                          const struct child *children)
{
    copy->prefix_size = (uint32_t)key_common_size(
        key_of(&children[1]), key_of(&children[copy->count - 1]), DSM_MAP_KEY_MAX);
    for (uint32_t i = 1; i < copy->count; i++) {
        evict_if_full();
        const struct dsm_map_branch *old = peek_branch(branch);
        bool is_known = children[i].branch == branch && old->prefix_size == copy->prefix_size &&
                        old->separators[copy->slots[i]] == children[i].separator;
        copy->heads[i] = is_known ? old->heads[children[i].position]
                                  : key_head(key_of(&children[i]), copy->prefix_size);
    }
}

static void branch_store(uint64_t branch, const struct child *children, uint32_t count)
{
    ASSERT(count <= BRANCH_SLOTS && count != 1);
    struct dsm_map_branch copy = {.version = peek_branch(branch)->version + 1, .count = count};
    if (count > 0) {
        assign_slots(&copy, branch, children);
        compute_heads(&copy, branch, children);
    }
    store_node(branch, &copy, sizeof copy);
}

/* A stale word that keeps the branch alive must not keep the rest. */
static void branch_retire(uint64_t branch)
{
    branch_store(branch, NULL, 0);
}

/* Returns the separator between the halves. */
static uint64_t store_halves(const struct row *row, uint64_t left, uint64_t right)
{
    uint32_t half = row->count / 2;
    branch_store(left, row->children, half);
    branch_store(right, row->children + half, row->count - half);
    return row->children[half].separator;
}

static void set_root(uint64_t map, uint64_t root, uint32_t height)
{
    ASSERT(height <= MAP_HEIGHT_MAX);
    declared_store(map, &(struct dsm_map){root, height}, sizeof(struct dsm_map));
}

uint32_t branches_needed(const struct path *path)
{
    for (uint32_t level = 0; level < path->height; level++)
        if (peek_branch(path->steps[level].branch)->count < BRANCH_SLOTS)
            return level;
    return path->height + 1;
}

void branches_add_leaf(const struct path *path, uint64_t leaf, uint64_t separator,
                       const uint64_t *spares)
{
    struct row row;
    uint64_t split = path->leaf;
    struct child added = {.node = reference_to(leaf), .separator = reference_to(separator)};
    for (uint32_t level = 0; level < path->height; level++) {
        split = path->steps[level].branch;
        row_load(&row, split);
        row_insert(&row, path->steps[level].position + 1, added);
        if (row.count <= BRANCH_SLOTS) {
            branch_store(split, row.children, row.count);
            return;
        }
        added.node = reference_to(spares[level]);
        added.separator = store_halves(&row, split, spares[level]);
    }
    uint64_t root = spares[path->height];
    branch_store(root, (struct child[]){{.node = reference_to(split)}, added}, 2);
    set_root(path->map, reference_to(root), path->height + 1);
}

/* Merges the child at `position` with a sibling, or shares the sibling's children with it. */
static void refill_child(struct row *parent, uint32_t position)
{
    ASSERT(parent->count >= 2 && position < parent->count);
    uint32_t second = position > 0 ? position : 1;
    uint64_t left = target_of(parent->children[second - 1].node);
    uint64_t right = target_of(parent->children[second].node);
    struct row both;
    row_load(&both, left);
    uint32_t boundary = both.count;
    row_append(&both, right);
    both.children[boundary].separator = parent->children[second].separator;
    if (both.count > MERGED_CHILDREN_MAX) {
        parent->children[second].separator = store_halves(&both, left, right);
        return;
    }
    branch_store(left, both.children, both.count);
    branch_retire(right);
    row_remove(parent, second);
}

void branches_remove_leaf(const struct path *path, uint32_t heir)
{
    ASSERT(path->height > 0);
    const struct step *step = path->steps;
    const struct step *root = &path->steps[path->height - 1];
    struct row row;
    row_load(&row, step->branch);
    ASSERT(heir < row.count && step->position < row.count);
    if (heir > step->position)
        row.children[heir].separator = row.children[step->position].separator;
    row_remove(&row, step->position);
    while (step != root && row.count < BRANCH_CHILDREN_MIN) {
        branch_store(step->branch, row.children, row.count);
        step++;
        row_load(&row, step->branch);
        refill_child(&row, step->position);
    }
    if (row.count > 1) {
        branch_store(step->branch, row.children, row.count);
        return;
    }
    branch_retire(root->branch);
    set_root(path->map, row.children[0].node, path->height - 1);
}
