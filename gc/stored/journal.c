#include "gc/stored/journal.h"

#include "gc/collector/count.h"
#include "gc/collector/links.h"
#include "gc/stored/marking.h"

void journal_add_death(struct stored *stored, uint64_t block, uint32_t slot)
{
    uint64_t word = (block << PARTITION_SHIFT) + slot / 64;
    const bool extends = stored->journal.count > 0 &&
                         array_last(&stored->journal)->kind == LINK_DEAD &&
                         array_last(&stored->journal)->object == word;
    if (extends)
        array_last(&stored->journal)->detail |= (uint64_t)1 << slot % 64;
    else
        journal_add(stored, LINK_DEAD, word, (uint64_t)1 << slot % 64);
    stored->verdict_due = true;
    if (stored->cache_segments != NEVER)
        stored_abandon_if_dead(stored, block);
}

static void note_for_all(struct commit *commit, uint8_t kind)
{
    struct link_op op = link_op(kind, 0, 0);
    for (uint32_t node = 0; node < commit->store->geometry.nodes; node++)
        commit_note(commit, node, &op, sizeof op);
}

bool journal_commit(struct stored *stored)
{
    struct node *node = stored->collector->node;
    struct commit commit;
    if (stored->journal.count == 0 && !stored->marking.announces)
        return true;
    if (!log_has_room(node->control) || !node_open_commit(node, &commit))
        return false;
    commit_note(&commit, node->self, stored->journal.items,
                stored->journal.count * sizeof(struct link_op));
    if (stored->marking.announces)
        note_for_all(&commit, LINK_MARKING_BEGINS);
    node_close_commit(node, &commit);
    array_reset(&stored->journal);
    stored->marking.announces = false;
    return true;
}

bool journal_commit_verdict(struct stored *stored)
{
    struct node *node = stored->collector->node;
    bool ends_marking = stored->marking.completed && node->self == LEADER;
    struct commit commit;
    if (!stored->verdict_due && !ends_marking)
        return true;
    if (!node_open_commit(node, &commit))
        return false;
    note_for_all(&commit, LINK_VERDICT);
    if (ends_marking)
        note_for_all(&commit, LINK_MARKING_ENDS);
    node_close_commit(node, &commit);
    *counter_of(stored->collector, COUNT_MARKINGS) += ends_marking;
    stored->verdict_due = stored->marking.completed = false;
    return true;
}

void journal_note_swept(const struct stored *stored, struct commit *commit, uint64_t block)
{
    struct link_op op = link_op(LINK_SWEPT, block << PARTITION_SHIFT, 0);
    commit_note(commit, stored->collector->node->self, &op, sizeof op);
}

static void redo_deaths(struct collector *collector, const struct link_op *op)
{
    uint64_t index = (uint64_t)op->object >> PARTITION_SHIFT;
    const struct block *block = &collector->heap.blocks[index];
    for (uint64_t bits = op->detail; bits; bits &= bits - 1) {
        uint32_t slot =
            (uint32_t)(op->object % PARTITION_BYTES * 64) + (uint32_t)__builtin_ctzll(bits);
        uint64_t object = kind_is_small(block->kind)
                              ? (index << PARTITION_SHIFT) +
                                    (uint64_t)slot * size_classes[block->size_class].slot_bytes
                              : large_object(index, block->kind);
        if (slot < SLOTS_MAX && living_mark(collector, object))
            count_lay_to_rest(collector, object, slot);
    }
}

/* The deaths go first, so that no dead object is written. */
static void redo_round(struct stored *stored)
{
    struct collector *collector = stored->collector;
    for (size_t i = 0; i < stored->journal.count; i++) {
        if (stored->journal.items[i].kind == LINK_DEAD)
            redo_deaths(collector, &stored->journal.items[i]);
        node_make_room(collector->node);
    }
    for (size_t i = 0; i < stored->journal.count; i++) {
        const struct link_op *op = &stored->journal.items[i];
        struct link_op cut = link_op(LINK_CUT, op->object, op->detail);
        if (op->kind == LINK_DROP)
            links_apply(collector, &cut);
        node_make_room(collector->node);
    }
    array_reset(&stored->journal);
}

static void redo(struct stored *stored, const struct link_op *op)
{
    struct collector *collector = stored->collector;
    if (op->kind == LINK_DROP || op->kind == LINK_DEAD)
        *array_push(&stored->journal) = *op;
    else if (op->kind == LINK_VERDICT)
        redo_round(stored);
    else if (op->kind == LINK_SWEPT)
        collector->dead.slots[(uint64_t)op->object >> PARTITION_SHIFT] = (struct slot_bits){0};
    else if (op->kind == LINK_SUSPECT)
        links_apply_now(collector, link_op(LINK_TOUCH, op->object, 0),
                        (uint32_t)collector->log.progress.seq, &collector->suspects.recent);
    else if (op->kind == LINK_GAVE_UP)
        stored->marking.wanted = true;
    else if (op->kind == LINK_SHADE && stored->marking.active)
        marking_shade(stored, op->object);
}

void journal_apply(struct stored *stored, const struct link_op *op)
{
    if (op->kind == LINK_MARKING_BEGINS)
        marking_begin(stored);
    else if (op->kind == LINK_MARKING_ENDS)
        marking_end(stored);
    else if (stored->replaying)
        redo(stored, op);
}
