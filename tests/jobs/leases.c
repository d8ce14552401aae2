/* What a commit under leases costs, and who gets them. */
#include "tests/support/leases.h"
#include "tests/support/calls.h"
#include "tests/support/cells.h"

enum { DECLARED, PLAIN, LOCKED };
/* From docs/leases.md. A commit of one word takes 24 bytes of the ring. */
enum { FLUSH_INTERVAL_MS = 2, COMMITS_A_FLUSH = (128 << 10) / 24 };

static void (*earn_own_word(void))(void)
{
    void (*step)(void) = variant == LOCKED ? add_one_under_lock : add_one;
    use_leases(variant == DECLARED ? DSM_DECLARED : 0);
    leased_word = MUST(dsm_alloc(sizeof *leased_word));
    CHECK_OK(dsm_gc_collect());
    barrier();
    earn("lease.commits", step);
    if (variant == LOCKED)
        earn("lease.locks", step);
    meet();
    return step;
}

/* With every node stopped, no message can go and none can come. */
static void commit_takes_no_message_system_call_or_latch(void)
{
    enum { WARM_UPS = 500, STEPS = COMMITS_A_FLUSH / 2 };
    void (*step)(void) = earn_own_word();
    if (my_rank == 0)
        stop_nodes();
    meet();
    uint64_t commits = counter("lease.commits"), locks = counter("lease.locks");
    uint64_t latches = counter("tx.latches");
    CHECK_EQ(calls_in_steps(EVERY_CALL, step, WARM_UPS, STEPS), 0);
    CHECK_EQ(counter("tx.latches") - latches, 0);
    CHECK_EQ(counter("lease.commits") - commits, WARM_UPS + STEPS);
    CHECK_EQ(counter("lease.locks") - locks, variant == LOCKED ? WARM_UPS + STEPS : 0);
    meet();
    if (my_rank == 0)
        resume_nodes();
    barrier();
    CHECK_EQ(word_read(leased_word, 0), steps_made);
}

/* A flush takes the latch twice, or one message to the token's holder. That sends it to each other
 * node, and may be asked to. Now and then the log is trimmed, and the token moves. */
static void messages_and_latches_are_those_of_flushes(void)
{
    void (*step)(void) = earn_own_word();
    uint64_t steps = scaled(100000), nodes = processes_of_nodes().count;
    uint64_t start_ms = now_ms(), messages = counter("net.messages");
    uint64_t commits = counter("lease.commits"), latches = counter("tx.latches");
    uint64_t callbacks = counter("lease.callbacks"), fills = steps / COMMITS_A_FLUSH + 1;
    for (uint64_t i = 0; i < steps; i++)
        step();
    CHECK_EQ(counter("lease.commits") - commits, steps);
    CHECK_EQ(counter("lease.callbacks") - callbacks, 0);
    CHECK_LE(counter("tx.latches") - latches, 4 * fills);
    meet();
    messages = counter("net.messages") - messages;
    uint64_t flushes = rank_count * (fills + 1 + (now_ms() - start_ms) / FLUSH_INTERVAL_MS);
    CHECK_LE(messages, 4 * (nodes - 1) * flushes);
    CHECK_EQ(word_read(leased_word, 0), steps_made);
    barrier();
}

enum { TABLE_WORDS = 2048 };
static const uint64_t *table;
static struct cell *anchor;

static const uint64_t *table_word(uint64_t step)
{
    return &table[step * 61 % TABLE_WORDS];
}

static void push_a_cell(void)
{
    DSM_TX(leased_flags) {
        struct cell *cell = cell_new(word_load(table_word(steps_made)));
        cell->next = leased_flags & DSM_DECLARED ? DSM_GET(anchor->next) : anchor->next;
        if (leased_flags & DSM_DECLARED)
            DSM_SET(anchor->next, cell);
        else
            anchor->next = cell;
    }
    steps_made++;
}

/* Only a commit that takes new blocks or pages is an ordinary one, and a page holds 64 cells.
 * Nothing is dropped, since the scheduler would decide which rank gets the freed blocks. */
static void allocating_beside_a_shared_table_stays_leased(void)
{
    use_leases(variant == DECLARED ? DSM_DECLARED : 0);
    uint64_t *words = shared_words(TABLE_WORDS), steps = scaled(40000);
    if (my_rank == 0) {
        DSM_TX(0)
            pattern_fill(words, 0, TABLE_WORDS, 1);
    }
    table = words;
    barrier();
    anchor = cell_new(0);
    for (unsigned turn = 0; turn < 2 * rank_count; turn++) {
        for (unsigned i = 0; turn % rank_count == my_rank && i < TABLE_WORDS; i++)
            push_a_cell();
        meet();
    }
    uint64_t commits = counter("lease.commits"), latches = counter("tx.latches");
    for (uint64_t i = 0; i < steps; i++)
        push_a_cell();
    CHECK_LE(steps - (counter("lease.commits") - commits), steps / 64);
    CHECK_LE(counter("tx.latches") - latches, steps / 16);
    SETTLE(1 + rank_count * (1 + steps_made));
    for (const struct cell *cell = anchor->next; cell; cell = cell->next)
        CHECK_EQ(cell->value, *table_word(--steps_made));
    CHECK_EQ(steps_made, 0);
    barrier();
}

/* The ranks take strict turns, so the scheduler gives none a long run of its own. */
static void contended_page_stops_being_leased(void)
{
    enum { TURNS = 400, CALLBACKS_MAX = 16 };
    void (*step)(void) = variant == LOCKED ? add_one_under_lock : add_one;
    use_leases(variant == DECLARED ? DSM_DECLARED : 0);
    share_leased_word(0);
    if (my_rank == 0)
        earn(variant == LOCKED ? "lease.locks" : "lease.commits", step);
    meet();
    uint64_t callbacks = counter("lease.callbacks");
    for (uint64_t turn = my_rank; turn < TURNS; turn += rank_count) {
        step_wait(turn);
        step();
        step_post(turn + 1);
    }
    callbacks = counter("lease.callbacks") - callbacks;
    CHECK_LE(my_rank == 0, callbacks);
    CHECK_LE(callbacks, CALLBACKS_MAX);
    CHECK_OK(dsm_reduce(&steps_made, 1, DSM_INT64, DSM_SUM));
    CHECK_EQ(word_read(leased_word, 0), steps_made);
}

/* Between its crossings, rank 1 works on a page of its own. */
static void rare_crossing_costs_one_callback(void)
{
    enum { CROSSINGS = 20, STEPS = 200, ORDINARY_STEPS_MAX = 2 };
    use_leases(DSM_DECLARED);
    share_leased_word(0);
    uint64_t *crossed = leased_word;
    if (my_rank == 1)
        leased_word = MUST(dsm_alloc(sizeof *leased_word));
    earn("lease.commits", add_one);
    uint64_t callbacks = counter("lease.callbacks"), commits = counter("lease.commits");
    for (unsigned crossing = 0; crossing < CROSSINGS; crossing++) {
        meet();
        if (my_rank == 1) {
            DSM_TX(DSM_DECLARED)
                DSM_SET(*crossed, DSM_GET(*crossed) + 1);
        }
        meet();
        for (unsigned i = 0; i < STEPS; i++)
            add_one();
    }
    callbacks = counter("lease.callbacks") - callbacks;
    /* A crossing that ends up waiting for the token calls its own rank back too. */
    CHECK_LE(my_rank == 0 ? CROSSINGS : 0, callbacks);
    CHECK_LE(callbacks, CROSSINGS);
    CHECK_LE(CROSSINGS * (STEPS - ORDINARY_STEPS_MAX), counter("lease.commits") - commits);
    CHECK_EQ(word_read(leased_word, 0), steps_made + (my_rank == 0 ? CROSSINGS : 0));
    barrier();
}

enum { TURNED_OFF, CHECKED, SMALL_CACHE, STORED_HEAP };

static void some_jobs_have_no_leases(void)
{
    leased_word = MUST(dsm_alloc(sizeof *leased_word));
    leased_flags = DSM_DECLARED | DSM_NOSYNC;
    for (unsigned i = 0; i < 200; i++)
        add_one();
    for (unsigned i = 0; i < 50; i++)
        add_one_under_lock();
    CHECK_EQ(counter("lease.commits") + counter("lease.locks"), 0);
    CHECK_EQ(word_read(leased_word, 0), steps_made);
    barrier();
}

static void rank_without_leases_calls_others_back(void)
{
    use_leases(DSM_DECLARED);
    if (my_rank == 1)
        CHECK_OK(dsm_set_option("no-leases", "1"));
    CHECK_OK(dsm_init());
    share_leased_word(0);
    if (my_rank == 0)
        earn("lease.commits", add_one);
    meet();
    for (unsigned i = 0; my_rank == 1 && i < 200; i++)
        add_one();
    CHECK_EQ(counter("lease.commits") > 0, my_rank == 0);
    CHECK_OK(dsm_reduce(&steps_made, 1, DSM_INT64, DSM_SUM));
    CHECK_EQ(word_read(leased_word, 0), steps_made);
    CHECK_OK(dsm_finalize());
}

/* One node has thin locks instead. */
enum { SEVERAL_NODES = NODES_2 | NODES_3 };

static const struct job_case cases[] = {
    VARIANT(commit_takes_no_message_system_call_or_latch, DECLARED, 3, UP_TO_3_NODES),
    VARIANT(commit_takes_no_message_system_call_or_latch, PLAIN, 3, TRAPS | UP_TO_3_NODES),
    VARIANT(commit_takes_no_message_system_call_or_latch, LOCKED, 3, SEVERAL_NODES),
    VARIANT(messages_and_latches_are_those_of_flushes, DECLARED, 3, UP_TO_3_NODES),
    VARIANT(messages_and_latches_are_those_of_flushes, PLAIN, 2, NODES_2),
    VARIANT(messages_and_latches_are_those_of_flushes, LOCKED, 2, NODES_2),
    VARIANT(allocating_beside_a_shared_table_stays_leased, DECLARED, 3, UP_TO_3_NODES),
    VARIANT(allocating_beside_a_shared_table_stays_leased, PLAIN, 2, UP_TO_2_NODES),
    VARIANT(contended_page_stops_being_leased, DECLARED, 2, UP_TO_2_NODES),
    VARIANT(contended_page_stops_being_leased, PLAIN, 3, NODES_1 | NODES_3),
    VARIANT(contended_page_stops_being_leased, LOCKED, 2, NODES_2),
    CASE(rare_crossing_costs_one_callback, 2, UP_TO_2_NODES),
    VARIANT(some_jobs_have_no_leases, TURNED_OFF, 2, UP_TO_2_NODES, .options = "--no-leases"),
    VARIANT(some_jobs_have_no_leases, CHECKED, 2, NODES_2, .options = "--check"),
    VARIANT(some_jobs_have_no_leases, SMALL_CACHE, 2, NODES_2, .options = "--cache-size 8M"),
    VARIANT(some_jobs_have_no_leases, STORED_HEAP, 2, NODES_2, STORED),
    CASE(rank_without_leases_calls_others_back, 2, UP_TO_2_NODES, OWN_INIT),
};

JOB_MAIN(cases)
