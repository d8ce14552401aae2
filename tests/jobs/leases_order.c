/* When others see a pending commit, and what happens when a commit meets a lease. */
#include "tests/support/job.h"
#include "tests/support/leases.h"

#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>

enum { STORING, LATEST, IRREVOCABLE, LOCKING, COLLECTING, POLLING, AWAITING };

static uint64_t observe(uint64_t *copy, uint64_t expected)
{
    uint64_t seen = 0;
    switch (variant) {
    case STORING:
    case IRREVOCABLE:
        DSM_TX(leased_flags | (variant == STORING ? 0 : DSM_IRREVOCABLE)) {
            seen = word_load(leased_word);
            if (variant == STORING)
                word_store(copy, word_load(copy) + 1);
        }
        return seen;
    case LOCKING:
        CHECK_OK(dsm_lock(leased_key()));
        seen = *leased_word;
        CHECK_OK(dsm_unlock(leased_key()));
        return seen;
    case COLLECTING:
        CHECK_OK(dsm_gc_collect());
        return word_read(leased_word, 0);
    case POLLING:
        EVENTUALLY((seen = word_read(leased_word, 0)) == expected);
        return seen;
    case AWAITING:
        DSM_TX(leased_flags)
            CHECK_OK((seen = word_load(leased_word)) == expected ? DSM_OK : dsm_await());
        return seen;
    default:
        return word_read(leased_word, DSM_LATEST);
    }
}

static void add_one_in_a_critical_section(void)
{
    CHECK_OK(dsm_lock(leased_key()));
    add_one();
    CHECK_OK(dsm_unlock(leased_key()));
}

/* The others have an older copy of the page, and only the call itself can tell them that. */
static void observe_pending_commit(unsigned holder, uint64_t *copy)
{
    void (*step)(void) = variant == LOCKING ? add_one_in_a_critical_section : add_one;
    share_leased_word(holder);
    if (my_rank == holder && variant == LOCKING && processes_of_nodes().count > 1)
        earn("lease.locks", step);
    if (my_rank == holder)
        earn("lease.commits", step);
    meet();
    word_read(leased_word, 0);
    meet();
    if (my_rank == holder) {
        stop_own_node();
        step_leased(step);
        board->tally = steps_made;
        meet();
        resume_nodes();
    } else {
        meet();
        CHECK_EQ(observe(copy, board->tally), board->tally);
    }
    meet();
}

static void others_see_a_pending_commit(void)
{
    use_leases(DSM_DECLARED);
    uint64_t *copy = MUST(dsm_alloc(sizeof *copy));
    for (unsigned holder = 0; holder < rank_count; holder++)
        observe_pending_commit(holder, copy);
    if (!plain_transactions_use_leases())
        return;
    use_leases(0);
    observe_pending_commit(last_rank, copy);
}

/* The barrier comes well inside the flush interval, and then so does dsm_finalize. */
static void barrier_and_finalize_come_after_pending_commits(void)
{
    enum { ROUNDS = 30 };
    use_leases(DSM_DECLARED);
    CHECK_OK(dsm_init());
    share_leased_word(1);
    for (unsigned round = 1; round <= ROUNDS; round++) {
        if (my_rank == 1) {
            earn("lease.commits", add_one);
            board->tally = steps_made;
        }
        if (my_rank == 1 && round == ROUNDS)
            break;
        CHECK_EQ(dsm_barrier(), round == ROUNDS ? DSM_EPEER : DSM_OK);
        CHECK_EQ(word_read(leased_word, 0), board->tally);
        if (round < ROUNDS)
            meet();
    }
    CHECK_OK(dsm_finalize());
}

enum { DECLARED, PLAIN };

/* Two ranks have a pending commit each, and read both words. One of the commits is the first. */
static void there_is_no_long_fork(void)
{
    enum { ROUNDS = 6, CONDUCTOR = 2 };
    uint64_t *words[2];
    use_leases(DSM_DECLARED);
    for (unsigned owner = 0; owner < 2; owner++) {
        share_leased_word(owner);
        words[owner] = leased_word;
    }
    leased_word = words[my_rank % 2];
    for (unsigned round = 0; round < ROUNDS; round++) {
        if (my_rank != CONDUCTOR)
            earn("lease.commits", add_one);
        meet();
        if (my_rank == CONDUCTOR)
            stop_nodes();
        meet();
        if (my_rank != CONDUCTOR)
            step_leased(add_one);
        board->numbers[my_rank] = steps_made;
        meet();
        if (my_rank == CONDUCTOR) {
            resume_nodes();
        } else {
            leased_flags = variant == DECLARED ? DSM_DECLARED : 0;
            uint64_t other = 0;
            DSM_TX(leased_flags | DSM_READONLY) {
                CHECK_EQ(word_load(leased_word), steps_made);
                other = word_load(words[1 - my_rank]);
            }
            leased_flags = DSM_DECLARED;
            board->tally += other == board->numbers[1 - my_rank];
        }
        meet();
        if (my_rank == CONDUCTOR)
            CHECK_LE(1, atomic_exchange(&board->tally, 0));
    }
}

enum { SAME_WORD, OTHER_WORD };

/* The caller does not wait for the transaction. The next term may have begun as that commits, and
 * proves nothing of what it read. */
static void callback_meets_an_open_transaction(void)
{
    use_leases(DSM_DECLARED);
    share_leased_word(0);
    uint64_t *theirs = leased_word + (variant == OTHER_WORD);
    if (my_rank == 1) {
        meet();
        DSM_TX(DSM_DECLARED)
            DSM_SET(*theirs, DSM_GET(*theirs) + 1000);
        meet();
    } else {
        earn("lease.commits", add_one);
        uint64_t commits = counter("lease.commits"), callbacks = counter("lease.callbacks");
        CHECK_OK(dsm_begin(DSM_DECLARED));
        DSM_SET(*leased_word, DSM_GET(*leased_word) + 1);
        meet();
        meet();
        CHECK_EQ(DSM_GET(*leased_word), steps_made + 1);
        CHECK_EQ(dsm_commit(), variant == OTHER_WORD ? DSM_OK : DSM_RETRY);
        CHECK_EQ(counter("lease.commits") - commits, 0);
        CHECK_EQ(counter("lease.callbacks") - callbacks, 1);
        board->tally = steps_made + (variant == OTHER_WORD) + 1000;
    }
    barrier();
    CHECK_EQ(leased_word[0] + leased_word[1], board->tally);
}

static uint64_t *source;

static void copy_from_source(void)
{
    DSM_TX(leased_flags) {
        word_store(leased_word, word_load(leased_word) + 1);
        word_store(leased_word + 1, word_load(source));
    }
}

static void store_calls_back_every_reader(void)
{
    use_leases(variant == DECLARED ? DSM_DECLARED : 0);
    source = logged_pages(1);
    leased_word = MUST(dsm_alloc(2 * sizeof *leased_word));
    for (uint64_t round = 1; round <= 3; round++) {
        if (my_rank != last_rank)
            earn("lease.commits", copy_from_source);
        uint64_t callbacks = counter("lease.callbacks");
        meet();
        if (my_rank == last_rank) {
            DSM_TX(leased_flags)
                word_store(source, round);
        }
        meet();
        if (my_rank != last_rank) {
            copy_from_source();
            CHECK_EQ(word_read(leased_word + 1, 0), round);
            CHECK_LE(1, counter("lease.callbacks") - callbacks);
        }
    }
    barrier();
}

static void irrevocable_transaction_holds_leased_commits_back(void)
{
    use_leases(DSM_DECLARED);
    share_leased_word(0);
    if (my_rank == 0) {
        earn("lease.commits", add_one);
        meet();
        meet();
        add_one();
        board->done = true;
        earn("lease.commits", add_one);
    } else {
        meet();
        DSM_TX(DSM_IRREVOCABLE) {
            uint64_t value = *leased_word;
            meet();
            wait_until_others_block();
            CHECK(!board->done);
            *leased_word = value + 1;
        }
        steps_made++;
    }
    CHECK_OK(dsm_reduce(&steps_made, 1, DSM_INT64, DSM_SUM));
    CHECK_EQ(word_read(leased_word, 0), steps_made);
}

static void forked_child_sees_pending_commits(void)
{
    use_leases(variant == DECLARED ? DSM_DECLARED : 0);
    share_leased_word(1);
    if (my_rank == 1) {
        earn("lease.commits", add_one);
        pid_t child = fork();
        CHECK(child >= 0);
        if (child == 0) {
            step_wait(1);
            _exit(*leased_word != steps_made);
        }
        earn("lease.commits", add_one);
        step_post(1);
        int status = 0;
        CHECK_EQ(waitpid(child, &status, 0), child);
        CHECK_EQ(status, 0);
        board->tally = steps_made;
    }
    barrier();
    CHECK_EQ(word_read(leased_word, 0), board->tally);
}

static void *await_a_change(void *seen)
{
    DSM_TX(DSM_DECLARED)
        CHECK_OK(DSM_GET(*leased_word) == *(uint64_t *)seen ? dsm_await() : DSM_OK);
    return NULL;
}

static void thread_in_await_sees_its_siblings_commit(void)
{
    use_leases(DSM_DECLARED);
    leased_word = MUST(dsm_alloc(sizeof *leased_word));
    for (unsigned round = 0; round < 10; round++) {
        earn("lease.commits", add_one);
        uint64_t seen = steps_made, retries = counter("tx.retries");
        pthread_t waiter;
        CHECK_OK(pthread_create(&waiter, NULL, await_a_change, &seen));
        EVENTUALLY(counter("tx.retries") > retries);
        add_one();
        CHECK_OK(pthread_join(waiter, NULL));
    }
    barrier();
}

/* `steps_made` is private, and only the lock guards it. */
static void *add_in_critical_sections(void *unused)
{
    for (size_t i = 0; i < scaled(2000); i++)
        add_one_in_a_critical_section();
    return unused;
}

static void threads_and_ranks_share_a_leased_lock(void)
{
    use_leases(DSM_DECLARED);
    share_leased_word(0);
    if (my_rank == 0)
        earn("lease.locks", add_one_in_a_critical_section);
    meet();
    pthread_t sibling;
    if (my_rank == 0) {
        CHECK_OK(pthread_create(&sibling, NULL, add_in_critical_sections, NULL));
        add_in_critical_sections(NULL);
        CHECK_OK(pthread_join(sibling, NULL));
    }
    for (unsigned i = 0; my_rank == 1 && i < 5; i++)
        add_one_in_a_critical_section();
    CHECK_EQ(counter("tx.retries"), 0);
    CHECK_OK(dsm_reduce(&steps_made, 1, DSM_INT64, DSM_SUM));
    CHECK_EQ(word_read(leased_word, 0), steps_made);
}

static const struct job_case cases[] = {
    VARIANT(others_see_a_pending_commit, STORING, 3, UP_TO_3_NODES),
    VARIANT(others_see_a_pending_commit, LATEST, 3, UP_TO_3_NODES),
    VARIANT(others_see_a_pending_commit, IRREVOCABLE, 3, UP_TO_3_NODES),
    VARIANT(others_see_a_pending_commit, LOCKING, 3, UP_TO_3_NODES),
    VARIANT(others_see_a_pending_commit, COLLECTING, 3, UP_TO_3_NODES),
    VARIANT(others_see_a_pending_commit, POLLING, 3, UP_TO_3_NODES),
    VARIANT(others_see_a_pending_commit, AWAITING, 3, UP_TO_3_NODES),
    CASE(barrier_and_finalize_come_after_pending_commits, 3, UP_TO_3_NODES, OWN_INIT),
    VARIANT(there_is_no_long_fork, DECLARED, 3, UP_TO_3_NODES),
    VARIANT(there_is_no_long_fork, PLAIN, 3, UP_TO_3_NODES),
    VARIANT(callback_meets_an_open_transaction, SAME_WORD, 2, UP_TO_2_NODES),
    VARIANT(callback_meets_an_open_transaction, OTHER_WORD, 2, UP_TO_2_NODES),
    VARIANT(store_calls_back_every_reader, DECLARED, 3, UP_TO_3_NODES),
    VARIANT(store_calls_back_every_reader, PLAIN, 3, UP_TO_3_NODES),
    CASE(irrevocable_transaction_holds_leased_commits_back, 2, UP_TO_2_NODES),
    VARIANT(forked_child_sees_pending_commits, DECLARED, 2, UP_TO_2_NODES),
    VARIANT(forked_child_sees_pending_commits, PLAIN, 2, PAIR_SETTINGS),
    CASE(thread_in_await_sees_its_siblings_commit, 2, UP_TO_2_NODES),
    CASE(threads_and_ranks_share_a_leased_lock, 2, NODES_2),
};

JOB_MAIN(cases)
