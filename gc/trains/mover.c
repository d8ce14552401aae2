#include "gc/trains/mover.h"

#include "gc/collector/links.h"
#include "gc/heap/blocks.h"
#include "gc/stored/stored.h"
#include "gc/trains/batch.h"
#include "gc/trains/peeks.h"
#include "gc/trains/plan.h"

#include <string.h>

/* Any more log is read before the latch is taken. */
#define LAG_BYTES_MAX (32 * KIB)
/* Cold memory can make an object cost fifty times the usual. */
#define BATCH_NS (200 * MICROSECOND)
#define RESERVATION_LOOK_NS (100 * MICROSECOND)
/* The rest waits for a later round if ranks keep it from committing for this long. */
#define BLOCKED_MAX_NS SECOND
enum { SLOTS_A_STEP = 8192 };
/* A pass leaves its last car part full, so it moves this much before it gives way. */
#define PASS_BYTES_MIN (4 * PARTITION_BYTES)

static size_t cars_bytes(const struct collector *collector)
{
    return collector->heap.block_count * sizeof(struct car);
}

bool mover_open(struct collector *collector)
{
    const struct node *node = collector->node;
    struct mover *mover = collector->mover = allocate_zeroed(sizeof *mover);
    *array_push(&mover->trains) = (struct train){0}; /* NO_TRAIN */
    mover->notes = allocate_zeroed(node->nodes * sizeof *mover->notes);
    mover->conflicts_read = allocate_zeroed((size_t)node->store.geometry.slots * WORD);
    mover->cars = sparse_reserve(cars_bytes(collector), "the collector");
    return mover->cars != NULL;
}

void mover_close(struct collector *collector)
{
    struct mover *mover = collector->mover;
    if (!mover)
        return;
    for (size_t i = 0; i < mover->trains.count; i++)
        array_free(&mover->trains.items[i].cars);
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++)
        array_free(&mover->notes[peer]);
    struct table *tables[] = {&mover->pinned, &mover->votes, &mover->peeked, &mover->forwards};
    for (size_t i = 0; i < COUNT_OF(tables); i++)
        table_free(tables[i]);
    void *const owned[] = {mover->trains.items,    mover->unused_trains.items,
                           mover->wishes.items,    mover->conflicts_read,
                           mover->from_cars.items, mover->stack.items,
                           mover->batch.items,     mover->notes};
    for (size_t i = 0; i < COUNT_OF(owned); i++)
        free(owned[i]);
    sparse_release(mover->cars, cars_bytes(collector));
    free(mover);
}

/* The objects that the moved ones refer to go first, so that linked objects end up together. */
static bool fill_from_car(struct collector *collector, struct commit *commit)
{
    struct mover *mover = collector->mover;
    uint64_t block = mover->from_cars.items[mover->from_index];
    const struct size_class *sizes = &size_classes[collector->heap.blocks[block].size_class];
    for (int looks = 0; looks < SLOTS_A_STEP && !batch_is_full(collector); looks++) {
        struct wish wish = {.where = collector->node->self};
        if (mover->stack.count > 0) {
            wish.object = array_pop(&mover->stack);
        } else if (mover->from_slot < sizes->slots) {
            if (!slot_bit(&collector->heap.taken[block], mover->from_slot++))
                continue;
            wish.object =
                (block << PARTITION_SHIFT) + (mover->from_slot - 1ULL) * sizes->slot_bytes;
            mover->last_train = NO_TRAIN;
        } else {
            mover->from_index++;
            mover->from_slot = 0;
            mover->has_peeked = false;
            break;
        }
        if (batch_add(collector, commit, wish, FOLLOW_EMPTYING) == BATCH_NO_ROOM)
            return false;
    }
    return true;
}

/* A batch has one destination. What goes to another node takes what it refers to along. */
static bool fill_from_wishes(struct collector *collector, struct commit *commit)
{
    struct mover *mover = collector->mover;
    uint32_t where = array_last(&mover->wishes)->where;
    while (!batch_is_full(collector) && mover->wishes.count > 0 &&
           array_last(&mover->wishes)->where == where) {
        struct wish wish = array_pop(&mover->wishes);
        enum following following = wish.is_in_use ? FOLLOW_NONE : FOLLOW_MOVABLE;
        enum batch_outcome outcome = batch_add(collector, commit, wish, following);
        while (outcome != BATCH_NO_ROOM && mover->stack.count > 0 && !batch_is_full(collector))
            outcome = batch_add(collector, commit,
                                (struct wish){array_pop(&mover->stack), where, false}, following);
        mover->stack.count = 0;
        if (outcome == BATCH_NO_ROOM)
            return false;
    }
    mover->has_peeked &= mover->wishes.count > 0;
    return true;
}

/* An irrevocable transaction cannot retry, and any other that has reserved has lost enough. */
static bool is_reserved(const struct collector *collector)
{
    struct control *control = collector->node->control;
    return atomic_load(&control->reserved_by) &&
           node_now_ns(collector->node) < atomic_load(&control->reserved_until_ns);
}

static enum mover_progress finish(struct collector *collector)
{
    struct mover *mover = collector->mover;
    collector->node->token.service_waits = false;
    if (mover->from_cars.count > 0)
        plan_finish(collector);
    mover->planned = mover->has_peeked = false;
    mover->wishes.count = mover->due_ns = 0;
    array_reset(&mover->stack);
    table_free(&mover->peeked);
    table_free(&mover->pinned);
    return MOVER_DONE;
}

static enum mover_progress move_some(struct collector *collector)
{
    struct mover *mover = collector->mover;
    struct node *node = collector->node;
    struct commit commit;
    if (!node_open_commit(node, &commit))
        return MOVER_WAITS;
    if (is_reserved(collector)) {
        node_close_commit(node, &commit);
        mover->due_ns = node_now_ns(node) + RESERVATION_LOOK_NS;
        return MOVER_WAITS;
    }
    collector->holds_latch = true;
    while (links_step(collector, NEVER))
        continue;
    mover->batch_until_ns = node_now_ns(node) + BATCH_NS;
    bool by_wish = mover->wishes.count > 0;
    uint32_t where = by_wish ? array_last(&mover->wishes)->where : node->self;
    bool has_room = (by_wish ? fill_from_wishes : fill_from_car)(collector, &commit);
    batch_write(collector, &commit, where);
    if (by_wish)
        batch_close_cars(collector, where);
    collector->holds_latch = false;
    node_close_commit(node, &commit);
    mover->progress_ns = node_now_ns(node);
    return has_room ? MOVER_MORE : finish(collector);
}

/* Commits should not wait for a compaction, nor should a collection that did not ask for one. */
static bool should_stop(const struct collector *collector, uint64_t now_ns)
{
    const struct mover *mover = collector->mover;
    bool is_in_the_way =
        collector->round.level == COLLECT_COMPACT
            ? collector->round.holds_commits_up && mover->pass_bytes >= PASS_BYTES_MIN
            : collector->round.hurried;
    if (mover->wishes.count == 0 && (is_in_the_way || mover->from_index == mover->from_cars.count))
        return true;
    return now_ns > mover->progress_ns + BLOCKED_MAX_NS || (is_in_the_way && mover->due_ns) ||
           !node_is_writable(collector->node);
}

enum mover_progress mover_step(struct collector *collector)
{
    struct mover *mover = collector->mover;
    struct node *node = collector->node;
    uint64_t now_ns = node_now_ns(node);
    if (!mover->planned) {
        plan_start(collector);
        mover->planned = true;
        mover->pass_bytes = 0;
        mover->progress_ns = now_ns;
    }
    if (mover->peeks_due > 0)
        return MOVER_WAITS;
    if (should_stop(collector, now_ns))
        return finish(collector);
    if (now_ns < mover->due_ns || !log_has_room(node->control))
        return MOVER_WAITS;
    mover->due_ns = 0;
    if (!mover->has_peeked && node->nodes > 1) {
        peeks_ask(collector);
        mover->has_peeked = true;
        return MOVER_MORE;
    }
    if (load_acquire(&node->control->head) - collector->log.position > LAG_BYTES_MAX)
        return MOVER_MORE;
    return move_some(collector);
}

uint64_t mover_due_ns(const struct collector *collector, uint64_t now_ns)
{
    const struct mover *mover = collector->mover;
    if (!mover->planned || mover->peeks_due > 0)
        return NEVER;
    return mover->due_ns > now_ns ? mover->due_ns : mover->progress_ns + BLOCKED_MAX_NS + 1;
}
