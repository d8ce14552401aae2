#include "tests/sim/scenario.h"

#include <inttypes.h>

struct scenario scenario;
uint64_t events[EVENTS];

const char *const event_names[EVENTS] = {
    [EVENT_COMMITS] = "commits",
    [EVENT_RETRIES] = "retries",
    [EVENT_TRAPS] = "traps",
    [EVENT_TOKEN_MOVES] = "token moves",
    [EVENT_MESSAGES] = "messages",
    [EVENT_FORWARDED] = "commits sent to the holder",
    [EVENT_OUTDATED] = "sent commits that were outdated",
    [EVENT_MISSED] = "sent commits that missed the token",
    [EVENT_GAVE_UP] = "sent commits that missed it too often",
    [EVENT_REFUSED] = "sent commits that were refused",
    [EVENT_RELAYED] = "arrivals relayed by the holder",
    [EVENT_REDUCED_WITHOUT] = "reductions without a rank that had gone",
    [EVENT_ADDRESSES_PASSED] = "addresses that only a collective call passed on",
    [EVENT_MERGED] = "commits merged into later notices",
    [EVENT_STALLS] = "holders stalled",
    [EVENT_STRUCK_ASKED] = "ranks struck before their commit was sent",
    [EVENT_STRUCK_SENT] = "ranks struck before the verdict",
    [EVENT_STRUCK_DECIDED] = "ranks struck between the verdict and the commit",
    [EVENT_STRUCK_LOCKING] = "ranks struck while sending for a lock",
    [EVENT_STRUCK_ARRIVING] = "ranks struck while sending for a barrier",
    [EVENT_STRUCK_CLAIMING] = "ranks struck while sending for a block",
    [EVENT_DEAD_IN_FLIGHT] = "deaths that waited for a verdict",
    [EVENT_BANNED_IN_FLIGHT] = "bans that waited for a verdict",
    [EVENT_AWAITS] = "calls of dsm_await",
    [EVENT_FULL_HEAPS] = "allocations that a full heap refused",
    [EVENT_FULL_LOGS] = "commits that waited for a full log",
    [EVENT_ONE_SIDED] = "pages read one-sided",
    [EVENT_TRIMMED_LOGS] = "logs trimmed",
    [EVENT_FOLDED_IMAGES] = "page images folded",
    [EVENT_FREED_BY_COUNT] = "objects freed by count",
    [EVENT_FREED_BY_LOCAL] = "objects freed by a local trace",
    [EVENT_FREED_BY_GLOBAL] = "objects freed by a global trace",
    [EVENT_BACKPACK_LINKS] = "backlinks checked in backpacks",
    [EVENT_KILLS] = "ranks killed",
    [EVENT_KILLS_RESERVING] = "ranks killed with the token reserved",
    [EVENT_KILLS_WRITING] = "ranks killed while writing a commit",
    [EVENT_KILLS_INSTALLING] = "ranks killed while installing a commit",
    [EVENT_STOPS] = "ranks stopped",
    [EVENT_BANS] = "ranks banned",
    [EVENT_LOCKS_INHERITED] = "locks taken from the dead",
    [EVENT_HEALED_PARTITIONS] = "partitions that healed",
    [EVENT_LOST_NODES] = "jobs ended by a lost node or link",
    [EVENT_CLEAN_STOPS] = "traces put off by a distance",
    [EVENT_MOVED] = "objects moved",
    [EVENT_MIGRATED] = "objects moved to another node",
    [EVENT_SEPARATED] = "objects moved to a page of their own",
    [EVENT_PINS] = "movable objects pinned",
    [EVENT_OLD_COPIES_READ] = "old copies read",
    [EVENT_FREED_BY_TRAIN] = "objects freed with their train",
    [EVENT_CHECKPOINTS] = "checkpoints",
    [EVENT_SEGMENTS_READ] = "segments read from a disk",
    [EVENT_PAGES_EVICTED] = "pages evicted by ranks",
    [EVENT_DEFERRED] = "links put on delta lists",
    [EVENT_MERGES] = "delta lists merged",
    [EVENT_PARTITION_TRACES] = "partition traces",
    [EVENT_FREED_BY_PARTITION] = "objects freed by a partition trace",
    [EVENT_MARKINGS] = "markings after traces gave up",
    [EVENT_FREED_BY_MARKING] = "objects freed by a marking",
    [EVENT_CRASHES_ANYWHERE] = "crashes at any moment",
    [EVENT_CRASHES_RECOVERING] = "crashes in recovery",
    [EVENT_CRASHES_CHECKPOINTING] = "crashes in a checkpoint",
    [EVENT_CRASHES_JOURNALED] = "crashes between a journal and its verdict",
    [EVENT_CRASHES_SWEEPING] = "crashes in a sweep",
    [EVENT_CRASHES_MARKING] = "crashes in a marking",
    [EVENT_CRASHES_MOVING] = "crashes among moves",
    [EVENT_BACKUPS] = "backups restored",
    [EVENT_RESHARDS] = "reshards",
    [EVENT_CRASHES_RESHARDING] = "crashes in a reshard, before its decision",
    [EVENT_CRASHES_SWITCHING] = "crashes in a reshard, from its decision on",
    [EVENT_DISK_FAILURES] = "jobs that a failed disk stopped",
    [EVENT_HARMED_WRITES] = "unflushed changes lost or torn",
    [EVENT_LOST_COMMITS] = "DSM_NOSYNC commits lost",
    [EVENT_UNDONE_READS] = "reads of unflushed commits that were lost",
    [EVENT_ARRAY_MOVES] = "array pages that moved to their writer",
    [EVENT_ARRAY_DROPS] = "copies of array pages dropped",
    [EVENT_ARRAY_UNTRACKED] = "untracked copies of array pages",
    [EVENT_ARRAY_UNCHANGED] = "untracked copies found up to date",
    [EVENT_ARRAY_FORESEEN] = "phases that began by fetching array pages",
    [EVENT_ARRAY_PROBES] = "array pages probed",
    [EVENT_ARRAY_IDLE] = "idle array pages to protect",
    [EVENT_ARRAY_FORWARDED] = "fetches passed on by a past owner",
    [EVENT_ARRAY_DEMOTED] = "partitions demoted",
    [EVENT_ARRAY_PROMOTED] = "partitions promoted",
    [EVENT_ARRAY_LEFTOVERS] = "commits of stores made after a demotion",
    [EVENT_ARRAY_LATE] = "messages about a freed array",
    [EVENT_ARRAY_AWAITS] = "calls of dsm_await on an array",
    [EVENT_ARRAY_LOOKS] = "snapshots of an array by a tool",
    [EVENT_ARRAY_CHILDREN] = "reads of an array by a forked child",
    [EVENT_ARRAY_VETOES] = "promotions that an old snapshot put off",
    [EVENT_ARRAY_DELAYS] = "delays aimed at a release or a switch",
    [EVENT_ARRAY_STRUCK] = "ranks struck while asking about an array",
    [EVENT_ARRAY_COPIES] = "copies of array pages compared at the end",
    [EVENT_RACES] = "races on array bytes decided",
    [EVENT_BROKEN_JOBS] = "jobs that a rank left early",
    [EVENT_LEASED] = "commits under leases",
    [EVENT_LEASED_LOCKS] = "locks taken under leases",
    [EVENT_CALLBACKS] = "terms that were called back",
    [EVENT_KILLED_UNSEALED] = "ranks killed between writing a record and sealing it",
    [EVENT_KILLED_SEALED] = "ranks killed straight after sealing a record",
    [EVENT_KILLED_LOCKING] = "ranks killed with a leased lock",
    [EVENT_KILLED_FLUSHING] = "ranks killed in their own flush",
    [EVENT_KILLED_CALLING_BACK] = "ranks killed while calling another back",
    [EVENT_KILLED_LEASING] = "ranks killed while installing a lease",
    [EVENT_STOPPED_UNSEALED] = "ranks stopped between writing a record and sealing it",
    [EVENT_STOPPED_SEALED] = "ranks stopped straight after sealing a record",
    [EVENT_STOPPED_LOCKING] = "ranks stopped with a leased lock",
    [EVENT_STOPPED_FLUSHING] = "ranks stopped in their own flush",
    [EVENT_STOPPED_CALLING_BACK] = "ranks stopped while calling another back",
    [EVENT_STOPPED_LEASING] = "ranks stopped while installing a lease",
    [EVENT_DEAD_FLUSHING] = "flushes sent for a rank that had ended",
    [EVENT_BANNED_FLUSHING] = "flushes sent for a banned rank",
    [EVENT_GONE_LOCKING] = "flushes with leased locks of a dead or banned rank",
    [EVENT_STRUCK_FLUSH] = "ranks struck with a flush in flight",
    [EVENT_FLUSHES_MISSED] = "flushes that missed the token",
    [EVENT_FLUSHES_GAVE_UP] = "flushes that missed it too often",
    [EVENT_FLUSHES_HELD] = "looks at a flush that waited for a full log",
    [EVENT_KEPT_FLUSHES] = "flushes whose bytes stayed at their home",
    [EVENT_COMMON_COMMITS] = "commits packed once for all peers",
    [EVENT_CALLED_BACK_OPEN] = "commits that found their term called back",
    [EVENT_RESUMED] = "terms that the holder resumed",
    [EVENT_ESCAPES] = "confined transactions that left their leases",
    [EVENT_LATE_ESCAPES] = "confined transactions that left after the log was trimmed",
    [EVENT_FULL_RINGS] = "commits that found their ring full",
    [EVENT_RINGS_WRAPPED] = "rings that wrapped",
    [EVENT_LEASED_FREED] = "partitions freed in their holder's term",
    [EVENT_AHEAD_REUSED] = "partitions used again after pending commits were freed with them",
    [EVENT_LEASED_WHEN_FULL] = "allocations under leases in a full heap",
    [EVENT_LARGE_NOTES] = "large objects among commits under leases",
    [EVENT_LEASED_PROMOTED] = "partitions promoted in leased seeds",
    [EVENT_LEASED_DEMOTED] = "partitions demoted in leased seeds",
    [EVENT_NINTH_LOCKS] = "locks taken with every leased one in use",
    [EVENT_TWIN_LOCKS] = "locks taken in the place of a leased one",
    [EVENT_OWN_OPERATIONS] = "operations in runs on own data",
    [EVENT_NOTES_COLLECTED] = "dropped objects that a collection had to free",
    [EVENT_RACED_FORK] = "runs aimed at a long fork",
    [EVENT_RACED_CROSSING] = "runs aimed at crossing writes",
    [EVENT_RACED_TABLE] = "runs aimed at a write to the shared table",
    [EVENT_RACED_BARRIER] = "runs aimed at a barrier",
    [EVENT_RACED_LOCK] = "runs aimed at another rank's lock",
    [EVENT_RACED_LATEST] = "runs aimed at DSM_LATEST",
    [EVENT_RACED_COLLECT] = "runs aimed at dsm_gc_collect",
    [EVENT_RACED_TOOL] = "runs aimed at a tool that attaches",
    [EVENT_RACED_POLL] = "runs aimed at a reader that polls",
    [EVENT_RACED_AWAIT] = "runs aimed at dsm_await",
    [EVENT_RACED_IRREVOCABLE] = "runs aimed at an irrevocable transaction",
    [EVENT_RACED_OPEN] = "runs aimed at a long transaction",
    [EVENT_RACED_MOVE] = "runs aimed at moves",
    [EVENT_RACED_REFERENCE] = "runs aimed at a new reference",
    [EVENT_RACED_FAULT] = "runs aimed at a death or a stop",
    [EVENT_RACED_ESCAPE] = "runs aimed at a late look outside the leases",
    [EVENT_RACED_REUSE] = "runs aimed at a partition that is used again",
    [EVENT_RACED_PHASES] = "runs aimed at plain phases on leased pages",
    [EVENT_RACED_MANY_LOCKS] = "runs aimed at many locks at once",
    [EVENT_RACED_OTHER_WORK] = "runs aimed at other work",
};

/* About ten times what the longest of 400 seeds takes. */
enum { BLOCKS_MAX = 1000 * 1000 * 1000 };

static uint64_t state;

static uint32_t below(uint32_t limit)
{
    return (uint32_t)(hash_u64(++state) % limit);
}

#define ONE_OF(...)                                                                                \
    ({                                                                                             \
        const uint64_t choices[] = {__VA_ARGS__};                                                  \
        choices[below(COUNT_OF(choices))];                                                         \
    })

/* Each run leaves some kinds of work out, so that the others meet more often. */
static void choose_work(void)
{
    scenario.operations = 8 + below(32);
    scenario.phases = below(3) == 0 ? 2 + below(PHASES_MAX - 1) : 0;
    scenario.weights[WORK_LISTS] = (uint32_t)ONE_OF(1, 4, 16);
    scenario.weights[WORK_GRAPH] = (uint32_t)ONE_OF(0, 8, 16, 32);
    scenario.weights[WORK_SHEET] = (uint32_t)ONE_OF(0, 0, 2);
    scenario.weights[WORK_LOCK] = (uint32_t)ONE_OF(0, 0, 4);
    scenario.weights[WORK_COLLECT] = (uint32_t)ONE_OF(0, 1, 3);
    scenario.sheet_bytes = ONE_OF(1, 12, 12, 136) * KIB;
    scenario.dawdle_ns_max = ONE_OF(20, 2000, 20000) * MICROSECOND;
    scenario.log_kib = ONE_OF(1, 1, 8, KIB);
    scenario.collects_by_itself = below(8) == 0;
}

static void choose_storage(void)
{
    scenario.lives = 2 + below(LIVES_MAX - 1);
    scenario.operations = 6 + scenario.operations / 2;
    /* Many ranks that share a tiny cache cost more than all other seeds together. */
    scenario.ranks -= scenario.ranks > 4 && below(4) ? 2 : 0;
    scenario.mishap = MISHAP_NONE;
    scenario.collector_wait_ns = ONE_OF(1, 1, 10) * MILLISECOND;
    scenario.cache_bytes = ONE_OF(0, 2, 4, 8, 8, 16) * 64 * KIB;
    scenario.checkpoint_bytes = ONE_OF(32, 256, 256, 65536) * KIB;
    scenario.delta_bytes = ONE_OF(0, 96, 4096, 4096);
    scenario.view_bytes = ONE_OF(0, 0, 64, 256) * KIB;
    scenario.flush_ns_max = ONE_OF(100, 2000, 30000) * MICROSECOND;
}

/* A sixth of the seeds store their heap. */
static void choose_heap(void)
{
    scenario.lives = 1;
    scenario.keeps_going = true;
    scenario.collector_wait_ns = ONE_OF(1, 10, 100) * MILLISECOND;
    scenario.movable_quarters = (uint32_t)ONE_OF(0, 0, 3, 4);
    scenario.is_stored = below(6) == 0;
    if (scenario.is_stored)
        choose_storage();
    if (scenario.is_stored || scenario.movable_quarters) {
        scenario.weights[WORK_GRAPH] = (uint32_t)ONE_OF(16, 32);
        scenario.weights[WORK_COLLECT] = (uint32_t)ONE_OF(0, 2, 2, 4);
        scenario.collects_by_itself = below(4) == 0;
    }
}

/* The arrays take the place of most other work. The first rank to go ends the job, so few do. */
static void choose_sharing(void)
{
    scenario.is_shared = true;
    scenario.keeps_going = false;
    scenario.operations = 1 + scenario.operations / 16;
    scenario.movable_quarters = 0;
    scenario.fills_heap = scenario.collects_by_itself = false;
    scenario.array_phases = 4 + below(20);
    scenario.array_transactions = (uint32_t)ONE_OF(0, 2, 4, 8);
    scenario.array_locks = (uint32_t)ONE_OF(0, 4, 16);
    scenario.array_drops = (uint32_t)ONE_OF(0, 0, 4);
    scenario.victims = scenario.victims && below(2);
    scenario.leaving_phase = below(12) == 0 ? 1 + below(scenario.array_phases) : 0;
    scenario.phases = scenario.leaving_phase ? 0 : scenario.phases / 3;
    scenario.laps = 0;
    scenario.mishap = scenario.mishap && below(2) ? MISHAP_PARTITION_HEALS : scenario.mishap;
    scenario.is_watched = scenario.mishap <= MISHAP_PARTITION_HEALS && below(3) == 0;
}

/* Runs on own data take the place of most other work. Long pauses are rare here, since no commit
 * would stay pending through them. */
static void choose_leasing(void)
{
    scenario.is_leased = true;
    scenario.ranks -= scenario.ranks > 4 && below(4) ? 2 : 0;
    scenario.victims = (uint32_t)min_u64(scenario.victims, scenario.ranks);
    scenario.operations /= 16;
    scenario.phases = scenario.laps = 0;
    scenario.schedule.pause_ns_max = ONE_OF(1, 10, 10, 10, 300, 300, 12000) * MICROSECOND;
    scenario.rounds = 2 + below(ROUNDS_MAX - 1);
    scenario.first_run = (uint32_t)ONE_OF(40, 100, 100, 300);
    scenario.later_run = (uint32_t)ONE_OF(10, 30, 80);
    scenario.own_weights[OWN_REGISTERS] = (uint32_t)ONE_OF(4, 16, 16);
    scenario.own_weights[OWN_LOCK] = (uint32_t)ONE_OF(0, 0, 2, 8);
    scenario.own_weights[OWN_NOTE] = (uint32_t)ONE_OF(0, 2, 8);
    scenario.own_weights[OWN_GRAPH] = (uint32_t)ONE_OF(0, 0, 1, 3);
    scenario.own_keys = (uint32_t)ONE_OF(1, 4, 6);
    scenario.declared_quarters = (uint32_t)ONE_OF(0, 2, 4, 4);
    scenario.table_quarters = (uint32_t)ONE_OF(0, 1, 4);
    scenario.crosses_one_in = (uint32_t)ONE_OF(0, 0, 200, 30);
    scenario.thinks_one_in = (uint32_t)ONE_OF(1, 4, 32);
    scenario.registers_in_array = below(4) == 0;
    scenario.keeps_going = scenario.victims > 0 || below(2);
    scenario.registers_in_array |= !scenario.keeps_going && below(2);
    scenario.large_one_in = (uint32_t)ONE_OF(0, 0, 32, 6);
}

void scenario_choose(uint64_t seed)
{
    state = hash_u64(seed + 1);
    scenario = (struct scenario){.nodes = (uint32_t)ONE_OF(1, 2, 2, 2, 3, 3, 3, 4, NODES_MAX)};
    scenario.ranks = 2 + below(RANKS_MAX - 1);
    choose_work();
    scenario.victims = below(2) ? below(scenario.ranks + 1) : 0;
    scenario.mishap = scenario.nodes > 1 && below(4) == 0 ? (enum mishap)below(MISHAPS) : 0;
    scenario.network = below(2) ? network_rdma : network_ethernet;
    scenario.network.jitter_ns = ONE_OF(0, 100, 5000) * MICROSECOND;
    scenario.network.read_bytes_max >>= ONE_OF(0, 6);
    scenario.schedule =
        (struct schedule){.seed = seed, .limit_ns = 600 * SECOND, .limit_blocks = BLOCKS_MAX};
    scenario.schedule.slice_blocks = ONE_OF(400, 4000, 40000);
    scenario.schedule.pause_ns_max = ONE_OF(10, 300, 12000) * MICROSECOND;
    choose_heap();
    scenario.weights[WORK_ACCOUNTS] = (uint32_t)ONE_OF(0, 2, 8);
    /* A rank would wait for a dead one for ever. */
    scenario.laps = scenario.victims == 0 && below(2) ? 1 + below(LAPS_MAX) : 0;
    scenario.has_short_log = below(3) == 0;
    scenario.fills_heap = !scenario.is_stored && below(12) == 0;
    scenario.spin_ns = below(8) == 0 ? 100 * MICROSECOND : 0;
    scenario.verifies = below(4) == 0;
    if (!scenario.is_stored && below(10) < 3)
        choose_sharing();
    else if (!scenario.is_stored && below(7) < 3)
        choose_leasing();
    scenario.score_to_ask = (int)ONE_OF(0, 1, 2, 16);
    scenario.pause_max = ONE_OF(1, 8, 64, 512);
}

void scenario_print(FILE *out)
{
    static const char *const mishaps[MISHAPS] = {"no mishap",   "a partition heals",
                                                 "a partition", "a link is cut",
                                                 "a node dies", "a host dies"};
    fprintf(out, "%u nodes, %u ranks, %u victims, %s, %" PRIu64 " us latency", scenario.nodes,
            scenario.ranks, scenario.victims, mishaps[scenario.mishap],
            (uint64_t)(scenario.network.latency_ns / MICROSECOND));
    if (scenario.movable_quarters)
        fprintf(out, ", movable");
    if (scenario.is_stored)
        fprintf(out, ", %u lives, a cache of %" PRIu64 " KiB", scenario.lives,
                (uint64_t)(scenario.cache_bytes / KIB));
    if (scenario.is_shared)
        fprintf(out, ", shared arrays%s", scenario.is_watched ? " and a tool" : "");
    if (scenario.is_leased)
        fprintf(out, ", leased%s%s", scenario.registers_in_array ? " in an array" : "",
                scenario.keeps_going ? "" : ", no --keep-going");
    if (scenario.has_short_log)
        fprintf(out, ", a short log");
    if (scenario.fills_heap)
        fprintf(out, ", fills the heap");
    if (scenario.collects_by_itself)
        fprintf(out, ", collects by itself");
}
