/* Shared array pages outside transactions: what they cost, and stores that race with their node. */
#include "tests/support/arrays.h"
#include "tests/support/processes.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

/* Ranks 0 and 1 are on one node, and so are 2 and 3. No synchronisation point comes between. */
static void ranks_of_a_node_map_the_same_memory(void)
{
    volatile uint64_t *words = array_new(4 * PARTITION_WORDS);
    for (uint64_t round = 1; round <= 3; round++) {
        words[my_rank * PARTITION_WORDS] = round;
        meet();
        CHECK_EQ(words[(my_rank ^ 1) * PARTITION_WORDS], round);
        meet();
    }
    CHECK_EQ(counter("page.compares"), 0);
}

static void sixteen_readers_use_one_copy(void)
{
    const char *part = getenv("TEST_PART");
    size_t size = scaled(part && strcmp(part, "long") == 0 ? 1024 * MIB : 64 * MIB);
    size_t pages = size / page_bytes;
    uint64_t *words = spread_pages(pages);
    uint64_t node_before = node_memory_bytes(), own_before = private_memory_bytes();
    meet();
    for (size_t page = my_rank * pages / rank_count; page < (my_rank + 1) * pages / rank_count;
         page++)
        pattern_fill(words, page * page_words, 1, 1);
    barrier();
    for (size_t page = 0; page < pages; page++)
        pattern_check(words, page * page_words, 1, 1);
    barrier();
    /* The rest is a record for each page, and huge pages at the array's ends. */
    CHECK_LE(size, node_memory_bytes());
    CHECK_LE(node_memory_bytes(), node_before + size + size / 32 + 4 * REGION_BYTES);
    CHECK_LE(private_memory_bytes(), own_before + size / 256 + 2 * MIB);
}

enum { TRANSPOSITION, SCATTER, STENCIL, CYCLIC_ROWS };
enum { SIDE = 256, CELLS = SIDE * SIDE, ROUNDS = 64 };

/* Each round reads one grid and writes the other. */
struct grids {
    uint64_t *cells[2];
    size_t stride;
};

static void move_cell(const struct grids *grids, size_t target, size_t source, uint64_t round)
{
    uint64_t seen = grids->cells[1 - round % 2][source * grids->stride];
    if (seen != (round - 1) * (source + 1))
        CHECK_EQ(seen, (round - 1) * (source + 1));
    grids->cells[round % 2][target * grids->stride] = round * (target + 1);
}

static void move_row(const struct grids *grids, size_t row, uint64_t round)
{
    for (size_t column = 0, cell = row * SIDE; column < SIDE; column++, cell++) {
        if (variant == TRANSPOSITION) {
            move_cell(grids, cell, column * SIDE + row, round);
        } else if (variant == SCATTER) {
            move_cell(grids, cell * 7919 % CELLS, cell, round);
        } else {
            move_cell(grids, cell, (cell + SIDE) % CELLS, round);
            move_cell(grids, cell, (cell + CELLS - SIDE) % CELLS, round);
        }
    }
}

/* Returns the traps of the second half of the rounds. */
static uint64_t repeat_pattern(const struct grids *grids)
{
    uint64_t faults = 0;
    for (uint64_t round = 1; round <= (uint64_t)2 * ROUNDS; round++) {
        for (size_t row = 0; row < SIDE; row++)
            if (my_rank ==
                (variant == CYCLIC_ROWS ? row / 16 % rank_count : row * rank_count / SIDE))
                move_row(grids, row, round);
        barrier();
        faults = round == ROUNDS ? counter("trap.faults") : faults;
    }
    faults = counter("trap.faults") - faults;
    for (size_t cell = 0; cell < CELLS; cell++)
        CHECK_EQ(grids->cells[0][cell * grids->stride], (uint64_t)2 * ROUNDS * (cell + 1));
    return faults;
}

/* A probe that a trap answers doubles the wait for the next, so the second half of a run has one or
 * two for each run of pages. Copies that were invalidated would trap on every run in every round.
 */
static void repeated_pattern_stops_trapping(void)
{
    bool is_alone = processes_of_nodes().count == 1;
    uint64_t probes_max = is_alone ? 0 : ROUNDS * 3 / 4;
    uint64_t *pairs = array_new((size_t)2 * CELLS);
    CHECK_LE(repeat_pattern(&(struct grids){{pairs, pairs + 1}, 2}), probes_max);
    CHECK_LE(repeat_pattern(&(struct grids){{array_new(CELLS), array_new(CELLS)}, 1}), probes_max);
    CHECK_EQ(counter("array.demoted"), 0);
}

/* No wait for a probe or a move is longer than 256 changes of a page, and a lone page's some more.
 */
enum { SETTLING_ROUNDS = 320, PAGES = 32 };

static void mark_pages(uint64_t *words, size_t pages, uint64_t round)
{
    for (size_t page = 0; page < pages; page++)
        pattern_fill(words, page * page_words, 1, round);
}

static void check_marks(const uint64_t *words, size_t pages, uint64_t round)
{
    for (size_t page = 0; page < pages; page++)
        pattern_check(words, page * page_words, 1, round);
}

/* Every rank checks that it does nothing for the writer's stores, once the pages have settled. */
static void check_writes_become_free(uint64_t *words, size_t pages, unsigned writer)
{
    enum { FIRST = 100, COUNTED = FIRST + SETTLING_ROUNDS, LAST = COUNTED + 20 };
    uint64_t sent = 0, compares = 0, faults = 0;
    for (uint64_t round = FIRST; round <= LAST; round++) {
        if (round == COUNTED) {
            sent = settled_counter("array.sent");
            compares = counter("page.compares");
            faults = counter("trap.faults");
        }
        if (my_rank == writer)
            mark_pages(words, pages, round);
        barrier();
    }
    CHECK_EQ(settled_counter("array.sent") - sent, 0);
    CHECK_EQ(counter("page.compares") - compares, 0);
    CHECK_EQ(counter("trap.faults") - faults, 0);
    check_marks(words, pages, LAST);
}

enum { ONE_PAGE = 1, A_RUN = PAGES };

static void updates_stop_once_nobody_reads(void)
{
    uint64_t *words = spread_pages((size_t)rank_count * PAGES);
    for (uint64_t round = 1; round <= 10; round++) {
        if (my_rank == 0)
            mark_pages(words, (size_t)variant, round);
        barrier();
        check_marks(words, (size_t)variant, round);
        barrier();
    }
    CHECK_LE(variant, settled_counter("array.sent"));
    check_writes_become_free(words, (size_t)variant, 0);
}

enum { UNTOUCHED, FILLED_AT_HOME, READ_BY_ALL };

/* The pages' home is rank 0's node. */
static void lone_writer_neither_compares_nor_sends(void)
{
    uint64_t *words = spread_pages((size_t)rank_count * PAGES);
    if (variant != UNTOUCHED && my_rank == 0)
        pattern_fill(words, 0, PAGES * page_words, 1);
    barrier();
    if (variant == READ_BY_ALL)
        pattern_check(words, 0, PAGES * page_words, 1);
    barrier();
    check_writes_become_free(words, PAGES, last_rank);
    pattern_check(words, 1, page_words - 1, variant != UNTOUCHED);
}

/* Enough for untracked copies. Pages open in advance between their 8th and 72nd loss. */
enum { BULK_PAGES = 256, STEADY_FROM = 16, STEADY_TO = 32 };
enum { ALL_PAGES = 1, EVERY_FOURTH_PAGE = 4 };

static void rewritten_pages_travel_once_and_take_no_trap(void)
{
    size_t count = (size_t)variant * BULK_PAGES * page_words;
    uint64_t *words = array_new(2 * count);
    uint64_t sent = 0, compares = 0, faults = 0, served = 0;
    for (uint64_t round = 1; round < STEADY_TO; round++) {
        if (round == STEADY_FROM) {
            sent = settled_counter("array.sent");
            served = settled_counter("page.served");
            compares = counter("page.compares");
            faults = counter("trap.faults");
        }
        for (uint64_t version = 2 * round; version <= 2 * round + 1; version++) {
            if (my_rank == 0)
                pattern_fill(words, 0, count, version);
            barrier();
        }
        for (size_t at = 0; my_rank >= rank_count / 2 && at < count;
             at += (size_t)variant * page_words)
            pattern_check(words, at, page_words, 2 * round + 1);
        barrier();
    }
    CHECK_EQ(counter("trap.faults") - faults, 0);
    /* The few pages of the first traps may be tracked. The readers share one fetch of the rest. */
    uint64_t pages = (uint64_t)(STEADY_TO - STEADY_FROM) * BULK_PAGES;
    CHECK_LE(counter("page.compares") - compares, pages / 8);
    CHECK_LE(settled_counter("array.sent") - sent + settled_counter("page.served") - served,
             pages + pages / 8);
}

/* Both grids stay tracked, and each is write-protected while the other is written. */
static void idle_grid_is_neither_compared_nor_trapped_on(void)
{
    uint64_t *grids[2] = {spread_pages((size_t)2 * BULK_PAGES),
                          spread_pages((size_t)2 * BULK_PAGES)};
    uint64_t compares = 0, faults = 0;
    for (uint64_t round = 1; round < (uint64_t)2 * STEADY_TO; round++) {
        if (round == (uint64_t)2 * STEADY_FROM) {
            compares = counter("page.compares");
            faults = counter("trap.faults");
        }
        if (my_rank == 0)
            mark_pages(grids[round % 2], BULK_PAGES, round);
        barrier();
        if (my_rank == 1)
            check_marks(grids[round % 2], BULK_PAGES, round);
    }
    CHECK(my_rank != 0 || counter("trap.faults") == faults);
    CHECK_LE(counter("page.compares") - compares,
             (uint64_t)2 * (STEADY_TO - STEADY_FROM) * BULK_PAGES);
}

static void input_travels_once(void)
{
    size_t count = BULK_PAGES * page_words;
    uint64_t *words = array_new(2 * count);
    if (my_rank == 0)
        pattern_fill(words, 0, count, 1);
    barrier();
    uint64_t bytes = settled_counter("net.bytes"), faults = 0;
    for (int phase = 0; phase < 6; phase++) {
        faults = phase == 2 ? counter("trap.faults") : faults;
        pattern_check(words, 0, count, 1);
        barrier();
    }
    CHECK_EQ(counter("trap.faults") - faults, 0);
    CHECK_LE(settled_counter("net.bytes") - bytes, count * sizeof *words * 9 / 8);
    CHECK_EQ(counter("page.compares"), 0);
}

/* As in a factorisation: the writer keeps all of its blocks open, and each is read once. */
static void next_block_takes_one_trap_and_no_shadow(void)
{
    enum { BLOCKS = 24, BLOCK_PAGES = 64, LEARNT = 12 };
    size_t count = BLOCK_PAGES * page_words;
    uint64_t *words = array_new(2 * count * BLOCKS);
    uint64_t faults = 0, compares = 0;
    for (size_t block = 0; block < BLOCKS; block++) {
        faults = block == LEARNT ? counter("trap.faults") : faults;
        compares = block == LEARNT ? counter("page.compares") : compares;
        if (my_rank == 0)
            pattern_fill(words, block * count, (BLOCKS - block) * count, block + 1);
        barrier();
        if (my_rank == 1)
            pattern_check(words, block * count, count, block + 1);
    }
    barrier();
    CHECK_LE(counter("trap.faults") - faults, BLOCKS - LEARNT);
    CHECK_LE(counter("page.compares") - compares, BLOCK_PAGES);
}

enum { BY_LOCK, BY_TRANSACTION };

static void pass_turn(uint64_t *turn)
{
    if (variant == BY_LOCK) {
        CHECK_OK(dsm_lock(1));
        CHECK_OK(dsm_unlock(1));
        return;
    }
    DSM_TX(DSM_DECLARED | DSM_LATEST)
        DSM_SET(*turn, DSM_GET(*turn) + 1);
}

/* Ranks 2 and 3 share a node, and all of it happens between two barriers. */
static void untracked_copy_ends_at_any_acquire(void)
{
    size_t count = BULK_PAGES * page_words;
    uint64_t *words = array_new(2 * count);
    uint64_t *turn = shared_words(1);
    for (uint64_t round = 1; round <= 6; round++) {
        if (my_rank == 0) {
            pattern_fill(words, 0, count, round);
            pass_turn(turn);
        }
        meet();
        if (my_rank >= 2 && (round + my_rank) % 3 != 0) {
            pass_turn(turn);
            pattern_check(words, 0, count, round);
        }
        meet();
    }
    CHECK_LE((uint64_t)2 * BULK_PAGES, settled_counter("page.served"));
}

static void child_reads_what_its_parent_read_before_a_barrier(void)
{
    size_t count = BULK_PAGES * page_words;
    uint64_t *words = array_new(2 * count);
    if (my_rank == 0)
        pattern_fill(words, 0, count, 1);
    barrier();
    pattern_check(words, 0, count, 1);
    barrier();
    int status;
    pid_t child = fork();
    if (child == 0) {
        pattern_check(words, 0, count, 1);
        _exit(0);
    }
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, 0);
    barrier();
}

/* Each rank has every fourth byte. The even ranks make their nodes send and receive, while the odd
 * ones go on storing to the same words, and must always read what they stored last. */
static void sibling_stores_while_its_node_sends_and_receives(void)
{
    volatile uint8_t *bytes =
        (uint8_t *)array_new(2 * PARTITION_WORDS) + PARTITION_BYTES - page_bytes;
    bool releases = my_rank % 2 == 0;
    uint64_t passes = 0;
    for (; releases ? passes < scaled(400) : board->tally < rank_count / 2; passes++) {
        for (size_t i = my_rank; i < 2 * page_bytes; i += rank_count)
            CHECK_EQ(bytes[i]++, (uint8_t)passes);
        if (releases)
            synchronise();
    }
    board->tally += releases;
    board->numbers[my_rank] = passes;
    barrier();
    for (size_t i = 0; i < 2 * page_bytes; i++)
        CHECK_EQ(bytes[i], (uint8_t)board->numbers[i % rank_count]);
    CHECK_LE(scaled(400) / 2, counter("array.sent"));
}

static void heir_sees_no_store_of_a_dead_holder(void)
{
    size_t count = 4 * PARTITION_WORDS;
    uint64_t *words = array_new(count);
    for (uint64_t round = 1; round <= 8; round++) {
        if (my_rank == 1)
            pattern_fill(words, 0, count, round);
        barrier();
        pattern_check(words, 0, count, round);
        barrier();
    }
    if (my_rank == 1) {
        CHECK_OK(dsm_lock(1));
        pattern_fill(words, 0, count, 99);
        step_post(1);
        step_wait(2);
        raise(SIGKILL);
    }
    step_wait(1);
    synchronise();
    step_post(2);
    CHECK_EQ(dsm_lock(1), DSM_OWNER_DIED);
    pattern_check(words, 0, count, 8);
    CHECK_OK(dsm_unlock(1));
}

static void racing_stores_converge(void)
{
    enum { PLACES = 64, STRIDE = 4099 };
    volatile uint8_t *bytes = MUST(dsm_alloc_all((size_t)PLACES * STRIDE));
    for (size_t round = 0; round < scaled(100); round++) {
        size_t least = round % 50 * rank_count + 1;
        for (size_t place = 0; place < PLACES; place++)
            bytes[place * STRIDE] = (uint8_t)(least + my_rank);
        barrier();
        for (size_t place = 0; place < PLACES; place++)
            board->space[my_rank * PLACES + place] = bytes[place * STRIDE];
        meet();
        for (size_t place = 0; place < PLACES; place++) {
            CHECK_EQ(bytes[place * STRIDE], board->space[place]);
            CHECK(board->space[place] - least < rank_count);
        }
        barrier();
    }
}

/* Cells straddle pages, and share them with cells that have other locks. */
static void locks_carry_cells_between_nodes(void)
{
    enum { LOCKS = 24, CELL_WORDS = 1300 };
    uint64_t *words = array_new((size_t)LOCKS * CELL_WORDS);
    for (size_t i = 0; i < scaled(400); i++) {
        uint64_t lock = random_below(LOCKS);
        CHECK_OK(dsm_lock(lock));
        pattern_check(words, lock * CELL_WORDS, CELL_WORDS, board->numbers[lock]);
        pattern_fill(words, lock * CELL_WORDS, CELL_WORDS, ++board->numbers[lock]);
        CHECK_OK(dsm_unlock(lock));
    }
    barrier();
    for (size_t lock = 0; lock < LOCKS; lock++)
        pattern_check(words, lock * CELL_WORDS, CELL_WORDS, board->numbers[lock]);
    CHECK_EQ(counter("array.demoted"), 0);
}

enum { STAYS_SHARED, IS_DEMOTED_FIRST, IS_DEMOTED_AFTER };

/* The last rank's node owns the pages, and has no other rank if there are several. */
static void stores_outlive_a_rank_that_leaves(void)
{
    CHECK_OK(dsm_init());
    size_t count = 6 * PARTITION_WORDS;
    uint64_t *words = array_new(count);
    if (my_rank == last_rank)
        pattern_fill(words, 0, count, 1);
    meet();
    if (variant == IS_DEMOTED_FIRST && my_rank == 0)
        demote(words);
    meet();
    if (my_rank == last_rank) {
        CHECK_OK(dsm_lock(1));
        step_post(1);
        pattern_fill(words, 0, count, 2);
        CHECK_OK(dsm_finalize());
        return;
    }
    step_wait(1);
    EVENTUALLY(process_state(board->pids[last_rank]) == 0);
    CHECK_LE(DSM_OK, dsm_lock(1));
    if (variant == IS_DEMOTED_AFTER)
        demote(words);
    pattern_check(words, 0, count, 2);
    CHECK_OK(dsm_unlock(1));
    CHECK_OK(dsm_finalize());
}

enum { SEVERAL_NODES = NODES_2 | NODES_3 };

static const struct job_case cases[] = {
    CASE(ranks_of_a_node_map_the_same_memory, 4, PAIR_SETTINGS),
    CASE(sixteen_readers_use_one_copy, 16, TRAPS),
    VARIANT(repeated_pattern_stops_trapping, TRANSPOSITION, 3, UP_TO_3_NODES),
    VARIANT(repeated_pattern_stops_trapping, SCATTER, 3, UP_TO_3_NODES),
    VARIANT(repeated_pattern_stops_trapping, STENCIL, 3, UP_TO_3_NODES),
    VARIANT(repeated_pattern_stops_trapping, CYCLIC_ROWS, 3, UP_TO_3_NODES),
    VARIANT(updates_stop_once_nobody_reads, ONE_PAGE, 3, SEVERAL_NODES),
    VARIANT(updates_stop_once_nobody_reads, A_RUN, 3, SEVERAL_NODES),
    VARIANT(lone_writer_neither_compares_nor_sends, UNTOUCHED, 3, SEVERAL_NODES),
    VARIANT(lone_writer_neither_compares_nor_sends, FILLED_AT_HOME, 3, SEVERAL_NODES),
    VARIANT(lone_writer_neither_compares_nor_sends, READ_BY_ALL, 3, SEVERAL_NODES),
    VARIANT(rewritten_pages_travel_once_and_take_no_trap, ALL_PAGES, 4, NODES_2),
    VARIANT(rewritten_pages_travel_once_and_take_no_trap, EVERY_FOURTH_PAGE, 2, NODES_2),
    CASE(idle_grid_is_neither_compared_nor_trapped_on, 2, NODES_2),
    CASE(input_travels_once, 2, NODES_2),
    CASE(next_block_takes_one_trap_and_no_shadow, 2, NODES_2),
    VARIANT(untracked_copy_ends_at_any_acquire, BY_LOCK, 4, NODES_2),
    VARIANT(untracked_copy_ends_at_any_acquire, BY_TRANSACTION, 4, NODES_2),
    CASE(child_reads_what_its_parent_read_before_a_barrier, 2, NODES_2),
    CASE(sibling_stores_while_its_node_sends_and_receives, 4, NODES_2 | ENGINES),
    CASE(heir_sees_no_store_of_a_dead_holder, 2, UP_TO_2_NODES, .options = "--keep-going",
         .exit_code = 128 + SIGKILL, .unfinished = 1),
    CASE(racing_stores_converge, 4, SEVERAL_NODES | ENGINES),
    CASE(locks_carry_cells_between_nodes, 4, UP_TO_3_NODES | ENGINES),
    VARIANT(stores_outlive_a_rank_that_leaves, STAYS_SHARED, 3, UP_TO_3_NODES, OWN_INIT),
    VARIANT(stores_outlive_a_rank_that_leaves, IS_DEMOTED_FIRST, 3, UP_TO_3_NODES, OWN_INIT),
    VARIANT(stores_outlive_a_rank_that_leaves, IS_DEMOTED_AFTER, 3, UP_TO_3_NODES, OWN_INIT),
};

JOB_MAIN(cases)
