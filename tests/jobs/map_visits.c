/* dsm_map_visit: one snapshot, whatever the visitor and other ranks do. */
#include "tests/support/maps.h"

#include <pthread.h>
#include <setjmp.h>

/* The map starts with the even keys below END. */
enum { END = 2000, STOPPED = 42 };

static dsm_map *map;

struct walk {
    uint32_t next;
    int (*act)(uint32_t number); /* at each key */
};

/* The visit must give the keys and cells that the map started with. */
static int expect_next(const void *key, size_t key_size, void *object, void *context)
{
    struct walk *walk = context;
    uint32_t number = walk->next;
    walk->next += 2;
    CHECK_EQ(DSM_GET(((struct cell *)object)->value), number);
    int result = walk->act ? walk->act(number) : 0;
    CHECK_EQ(number_of_key(key, key_size), number);
    return result;
}

static NOINLINE void walk_all(int (*act)(uint32_t number))
{
    struct walk walk = {0, act};
    CHECK_OK(map_visit(map, 0, expect_next, &walk));
    CHECK_EQ(walk.next, END);
}

static int stop_at_hundreds(uint32_t number)
{
    return number % 100 == 0 ? STOPPED : 0;
}

static void visit_starts_anywhere_and_stops(void)
{
    map = shared_map(END, 2);
    for (uint32_t first = 0; first < END + 2; first++) {
        struct walk walk = {first + first % 2, stop_at_hundreds};
        bool stops = first <= END - 100;
        CHECK_EQ(map_visit(map, first, expect_next, &walk), stops ? STOPPED : DSM_OK);
        if (stops)
            CHECK_EQ(walk.next, (first + 99) / 100 * 100 + 2);
    }
}

static int remove_own_key(uint32_t number)
{
    return map_remove(map, number);
}

/* Keys come and go before the visit, just ahead of it and far ahead. */
static int change_all_over(uint32_t number)
{
    CHECK_OK(map_put(map, number + 1, map));
    CHECK_OK(map_put(map, number + 101, map));
    CHECK_OK(map_put(map, number + 300, cell_new(0)));
    if (number > END / 2)
        CHECK_OK(map_remove(map, END + END / 2 - number));
    return 0;
}

static void visitor_changes_the_map(void)
{
    static int (*const acts[])(uint32_t) = {remove_own_key, change_all_over};
    static const unsigned kinds[] = {0, DSM_DECLARED, DSM_IRREVOCABLE};
    for (size_t i = 0; i < COUNT_OF(acts); i++) {
        map = shared_map(END, 2);
        for (size_t j = 0; j < COUNT_OF(kinds); j++) {
            CHECK_OK(dsm_begin(kinds[j]));
            walk_all(acts[i]);
            CHECK_OK(dsm_abort());
        }
        walk_all(acts[i]);
        CHECK_EQ(map_check(map).keys == 0, acts[i] == remove_own_key);
    }
}

static int let_the_others_go_first(uint32_t number)
{
    if (number == 0) {
        step_post(1);
        step_wait(2);
    }
    return 0;
}

/* Look-ups and other visits join this one. */
static int look_ahead(uint32_t number)
{
    let_the_others_go_first(number);
    CHECK(map_get(map, END - 2 - number) != NULL);
    if (number == 100)
        walk_all(NULL);
    return 0;
}

/* Only the visit still has the cells, and their slots are in demand. */
static int collect_meanwhile(uint32_t number)
{
    let_the_others_go_first(number);
    if (number == 2) {
        CHECK_OK(dsm_gc_collect());
        CHECK(!map_get(map, END - 2));
        CHECK_LE(END / 2 - 2, counter("heap.objects"));
    }
    return 0;
}

static int lock_meanwhile(uint32_t number)
{
    let_the_others_go_first(number);
    return number == 200 ? dsm_lock(1) : number == 400 ? dsm_unlock(1) : 0;
}

static void *put_a_key(void *unused)
{
    CHECK_OK(map_put(map, END - 1, map));
    CHECK_OK(map_remove(map, END - 1));
    return unused;
}

static int wait_for_a_writing_thread(uint32_t number)
{
    pthread_t thread;
    let_the_others_go_first(number);
    if (number == 200) {
        CHECK_OK(pthread_create(&thread, NULL, put_a_key, NULL));
        CHECK_OK(pthread_join(thread, NULL));
    }
    return 0;
}

static NOINLINE void remove_all(void)
{
    DSM_TX(DSM_DECLARED)
        for (uint32_t number = 0; number < END; number += 2)
            CHECK_OK(map_remove(map, number));
}

enum { LOOKS_AHEAD, COLLECTS, LOCKS, HAS_A_THREAD };

static void visit_outlasts_the_keys(void)
{
    static int (*const acts[])(uint32_t) = {look_ahead, collect_meanwhile, lock_meanwhile,
                                            wait_for_a_writing_thread};
    int (*act)(uint32_t) = acts[variant];
    variant = LONG_KEYS;
    map = shared_map(END, 2);
    if (my_rank == 1) {
        walk_all(act);
    } else {
        step_wait(1);
        remove_all();
        step_post(2);
    }
    SETTLE(2);
}

static int pass_a_barrier(uint32_t number)
{
    return number % 500 == 0 ? dsm_barrier() : 0;
}

static uint64_t *total;

static int store_plainly(uint32_t number)
{
    total[my_rank] += number;
    return 0;
}

static void visitor_is_outside_transactions(void)
{
    map = shared_map(END, 2);
    total = shared_words(rank_count);
    walk_all(pass_a_barrier);
    walk_all(store_plainly);
    barrier();
    CHECK_EQ(total[(my_rank + 1) % rank_count], END / 2 * (END / 2 - 1));
}

static jmp_buf way_out;

static int jump_out(uint32_t number)
{
    if (number == 100)
        longjmp(way_out, 1);
    return 0;
}

static NOINLINE void visit_until_the_jump(void)
{
    if (setjmp(way_out) == 0)
        walk_all(jump_out);
}

static int exit_thread(uint32_t number)
{
    if (number == 100)
        pthread_exit(NULL);
    return 0;
}

static void *visit_until_the_exit(void *unused)
{
    pthread_cleanup_push(forget_unwound_frames, NULL);
    walk_all(exit_thread);
    pthread_cleanup_pop(0);
    return unused;
}

/* A snapshot or a root that a visit left behind would keep garbage. */
static void visitor_may_never_return(void)
{
    map = shared_map(END, 2);
    if (my_rank == 1) {
        pthread_t thread;
        DSM_TX(0)
            visit_until_the_jump();
        CHECK_OK(pthread_create(&thread, NULL, visit_until_the_exit, NULL));
        CHECK_OK(pthread_join(thread, NULL));
        visit_until_the_jump();
    }
    scrub_stack();
    meet();
    if (my_rank == 0) {
        remove_all();
        COLLECT(2);
    }
    meet();
}

static int abort_and_go_on(uint32_t number)
{
    return number == 10 ? dsm_abort() : 0;
}

static int finalize_and_go_on(uint32_t number)
{
    return number == 10 ? dsm_finalize() : 0;
}

static void visit_does_not_outlast_its_transaction(void)
{
    CHECK_OK(dsm_init());
    map = MUST(dsm_map_new());
    for (uint32_t number = 0; number < END; number += 2)
        CHECK_OK(map_put(map, number, cell_new(number)));
    struct walk walk = {0, abort_and_go_on};
    CHECK_OK(dsm_begin(0));
    CHECK_ERROR(map_visit(map, 0, expect_next, &walk), DSM_ESTATE, "transaction that it joined");
    CHECK_EQ(walk.next, 12);
    walk = (struct walk){0, finalize_and_go_on};
    CHECK_ERROR(map_visit(map, 0, expect_next, &walk), DSM_ESTATE, "part in the job");
    CHECK_EQ(walk.next, 12);
}

static int count_key(const void *key, size_t key_size, void *object, void *count)
{
    (void)key, (void)key_size, (void)object;
    ++*(unsigned *)count;
    return 0;
}

static void visits_beside_writers_see_whole_commits(void)
{
    map = shared_map(END, 2);
    for (size_t i = 0; i < scaled(300); i++) {
        for (int moves = 0; moves < 5; moves++)
            DSM_TX(DSM_DECLARED) {
                uint32_t from = (uint32_t)random_below(END), to = (uint32_t)random_below(END);
                if (!map_get(map, to) && map_remove(map, from) == DSM_OK)
                    CHECK_OK(map_put(map, to, map));
            }
        unsigned count = 0;
        CHECK_OK(dsm_map_visit(map, "", 0, count_key, &count));
        CHECK_EQ(count, END / 2);
    }
}

static const struct job_case cases[] = {
    VARIANT(visit_starts_anywhere_and_stops, SHORT_KEYS, 1),
    VARIANT(visit_starts_anywhere_and_stops, LONG_KEYS, 1),
    VARIANT(visitor_changes_the_map, SHORT_KEYS, 1),
    VARIANT(visitor_changes_the_map, LONG_KEYS, 1, .options = "--cache-size 1M"),
    VARIANT(visit_outlasts_the_keys, LOOKS_AHEAD, 2, UP_TO_2_NODES),
    VARIANT(visit_outlasts_the_keys, COLLECTS, 2, UP_TO_2_NODES),
    VARIANT(visit_outlasts_the_keys, LOCKS, 2, UP_TO_2_NODES),
    VARIANT(visit_outlasts_the_keys, HAS_A_THREAD, 2),
    CASE(visitor_is_outside_transactions, 2, PAIR_SETTINGS | ONE_OF_EACH),
    CASE(visitor_may_never_return, 2),
    CASE(visit_does_not_outlast_its_transaction, 1, .start = OWN_INIT),
    VARIANT(visits_beside_writers_see_whole_commits, ANY_KEYS, 3, NODES_1 | NODES_3),
};

JOB_MAIN(cases)
