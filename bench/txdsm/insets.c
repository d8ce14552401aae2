/* The workload with which Maheshwari's thesis measures delta lists, on a stored heap with a bounded
 * cache. Clusters of objects, in random order, each get their one reference. Most stay in their own
 * page; the rest go an exponentially distributed distance, to partitions that are seldom in memory.
 */
#include "bench/txdsm/job.h"

#include <math.h>
#include <stdlib.h>

struct item {
    struct item *target;
    uint64_t number;
};

enum { CLUSTER = 1024, NEIGHBOURS = 64, DEVIATION = 32768 };

/* Addresses as plain numbers, so that neither they nor reading them involve the heap. */
static uintptr_t *addresses;
static size_t count;

/* Each cluster is kept by an array, which the timed part leaves alone. */
static void build(void)
{
    struct item ***clusters = must_have(dsm_new_refs(count / CLUSTER));
    must(dsm_bind("/bench/clusters", clusters));
    for (size_t first = 0; first < count; first += CLUSTER) {
        DSM_TX(DSM_NOSYNC) {
            struct item **items = clusters[first / CLUSTER] = must_have(dsm_new_refs(CLUSTER));
            for (size_t i = 0; i < CLUSTER; i++) {
                items[i] = must_have(dsm_new(DSM_TYPE(struct item, target), 1));
                items[i]->number = first + i;
                addresses[first + i] = (uintptr_t)items[i];
            }
        }
    }
    must(dsm_gc_collect());
}

static size_t target_of(size_t number, double cross_fraction)
{
    uint64_t random = scramble(number);
    if (random_fraction(&random) >= cross_fraction / (1 - exp(-1)))
        return number - number % NEIGHBOURS + random_below(&random, NEIGHBOURS);
    size_t distance = (size_t)(-log(1 - random_fraction(&random)) * DEVIATION) % count;
    return (number + (random_next(&random) % 2 ? distance : count - distance)) % count;
}

static void link_clusters(double cross_fraction)
{
    size_t clusters = count / CLUSTER, *order = allocate(clusters, sizeof *order);
    uint64_t random = random_seed(0);
    for (size_t i = 0; i < clusters; i++) {
        size_t other = random_below(&random, (uint32_t)i + 1);
        order[i] = order[other];
        order[other] = i;
    }
    for (size_t i = 0; i < clusters; i++) {
        DSM_TX(DSM_DECLARED) {
            for (size_t number = order[i] * CLUSTER; number < (order[i] + 1) * CLUSTER; number++)
                DSM_SET(((struct item *)addresses[number])->target,
                        (struct item *)addresses[target_of(number, cross_fraction)]);
        }
    }
    free(order);
}

static double disk_operations(void)
{
    return counter("disk.reads") + counter("disk.writes");
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    count = setting_count("clusters", 1024, 1, 1 << 20) * CLUSTER;
    double cross_fraction = (double)setting_count("cross_permille", 75, 0, 600) / 1000;
    team_start();
    addresses = allocate(count, sizeof *addresses);
    build();
    double before = disk_operations(), start_s = now_s();
    link_clusters(cross_fraction);
    /* It returns only once the node has read every link operation. */
    must(dsm_gc_collect());
    report("elapsed_ms", (now_s() - start_s) * 1e3);
    report("disk_operations", disk_operations() - before);
    report("deferred_links", counter("gc.deferred_links"));
    DSM_TX(DSM_READONLY) {
        for (size_t number = 0; number < count; number++)
            CHECK_ANSWER((uintptr_t)((struct item *)addresses[number])->target ==
                             addresses[target_of(number, cross_fraction)],
                         "object %zu refers to the wrong one", number);
    }
    free(addresses);
    team_finish();
    return 0;
}
