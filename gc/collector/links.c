#include "gc/collector/links.h"

#include "gc/collector/marks.h"

enum { BUDGET = 64, OP_COST = 1, PREFETCH_OPS = 8 };

static inline void touch(struct collector *collector, uint64_t object, uint32_t seq,
                         u64_array *suspects)
{
    struct header *header = header_of(collector, object);
    header->touched = seq;
    if (header->link_high & HEADER_SUSPECT)
        return;
    header->link_high |= HEADER_SUSPECT;
    *array_push(suspects) = object;
}

static inline uint32_t commit_being_read(const struct collector *collector)
{
    return (uint32_t)collector->log.progress.seq + 1;
}

static inline bool stage_takes(struct collector *collector, const struct link_op *op)
{
    if (op->kind >= 32 || likely(!(collector->log.stage_kinds >> op->kind & 1)))
        return false;
    for (size_t i = 0; i < STAGES; i++)
        if (collector->stages[i].link_kinds >> op->kind & 1 &&
            collector->stages[i].takes_link(collector, op))
            return true;
    return false;
}

static bool is_allocated(const struct collector *collector, uint64_t object)
{
    struct place place = heap_locate(&collector->heap, object);
    return place.taken && place.object == object && is_home(collector->heap.store, object);
}

/* A new object may never get a backlink to lose, so it starts as a suspect. */
static int add_objects(struct collector *collector, const struct link_op *op)
{
    uint32_t count = op->run.count;
    uint32_t stride = op->run.stride;
    if (op->object % PARTITION_BYTES + (uint64_t)count * stride > PARTITION_BYTES ||
        count > SLOTS_MAX || !is_allocated(collector, op->object) ||
        (count > 1 && stride != heap_locate(&collector->heap, op->object).end - op->object))
        return 0;
    if (stage_takes(collector, op))
        return OP_COST;
    for (uint64_t i = 0, object = op->object; i < count; i++, object += stride) {
        if (unlikely(*mark_of(collector, object)))
            continue;
        *mark_of(collector, object) = make_mark(object, MARK_IDLE, 0);
        touch(collector, object, commit_being_read(collector), &collector->suspects.recent);
    }
    collector->suspects.changed = true;
    return (int)count;
}

/* A link to an object that is gone comes from a program that hid an address from the collector. */
inline void links_apply_now(struct collector *collector, struct link_op op, uint32_t seq,
                            u64_array *suspects)
{
    if (unlikely(!living_mark(collector, op.object)))
        return;
    struct header *header = header_of(collector, op.object);
    if (op.kind == LINK_ADD) {
        backlink_add(&collector->backpacks, header, op.field);
        return;
    }
    if (likely(op.kind == LINK_CUT))
        backlink_remove(&collector->backpacks, header, op.field);
    touch(collector, op.object, seq, suspects);
}

static inline int apply_link(struct collector *collector, const struct link_op *op)
{
    collector->suspects.changed |= op->kind == LINK_CUT;
    if (!stage_takes(collector, op))
        links_apply_now(collector, *op, commit_being_read(collector), &collector->suspects.recent);
    return OP_COST;
}

inline int links_apply(struct collector *collector, const struct link_op *op)
{
    uint64_t range = collector->node->store.geometry.range;
    if (unlikely(op->object >= range))
        return OP_COST;
    if (op->kind == LINK_NEW)
        return add_objects(collector, op);
    if (likely(op->kind <= LINK_CUT || op->kind == LINK_TOUCH))
        return op->field < range ? apply_link(collector, op) : OP_COST;
    if (op->kind == LINK_CENSUS) {
        census_start_listing(collector, op);
        return BUDGET;
    }
    if (op->kind == LINK_FIND || op->kind == LINK_LIST) {
        queries_answer(collector, op);
        return op->kind == LINK_FIND || paging_step_is_spent(&collector->paging) ? BUDGET : OP_COST;
    }
    stage_takes(collector, op);
    return OP_COST;
}

/* Returns whether it finished the note. */
static bool apply_note(struct collector *collector, const struct entry *entry, int *budget)
{
    const struct link_op *ops = (const struct link_op *)entry_bytes(entry);
    uint64_t count = entry->length / sizeof *ops;
    uint64_t i = collector->log.ops_done;
    for (; *budget > 0 && i < count; i++) {
        if (i + PREFETCH_OPS < count)
            __builtin_prefetch(header_address(collector, ops[i + PREFETCH_OPS].object), 1);
        *budget -= links_apply(collector, &ops[i]);
    }
    collector->log.ops_done = i < count ? i : 0;
    return i == count;
}

bool links_step(struct collector *collector, uint64_t until_seq)
{
    const struct store *store = &collector->node->store;
    struct log_mark head = log_head(store);
    /* A program that changes no references costs the collector nothing. */
    if (atomic_load(&store->control->chunks.last_note) < collector->log.position) {
        collector->log.progress = head;
        collector->log.position = head.position;
    }
    struct log_cursor cursor = log_walk(store, collector->log.position, head.position);
    for (int budget = BUDGET; log_next(&cursor); budget--) {
        const struct entry *entry = cursor.entry;
        if (budget <= 0 || collector->log.progress.seq >= until_seq ||
            (entry->kind == ENTRY_NOTE && entry->node == collector->node->self &&
             !apply_note(collector, entry, &budget)))
            return true;
        collector->log.position = cursor.next;
        if (entry->kind == ENTRY_END)
            collector->log.progress = (struct log_mark){cursor.next, entry->seq};
    }
    return false;
}
