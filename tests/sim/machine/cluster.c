#include "tests/sim/machine/cluster.h"

#include "dsm/launch/foreign.h"
#include "dsm/node/spin.h"
#include "dsm/rank/membership/join.h"
#include "tests/sim/machine/system.h"

#include <stdio.h>
#include <string.h>

struct cluster cluster;
bool sim_verifies;
uint64_t sim_log_kib = KIB;
int sim_score_to_ask = 16;
uint64_t sim_pause_max = 1 << 16;
uint64_t sim_spin_ns = SPIN_NS;
uint64_t sim_long_wait_ns = LONG_WAIT_NS;
uint64_t sim_collector_wait_ns = 100 * MILLISECOND;

void cluster_wait(uint64_t deadline_ns)
{
    sleep_on(&cluster, deadline_ns);
}

void cluster_notify(void)
{
    wake(NO_HOST, &cluster, INT32_MAX, now_ns());
}

bool is_banned(const struct sim_rank *member)
{
    struct slot *slots = cluster.nodes[member->process.host].control->slots;
    return member->number != NO_RANK &&
           atomic_load(&slots[member->number / cluster.config.nodes].banned);
}

bool is_struck(const struct sim_rank *member)
{
    return member->process.was_killed || (member->process.dead && member->process.last_words[0]) ||
           is_banned(member);
}

static void on_end(struct process *process)
{
    bool misses_rank = cluster.may_be_left_early && strstr(process->last_words, "left the job");
    cluster.was_left_early |= misses_rank;
    REQUIRE(process->was_killed || !process->last_words[0] || misses_rank ||
                cluster.node_was_lost ||
                (process->globals && is_banned((struct sim_rank *)process)),
            "%s ends with: %s", process->name, process->last_words);
    descriptors_close(process);
    cluster_notify();
}

/* The linker sends the daemon's call here, which shows where it keeps its node. */
WRAPPED(node_open);
int __wrap_node_open(struct node *node, const struct options *options, uint32_t self,
                     uint32_t nodes, uint32_t ranks, const uint16_t *rank_node,
                     const struct node_io *io)
{
    int result = __real_node_open(node, options, self, nodes, ranks, rank_node, io);
    if (ranks == 0) /* a reshard reads an old folder */
        return result;
    REQUIRE(result == DSM_OK, "the heap does not open: %s", dsm_last_error());
    cluster.nodes[self].node = node;
    cluster.nodes[self].control = node->control;
    cluster_notify();
    return result;
}

static void on_launcher(void *context)
{
    const struct sim_node *node = context;
    descriptor_at(node->launcher)->pending = 0;
    daemon_stop(node->daemon);
}

static void run_node(void *context)
{
    struct sim_node *node = context;
    struct daemon_config config = cluster.config;
    config.node = node->process.host;
    node->daemon = must_have(daemon_open(&config));
    int result = daemon_connect(node->daemon, NULL, 0);
    daemon_watch_launcher(node->daemon, node->launcher, on_launcher, node);
    if (result == DSM_OK)
        result = daemon_run(node->daemon);
    node->process.last_words[0] = '\0';
    node->node = NULL;
    daemon_close(node->daemon);
    must(result);
    process_end(&node->process, false);
}

static void run_rank(void *context)
{
    struct sim_rank *rank = context;
    if (cluster.config.options.no_leases)
        must(dsm_set_option("no-leases", "1"));
    must(rank->number == NO_RANK ? join_as_observer(cluster.config.options.name, rank->process.host)
                                 : dsm_init());
    rank->program();
    must(dsm_finalize());
    process_end(&rank->process, false);
}

static void start_rank(struct sim_rank *rank, uint32_t number, uint32_t node, void (*program)(void))
{
    bool observes = number == NO_RANK;
    process_init(&rank->process, observes ? "observer" : "rank", observes ? 0 : number, node, true);
    rank->process.ended = on_end;
    rank->number = number;
    rank->program = program;
    thread_start(&rank->process, run_rank, rank);
}

void cluster_open(const struct options *options, uint32_t nodes, uint32_t ranks,
                  const struct network_model *model)
{
    uint16_t *rank_node = allocate(ranks * sizeof *rank_node);
    for (uint32_t i = 0; i < ranks; i++)
        rank_node[i] = (uint16_t)(i % nodes);
    cluster = (struct cluster){
        .config = {.options = *options, .nodes = nodes, .ranks = ranks, .rank_node = rank_node},
        .nodes = allocate_zeroed(nodes * sizeof(struct sim_node)),
        .ranks = allocate_zeroed(ranks * sizeof(struct sim_rank)),
    };
    system_begin_run();
    network_begin_run(model);
    for (uint32_t i = 0; i < nodes; i++) {
        struct sim_node *node = &cluster.nodes[i];
        process_init(&node->process, "node", i, i, false);
        node->process.ended = on_end;
        node->launcher = descriptor_open(&node->process);
        thread_start(&node->process, run_node, node);
    }
    for (uint32_t i = 0; i < nodes; i++)
        while (!cluster.nodes[i].node)
            cluster_wait(NEVER);
}

void cluster_start(void (*program)(void))
{
    for (uint32_t i = 0; i < cluster.config.ranks; i++)
        start_rank(&cluster.ranks[i], i, cluster.config.rank_node[i], program);
}

struct sim_rank *cluster_observe(uint32_t node, void (*program)(void))
{
    struct sim_rank *observer = allocate_zeroed(sizeof *observer);
    start_rank(observer, NO_RANK, node, program);
    return observer;
}

void cluster_stop(void)
{
    descriptor_signal(descriptor_at(cluster.nodes[0].launcher));
    for (uint32_t i = 0; i < cluster.config.nodes; i++)
        while (!cluster.nodes[i].process.dead)
            cluster_wait(NEVER);
}

struct sim_rank *this_rank(void)
{
    return (struct sim_rank *)this_process();
}

const char *launcher_variable(const char *name)
{
    bool is_rank = strcmp(name, VARIABLE_RANK) == 0;
    if (!is_rank && strcmp(name, VARIABLE_NODE) != 0)
        return NULL;
    enum { NUMBER_BYTES = 12 };
    char *text = allocate(NUMBER_BYTES);
    snprintf(text, NUMBER_BYTES, "%u", is_rank ? this_rank()->number : this_process()->host);
    return text;
}

int foreign_join(const struct options *options, foreign_enter *enter)
{
    (void)options;
    (void)enter;
    sim_fail("has no " VARIABLE_RANK);
}

int must(int result)
{
    if (result >= 0)
        return result;
    REQUIRE(result == DSM_EPEER || (result == DSM_EIO && cluster.disk_has_failed), "%s",
            dsm_last_error());
    snprintf(this_process()->last_words, ERROR_TEXT_MAX, "%s", dsm_last_error());
    sim_exit(1);
}

void *must_have(void *object)
{
    if (!object)
        must(cluster.node_was_lost || is_banned(this_rank()) ? DSM_EPEER : DSM_ENOMEM);
    return object;
}
