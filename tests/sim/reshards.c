#include "tests/sim/reshards.h"

#include "dsm/storage/reshard/reshard.h"
#include "dsm/storage/reshard/survey.h"
#include "dsm/storage/reshard/switch.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/memory.h"
#include "tests/sim/machine/system.h"
#include "tests/sim/scenario.h"

#include <stdio.h>
#include <string.h>

enum { CRASHES_MAX = 4, FLUSHES_A_NODE = 32 };

struct sim_host {
    struct process process;
    enum folder_fit fit;
};

/* Threads that were killed still refer to it. */
static struct attempt {
    const struct options *options;
    struct sim_host hosts[NODES_MAX];
    uint64_t flushes_left; /* until the crash; 0 for none */
    bool awaits_decision;  /* before it counts them */
    bool is_due;
    bool has_copied;
    bool has_decided;
    bool has_failed_disk;
} * attempt;

WRAPPED(files_sync);
int __wrap_files_sync(int fd)
{
    if (attempt && attempt->flushes_left > 0 && !attempt->awaits_decision &&
        --attempt->flushes_left == 0) {
        attempt->is_due = true;
        cluster_notify();
    }
    return __real_files_sync(fd);
}

WRAPPED(switch_decide);
int __wrap_switch_decide(const char *heap, uint32_t node, const struct succession *succession)
{
    attempt->awaits_decision = false;
    attempt->has_decided = true;
    return __real_switch_decide(heap, node, succession);
}

static void report(void *context, const struct reshard_progress *progress)
{
    (void)context;
    REQUIRE(progress->sent_bytes <= progress->heap_bytes, "a node sends more than the whole heap");
    attempt->has_copied = true;
}

static void on_end(struct process *process)
{
    REQUIRE(process->was_killed || !process->last_words[0], "%s ends with: %s", process->name,
            process->last_words);
    descriptors_close(process);
    cluster_notify();
}

static void run_host(void *context)
{
    struct sim_host *host = context;
    const char *heap = attempt->options->heap;
    const struct net_config net = {.self = host->process.host, .nodes = scenario.nodes};
    const struct reshard reshard = {attempt->options, net.self,        net.nodes, NULL, true,
                                    mesh_open(&net),  .report = report};
    must(mesh_connect(reshard.mesh, NULL, 0, NULL));
    int result = reshard_run(&reshard);
    REQUIRE(result == DSM_OK || attempt->has_failed_disk, "resharding: %s", dsm_last_error());
    host->fit =
        result == DSM_OK ? survey_fit(heap, net.self, net.nodes, &(uint64_t){0}) : FIT_WRONG;
    mesh_close(reshard.mesh);
    host->process.last_words[0] = '\0';
    process_end(&host->process, false);
}

/* As a user would, who does not know which of them are stale. The originals stay. */
static void copy_leaving_folders(const char *heap)
{
    for (uint32_t host = scenario.nodes; host < NODES_MAX; host++) {
        char folder[FOLDER_PATH_MAX];
        snprintf(folder, sizeof folder, "%s/node-%u", heap, host);
        disk_copy_folder(host, host % scenario.nodes, folder);
    }
}

static void await_hosts(void)
{
    for (uint32_t host = 0; host < scenario.nodes; host++)
        while (!attempt->is_due && !attempt->hosts[host].process.dead)
            cluster_wait(NEVER);
}

static void crash(void)
{
    attempt->is_due = false;
    events[attempt->has_decided ? EVENT_CRASHES_SWITCHING : EVENT_CRASHES_RESHARDING]++;
    if (one_in(4)) {
        attempt->has_failed_disk = true;
        disk_set_health((uint32_t)random_below(scenario.nodes),
                        one_in(2) ? DISK_IS_FULL : DISK_FAILS_A_FLUSH);
        await_hosts();
    }
    for (uint32_t host = 0; host < scenario.nodes; host++)
        process_end(&attempt->hosts[host].process, true);
    for (uint32_t host = 0; host < NODES_MAX; host++) {
        disk_set_health(host, DISK_WORKS);
        events[EVENT_HARMED_WRITES] += one_in(3) ? 0 : disk_cut_power(host);
    }
}

/* Returns whether it came to its end. */
static bool make_attempt(const struct options *options, bool may_crash)
{
    scenario.nodes = 1 + (uint32_t)random_below(NODES_MAX);
    attempt = allocate_zeroed(sizeof *attempt);
    attempt->options = options;
    attempt->flushes_left = may_crash ? 1 + random_below(FLUSHES_A_NODE * scenario.nodes) : 0;
    attempt->awaits_decision = one_in(2);
    copy_leaving_folders(options->heap);
    system_begin_run();
    network_begin_run(&scenario.network);
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        struct sim_host *host = &attempt->hosts[i];
        process_init(&host->process, "resharding node", i, i, false);
        host->process.ended = on_end;
        thread_start(&host->process, run_host, host);
    }
    await_hosts();
    bool crashes = attempt->is_due;
    if (crashes)
        crash();
    for (uint32_t host = 0; !crashes && host < scenario.nodes; host++)
        REQUIRE(attempt->hosts[host].fit <= FIT_EXACT, "resharding: host %u is not in order", host);
    events[EVENT_RESHARDS] += !crashes && attempt->has_copied;
    attempt = NULL;
    memory_unmap_all();
    return !crashes;
}

void reshards_begin_run(void)
{
    attempt = NULL;
}

void reshards_change_nodes(const struct options *options)
{
    for (uint64_t crashes = random_below(CRASHES_MAX + 1); !make_attempt(options, crashes > 0);)
        crashes--;
    for (uint32_t host = 0; host < scenario.nodes; host++)
        events[EVENT_HARMED_WRITES] += one_in(2) ? 0 : disk_cut_power(host);
}
