/* Commits that a node sends to the token's holder: what they cost in messages, bytes and hand-offs,
 * and what becomes of one whose rank dies or whose holder cannot take it. */
#include "tests/support/job.h"
#include "tests/support/processes.h"

#include <signal.h>
#include <stdlib.h>
#include <time.h>

enum { TURNS = 96, KEY = 7 };
/* A node that alone makes 16 commits in a row is offered the token. */
enum { TURNS_IN_A_ROW = 4 };
/* Want, begin, roots, gathered, horizon, two waves of reports, sweep and end, with their pulls. */
enum { ROUND_MESSAGES_A_NODE = 16, ROUND_MESSAGE_BYTES = 256 };

struct costs {
    uint64_t messages;
    uint64_t bytes;
    uint64_t moves;
    uint64_t forwarded;
    uint64_t rounds;
};

static struct costs costs_since(struct costs before)
{
    return (struct costs){
        counter("net.messages") - before.messages, counter("net.bytes") - before.bytes,
        counter("token.moves") - before.moves, counter("tx.forwarded") - before.forwarded,
        counter("gc.rounds") - before.rounds};
}

/* Leaves the collector with nothing to do, and the token at rank 0's node. */
static struct costs start_counting(void)
{
    barrier();
    if (my_rank == 0) {
        CHECK_OK(dsm_gc_collect());
        DSM_TX(DSM_IRREVOCABLE)
            continue;
        wait_until_others_block();
    }
    meet();
    struct costs before = my_rank == 0 ? costs_since((struct costs){0}) : (struct costs){0};
    meet();
    return before;
}

/* Only rank 0 returns true, with the costs. The others must send nothing until the next meet. */
static bool stop_counting(struct costs *costs)
{
    meet();
    if (my_rank == 0)
        *costs = costs_since(*costs);
    return my_rank == 0;
}

/* The last round may not have ended. */
static uint64_t collector_messages(const struct costs *costs)
{
    return (costs->rounds + 1) * (rank_count - 1) * ROUND_MESSAGES_A_NODE;
}

/* On a stored heap the holder asks for each flush, each of two nodes tells the other when it is
 * done, and no flush is empty. */
static uint64_t flush_messages(uint64_t commits)
{
    return getenv("TXDSM_HEAP") ? 3 * commits : 0;
}

static uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

/* A rank asks for the token when its pauses are under a third of its round trips. This pause is
 * longer, however slow the machine. */
static void pause_after(uint64_t started_ns)
{
    uint64_t pause_ns = (now_ns() - started_ns) / 2;
    const struct timespec pause = {(time_t)(pause_ns / 1000000000), (long)(pause_ns % 1000000000)};
    CHECK_OK(nanosleep(&pause, NULL));
}

static void increment(uint64_t *word)
{
    DSM_TX(DSM_DECLARED)
        DSM_SET(*word, DSM_GET(*word) + 1);
}

/* Rank 1 takes TURNS turns. Between them rank 0 commits HOLDER_COMMITS times to a word of its own.
 */
enum { HOLDER_COMMITS = TURNS / TURNS_IN_A_ROW };
static void take_remote_turns(void (*turn)(uint64_t *words, size_t number), uint64_t *words,
                              uint64_t *holders_word)
{
    for (size_t number = 0; number < TURNS;) {
        for (size_t end = number + TURNS_IN_A_ROW; number < end; number++) {
            uint64_t started_ns = now_ns();
            if (my_rank == 1) {
                turn(words, number);
                pause_after(started_ns);
            }
        }
        meet();
        if (my_rank == 0)
            increment(holders_word);
        meet();
    }
}

/* A sent commit is a request and an answer. One of the holder's is at most one message. */
static void check_two_nodes(const struct costs *costs, uint64_t holder_commits, uint64_t others)
{
    CHECK_EQ(costs->moves, 0);
    CHECK_LE(2 * costs->forwarded, costs->messages);
    CHECK_LE(costs->messages, 2 * costs->forwarded + holder_commits + others +
                                  flush_messages(costs->forwarded + holder_commits) +
                                  collector_messages(costs));
}

/* Zeroed words that every rank has read, so that none is fetched later. */
static uint64_t *warm_words(size_t count)
{
    uint64_t *words = shared_words(count + 1);
    if (my_rank == 0)
        words[count] = 1;
    barrier();
    pattern_check(words, 0, count, 0);
    return words;
}

static void add_one(uint64_t *words, size_t number)
{
    (void)number;
    increment(words);
}

static void remote_commit_is_one_round_trip(void)
{
    uint64_t *words = warm_words(2);
    struct costs costs = start_counting();
    take_remote_turns(add_one, words, words + 1);
    if (stop_counting(&costs)) {
        CHECK_EQ(costs.forwarded, TURNS);
        check_two_nodes(&costs, HOLDER_COMMITS, 0);
    }
    meet();
    barrier();
    CHECK_EQ(words[0], TURNS);
    CHECK_EQ(counter("tx.retries"), 0);
}

/* Rank 1's request carries its node's arrival, so only the holder says that it has arrived. */
static void barrier_with_stores_is_one_exchange(void)
{
    uint64_t *words = warm_words(4);
    struct costs costs = start_counting();
    for (uint64_t turn = 1; turn <= TURNS; turn++) {
        uint64_t *pair = words + turn % 2 * 2;
        bool holder_stores = turn % TURNS_IN_A_ROW == 0;
        if (my_rank == 1 || holder_stores)
            pair[my_rank] = turn;
        barrier();
        CHECK_EQ(pair[1], turn);
        CHECK(!holder_stores || pair[0] == turn);
    }
    if (stop_counting(&costs)) {
        CHECK_EQ(costs.forwarded, TURNS);
        /* On a stored heap a node arrives by a message of its own, once its stores are flushed. */
        check_two_nodes(&costs, HOLDER_COMMITS, flush_messages(1) ? 2 * TURNS : TURNS);
    }
    meet();
}

static void barrier_of_several_ranks_a_node_moves_no_token(void)
{
    uint64_t *words = warm_words((size_t)2 * rank_count);
    struct costs costs = start_counting();
    for (uint64_t turn = 1; turn <= TURNS; turn++) {
        uint64_t *row = words + turn % 2 * rank_count;
        row[my_rank] = turn;
        barrier();
        for (unsigned rank = 0; rank < rank_count; rank++)
            CHECK_EQ(row[rank], turn);
    }
    if (stop_counting(&costs)) {
        CHECK_EQ(costs.moves, 0);
        CHECK_EQ(costs.forwarded, TURNS * (rank_count - rank_count / 3));
    }
    meet();
}

/* Rank 1 asks while rank 0 has the lock. The grant brings the store that the lock guards. */
static void lock_is_a_round_trip_each_way(void)
{
    uint64_t *word = warm_words(1);
    struct costs costs = start_counting();
    for (uint64_t turn = 0; turn < TURNS; turn++) {
        uint64_t started_ns = now_ns();
        if (my_rank == 1)
            meet();
        CHECK_OK(dsm_lock(KEY));
        if (my_rank == 0) {
            meet();
            EVENTUALLY(counter("tx.forwarded") - costs.forwarded > 2 * turn);
        }
        CHECK_EQ(*word, 2 * turn + my_rank);
        ++*word;
        CHECK_OK(dsm_unlock(KEY));
        if (my_rank == 1)
            pause_after(started_ns);
        meet();
    }
    if (stop_counting(&costs)) {
        CHECK_EQ(costs.forwarded, 2 * TURNS);
        check_two_nodes(&costs, (uint64_t)2 * TURNS, 0);
    }
    meet();
}

enum { SMALL = 64, LARGE = 96 << 10 };

/* The objects stay reachable, since a sweep needs the token. */
static void allocate_one(uint64_t *words, size_t number)
{
    static void *volatile kept[TURNS];
    (void)words;
    kept[number] = dsm_alloc((size_t)variant);
    CHECK(kept[number]);
}

/* Each object is a commit, and so is each claim: one for all the small ones, one for each large. */
static void allocation_moves_no_token(void)
{
    uint64_t *word = warm_words(1);
    struct costs costs = start_counting();
    take_remote_turns(allocate_one, NULL, word);
    if (stop_counting(&costs)) {
        CHECK_EQ(costs.forwarded, TURNS + (variant == SMALL ? 1 : TURNS));
        check_two_nodes(&costs, HOLDER_COMMITS, 0);
    }
    meet();
}

static void await_is_woken_by_one_message(void)
{
    enum { EAGER_MS = 10 };
    uint64_t *word = warm_words(1);
    struct costs costs = start_counting();
    uint64_t started_ms = now_ms();
    for (uint64_t turn = my_rank; turn < (uint64_t)2 * TURNS; turn += 2) {
        uint64_t started_ns = now_ns();
        DSM_TX(DSM_DECLARED) {
            if (DSM_GET(*word) == turn)
                DSM_SET(*word, turn + 1);
            else
                dsm_await();
        }
        if (my_rank == 1)
            pause_after(started_ns);
    }
    if (stop_counting(&costs)) {
        /* A sleeper's node asks for prompt news, and the request lasts for EAGER_MS. */
        uint64_t pulls = (now_ms() - started_ms) / EAGER_MS + 1;
        CHECK_EQ(costs.forwarded, TURNS);
        check_two_nodes(&costs, TURNS, pulls < TURNS ? pulls : TURNS);
    }
    meet();
}

/* All in one word. An irrevocable transaction fetches the token. */
static void neighbouring_bytes_never_conflict(void)
{
    enum { COMMITS = 240, COMMITS_A_MOVE = 24 };
    uint8_t *bytes = (uint8_t *)warm_words(1);
    struct costs costs = start_counting();
    uint64_t retries = counter("tx.retries");
    for (unsigned i = 0; i < COMMITS; i++) {
        if (i % COMMITS_A_MOVE == 0)
            meet();
        DSM_TX(DSM_DECLARED | (i % COMMITS_A_MOVE == my_rank ? DSM_IRREVOCABLE : 0U))
            DSM_SET(bytes[my_rank], (uint8_t)(DSM_GET(bytes[my_rank]) + 1));
    }
    CHECK_EQ(counter("tx.retries") - retries, 0);
    if (stop_counting(&costs))
        CHECK_LE(COMMITS / COMMITS_A_MOVE * (rank_count - 1), costs.moves);
    barrier();
    check_bytes(bytes, rank_count, COMMITS);
}

/* Rank 2's node is stopped, so it cannot tell the new holder which pages it has. */
static void new_holder_tells_exact_bytes(void)
{
    uint8_t *bytes = (uint8_t *)warm_words(1);
    board->numbers[my_rank] = (uint64_t)own_node();
    start_counting();
    uint64_t retries = counter("tx.retries");
    if (my_rank == 1) {
        step_wait(1);
        process_stop((pid_t)board->numbers[2]);
        DSM_TX(DSM_DECLARED | DSM_IRREVOCABLE) {
            DSM_SET(bytes[0], 1);
            DSM_SET(bytes[2], 1);
        }
        /* The holder sends at intervals of 0.5 ms. */
        sleep_ms(2);
        wait_until_others_block();
        CHECK_OK(kill((pid_t)board->numbers[2], SIGCONT));
        wait_until_others_block();
        step_post(2);
    } else if (my_rank == 2) {
        DSM_TX(DSM_DECLARED) {
            DSM_SET(bytes[1], (uint8_t)(DSM_GET(bytes[1]) + 1));
            if (board->step == 0)
                step_post(1);
            step_wait(2);
        }
    }
    barrier();
    CHECK_EQ(counter("tx.retries") - retries, 0);
    check_bytes(bytes, 3, 1);
}

enum { CHANGED_WORDS = 256 };
/* The heads of a message and of its records, a notice, and the end of a commit. */
enum { NOTICE_MESSAGE_BYTES = 4 * 16 };

static void change_many_words(uint64_t *words, size_t number)
{
    DSM_TX(0)
        pattern_fill(words, 0, CHANGED_WORDS, number + 1);
}

static void bystanders_get_only_notices(void)
{
    /* With a mask for each word, and heads. It goes to the holder and comes back. */
    enum { CHANGE_BYTES = CHANGED_WORDS * 9 + 256, WORD_CHANGE_BYTES = NOTICE_MESSAGE_BYTES + 8 };
    uint64_t *words = spread_pages(64);
    if (my_rank == 0)
        DSM_TX(0) /* so that the partition is demoted before the count */
            words[page_words] = 1;
    barrier();
    if (my_rank == 1)
        pattern_check(words, 0, CHANGED_WORDS, 0);
    struct costs costs = start_counting();
    take_remote_turns(change_many_words, words, words + page_words);
    if (stop_counting(&costs)) {
        uint64_t notices = (uint64_t)(TURNS + HOLDER_COMMITS) * (rank_count - 2);
        CHECK_EQ(costs.moves, 0);
        CHECK_LE(TURNS * CHANGED_WORDS * 8, costs.bytes);
        CHECK_LE(costs.bytes, TURNS * 2 * CHANGE_BYTES + HOLDER_COMMITS * WORD_CHANGE_BYTES +
                                  notices * NOTICE_MESSAGE_BYTES +
                                  collector_messages(&costs) * ROUND_MESSAGE_BYTES);
    }
    meet();
    barrier();
    pattern_check(words, 0, CHANGED_WORDS, TURNS);
}

/* However many commits a message stands for, it has one notice. A full batch may end inside a
 * commit, which then has its own. */
static void notices_of_one_word_merge(void)
{
    enum { COMMITS = 20000 };
    uint64_t *word = spread_pages(64);
    struct costs costs = start_counting();
    for (unsigned i = 0; my_rank == 0 && i < COMMITS; i++)
        increment(word);
    if (stop_counting(&costs))
        CHECK_LE(costs.bytes, costs.messages * 2 * NOTICE_MESSAGE_BYTES +
                                  collector_messages(&costs) * ROUND_MESSAGE_BYTES);
    meet();
    barrier();
    CHECK_EQ(*word, COMMITS);
}

static void no_node_starves(void)
{
    enum { EVEN_SHARE = 100, WORK_STEPS = 200000 };
    uint64_t *words = warm_words(rank_count);
    uint64_t commits = 0;
    meet();
    for (; board->tally < (uint64_t)EVEN_SHARE * rank_count; commits++, board->tally++) {
        for (uint64_t step = 0, state = 0; step < WORK_STEPS; step++)
            random_next(&state);
        increment(words + my_rank);
    }
    barrier();
    CHECK_EQ(words[my_rank], commits);
    CHECK_LE(EVEN_SHARE / 4, commits);
}

enum { LOCK_WAITS, BARRIER_WAITS, OWN_NODE_STALLS };
enum { NODE_STOPPED = 1, VICTIM_COMMITS, VICTIM_DEAD, HEIR_WAITS };

/* For rank 0, which has left the job. */
static void kill_victim_in_flight(pid_t stalled)
{
    wait_until_others_block();
    process_stop(stalled);
    step_post(NODE_STOPPED);
    step_wait(VICTIM_COMMITS);
    wait_until_others_block();
    CHECK_OK(kill(board->pids[1], SIGKILL));
    EVENTUALLY(process_state(board->pids[1]) == 0);
    step_post(VICTIM_DEAD);
    step_wait(HEIR_WAITS);
    wait_until_others_block();
    bool heir_went_on = board->done;
    CHECK_OK(kill(stalled, SIGCONT));
    CHECK(!heir_went_on);
}

/* Nobody may hear that the rank has gone, and then see its commit appear. One that its node has
 * sent is made; one that its node has not seen yet may be dropped. */
static void rank_dies_with_a_commit_in_flight(void)
{
    CHECK_OK(dsm_init());
    size_t count = 2 * page_words;
    uint64_t *words = warm_words(count);
    board->numbers[my_rank] = (uint64_t)own_node();
    if (my_rank == 1)
        CHECK_OK(dsm_lock(KEY));
    start_counting();
    if (my_rank == 0) {
        CHECK_OK(dsm_finalize());
        kill_victim_in_flight((pid_t)board->numbers[variant == OWN_NODE_STALLS]);
        return;
    }
    if (my_rank == 1) {
        DSM_TX(0) {
            pattern_fill(words, 0, count, 1);
            step_wait(NODE_STOPPED);
            step_post(VICTIM_COMMITS);
        }
        check_failed("a commit returned while a node that it needs was stopped");
    }
    step_wait(VICTIM_DEAD);
    step_post(HEIR_WAITS);
    if (variant == BARRIER_WAITS)
        barrier();
    else
        CHECK_EQ(dsm_lock(KEY), DSM_OWNER_DIED);
    board->done = true;
    uint64_t generation = variant != OWN_NODE_STALLS || words[0] != 0;
    pattern_check(words, 0, count, generation);
    DSM_TX(DSM_READONLY | DSM_LATEST)
        pattern_check(words, 0, count, generation);
    CHECK_OK(dsm_finalize());
}

enum { FITS, TOO_MANY_STORES, TOO_MANY_READS };

/* A request takes 128 KiB of changes, and 256 KiB in all at 16 bytes for each range that was read.
 */
static void only_a_commit_too_large_fetches_the_token(void)
{
    enum { WORDS = 1 << 16 };
    size_t stored = variant == TOO_MANY_STORES ? WORDS : WORDS / 8;
    uint64_t *words = warm_words(WORDS);
    struct costs costs = start_counting();
    if (my_rank == 1) {
        DSM_TX(0) {
            for (size_t i = 0; variant == TOO_MANY_READS && i < WORDS; i += 2)
                CHECK_EQ(DSM_GET(words[i]), 0);
            pattern_fill(words, 0, stored, 1);
        }
    }
    if (stop_counting(&costs)) {
        CHECK_EQ(costs.forwarded, variant == FITS);
        CHECK_EQ(costs.moves, variant != FITS);
    }
    meet();
    barrier();
    pattern_check(words, 0, stored, 1);
    pattern_check(words, stored, WORDS - stored, 0);
}

/* The holder refuses the commit, and its rank then waits for the token without asking again. */
static void commit_waits_for_an_irrevocable_holder(void)
{
    enum { REFUSED_AFTER_MS = 5 };
    uint64_t *word = warm_words(1);
    struct costs costs = start_counting();
    uint64_t retries = counter("tx.retries");
    if (my_rank == 0) {
        DSM_TX(DSM_IRREVOCABLE) {
            ++*word;
            step_post(1);
            EVENTUALLY(counter("tx.forwarded") > costs.forwarded);
            wait_until_others_block();
            sleep_ms(2 * REFUSED_AFTER_MS);
            CHECK_EQ(costs_since(costs).moves, 0);
            wait_until_others_block();
            CHECK(!board->done);
            CHECK_EQ(costs_since(costs).forwarded, 1);
        }
    } else {
        step_wait(1);
        increment(word);
        board->done = true;
    }
    CHECK_EQ(counter("tx.retries") - retries, my_rank);
    if (stop_counting(&costs))
        CHECK_EQ(costs.moves, 1);
    barrier();
    CHECK_EQ(*word, 2);
}

/* clang-format off */
#define STORED_VARIANT(function, value, ...)                                                              \
    {.name = #function "." #value ".STORED", .scenario = function, .variant = value,               \
     .start = STORED, .ranks = __VA_ARGS__}
#define STORED_CASE(function, ...)                                                                 \
    {.name = #function ".STORED", .scenario = function, .start = STORED, .ranks = __VA_ARGS__}
/* clang-format on */
#define ONE_DIES .options = "--keep-going", .exit_code = 128 + SIGKILL, .unfinished = 1

static const struct job_case cases[] = {
    CASE(remote_commit_is_one_round_trip, 2, NODES_2 | ENGINES),
    STORED_CASE(remote_commit_is_one_round_trip, 2, NODES_2),
    CASE(barrier_with_stores_is_one_exchange, 2, NODES_2 | ENGINES),
    STORED_CASE(barrier_with_stores_is_one_exchange, 2, NODES_2),
    CASE(barrier_of_several_ranks_a_node_moves_no_token, 6, NODES_3),
    CASE(lock_is_a_round_trip_each_way, 2, NODES_2),
    STORED_CASE(lock_is_a_round_trip_each_way, 2, NODES_2),
    VARIANT(allocation_moves_no_token, SMALL, 2, NODES_2),
    VARIANT(allocation_moves_no_token, LARGE, 2, NODES_2),
    STORED_VARIANT(allocation_moves_no_token, SMALL, 2, NODES_2),
    CASE(await_is_woken_by_one_message, 2, NODES_2),
    CASE(neighbouring_bytes_never_conflict, 3, NODES_3),
    STORED_CASE(neighbouring_bytes_never_conflict, 3, NODES_3),
    CASE(bystanders_get_only_notices, 8, .options = "--nodes 8"),
    CASE(new_holder_tells_exact_bytes, 3, NODES_3),
    CASE(notices_of_one_word_merge, 3, NODES_3),
    CASE(no_node_starves, 16, .options = "--nodes 16"),
    VARIANT(rank_dies_with_a_commit_in_flight, LOCK_WAITS, 3, NODES_3, OWN_INIT, ONE_DIES),
    VARIANT(rank_dies_with_a_commit_in_flight, BARRIER_WAITS, 3, NODES_3, OWN_INIT, ONE_DIES),
    VARIANT(rank_dies_with_a_commit_in_flight, OWN_NODE_STALLS, 3, NODES_3, OWN_INIT, ONE_DIES),
    {"rank_dies_with_a_commit_in_flight.LOCK_WAITS.STORED", rank_dies_with_a_commit_in_flight, 3,
     NODES_3, OWN_INIT | STORED, LOCK_WAITS, ONE_DIES},
    VARIANT(only_a_commit_too_large_fetches_the_token, FITS, 2, NODES_2),
    VARIANT(only_a_commit_too_large_fetches_the_token, TOO_MANY_STORES, 2, NODES_2),
    VARIANT(only_a_commit_too_large_fetches_the_token, TOO_MANY_READS, 2, NODES_2),
    STORED_VARIANT(only_a_commit_too_large_fetches_the_token, FITS, 2, NODES_2),
    CASE(commit_waits_for_an_irrevocable_holder, 2, NODES_2),
    STORED_CASE(commit_waits_for_an_irrevocable_holder, 2, NODES_2),
};

/* A rank under leases would send none of these commits. */
int main(int argc, char **argv)
{
    setenv("TXDSM_NO_LEASES", "1", 1);
    return job_main(argc, argv, cases, COUNT_OF(cases));
}
