/* Ranks that stop or die with pending commits and leased locks. No commit that returned is lost. */
#include "tests/support/cells.h"
#include "tests/support/leases.h"

#include <signal.h>
#include <unistd.h>

enum { HOLDER = 1 };
enum { IS_CONTINUED, IS_KILLED, IS_BANNED };

/* It stops inside its lock and a transaction, before its node has seen the last commit. */
static void stop_with_a_pending_commit(void)
{
    if (processes_of_nodes().count > 1)
        earn("lease.locks", add_one_under_lock);
    earn("lease.commits", add_one);
    stop_own_node();
    CHECK_OK(dsm_lock(leased_key()));
    step_leased(add_one);
    board->tally = steps_made;
    CHECK_OK(dsm_begin(DSM_DECLARED));
    DSM_SET(*leased_word, DSM_GET(*leased_word) + 1000);
    raise(SIGSTOP);
    if (variant == IS_BANNED) {
        CHECK_ERROR(dsm_commit(), DSM_EPEER, "banned");
        CHECK_ERROR(dsm_unlock(leased_key()), DSM_EPEER, "banned");
    } else {
        CHECK_EQ(dsm_commit(), DSM_RETRY);
        wait_until_others_block();
        CHECK(!board->done);
        CHECK_OK(dsm_unlock(leased_key()));
    }
    step_post(1);
}

static void holder_stops(void)
{
    use_leases(DSM_DECLARED);
    share_leased_word(HOLDER);
    if (my_rank == HOLDER)
        stop_with_a_pending_commit();
    if (my_rank != 0)
        return;
    pid_t holder = board->pids[HOLDER];
    EVENTUALLY(board->tally > 0 && process_state(holder) == 'T');
    if (variant == IS_KILLED)
        CHECK_OK(kill(holder, SIGKILL));
    resume_nodes();
    add_one();
    CHECK_EQ(word_read(leased_word, 0), board->tally + 1);
    if (variant == IS_CONTINUED)
        CHECK_OK(kill(holder, SIGCONT));
    CHECK_EQ(dsm_lock(leased_key()), variant == IS_CONTINUED ? DSM_OK : DSM_OWNER_DIED);
    board->done = true;
    if (variant == IS_BANNED)
        CHECK_OK(kill(holder, SIGCONT));
    if (variant != IS_KILLED)
        step_wait(1);
    CHECK_EQ(word_read(leased_word, DSM_LATEST), board->tally + 1);
    CHECK_OK(dsm_unlock(leased_key()));
}

/* A commit changes the count, the words and the cell together, so a torn one shows. */
enum { WORDS_MAX = 1200, VICTIMS = 20 };

struct account {
    struct cell *cell;
    uint64_t count;
    uint64_t visits; /* by rank 0 */
    uint64_t words[WORDS_MAX];
};

static struct account *account;

static size_t words_of(unsigned victim)
{
    return victim % 4 == 0 ? WORDS_MAX : victim;
}

static void advance(void)
{
    uint64_t words[WORDS_MAX];
    size_t count = words_of(my_rank);
    pattern_fill(words, 0, count, steps_made + 1);
    CHECK_OK(dsm_lock(my_rank));
    DSM_TX(leased_flags) {
        CHECK_EQ(word_load(&account->count), steps_made);
        word_store(&account->count, steps_made + 1);
        CHECK_OK(dsm_store(account->words, words, count * sizeof *words));
        DSM_SET(account->cell, cell_new(steps_made + 1));
    }
    board->numbers[my_rank] = ++steps_made;
    CHECK_OK(dsm_unlock(my_rank));
}

static _Noreturn void advance_until_killed(void)
{
    step_wait(my_rank);
    use_leases(my_rank % 3 == 0 && plain_transactions_use_leases() ? 0 : DSM_DECLARED);
    earn("lease.commits", advance);
    board->addresses[my_rank] = account;
    for (;;)
        advance();
}

static void visit(struct account *other)
{
    DSM_TX(DSM_DECLARED)
        DSM_SET(other->visits, DSM_GET(other->visits) + 1);
}

/* Half of the victims die with a callback under way, or just after one. */
static NOINLINE void kill_and_check(unsigned victim)
{
    EVENTUALLY(board->addresses[victim]);
    struct account *dead = board->addresses[victim];
    uint64_t visits = random_below(2) ? 0 : 1 + random_below(2);
    usleep((unsigned)random_below(3000));
    if (visits == 2)
        visit(dead);
    CHECK_OK(kill(board->pids[victim], SIGKILL));
    if (visits > 0)
        visit(dead);
    EVENTUALLY(process_state(board->pids[victim]) == 0);
    int result = dsm_lock(victim);
    CHECK(result == DSM_OK || result == DSM_OWNER_DIED);
    DSM_TX(DSM_READONLY) {
        CHECK_LE(board->numbers[victim], dead->count);
        CHECK_LE(dead->count, board->numbers[victim] + (result == DSM_OWNER_DIED));
        pattern_check(dead->words, 0, words_of(victim), dead->count);
        CHECK_EQ(dead->cell->value, dead->count);
        CHECK_EQ(dead->visits, visits);
    }
    CHECK_OK(dsm_unlock(victim));
}

/* Two victims are at work at a time. */
static void rank_killed_under_leases_loses_nothing(void)
{
    use_leases(DSM_DECLARED);
    struct account **all = share_from(0, my_rank == 0 ? dsm_new_refs(rank_count) : NULL);
    account = MUST(dsm_new(DSM_TYPE(struct account, cell), 1));
    DSM_TX(DSM_DECLARED)
        DSM_SET(all[my_rank], account);
    barrier();
    if (my_rank > 0)
        advance_until_killed();
    for (unsigned victim = 1; victim <= VICTIMS; victim++) {
        step_post(victim + 1);
        kill_and_check(victim);
    }
    COLLECT(2 + 2 * VICTIMS);
    CHECK(job_passes_dsmctl_check());
}

#define SURVIVING(deaths)                                                                          \
    .options = "--keep-going", .exit_code = 128 + SIGKILL, .unfinished = (deaths)

static const struct job_case cases[] = {
    VARIANT(holder_stops, IS_CONTINUED, 3, UP_TO_3_NODES),
    VARIANT(holder_stops, IS_KILLED, 3, UP_TO_3_NODES, SURVIVING(1)),
    VARIANT(holder_stops, IS_BANNED, 2, UP_TO_2_NODES, .options = "--keep-going --rank-timeout 1",
            .message = "rank 1 is banned"),
    CASE(rank_killed_under_leases_loses_nothing, 1 + VICTIMS, EVERY_SETTING, SURVIVING(VICTIMS)),
};

JOB_MAIN(cases)
