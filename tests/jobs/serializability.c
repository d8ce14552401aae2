/* Concurrent transactions behave as if they ran one after another. */
#include "tests/support/access.h"

#include <sched.h>

enum { ROUNDS = 20, ACCOUNTS = 48, ACCOUNT_PAGES = 12 };

/* With more ranks than cores, transactions overlap only if they give way now and then. */
static void sometimes_yield(void)
{
    if (random_below(16) == 0)
        sched_yield();
}

static void no_update_is_lost(void)
{
    size_t increments = scaled(1000);
    uint64_t *first = spread_pages(3), *second = first + 2 * page_words;
    uint64_t commits = counter("tx.commits");
    for (size_t i = 0; i < increments; i++) {
        DSM_TX(access_flags()) {
            uint64_t seen = get(first);
            sometimes_yield();
            put(first, seen + 1);
            put(second, get(second) + 2);
        }
    }
    CHECK_EQ(counter("tx.commits") - commits, increments);
    barrier();
    CHECK_EQ(*first, increments * rank_count);
    CHECK_EQ(*second, 2 * increments * rank_count);
}

/* Two ranks have a transaction open; they commit in a known order, which alternates. */
static int commit_in_turn(unsigned round)
{
    bool leads = my_rank == round % 2;
    meet();
    int result = leads ? dsm_commit() : DSM_OK;
    meet();
    return leads ? result : dsm_commit();
}

static void later_of_two_increments_retries(void)
{
    uint64_t *word = shared_words(1);
    uint64_t retries = counter("tx.retries");
    for (unsigned round = 0; round < ROUNDS; round++) {
        CHECK_OK(dsm_begin(access_flags()));
        put(word, get(word) + 1);
        CHECK_EQ(commit_in_turn(round), my_rank == round % 2 ? DSM_OK : DSM_RETRY);
        barrier();
        CHECK_EQ(*word, round + 1);
        barrier();
    }
    CHECK_EQ(counter("tx.retries") - retries, ROUNDS / 2);
}

/* Each reads the other's page and writes its own. Later rounds find the pages already open. */
static void write_skew_is_refused(void)
{
    uint64_t *pages = spread_pages(2), expected[2] = {0};
    uint64_t *mine = pages + my_rank * page_words, *theirs = pages + (1 - my_rank) * page_words;
    for (unsigned round = 0; round < ROUNDS; round++) {
        CHECK_OK(dsm_begin(access_flags()));
        put(mine, get(theirs) + get(mine) + 1);
        CHECK_EQ(commit_in_turn(round), my_rank == round % 2 ? DSM_OK : DSM_RETRY);
        barrier();
        expected[round % 2] += expected[1 - round % 2] + 1;
        CHECK_EQ(pages[0], expected[0]);
        CHECK_EQ(pages[page_words], expected[1]);
        barrier();
    }
}

/* A rank leaves only while another stays, so all can be away only through write skew. */
static void someone_is_always_on_call(void)
{
    uint64_t *away = spread_pages(rank_count);
    for (size_t i = 0; i < scaled(600); i++) {
        DSM_TX(access_flags()) {
            uint64_t away_count = 0;
            for (size_t rank = 0; rank < rank_count; rank++)
                away_count += get(away + rank * page_words);
            CHECK_LE(away_count, rank_count - 1);
            sometimes_yield();
            bool is_away = get(away + my_rank * page_words);
            if (!is_away && away_count + 1 < rank_count)
                put(away + my_rank * page_words, 1);
            else if (is_away && random_below(4) == 0)
                put(away + my_rank * page_words, 0);
        }
    }
    barrier();
}

static uint64_t *account(uint64_t *bank, uint64_t number)
{
    return bank + number % ACCOUNT_PAGES * page_words + number / ACCOUNT_PAGES;
}

static void audit(uint64_t *bank)
{
    uint64_t total = 0;
    for (uint64_t number = 0; number < ACCOUNTS; number++) {
        total += get(account(bank, number));
        if (number == ACCOUNTS / 2)
            sometimes_yield();
    }
    CHECK_EQ(total, 0);
}

/* Writers audit too: a transaction that is going to lose must see a consistent heap as well. */
static void reads_are_consistent(void)
{
    uint64_t *bank = spread_pages(ACCOUNT_PAGES);
    for (size_t i = 0; i < scaled(500); i++) {
        uint64_t *from = account(bank, random_below(ACCOUNTS));
        uint64_t *to = account(bank, random_below(ACCOUNTS));
        uint64_t amount = random_below(UINT64_MAX);
        DSM_TX(access_flags()) {
            put(from, get(from) - amount);
            put(to, get(to) + amount);
            if (i % 4 == 0)
                audit(bank);
        }
        CHECK_OK(dsm_begin(access_flags() | DSM_READONLY));
        audit(bank);
        CHECK_OK(dsm_commit());
    }
    barrier();
    DSM_TX(access_flags())
        audit(bank);
}

/* The second rank stores the value that is there already, which no diff can show. */
static void store_of_an_unchanged_value_counts(void)
{
    uint64_t *pair = shared_words(2);
    bool first_attempt = true;
    DSM_TX(access_flags()) {
        put(&pair[0], my_rank == 0 ? 7 : 0);
        put(&pair[1], my_rank == 0 ? 7 : 1);
        if (first_attempt)
            meet();
        if (first_attempt && my_rank == 1)
            step_wait(1);
        first_attempt = false;
    }
    step_post(1);
    barrier();
    CHECK_EQ(pair[0], 0);
    CHECK_EQ(pair[1], 1);
}

static void declared_neighbours_do_not_conflict(void)
{
    uint8_t *bytes = (uint8_t *)shared_words(1);
    for (unsigned round = 0; round < ROUNDS; round++) {
        CHECK_OK(dsm_begin(DSM_DECLARED));
        DSM_SET(bytes[my_rank], (uint8_t)(DSM_GET(bytes[my_rank]) + 1));
        CHECK_OK(commit_in_turn(round));
    }
    barrier();
    check_bytes(bytes, 2, ROUNDS);
    check_bytes(bytes + 2, 6, 0);
}

static void declared_ranges_conflict_on_one_byte(void)
{
    uint8_t *bytes = (uint8_t *)spread_pages(3), *last_read = bytes + page_bytes + 4, copy[10];
    for (int overlap = 0; overlap <= 1; overlap++) {
        CHECK_OK(dsm_begin(DSM_DECLARED));
        if (my_rank == 0) {
            DSM_SET(last_read[1 - overlap], 1);
        } else {
            CHECK_OK(dsm_load(copy, last_read + 1 - sizeof copy, sizeof copy));
            DSM_SET(bytes[2 * page_bytes], (uint8_t)(copy[0] + overlap + 1));
        }
        CHECK_EQ(commit_in_turn(0), my_rank == 1 && overlap ? DSM_RETRY : DSM_OK);
        barrier();
    }
}

static void token_moves_between_nodes(void)
{
    uint64_t *word = shared_words(1);
    for (uint64_t turn = my_rank; turn < (uint64_t)ROUNDS * rank_count; turn += rank_count) {
        step_wait(turn);
        for (unsigned i = 0; i < 20; i++) {
            DSM_TX(DSM_DECLARED)
                DSM_SET(*word, DSM_GET(*word) + 1);
        }
        step_post(turn + 1);
    }
    barrier();
    CHECK_EQ(*word, 20 * ROUNDS * rank_count);
    CHECK_LE(ROUNDS, counter("token.moves"));
    CHECK_LE(counter("token.moves"), counter("net.messages"));
    CHECK_LE(counter("net.messages"), counter("net.bytes"));
}

static const struct job_case cases[] = {
    VARIANT(no_update_is_lost, PLAIN, 4, EVERY_SETTING),
    VARIANT(no_update_is_lost, DECLARED, 4, EVERY_SETTING),
    VARIANT(no_update_is_lost, MIXED, 4, TRAPS | UP_TO_3_NODES | ENGINES),
    VARIANT(later_of_two_increments_retries, PLAIN, 2, PAIR_SETTINGS),
    VARIANT(later_of_two_increments_retries, DECLARED, 2, UP_TO_2_NODES),
    VARIANT(write_skew_is_refused, PLAIN, 2, PAIR_SETTINGS),
    VARIANT(write_skew_is_refused, DECLARED, 2, UP_TO_2_NODES),
    VARIANT(write_skew_is_refused, MIXED, 2, PAIR_SETTINGS),
    VARIANT(someone_is_always_on_call, PLAIN, 3, EVERY_SETTING),
    VARIANT(someone_is_always_on_call, MIXED, 3, EVERY_SETTING),
    VARIANT(reads_are_consistent, PLAIN, 4, EVERY_SETTING),
    VARIANT(reads_are_consistent, DECLARED, 4, EVERY_SETTING),
    VARIANT(reads_are_consistent, MIXED, 4, EVERY_SETTING),
    VARIANT(store_of_an_unchanged_value_counts, PLAIN, 2, PAIR_SETTINGS),
    VARIANT(store_of_an_unchanged_value_counts, DECLARED, 2, UP_TO_2_NODES),
    CASE(declared_neighbours_do_not_conflict, 2, UP_TO_2_NODES),
    CASE(declared_ranges_conflict_on_one_byte, 2, UP_TO_2_NODES),
    CASE(token_moves_between_nodes, 3, NODES_2 | NODES_3 | ENGINES, .options = "--no-leases"),
};

JOB_MAIN(cases)
