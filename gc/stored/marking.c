#include "gc/stored/marking.h"

#include "dsm/store/pages.h"
#include "gc/collector/count.h"
#include "gc/collector/global.h"
#include "gc/heap/types.h"
#include "gc/stored/deltas.h"
#include "gc/stored/journal.h"

enum {
    /* A trace's entry takes 32 bytes, so its tables get an eighth of the cache. */
    TRACE_ENTRIES_A_SEGMENT = PARTITION_BYTES / 8 / 32,
    TRACE_LOADS_A_SEGMENT = 2,
    SCANS_A_ROUND_MIN = 64,
    SCAN_COST = 32,
    /* Markings that nobody waits for take one part in this many of the time. */
    REST_FACTOR = 4,
};
#define REST_MIN_NS SECOND

bool marking_stops_trace(struct stored *stored, uint64_t field)
{
    const struct collector *collector = stored->collector;
    if (stored->cache_segments == NEVER)
        return false;
    bool local = is_home(collector->heap.store, field);
    uint64_t entries = collector->trace.open.count;
    if (!local)
        entries += collector->global.waiting.count + collector->global.remote.count +
                   collector->global.dependants.count;
    if (entries < stored->cache_segments * TRACE_ENTRIES_A_SEGMENT &&
        (!local || !stored_is_cold(stored, heap_locate(&collector->heap, field).object) ||
         stored->trace_loads++ < stored->cache_segments * TRACE_LOADS_A_SEGMENT))
        return false;
    if (!stored->marking.wanted)
        journal_add(stored, LINK_GAVE_UP, 0, 0);
    stored->marking.wanted = true;
    return true;
}

/* One that began earlier has shaded garbage that is newer than it. */
bool marking_is_due(const struct stored *stored, enum collection_level level, bool wanted)
{
    if (level != COLLECT_ROUTINE)
        return wanted || stored->marking.active;
    return wanted && !stored->marking.active &&
           node_now_ns(stored->collector->node) >= stored->marking.due_ns;
}

void marking_begin(struct stored *stored)
{
    const struct collector *collector = stored->collector;
    stored_clear(stored, stored->marking.bits,
                 round_up(collector->heap.directory->blocks_end * sizeof *stored->marking.bits,
                          PARTITION_BYTES));
    stored->marking.blocks.count = stored->marking.large = 0;
    stored->marking.wanted = false;
    stored->marking.active = true;
    stored->marking.began_ns = node_now_ns(collector->node);
}

void marking_end(struct stored *stored)
{
    uint64_t now_ns = node_now_ns(stored->collector->node);
    uint64_t took_ns = stored->marking.began_ns ? now_ns - stored->marking.began_ns : 0;
    stored->marking.active = false;
    stored->marking.due_ns = now_ns + max_u64(REST_MIN_NS, REST_FACTOR * took_ns);
    array_free(&stored->marking.blocks);
}

static struct marking_bits *bits_of(struct stored *stored, uint64_t block)
{
    stored_reach(stored, &stored->marking.bits[block], sizeof *stored->marking.bits);
    return &stored->marking.bits[block];
}

static bool has_references(const struct heap *heap, const struct place *place)
{
    if (kind_is_small(place->kind))
        return place->kind != BLOCK_PLAIN;
    return type_at(heap, heap->blocks[place->block].type)->field_count > 0;
}

void marking_shade(struct stored *stored, uint64_t object)
{
    const struct heap *heap = &stored->collector->heap;
    struct place place = heap_locate(heap, object);
    if (place.kind == BLOCK_UNUSED || !is_home(heap->store, place.object))
        return;
    struct marking_bits *bits = bits_of(stored, place.block);
    if (slot_bit(&bits->reached, place.slot))
        return;
    set_slot_bit(&bits->reached, place.slot);
    if (!has_references(heap, &place))
        return;
    set_slot_bit(&bits->grey, place.slot);
    if (!bits->grey.words[SLOT_WORDS - 1])
        *array_push(&stored->marking.blocks) = place.block;
    bits->grey.words[SLOT_WORDS - 1] = 1;
}

void marking_blacken(struct stored *stored, uint64_t object)
{
    struct place place = heap_locate(&stored->collector->heap, object);
    set_slot_bit(&bits_of(stored, place.block)->reached, place.slot);
}

bool marking_is_white(struct stored *stored, uint64_t object)
{
    struct place place = heap_locate(&stored->collector->heap, object);
    return !slot_bit(&bits_of(stored, place.block)->reached, place.slot);
}

struct scan {
    struct stored *stored;
    uint64_t start; /* of the object's bytes */
};

static inline void shade_target(void *context, uint64_t at)
{
    const struct scan *scan = context;
    struct collector *collector = scan->stored->collector;
    const struct store *store = collector->heap.store;
    const word_t *field = (const word_t *)(collector->objects + scan->start + at);
    uint64_t offset = __atomic_load_n(field, __ATOMIC_RELAXED) - store->geometry.base;
    if (offset >= store->geometry.range)
        return;
    struct place target = heap_locate(&collector->heap, offset);
    uint32_t home = target.kind == BLOCK_UNUSED ? NO_HOME : home_of(store, target.object);
    if (home == collector->node->self)
        marking_shade(scan->stored, target.object);
    else if (home != NO_HOME)
        global_post(collector, home, GC_SHADE, (struct link_pair){target.object, 0});
}

static void scan_fields(struct stored *stored, uint64_t object, uint64_t shape, uint64_t from,
                        uint64_t to)
{
    struct collector *collector = stored->collector;
    stored_reach(stored, collector->objects + object + HEADER_BYTES + from, to - from);
    type_each_reference(type_at(&collector->heap, shape_type(shape)), shape_count(shape), from, to,
                        shade_target, &(struct scan){stored, object + HEADER_BYTES});
}

/* The fields are read ahead of the log, so the cut of a link that a scan missed is still to come.
 * The scan counts as an item on its way, so that the leader asks everyone again after that. */
static void note_scan(struct stored *stored)
{
    struct collector *collector = stored->collector;
    stored->marking.seen_seq = node_newest_seq(collector->node);
    stored->marking.scans_left -= stored->marking.scans_left > 0;
    collector->round.sent++;
    collector->round.received++;
}

static void scan_small(struct stored *stored, uint64_t block)
{
    struct collector *collector = stored->collector;
    const struct size_class *sizes = &size_classes[collector->heap.blocks[block].size_class];
    struct slot_bits *grey = &bits_of(stored, block)->grey;
    for (size_t word = 0; word < SLOT_WORDS - 1;) {
        if (!grey->words[word]) {
            word++;
            continue;
        }
        uint32_t slot = (uint32_t)(word * 64) + (uint32_t)__builtin_ctzll(grey->words[word]);
        uint64_t object = (block << PARTITION_SHIFT) + (uint64_t)slot * sizes->slot_bytes;
        clear_slot_bit(grey, slot);
        if (slot >= sizes->slots || !living_mark(collector, object))
            continue;
        stored_reach(stored, collector->objects + object, HEADER_BYTES);
        scan_fields(stored, object, header_address(collector, object)->shape, 0,
                    sizes->slot_bytes - HEADER_BYTES);
        word = 0;
    }
}

/* A partition's worth at a time. It stays grey meanwhile. Returns whether it is done. */
static bool scan_large(struct stored *stored, uint64_t block)
{
    struct collector *collector = stored->collector;
    const struct store *store = collector->heap.store;
    const struct block *about = &collector->heap.blocks[block];
    uint64_t object = block << PARTITION_SHIFT;
    uint64_t *scanned = &stored->marking.large_scanned;
    if (about->kind != BLOCK_LARGE || (block > 0 && !living_mark(collector, object)))
        return true;
    *scanned = stored->marking.large == block + 1 ? *scanned : 0;
    stored->marking.large = block + 1;
    uint64_t start = object + HEADER_BYTES;
    uint64_t until = min_u64(round_up(start + *scanned + 1, PARTITION_BYTES) - start, about->bytes);
    uint64_t pages = PARTITION_BYTES >> store->geometry.page_shift;
    uint64_t shape =
        shape_of(about->type, about->bytes / type_at(&collector->heap, about->type)->size);
    if (*scanned < until &&
        !pages_are_blank(store, ((start + *scanned) >> PARTITION_SHIFT) * pages, pages))
        scan_fields(stored, object, shape, *scanned, until);
    *scanned = until;
    return until == about->bytes;
}

void marking_ride_along(struct stored *stored, uint64_t partition)
{
    if (!stored->marking.active || !bits_of(stored, partition)->grey.words[SLOT_WORDS - 1])
        return;
    scan_small(stored, partition);
    note_scan(stored);
}

static void finish_block(struct stored *stored, size_t index)
{
    u64_array *blocks = &stored->marking.blocks;
    uint64_t block = blocks->items[index];
    bits_of(stored, block)->grey = (struct slot_bits){0};
    blocks->items[index] = array_pop(blocks);
    if (stored->marking.large == block + 1)
        stored->marking.large = 0;
}

/* A large object that has been begun goes first, since only one place in one is remembered. */
static size_t next_to_scan(const struct stored *stored)
{
    const u64_array *blocks = &stored->marking.blocks;
    size_t index = blocks->count - 1;
    while (stored->marking.large && index > 0 && blocks->items[index] + 1 != stored->marking.large)
        index--;
    return index;
}

int marking_scan_step(struct collector *collector, int budget)
{
    struct stored *stored = collector->stored;
    /* A node that has said that it is idle sends nothing by itself. */
    if (!stored || stored->marking.leg != LEG_MARKING || !collector->round.probed ||
        stored->marking.scans_left == 0 || stored->marking.blocks.count == 0)
        return budget;
    size_t index = next_to_scan(stored);
    uint64_t block = stored->marking.blocks.items[index];
    bool is_ours = is_home(collector->heap.store, block << PARTITION_SHIFT);
    bool small = kind_is_small(collector->heap.blocks[block].kind);
    if (is_ours && small)
        scan_small(stored, block);
    if (!is_ours || small || scan_large(stored, block)) {
        finish_block(stored, index);
    } else {
        stored->marking.blocks.items[index] = *array_last(&stored->marking.blocks);
        *array_last(&stored->marking.blocks) = block;
    }
    note_scan(stored);
    return budget - SCAN_COST;
}

void marking_shade_for_peer(struct stored *stored, uint64_t object)
{
    marking_shade(stored, object);
    journal_add(stored, LINK_SHADE, object, 0);
}

static void shade_all(struct stored *stored, const u64_array *objects)
{
    for (size_t i = 0; i < objects->count; i++) {
        if (living_mark(stored->collector, objects->items[i]))
            marking_shade(stored, objects->items[i]);
        node_make_room(stored->collector->node);
    }
}

static void shade_if_recent(const struct delta *delta, void *context)
{
    if (delta->op.kind == LINK_CUT)
        marking_shade(context, delta->op.object);
}

/* What the round counts as live without a trace. As in a trace, a root that the verdict rests on
 * becomes a suspect. */
static void shade_roots(struct stored *stored)
{
    struct collector *collector = stored->collector;
    for (size_t i = 0; i < stored->marking.roots.count; i++) {
        count_spare_root(collector, stored->marking.roots.items[i]);
        node_make_room(collector->node);
    }
    shade_all(stored, &stored->marking.roots);
    shade_all(stored, &collector->suspects.recent);
    deltas_visit(stored, shade_if_recent, stored);
    marking_shade(stored, ANCHOR_OBJECT);
}

void marking_start_leg(struct stored *stored, enum marking_leg leg)
{
    const struct collector *collector = stored->collector;
    stored->marking.leg = leg;
    stored->marking.reap_block = 1;
    if (leg == LEG_REAPING) {
        stored->marking.completed = true;
        return;
    }
    stored->marking.scans_left = collector->round.level == COLLECT_ROUTINE
                                     ? max_u64(stored->cache_segments, SCANS_A_ROUND_MIN)
                                     : NEVER;
    shade_roots(stored);
}

static int reap(struct stored *stored, uint64_t index)
{
    struct collector *collector = stored->collector;
    const struct block *block = &collector->heap.blocks[index];
    if (block->kind == BLOCK_TAIL || block->objects == 0 ||
        !is_home(collector->heap.store, index << PARTITION_SHIFT))
        return 1;
    const struct size_class *sizes = &size_classes[block->size_class];
    const struct slot_bits *reached = &bits_of(stored, index)->reached;
    bool small = kind_is_small(block->kind);
    int work = 1;
    for (uint32_t slot = 0; slot < (small ? sizes->slots : 1); slot++) {
        uint64_t object = small ? (index << PARTITION_SHIFT) + (uint64_t)slot * sizes->slot_bytes
                                : large_object(index, block->kind);
        if (slot_bit(reached, slot) || !living_mark(collector, object))
            continue;
        doom(collector, object, COUNT_FREED_BY_MARKING);
        work++;
    }
    return work + SCAN_COST / 4;
}

int marking_reap_step(struct collector *collector, int budget)
{
    struct stored *stored = collector->stored;
    while (stored && stored->marking.leg == LEG_REAPING && budget > 0 && !bury_is_due(collector) &&
           stored->marking.reap_block < collector->heap.directory->blocks_end)
        budget -= reap(stored, stored->marking.reap_block++);
    if (stored && stored->marking.reap_block >= collector->heap.directory->blocks_end)
        stored->marking.reap_block = NEVER;
    return budget;
}

void marking_end_round(struct stored *stored)
{
    stored->marking.leg = LEG_NONE;
    stored->marking.completed = false;
    stored->trace_loads = 0;
    array_reset(&stored->marking.roots);
    /* The rest of a marking need not wait for new suspects. */
    stored->collector->suspects.changed |= stored->marking.active;
}
