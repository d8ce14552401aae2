#include "tests/sim/program/races.h"

#include "dsm/rank/lease/lease.h"
#include "tests/sim/faults.h"
#include "tests/sim/program/frees.h"
#include "tests/sim/program/graph.h"
#include "tests/sim/program/keyring.h"
#include "tests/sim/program/program.h"
#include "tests/sim/program/runs.h"

#include <string.h>

/* Of a meeting, at which a rank that is dead or stopped is not waited for. */
#define MEETING_NS (50 * MILLISECOND)
#define OPEN_NS_MAX (20 * MILLISECOND)
/* Until a reader that only polls sees a commit, whatever is delayed or stalled meanwhile. */
#define VISIBLE_NS (2 * SECOND)
#define FIRST_POLL_NS (20 * MICROSECOND)
enum { CHURNS = 60, REUSES = 3, REUSED_BYTES = 2 * PARTITION_BYTES, PHASES = 6, KEYRING_USES = 6 };
enum { BURST_MAX = 6, RACES = EVENT_RACED_OTHER_WORK + 1 - EVENT_RACED_FORK };

struct round {
    uint32_t race;
    uint32_t arrivals;
    uint32_t leader;      /* the one rank that acts, in races that need only one */
    uint32_t first_value; /* that a register got after the first rank's run */
    uint64_t signalled_ns;
    bool was_heard;
};

static struct {
    struct round rounds[ROUNDS_MAX];
    const struct sim_rank *tool;
    void (*operate)(void);
} board;

void races_begin_run(void)
{
    memset(&board, 0, sizeof board);
    keyring_begin_run();
    for (uint32_t i = 0; i < scenario.rounds; i++)
        board.rounds[i] = (struct round){.race = (uint32_t)random_below(RACES),
                                         .leader = (uint32_t)random_below(scenario.ranks)};
}

static uint32_t me(void)
{
    return this_rank()->number;
}

static uint32_t after(uint32_t number)
{
    return (number + 1) % scenario.ranks;
}

/* The ranks pair off, and an odd one takes the first. */
static uint32_t partner(void)
{
    return (me() ^ 1) < scenario.ranks ? me() ^ 1 : 0;
}

static bool is_gone(uint32_t number)
{
    return cluster.ranks[number].process.dead || is_banned(&cluster.ranks[number]) ||
           cluster.node_was_lost;
}

static void burst(void)
{
    runs_operate(1 + random_below(BURST_MAX));
}

/* The runtime knows nothing of it, so it publishes nothing. */
static void meet(struct round *round)
{
    uint32_t living = 0;
    for (uint32_t i = 0; i < scenario.ranks; i++)
        living += !is_gone(i);
    if (++round->arrivals < living)
        sleep_on(round, now_ns() + MEETING_NS);
    for (uint32_t host = 0; round->arrivals >= living && host < scenario.nodes; host++)
        wake(host, round, INT32_MAX, now_ns());
}

static void race_long_fork(struct round *round)
{
    (void)round;
    uint32_t own = key_of(me(), 0);
    for (uint64_t left = 1 + random_below(3); left > 0; left--) {
        runs_replace(own, own, seed_access());
        runs_read(own, key_of(partner(), 0), seed_access());
    }
}

/* With a read in place of the second write, this is write skew. */
static void race_crossing(struct round *round)
{
    uint32_t own = runs_open_key(me());
    uint32_t other = runs_open_key(one_in(2) ? partner() : round->leader);
    bool is_reversed = one_in(2);
    runs_replace(is_reversed ? other : own, is_reversed ? own : other, seed_access());
}

static void race_table(struct round *round)
{
    if (me() == round->leader)
        runs_replace((uint32_t)random_below(TABLE_KEYS), runs_open_key(me()), seed_access());
    burst();
    runs_read(runs_open_key(partner()), (uint32_t)random_below(TABLE_KEYS), seed_access());
}

static void race_barrier(struct round *round)
{
    (void)round;
    ledger_barrier();
    runs_read(runs_open_key(runs_stranger()), runs_open_key(runs_stranger()), seed_access());
}

static void race_lock(struct round *round)
{
    runs_take_lock(me());
    uint32_t owner = one_in(2) ? round->leader : partner();
    ledger_lock(owner);
    runs_read(runs_open_key(owner), key_of(owner, KEY_GUARDED), seed_access());
    runs_replace(runs_open_key(me()), runs_open_key(me()), seed_access());
    ledger_unlock(owner, one_in(2));
}

static void race_latest(struct round *round)
{
    (void)round;
    if (one_in(2))
        runs_read(runs_open_key(runs_stranger()), runs_open_key(me()), seed_access() | DSM_LATEST);
}

static void race_collect(struct round *round)
{
    if (me() == round->leader)
        runs_collect();
}

static void read_as_tool(void)
{
    ledger_read_all(false);
}

static void race_tool(struct round *round)
{
    if (me() == round->leader && scenario.mishap <= MISHAP_PARTITION_HEALS && !races_have_tool())
        board.tool = cluster_observe((uint32_t)random_below(scenario.nodes), read_as_tool);
}

/* It then does nothing that would publish the commit. */
static void signal_and_idle(struct round *round)
{
    runs_replace(key_of(me(), KEY_SIGNAL), runs_open_key(me()), seed_access());
    round->signalled_ns = now_ns();
    for (uint64_t ns = FIRST_POLL_NS; !round->was_heard && !is_gone(after(me())); ns += ns / 2)
        sleep_for(ns = min_u64(ns, MEETING_NS));
}

static void listen(struct round *round, bool awaits)
{
    for (uint64_t ns = FIRST_POLL_NS; !round->was_heard; ns += ns / 2) {
        bool is_overdue = round->signalled_ns && now_ns() > round->signalled_ns + VISIBLE_NS;
        ledger_begin(seed_access() | (awaits ? 0 : DSM_READONLY));
        bool has_come = ledger_read(key_of(round->leader, KEY_SIGNAL)) >= round->first_value;
        if (awaits && !has_come)
            must(dsm_await());
        ledger_commit();
        end_if_banned();
        round->was_heard =
            has_come || cluster.node_was_lost || (!round->signalled_ns && is_gone(round->leader));
        REQUIRE(round->was_heard || !is_overdue, "no progress: polls, and never sees a commit");
        if (!awaits && !round->was_heard)
            sleep_for(ns);
    }
}

static void race_poll(struct round *round)
{
    if (me() == round->leader)
        signal_and_idle(round);
    else if (me() == after(round->leader))
        listen(round, false);
}

/* A rank would wait for a dead one for ever. */
static void race_await(struct round *round)
{
    if (me() == after(round->leader))
        listen(round, scenario.victims == 0);
    else
        race_poll(round);
}

static void hold_open(uint32_t key, uint32_t other_key, unsigned flags)
{
    do {
        ledger_begin(flags);
        ledger_replace(key);
        sleep_for(random_duration(OPEN_NS_MAX));
        ledger_replace(other_key);
    } while (ledger_commit() == DSM_RETRY);
}

static void race_irrevocable(struct round *round)
{
    if (me() == round->leader || one_in(4))
        hold_open(runs_open_key(runs_stranger()), runs_open_key(runs_stranger()),
                  seed_access() | DSM_IRREVOCABLE);
}

static void race_open(struct round *round)
{
    if (me() == round->leader) {
        hold_open(runs_open_key(me()), runs_open_key(me()), seed_access());
    } else if (one_in(2)) {
        ledger_begin(seed_access() | DSM_READONLY);
        ledger_read(runs_open_key(me()));
        sleep_for(random_duration(OPEN_NS_MAX));
        ledger_read(runs_open_key(round->leader));
        ledger_commit();
    } else {
        race_crossing(round);
    }
}

static void race_move(struct round *round)
{
    if (me() == round->leader)
        must(dsm_gc_compact());
    for (int i = 0; i < BURST_MAX; i++)
        graph_operate_at_home();
}

static void race_reference(struct round *round)
{
    if (me() != round->leader) {
        graph_hand_over();
        return;
    }
    sleep_for(random_duration(MILLISECOND));
    must(dsm_gc_collect());
}

static void race_fault(struct round *round)
{
    if (one_in(2))
        faults_tempt();
    else
        faults_tempt_stop();
    dawdle();
    if (one_in(2))
        race_crossing(round);
    else
        race_latest(round);
}

/* The others fill the log meanwhile, so that it is trimmed past the leader's snapshot. */
static void race_escape(struct round *round)
{
    uint32_t own = runs_open_key(me());
    for (int i = 0; me() != round->leader && i < CHURNS; i++) {
        runs_replace(own, own, seed_access() | DSM_LATEST);
        sleep_for(OPEN_NS_MAX / CHURNS);
    }
    if (me() != round->leader)
        return;
    runs_replace(own, own, seed_access());
    do {
        ledger_begin(seed_access());
        ledger_read(own);
        sleep_for(random_below(2 * OPEN_NS_MAX));
        ledger_read(runs_open_key(runs_stranger()));
        if (one_in(2))
            ledger_replace(own);
    } while (ledger_commit() == DSM_RETRY);
}

/* Counts up the first word of an object, which must start at 0. Only a root keeps it. */
static void count_in_new_object(void)
{
    void **root = &this_rank()->roots[0];
    for (uint64_t count = 0; count < BURST_MAX;) {
        unsigned flags = seed_access();
        must(dsm_begin(flags));
        if (count == 0)
            *root = must_have(dsm_alloc(REUSED_BYTES));
        uint64_t seen = load_word(*root, flags);
        end_if_banned();
        REQUIRE(seen == count, "an object of its own has bytes that it did not store last");
        store_word(*root, count + 1, flags);
        count += must(dsm_commit()) == DSM_OK;
    }
}

/* The rank does nothing between its last commit there and the collection. */
static void race_reuse(struct round *round)
{
    uint64_t freed = 0;
    for (int i = 0; i < REUSES; i++) {
        count_in_new_object();
        uint64_t offset = offset_of_address(this_rank()->roots[0]);
        size_t watch = frees_watch(this_rank()->roots[0]);
        events[EVENT_AHEAD_REUSED] += offset == freed;
        this_rank()->roots[0] = NULL;
        if (me() == round->leader)
            must(dsm_gc_collect());
        for (uint64_t ns = FIRST_POLL_NS; ns < OPEN_NS_MAX && !frees_has_seen(watch); ns += ns / 2)
            sleep_for(ns);
        bool is_ahead = view.pages[page_at(offset)].fetched_seq == FETCHED_AHEAD;
        freed = frees_has_seen(watch) && is_ahead ? offset : 0;
    }
}

/* If the registers are in an array, this promotes their pages, and the next commit demotes them. */
static void race_phases(struct round *round)
{
    for (uint64_t phase = 0; phase < PHASES; phase++) {
        uint64_t value = 1 + (uint64_t)(round - board.rounds) * PHASES + phase;
        store_word(ledger_spare_words(me()) + phase % 2, value, 0);
        ledger_barrier();
        uint64_t seen = load_word(ledger_spare_words(partner()) + phase % 2, 0);
        end_if_banned();
        REQUIRE(seen == value || is_struck(&cluster.ranks[partner()]),
                "a barrier does not bring a plain store to a leased page");
        if (one_in(4 * scenario.ranks))
            burst();
    }
}

static void race_many_locks(struct round *round)
{
    for (int i = 0; i < KEYRING_USES; i++)
        keyring_use(i >= KEYRING_USES / 2 && one_in(3) ? round->leader : me());
}

static void race_other_work(struct round *round)
{
    (void)round;
    board.operate();
}

/* In the order of their events. */
static void (*const races[])(struct round *round) = {
    race_long_fork,   race_crossing, race_table,  race_barrier,    race_lock,
    race_latest,      race_collect,  race_tool,   race_poll,       race_await,
    race_irrevocable, race_open,     race_move,   race_reference,  race_fault,
    race_escape,      race_reuse,    race_phases, race_many_locks, race_other_work,
};
_Static_assert(COUNT_OF(races) == RACES, "each race has an event");

void races_run_rounds(void (*operate)(void))
{
    board.operate = operate;
    for (struct round *round = board.rounds; round < board.rounds + scenario.rounds; round++) {
        runs_operate(round == board.rounds ? scenario.first_run : scenario.later_run);
        if (!round->first_value) {
            round->first_value = ledger_last_value() + 1;
            events[EVENT_RACED_FORK + round->race]++;
        }
        meet(round);
        burst();
        races[round->race](round);
    }
    if (scenario.rounds > 0)
        runs_operate(1 + random_below(scenario.later_run));
}

bool races_have_tool(void)
{
    return board.tool && !board.tool->process.dead;
}
