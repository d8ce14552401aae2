/* A transaction sees one moment of the heap, however long it lasts and however large it is. */
#include "tests/support/access.h"

#include <stdlib.h>

static void commit_generation(uint64_t *words, size_t count, uint64_t generation)
{
    DSM_TX(0)
        pattern_fill(words, 0, count, generation);
}

static void check_as_variant(const uint64_t *words, size_t first, size_t count, uint64_t generation)
{
    if (variant == PLAIN) {
        pattern_check(words, first, count, generation);
        return;
    }
    uint64_t *copy = MUST(malloc((first + count) * sizeof *copy));
    CHECK_OK(dsm_load(copy + first, words + first, count * sizeof *copy));
    pattern_check(copy, first, count, generation);
    free(copy);
}

/* Ranks 1 and 2 hold snapshots of different ages, and read each part only after it has been
 * rewritten many times. The history allowed is far less than what is written, so it must fold. */
static void cold_pages_keep_an_old_snapshot(void)
{
    enum { PARTS = 4 };
    size_t count = 4 * MIB / sizeof(uint64_t), rewrites = scaled(16) + 2;
    uint64_t *words = spread_pages(count / page_words), generation = 0;
    for (unsigned reader = 1; reader < rank_count; reader++) {
        if (my_rank == 0)
            commit_generation(words, count, ++generation);
        meet();
        if (my_rank == reader)
            CHECK_OK(dsm_begin(access_flags() | DSM_READONLY | DSM_LATEST));
        meet();
    }
    for (size_t part = 0; part < PARTS; part++) {
        for (size_t i = 0; my_rank == 0 && i < rewrites; i++)
            commit_generation(words, count, ++generation);
        meet();
        if (my_rank > 0)
            check_as_variant(words, part * count / PARTS, count / PARTS, my_rank);
    }
    if (my_rank > 0)
        CHECK_OK(dsm_commit());
    barrier();
    pattern_check(words, 0, count, last_rank + PARTS * rewrites);
    CHECK_LE(1, counter("history.images"));
}

static void doomed_writer_keeps_its_snapshot(void)
{
    size_t count = 64 * page_words;
    uint64_t *words = spread_pages(64);
    if (my_rank == 0)
        commit_generation(words, count, 1);
    barrier();
    if (my_rank == 1) {
        CHECK_OK(dsm_begin(0));
        pattern_fill(words, 0, 1, 99);
    }
    meet();
    for (uint64_t generation = 2; my_rank == 0 && generation <= 5; generation++)
        commit_generation(words, count, generation);
    meet();
    if (my_rank == 1) {
        pattern_check(words, 1, count - 1, 1);
        pattern_fill(words, 0, count, 99);
        CHECK_EQ(dsm_commit(), DSM_RETRY);
    }
    barrier();
    pattern_check(words, 0, count, 5);
}

/* More pages change than the history may hold, even folded. */
static void oldest_reader_ends_at_the_history_bound(void)
{
    size_t count = 16 * MIB / sizeof(uint64_t);
    uint64_t *words = spread_pages(count / page_words);
    if (my_rank == 0)
        commit_generation(words, count, 1);
    barrier();
    if (my_rank == 1)
        CHECK_OK(dsm_begin(DSM_READONLY));
    meet();
    if (my_rank == 0) {
        for (uint64_t generation = 2; generation < 12; generation++)
            commit_generation(words, count, generation);
        step_post(1);
        return;
    }
    step_wait(1);
    pattern_check(words, 0, count, 1);
    check_failed("the reader outlived the bound on history");
}

/* Rank 1 has every page cached and a store unpublished while large and small commits go by. */
static void idle_rank_catches_up(void)
{
    size_t count = 4 * MIB / sizeof(uint64_t), rewrites = scaled(48), increments = scaled(100000);
    uint64_t *words = spread_pages(count / page_words), *tallies = shared_words(2);
    DSM_TX(DSM_READONLY)
        pattern_check(words, 0, count, 0);
    barrier();
    if (my_rank == 1)
        tallies[1] = 5;
    meet();
    for (uint64_t generation = 1; my_rank == 0 && generation <= rewrites; generation++)
        commit_generation(words, count, generation);
    for (size_t i = 0; my_rank == 0 && i < increments; i++) {
        DSM_TX(DSM_DECLARED)
            DSM_SET(tallies[0], DSM_GET(tallies[0]) + 1);
    }
    meet();
    DSM_TX(0) {
        pattern_check(words, 0, count, words[0] & 0xff);
        tallies[0]++;
    }
    barrier();
    pattern_check(words, 0, count, rewrites);
    CHECK_EQ(tallies[0], increments + 2);
    CHECK_EQ(tallies[1], 5);
}

/* The writer changes a cold page just before the reader begins and again just after. With three
 * nodes, a third of the pages have a home that is neither's. */
static void fetch_is_neither_too_old_nor_too_new(void)
{
    size_t pages = scaled(300) + 3, stride = 5 * page_words;
    uint64_t *words = spread_pages(5 * pages);
    for (size_t i = 0; i < pages; i++) {
        size_t first = (pages - 1 - i) * stride;
        if (my_rank == 0) {
            DSM_TX(0)
                pattern_fill(words, first, page_words, 1);
            step_post(3 * i + 1);
            step_wait(3 * i + 2);
            DSM_TX(0)
                pattern_fill(words, first, page_words, 2);
            step_post(3 * i + 3);
        } else if (my_rank == last_rank) {
            step_wait(3 * i + 1);
            CHECK_OK(dsm_begin(DSM_READONLY | DSM_LATEST));
            step_post(3 * i + 2);
            if (i % 2)
                step_wait(3 * i + 3);
            pattern_check(words, first, page_words, 1);
            CHECK_OK(dsm_commit());
        }
    }
    barrier();
}

static void watch_for_a_partial_commit(const uint64_t *words, size_t count)
{
    while (!board->done) {
        DSM_TX(DSM_READONLY | DSM_LATEST) {
            uint64_t generation = words[0] ? 2 : 0;
            for (size_t i = 0; i < 8; i++)
                pattern_check(words, random_below(count), 1, generation);
            pattern_check(words, count - 1, 1, generation);
        }
        sleep_ms(5);
    }
}

static void huge_transaction_is_all_or_nothing(void)
{
    size_t count = scaled(160 * MIB) / page_bytes * page_words;
    uint64_t *words = spread_pages(count / page_words);
    if (my_rank == 0) {
        CHECK_OK(dsm_begin(0));
        pattern_fill(words, 0, count / 4, 1);
        CHECK_OK(dsm_abort());
        pattern_check(words, 0, count / 4, 0);
        commit_generation(words, count, 2);
        board->done = true;
    }
    watch_for_a_partial_commit(words, count);
    barrier();
    if (my_rank == last_rank)
        pattern_check(words, 0, count, 2);
}

static void transaction_with_a_million_declared_accesses(void)
{
    size_t count = scaled(500000);
    uint64_t *words = spread_pages(2 * count / page_words + 1);
    if (my_rank == 0) {
        DSM_TX(DSM_DECLARED) {
            for (size_t i = 1; i < count; i++)
                DSM_SET(words[2 * i], DSM_GET(words[2 * i - 2]) + 1);
        }
    }
    barrier();
    for (size_t i = 0; i < 2 * count; i++)
        CHECK_EQ(words[i], i % 2 ? 0 : i / 2);
}

static const struct job_case cases[] = {
    VARIANT(cold_pages_keep_an_old_snapshot, PLAIN, 3, EVERY_SETTING,
            .options = "--history-size 64M"),
    VARIANT(cold_pages_keep_an_old_snapshot, DECLARED, 3, NODES_2, .options = "--history-size 64M"),
    CASE(doomed_writer_keeps_its_snapshot, 2, PAIR_SETTINGS),
    CASE(oldest_reader_ends_at_the_history_bound, 2, .options = "--history-size 4M",
         .exit_code = ANY_FAILURE, .message = "history-size", .unfinished = 2),
    /* Leases would merge its many small commits into a few. */
    CASE(idle_rank_catches_up, 2, PAIR_SETTINGS | ONE_OF_EACH,
         .options = "--history-size 64M --no-leases"),
    CASE(fetch_is_neither_too_old_nor_too_new, 3, EVERY_SETTING),
    CASE(huge_transaction_is_all_or_nothing, 3, EVERY_SETTING),
    CASE(transaction_with_a_million_declared_accesses, 2, UP_TO_2_NODES),
};

JOB_MAIN(cases)
