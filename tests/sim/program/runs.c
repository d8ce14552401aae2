#include "tests/sim/program/runs.h"

#include "tests/sim/faults.h"
#include "tests/sim/program/frees.h"
#include "tests/sim/program/graph.h"
#include "tests/sim/program/program.h"

#include <string.h>

enum { NOTE_BYTES = 200, THINK_NS_MAX = 10000 };

/* A rank keeps replacing its note, to which only its shelf refers. */
struct shelf {
    void **slot;
    bool has_note;
    size_t watch;
};

static struct {
    struct shelf shelves[RANKS_MAX];
    ARRAY(size_t) dropped; /* watches */
} board;

void runs_begin_run(void)
{
    memset(&board, 0, sizeof board);
}

void runs_set_up(void)
{
    uint32_t me = this_rank()->number;
    ledger_set_up();
    board.shelves[me].slot = keep("shelves", me, dsm_new_refs(1));
}

uint32_t runs_open_key(uint32_t owner)
{
    uint64_t index = random_below(scenario.own_keys);
    return key_of(owner, index == KEY_SIGNAL ? 0 : index);
}

uint32_t runs_stranger(void)
{
    return (this_rank()->number + 1 + (uint32_t)random_below(scenario.ranks - 1)) % scenario.ranks;
}

static void look_at_table(void)
{
    if (random_below(4) < scenario.table_quarters)
        ledger_read((uint32_t)random_below(TABLE_KEYS));
}

void runs_replace(uint32_t key, uint32_t other_key, unsigned flags)
{
    do {
        ledger_begin(flags);
        look_at_table();
        ledger_replace(key);
        if (one_in(2))
            ledger_replace(other_key);
        else
            ledger_read(other_key);
    } while (ledger_commit() == DSM_RETRY);
}

void runs_read(uint32_t key, uint32_t other_key, unsigned flags)
{
    bool is_reversed = one_in(2);
    do {
        ledger_begin(flags | (one_in(4) ? 0 : DSM_READONLY));
        ledger_read(is_reversed ? other_key : key);
        ledger_read(is_reversed ? key : other_key);
    } while (ledger_commit() == DSM_RETRY);
}

void runs_take_lock(uint32_t owner)
{
    bool transacts = one_in(3);
    ledger_lock(owner);
    if (transacts)
        runs_replace(key_of(owner, KEY_GUARDED), runs_open_key(owner), seed_access());
    ledger_unlock(owner, !transacts);
}

static void use_own_registers(void)
{
    uint32_t me = this_rank()->number;
    if (one_in(32)) {
        ledger_begin(seed_access());
        ledger_replace(runs_open_key(me));
        ledger_abort();
    } else if (one_in(8)) {
        runs_read(runs_open_key(me), runs_open_key(me), seed_access());
    } else {
        runs_replace(runs_open_key(me), runs_open_key(me), seed_access());
    }
}

static void take_own_lock(void)
{
    runs_take_lock(this_rank()->number);
}

/* From the call of dsm_commit until it returns, either note may be the garbage. */
static int try_to_replace_note(struct shelf *shelf, unsigned flags)
{
    ledger_begin(flags);
    look_at_table();
    void *note = this_rank()->roots[0] = must_have(dsm_alloc(NOTE_BYTES));
    size_t watch = frees_watch(note);
    shared_store((void *)shelf->slot, (const void *)&note, sizeof note, flags);
    ledger_replace(runs_open_key(this_rank()->number));
    if (shelf->has_note)
        frees_forbid(shelf->watch, false);
    int result = ledger_commit();
    this_rank()->roots[0] = NULL;
    if (result == DSM_OK && shelf->has_note)
        *array_push(&board.dropped) = shelf->watch;
    if (result == DSM_OK)
        *shelf = (struct shelf){shelf->slot, true, watch};
    if (shelf->has_note) {
        REQUIRE(!frees_has_seen(shelf->watch), "collector safety: its note was freed");
        frees_forbid(shelf->watch, true);
    }
    return result;
}

static void replace_note(void)
{
    while (try_to_replace_note(&board.shelves[this_rank()->number], seed_access()) == DSM_RETRY)
        ;
}

static void cross(void)
{
    uint32_t own = runs_open_key(this_rank()->number);
    uint32_t other = runs_open_key(runs_stranger());
    if (one_in(3))
        runs_read(own, other, seed_access());
    else
        runs_replace(own, other, seed_access());
}

void runs_operate(uint64_t count)
{
    static void (*const work[OWN_KINDS])(void) = {
        [OWN_REGISTERS] = use_own_registers,
        [OWN_LOCK] = take_own_lock,
        [OWN_NOTE] = replace_note,
        [OWN_GRAPH] = graph_operate_at_home,
    };
    for (; count > 0; count--) {
        faults_count_operation();
        events[EVENT_OWN_OPERATIONS]++;
        /* Only here can another thread run while the rank is outside the runtime. */
        if (one_in(scenario.thinks_one_in))
            sleep_for(random_below(THINK_NS_MAX));
        if (scenario.crosses_one_in && one_in(scenario.crosses_one_in))
            cross();
        else
            work[pick_by_weight(scenario.own_weights, OWN_KINDS)]();
    }
}

void runs_collect(void)
{
    size_t count = board.dropped.count;
    must(dsm_gc_collect());
    end_if_banned();
    for (size_t i = 0; i < count; i++)
        REQUIRE(frees_has_seen(board.dropped.items[i]),
                "collector completeness: dsm_gc_collect leaves a note that was dropped before it");
    events[EVENT_NOTES_COLLECTED] += count;
}
