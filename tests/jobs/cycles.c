/* What tracing across nodes costs, by the counters. Each rank has a node of its own. */
#include "tests/support/movables.h"

enum { ROUND_WAIT_MS = 20000 };

/* Cell i is made by rank i % nodes, so that each `next` leads to another node. */
static NOINLINE void bind_chain(size_t length, unsigned nodes, bool closed, bool movable)
{
    if (my_rank == 0)
        CHECK_OK(dsm_bind("/scaffold", MUST(dsm_new_refs(length))));
    barrier();
    struct cell **cells = MUST(dsm_lookup("/scaffold"));
    DSM_TX(0) {
        for (size_t i = my_rank; my_rank < nodes && i < length; i += nodes)
            cells[i] = movable ? movable_new(sizeof(struct cell), i + 1) : cell_new(i + 1);
    }
    barrier();
    if (my_rank != 0)
        return;
    DSM_TX(0) {
        for (size_t i = 0; i + !closed < length; i++)
            cells[i]->next = cells[(i + 1) % length];
        CHECK_OK(dsm_bind("/chain", cells[0]));
        CHECK_OK(dsm_unbind("/scaffold"));
    }
}

static void garbage_cycle_costs_two_messages_a_reference(void)
{
    enum { REFERENCES = 40, NODES = 2 };
    bind_chain(REFERENCES, NODES, true, false);
    SETTLE(REFERENCES);
    uint64_t sent = counter("gc.trace_sent");
    barrier();
    if (my_rank == 0)
        CHECK_OK(dsm_unbind("/chain"));
    SETTLE(0);
    CHECK_EQ(counter("gc.freed_global"), REFERENCES);
    CHECK_LE(REFERENCES, counter("gc.trace_sent") - sent);
    CHECK_LE(counter("gc.trace_sent") - sent, 2 * REFERENCES + NODES);
    CHECK_EQ(counter("gc.trace_received"), counter("gc.trace_sent"));
}

static void quiet_heap_sends_nothing_until_a_root_goes(void)
{
    bind_chain(9, rank_count, true, false);
    barrier();
    if (my_rank == 1) {
        board->addresses[0] = MUST(dsm_lookup("/chain"));
        CHECK_OK(dsm_pin(board->addresses[0]));
        CHECK_OK(dsm_unbind("/chain"));
    }
    SETTLE(9);
    SETTLE(9);
    if (my_rank == 1) {
        /* Until the last barrier's news and any round that was asked for before it are through. */
        sleep_ms(300);
        uint64_t messages = counter("net.messages");
        sleep_ms(1200);
        CHECK_EQ(counter("net.messages"), messages);
        CHECK_OK(dsm_unpin(board->addresses[0]));
        scrub_stack();
        for (uint64_t end_ms = now_ms() + ROUND_WAIT_MS; counter("heap.objects") > 0; sleep_ms(20))
            CHECK(now_ms() < end_ms);
        board->done = true;
    }
    wait_until_done();
}

static NOINLINE void pin_many(size_t count)
{
    DSM_TX(0) {
        for (size_t i = 0; i < count; i++) {
            board->addresses[i > 0] = cell_new(i);
            CHECK_OK(dsm_pin(board->addresses[i > 0]));
        }
    }
}

/* They are more than a node remembers between rounds. */
static void one_of_very_many_roots_goes(void)
{
    enum { PINS = 20000 };
    if (my_rank == 0)
        pin_many(PINS);
    SETTLE(PINS);
    for (size_t gone = 1; my_rank == 0 && gone <= 2; gone++) {
        CHECK_OK(dsm_unpin(board->addresses[gone - 1]));
        scrub_stack();
        for (uint64_t end_ms = now_ms() + ROUND_WAIT_MS; counter("heap.objects") > PINS - gone;
             sleep_ms(20))
            CHECK(now_ms() < end_ms);
    }
    barrier();
}

/* The last cell loses a link, which makes it a suspect. */
static NOINLINE void disturb_the_end(void)
{
    for (int i = 0; i < 2; i++) {
        DSM_TX(0) {
            struct cell *last = MUST(dsm_lookup("/chain"));
            while (last->next)
                last = last->next;
            last->other = i == 0 ? last : NULL;
        }
    }
}

/* Allocation brings a round at once, and one that nobody has asked to be complete. */
static NOINLINE void disturb_for_a_round(void)
{
    uint64_t rounds = counter("gc.rounds");
    disturb_the_end();
    MUST(dsm_alloc(16 * MIB));
    scrub_stack();
    for (uint64_t end_ms = now_ms() + ROUND_WAIT_MS; counter("gc.rounds") == rounds; sleep_ms(1))
        CHECK(now_ms() < end_ms);
    sleep_ms(5);
}

static void live_object_is_traced_ever_more_rarely(void)
{
    enum { LENGTH = 4, ROUNDS = 24, MESSAGES_A_TRACE = 2 * (LENGTH - 1) };
    bind_chain(LENGTH, rank_count, false, false);
    SETTLE(LENGTH);
    if (my_rank == 0) {
        uint64_t sent = counter("gc.trace_sent");
        for (int i = 0; i < ROUNDS; i++)
            disturb_for_a_round();
        CHECK_LE(ROUNDS / 2, counter("gc.clean_stops"));
        CHECK_LE(counter("gc.trace_sent") - sent, ROUNDS * MESSAGES_A_TRACE / 3);
        /* Every cell is clean now, and a collection must not believe that. */
        CHECK_OK(dsm_unbind("/chain"));
    }
    SETTLE(0);
}

static NOINLINE void close_the_chain_and_drop_it(void)
{
    DSM_TX(0) {
        struct cell *first = MUST(dsm_lookup("/chain"));
        first->next->next->next->next = first;
        CHECK_OK(dsm_unbind("/chain"));
    }
}

static void clean_garbage_crosses_the_threshold(void)
{
    bind_chain(4, rank_count, false, false);
    SETTLE(4);
    if (my_rank == 0) {
        uint64_t *word = MUST(dsm_alloc(sizeof *word));
        disturb_for_a_round();
        close_the_chain_and_drop_it();
        scrub_stack();
        /* Commits keep coming, so that the estimates are trusted. */
        for (uint64_t end_ms = now_ms() + ROUND_WAIT_MS; counter("gc.freed_global") < 4;
             sleep_ms(1)) {
            DSM_TX(0)
                ++*word;
            MUST(dsm_alloc(16 * MIB));
            CHECK(now_ms() < end_ms);
        }
        CHECK_LE(1, counter("gc.clean_stops"));
    }
    barrier();
}

static NOINLINE void check_chain(size_t length)
{
    DSM_TX(DSM_READONLY)
        cells_check(dsm_lookup("/chain"), length);
}

static void suspects_converge_on_the_lowest_node(void)
{
    enum { LENGTH = 6, PASSES_MAX = 40 };
    bind_chain(LENGTH, rank_count, false, true);
    SETTLE(LENGTH);
    uint64_t cost = UINT64_MAX;
    for (int pass = 0; my_rank == 0 && cost > 0; pass++) {
        CHECK(pass < PASSES_MAX);
        uint64_t sent = counter("gc.trace_sent");
        disturb_the_end();
        COLLECT(LENGTH);
        cost = counter("gc.trace_sent") - sent;
    }
    barrier();
    CHECK_LE(4, counter("gc.migrated"));
    check_chain(LENGTH);
}

static const struct job_case cases[] = {
    CASE(garbage_cycle_costs_two_messages_a_reference, 3, NODES_3),
    CASE(quiet_heap_sends_nothing_until_a_root_goes, 3, NODES_3),
    CASE(one_of_very_many_roots_goes, 2, NODES_2),
    CASE(live_object_is_traced_ever_more_rarely, 2, NODES_2),
    CASE(clean_garbage_crosses_the_threshold, 2, NODES_2),
    CASE(suspects_converge_on_the_lowest_node, 3, NODES_3),
};

JOB_MAIN(cases)
