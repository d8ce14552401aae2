/* What the tuned paths may cost, in traps, fetches, compares, system calls and idle CPU time. */
#include "tests/support/calls.h"
#include "tests/support/cells.h"
#include "tests/support/processes.h"

#include <signal.h>
#include <sys/syscall.h>

enum { WARM_UP = 500, WARM_PAGES = 4 };

static void update_pages(uint64_t *mine, const uint64_t *common, size_t transactions)
{
    for (size_t i = 0; i < transactions; i++) {
        DSM_TX(0) {
            for (size_t page = 0; page < WARM_PAGES; page++)
                mine[page * page_words + i % 8] += common[page * page_words] + 1;
        }
        DSM_TX(DSM_READONLY)
            CHECK_LE(1, mine[i % 8]);
    }
}

static void warm_pages_take_no_trap(void)
{
    const uint64_t *common = spread_pages(WARM_PAGES);
    uint64_t *mine = MUST(dsm_alloc(64 * page_bytes));
    barrier();
    update_pages(mine + 8 * page_words, common, WARM_UP);
    barrier();
    update_pages(mine + 8 * page_words, common, WARM_UP);
    uint64_t faults = counter("trap.faults"), retries = counter("tx.retries");
    CHECK_LE(1, faults);
    update_pages(mine + 8 * page_words, common, scaled(4000));
    CHECK_EQ(counter("trap.faults") - faults, 0);
    CHECK_EQ(counter("tx.retries") - retries, 0);
    barrier();
}

static void small_remote_changes_are_patched_in(void)
{
    uint64_t *word = shared_words(1), faults = 0, fetches = 0;
    for (uint64_t round = 1; round <= 200; round++) {
        if (round == 100) {
            faults = counter("trap.faults");
            fetches = counter("page.fetches");
        }
        if (my_rank == 0) {
            DSM_TX(0)
                *word = round;
        }
        meet();
        DSM_TX(DSM_READONLY | DSM_LATEST)
            CHECK_EQ(*word, round);
        meet();
    }
    CHECK_EQ(counter("trap.faults") - faults, 0);
    CHECK_EQ(counter("page.fetches") - fetches, 0);
}

static void declared_accesses_take_no_trap(void)
{
    uint64_t *words = spread_pages(64), faults = counter("trap.faults");
    for (size_t page = 0; page < 64; page++) {
        uint64_t *word = words + page * 37 % 64 * page_words;
        DSM_TX(DSM_DECLARED)
            DSM_SET(*word, DSM_GET(*word) + 1);
    }
    CHECK_EQ(counter("trap.faults") - faults, 0);
    barrier();
    CHECK_EQ(words[63 * page_words], rank_count);
}

static void sequential_faults_fetch_runs(void)
{
    enum { PAGES = 2048 };
    uint64_t *words = shared_words(PAGES * page_words), faults = counter("trap.faults");
    uint64_t fetches = counter("page.fetches"), fetched = counter("page.fetched");
    if (my_rank == 0) {
        DSM_TX(0)
            pattern_fill(words, 0, PAGES * page_words, 1);
    }
    barrier();
    DSM_TX(DSM_READONLY)
        pattern_check(words, 0, PAGES * page_words, 1);
    /* A writer opens its first pages one by one. Then each fault doubles what is open, until a run
     * has the size of the largest fetch (dsm/rank/view/fault.c). Reading doubles from the start. */
    enum { CAUTIOUS_PAGES = 16, LOCAL_FETCH_PAGES = 64 };
    uint64_t run_pages = MIB / page_bytes, faults_max = CAUTIOUS_PAGES + PAGES / run_pages;
    for (uint64_t open = CAUTIOUS_PAGES; open < run_pages; open *= 2)
        faults_max++;
    CHECK_LE(counter("trap.faults") - faults, faults_max);
    /* One fetch a fault, but a rank copies its own node's pages in smaller parts. */
    CHECK_LE(counter("page.fetches") - fetches, faults_max + PAGES / LOCAL_FETCH_PAGES);
    if (my_rank == 1)
        CHECK_LE(PAGES - 1, counter("page.fetched") - fetched);
}

enum { LOGGED, SHARED };

static void prefetch_opens_a_range(void)
{
    size_t count = 100 * page_words, size = count * sizeof(uint64_t);
    uint64_t *words = variant == SHARED ? spread_pages(100) : logged_pages(100);
    uint64_t faults = counter("trap.faults");
    for (uint64_t round = 1; round <= 4; round++) {
        bool writes = my_rank == round % 2, in_transaction = round > 2;
        if (writes) {
            CHECK_OK(in_transaction ? dsm_begin(0) : DSM_OK);
            CHECK_OK(dsm_prefetch(words, size, 1));
            pattern_fill(words, 0, count, round);
            CHECK_OK(in_transaction ? dsm_commit() : DSM_OK);
        }
        barrier();
        CHECK_OK(dsm_prefetch(words, size, 0));
        pattern_check(words, 0, count, round);
        barrier();
    }
    CHECK_EQ(counter("trap.faults") - faults, 0);
}

static void pages_no_longer_written_are_no_longer_compared(void)
{
    enum { PAGES = 200, TRANSACTIONS = 3000, COUNTED = 200 };
    uint64_t *words = shared_words(PAGES * page_words), compares = 0;
    DSM_TX(0)
        pattern_fill(words, 0, PAGES * page_words, 1);
    for (unsigned i = 0; i < TRANSACTIONS; i++) {
        if (i == TRANSACTIONS - COUNTED)
            compares = counter("page.compares");
        DSM_TX(0)
            words[0]++;
    }
    compares = counter("page.compares") - compares;
    /* The one page in use: at the begin, for stores made outside, and at the commit. */
    CHECK_LE(COUNTED, compares);
    CHECK_LE(compares, 2 * COUNTED);
}

/* A page of a long run is compared in vain only a few times, since it costs little to open again.
 * The first, short runs stay writable for longer (dsm/rank/view/view.h). */
static void locks_soon_stop_comparing_a_large_write(void)
{
    enum { COMPARES_A_PAGE = 8, PAIRS = 200 };
    size_t pages = 16 * MIB / page_bytes;
    uint64_t *words = logged_pages(pages), compares = counter("page.compares"), last = 0;
    pattern_fill(words, 0, pages * page_words, 1);
    for (int pair = 0; pair < PAIRS; pair++) {
        last = counter("page.compares");
        CHECK_OK(dsm_lock(1));
        CHECK_OK(dsm_unlock(1));
    }
    CHECK_LE(pages, counter("page.compares") - compares);
    CHECK_LE(counter("page.compares") - compares, COMPARES_A_PAGE * pages);
    CHECK_LE(counter("page.compares") - last, 4); /* the page of the name may be left */
    pattern_check(words, 0, pages * page_words, 1);
}

static void own_share_of_an_array_costs_nothing(void)
{
    enum { PAGES = 256, ROUNDS = 30 };
    uint64_t *words = spread_pages((size_t)PAGES * rank_count), faults = 0, compares = 0;
    size_t count = PAGES * page_words;
    for (uint64_t round = 1; round <= (uint64_t)2 * ROUNDS; round++) {
        if (round == ROUNDS) {
            faults = counter("trap.faults");
            compares = counter("page.compares");
        }
        pattern_fill(words, my_rank * count, count, round);
        barrier();
    }
    CHECK_LE(PAGES, counter("page.exclusive"));
    CHECK_EQ(counter("trap.faults") - faults, 0);
    CHECK_EQ(counter("page.compares") - compares, 0);
    CHECK_EQ(counter("array.sent"), 0);
    meet();
    pattern_check(words, 0, rank_count * count, (uint64_t)2 * ROUNDS);
}

static void pointing_at_a_popular_object_conflicts_with_nobody(void)
{
    struct cell *popular = share_from(0, my_rank == 0 ? cell_new(7) : NULL);
    struct cell **mine = MUST(dsm_new_refs(16 * page_words));
    barrier();
    for (size_t i = 0; i < 50; i++) {
        CHECK_OK(dsm_begin(0));
        CHECK_EQ(popular->value, 7);
        mine[8 * page_words + i] = popular;
        meet();
        CHECK_OK(dsm_commit());
    }
    barrier();
}

enum { NODE_STOPPED, NODE_RUNS };

static uint64_t *watched_word;

static void add_to_watched_word(void)
{
    DSM_TX(DSM_DECLARED)
        DSM_SET(*watched_word, DSM_GET(*watched_word) + 1);
}

/* A node that runs can cause calls, by holding the latch or by asking for roots. With the node
 * stopped there must be none at all. With it running, only the writes that wake it are counted: it
 * sleeps only once it has seen no commit for its time of lingering (dsm/node/daemon.c). */
static void declared_transaction_makes_no_system_call(void)
{
    enum { LINGER_MS = 200 - 2 };
    watched_word = shared_words(1);
    CHECK_OK(dsm_gc_collect());
    wait_until_others_block();
    if (variant == NODE_STOPPED)
        process_stop(own_node());
    uint64_t start_ms = now_ms();
    uint64_t calls = calls_in_steps(variant == NODE_STOPPED ? EVERY_CALL : SYS_write,
                                    add_to_watched_word, WARM_UP, scaled(100000));
    /* The first time of lingering may have begun before the loop. */
    uint64_t wakes_max = variant == NODE_STOPPED ? 0 : 1 + (now_ms() - start_ms) / LINGER_MS;
    CHECK_OK(kill(own_node(), SIGCONT));
    CHECK_EQ(*watched_word, WARM_UP + scaled(100000));
    CHECK_LE(calls, wakes_max);
}

/* The ranks sleep, wait for a lock, await and wait at a barrier. The cheapest way not to be idle is
 * a node that still polls the log, which takes a twelfth of a core. The bound is under half that.
 */
static void idle_job_uses_no_cpu(void)
{
    enum { WATCHED_MS = 700 };
    uint64_t *flag = shared_words(1);
    if (my_rank == 0) {
        CHECK_OK(dsm_gc_collect());
        CHECK_OK(dsm_lock(1));
    }
    barrier();
    if (my_rank == 0) {
        struct processes job = processes_of_job();
        CHECK_LE(rank_count + 2, job.count);
        /* It outlasts a node's polling, and the 100 ms that a round waits for new suspects. */
        sleep_ms(400);
        wait_until_others_block();
        uint64_t before_ns = processes_time_ns(&job);
        sleep_ms(WATCHED_MS);
        CHECK_LE(processes_time_ns(&job) - before_ns, WATCHED_MS * 1000000 / 25);
        *flag = 1;
        CHECK_OK(dsm_unlock(1));
    } else if (my_rank == 1) {
        CHECK_OK(dsm_lock(1));
        CHECK_OK(dsm_unlock(1));
    } else if (my_rank == 2) {
        DSM_TX(0)
            CHECK_OK(*flag ? DSM_OK : dsm_await());
    }
    barrier();
}

static void sixteen_ranks_make_progress(void)
{
    uint64_t *transacted = spread_pages(2), *locked = transacted + page_words;
    size_t rounds = scaled(80);
    for (size_t round = 1; round <= rounds; round++) {
        for (int i = 0; i < 10; i++) {
            DSM_TX(0)
                ++*transacted;
        }
        CHECK_OK(dsm_lock(1));
        ++*locked;
        CHECK_OK(dsm_unlock(1));
        barrier();
    }
    CHECK_EQ(*transacted, 10 * rounds * rank_count);
    CHECK_EQ(*locked, rounds * rank_count);
}

static const struct job_case cases[] = {
    CASE(warm_pages_take_no_trap, 2, PAIR_SETTINGS),
    CASE(small_remote_changes_are_patched_in, 2, PAIR_SETTINGS),
    CASE(declared_accesses_take_no_trap, 2, UP_TO_2_NODES),
    CASE(sequential_faults_fetch_runs, 2, PAIR_SETTINGS),
    VARIANT(prefetch_opens_a_range, LOGGED, 2, PAIR_SETTINGS),
    VARIANT(prefetch_opens_a_range, SHARED, 2, PAIR_SETTINGS),
    CASE(pages_no_longer_written_are_no_longer_compared, 1, TRAPS),
    CASE(locks_soon_stop_comparing_a_large_write, 1, TRAPS),
    CASE(own_share_of_an_array_costs_nothing, 2, PAIR_SETTINGS),
    CASE(pointing_at_a_popular_object_conflicts_with_nobody, 2, UP_TO_2_NODES),
    VARIANT(declared_transaction_makes_no_system_call, NODE_STOPPED, 1),
    VARIANT(declared_transaction_makes_no_system_call, NODE_RUNS, 1),
    CASE(idle_job_uses_no_cpu, 4, NODES_2 | ENGINES),
    CASE(sixteen_ranks_make_progress, 16, EVERY_SETTING),
};

JOB_MAIN(cases)
