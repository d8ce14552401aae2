#include "tests/sim/trial.h"

#include "dsm/node/service.h"
#include "tests/sim/faults.h"
#include "tests/sim/machine/memory.h"
#include "tests/sim/program/program.h"

#include <inttypes.h>
#include <string.h>

#define RANK_TIMEOUT_MS 40
/* After a loss, besides the time that the network takes to notice it. */
#define ENDING_NS SECOND
/* Time for the news of a death to spread, and for idle nodes to trim their logs. */
#define SETTLING_NS (500 * MILLISECOND)
#define TRIMMING_NS (3 * SECOND)
enum { IDLE_LOG_KIB_MAX = 8 << 10 };

static bool has_started;

static uint32_t count_tokens(void)
{
    uint32_t tokens = 0;
    for (uint32_t i = 0; i < scenario.nodes; i++)
        tokens += cluster.nodes[i].node && atomic_load(&cluster.nodes[i].node->control->token_here);
    return tokens;
}

static uint64_t after_slice(struct process *process)
{
    if (!has_started)
        return NEVER;
    REQUIRE(count_tokens() <= 1, "there are two tokens");
    return faults_strike(process);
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

/* Idle rounds of the collector come and go, so it looks for a moment with none. */
static void wait_for_quiet(void)
{
    sleep_for(TRIMMING_NS);
    for (int quiet_looks = 0; quiet_looks < 3; sleep_for(20 * MILLISECOND))
        quiet_looks = network_in_flight() == 0 ? quiet_looks + 1 : 0;
}

static void check_node(const struct node *node)
{
    const struct store *store = &node->store;
    const struct node *first = cluster.nodes[0].node;
    REQUIRE(node_seq(node) == node_seq(first) && node->control->log_end == node->control->head,
            "node %u has other commits than node 0, or part of one", node->self);
    uint64_t size = store->directory_bytes;
    uint64_t differs = node == first
                           ? size
                           : memory_compare((const uint8_t *)store->directory,
                                            (const uint8_t *)first->store.directory, size);
    REQUIRE(differs == size, "the directories of nodes 0 and %u differ at byte %" PRIu64,
            node->self, differs);
    uint64_t log_bytes = atomic_load(&node->control->head) - atomic_load(&node->control->tail);
    REQUIRE(log_bytes <= IDLE_LOG_KIB_MAX * sim_log_kib && node->history.image_bytes == 0,
            "node %u is idle and keeps %" PRIu64 " bytes of log and %" PRIu64 " of old pages",
            node->self, log_bytes, node->history.image_bytes);
    REQUIRE(!node->held, "node %u holds a message back for ever", node->self);
}

static uint64_t node_counter(const struct node *node, const char *name)
{
    for (size_t i = 0; node_counter_name(i); i++)
        if (strcmp(node_counter_name(i), name) == 0)
            return node->counters[i];
    sim_fail("there is no counter %s", name);
}

static void count_events(const struct node *node)
{
    struct control *control = node->control;
    for (uint32_t i = 0; i < node->store.geometry.slots; i++) {
        events[EVENT_COMMITS] += atomic_load(&control->slots[i].counters[COUNT_COMMITS]);
        events[EVENT_RETRIES] += atomic_load(&control->slots[i].counters[COUNT_RETRIES]);
        events[EVENT_BANS] += atomic_load(&control->slots[i].banned);
        events[EVENT_TRAPS] += atomic_load(&control->slots[i].counters[COUNT_FAULTS]);
    }
    events[EVENT_TOKEN_MOVES] += node->counters[COUNT_TOKEN_MOVES];
    events[EVENT_MESSAGES] += node->counters[COUNT_MESSAGES];
    events[EVENT_ONE_SIDED] += node->counters[COUNT_ONE_SIDED];
    events[EVENT_FOLDED_IMAGES] += node->counters[COUNT_IMAGES];
    events[EVENT_TRIMMED_LOGS] += atomic_load(&control->tail) > LOG_START;
    events[EVENT_EXCLUSIVE_NODES] += atomic_load(&control->exclusive_used);
    events[EVENT_FREED_BY_COUNT] += node_counter(node, "gc.freed_count");
    events[EVENT_FREED_BY_LOCAL] += node_counter(node, "gc.freed_local");
    events[EVENT_FREED_BY_GLOBAL] += node_counter(node, "gc.freed_global");
}

static void see_job_succeed(void)
{
    while (!program_is_done())
        cluster_wait(NEVER);
    faults_end();
    sleep_for(SETTLING_NS);
    uint32_t host = (uint32_t)random_below(scenario.nodes);
    wait_for_end(&cluster_observe(host, program_audit)->process, NEVER);
    program_dismiss();
    for (uint32_t i = 0; i < scenario.ranks; i++)
        wait_for_end(&cluster.ranks[i].process, NEVER);
    wait_for_quiet();
    REQUIRE(count_tokens() == 1, "the token is lost");
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        check_node(cluster.nodes[i].node);
        count_events(cluster.nodes[i].node);
    }
    cluster_stop();
}

static void direct(void *unused)
{
    (void)unused;
    struct options options = {0};
    options_init(&options);
    options.heap_size = 64 * MIB;
    options.keep_going = true;
    options.rank_timeout_ms = RANK_TIMEOUT_MS;
    faults_plan();
    program_begin_run();
    cluster_start(&options, scenario.nodes, scenario.ranks, &scenario.network, program_run);
    has_started = true;
    faults_cause_mishap();
    if (cluster.node_was_lost)
        see_job_fail();
    else
        see_job_succeed();
    program_check_history();
}

struct ending trial_run(uint64_t seed)
{
    scenario_choose(seed);
    scenario.schedule.sliced = after_slice;
    sim_log_kib = scenario.log_kib;
    has_started = false;
    return simulate(&scenario.schedule, direct);
}
