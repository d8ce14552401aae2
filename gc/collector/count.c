#include "gc/collector/count.h"

#include "dsm/store/pages.h"
#include "gc/collector/global.h"
#include "gc/heap/types.h"
#include "gc/stored/deltas.h"
#include "gc/stored/journal.h"
#include "gc/stored/marking.h"

enum { PREFETCH_OBJECTS = 8 };

/* Such a suspect goes to the count stage again. No other may, or it would be listed twice for good.
 */
static inline bool needs_no_trace(const struct collector *collector, const struct header *header,
                                  mark_t mark)
{
    return !has_backlinks(header) && collector->round.phase == ROUND_SEARCHING &&
           collector->round.roots.count == 0 && !is_root(collector, mark) &&
           !is_too_recent(collector, header);
}

inline void count_apply_drop(struct collector *collector, uint64_t object, uint64_t field)
{
    const mark_t *mark = living_mark(collector, object);
    if (!mark)
        return;
    struct header *header = header_of(collector, object);
    backlink_remove(&collector->backpacks, header, field);
    /* Its verdict may have rested on that holder, which a guess took for live. */
    if (collector->round.trusts_distances &&
        (mark_state(*mark) != MARK_IDLE || is_marked_live(collector, *mark)))
        *array_push(&collector->suspects.guessed) = object;
    if (make_old_suspect(collector, header) || needs_no_trace(collector, header, *mark))
        *array_push(&collector->suspects.uncounted) = object;
}

/* Returns whether the link needs nothing more now. */
static bool drop_later(struct stored *stored, uint64_t object, uint64_t field)
{
    /* It will be doomed too, so it is not worth reading or writing. */
    if (stored->marking.leg == LEG_REAPING && marking_is_white(stored, object))
        return true;
    bool is_cold = stored_is_cold(stored, object);
    if (!is_cold && !living_mark(stored->collector, object))
        return true;
    journal_add(stored, LINK_DROP, object, field);
    return is_cold && deltas_defer(stored, link_op(LINK_DROP, object, field), 0);
}

inline void count_drop_link(struct collector *collector, uint64_t object, uint64_t field)
{
    if (likely(!collector->stored) || !drop_later(collector->stored, object, field))
        count_apply_drop(collector, object, field);
}

void count_spare_root(struct collector *collector, uint64_t object)
{
    if (!living_mark(collector, object) ||
        !make_old_suspect(collector, header_of(collector, object)))
        return;
    *array_push(&collector->suspects.spared) = object;
    /* The suspect that it stands for may be another node's, and cleared in its checkpoint. */
    if (collector->stored)
        journal_add(collector->stored, LINK_SUSPECT, object, 0);
}

inline bool count_postpone(struct collector *collector, uint64_t object, mark_t mark)
{
    struct header *header = header_of(collector, object);
    if (is_too_recent(collector, header)) {
        *array_push(&collector->suspects.recent) = object;
        return true;
    }
    if (!is_root(collector, mark))
        return false;
    header->touched = (uint32_t)collector->round.horizon;
    *array_push(&collector->suspects.spared) = object;
    return true;
}

int count_step(struct collector *collector, int budget)
{
    u64_array *uncounted = &collector->suspects.uncounted;
    for (; budget > 0 && uncounted->count > 0; budget--) {
        uint64_t object = array_pop(uncounted);
        if (uncounted->count > PREFETCH_OBJECTS)
            __builtin_prefetch(
                header_address(collector, uncounted->items[uncounted->count - PREFETCH_OBJECTS]));
        const mark_t *mark = living_mark(collector, object);
        if (!mark || !(header_of(collector, object)->link_high & HEADER_SUSPECT) ||
            count_postpone(collector, object, *mark))
            continue;
        if (has_backlinks(header_of(collector, object)))
            *array_push(&collector->suspects.untraced) = object;
        else
            doom(collector, object, COUNT_FREED_BY_COUNT);
    }
    return budget;
}

struct burial {
    struct collector *collector;
    uint64_t start; /* of the object's bytes */
    int work;
};

static inline void drop_field(void *context, uint64_t at)
{
    struct burial *burial = context;
    struct collector *collector = burial->collector;
    const struct store *store = &collector->node->store;
    uint64_t field = burial->start + at;
    uint64_t offset = *(const word_t *)(collector->objects + field) - store->geometry.base;
    burial->work++;
    if (offset >= store->geometry.range)
        return;
    struct place target = heap_locate(&collector->heap, offset);
    if (target.kind == BLOCK_UNUSED)
        return;
    uint32_t home = home_of(store, target.object);
    if (home == collector->node->self)
        count_drop_link(collector, target.object, field);
    else if (home != NO_HOME)
        global_post(collector, home, GC_DROP, (struct link_pair){target.object, field});
}

static inline int drop_fields(struct collector *collector, uint64_t object, uint64_t from,
                              uint64_t to)
{
    uint64_t shape = header_of(collector, object)->shape;
    struct burial burial = {collector, object + HEADER_BYTES, 0};
    if (unlikely(collector->stored))
        stored_reach(collector->stored, collector->objects + burial.start + from, to - from);
    type_each_reference(type_at(&collector->heap, shape_type(shape)), shape_count(shape), from, to,
                        drop_field, &burial);
    return burial.work / 2 + 1;
}

inline void count_lay_to_rest(struct collector *collector, uint64_t object, uint32_t slot)
{
    uint64_t block = object >> PARTITION_SHIFT;
    struct header *header = header_of(collector, object);
    struct slot_bits *slots = &collector->dead.slots[block];
    if (header->backpack)
        backpack_free(&collector->backpacks, &header->backpack);
    *mark_of(collector, object) = 0;
    /* The spare last word says whether the block is listed. */
    if (!slots->words[SLOT_WORDS - 1])
        *array_push(&collector->dead.blocks) = block;
    slots->words[SLOT_WORDS - 1] = 1;
    set_slot_bit(slots, slot);
    if (unlikely(collector->stored) && !collector->stored->replaying)
        journal_add_death(collector->stored, block, slot);
}

/* A page at a time, leaving out those that were never written. */
static int bury_large(struct collector *collector, int budget)
{
    const struct store *store = &collector->node->store;
    uint64_t object = collector->dead.large;
    const struct block *block = &collector->heap.blocks[object >> PARTITION_SHIFT];
    uint64_t bytes = type_at(&collector->heap, block->type)->field_count ? block->bytes : 0;
    uint64_t start = object + HEADER_BYTES;
    uint64_t *scanned = &collector->dead.large_scanned;
    for (; budget > 0 && *scanned < bytes; budget--) {
        uint64_t until = round_up(start + *scanned + 1, store->page_bytes) - start;
        if (!page_is_blank(store, (start + *scanned) >> store->geometry.page_shift))
            budget -= drop_fields(collector, object, *scanned, until);
        *scanned = until;
    }
    if (*scanned >= bytes) {
        count_lay_to_rest(collector, object, 0);
        collector->dead.large = *scanned = 0;
    }
    return budget;
}

int bury_step(struct collector *collector, int budget)
{
    while (budget > 0 && bury_is_due(collector)) {
        if (collector->dead.large) {
            budget = bury_large(collector, budget - 1);
            continue;
        }
        uint64_t object = array_pop(&collector->dead.doomed);
        const struct block *block = &collector->heap.blocks[object >> PARTITION_SHIFT];
        if (!kind_is_small(block->kind)) {
            collector->dead.large = object;
            continue;
        }
        const struct size_class *sizes = &size_classes[block->size_class];
        budget -= block->kind == BLOCK_PLAIN
                      ? 1
                      : drop_fields(collector, object, 0, sizes->slot_bytes - HEADER_BYTES);
        count_lay_to_rest(collector, object, slot_at(sizes, object));
    }
    return budget;
}
