#include "gc/storage/marking.h"

#include "dsm/store/pages.h"
#include "gc/collector/leader.h"
#include "gc/heap/types.h"
#include "gc/storage/deltas.h"
#include "gc/storage/journal.h"

enum {
    /* A trace's entry takes 32 bytes, so its tables get an eighth of the cache. */
    TRACE_ENTRIES_A_SEGMENT = TUNABLE(TRACE_ENTRIES_A_SEGMENT, PARTITION_BYTES / 8 / 32),
    TRACE_LOADS_A_SEGMENT = 2,
    SCANS_A_ROUND_MIN = TUNABLE(SCANS_A_ROUND_MIN, 64),
    SCAN_COST = 32,
    /* Markings that nobody waits for take one part in this many of the time. */
    PAUSE_FACTOR = 4,
};
#define PAUSE_MIN_NS TUNABLE(PAUSE_MIN_NS, SECOND)

void marking_found_root(struct collector *collector, uint64_t object, bool is_pin)
{
    (void)is_pin;
    if (living_mark(collector, object))
        *array_push(&storage_of(collector)->marking.roots) = object;
}

bool marking_stops_trace(struct collector *collector, uint64_t field)
{
    struct collector_storage *storage = storage_of(collector);
    if (storage->cache_segments == NEVER)
        return false;
    bool local = is_home(collector->heap.store, field);
    uint64_t entries = collector->trace.open.count;
    if (!local)
        entries += collector->global.waiting.count + collector->global.remote.count +
                   collector->global.dependants.count;
    if (entries < storage->cache_segments * TRACE_ENTRIES_A_SEGMENT &&
        (!local ||
         !paging_is_cold(&storage->collector->paging,
                         heap_locate(&collector->heap, field).object) ||
         storage->trace_loads++ < storage->cache_segments * TRACE_LOADS_A_SEGMENT))
        return false;
    if (!storage->marking.wanted)
        journal_add(storage, LINK_GAVE_UP, 0, 0);
    storage->marking.wanted = true;
    return true;
}

/* A marking that began earlier has shaded garbage that is newer than it. */
static bool is_due(const struct collector_storage *storage, enum collection_level level,
                   bool wanted)
{
    if (level != COLLECT_ROUTINE)
        return wanted || storage->marking.active;
    return wanted && !storage->marking.active &&
           node_now_ns(storage->collector->node) >= storage->marking.due_ns;
}

bool marking_extends_search(struct collector *collector, const struct idle_report *totals)
{
    struct collector_storage *storage = storage_of(collector);
    enum marking_phase phase = storage->marking.phase;
    if (phase == MARKING_IDLE && !storage->marking.has_begun &&
        is_due(storage, collector->round.level, totals->wants_marking)) {
        storage->marking.has_begun = true;
        leader_ask_all(collector, GC_BEGIN_MARKING);
    } else if (phase == MARKING_IDLE && storage->marking.active) {
        leader_ask_all(collector, GC_MARK);
    } else if (phase == MARKING_SCANNING && totals->grey_blocks == 0) {
        leader_ask_all(collector, GC_SWEEP_WHITE);
    } else {
        return false;
    }
    return true;
}

void marking_begin(struct collector_storage *storage)
{
    const struct collector *collector = storage->collector;
    paging_clear(&storage->collector->paging, storage->marking.bits,
                 round_up(collector->heap.directory->blocks_end * sizeof *storage->marking.bits,
                          PARTITION_BYTES));
    storage->marking.blocks.count = storage->marking.large = 0;
    storage->marking.wanted = false;
    storage->marking.active = true;
    storage->marking.began_ns = node_now_ns(collector->node);
}

void marking_end(struct collector_storage *storage)
{
    uint64_t now_ns = node_now_ns(storage->collector->node);
    uint64_t took_ns = storage->marking.began_ns ? now_ns - storage->marking.began_ns : 0;
    storage->marking.active = false;
    storage->marking.due_ns = now_ns + max_u64(PAUSE_MIN_NS, PAUSE_FACTOR * took_ns);
    array_free(&storage->marking.blocks);
}

static struct marking_bits *bits_of(struct collector_storage *storage, uint64_t block)
{
    paging_load(&storage->collector->paging, &storage->marking.bits[block],
                sizeof *storage->marking.bits);
    return &storage->marking.bits[block];
}

static bool has_references(const struct heap *heap, const struct place *place)
{
    if (kind_is_small(place->kind))
        return place->kind != BLOCK_PLAIN;
    return type_at(heap, heap->blocks[place->block].type)->field_count > 0;
}

void marking_shade(struct collector_storage *storage, uint64_t object)
{
    const struct heap *heap = &storage->collector->heap;
    struct place place = heap_locate(heap, object);
    if (place.kind == BLOCK_UNUSED || !is_home(heap->store, place.object))
        return;
    struct marking_bits *bits = bits_of(storage, place.block);
    if (slot_bit(&bits->reached, place.slot))
        return;
    set_slot_bit(&bits->reached, place.slot);
    if (!has_references(heap, &place))
        return;
    set_slot_bit(&bits->grey, place.slot);
    if (!bits->grey.is_listed)
        *array_push(&storage->marking.blocks) = place.block;
    bits->grey.is_listed = 1;
}

void marking_blacken_new(struct collector_storage *storage, const struct link_op *op)
{
    for (uint64_t i = 0, object = op->object; i < op->run.count; i++, object += op->run.stride) {
        struct place place = heap_locate(&storage->collector->heap, object);
        if (!*mark_of(storage->collector, object))
            set_slot_bit(&bits_of(storage, place.block)->reached, place.slot);
    }
}

bool marking_is_white(struct collector_storage *storage, uint64_t object)
{
    struct place place = heap_locate(&storage->collector->heap, object);
    return !slot_bit(&bits_of(storage, place.block)->reached, place.slot);
}

struct scan {
    struct collector_storage *storage;
    uint64_t start; /* of the object's bytes */
};

static inline void shade_target(void *context, uint64_t at)
{
    const struct scan *scan = context;
    struct collector *collector = scan->storage->collector;
    const struct store *store = collector->heap.store;
    const word_t *field = (const word_t *)(collector->objects + scan->start + at);
    uint64_t offset = __atomic_load_n(field, __ATOMIC_RELAXED) - store->geometry.base;
    if (offset >= store->geometry.range)
        return;
    struct place target = heap_locate(&collector->heap, offset);
    uint32_t home = target.kind == BLOCK_UNUSED ? NO_HOME : home_of(store, target.object);
    if (home == collector->node->self)
        marking_shade(scan->storage, target.object);
    else if (home != NO_HOME)
        global_post(collector, home, GC_SHADE, (union search_item){.link = {target.object, 0}});
}

static void scan_fields(struct collector_storage *storage, uint64_t object, uint64_t shape,
                        uint64_t from, uint64_t to)
{
    struct collector *collector = storage->collector;
    paging_load(&storage->collector->paging, collector->objects + object + HEADER_BYTES + from,
                to - from);
    type_each_reference(type_at(&collector->heap, shape_type(shape)), shape_count(shape), from, to,
                        shade_target, &(struct scan){storage, object + HEADER_BYTES});
}

/* The fields are read ahead of the log, so the cut of a link that a scan missed is still to come.
 * The scan counts as an item on its way, so that the leader asks everyone again after that. */
static void note_scan(struct collector_storage *storage)
{
    struct collector *collector = storage->collector;
    storage->marking.seen_seq = node_newest_seq(collector->node);
    storage->marking.scans_left -= storage->marking.scans_left > 0;
    global_note_activity(collector);
}

static void scan_small(struct collector_storage *storage, uint64_t block)
{
    struct collector *collector = storage->collector;
    const struct size_class *sizes = &size_classes[collector->heap.blocks[block].size_class];
    struct slot_bits *grey = &bits_of(storage, block)->grey;
    for (size_t word = 0; word < SLOT_WORDS;) {
        if (!grey->words[word]) {
            word++;
            continue;
        }
        uint32_t slot = (uint32_t)(word * 64) + (uint32_t)__builtin_ctzll(grey->words[word]);
        uint64_t object = (block << PARTITION_SHIFT) + (uint64_t)slot * sizes->slot_bytes;
        clear_slot_bit(grey, slot);
        if (slot >= sizes->slots || !living_mark(collector, object))
            continue;
        paging_load(&storage->collector->paging, collector->objects + object, HEADER_BYTES);
        scan_fields(storage, object, header_address(collector, object)->shape, 0,
                    sizes->slot_bytes - HEADER_BYTES);
        word = 0;
    }
}

/* A partition's worth at a time. It stays grey meanwhile. Returns whether it is done. */
static bool scan_large(struct collector_storage *storage, uint64_t block)
{
    struct collector *collector = storage->collector;
    const struct store *store = collector->heap.store;
    const struct block *about = &collector->heap.blocks[block];
    uint64_t object = block << PARTITION_SHIFT;
    uint64_t *scanned = &storage->marking.large_scanned;
    if (about->kind != BLOCK_LARGE || (block > 0 && !living_mark(collector, object)))
        return true;
    *scanned = storage->marking.large == block + 1 ? *scanned : 0;
    storage->marking.large = block + 1;
    uint64_t start = object + HEADER_BYTES;
    uint64_t until = min_u64(round_up(start + *scanned + 1, PARTITION_BYTES) - start, about->bytes);
    uint64_t pages = PARTITION_BYTES >> store->geometry.page_shift;
    uint64_t shape = large_shape(&collector->heap, about);
    if (*scanned < until &&
        !pages_are_blank(store, ((start + *scanned) >> PARTITION_SHIFT) * pages, pages))
        scan_fields(storage, object, shape, *scanned, until);
    *scanned = until;
    return until == about->bytes;
}

void marking_scan_if_grey(struct collector_storage *storage, uint64_t partition)
{
    if (!storage->marking.active || !bits_of(storage, partition)->grey.is_listed)
        return;
    scan_small(storage, partition);
    note_scan(storage);
}

static void finish_block(struct collector_storage *storage, size_t index)
{
    u64_array *blocks = &storage->marking.blocks;
    uint64_t block = blocks->items[index];
    bits_of(storage, block)->grey = (struct slot_bits){0};
    blocks->items[index] = array_pop(blocks);
    if (storage->marking.large == block + 1)
        storage->marking.large = 0;
}

/* A large object that has been begun goes first, since only one place in one is remembered. */
static size_t next_to_scan(const struct collector_storage *storage)
{
    const u64_array *blocks = &storage->marking.blocks;
    size_t index = blocks->count - 1;
    while (storage->marking.large && index > 0 &&
           blocks->items[index] + 1 != storage->marking.large)
        index--;
    return index;
}

int marking_scan_step(struct collector *collector, int budget)
{
    struct collector_storage *storage = storage_of(collector);
    /* A node that has said that it is idle sends nothing by itself. */
    if (storage->marking.phase != MARKING_SCANNING || !collector->round.owes_report ||
        storage->marking.scans_left == 0 || storage->marking.blocks.count == 0)
        return budget;
    size_t index = next_to_scan(storage);
    uint64_t block = storage->marking.blocks.items[index];
    bool is_ours = is_home(collector->heap.store, block << PARTITION_SHIFT);
    bool small = kind_is_small(collector->heap.blocks[block].kind);
    if (is_ours && small)
        scan_small(storage, block);
    if (!is_ours || small || scan_large(storage, block)) {
        finish_block(storage, index);
    } else {
        storage->marking.blocks.items[index] = *array_last(&storage->marking.blocks);
        *array_last(&storage->marking.blocks) = block;
    }
    note_scan(storage);
    return budget - SCAN_COST;
}

/* The sender's checkpoint may have the holder as black, so this is journaled. That goes for an
 * object that is not white too: after a crash, what shaded it first may be gone. */
static void shade_for_peer(struct collector *collector, uint32_t peer, union search_item item)
{
    struct collector_storage *storage = storage_of(collector);
    (void)peer;
    if (!storage->marking.active)
        return;
    marking_shade(storage, item.link.object);
    journal_add(storage, LINK_SHADE, item.link.object, 0);
}

bool marking_on_shade(struct collector *collector, const struct received *message)
{
    return global_receive(collector, message, shade_for_peer);
}

static void shade_all(struct collector_storage *storage, const u64_array *objects)
{
    for (size_t i = 0; i < objects->count; i++) {
        if (living_mark(storage->collector, objects->items[i]))
            marking_shade(storage, objects->items[i]);
        collector_make_room(storage->collector);
    }
}

static void shade_if_recent(const struct delta *delta, void *context)
{
    if (delta->op.kind == LINK_CUT)
        marking_shade(context, delta->op.object);
}

/* What the round counts as live without a trace. As in a trace, a root that the verdict rests on
 * becomes a suspect. */
static void shade_roots(struct collector_storage *storage)
{
    struct collector *collector = storage->collector;
    for (size_t i = 0; i < storage->marking.roots.count; i++) {
        count_suspect_root(collector, storage->marking.roots.items[i]);
        collector_make_room(collector);
    }
    shade_all(storage, &storage->marking.roots);
    shade_all(storage, &collector->suspects.recent);
    deltas_visit(storage, shade_if_recent, storage);
    marking_shade(storage, ANCHOR_OBJECT);
}

bool marking_on_phase(struct collector *collector, const struct received *message)
{
    struct collector_storage *storage = storage_of(collector);
    if (collector->round.phase != ROUND_SEARCHING)
        return false;
    collector->round.owes_report = true;
    if (message->kind == GC_BEGIN_MARKING) {
        storage->marking.beginning_is_due = collector->node->self == LEADER;
        return true;
    }
    enum marking_phase next = message->kind == GC_MARK ? MARKING_SCANNING : MARKING_SWEEPING;
    if (!storage->marking.active || storage->marking.phase + 1 != next)
        return false;
    storage->marking.phase = next;
    storage->marking.sweep_block = 1;
    storage->marking.completed = next == MARKING_SWEEPING;
    if (next == MARKING_SCANNING) {
        storage->marking.scans_left = collector->round.level == COLLECT_ROUTINE
                                          ? max_u64(storage->cache_segments, SCANS_A_ROUND_MIN)
                                          : NEVER;
        shade_roots(storage);
    }
    return true;
}

static int sweep_white(struct collector_storage *storage, uint64_t index)
{
    struct collector *collector = storage->collector;
    const struct block *block = &collector->heap.blocks[index];
    if (block->kind == BLOCK_TAIL || block->objects == 0 ||
        !is_home(collector->heap.store, index << PARTITION_SHIFT))
        return 1;
    const struct size_class *sizes = &size_classes[block->size_class];
    const struct slot_bits *reached = &bits_of(storage, index)->reached;
    bool small = kind_is_small(block->kind);
    int work = 1;
    for (uint32_t slot = 0; slot < (small ? sizes->slots : 1); slot++) {
        uint64_t object = small ? (index << PARTITION_SHIFT) + (uint64_t)slot * sizes->slot_bytes
                                : large_object(index, block->kind);
        if (slot_bit(reached, slot) || !living_mark(collector, object))
            continue;
        garbage_declare(collector, object, COUNT_FREED_BY_MARKING);
        work++;
    }
    return work + SCAN_COST / 4;
}

int marking_sweep_step(struct collector *collector, int budget)
{
    struct collector_storage *storage = storage_of(collector);
    while (storage->marking.phase == MARKING_SWEEPING && budget > 0 &&
           !garbage_is_linked(&collector->garbage) &&
           storage->marking.sweep_block < collector->heap.directory->blocks_end)
        budget -= sweep_white(storage, storage->marking.sweep_block++);
    if (storage->marking.sweep_block >= collector->heap.directory->blocks_end)
        storage->marking.sweep_block = NEVER;
    return budget;
}

void marking_end_round(struct collector *collector)
{
    struct collector_storage *storage = storage_of(collector);
    storage->marking.phase = MARKING_IDLE;
    storage->marking.completed = storage->marking.has_begun = false;
    storage->trace_loads = 0;
    array_reset(&storage->marking.roots);
    /* The rest of a marking need not wait for new suspects. */
    storage->collector->suspects.changed |= storage->marking.active;
}
