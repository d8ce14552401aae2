#include "tests/support/maps.h"

#include "gc/map/layout.h"

#include <endian.h>
#include <string.h>

const struct test_key *key_numbered(enum key_style style, uint32_t number)
{
    static const size_t prefix_sizes[] = {0, 1, 4, 12, 19, 20, 21, 40, 300};
    static _Thread_local struct test_key key;
    uint64_t state = number;
    uint64_t chance = random_next(&state);
    size_t prefix_size = style == SHORT_KEYS ? 6 : 296;
    if (style == ANY_KEYS)
        prefix_size = chance % 200 == 0 ? DSM_MAP_KEY_MAX - sizeof number
                                        : prefix_sizes[(chance >> 8) % COUNT_OF(prefix_sizes)];
    memset(key.bytes, style == ANY_KEYS ? "\0k\xff"[(chance >> 32) % 3] : 'k', prefix_size);
    number = htobe32(number);
    memcpy(key.bytes + prefix_size, &number, sizeof number);
    key.size = prefix_size + sizeof number;
    return &key;
}

uint32_t number_of_key(const void *key, size_t size)
{
    uint32_t number;
    CHECK_LE(sizeof number, size);
    memcpy(&number, (const uint8_t *)key + size - sizeof number, sizeof number);
    return be32toh(number);
}

void *map_get(const dsm_map *map, uint32_t number)
{
    const struct test_key *key = key_numbered((enum key_style)variant, number);
    return dsm_map_get(map, key->bytes, key->size);
}

int map_put(dsm_map *map, uint32_t number, void *object)
{
    const struct test_key *key = key_numbered((enum key_style)variant, number);
    return dsm_map_put(map, key->bytes, key->size, object);
}

int map_remove(dsm_map *map, uint32_t number)
{
    const struct test_key *key = key_numbered((enum key_style)variant, number);
    return dsm_map_remove(map, key->bytes, key->size);
}

int map_visit(const dsm_map *map, uint32_t first,
              int (*visit)(const void *key, size_t key_size, void *object, void *context),
              void *context)
{
    const struct test_key *key = key_numbered((enum key_style)variant, first);
    return dsm_map_visit(map, key->bytes, key->size, visit, context);
}

static NOINLINE dsm_map *filled_map(uint32_t end, uint32_t step)
{
    enum { BATCH_KEYS = 2000 };
    dsm_map *map = MUST(dsm_map_new());
    for (uint32_t first = 0; first < end; first += BATCH_KEYS * step)
        DSM_TX(DSM_DECLARED | DSM_NOSYNC)
            for (uint32_t at = first; at < end && at < first + BATCH_KEYS * step; at += step)
                CHECK_OK(map_put(map, at, cell_new(at)));
    return map;
}

dsm_map *shared_map(uint32_t end, uint32_t step)
{
    return share_from(0, my_rank == 0 ? filled_map(end, step) : NULL);
}

/* With no bytes, it bounds nothing. */
struct bytes {
    const uint8_t *start;
    size_t size;
};

static bool is_before(struct bytes a, struct bytes b)
{
    int order = memcmp(a.start, b.start, a.size < b.size ? a.size : b.size);
    return order < 0 || (order == 0 && a.size < b.size);
}

static struct bytes stored_bytes(uint64_t reference)
{
    const struct dsm_map_key *key = MUST((const void *)reference);
    return (struct bytes){key->bytes, key->size};
}

static void check_leaf(const struct dsm_map_leaf *leaf, struct bytes low, struct bytes high,
                       struct map_shape *shape)
{
    uint64_t count = 0;
    for (size_t slot = 0; slot < LEAF_SLOTS; slot++) {
        CHECK_EQ(leaf->tags[slot] != 0, leaf->objects[slot] != 0);
        if (!leaf->tags[slot]) {
            check_bytes(&leaf->keys[slot], sizeof leaf->keys[slot], 0);
            continue;
        }
        bool is_long = leaf->keys[slot].size == KEY_IS_LONG;
        struct bytes key = is_long ? stored_bytes(leaf->objects[slot])
                                   : (struct bytes){leaf->keys[slot].bytes, leaf->keys[slot].size};
        CHECK_EQ(is_long, key.size > SHORT_KEY_MAX);
        CHECK(!(low.start && is_before(key, low)) && (!high.start || is_before(key, high)));
        shape->objects += is_long;
        count++;
    }
    CHECK(count > 0 || shape->height == 0);
    shape->keys += count;
    shape->leaves++;
}

static void check_node(uint64_t node, uint64_t height, struct bytes low, struct bytes high,
                       struct map_shape *shape)
{
    shape->objects++;
    if (height == 0) {
        check_leaf((const void *)node, low, high, shape);
        return;
    }
    const struct dsm_map_branch *branch = (const void *)node;
    CHECK_LE(height == shape->height ? 2 : BRANCH_CHILDREN_MIN, branch->count);
    CHECK_LE(branch->count, BRANCH_SLOTS);
    shape->objects += branch->count - 1;
    for (uint32_t i = 0; i < branch->count; i++) {
        struct bytes next =
            i + 1 < branch->count ? stored_bytes(branch->separators[branch->slots[i + 1]]) : high;
        CHECK(!low.start || !next.start || is_before(low, next));
        check_node(branch->children[branch->slots[i]], height - 1, low, next, shape);
        low = next;
    }
}

struct order_check {
    uint64_t count;
    struct test_key last;
};

static int check_order(const void *key, size_t key_size, void *object, void *context)
{
    struct order_check *check = context;
    CHECK(object != NULL);
    CHECK(check->count++ == 0 || is_before((struct bytes){check->last.bytes, check->last.size},
                                           (struct bytes){key, key_size}));
    check->last.size = key_size;
    memcpy(check->last.bytes, key, key_size);
    return 0;
}

NOINLINE struct map_shape map_check(const dsm_map *map)
{
    struct map_shape shape = {.objects = 1};
    struct order_check order = {0};
    DSM_TX(DSM_READONLY) {
        shape.height = map->height;
        check_node(map->root, map->height, (struct bytes){0}, (struct bytes){0}, &shape);
        CHECK_OK(dsm_map_visit(map, NULL, 0, check_order, &order));
    }
    CHECK_EQ(order.count, shape.keys);
    return shape;
}
