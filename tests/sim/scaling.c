/* Usage: sim_scaling rdma|ethernet NODES THINK_US
 * One rank a node computes for about THINK_US, then commits a transfer between two words of its
 * own, again and again. No two commits conflict, so they share only the token and the log.
 * Prints the arguments, then commits a second, messages and bytes a commit, and commits a visit of
 * the token, all in simulated time. */
#include "tests/sim/arguments.h"
#include "tests/sim/machine/cluster.h"
#include "tests/sim/machine/memory.h"

#include <inttypes.h>
#include <string.h>

#define LOOK_NS (100 * MICROSECOND)
enum { SLICE_BLOCKS = 1000, VISITS_A_NODE = 2, VISITS_MIN = 128 };

struct totals {
    double seconds;
    double commits;
    double messages;
    double bytes;
    double visits;
};

static const struct network_model *model;
static uint64_t nodes;
static uint64_t think_us;
static uint64_t ranks_started;
static struct totals before;
static struct totals after;

static void transfer(uint64_t *accounts)
{
    must(dsm_begin(DSM_DECLARED));
    for (uint64_t i = 0; i < 2; i++) {
        uint64_t balance;
        must(dsm_load(&balance, &accounts[i * WORD], sizeof balance));
        balance += i ? 1 : (uint64_t)-1;
        must(dsm_store(&accounts[i * WORD], &balance, sizeof balance));
    }
    REQUIRE(must(dsm_commit()) == DSM_OK, "a transfer on words of its own had to retry");
}

static void run_transfers(void)
{
    uint64_t *accounts = must_have(dsm_alloc((size_t)2 * CACHE_LINE));
    this_rank()->roots[0] = accounts;
    must(dsm_barrier());
    /* The collector's one round over the new objects is no part of the steady state. */
    sleep_for(SECOND);
    if (++ranks_started == nodes)
        cluster_notify();
    for (;;) {
        if (think_us > 0)
            sleep_for(think_us * MICROSECOND / 2 + random_below(think_us * MICROSECOND));
        transfer(accounts);
    }
}

static struct totals totals_now(void)
{
    struct totals totals = {.seconds = (double)now_ns() / SECOND};
    for (uint64_t i = 0; i < nodes; i++) {
        const struct node *node = cluster.nodes[i].node;
        totals.commits += (double)atomic_load(&node->control->slots[0].counters[COUNT_COMMITS]);
        totals.messages += (double)node->counters[COUNT_MESSAGES];
        totals.bytes += (double)node->counters[COUNT_BYTES];
        totals.visits += (double)node->counters[COUNT_TOKEN_MOVES];
    }
    return totals;
}

/* Starts and ends just after the token has moved. */
static struct totals run_for_visits(uint64_t visits)
{
    double until = totals_now().visits + (double)visits;
    while (totals_now().visits < until)
        sleep_for(LOOK_NS);
    return totals_now();
}

static void direct(void *unused)
{
    (void)unused;
    struct options options;
    options_init(&options);
    options.heap_size = 256 * MIB;
    cluster_open(&options, (uint32_t)nodes, (uint32_t)nodes, model);
    cluster_start(run_transfers);
    while (ranks_started < nodes)
        cluster_wait(NEVER);
    uint64_t visits = max_u64(VISITS_MIN, VISITS_A_NODE * nodes);
    before = run_for_visits(visits / 2);
    after = run_for_visits(visits);
}

static void on_crash(const void *address)
{
    fprintf(stderr, "sim_scaling: a fault at %p\n", address);
}

int main(int argc, char **argv)
{
    if (argc == 4 && strcmp(argv[1], "rdma") == 0)
        model = &network_rdma;
    if (argc == 4 && strcmp(argv[1], "ethernet") == 0)
        model = &network_ethernet;
    if (!model || !parse_count(argv[2], &nodes) || nodes < 2 || nodes > JOB_NODES_MAX ||
        !parse_count(argv[3], &think_us) || think_us > SECOND / MICROSECOND) {
        fprintf(stderr, "usage: sim_scaling rdma|ethernet NODES THINK_US\n"
                        "with 2 to 256 nodes, and a second at most\n");
        return 2;
    }
    memory_init(false, on_crash);
    struct ending ending = simulate(
        &(struct schedule){.slice_blocks = SLICE_BLOCKS, .limit_ns = 3600 * SECOND}, direct);
    if (ending.failure[0]) {
        fprintf(stderr, "sim_scaling: %s\n", ending.failure);
        return 1;
    }
    double commits = after.commits - before.commits;
    printf("%s %" PRIu64 " %" PRIu64 " %.0f %.4g %.0f %.1f\n", argv[1], nodes, think_us,
           commits / (after.seconds - before.seconds), (after.messages - before.messages) / commits,
           (after.bytes - before.bytes) / commits, commits / (after.visits - before.visits));
    return 0;
}
