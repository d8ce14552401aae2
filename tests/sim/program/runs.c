#include "tests/sim/program/runs.h"

#include "dsm/rank/rank.h"
#include "tests/sim/faults.h"
#include "tests/sim/program/ballast.h"
#include "tests/sim/program/frees.h"
#include "tests/sim/program/graph.h"
#include "tests/sim/program/program.h"

#include <string.h>

enum { NOTE_BYTES = 200, THINK_NS_MAX = 10000, NOTES_WHEN_FULL = 40 };
/* Beyond both the largest pending commit and the largest object in one. */
enum { LARGE_NOTE_BYTES_MAX = 72 << 10 };

/* A rank keeps replacing its note, to which only its shelf refers. */
struct shelf {
    void **slot;
    bool has_note;
    size_t watch;
};

static struct {
    struct shelf shelves[RANKS_MAX];
    ARRAY(size_t) dropped; /* watches */
    uint64_t notes;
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

static uint64_t leased_commits(void)
{
    return atomic_load(&rank.slot->counters[COUNT_LEASED]);
}

/* Every word has the note's number, and below that its size. */
static void write_note(uint64_t *note, uint32_t size, unsigned flags)
{
    uint64_t *words = allocate(size);
    uint64_t word = ++board.notes << 32 | size;
    for (size_t i = 0; i < size / WORD; i++)
        words[i] = word;
    shared_store(note, words, size, flags);
    free(words);
}

static void read_note(uint32_t owner)
{
    unsigned flags = seed_access();
    uint64_t *note;
    must(dsm_begin(flags | DSM_READONLY));
    shared_load((void *)&note, (const void *)board.shelves[owner].slot, sizeof note, flags);
    this_rank()->roots[0] = note;
    uint64_t first = note ? load_word(note, flags) : 0;
    end_if_banned();
    uint32_t count = (uint32_t)first / WORD;
    bool is_whole = !note || (count > 0 && load_word(&note[count - 1], flags) == first &&
                              load_word(&note[random_below(count)], flags) == first);
    end_if_banned();
    REQUIRE(is_whole, "the note of rank %u is not whole", owner);
    must(dsm_commit());
    this_rank()->roots[0] = NULL;
}

/* From the call of dsm_commit until it returns, either note may be the garbage. */
static int try_to_replace_note(struct shelf *shelf, uint32_t size, unsigned flags)
{
    ledger_begin(flags);
    look_at_table();
    void *note = this_rank()->roots[0] = dsm_alloc(size);
    if (!note && scenario.fills_heap && ballast_has_refused()) {
        ledger_abort();
        return DSM_ENOMEM;
    }
    size_t watch = frees_watch(must_have(note));
    write_note(note, size, flags);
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
    uint32_t me = this_rank()->number;
    bool is_large = scenario.large_one_in && one_in(scenario.large_one_in);
    uint32_t size = NOTE_BYTES;
    if (is_large)
        size += WORD * (uint32_t)random_below(LARGE_NOTE_BYTES_MAX / WORD >> random_below(3));
    uint64_t before = leased_commits();
    while (try_to_replace_note(&board.shelves[me], size, seed_access()) == DSM_RETRY)
        ;
    events[EVENT_LARGE_NOTES] += size > rank.store.page_bytes && leased_commits() > before;
    if (one_in(8))
        read_note(one_in(4) ? runs_stranger() : me);
}

void runs_allocate_in_full_heap(void)
{
    uint64_t before = leased_commits();
    for (int i = 0; i < NOTES_WHEN_FULL; i++)
        replace_note();
    events[EVENT_LEASED_WHEN_FULL] += leased_commits() - before;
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
