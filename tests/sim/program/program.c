#include "tests/sim/program/program.h"

#include "dsm/rank/view/cache.h"
#include "tests/history/history.h"
#include "tests/history/lists.h"
#include "tests/sim/faults.h"
#include "tests/sim/program/accounts.h"
#include "tests/sim/program/arrays.h"
#include "tests/sim/program/ballast.h"
#include "tests/sim/program/baton.h"
#include "tests/sim/program/exchanges.h"
#include "tests/sim/program/frees.h"
#include "tests/sim/program/graph.h"
#include "tests/sim/program/model.h"
#include "tests/sim/program/plain.h"
#include "tests/sim/program/races.h"
#include "tests/sim/program/runs.h"

#include <string.h>

enum { KEYS = 12, WINDOW = 4, TEXT_BYTES = 48 << 10 };
/* In the history a rank has another number in each life. The last is the observer's. */
enum { OBSERVER = LIVES_MAX * RANKS_MAX, CLIENTS, AUDITS_MAX = 8, BUSY_OPERATIONS = 6 };
/* The longest that the collector rests between looks at an idle job, and some rounds. */
#define IDLE_COLLECTION_NS (45 * SECOND)

static struct {
    struct list *lists[KEYS];
    uint32_t returned_counts[KEYS];
    struct list_client clients[CLIENTS];
    uint32_t lives; /* in which ranks have run */
    bool is_done[RANKS_MAX];
    bool keeps_busy;
    bool dismissed;
} board;

void dawdle(void)
{
    if (one_in(6))
        sleep_for(random_duration(scenario.dawdle_ns_max));
}

unsigned seed_access(void)
{
    return random_below(4) < scenario.declared_quarters ? DSM_DECLARED : 0;
}

size_t pick_by_weight(const uint32_t *weights, size_t count)
{
    uint32_t total = 0;
    for (size_t i = 0; i < count; i++)
        total += weights[i];
    size_t index = 0;
    for (uint64_t pick = random_below(total); pick >= weights[index]; index++)
        pick -= weights[index];
    return index;
}

void end_if_banned(void)
{
    if (is_banned(this_rank()))
        process_end(this_process(), true);
}

void *keep(const char *kind, uint32_t number, void *object)
{
    char path[32];
    snprintf(path, sizeof path, "/%s/%u", kind, number);
    this_rank()->roots[0] = must_have(object);
    must(dsm_bind(path, object));
    this_rank()->roots[0] = NULL;
    return object;
}

uint64_t load_word(const uint64_t *shared, unsigned flags)
{
    uint64_t value;
    shared_load(&value, shared, sizeof value, flags);
    return value;
}

void store_word(uint64_t *shared, uint64_t value, unsigned flags)
{
    shared_store(shared, &value, sizeof value, flags);
}

static void load_slowly(void *to, const void *shared, size_t size, unsigned flags)
{
    dawdle();
    shared_load(to, shared, size, flags);
}

static struct list_client *open_client(uint32_t number)
{
    if (!board.clients[number].text)
        board.clients[number] = (struct list_client){
            .rank = number,
            .ranks = CLIENTS,
            .lists = board.lists,
            .keys = KEYS,
            .window = WINDOW,
            .text = allocate_zeroed(TEXT_BYTES),
            .capacity = TEXT_BYTES,
            .random_below = random_below,
            .load = load_slowly,
            .store = shared_store,
            .returned_counts = board.returned_counts,
        };
    return &board.clients[number];
}

void program_begin_run(void)
{
    memset(&board, 0, sizeof board);
    /* A call that allocates by itself has the address only on its stack, where no scan looks here.
     */
    sim_collector_wait_ns = 10 * SECOND;
    frees_begin_run();
    ledger_begin_run();
    runs_begin_run();
    races_begin_run();
    model_begin_run();
    plain_begin_run();
    accounts_begin_run();
    arrays_begin_run();
}

bool program_begin_life(void)
{
    memset(board.is_done, 0, sizeof board.is_done);
    board.keeps_busy = board.dismissed = false;
    exchanges_begin_life();
    return board.lives++ > 0;
}

static void set_up(uint32_t me)
{
    uint32_t mine = (KEYS - me + scenario.ranks - 1) / scenario.ranks;
    struct list *lists = keep("lists", me, dsm_alloc(mine * sizeof *lists));
    for (uint32_t i = 0; i < mine; i++)
        board.lists[me + i * scenario.ranks] = &lists[i];
    graph_set_up();
    plain_set_up();
    if (scenario.weights[WORK_ACCOUNTS] || scenario.is_stored)
        accounts_set_up();
    if (scenario.phases)
        exchanges_set_up();
    if (scenario.laps)
        baton_set_up();
    if (scenario.is_shared)
        arrays_set_up();
    if (scenario.is_leased)
        runs_set_up();
}

static void transact_on_lists(void)
{
    struct list_client *client = open_client((board.lives - 1) * RANKS_MAX + this_rank()->number);
    must(lists_transact(client));
    REQUIRE(!client->was_stale, "DSM_LATEST missed a commit that had returned");
}

static void collect(void)
{
    if (scenario.movable_quarters && one_in(3))
        graph_pack_ring();
    else
        must(scenario.movable_quarters && one_in(2) ? dsm_gc_compact() : dsm_gc_collect());
}

static void operate(void)
{
    static void (*const work[WORK_KINDS])(void) = {
        [WORK_LISTS] = transact_on_lists, [WORK_GRAPH] = graph_operate,
        [WORK_SHEET] = plain_sheet,       [WORK_LOCK] = plain_lock,
        [WORK_COLLECT] = collect,         [WORK_ACCOUNTS] = accounts_operate,
    };
    work[pick_by_weight(scenario.weights, WORK_KINDS)]();
}

void program_run(void)
{
    uint32_t me = this_rank()->number;
    /* Smaller than a user may ask for. */
    cache_set_size(scenario.view_bytes);
    graph_join();
    if (board.lives == 1)
        set_up(me);
    must(dsm_barrier());
    sim_collector_wait_ns = scenario.collector_wait_ns;
    for (uint32_t i = 0; i < scenario.operations; i++) {
        faults_count_operation();
        dawdle();
        operate();
    }
    uint64_t first_lap = (uint64_t)board.lives * LAPS_MAX;
    for (uint32_t i = 0; i < scenario.laps; i++)
        baton_pass(first_lap, first_lap + i);
    if (scenario.fills_heap)
        ballast_fill_heap();
    if (!arrays_run_phases(operate))
        return;
    for (uint32_t phase = 1; phase <= scenario.phases; phase++) {
        faults_count_operation();
        plain_phase(phase);
        exchanges_phase(phase);
        if (one_in(8))
            operate();
    }
    races_run_rounds(operate);
    if (one_in(3))
        return;
    board.is_done[me] = true;
    cluster_notify();
    while (!board.dismissed && !board.keeps_busy)
        sleep_on(&board, NEVER);
    for (int i = 0; !board.dismissed && i < BUSY_OPERATIONS; i++) {
        accounts_operate();
        sleep_for(random_duration(scenario.flush_ns_max));
    }
    while (!board.dismissed)
        sleep_on(&board, NEVER);
}

bool program_is_done(void)
{
    for (uint32_t i = 0; i < scenario.ranks; i++)
        if (!board.is_done[i] && !cluster.ranks[i].process.dead)
            return false;
    return !races_have_tool();
}

static void announce(bool *flag)
{
    *flag = true;
    for (uint32_t host = 0; host < scenario.nodes; host++)
        wake(host, &board, INT32_MAX, now_ns());
}

void program_dismiss(void)
{
    announce(&board.dismissed);
}

uint32_t program_lives(void)
{
    return board.lives;
}

void program_keep_busy(void)
{
    announce(&board.keeps_busy);
}

void program_note_backup(void)
{
    model_note_backup();
    accounts_note_backup();
}

/* A round may end by moving objects, whose old copies are for the next. */
static void audit_graph(bool by_itself)
{
    for (int audits = 0; audits < AUDITS_MAX; audits++) {
        if (by_itself)
            sleep_for(IDLE_COLLECTION_NS);
        else
            must(dsm_gc_collect());
        if (model_audit())
            return;
    }
    sim_fail("collector completeness: there are always old copies");
}

/* Without a collection, the ranks meet the collector as the crash left it. */
void program_audit_recovery(void)
{
    must(dsm_begin(DSM_READONLY | DSM_LATEST | DSM_DECLARED));
    model_recover();
    plain_recover();
    accounts_recover();
    for (uint32_t key = 0; key < KEYS; key++) {
        uint32_t count;
        shared_load(&count, &board.lists[key]->count, sizeof count, DSM_DECLARED);
        REQUIRE(count >= board.returned_counts[key], "durability: list %u has lost a commit", key);
    }
    must(dsm_commit());
    if (one_in(2))
        audit_graph(scenario.collects_by_itself);
}

void program_audit(void)
{
    if (scenario.is_leased)
        ledger_read_all(true);
    audit_graph(scenario.collects_by_itself);
    struct list_client *observer = open_client(OBSERVER);
    /* Only the last life's reads come after all else. */
    memset(observer->text, 0, observer->used);
    observer->used = 0;
    must(lists_read_final(observer));
    plain_audit();
    if (scenario.is_shared)
        arrays_audit();
    must(dsm_begin(DSM_READONLY | DSM_LATEST | DSM_DECLARED));
    accounts_audit();
    must(dsm_commit());
}

static bool has_lost_value(const struct history_record *history, const struct step *read)
{
    const struct step *final = array_last(&history->steps) - (KEYS - 1 - read->key);
    return read->count > final->count ||
           (read->count > 0 && history->values.items[read->first + read->count - 1] !=
                                   history->values.items[final->first + read->count - 1]);
}

/* Others see a commit before it is flushed. Only an attempt whose own stores were acknowledged has
 * waited for what it read, so a crash may have undone what any other has read. */
static void forget_undone_reads(struct history_record *history, size_t earlier_attempts)
{
    bool *is_durable = allocate_zeroed(history->attempts.count);
    for (const struct step *step = history->steps.items; step <= array_last(&history->steps);
         step++)
        is_durable[step->attempt] |=
            step->appends && history->attempts.items[step->attempt].outcome == COMMITTED;
    size_t kept = 0;
    for (size_t i = 0; i < history->steps.count; i++) {
        const struct step *step = &history->steps.items[i];
        if (step->appends || step->attempt >= earlier_attempts || is_durable[step->attempt] ||
            !has_lost_value(history, step))
            history->steps.items[kept++] = *step;
    }
    events[EVENT_UNDONE_READS] += history->steps.count - kept;
    history->steps.count = kept;
}

void program_check_history(void)
{
    if (scenario.is_leased)
        ledger_check();
    struct history_record history = {0};
    size_t earlier_attempts = 0;
    for (uint32_t i = 0; i < CLIENTS; i++) {
        if (i == (board.lives - 1) * RANKS_MAX)
            earlier_attempts = history.attempts.count;
        if (board.clients[i].text)
            REQUIRE(history_parse(&history, board.clients[i].text), "%s", history.verdict);
    }
    if (earlier_attempts > 0)
        forget_undone_reads(&history, earlier_attempts);
    REQUIRE(history_check(&history), "not serializable: %s", history.verdict);
}
