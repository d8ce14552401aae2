#include "tests/sim/program/plain.h"

#include "tests/sim/faults.h"
#include "tests/sim/program/program.h"

#include <inttypes.h>
#include <string.h>

enum { LOCKS = 2, PIECE_WORDS = 128, SAMPLES = 4, SLICE_WORDS = 8192, STENCIL_STEP_WORDS = 300 };
enum { STENCIL_POINTS = 4 };

struct locked_counter {
    uint64_t value;
    const struct sim_rank *holder;
    const struct sim_rank *writer; /* the last */
};

static struct {
    uint64_t *sheet;
    uint64_t sheets_returned;
    uint64_t sheets_begun; /* commits, less those that said "retry" */
    uint64_t *counters;
    struct locked_counter models[LOCKS];
    uint64_t *grid;
} board;

void plain_begin_run(void)
{
    memset(&board, 0, sizeof board);
}

static uint64_t *shared_by_all(const char *kind, size_t size)
{
    uint64_t *words = must_have(dsm_alloc_all(size));
    return this_rank()->number == 0 ? keep(kind, 0, words) : words;
}

void plain_set_up(void)
{
    if (scenario.weights[WORK_SHEET])
        board.sheet = shared_by_all("sheet", scenario.sheet_bytes);
    if (scenario.phases)
        board.grid = shared_by_all("grid", (size_t)scenario.ranks * SLICE_WORDS * WORD);
    if (scenario.weights[WORK_LOCK] && this_rank()->number == scenario.ranks - 1)
        board.counters = keep("counters", 0, dsm_alloc((size_t)LOCKS * WORD));
}

static uint64_t read_sheet(unsigned flags)
{
    uint64_t words = scenario.sheet_bytes / WORD;
    uint64_t last = load_word(&board.sheet[words - 1], flags);
    for (int i = 0; i < SAMPLES; i++) {
        dawdle();
        uint64_t at = i == 0 ? 0 : random_below(words);
        uint64_t value = load_word(&board.sheet[at], flags);
        REQUIRE(value == last,
                "a torn commit or snapshot: word %" PRIu64 " of the sheet is %" PRIu64
                " and the last is %" PRIu64,
                at, value, last);
    }
    return last;
}

static void write_sheet(uint64_t value, unsigned flags)
{
    uint64_t piece[PIECE_WORDS];
    for (size_t i = 0; i < PIECE_WORDS; i++)
        piece[i] = value;
    for (uint64_t at = 0; at < scenario.sheet_bytes / WORD; at += PIECE_WORDS)
        shared_store(&board.sheet[at], piece, sizeof piece, flags);
}

void plain_sheet(void)
{
    bool writes = one_in(2);
    unsigned flags = (writes ? 0 : DSM_READONLY) | (one_in(3) ? DSM_DECLARED : 0);
    for (int result = DSM_RETRY; result == DSM_RETRY;) {
        must(dsm_begin(flags));
        uint64_t value = read_sheet(flags);
        if (writes)
            write_sheet(value + 1, flags);
        board.sheets_begun += writes;
        result = must(dsm_commit());
        board.sheets_returned += writes && result == DSM_OK;
        board.sheets_begun -= writes && result == DSM_RETRY;
    }
}

/* A store under a lock is published by the unlock, which a rank may not live to finish. */
static uint64_t read_counter(size_t key)
{
    const struct locked_counter *model = &board.models[key];
    uint64_t value = load_word(&board.counters[key], 0);
    REQUIRE(value == model->value || is_banned(this_rank()) ||
                (value + 1 == model->value && model->writer && is_struck(model->writer)),
            "the counter under lock %zu is %" PRIu64 ", not %" PRIu64, key, value, model->value);
    return value;
}

/* The lock has passed on, so the model is no longer this rank's to change. */
static void fail_if_banned(size_t key)
{
    if (!is_banned(this_rank()))
        return;
    must(dsm_unlock(key));
    sim_fail("is banned, and its unlock succeeds");
}

void plain_lock(void)
{
    size_t key = random_below(LOCKS);
    struct locked_counter *model = &board.models[key];
    bool inherited = must(dsm_lock(key)) == DSM_OWNER_DIED;
    fail_if_banned(key);
    events[EVENT_LOCKS_INHERITED] += inherited;
    REQUIRE(!model->holder || (is_struck(model->holder) && inherited),
            "gets lock %zu, which %s holds", key, model->holder->process.name);
    model->holder = this_rank();
    uint64_t value = read_counter(key) + 1;
    dawdle();
    store_word(&board.counters[key], value, 0);
    faults_tempt();
    fail_if_banned(key);
    *model = (struct locked_counter){value, NULL, this_rank()};
    must(dsm_unlock(key));
}

static uint64_t *point(uint64_t owner, uint64_t index)
{
    return &board.grid[owner * SLICE_WORDS + index * STENCIL_STEP_WORDS];
}

void plain_phase(unsigned phase)
{
    for (uint64_t i = 0; i < STENCIL_POINTS; i++)
        store_word(point(this_rank()->number, i), phase, 0);
    must(dsm_barrier());
    dawdle();
    if (one_in(3)) {
        uint64_t other = random_below(scenario.ranks);
        uint64_t value = load_word(point(other, random_below(STENCIL_POINTS)), 0);
        REQUIRE(value == phase || is_struck(&cluster.ranks[other]) || is_banned(this_rank()),
                "sees phase %" PRIu64 " of rank %" PRIu64 " after the barrier of phase %u", value,
                other, phase);
    }
    must(dsm_barrier());
}

static void audit_sheet(unsigned flags)
{
    uint64_t sheets = board.sheet ? read_sheet(flags) : 0;
    REQUIRE(sheets >= board.sheets_returned && sheets <= board.sheets_begun,
            "durability: the sheet has had %" PRIu64 " commits, and %" PRIu64 " returned", sheets,
            board.sheets_returned);
    board.sheets_returned = board.sheets_begun = sheets;
}

void plain_recover(void)
{
    audit_sheet(DSM_DECLARED);
    for (size_t key = 0; board.counters && key < LOCKS; key++) {
        uint64_t value = load_word(&board.counters[key], DSM_DECLARED);
        REQUIRE(value <= board.models[key].value + 1, "the counter under lock %zu has grown", key);
        board.models[key] = (struct locked_counter){.value = value};
    }
}

void plain_audit(void)
{
    must(dsm_begin(DSM_READONLY | DSM_LATEST));
    audit_sheet(0);
    for (size_t key = 0; board.counters && key < LOCKS; key++)
        read_counter(key);
    for (uint32_t owner = 0; board.grid && owner < scenario.ranks; owner++)
        REQUIRE(is_struck(&cluster.ranks[owner]) ||
                    load_word(point(owner, random_below(STENCIL_POINTS)), 0) == scenario.phases,
                "the last phase of rank %u is lost", owner);
    must(dsm_commit());
}
