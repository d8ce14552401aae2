/* dsm_map: its keys and values, its shape in any order of changes, and a model. */
#include "tests/support/maps.h"
#include "gc/map/layout.h"
#include "tests/support/movables.h"

#include <stdlib.h>
#include <string.h>

/* The map and one leaf. */
enum { EMPTY_MAP_OBJECTS = 2 };

static uint64_t value_in(const struct cell *cell)
{
    return cell ? DSM_GET(cell->value) : 0;
}

static int check_next_size(const void *key, size_t key_size, void *object, void *context)
{
    CHECK_EQ(key_size, (*(size_t *)context)++);
    CHECK_EQ(value_in(object), key_size);
    CHECK_EQ((uintptr_t)key % sizeof(uint64_t), 0);
    check_bytes(key, key_size, (uint8_t)variant);
    return 0;
}

/* Each key is a prefix of the next. Those of zeros look alike when they are padded. */
static void keys_have_any_size_up_to_the_limit(void)
{
    static uint8_t key[DSM_MAP_KEY_MAX + 1];
    memset(key, variant, sizeof key);
    dsm_map *map = MUST(dsm_map_new());
    DSM_TX(0)
        for (size_t i = 0; i <= DSM_MAP_KEY_MAX; i++)
            CHECK_OK(dsm_map_put(map, key, i * 1000 % sizeof key, cell_new(i * 1000 % sizeof key)));
    CHECK_EQ(map_check(map).keys, DSM_MAP_KEY_MAX + 1);
    for (size_t size = 0; size <= DSM_MAP_KEY_MAX; size++)
        CHECK_EQ(value_in(MUST(dsm_map_get(map, size ? key : NULL, size))), size);
    size_t size = 7;
    CHECK_OK(dsm_map_visit(map, key, size, check_next_size, &size));
    CHECK_EQ(size, DSM_MAP_KEY_MAX + 1);
    CHECK_ERROR(dsm_map_put(map, key, size, map), DSM_ELIMIT, "4097 bytes, and the most is 4096");
    CHECK_ERROR(dsm_map_remove(map, key, SIZE_MAX), DSM_ELIMIT, "dsm_map_remove");
    CHECK_ERROR(dsm_map_visit(map, key, size, check_next_size, NULL), DSM_ELIMIT, "4096");
    CHECK_REFUSED(!dsm_map_get(map, key, size), "4096");
}

static NOINLINE dsm_map *aborted_map(void)
{
    CHECK_OK(dsm_begin(0));
    dsm_map *map = MUST(dsm_map_new());
    CHECK_OK(dsm_map_put(map, "a", 1, map));
    CHECK_OK(dsm_abort());
    return map;
}

static void bad_arguments_are_refused(void)
{
    CHECK_REFUSED(!dsm_map_new(), "dsm_map_new");
    CHECK_ERROR(dsm_map_put(NULL, "a", 1, NULL), DSM_ESTATE, "dsm_map_put");
    CHECK_OK(dsm_init());
    dsm_map *map = MUST(dsm_map_new());
    struct cell *cell = cell_new(1);
    int local = 0;
    void *others[] = {
        NULL,         &local, cell, MUST(dsm_alloc(1 << 20)), (char *)map + 8, (void *)map->root,
        aborted_map()};
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        const char *words = others[i] ? "is no map" : "the map is NULL";
        CHECK_REFUSED(!dsm_map_get(others[i], "a", 1), words);
        CHECK_ERROR(dsm_map_put(others[i], "a", 1, cell), DSM_EINVAL, words);
        CHECK_ERROR(dsm_map_remove(others[i], "a", 1), DSM_EINVAL, words);
        CHECK_ERROR(dsm_map_visit(others[i], "", 0, check_next_size, NULL), DSM_EINVAL, words);
    }
    CHECK_ERROR(dsm_map_visit(map, "", 0, NULL, NULL), DSM_EINVAL, "visitor is NULL");
    DSM_TX(0) {
        CHECK_ERROR(dsm_map_put(map, NULL, 1, cell), DSM_EINVAL, "key is NULL");
        CHECK_ERROR(dsm_map_put(map, (char *)cell + (1U << 30), 1, cell), DSM_EINVAL, "the key");
        CHECK_ERROR(dsm_map_put(map, "a", 1, NULL), DSM_EINVAL, "dsm_map_remove");
        CHECK_ERROR(dsm_map_put(map, "a", 1, &local), DSM_EBADREF, "stack address");
        CHECK_ERROR(dsm_map_remove(map, "a", 1), DSM_ENOENT, "no such key");
        CHECK_OK(dsm_map_put(map, "b", 1, cell));
    }
    DSM_TX(DSM_READONLY) {
        CHECK_ERROR(dsm_map_put(map, "a", 1, cell), DSM_ESTATE, "read-only");
        CHECK_ERROR(dsm_map_remove(map, "b", 1), DSM_ESTATE, "read-only");
        CHECK_REFUSED(!dsm_map_new(), "read-only");
    }
    CHECK_REFUSED(!dsm_map_get(map, "a", 1), "no such key");
    CHECK_EQ(map_check(map).keys, 1);
    CHECK_OK(dsm_finalize());
    /* The types of the first job mean nothing in the next. */
    CHECK_OK(dsm_init());
    cell = cell_new(2);
    CHECK_OK(dsm_map_put(map = MUST(dsm_map_new()), "c", 1, cell));
    CHECK(dsm_map_get(map, "c", 1) == cell);
    CHECK_OK(dsm_finalize());
}

/* With --check, a plain read of the key in a declared transaction would end the job. */
static void key_may_lie_in_the_heap(void)
{
    enum { KEY_BYTES = 4000 };
    dsm_map *map = shared_map(0, 1);
    char *key = share_from(0, my_rank == 0 ? memset(MUST(dsm_alloc(8000)), 'h', 8000) : NULL);
    if (my_rank == 1) {
        DSM_TX(DSM_DECLARED)
            CHECK_OK(dsm_map_put(map, key + 2000, KEY_BYTES, key));
        CHECK(dsm_map_get(map, key, KEY_BYTES) == key);
        CHECK_OK(dsm_begin(DSM_DECLARED));
        CHECK_OK(dsm_map_remove(map, key, KEY_BYTES));
    }
    meet();
    if (my_rank == 0)
        DSM_TX(DSM_DECLARED)
            DSM_SET(key[KEY_BYTES - 1], 'x');
    meet();
    if (my_rank == 1)
        CHECK_EQ(dsm_commit(), DSM_RETRY);
    barrier();
    CHECK(!dsm_map_get(map, key, KEY_BYTES) && dsm_map_get(map, key + KEY_BYTES, KEY_BYTES) == key);
}

enum { MOVABLE_KEYS = 500 };

static NOINLINE void put_sparse_insides(dsm_map *map)
{
    DSM_TX(0)
        for (uint32_t i = 0; i < 10 * MOVABLE_KEYS + CAR_BYTES / CELL_SLOT_BYTES; i++) {
            struct cell *cell = movable_new(sizeof *cell, i / 10);
            if (i % 10 == 0 && i / 10 < MOVABLE_KEYS)
                CHECK_OK(map_put(map, i / 10, &cell->value));
        }
}

static void values_may_move_and_point_inside(void)
{
    dsm_map *map = shared_map(0, 1);
    if (my_rank == 0)
        put_sparse_insides(map);
    barrier();
    uint64_t objects = map_check(map).objects;
    SETTLE(objects + MOVABLE_KEYS);
    if (my_rank == 0) {
        compact();
        CHECK_LE(MOVABLE_KEYS / 2, counter("gc.moved"));
    }
    barrier();
    for (uint32_t i = my_rank; i < MOVABLE_KEYS; i += rank_count)
        DSM_TX(0)
            CHECK_EQ((*(uint64_t *)MUST(map_get(map, i)))++, i);
    SETTLE(objects + MOVABLE_KEYS);
}

static NOINLINE void bind_maps_in_a_cycle(void)
{
    dsm_map *outer = MUST(dsm_map_new());
    dsm_map *inner = MUST(dsm_map_new());
    CHECK_OK(dsm_map_put(outer, "inner", 5, inner));
    CHECK_OK(dsm_map_put(inner, "outer", 5, outer));
    CHECK_OK(dsm_bind("/outer", outer));
}

static void map_is_collected_like_any_object(void)
{
    bind_maps_in_a_cycle();
    COLLECT(2 * EMPTY_MAP_OBJECTS);
    CHECK_OK(dsm_unbind("/outer"));
    COLLECT(0);
}

/* The transaction goes on after the failure, and commits. */
static void full_heap_leaves_the_map_whole(void)
{
    dsm_map *map = shared_map(0, 1);
    uint32_t count = 0;
    for (int result = DSM_OK; result == DSM_OK;) {
        CHECK_OK(dsm_begin(DSM_IRREVOCABLE | DSM_DECLARED));
        while ((result = map_put(map, count, map)) == DSM_OK && ++count % 1000 != 0)
            ;
        CHECK(result == DSM_OK || result == DSM_ENOMEM);
        CHECK_OK(dsm_commit());
    }
    CHECK_EQ(map_check(map).keys, count);
    CHECK(!map_get(map, count));
    for (uint32_t i = 0; i < count; i++)
        CHECK_OK(map_remove(map, i));
    CHECK_OK(map_put(map, count, map));
}

enum order { ASCENDING, DESCENDING, INWARD, SCATTERED, ORDERS };

static uint32_t nth_in(enum order order, uint32_t n, uint32_t count)
{
    const uint32_t numbers[] = {n, count - 1 - n, n % 2 ? count - 1 - n / 2 : n / 2,
                                (uint32_t)(n * UINT64_C(2654435761) % count)};
    return numbers[order];
}

/* A root has two children, and other branches their minimum. Leaves start half full, and one that
 * gets sparse stays only beside a neighbour that is too full to merge with. */
static void check_shape(const dsm_map *map, uint32_t keys)
{
    struct map_shape shape = map_check(map);
    CHECK_EQ(shape.keys, keys);
    CHECK_LE(shape.leaves, 1 + keys / (LEAF_KEYS_MAX / 8));
    uint64_t least_leaves = 1;
    for (uint64_t level = 0; level < shape.height; level++)
        least_leaves *= level == 0 ? 2 : BRANCH_CHILDREN_MIN;
    CHECK_LE(least_leaves, shape.leaves);
}

static NOINLINE void change_in_order(dsm_map *map, enum order order, uint32_t count, bool removes)
{
    enum { PARTS = 4, BATCH_KEYS = 500 };
    for (uint32_t n = 0, part = 1; part <= PARTS; part++) {
        while (n < count * part / PARTS) {
            CHECK_OK(dsm_begin(DSM_IRREVOCABLE | DSM_DECLARED));
            for (uint32_t i = 0; i < BATCH_KEYS && n < count * part / PARTS; i++, n++)
                CHECK_OK(removes ? map_remove(map, nth_in(order, n, count))
                                 : map_put(map, nth_in(order, n, count), map));
            CHECK_OK(dsm_commit());
        }
        check_shape(map, removes ? count - n : n);
    }
}

static void any_order_keeps_the_tree_balanced(void)
{
    uint32_t count = variant == SHORT_KEYS ? 20000 : 8000;
    dsm_map *map = shared_map(0, 1);
    for (enum order order = 0; order < ORDERS; order++) {
        change_in_order(map, order, count, false);
        CHECK_EQ(map->height, 2);
        change_in_order(map, (order + 1) % ORDERS, count, true);
        COLLECT(EMPTY_MAP_OBJECTS);
    }
}

static void tall_tree_grows_and_shrinks(void)
{
    /* Keys in order leave every node half full. */
    uint32_t count = LEAF_KEYS_MAX / 2 * (BRANCH_SLOTS / 2) * (BRANCH_SLOTS + 4);
    if (scaled(count) < count)
        skip_case("it needs its full size");
    dsm_map *map = shared_map(0, 1);
    change_in_order(map, ASCENDING, count, false);
    CHECK_EQ(map->height, 3);
    change_in_order(map, INWARD, count, true);
    COLLECT(EMPTY_MAP_OBJECTS);
}

static int stop_at_once(const void *key, size_t key_size, void *object, void *context)
{
    (void)object;
    (void)context;
    return (int)number_of_key(key, key_size);
}

/* A rank that has no page yet fetches just those that a call reads: the map, and at each of three
 * levels a node, a key and the few that share its head. */
static void calls_read_only_one_path(void)
{
    enum { KEYS = 30000, PATH_PAGES_MAX = 12 };
    dsm_map *map = shared_map(KEYS, 1);
    if (my_rank == 0)
        return;
    uint64_t before = counter("page.fetched");
    CHECK(map_get(map, KEYS / 2) && !map_get(map, KEYS));
    CHECK_OK(map_remove(map, KEYS / 3));
    /* A visit reads a leaf's long keys too, which lie side by side here. */
    CHECK_EQ(map_visit(map, KEYS / 4, stop_at_once, NULL), KEYS / 4);
    CHECK_LE(counter("page.fetched") - before, 4 * PATH_PAGES_MAX);
}

/* Each rank adds to the board what its commits changed, so a lost or doubled update shows. The
 * model is not in the heap, where it would cause the conflicts that the map must find itself. */
struct step {
    uint32_t number;
    uint64_t gain;
};

static struct step change_key(dsm_map *map, uint32_t number, bool removes)
{
    uint64_t value = value_in(map_get(map, number));
    if (removes)
        CHECK_EQ(map_remove(map, number), value ? DSM_OK : DSM_ENOENT);
    else
        CHECK_OK(map_put(map, number, cell_new(value + 1)));
    return (struct step){number, removes ? -value : 1};
}

/* The ranks pass over the keys together, so that they meet in the nodes that split and merge. */
static NOINLINE void change_keys(dsm_map *map, uint32_t keys, unsigned removals_in_ten)
{
    enum { STEPS_MAX = 24, WINDOW_KEYS = 300 };
    static const unsigned kinds[] = {DSM_DECLARED, DSM_DECLARED, DSM_DECLARED, 0, DSM_IRREVOCABLE};
    while (board->tally < 3 * (uint64_t)keys) {
        struct step steps[STEPS_MAX] = {0};
        size_t count = 1 + random_below(STEPS_MAX);
        uint64_t middle = atomic_fetch_add(&board->tally, count) / 3;
        bool aborts = random_below(20) == 0;
        DSM_TX(kinds[random_below(COUNT_OF(kinds))] | DSM_NOSYNC) {
            for (size_t i = 0; i < count; i++)
                steps[i] = change_key(map, (uint32_t)((middle + random_below(WINDOW_KEYS)) % keys),
                                      random_below(10) < removals_in_ten);
            if (aborts)
                break;
        }
        for (size_t i = 0; i < count && !aborts; i++)
            board->space[steps[i].number] += steps[i].gain;
    }
}

static int compare_with_model(const void *key, size_t key_size, void *object, void *context)
{
    (void)context;
    CHECK_EQ(value_in(object), board->space[number_of_key(key, key_size)]);
    return 0;
}

static NOINLINE uint64_t check_against_model(const dsm_map *map, uint32_t keys)
{
    uint64_t present = 0;
    for (uint32_t number = 0; number < keys; number++) {
        CHECK_EQ(value_in(map_get(map, number)), board->space[number]);
        present += board->space[number] > 0;
    }
    CHECK_OK(dsm_map_visit(map, "", 0, compare_with_model, NULL));
    struct map_shape shape = map_check(map);
    CHECK_EQ(shape.keys, present);
    return shape.objects + present;
}

static void ranks_agree_with_a_model(void)
{
    static const unsigned removals_in_ten[] = {0, 5, 10, 2, 10};
    uint32_t keys = (uint32_t)scaled(8000);
    dsm_map *map = shared_map(0, 1);
    for (size_t phase = 0; phase < COUNT_OF(removals_in_ten); phase++) {
        change_keys(map, keys, removals_in_ten[phase]);
        barrier();
        board->tally = 0;
        uint64_t objects = check_against_model(map, keys);
        SETTLE(objects);
    }
    /* Calls outside transactions retry by themselves. */
    for (uint32_t number = my_rank; number < keys; number += rank_count)
        CHECK_EQ(map_remove(map, number), board->space[number] ? DSM_OK : DSM_ENOENT);
    SETTLE(EMPTY_MAP_OBJECTS);
}

static int count_visit(const void *key, size_t key_size, void *object, void *context)
{
    (void)object;
    CHECK_EQ(number_of_key(key, key_size), (*(uint32_t *)context)++);
    return 0;
}

static void map_is_larger_than_the_cache(void)
{
    uint32_t count = variant == SHORT_KEYS ? 60000 : 12000;
    dsm_map *map = shared_map(0, 1);
    for (uint32_t batch = 0; batch < 10; batch++)
        DSM_TX(DSM_DECLARED | DSM_NOSYNC)
            for (uint32_t number = batch * 3 % 10; number < count; number += 10)
                CHECK_OK(map_put(map, number, map));
    uint64_t before = counter("page.fetched");
    uint32_t visited = 0;
    CHECK_OK(dsm_map_visit(map, "", 0, count_visit, &visited));
    CHECK_EQ(visited, count);
    CHECK(counter("page.evicted") > 0);
    /* Neighbouring keys lie in ten places. */
    CHECK_LE(counter("page.fetched") - before, 8 * counter("heap.pages"));
    change_in_order(map, ASCENDING, count, true);
    COLLECT(EMPTY_MAP_OBJECTS);
}

enum { ZEROS = 0, ONES = 0xff };

static const struct job_case cases[] = {
    VARIANT(keys_have_any_size_up_to_the_limit, ZEROS, 1),
    VARIANT(keys_have_any_size_up_to_the_limit, ONES, 1),
    CASE(bad_arguments_are_refused, 1, .start = OWN_INIT | NO_LAUNCHER),
    CASE(key_may_lie_in_the_heap, 2, NODES_2, .options = "--check"),
    VARIANT(values_may_move_and_point_inside, ANY_KEYS, 2, NODES_2),
    CASE(map_is_collected_like_any_object, 1),
    VARIANT(full_heap_leaves_the_map_whole, SHORT_KEYS, 1, .options = "--heap-size 4M"),
    VARIANT(full_heap_leaves_the_map_whole, LONG_KEYS, 1, .options = "--heap-size 4M"),
    VARIANT(any_order_keeps_the_tree_balanced, SHORT_KEYS, 1),
    VARIANT(any_order_keeps_the_tree_balanced, LONG_KEYS, 1),
    CASE(tall_tree_grows_and_shrinks, 1),
    VARIANT(calls_read_only_one_path, SHORT_KEYS, 2),
    VARIANT(calls_read_only_one_path, LONG_KEYS, 2),
    VARIANT(ranks_agree_with_a_model, SHORT_KEYS, 3, TRAPS | NODES_1 | NODES_3 | ONE_OF_EACH),
    VARIANT(ranks_agree_with_a_model, ANY_KEYS, 3, NODES_2, .start = STORED),
    VARIANT(map_is_larger_than_the_cache, SHORT_KEYS, 1, .options = "--cache-size 1M"),
    VARIANT(map_is_larger_than_the_cache, LONG_KEYS, 1, .start = STORED,
            .options = "--cache-size 1M"),
};

JOB_MAIN(cases)
