/* Usage: sim_scaling [--figures] rdma|ethernet NODES THINK_US|turns [LOAD REMOTE_PERCENT]
 * One rank a node computes for about THINK_US, then makes one operation of a load, again and again.
 * Without a LOAD that is a transfer between two words of its own, with no leases. With "turns" the
 * ranks instead wake each other from dsm_await, to add to one word. Prints the first three
 * arguments, then commits a second, messages and bytes a commit, and for the busiest daemon the
 * percentages of its time that it works and that it spends on packets, and last the longest
 * operation in microseconds. With --figures it prints them as a benchmark does. All time is
 * simulated. */
#include "tests/sim/arguments.h"
#include "tests/sim/loads.h"
#include "tests/sim/machine/cluster.h"
#include "tests/sim/machine/memory.h"

#include <inttypes.h>
#include <string.h>

/* Many of the token's quanta, and of the intervals at which 256 nodes get the log. */
#define WINDOW_MIN_NS (40 * MILLISECOND)
/* A holder whose rank commits back to back keeps the token until every node has its log. */
#define WINDOW_A_HASTY_NODE_NS (10 * MILLISECOND)
/* Where a load has many pages, its ranks take a while to have touched them all. */
#define WARM_UP_NS_MAX (200 * MILLISECOND)
enum { SLICE_BLOCKS = 1000, COMMITS_A_RANK_MIN = 40, WARM_UP_OPERATIONS = 2000 };

struct totals {
    double ns;
    double commits;
    double messages;
    double bytes;
    uint64_t longest_ns;
    struct network_load loads[JOB_NODES_MAX];
};

static const struct network_model *model;
static uint64_t nodes;
static uint64_t think_us;
static const struct load *load = &load_two_words;
static uint64_t remote_percent;
static bool takes_turns;
static bool is_over;
static uint64_t operations;
static uint64_t ranks_started;
static uint64_t began_ns[JOB_NODES_MAX]; /* of each rank's operation; 0 between two */
static uint64_t longest_ns;
static struct totals before;
static struct totals after;

static void note_duration(uint64_t rank)
{
    /* Another thread's clock may be a slice ahead. */
    if (began_ns[rank] && began_ns[rank] < now_ns())
        longest_ns = max_u64(longest_ns, now_ns() - began_ns[rank]);
}

static void run_load(void)
{
    load->set_up((uint32_t)remote_percent);
    must(dsm_barrier());
    /* The collector's one round over the new objects is no part of the steady state. */
    sleep_for(SECOND);
    uint64_t me = ranks_started;
    if (++ranks_started == nodes)
        cluster_notify();
    while (!is_over) {
        if (think_us > 0)
            sleep_for(think_us * MICROSECOND / 2 + random_below(think_us * MICROSECOND));
        began_ns[me] = now_ns();
        load->operate();
        note_duration(me);
        began_ns[me] = 0;
        operations++;
    }
    must(dsm_barrier());
    load->check();
    must(dsm_barrier());
}

static void run_turns(void)
{
    uint64_t *word = must_have(dsm_alloc_all(sizeof *word));
    this_rank()->roots[0] = word;
    sleep_for(SECOND);
    if (++ranks_started == nodes)
        cluster_notify();
    for (;;) {
        uint64_t turn;
        must(dsm_begin(DSM_DECLARED));
        must(dsm_load(&turn, word, sizeof turn));
        if (turn++ % nodes == this_rank()->number)
            must(dsm_store(word, &turn, sizeof turn));
        else
            must(dsm_await());
        must(dsm_commit());
    }
}

static struct totals totals_now(void)
{
    struct totals totals = {.ns = (double)now_ns(), .commits = (double)operations};
    for (uint64_t i = 0; i < nodes; i++) {
        const struct node *node = cluster.nodes[i].node;
        if (takes_turns)
            totals.commits += (double)atomic_load(&node->control->slots[0].counters[COUNT_COMMITS]);
        totals.messages += (double)node->counters[COUNT_MESSAGES];
        totals.bytes += (double)node->counters[COUNT_BYTES];
        totals.loads[i] = network_load((uint32_t)i);
    }
    return totals;
}

static void direct(void *unused)
{
    (void)unused;
    struct options options;
    options_init(&options);
    options.heap_size = load == &load_two_words ? 256 * MIB : 2 * GIB;
    options.no_leases = load == &load_two_words;
    cluster_open(&options, (uint32_t)nodes, (uint32_t)nodes, model);
    cluster_start(takes_turns ? run_turns : run_load);
    while (ranks_started < nodes)
        cluster_wait(NEVER);
    uint64_t window_ns =
        max_u64(WINDOW_MIN_NS, think_us > 0 ? COMMITS_A_RANK_MIN * think_us * MICROSECOND
                                            : nodes * WINDOW_A_HASTY_NODE_NS);
    sleep_for(window_ns / 4);
    for (uint64_t end_ns = now_ns() + WARM_UP_NS_MAX;
         load != &load_two_words && operations < WARM_UP_OPERATIONS * nodes && now_ns() < end_ns;)
        sleep_for(MILLISECOND);
    before = totals_now();
    longest_ns = 0;
    sleep_for(window_ns);
    after = totals_now();
    for (uint64_t rank = 0; rank < nodes; rank++)
        note_duration(rank);
    after.longest_ns = longest_ns;
    is_over = load->check != NULL;
    for (uint64_t rank = 0; is_over && rank < nodes; rank++)
        while (!cluster.ranks[rank].process.dead)
            cluster_wait(NEVER);
}

static struct network_load busiest_load(void)
{
    struct network_load most = {0};
    for (uint64_t i = 0; i < nodes; i++) {
        struct network_load own = {after.loads[i].working_ns - before.loads[i].working_ns,
                                   after.loads[i].packets_ns - before.loads[i].packets_ns};
        most = own.working_ns > most.working_ns ? own : most;
    }
    return most;
}

static void on_crash(const void *address)
{
    fprintf(stderr, "sim_scaling: a fault at %p\n", address);
}

static bool parse_arguments(int argc, char **argv)
{
    if (argc != 4 && argc != 6)
        return false;
    if (strcmp(argv[1], "rdma") == 0)
        model = &network_rdma;
    if (strcmp(argv[1], "ethernet") == 0)
        model = &network_ethernet;
    takes_turns = argc == 4 && strcmp(argv[3], "turns") == 0;
    if (argc == 6)
        load = load_named(argv[4]);
    return model && load && parse_count(argv[2], &nodes) && nodes >= 1 && nodes <= JOB_NODES_MAX &&
           (takes_turns || parse_count(argv[3], &think_us)) && think_us <= SECOND / MICROSECOND &&
           (argc == 4 || (parse_count(argv[5], &remote_percent) && remote_percent <= 100));
}

static void print_results(bool as_figures, char **argv)
{
    double commits = after.commits - before.commits;
    double ns = after.ns - before.ns;
    struct network_load busiest = busiest_load();
    if (!as_figures)
        printf("%s %s %s ", argv[1], argv[2], argv[3]);
    printf(as_figures ? "commits_per_s %.0f\nmessages_per_commit %.4g\nbytes_per_commit %.0f\n"
                        "busiest_daemon_percent %.0f\npackets_percent %.0f\nlongest_us %" PRIu64
                        "\n"
                      : "%.0f %.4g %.0f %.0f %.0f %" PRIu64 "\n",
           commits * SECOND / ns, (after.messages - before.messages) / commits,
           (after.bytes - before.bytes) / commits, 100 * (double)busiest.working_ns / ns,
           100 * (double)busiest.packets_ns / ns, after.longest_ns / MICROSECOND);
}

int main(int argc, char **argv)
{
    bool as_figures = argc > 1 && strcmp(argv[1], "--figures") == 0;
    argv += as_figures;
    if (!parse_arguments(argc - as_figures, argv)) {
        fprintf(stderr, "usage: sim_scaling [--figures] rdma|ethernet NODES THINK_US|turns"
                        " [transfers|orders REMOTE_PERCENT]\n"
                        "with 1 to 256 nodes, and a second at most\n");
        return 2;
    }
    /* A simulated poll looks again only after longer than a reply takes. */
    if (takes_turns)
        sim_spin_ns = 0;
    memory_init(false, on_crash);
    struct ending ending = simulate(
        &(struct schedule){.slice_blocks = SLICE_BLOCKS, .limit_ns = 3600 * SECOND}, direct);
    if (ending.failure[0]) {
        fprintf(stderr, "sim_scaling: %s\n", ending.failure);
        return 1;
    }
    print_results(as_figures, argv);
    return 0;
}
