#include "tests/sim/trial.h"

#include "dsm/rank/commit/record.h"
#include "dsm/rank/rank.h"
#include "dsm/rank/stored/backup.h"
#include "dsm/storage/storage.h"
#include "tests/sim/crashes.h"
#include "tests/sim/faults.h"
#include "tests/sim/flights.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/memory.h"
#include "tests/sim/program/arrays.h"
#include "tests/sim/program/ballast.h"
#include "tests/sim/program/program.h"
#include "tests/sim/reshards.h"
#include "tests/sim/sharing.h"
#include "tests/sim/tally.h"
#include "tests/sim/terms.h"

#include <inttypes.h>
#include <string.h>

#define RANK_TIMEOUT_MS 40
/* After a loss, besides the time that the network takes to notice it. */
#define ENDING_NS SECOND
/* Time for the news of a death to spread, and for idle nodes to trim their logs. */
#define SETTLING_NS (500 * MILLISECOND)
#define TRIMMING_NS (3 * SECOND)
#define RECOVERY_LOOK_NS (500 * MICROSECOND)
/* For a crash whose moment has not come when the ranks are done. */
#define AIMING_NS (200 * MILLISECOND)
enum { IDLE_LOG_KIB_MAX = 8 << 10 };

static bool has_started;
static const struct sim_rank *watcher;
static char heap_path[16];

static uint32_t count_tokens(void)
{
    uint32_t tokens = 0;
    for (uint32_t i = 0; i < scenario.nodes; i++)
        tokens +=
            cluster.nodes[i].node && atomic_load(&cluster.nodes[i].node->control->token.is_here);
    return tokens;
}

static uint64_t after_slice(struct process *process)
{
    if (!has_started)
        return NEVER;
    REQUIRE(count_tokens() <= 1, "there are two tokens");
    uint64_t most = crashes_strike(process);
    most = min_u64(most, terms_strike());
    return min_u64(most, faults_strike(process));
}

WRAPPED(record_append);
void __wrap_record_append(struct receipt *receipt, const struct lease_wishes *wishes,
                          void (*extras)(struct commit *, void *), void *context)
{
    REQUIRE(log_has_room(rank.control), "commits though its node's log is full");
    __real_record_append(receipt, wishes, extras, context);
}

static void wait_for_end(const struct process *process, uint64_t deadline_ns)
{
    while (!process->dead) {
        REQUIRE(now_ns() < deadline_ns, "no progress: %s does not end", process->name);
        cluster_wait(deadline_ns);
    }
}

static void see_job_fail(void)
{
    uint64_t deadline_ns = now_ns() + SILENCE_NS + ENDING_NS;
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        const struct process *node = &cluster.nodes[i].process;
        wait_for_end(node, deadline_ns);
        REQUIRE(node->was_killed || strstr(node->last_words, "is lost"),
                "%s does not end by naming a lost node, but with \"%s\"", node->name,
                node->last_words);
    }
    program_dismiss();
    /* Ranks that need nothing more from other nodes may finish their work first. */
    for (uint32_t i = 0; i < scenario.ranks; i++)
        wait_for_end(&cluster.ranks[i].process, deadline_ns + 10 * SECOND);
}

static bool is_quiet(void)
{
    for (uint32_t i = 0; i < scenario.nodes; i++)
        if (cluster.nodes[i].node->held)
            return false;
    return network_in_flight() == 0;
}

/* Idle rounds of the collector come and go, so it looks for a moment with none. */
static void wait_for_quiet(void)
{
    sleep_for(TRIMMING_NS);
    uint64_t deadline_ns = now_ns() + 60 * SECOND;
    for (int quiet_looks = 0; quiet_looks < 3; quiet_looks = is_quiet() ? quiet_looks + 1 : 0) {
        REQUIRE(now_ns() < deadline_ns, "idle nodes keep sending, or hold a message back for ever");
        sleep_for(20 * MILLISECOND);
    }
}

static void check_node(const struct node *node)
{
    const struct store *store = &node->store;
    const struct node *first = cluster.nodes[0].node;
    REQUIRE(node_seq(node) == node_seq(first) &&
                node->control->head.end == node->control->head.position,
            "node %u has other commits than node 0, or part of one", node->self);
    uint64_t size = store->directory_bytes;
    uint64_t differs = node == first
                           ? size
                           : memory_compare((const uint8_t *)store->directory,
                                            (const uint8_t *)first->store.directory, size);
    REQUIRE(differs == size, "the directories of nodes 0 and %u differ at byte %" PRIu64,
            node->self, differs);
    terms_compare(node, first);
    uint64_t log_bytes =
        atomic_load(&node->control->head.position) - atomic_load(&node->control->tail.position);
    REQUIRE(log_bytes <= IDLE_LOG_KIB_MAX * sim_log_kib && node->history.image_bytes == 0,
            "node %u is idle and keeps %" PRIu64 " bytes of log and %" PRIu64 " of old pages",
            node->self, log_bytes, node->history.image_bytes);
}

static void observe(void (*program)(void))
{
    const struct sim_rank *observer =
        cluster_observe((uint32_t)random_below(scenario.nodes), program);
    wait_for_end(&observer->process, NEVER);
}

/* Before the audit, which demotes the array. */
static void check_sharing(void)
{
    uint64_t deadline_ns = now_ns() + 60 * SECOND;
    while (!is_quiet() || !sharing_is_idle()) {
        REQUIRE(now_ns() < deadline_ns, "arrays: a release or a switch never ends");
        sleep_for(20 * MILLISECOND);
    }
    sharing_check_nodes();
    events[EVENT_BROKEN_JOBS] += cluster.was_left_early;
}

static void see_job_succeed(void)
{
    while (!program_is_done())
        cluster_wait(NEVER);
    faults_end();
    if (watcher)
        wait_for_end(&watcher->process, NEVER);
    sleep_for(SETTLING_NS);
    if (scenario.is_shared)
        check_sharing();
    observe(program_audit);
    program_dismiss();
    for (uint32_t i = 0; i < scenario.ranks; i++)
        wait_for_end(&cluster.ranks[i].process, NEVER);
    wait_for_quiet();
    REQUIRE(count_tokens() == 1, "the token is lost");
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        check_node(cluster.nodes[i].node);
        tally_node(cluster.nodes[i].node);
    }
    cluster_stop();
}

static struct options job_options(void)
{
    struct options options = {0};
    options_init(&options);
    options.heap_size = scenario.fills_heap ? SMALL_HEAP_SIZE : 64 * MIB;
    options.keep_going = scenario.keeps_going;
    options.rank_timeout_ms = RANK_TIMEOUT_MS;
    if (scenario.is_stored) {
        snprintf(options.heap, sizeof options.heap, "%s", heap_path);
        options.cache_size = scenario.cache_bytes;
        options.checkpoint_size = scenario.checkpoint_bytes;
        options.delta_size = scenario.delta_bytes;
    }
    return options;
}

static void open_cluster(void)
{
    const struct options options = job_options();
    cluster_open(&options, scenario.nodes, scenario.ranks, &scenario.network);
    for (uint32_t i = 0; scenario.has_short_log && i < scenario.nodes; i++)
        cluster.nodes[i].control->tail.log_bytes_max =
            (uint32_t)(LOG_BYTES_MIN / KIB * sim_log_kib);
}

/* Returns false if a crash came first. */
static bool see_heap_recover(void)
{
    for (uint32_t i = 0; scenario.is_stored && i < scenario.nodes; i++)
        while (!crashes_have_struck() &&
               (!cluster.nodes[i].node ||
                cluster.nodes[i].node->storage->recovery.passed < RECOVERY_SWEPT))
            sleep_for(RECOVERY_LOOK_NS);
    crashes_end_recovery();
    return !crashes_have_struck();
}

/* With a failed disk the job goes on until its ranks have given up. */
static void see_job_crash(void)
{
    while (!crashes_have_struck() && !program_is_done())
        cluster_wait(NEVER);
    if (!crashes_have_struck())
        sleep_for(random_duration(AIMING_NS));
    crashes_strike_now();
    program_dismiss();
    for (uint32_t i = 0; i < scenario.ranks; i++)
        wait_for_end(&cluster.ranks[i].process, now_ns() + 60 * SECOND);
    const struct node *first = cluster.nodes[0].node;
    events[EVENT_DISK_FAILURES] += first && first->storage->failed;
}

/* The next life opens the copy. */
static void back_up(void)
{
    uint64_t last_seq;
    snprintf(heap_path, sizeof heap_path, "/copy-%u", program_lives());
    program_note_backup();
    must(backup_take(heap_path, &last_seq));
    events[EVENT_BACKUPS]++;
}

static void see_backup_made(void)
{
    while (!program_is_done())
        cluster_wait(NEVER);
    program_keep_busy();
    sleep_for(random_duration(scenario.flush_ns_max));
    observe(back_up);
    see_job_crash();
}

static void see_nodes_end(void)
{
    if (cluster.disk_has_failed)
        cluster_stop();
    for (uint32_t i = 0; i < scenario.nodes; i++)
        wait_for_end(&cluster.nodes[i].process, now_ns() + 10 * SECOND);
}

static void live(bool is_last)
{
    open_cluster();
    bool backs_up = !is_last && one_in(6);
    bool crashes = crashes_plan(!is_last && !backs_up);
    faults_plan();
    flights_plan();
    terms_plan();
    sharing_plan();
    has_started = true;
    if (!see_heap_recover())
        return;
    if (program_begin_life())
        observe(program_audit_recovery);
    cluster.may_be_left_early = scenario.is_shared && (scenario.victims || scenario.leaving_phase);
    cluster_start(program_run);
    watcher = scenario.is_watched
                  ? cluster_observe((uint32_t)random_below(scenario.nodes), arrays_watch)
                  : NULL;
    faults_cause_mishap();
    if (backs_up)
        see_backup_made();
    else if (crashes)
        see_job_crash();
    else if (cluster.node_was_lost)
        see_job_fail();
    else
        see_job_succeed();
}

static void direct(void *unused)
{
    (void)unused;
    disk_begin_run(scenario.flush_ns_max);
    strcpy(heap_path, "/heap");
    reshards_begin_run();
    program_begin_run();
    for (uint32_t life = 1; life < scenario.lives; life++) {
        live(false);
        see_nodes_end();
        has_started = false;
        crashes_end_life();
        memory_unmap_all();
        const struct options options = job_options();
        if (one_in(3))
            reshards_change_nodes(&options);
    }
    live(true);
    program_check_history();
}

struct ending trial_run(uint64_t seed)
{
    scenario_choose(seed);
    scenario.schedule.sliced = after_slice;
    sim_log_kib = scenario.log_kib;
    sim_spin_ns = scenario.spin_ns;
    sim_score_to_ask = scenario.score_to_ask;
    sim_pause_max = scenario.pause_max;
    sim_long_wait_ns = seed % 4 == 0 ? 64 * MICROSECOND << seed / 4 % 4 : LONG_WAIT_NS;
    sim_verifies = scenario.verifies;
    has_started = false;
    return simulate(&scenario.schedule, direct);
}
