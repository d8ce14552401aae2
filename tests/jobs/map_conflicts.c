/* Which transactions on one map conflict, and which do not. */
#include "gc/map/layout.h"
#include "tests/support/maps.h"
#include "tests/support/processes.h"

static dsm_map *map;
static void *object;

/* Keys 0, 1000 and so on. */
static void start_with(uint32_t keys)
{
    map = shared_map(keys * 1000, 1000);
    object = shared_words(1);
}

/* Rank 0 runs `early` and stores something. Rank 1 then commits `late`, and rank 0 tries to. Both
 * learn whether it lost. */
static bool conflicts(void (*early)(uint32_t), uint32_t early_key, void (*late)(uint32_t),
                      uint32_t late_key)
{
    barrier();
    if (my_rank == 0) {
        CHECK_OK(dsm_begin(DSM_DECLARED));
        early(early_key);
        DSM_SET(*(uint64_t *)object, DSM_GET(*(uint64_t *)object) + 1);
    }
    meet();
    if (my_rank == 1)
        DSM_TX(DSM_DECLARED)
            late(late_key);
    meet();
    if (my_rank == 0)
        board->tally = (uint64_t)dsm_commit();
    /* After two losses in a row, a transaction would reserve the token. */
    DSM_TX(0)
        continue;
    barrier();
    CHECK(board->tally == DSM_OK || board->tally == DSM_RETRY);
    return board->tally == DSM_RETRY;
}

static void get(uint32_t key)
{
    map_get(map, key);
}

static void put(uint32_t key)
{
    CHECK_OK(map_put(map, key, object));
}

static void replace(uint32_t key)
{
    CHECK_OK(map_put(map, key, cell_new(key)));
}

static void drop(uint32_t key)
{
    CHECK_OK(map_remove(map, key));
}

static int stop(const void *key, size_t key_size, void *found, void *context)
{
    (void)key, (void)key_size, (void)found, (void)context;
    return 1;
}

static void visit_one(uint32_t first)
{
    CHECK_LE(0, map_visit(map, first, stop, NULL));
}

static void calls_on_one_key_conflict(void)
{
    start_with(20);
    CHECK(conflicts(get, 1, put, 1));
    CHECK(conflicts(get, 1, replace, 1));
    CHECK(conflicts(get, 1, drop, 1));
    CHECK(conflicts(put, 2, put, 2));
    CHECK(conflicts(replace, 2, replace, 2));
    CHECK(conflicts(drop, 2, replace, 2));
    CHECK(conflicts(replace, 2, drop, 2));
    CHECK(conflicts(drop, 3000, drop, 3000));
    CHECK(conflicts(visit_one, 4001, put, 4002));
    CHECK(conflicts(visit_one, 4001, replace, 4002));
    CHECK(conflicts(visit_one, 4001, drop, 4002));
    CHECK(conflicts(visit_one, 90000, put, 90001));
    CHECK_EQ(map_check(map).keys, 20);
}

/* Its counter in the leaf comes back to where it was. */
static void put_256_times(uint32_t key)
{
    for (int i = 0; i < 255; i++) {
        put(key);
        drop(key);
    }
    put(key);
}

/* Another key takes its slot, with the same object. */
static void give_slot_away(uint32_t key)
{
    struct dsm_map_leaf *leaf = (void *)DSM_GET(map->root);
    size_t slot = 0;
    while (DSM_GET(leaf->objects[slot]) != (uintptr_t)object)
        slot++;
    drop(key);
    for (put(++key); !DSM_GET(leaf->objects[slot]); put(++key))
        drop(key);
}

static void change_that_looks_like_none_conflicts(void)
{
    start_with(20);
    CHECK(conflicts(get, 1, put_256_times, 1));
    CHECK(conflicts(get, 1, give_slot_away, 1));
}

static void fill_leaves(uint32_t first)
{
    for (uint32_t key = first; key < first + 4 * LEAF_SLOTS; key++)
        put(key);
}

static void changes_of_shape_conflict(void)
{
    start_with(LEAF_KEYS_MAX);
    /* The leaf splits, and the key goes to the new one. */
    CHECK(conflicts(get, 99999, put, 99999));
    CHECK(conflicts(put, 999, fill_leaves, 1));
    CHECK(conflicts(fill_leaves, 45001, put, 45999));
    CHECK(conflicts(fill_leaves, 401, fill_leaves, 49001));
    CHECK_EQ(map_check(map).keys, LEAF_KEYS_MAX + 2 * 4 * LEAF_SLOTS + 2);
}

enum { HALF_LEAF = LEAF_KEYS_MAX / 2 };

/* Leaves are counted as start_with makes them. */
static void split_leaf(uint32_t leaf)
{
    for (uint32_t i = 1; i <= HALF_LEAF + 1; i++)
        put(1000 * HALF_LEAF * leaf + i);
}

static void merge_leaf_and_split_another(uint32_t leaf)
{
    for (uint32_t i = 0; i < HALF_LEAF / 2; i++)
        drop(1000 * (HALF_LEAF * leaf + i));
    split_leaf(leaf + 3);
}

/* The late change leaves the branch's count as it was, and shares only the version's line with the
 * early one. */
static void distant_changes_of_a_branch_conflict(void)
{
    enum { LEAVES = 120 };
    start_with(HALF_LEAF * (LEAVES + 1));
    CHECK_EQ(map_check(map).leaves, LEAVES);
    CHECK(conflicts(split_leaf, LEAVES - 5, merge_leaf_and_split_another, 30));
    CHECK_EQ(map_check(map).leaves, LEAVES);
}

static void drop_every_other(uint32_t first)
{
    for (uint32_t key = first; key < LEAF_KEYS_MAX * 3 / 2; key += 2)
        drop(1000 * key);
}

/* Each leaves the leaves too full to merge. */
static void removals_do_not_empty_a_leaf_between_them(void)
{
    start_with(0);
    for (uint32_t i = 0; my_rank == 0 && i < LEAF_KEYS_MAX * 3 / 2; i++)
        put(1000 * (i * 7 % (LEAF_KEYS_MAX * 3 / 2)));
    barrier();
    CHECK_EQ(map_check(map).leaves, 2);
    CHECK(conflicts(drop_every_other, 0, drop_every_other, 1));
}

/* All in one leaf, which has about 35 slots free. */
static void different_keys_rarely_conflict(void)
{
    enum { KEYS = 20, TRIALS = 100 };
    unsigned insertions = 0, lookups = 0, removals = 0;
    start_with(KEYS);
    for (uint32_t i = 0; i < KEYS; i++) {
        CHECK(!conflicts(replace, 1000 * i, replace, 1000 * ((i + 1) % KEYS)));
        CHECK(!conflicts(replace, 1000 * i, put, 1) && !conflicts(get, 1000 * i, drop, 1));
    }
    for (uint32_t key = 1; key < 3 * TRIALS; key += 3) {
        bool has_lost = conflicts(put, key, put, key + 1);
        insertions += has_lost;
        if (has_lost && my_rank == 0)
            put(key);
        has_lost = conflicts(drop, key, drop, key + 1);
        removals += has_lost;
        if (has_lost && my_rank == 0)
            drop(key);
        lookups += conflicts(get, key, put, key + 2);
        CHECK(!conflicts(get, key, drop, key + 2));
    }
    CHECK_LE(insertions, TRIALS / 8);
    CHECK_LE(lookups, TRIALS / 8);
    CHECK_LE(removals, TRIALS / 8);
    barrier();
    CHECK_EQ(map_check(map).keys, KEYS);
}

static void await_wakes_for_an_absent_key(void)
{
    start_with(100);
    if (my_rank == 0) {
        DSM_TX(DSM_DECLARED)
            if (!map_get(map, 7))
                CHECK_OK(dsm_await());
    } else {
        wait_until_others_block();
        put(7);
    }
}

enum { STEADY_KEYS = 40, VISITED_KEYS = 5 };

static int check_steady(const void *key, size_t key_size, void *found, void *next)
{
    uint32_t number = number_of_key(key, key_size);
    if (number % 1000 != 0)
        return 0;
    CHECK_EQ(number, 1000 * (*(uint32_t *)next)++);
    CHECK_EQ(DSM_GET(((struct cell *)found)->value), number);
    return number / 1000 % VISITED_KEYS == 0;
}

static void use_steady_keys(void)
{
    uint32_t next = (uint32_t)random_below(STEADY_KEYS);
    uint64_t use = random_below(3);
    if (use == 0) {
        CHECK_EQ(DSM_GET(((struct cell *)MUST(map_get(map, 1000 * next)))->value), 1000 * next);
    } else if (use == 1) {
        CHECK_LE(0, map_visit(map, 1000 * next, check_steady, &next));
    } else {
        put(1000 * next + 999);
        drop(1000 * next + 999);
    }
}

/* Rank 0 has pending commits in a map of its own, so its snapshot moves when it turns to the one
 * whose leaves rank 1 keeps splitting and merging. */
static void search_follows_a_snapshot_that_moves(void)
{
    start_with(STEADY_KEYS);
    for (uint32_t first = 1; my_rank == 1 && !board->done; first = (first + 7000) % 40000) {
        DSM_TX(DSM_DECLARED)
            for (uint32_t key = first; key < first + LEAF_SLOTS; key++)
                put(key);
        DSM_TX(DSM_DECLARED)
            for (uint32_t key = first; key < first + LEAF_SLOTS; key++)
                drop(key);
    }
    dsm_map *own = my_rank == 0 ? MUST(dsm_map_new()) : NULL;
    for (size_t i = 0; own && i < scaled(5000); i++) {
        for (size_t j = 0; j < 20; j++)
            CHECK_OK(map_put(own, 0, (char *)object + j % 2));
        use_steady_keys();
    }
    board->done = true;
    barrier();
    CHECK_EQ(map_check(map).keys, STEADY_KEYS);
    barrier();
    if (own && counter("lease.commits") == 0)
        skip_case("this job grants no leases");
}

enum { TOKENS = 300, REGION_KEYS = 1 << 24, WINDOW_KEYS = 4096 };

struct entry_found {
    uint32_t key;
    void *token;
};

static int take_first(const void *key, size_t key_size, void *token, void *found)
{
    *(struct entry_found *)found = (struct entry_found){number_of_key(key, key_size), token};
    return 1;
}

/* The lowest of one region goes to a free key of this rank's. */
static void move_token(uint32_t region, uint32_t window)
{
    DSM_TX(DSM_DECLARED) {
        struct entry_found found;
        if (map_visit(map, region * REGION_KEYS, take_first, &found) != 1)
            continue;
        uint32_t key = (uint32_t)my_rank * REGION_KEYS + window + (uint32_t)random_below(64);
        while (map_get(map, key))
            key++;
        drop(found.key);
        CHECK_OK(map_put(map, key, found.token));
    }
}

static int count_token(const void *key, size_t key_size, void *token, void *counts)
{
    (void)key, (void)key_size;
    ((uint8_t *)counts)[(char *)token - (char *)object]++;
    return 0;
}

static void check_tokens(void)
{
    uint8_t counts[TOKENS] = {0};
    CHECK_OK(map_visit(map, 0, count_token, counts));
    for (size_t i = 0; i < TOKENS; i++)
        CHECK_EQ(counts[i], 1);
}

/* Each rank splits and merges the leaves of its own region, and now and then takes a token from
 * the other's or counts them all. */
static void ranks_that_keep_apart_lose_no_key(void)
{
    map = shared_map(0, 1);
    object = shared_words(TOKENS);
    for (uint32_t i = (uint32_t)my_rank; i < TOKENS; i += 2)
        CHECK_OK(map_put(map, (uint32_t)my_rank * REGION_KEYS + i, (char *)object + i));
    barrier();
    for (uint32_t step = 0; step < scaled(8000); step++) {
        uint64_t chance = random_below(400);
        if (chance == 0)
            check_tokens();
        else if (chance == 1)
            DSM_TX(DSM_DECLARED | DSM_READONLY)
                check_tokens();
        else
            move_token((uint32_t)(chance == 2 ? 1 - my_rank : my_rank), WINDOW_KEYS + 4 * step);
    }
    barrier();
    check_tokens();
    CHECK_EQ(map_check(map).keys, TOKENS);
}

static const struct job_case cases[] = {
    VARIANT(calls_on_one_key_conflict, SHORT_KEYS, 2, UP_TO_2_NODES),
    VARIANT(calls_on_one_key_conflict, LONG_KEYS, 2),
    CASE(change_that_looks_like_none_conflicts, 2),
    CASE(changes_of_shape_conflict, 2, UP_TO_2_NODES),
    CASE(distant_changes_of_a_branch_conflict, 2),
    VARIANT(ranks_that_keep_apart_lose_no_key, SHORT_KEYS, 2, UP_TO_2_NODES),
    VARIANT(ranks_that_keep_apart_lose_no_key, LONG_KEYS, 2, UP_TO_2_NODES),
    CASE(removals_do_not_empty_a_leaf_between_them, 2),
    VARIANT(different_keys_rarely_conflict, SHORT_KEYS, 2),
    VARIANT(different_keys_rarely_conflict, LONG_KEYS, 2),
    CASE(search_follows_a_snapshot_that_moves, 2, UP_TO_2_NODES),
    CASE(await_wakes_for_an_absent_key, 2, UP_TO_2_NODES),
};

JOB_MAIN(cases)
