/* Ranks that leave, die or stall, and nodes that die. A commit happens whole or not at all. */
#include "tests/support/cells.h"
#include "tests/support/processes.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { KILLED = 128 + SIGKILL };
enum { FINALIZES, EXITS };

static void leave(void)
{
    if (variant == EXITS)
        exit(0);
}

static void barrier_names_a_rank_that_left(void)
{
    barrier();
    if (my_rank == 1) {
        wait_until_others_block();
        leave();
        return;
    }
    CHECK_ERROR(dsm_barrier(), DSM_EPEER, "rank 1");
    CHECK_ERROR(dsm_barrier(), DSM_EPEER, "rank 1");
    CHECK_REFUSED(!dsm_alloc_all(page_bytes), "rank 1");
    DSM_TX(0)
        cell_new(1);
}

static void barrier_names_a_rank_that_never_joined(void)
{
    if (my_rank == 1)
        return;
    CHECK_OK(dsm_init());
    CHECK_ERROR(dsm_barrier(), DSM_EPEER, "rank 1");
    CHECK_OK(dsm_finalize());
}

static void failing_rank_ends_the_job(void)
{
    barrier();
    if (my_rank == 1)
        exit(3);
    CHECK_EQ(dsm_barrier(), DSM_EPEER);
    for (;;)
        pause();
}

static void lost_node_ends_the_job(void)
{
    barrier();
    if (my_rank == 0) {
        struct processes nodes = processes_of_nodes();
        CHECK_EQ(nodes.count, 2);
        CHECK_OK(kill(nodes.pids[1], SIGKILL));
    }
    int result = DSM_OK;
    while (result == DSM_OK)
        result = dsm_barrier();
    CHECK_ERROR(result, DSM_EPEER, "");
    for (;;)
        pause();
}

/* The node lives on. The rank's calls must fail, and not wait for ever. */
static void rank_loses_its_socket(void)
{
    barrier();
    if (my_rank == 0) {
        wait_until_done();
        return;
    }
    for (int fd = 3; fd < 1024; fd++)
        if (getsockopt(fd, SOL_SOCKET, SO_TYPE, &(int){0}, &(socklen_t){sizeof(int)}) == 0)
            shutdown(fd, SHUT_RDWR);
    CHECK_ERROR(dsm_barrier(), DSM_EPEER, "");
    board->done = true;
    _exit(0);
}

static void lock_reports_that_its_holder_died(void)
{
    uint64_t *word = shared_words(1);
    if (my_rank == 1) {
        CHECK_OK(dsm_lock(5));
        *word = 1;
        barrier();
        *word = 2;
        wait_until_others_block();
        raise(SIGKILL);
    }
    barrier();
    int result = dsm_lock(5);
    CHECK_EQ(result, board->tally++ == 0 ? DSM_OWNER_DIED : DSM_OK);
    CHECK_EQ(*word, 1);
    CHECK_OK(dsm_unlock(5));
    barrier();
    CHECK_EQ(board->tally, 2);
}

/* Rank 1 is first in the queue and dies. Rank 2 hears of that while the lock is still held, and
 * rank 0 does not, because its node is stopped. So rank 0 passes the lock to the dead rank. */
static void lock_granted_to_a_dead_waiter_is_passed_on(void)
{
    if (my_rank == 0)
        CHECK_OK(dsm_lock(5));
    barrier();
    if (my_rank > 0) {
        step_wait(my_rank);
        CHECK_EQ(dsm_lock(5), DSM_OWNER_DIED);
        CHECK_OK(dsm_unlock(5));
        step_post(rank_count);
        return;
    }
    for (unsigned waiter = 1; waiter < rank_count; waiter++) {
        step_post(waiter);
        wait_until_others_block();
    }
    /* This brings the token here, so that the unlock needs nothing of the node. */
    CHECK_OK(dsm_lock(6));
    wait_until_others_block();
    process_stop(own_node());
    CHECK_OK(kill(board->pids[1], SIGKILL));
    wait_until_others_block();
    CHECK_OK(dsm_unlock(5));
    CHECK_OK(kill(own_node(), SIGCONT));
    step_wait(rank_count);
}

static void lock_outlives_a_holder_that_left(void)
{
    if (my_rank == 1)
        CHECK_OK(dsm_lock(5));
    barrier();
    if (my_rank == 1) {
        leave();
        return;
    }
    int result = dsm_lock(5);
    CHECK(result == DSM_OWNER_DIED || (variant == FINALIZES && result == DSM_OK));
    CHECK_OK(dsm_unlock(5));
}

/* It dies holding the token, a snapshot, a pin, a local root and uncommitted stores. */
static void death_in_a_transaction_leaves_nothing(void)
{
    uint64_t *word = shared_words(1);
    if (my_rank == 1) {
        CHECK_OK(dsm_pin(cells_new(RING, 5)));
        cells_bind("/committed", LIST, 3);
        struct cell *volatile local = cell_new(1);
        CHECK_OK(dsm_begin(DSM_IRREVOCABLE));
        *word = local->value;
        cells_bind("/uncommitted", LIST, 3);
        step_post(1);
        wait_until_others_block();
        raise(SIGKILL);
    }
    step_wait(1);
    DSM_TX(0)
        *word += 10;
    SETTLE(1 + 3);
    CHECK_EQ(*word, 10 * (rank_count - 1));
    CHECK(!dsm_lookup("/uncommitted"));
    cells_check_bound("/committed", 3);
}

/* One count, kept in every page, so that a torn commit shows. The variant is the pages' number. */
enum { SMALL_COMMITS = 3, LARGE_COMMITS = 300 };

static uint64_t check_whole(const uint64_t *words)
{
    pattern_check(words, 1, (size_t)variant * page_words - 1, words[0]);
    return words[0];
}

static void advance(uint64_t *words)
{
    DSM_TX(0) {
        words[0] = check_whole(words) + 1;
        pattern_fill(words, 1, (size_t)variant * page_words - 1, words[0]);
    }
    board->tally++;
}

static void wait_for_a_random_moment(void)
{
    for (uint64_t seen = board->tally; board->tally < seen + 2;)
        usleep(100);
    usleep((unsigned)random_below(3000));
}

static void check_commits_after_deaths(const uint64_t *words, unsigned deaths)
{
    barrier();
    DSM_TX(DSM_READONLY) {
        CHECK_LE(board->tally, check_whole(words));
        CHECK_LE(words[0], board->tally + deaths);
    }
    CHECK_OK(dsm_gc_collect());
}

/* The victims take turns, so that each is alone at work and is likely to die in its commit. */
static void rank_killed_in_a_commit_tears_nothing(void)
{
    uint64_t *words = spread_pages((size_t)variant);
    step_wait(my_rank);
    while (my_rank > 0)
        advance(words);
    for (unsigned victim = 1; victim < rank_count; victim++) {
        step_post(victim);
        wait_for_a_random_moment();
        CHECK_OK(kill(board->pids[victim], SIGKILL));
        advance(words);
    }
    check_commits_after_deaths(words, last_rank);
}

/* The runtime may kill a rank that stops inside a commit; it may not wait for it, nor let it write
 * after others have gone on. */
static void rank_stalled_in_a_commit_holds_nobody_up(void)
{
    uint64_t *words = spread_pages((size_t)variant);
    while (my_rank == 1)
        advance(words);
    int victim = (int)syscall(SYS_pidfd_open, board->pids[1], 0);
    CHECK(victim >= 0);
    for (unsigned stall = 0; stall < 6; stall++) {
        usleep(2000 + (unsigned)random_below(3000));
        if (syscall(SYS_pidfd_send_signal, victim, SIGSTOP, NULL, 0) != 0)
            break;
        advance(words);
        syscall(SYS_pidfd_send_signal, victim, SIGCONT, NULL, 0);
    }
    sleep_ms(20);
    syscall(SYS_pidfd_send_signal, victim, SIGKILL, NULL, 0);
    close(victim);
    check_commits_after_deaths(words, 1);
}

/* Rank 0 keeps the others' roots being scanned, over enough open pages that a scan takes a while.
 */
static void rank_leaves_in_the_middle_of_a_report(void)
{
    if (my_rank == 0) {
        meet();
        while (board->tally < rank_count - 1)
            CHECK_OK(dsm_gc_collect());
        CHECK_OK(dsm_gc_collect());
        return;
    }
    size_t count = scaled(16 * MIB) / sizeof(uint64_t);
    pattern_fill(MUST(dsm_alloc(count * sizeof(uint64_t))), 0, count, 1);
    meet();
    sleep_ms(20 * my_rank);
    board->tally++;
}

#define SURVIVING(deaths) .options = "--keep-going", .exit_code = KILLED, .unfinished = (deaths)

static const struct job_case cases[] = {
    VARIANT(barrier_names_a_rank_that_left, FINALIZES, 2, UP_TO_2_NODES),
    VARIANT(barrier_names_a_rank_that_left, EXITS, 2, UP_TO_2_NODES, .unfinished = 1),
    CASE(barrier_names_a_rank_that_never_joined, 2, UP_TO_2_NODES, OWN_INIT),
    CASE(failing_rank_ends_the_job, 3, NODES_1 | NODES_3, .exit_code = 3, .message = "rank 1",
         .unfinished = 3),
    CASE(rank_loses_its_socket, 2, .options = "--keep-going", .unfinished = 1),
    CASE(lost_node_ends_the_job, 2, NODES_2 | ENGINES, .exit_code = ANY_FAILURE, .message = "node",
         .unfinished = 2),
    CASE(rank_leaves_in_the_middle_of_a_report, 8, UP_TO_2_NODES),
    CASE(lock_reports_that_its_holder_died, 3, UP_TO_3_NODES, SURVIVING(1)),
    CASE(lock_granted_to_a_dead_waiter_is_passed_on, 3, NODES_3, SURVIVING(1)),
    VARIANT(lock_outlives_a_holder_that_left, FINALIZES, 2, UP_TO_2_NODES),
    VARIANT(lock_outlives_a_holder_that_left, EXITS, 2, UP_TO_2_NODES, .unfinished = 1),
    CASE(death_in_a_transaction_leaves_nothing, 3, UP_TO_3_NODES, SURVIVING(1)),
    /* Under leases a victim would soon stop taking the latch; leases_deaths.c has those kills. */
    VARIANT(rank_killed_in_a_commit_tears_nothing, SMALL_COMMITS, 12, EVERY_SETTING,
            .options = "--keep-going --no-leases", .exit_code = KILLED, .unfinished = 11),
    VARIANT(rank_killed_in_a_commit_tears_nothing, LARGE_COMMITS, 9, EVERY_SETTING, SURVIVING(8)),
    VARIANT(rank_stalled_in_a_commit_holds_nobody_up, LARGE_COMMITS, 2, UP_TO_2_NODES,
            .options = "--keep-going --rank-timeout 0.5", .exit_code = ANY_FAILURE,
            .unfinished = 1),
};

JOB_MAIN(cases)
