#include "gc/compaction/mover.h"

#include "gc/compaction/batch.h"
#include "gc/compaction/plan.h"
#include "gc/compaction/remote_fields.h"
#include "gc/compaction/requests.h"
#include "gc/compaction/trains.h"
#include "gc/heap/blocks.h"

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

static int open_stage(struct collector *collector)
{
    const struct node *node = collector->node;
    struct mover *mover = collector->stage_states[STAGE_COMPACTION] =
        allocate_zeroed(sizeof *mover);
    *array_push(&mover->trains) = (struct train){0}; /* NO_TRAIN */
    mover->notes = allocate_zeroed(node->nodes * sizeof *mover->notes);
    mover->conflicts_read = allocate_zeroed((size_t)node->store.geometry.slots * WORD);
    mover->cars = sparse_reserve(cars_bytes(collector), "the collector");
    return mover->cars ? 0 : last_error_code();
}

static void close_stage(struct collector *collector)
{
    struct mover *mover = mover_of(collector);
    for (size_t i = 0; i < mover->trains.count; i++)
        array_free(&mover->trains.items[i].cars);
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++)
        array_free(&mover->notes[peer]);
    struct table *tables[] = {&mover->pinned, &mover->votes, &mover->remote_fields,
                              &mover->forwards};
    for (size_t i = 0; i < COUNT_OF(tables); i++)
        table_free(tables[i]);
    void *const owned[] = {mover->trains.items,    mover->unused_trains.items,
                           mover->requests.items,  mover->conflicts_read,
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
    struct mover *mover = mover_of(collector);
    uint64_t block = mover->from_cars.items[mover->from_index];
    const struct size_class *sizes = &size_classes[collector->heap.blocks[block].size_class];
    for (int looks = 0; looks < SLOTS_A_STEP && !batch_is_full(collector); looks++) {
        struct move_request request = {.where = collector->node->self};
        if (mover->stack.count > 0) {
            request.object = array_pop(&mover->stack);
        } else if (mover->from_slot < sizes->slots) {
            if (!slot_bit(&collector->heap.taken[block], mover->from_slot++))
                continue;
            request.object =
                (block << PARTITION_SHIFT) + (mover->from_slot - 1ULL) * sizes->slot_bytes;
            mover->last_train = NO_TRAIN;
        } else {
            mover->from_index++;
            mover->from_slot = 0;
            mover->has_asked = false;
            break;
        }
        if (batch_add(collector, commit, request, FOLLOW_EMPTYING) == BATCH_NO_ROOM)
            return false;
    }
    return true;
}

/* A batch has one destination. What goes to another node takes what it refers to along. */
static bool fill_from_requests(struct collector *collector, struct commit *commit)
{
    struct mover *mover = mover_of(collector);
    uint32_t where = array_last(&mover->requests)->where;
    while (!batch_is_full(collector) && mover->requests.count > 0 &&
           array_last(&mover->requests)->where == where) {
        struct move_request request = array_pop(&mover->requests);
        enum following following = request.is_in_use ? FOLLOW_NONE : FOLLOW_MOVABLE;
        enum batch_outcome outcome = batch_add(collector, commit, request, following);
        while (outcome != BATCH_NO_ROOM && mover->stack.count > 0 && !batch_is_full(collector))
            outcome =
                batch_add(collector, commit,
                          (struct move_request){array_pop(&mover->stack), where, false}, following);
        mover->stack.count = 0;
        if (outcome == BATCH_NO_ROOM)
            return false;
    }
    mover->has_asked &= mover->requests.count > 0;
    return true;
}

/* An irrevocable transaction cannot retry, and any other that has reserved has lost enough. */
static bool is_reserved(const struct collector *collector)
{
    struct control *control = collector->node->control;
    return atomic_load(&control->token.reserved_by) &&
           node_now_ns(collector->node) < atomic_load(&control->token.reserved_until_ns);
}

static enum step_outcome finish(struct collector *collector)
{
    struct mover *mover = mover_of(collector);
    collector->node->token.service_waits = false;
    if (mover->from_cars.count > 0)
        plan_finish(collector);
    mover->planned = mover->has_asked = false;
    mover->requests.count = mover->due_ns = 0;
    array_reset(&mover->stack);
    table_free(&mover->remote_fields);
    table_free(&mover->pinned);
    return STEP_DONE;
}

static enum step_outcome move_some(struct collector *collector)
{
    struct mover *mover = mover_of(collector);
    struct node *node = collector->node;
    struct commit commit;
    if (!node_open_commit(node, &commit))
        return STEP_WAITS;
    /* A move could not make a pending commit retry. */
    if (geometry_has_leases(&node->store.geometry))
        leases_recall(node);
    if (is_reserved(collector) || others_have_terms(&node->store, NO_RANK)) {
        node_close_commit(node, &commit);
        mover->due_ns = node_now_ns(node) + RESERVATION_LOOK_NS;
        return STEP_WAITS;
    }
    /* A migration's scan would miss an object that moved to where it has been. */
    if (migration_phase(&collector->heap) >= MIGRATION_COPYING) {
        node_close_commit(node, &commit);
        return finish(collector);
    }
    while (links_step(collector, NEVER))
        continue;
    mover->batch_until_ns = node_now_ns(node) + BATCH_NS;
    bool by_request = mover->requests.count > 0;
    uint32_t where = by_request ? array_last(&mover->requests)->where : node->self;
    bool has_room = (by_request ? fill_from_requests : fill_from_car)(collector, &commit);
    batch_write(collector, &commit, where);
    if (by_request)
        batch_close_cars(collector, where);
    node_close_commit(node, &commit);
    mover->progress_ns = node_now_ns(node);
    return has_room ? STEP_MORE : finish(collector);
}

/* Commits should not wait for a compaction, nor should a collection that did not ask for one. */
static bool should_stop(const struct collector *collector, uint64_t now_ns)
{
    const struct mover *mover = mover_of(collector);
    bool is_in_the_way =
        collector->round.level == COLLECT_COMPACT
            ? collector->round.holds_commits_up && mover->pass_bytes >= PASS_BYTES_MIN
            : collector->round.is_urgent;
    if (mover->requests.count == 0 &&
        (is_in_the_way || mover->from_index == mover->from_cars.count))
        return true;
    return now_ns > mover->progress_ns + BLOCKED_MAX_NS || (is_in_the_way && mover->due_ns) ||
           collector->node->is_read_only;
}

static enum step_outcome move(struct collector *collector)
{
    struct mover *mover = mover_of(collector);
    struct node *node = collector->node;
    uint64_t now_ns = node_now_ns(node);
    if (!mover->planned) {
        plan_start(collector);
        mover->planned = true;
        mover->pass_bytes = 0;
        mover->progress_ns = now_ns;
    }
    if (mover->answers_due > 0)
        return STEP_WAITS;
    if (should_stop(collector, now_ns))
        return finish(collector);
    if (now_ns < mover->due_ns || !log_has_room(node->control))
        return STEP_WAITS;
    mover->due_ns = 0;
    if (!mover->has_asked && node->nodes > 1) {
        remote_fields_ask(collector);
        mover->has_asked = true;
        return STEP_MORE;
    }
    if (load_acquire(&node->control->head.position) - collector->log.position > LAG_BYTES_MAX)
        return STEP_MORE;
    return move_some(collector);
}

static enum step_outcome after_sweep(struct collector *collector)
{
    uint64_t started_ns = node_now_ns(collector->node);
    enum step_outcome outcome = move(collector);
    uint64_t *longest_ns = counter_of(collector, COUNT_MOVE_NS_MAX);
    *longest_ns = max_u64(*longest_ns, node_now_ns(collector->node) - started_ns);
    return outcome;
}

static uint64_t step(struct collector *collector, uint64_t now_ns)
{
    const struct mover *mover = mover_of(collector);
    requests_read_conflicts(collector, now_ns);
    if (!mover->planned || mover->answers_due > 0)
        return NEVER;
    return mover->due_ns > now_ns ? mover->due_ns : mover->progress_ns + BLOCKED_MAX_NS + 1;
}

static bool is_car(const struct collector *collector, uint64_t block)
{
    return collector->heap.blocks[block].kind == BLOCK_CAR;
}

static bool takes_link(struct collector *collector, const struct link_op *op)
{
    uint64_t block = (uint64_t)op->object >> PARTITION_SHIFT;
    if (op->kind == LINK_USED)
        requests_note_use(collector, op->object, op->node);
    else if ((op->kind == LINK_NEW || op->kind == LINK_TOUCH) && is_car(collector, block))
        mover_of(collector)->cars[block].touched_seq = collector->log.progress.seq + 1;
    return false;
}

static void found_root(struct collector *collector, uint64_t object, bool is_pin)
{
    if (is_pin && is_car(collector, object >> PARTITION_SHIFT))
        table_insert(&mover_of(collector)->pinned, object);
}

static void swept(struct collector *collector, struct commit *commit, uint64_t block,
                  uint64_t bytes)
{
    (void)commit;
    mover_of(collector)->freed_bytes += is_car(collector, block) ? bytes : 0;
}

static const struct message_rule rules[GC_MESSAGES] = {
    [GC_READ_FIELDS] = {remote_fields_on_question, 0, WORD},
    [GC_FIELD_VALUES] = {remote_fields_on_answer, 0, sizeof(struct field_value)},
    [GC_SEPARATE] = {requests_on_separate, WORD, 0},
};

const struct stage compaction_stage = {
    .open = open_stage,
    .close = close_stage,
    .step = step,
    .rules = rules,
    .link_kinds = 1U << LINK_NEW | 1U << LINK_TOUCH | 1U << LINK_USED,
    .takes_link = takes_link,
    .search = {[BEFORE_COUNT] = trains_step},
    .found_root = found_root,
    .defers_trace = trains_defer_trace,
    .traced_often = requests_converge,
    .swept = swept,
    .released = trains_remove_car,
    .after_sweep = after_sweep,
};
