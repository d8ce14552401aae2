/* usage: stored_worker LEDGER STEPS [crash]
 *
 * A rank that checks a stored heap against its ledger, and then takes that many steps. With `crash`
 * it ends by killing the job's nodes. */
#include "tests/stored/calls.h"
#include "tests/stored/world.h"
#include "tests/support/processes.h"

#include <stdlib.h>
#include <string.h>

enum { STRIPES = 6, STRIPE_WORDS = 700, STEPS_A_BARRIER = 12, STEPS_A_COLLECTION = 16 };

static struct ledger *ledger;
static uint64_t committed[WORLDS]; /* by this rank */
static uint64_t random_state;

static void raise_to(_Atomic uint64_t *known, uint64_t value)
{
    for (uint64_t seen = *known; seen < value;)
        atomic_compare_exchange_weak(known, &seen, value);
}

static int during(enum activity activity, int (*call)(void))
{
    ledger->ranks_in[activity]++;
    int result = call();
    if (result >= 0)
        ledger->ranks_in[activity]--;
    return result;
}

/* A rank publishes its stripes in one commit, so each is of one generation. */
static void check_stripes(const uint64_t *plain)
{
    CHECK(plain || ledger->generation == 0);
    for (size_t stripe = 0; plain && stripe < STRIPES; stripe++) {
        const uint64_t *words = plain + stripe * STRIPE_WORDS;
        CHECK_LE(ledger->generation, words[0]);
        for (size_t i = 0; i < STRIPE_WORDS; i++)
            CHECK_EQ(words[i], words[0] * (i + 1));
    }
}

static NOINLINE uint64_t check_contents(void)
{
    uint64_t steps[WORLDS];
    succeed(dsm_begin(DSM_READONLY));
    const uint64_t *plain = dsm_lookup("/plain");
    uint64_t objects = worlds_check(ledger->seed, steps) + (plain != NULL);
    check_stripes(plain);
    succeed(dsm_commit());
    for (size_t i = 0; i < WORLDS; i++) {
        uint64_t acknowledged = ledger->steps[i];
        CHECK_LE(acknowledged, steps[i]);
        ledger->lost_unsynced +=
            ledger->returned[i] > steps[i] ? ledger->returned[i] - steps[i] : 0;
        /* What one recovery has kept, no later one may lose. */
        ledger->steps[i] = ledger->returned[i] = steps[i];
    }
    return objects;
}

static void check_heap(void)
{
    ledger->stage = STAGE_CHECKING;
    if (ledger->is_doomed)
        pause();
    ledger->replays += counter("disk.replayed_bytes") > 0;
    uint64_t reachable = check_contents();
    scrub_stack();
    succeed(dsm_gc_collect());
    CHECK_EQ(counter("heap.objects"), reachable);
    CHECK(job_passes_dsmctl_check());
}

static uint64_t *find_stripes(void)
{
    uint64_t *plain = dsm_lookup("/plain");
    succeed(dsm_barrier());
    if (plain)
        return plain;
    plain = made(dsm_alloc_all(sizeof(uint64_t) * STRIPES * STRIPE_WORDS));
    if (my_rank == 0)
        succeed(dsm_bind("/plain", plain));
    succeed(dsm_barrier());
    return plain;
}

static void store_stripes(uint64_t *plain, uint64_t generation)
{
    for (size_t stripe = my_rank; stripe < STRIPES; stripe += rank_count)
        for (size_t i = 0; i < STRIPE_WORDS; i++)
            plain[stripe * STRIPE_WORDS + i] = generation * (i + 1);
    succeed(during(IN_BARRIER, dsm_barrier));
    raise_to(&ledger->generation, generation);
}

static NOINLINE void commit_step(unsigned flags, bool is_recorded)
{
    unsigned world = (unsigned)(random_next(&random_state) % WORLDS);
    uint64_t step;
    int result;
    do {
        succeed(dsm_begin(flags));
        step = world_step(ledger->seed, world, committed);
    } while ((result = during(IN_COMMIT, dsm_commit)) == DSM_RETRY);
    succeed(result);
    committed[world] = step;
    ledger->commits++;
    raise_to(&ledger->returned[world], step);
    for (size_t i = 0; is_recorded && !(flags & DSM_NOSYNC) && i < WORLDS; i++)
        raise_to(&ledger->steps[i], committed[i]);
}

static void collect_at_random(void)
{
    uint64_t choice = random_next(&random_state) % (2 * STEPS_A_COLLECTION);
    uint64_t before = 0, after = 0;
    if (choice == 0)
        succeed(during(IN_COLLECTION, dsm_gc_collect));
    if (choice != 1)
        return;
    succeed(dsm_counter("gc.moved", &before));
    succeed(during(IN_COMPACTION, dsm_gc_compact));
    succeed(dsm_counter("gc.moved", &after));
    ledger->moved += after - before;
}

static void work(uint64_t steps)
{
    uint64_t generation = ledger->generation;
    uint64_t *plain = find_stripes();
    random_state = (ledger->seed << 32 ^ ledger->commits) * BOARD_RANKS_MAX + my_rank;
    ledger->stage = STAGE_WORKING;
    for (uint64_t step = 1; step <= steps; step++) {
        commit_step(random_next(&random_state) % 2 ? DSM_NOSYNC : 0, true);
        collect_at_random();
        if (step % STEPS_A_BARRIER == 0)
            store_stripes(plain, ++generation);
    }
}

/* Damage to the last record looks like a torn tail, so the ledger promises nothing of it. */
static void crash(void)
{
    commit_step(0, true);
    succeed(dsm_barrier());
    if (my_rank == 0) {
        commit_step(0, false);
        commit_step(0, false);
        kill_nodes();
    }
    pause();
}

int main(int argc, char **argv)
{
    CHECK(argc == 3 || (argc == 4 && strcmp(argv[3], "crash") == 0));
    ledger = ledger_open(argv[1]);
    uint64_t steps = strtoull(argv[2], NULL, 10);
    succeed(dsm_init());
    my_rank = (unsigned)dsm_rank();
    rank_count = (unsigned)dsm_size();
    if (my_rank == 0)
        check_heap();
    succeed(dsm_barrier());
    if (steps > 0)
        work(steps);
    if (argc == 4)
        crash();
    succeed(dsm_finalize());
    for (size_t i = 0; i < WORLDS; i++)
        raise_to(&ledger->steps[i], committed[i]);
    return 0;
}
