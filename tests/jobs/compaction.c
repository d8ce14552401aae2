/* Moving objects: packing, what must stay, programs that run meanwhile, and placement. */
#include "tests/support/movables.h"

#include <stdio.h>
#include <string.h>

/* The name's car, and the last that was filled. */
enum { SPARE_CARS = 4, WAIT_MS = 20000 };

static uint64_t cars_in_use(void)
{
    return counter("heap.pages") * page_bytes / CAR_BYTES;
}

static void check_packed(size_t cells)
{
    CHECK_LE(cars_in_use(),
             cells * CELL_SLOT_BYTES * 13 / 10 / CAR_BYTES + SPARE_CARS * rank_count);
}

static NOINLINE size_t count_far_links(const char *path)
{
    size_t far = 0;
    DSM_TX(DSM_READONLY) {
        for (const struct cell *cell = dsm_lookup(path); cell->next; cell = cell->next)
            far += (size_t)((char *)cell->next - (char *)cell + CELL_SLOT_BYTES) >
                   2 * (size_t)CELL_SLOT_BYTES;
    }
    return far;
}

static void sparse_heap_is_packed_and_clustered(void)
{
    size_t length = scaled(variant == STORED ? 3000 : 20000);
    char path[16];
    snprintf(path, sizeof path, "/list%u", my_rank);
    movables_bind_sparse(path, length);
    SETTLE(length * rank_count);
    uint64_t freed = counter("gc.freed");
    barrier();
    if (my_rank == 0)
        compact();
    barrier();
    SETTLE(length * rank_count);
    check_packed(length * rank_count);
    CHECK_LE(length * 9 / 10, counter("gc.moved"));
    CHECK_EQ(counter("gc.freed"), freed);
    snprintf(path, sizeof path, "/list%u", (my_rank + 1) % rank_count);
    movables_check(path, length);
    CHECK_LE(count_far_links(path), length / 4);
    barrier();
    uint64_t moved = counter("gc.moved");
    compact();
    CHECK_LE(counter("gc.moved") - moved, length / 4);
}

static void fragmentation_is_mended_in_the_background(void)
{
    enum { LENGTH = 8000 };
    movables_bind_sparse("/list", LENGTH);
    scrub_stack();
    for (uint64_t end_ms = now_ms() + WAIT_MS; cars_in_use() > 12; sleep_ms(10))
        CHECK(now_ms() < end_ms);
    CHECK_LE(LENGTH / 2, counter("gc.moved"));
    movables_check("/list", LENGTH);
}

static NOINLINE void point_inside_from_here(size_t length)
{
    DSM_TX(0) {
        uint64_t **values = MUST(dsm_new_refs(length));
        size_t i = 0;
        for (struct cell *cell = dsm_lookup("/list"); cell; cell = cell->next)
            values[i++] = &cell->value;
        CHECK_OK(dsm_bind("/values", values));
    }
}

static NOINLINE void check_inner_pointers(void)
{
    DSM_TX(DSM_READONLY) {
        uint64_t **values = MUST(dsm_lookup("/values"));
        for (struct cell *cell = dsm_lookup("/list"); cell; cell = cell->next)
            CHECK(*values++ == &cell->value);
    }
}

static void interior_pointers_follow_from_any_node(void)
{
    size_t length = scaled(4000);
    if (my_rank == 0)
        movables_bind_sparse("/list", length);
    barrier();
    if (my_rank == last_rank)
        point_inside_from_here(length);
    SETTLE(length + 1);
    if (my_rank == 0)
        compact();
    barrier();
    CHECK_LE(length * 9 / 10, counter("gc.moved"));
    check_inner_pointers();
}

enum { PINNED, POPULAR, LARGE, FIXED, STAYERS };
static const char *const stayers[STAYERS] = {"/pinned", "/popular", "/large", "/fixed"};

static NOINLINE void bind_stayers(void)
{
    DSM_TX(0) {
        struct cell *first = MUST(dsm_lookup("/list"));
        struct cell **fans = MUST(dsm_new_refs(100));
        for (size_t i = 0; i < 100; i++)
            fans[i] = first->next->next;
        CHECK_OK(dsm_pin(first->next));
        CHECK_OK(dsm_bind("/fans", fans));
        CHECK_OK(dsm_bind(stayers[PINNED], first->next));
        CHECK_OK(dsm_bind(stayers[POPULAR], fans[0]));
        CHECK_OK(dsm_bind(stayers[LARGE], movable_new(40000, 0)));
        CHECK_OK(dsm_bind(stayers[FIXED], cell_new(0)));
    }
}

static void some_objects_stay_and_the_rest_move(void)
{
    size_t length = scaled(8000);
    uint64_t places[STAYERS];
    movables_bind_sparse("/list", length);
    bind_stayers();
    for (size_t i = 0; i < STAYERS; i++)
        places[i] = hidden_address_of(stayers[i]);
    compact();
    for (size_t i = 0; i < STAYERS; i++)
        CHECK_EQ(hidden_address_of(stayers[i]), places[i]);
    CHECK_LE(length * 9 / 10, counter("gc.moved"));
    CHECK_LE(cars_in_use(), length * CELL_SLOT_BYTES / CAR_BYTES + 2 * (size_t)STAYERS + 1);
    movables_check("/list", length);
}

/* It has come by no address when the ranks report, so it is the snapshot that keeps the copies. */
static void reader_finishes_on_the_old_copies(void)
{
    size_t length = scaled(4000);
    if (my_rank == 0)
        movables_bind_sparse("/list", length);
    SETTLE(length);
    uint64_t place = hidden_address_of("/list");
    scrub_stack();
    barrier();
    if (my_rank == 0) {
        step_wait(1);
        compact();
    } else if (my_rank == 1) {
        CHECK_OK(dsm_begin(DSM_READONLY));
        step_post(1);
        step_wait(2);
        CHECK_EQ(hidden(dsm_lookup("/list")), place);
        movables_check("/list", length);
        CHECK_OK(dsm_commit());
    } else {
        for (uint64_t end_ms = now_ms() + WAIT_MS; counter("gc.moved") < length; sleep_ms(1))
            CHECK(now_ms() < end_ms);
        step_post(2);
    }
    barrier();
    CHECK(hidden_address_of("/list") != place);
    movables_check("/list", length);
}

/* It adds to a cell through the only outside reference, and moves that on to another car. */
static NOINLINE void add_and_step_on(unsigned flags)
{
    DSM_TX(flags) {
        struct cell *cursor = MUST(dsm_lookup("/cursor"));
        struct cell *cell = DSM_GET(cursor->next);
        DSM_SET(cell->value, DSM_GET(cell->value) + ((uint64_t)1 << 32));
        DSM_SET(cursor->next, DSM_GET(cell->next));
    }
}

static NOINLINE void close_ring_behind_a_cursor(void)
{
    DSM_TX(0) {
        struct cell *cursor = cell_new(0);
        struct cell *last = cursor->next = MUST(dsm_lookup("/list"));
        while (last->next)
            last = last->next;
        last->next = cursor->next;
        CHECK_OK(dsm_bind("/cursor", cursor));
        CHECK_OK(dsm_unbind("/list"));
    }
}

static NOINLINE uint64_t sum_of_additions(size_t length)
{
    uint64_t sum = 0;
    DSM_TX(DSM_READONLY) {
        const struct cell *cell = ((struct cell *)MUST(dsm_lookup("/cursor")))->next;
        for (size_t i = 0; i < length; i++, cell = cell->next)
            sum += cell->value >> 32;
    }
    return sum;
}

/* The ring is short enough that they may cut a link to every cell within one round. */
static void writers_lose_no_store_and_do_not_stop_it(void)
{
    size_t length = 2000;
    if (my_rank == 0) {
        movables_bind_sparse("/list", length);
        close_ring_behind_a_cursor();
    }
    barrier();
    if (my_rank == 0) {
        step_wait(1);
        compact();
        board->done = true;
    }
    for (; my_rank > 0 && !board->done; step_post(1)) {
        add_and_step_on((unsigned)variant);
        board->tally++;
    }
    barrier();
    CHECK_LE(length * 3 / 4, counter("gc.moved"));
    CHECK_EQ(sum_of_additions(length), board->tally);
    SETTLE(length + 1);
}

static NOINLINE void pin_the_next_cell(size_t *count)
{
    struct cell *cell = NULL;
    DSM_TX(DSM_DECLARED) {
        struct cell *cursor = MUST(dsm_lookup("/cursor"));
        cell = DSM_GET(cursor->next);
        for (int i = 0; i < 3; i++)
            cell = DSM_GET(cell->next);
        DSM_SET(cursor->next, cell);
    }
    DSM_TX(DSM_DECLARED) {
        cell = DSM_GET(DSM_GET(((struct cell *)MUST(dsm_lookup("/cursor")))->next)->next);
        CHECK_OK(dsm_pin(cell));
    }
    board->space[(*count)++] = (uintptr_t)cell;
}

static void pins_that_race_with_moves_hold(void)
{
    size_t length = scaled(16000), count = 0;
    if (my_rank == 0) {
        movables_bind_sparse("/list", length);
        close_ring_behind_a_cursor();
    }
    barrier();
    if (my_rank == 0) {
        compact();
        board->done = true;
    }
    for (; my_rank == 1 && !board->done && count < length / 4; sleep_ms(count % 8 == 0))
        pin_the_next_cell(&count);
    barrier();
    DSM_TX(DSM_READONLY) {
        for (size_t i = 0; i < count; i++) {
            const struct cell *cell = (const struct cell *)(uintptr_t)board->space[i];
            CHECK(cell->next->other == cell || cell->next->value == 1);
        }
    }
    CHECK_LE(length / 2, counter("gc.moved"));
}

/* Rank 1's old snapshot keeps the old copies from being freed. */
static void stale_addresses_are_refused(void)
{
    if (my_rank == 0)
        movables_bind_sparse("/list", 500);
    SETTLE(500);
    uint64_t place = hidden_address_of("/list");
    scrub_stack();
    barrier();
    if (my_rank == 1) {
        CHECK_OK(dsm_begin(DSM_READONLY));
        step_post(1);
        wait_until_done();
        CHECK_OK(dsm_commit());
    }
    step_wait(1);
    if (my_rank == 2)
        compact();
    if (my_rank != 0)
        return;
    for (uint64_t end_ms = now_ms() + WAIT_MS; counter("gc.moved") < 500; sleep_ms(1))
        CHECK(now_ms() < end_ms);
    struct cell *stale = (struct cell *)(uintptr_t)~place;
    stale->value = 7;
    CHECK_ERROR(dsm_begin(0), DSM_EBADREF, "old copy of a movable object");
    CHECK_ERROR(dsm_bind("/stale", stale), DSM_EBADREF, "old copy of a movable object");
    CHECK_ERROR(dsm_pin(stale), DSM_EBADREF, "old copy of a movable object");
    DSM_TX(DSM_READONLY)
        CHECK_ERROR(dsm_pin(dsm_lookup("/list")), DSM_ESTATE, "read-only");
    board->done = true;
    movables_check("/list", 500);
}

static NOINLINE struct cell *bind_fixed_holder(void)
{
    struct cell *holder = NULL;
    DSM_TX(0) {
        holder = cell_new(0);
        holder->next = dsm_lookup("/list");
        CHECK_OK(dsm_bind("/holder", holder));
    }
    return holder;
}

static void a_move_is_no_race_with_a_plain_store(void)
{
    if (my_rank == 0)
        movables_bind_sparse("/list", 500);
    barrier();
    struct cell *holder = my_rank == 1 ? bind_fixed_holder() : NULL;
    uint64_t place = hidden_address_of("/list");
    SETTLE(501);
    if (holder)
        holder->next = NULL;
    scrub_stack();
    meet();
    if (my_rank == 0)
        compact();
    meet();
    barrier();
    CHECK(hidden_address_of("/list") != place);
    CHECK(((struct cell *)MUST(dsm_lookup("/holder")))->next == NULL);
    SETTLE(501);
}

/* Hudson and Moss's example, three objects to a car: R-S-T lives, and A-B and C-D-E-F are cycles.
 */
enum { THIRD_OF_A_CAR = 20000 };

static NOINLINE void build_the_worked_example(void)
{
    enum { B, GAP_1, GAP_2, R, A, C, S, D, E, T, F, OBJECTS };
    DSM_TX(0) {
        struct cell *cells[OBJECTS];
        for (uint64_t i = 0; i < OBJECTS; i++)
            cells[i] = movable_new(THIRD_OF_A_CAR, i == R ? 1 : i == S ? 2 : i == T ? 3 : 0);
        static const int links[][2] = {{R, S}, {S, T}, {A, B}, {B, A},
                                       {C, D}, {D, E}, {E, F}, {F, C}};
        for (size_t i = 0; i < COUNT_OF(links); i++)
            cells[links[i][0]]->next = cells[links[i][1]];
        CHECK_OK(dsm_bind("/root", cells[R]));
    }
}

static NOINLINE void check_clustered_in_one_car(void)
{
    DSM_TX(DSM_READONLY) {
        const struct cell *r = MUST(dsm_lookup("/root"));
        cells_check(r, 3);
        CHECK(r < r->next && r->next < r->next->next);
        CHECK_EQ((uintptr_t)r / CAR_BYTES, (uintptr_t)r->next->next / CAR_BYTES);
    }
}

static void worked_example_of_the_train_algorithm(void)
{
    build_the_worked_example();
    compact();
    CHECK_EQ(counter("heap.objects"), 3);
    CHECK_EQ(counter("gc.freed"), 8);
    CHECK_EQ(counter("gc.moved"), 3);
    CHECK_EQ(cars_in_use(), 2);
    check_clustered_in_one_car();
}

static void train_that_nothing_refers_to_is_freed_whole(void)
{
    size_t length = scaled(24000);
    movables_bind_sparse("/list", length);
    compact();
    COLLECT(length);
    uint64_t visits = counter("gc.visits");
    CHECK_OK(dsm_unbind("/list"));
    COLLECT(0);
    CHECK_EQ(counter("gc.freed_train"), length);
    CHECK_EQ(counter("gc.visits"), visits);
}

static NOINLINE void bind_one_cell_a_rank(void)
{
    DSM_TX(0) {
        struct cell **cells = MUST(dsm_new_refs(rank_count));
        for (unsigned i = 0; i < rank_count; i++)
            cells[i] = movable_new(sizeof(struct cell), 0);
        CHECK_OK(dsm_bind("/cells", cells));
    }
}

/* The ranks overlap on purpose, so that sharing a page is sure to cost a retry. */
static NOINLINE int add_to_own_cell_together(struct cell **cells)
{
    CHECK_OK(dsm_begin(0));
    cells[my_rank]->value++;
    meet();
    return dsm_commit();
}

static NOINLINE uint64_t own_value(struct cell **cells)
{
    uint64_t value = 0;
    DSM_TX(DSM_READONLY)
        value = cells[my_rank]->value;
    return value;
}

/* A commit that wins alone keeps a rank from reserving the token, in which it could not meet. */
static uint64_t take_turns(struct cell **cells, uint64_t *own_word, uint64_t *added, int turns)
{
    uint64_t retries = 0;
    for (int i = 0; i < turns; i++) {
        int result = add_to_own_cell_together(cells);
        *added += result == DSM_OK;
        retries += result == DSM_RETRY;
        DSM_TX(DSM_DECLARED)
            DSM_SET(*own_word, *added);
        barrier();
    }
    return retries;
}

static void false_sharers_are_moved_apart(void)
{
    uint64_t *own_word = &spread_pages(64)[my_rank * page_words * 32], added = 0;
    if (my_rank == 0)
        bind_one_cell_a_rank();
    barrier();
    struct cell **cells = MUST(dsm_lookup("/cells"));
    board->tally += take_turns(cells, own_word, &added, 4);
    barrier();
    CHECK_LE(4, board->tally);
    for (uint64_t end_ms = now_ms() + WAIT_MS; !board->done; barrier()) {
        take_turns(cells, own_word, &added, 4);
        if (my_rank == 0)
            board->done = counter("gc.separated") > 0;
        CHECK(now_ms() < end_ms);
    }
    /* A page that both had open is closed by its next conflict. */
    take_turns(cells, own_word, &added, 20);
    CHECK_LE(take_turns(cells, own_word, &added, 50), 5);
    CHECK_EQ(own_value(cells), added);
}

static NOINLINE void add_to_own_cell(void)
{
    DSM_TX(DSM_DECLARED) {
        struct cell *cell = DSM_GET(((struct cell **)MUST(dsm_lookup("/cells")))[my_rank]);
        DSM_SET(cell->value, DSM_GET(cell->value) + 1);
    }
}

static void object_moves_to_the_node_that_uses_it(void)
{
    uint64_t added = 0;
    if (my_rank == 0)
        bind_one_cell_a_rank();
    barrier();
    for (uint64_t end_ms = now_ms() + WAIT_MS; counter("gc.migrated") == 0;
         CHECK(now_ms() < end_ms))
        for (int i = 0; i < 200; i++, added++)
            add_to_own_cell();
    barrier();
    for (int i = 0; i < 2000; i++, added++)
        add_to_own_cell();
    SETTLE(rank_count + 1);
    /* Rank 0's own was at home already, and rank 1's has no reason to move again. */
    CHECK_EQ(counter("gc.moved"), 1);
    CHECK_EQ(own_value(MUST(dsm_lookup("/cells"))), added);
}

static const struct job_case cases[] = {
    CASE(sparse_heap_is_packed_and_clustered, 2, PAIR_SETTINGS | ONE_OF_EACH),
    VARIANT(sparse_heap_is_packed_and_clustered, STORED, 2, NODES_2, STORED,
            .options = "--cache-size 1M --checkpoint-size 1M"),
    CASE(fragmentation_is_mended_in_the_background, 1),
    CASE(interior_pointers_follow_from_any_node, 2, UP_TO_2_NODES),
    CASE(some_objects_stay_and_the_rest_move, 1),
    CASE(reader_finishes_on_the_old_copies, 3, NODES_1 | NODES_3),
    VARIANT(writers_lose_no_store_and_do_not_stop_it, 0, 3, NODES_1 | NODES_3),
    VARIANT(writers_lose_no_store_and_do_not_stop_it, DSM_DECLARED, 3, UP_TO_2_NODES),
    VARIANT(writers_lose_no_store_and_do_not_stop_it, DSM_IRREVOCABLE, 2, UP_TO_2_NODES),
    CASE(pins_that_race_with_moves_hold, 2, UP_TO_2_NODES),
    CASE(stale_addresses_are_refused, 3),
    CASE(a_move_is_no_race_with_a_plain_store, 2, UP_TO_2_NODES),
    CASE(worked_example_of_the_train_algorithm, 1),
    CASE(train_that_nothing_refers_to_is_freed_whole, 1),
    CASE(false_sharers_are_moved_apart, 2, UP_TO_2_NODES),
    CASE(object_moves_to_the_node_that_uses_it, 2, NODES_2),
};

JOB_MAIN(cases)
