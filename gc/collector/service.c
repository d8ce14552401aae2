#include "gc/collector/service.h"

#include "dsm/base/probes.h"
#include "gc/collector/collector.h"
#include "gc/collector/leader.h"
#include "gc/heap/blocks.h"

#define STEP_NS (100 * MICROSECOND)
enum { SLICES_MAX = 256 };

/* In the order of enum collector_counter. */
const char *const collector_counter_names[] = {
    "gc.freed_count",    "gc.freed_local",      "gc.freed_global",
    "gc.rounds",         "gc.visits",           "gc.backpack_bytes",
    "gc.link_probes",    "gc.busy_ns",          "gc.count_ns",
    "gc.trace_ns",       "gc.step_ns_max",      "gc.freed_partition",
    "gc.freed_marking",  "gc.partition_traces", "gc.markings",
    "gc.deferred_links", "gc.merges",           "gc.trace_sent",
    "gc.trace_received", "gc.clean_stops",      "gc.freed_train",
    "gc.migrated",       "gc.separated",        "gc.move_ns_max",
    "gc.scanned",        "gc.listed",           NULL,
};
_Static_assert(COUNT_OF(collector_counter_names) == COLLECTOR_COUNTERS_END - NODE_COUNTERS + 1,
               "one each");

const char *const heap_gauge_names[] = {
    "heap.objects", "heap.pages", "heap.bytes", "heap.names", "gc.freed", "gc.moved", NULL,
};

uint64_t heap_gauge(const struct store *store, size_t index)
{
    const struct heap_directory *directory = store->service_directory;
    const struct heap_local *local = store->service_area;
    const uint64_t values[] = {
        directory->allocated.objects - directory->freed.objects,
        directory->charged_bytes >> store->geometry.page_shift,
        directory->allocated.bytes - directory->freed.bytes,
        directory->allocated.names - directory->freed.names,
        directory->freed.objects - local->freed_before,
        directory->moved - local->moved_before,
    };
    return values[index];
}

static size_t marks_bytes(const struct collector *collector)
{
    return (collector->node->store.geometry.range / SLOT_BYTES_MIN + 1) * sizeof(mark_t);
}

static int open_in_memory(struct collector *collector)
{
    heap_initialise(&collector->heap);
    pace_open(collector);
    collector->marks = sparse_reserve(marks_bytes(collector), "the marking table");
    if (!collector->marks)
        return last_error_code();
    return backpacks_open(&collector->backpacks, collector->node->store.geometry.backpack_bytes);
}

static int open_stages(struct collector *collector)
{
    for (size_t i = 0; i < STAGES; i++) {
        const struct stage *stage = collector_stages[i];
        if (stage->is_wanted && !stage->is_wanted(collector->heap.store))
            continue;
        collector->stages[i] = *stage;
        collector->log.stage_kinds |= stage->link_kinds;
        int status = stage->open ? stage->open(collector) : 0;
        if (status < 0)
            return status;
    }
    return paging_is_used(&collector->paging) ? 0 : open_in_memory(collector);
}

void *collector_open(struct node *node)
{
    struct collector *collector = allocate_zeroed(sizeof *collector);
    collector->node = node;
    collector->heap = heap_of(&node->store);
    collector->objects = node->store.home_pages;
    collector->log.position = collector->log.progress.position = LOG_START;
    roots_open(collector);
    global_open(collector);
    collector->leader = node->self == LEADER ? leader_new(node->nodes) : NULL;
    if (count_open(collector) < 0 || open_stages(collector) < 0) {
        collector_close(collector);
        return NULL;
    }
    return collector;
}

void collector_close(void *service)
{
    struct collector *collector = service;
    STAGES_TELL(close, collector);
    roots_close(collector);
    count_close(collector);
    trace_close(&collector->trace);
    global_close(collector);
    distances_close(&collector->distances);
    array_free(&collector->sweep.empty_blocks);
    array_free(&collector->queries.answers);
    free(collector->leader);
    backpacks_close(&collector->backpacks);
    if (!paging_is_used(&collector->paging))
        sparse_release(collector->marks, marks_bytes(collector));
    free(collector);
}

/* The stages have rules of their own. */
static const struct message_rule rules[GC_MESSAGES] = {
    [GC_WANT] = {leader_on_message, sizeof(struct want_message), 0},
    [GC_GATHERED] = {leader_on_message, sizeof(struct gathered_message), WORD},
    [GC_IDLE] = {leader_on_message, sizeof(struct idle_report), 0},
    [GC_SWEPT] = {leader_on_message, 0, 0},
    [GC_HELD] = {leader_on_message, 0, 0},
    [GC_CENSUS_WANT] = {leader_on_message, 0, 0},
    [GC_CENSUS_OVER] = {leader_on_message, 0, 0},
    [GC_BEGIN] = {round_on_begin, sizeof(struct begin_message), 0},
    [GC_URGENT] = {round_on_urgent, sizeof(struct urgent_message), 0},
    [GC_HORIZON] = {round_on_horizon, sizeof(struct horizon_message), 0},
    [GC_PROBE] = {round_on_probe, 0, 0},
    [GC_RESOLVE] = {round_on_probe, 0, 0},
    [GC_SWEEP] = {round_on_sweep, 0, 0},
    [GC_END] = {round_on_end, 0, 0},
    [GC_CENSUS_GRANT] = {census_on_message, 0, 0},
    [GC_DROP] = {global_on_items, 0, sizeof(union search_item)},
    [GC_QUERY] = {global_on_items, 0, sizeof(union search_item)},
    [GC_LIVE] = {global_on_items, 0, sizeof(union search_item)},
    [GC_ROOTS] = {roots_on_roots, 0, WORD},
    [GC_CENSUS_RECORDS] = {census_on_message, 0, sizeof(struct link_op)},
    [GC_CENSUS_SENT] = {census_on_message, 0, 0},
    [GC_BORROW] = {room_on_borrow, 0, sizeof(struct block_sort)},
    [GC_LENT] = {room_on_lent, 0, WORD},
    [GC_RETURN] = {room_on_return, WORD, 0},
    [GC_READER] = {room_on_reader, sizeof(struct reader), 0},
};

bool collector_message(void *service, uint32_t peer, uint32_t kind, const uint64_t *words,
                       size_t count)
{
    struct collector *collector = service;
    if (kind >= GC_MESSAGES)
        return false;
    const struct message_rule *rule = &rules[kind];
    for (size_t i = 0; i < STAGES && !rule->handle; i++)
        rule = collector->stages[i].rules ? &collector->stages[i].rules[kind] : rule;
    size_t list_bytes = count * WORD - rule->head_bytes;
    size_t items = rule->item_bytes ? list_bytes / rule->item_bytes : 0;
    return rule->handle && count * WORD >= rule->head_bytes &&
           items * rule->item_bytes == list_bytes &&
           rule->handle(collector, &(struct received){peer, kind, words, items});
}

static uint64_t step_stages(struct collector *collector, uint64_t now_ns)
{
    uint64_t due_ns = NEVER;
    for (size_t i = 0; i < STAGES; i++)
        if (collector->stages[i].step)
            due_ns = min_u64(due_ns, collector->stages[i].step(collector, now_ns));
    return due_ns;
}

uint64_t collector_step(void *service, uint64_t now_ns)
{
    struct collector *collector = service;
    uint64_t started_ns = node_now_ns(collector->node);
    uint64_t elapsed_ns = 0;
    bool more = true;
    bool is_paused = pace_is_paused(collector, now_ns);
    collector->paging.step_loads = 0;
    /* A slice takes ten times longer on memory that is touched for the first time. */
    for (int slices = 0; more && slices < SLICES_MAX && elapsed_ns < STEP_NS &&
                         !paging_step_is_spent(&collector->paging);
         slices++) {
        more = census_step(collector) || links_step(collector, NEVER) || collector->census.listing;
        more |= !is_paused && round_step(collector);
        elapsed_ns = node_now_ns(collector->node) - started_ns;
    }
    global_flush(collector);
    room_step(collector);
    uint64_t stages_due_ns = step_stages(collector, now_ns);
    if (!is_paused)
        pace_worked(collector, now_ns, elapsed_ns, more);
    uint64_t due_ns =
        min_u64(pace_step(collector, now_ns), is_paused ? collector->pace.paused_until_ns : NEVER);
    PROBE(collector_step, collector->node->self, elapsed_ns);
    *counter_of(collector, COUNT_BUSY_NS) += elapsed_ns;
    *counter_of(collector, COUNT_STEP_NS_MAX) =
        max_u64(*counter_of(collector, COUNT_STEP_NS_MAX), elapsed_ns);
    *counter_of(collector, COUNT_BACKPACK_BYTES) = collector->backpacks.bytes;
    *counter_of(collector, COUNT_LINK_PROBES) = collector->backpacks.probes;
    return more ? now_ns : min_u64(due_ns, is_paused ? NEVER : stages_due_ns);
}

struct log_mark collector_progress(const void *service)
{
    return ((const struct collector *)service)->log.progress;
}

/* The slot's last commits are in the log, and its roots went with it. */
void collector_slot_silenced(void *service, uint32_t slot)
{
    roots_slot_silenced(service, slot);
}

void collector_slot_left(void *service, uint32_t slot)
{
    sweep_disown(service, slot);
    census_slot_left(service, slot);
}
