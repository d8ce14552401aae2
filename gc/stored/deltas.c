#include "gc/stored/deltas.h"

#include "gc/collector/count.h"
#include "gc/collector/links.h"

/* A cold partition is worth reading for this many cuts. Each round that it waits counts for two. */
enum { CUTS_WORTH_A_READ = 8, CUTS_A_ROUND = 2, MERGE_CANDIDATES = 16 };

static struct partition_state *enlist(struct stored *stored, uint64_t partition)
{
    struct partition_state *state = &stored->partitions[partition];
    if (!state->listed)
        *array_push(&stored->pending) = partition;
    state->listed = true;
    return state;
}

static void choose(struct stored *stored, uint64_t partition)
{
    if (!stored->partitions[partition].chosen)
        *array_push(&stored->to_trace) = partition;
    stored->partitions[partition].chosen = true;
}

static void count_cut(struct stored *stored, uint64_t partition)
{
    struct partition_state *state = enlist(stored, partition);
    state->cuts = (uint16_t)min_u64(state->cuts + 1U, UINT16_MAX);
}

void deltas_append(struct stored *stored, struct link_op op, uint32_t seq)
{
    uint64_t partition = (uint64_t)op.object >> PARTITION_SHIFT;
    struct partition_state *state = enlist(stored, partition);
    uint32_t id = stored->free_delta;
    if (id) {
        stored->free_delta = stored->deltas.items[id - 1].next;
    } else {
        array_push(&stored->deltas);
        id = (uint32_t)stored->deltas.count;
    }
    stored->deltas.items[id - 1] = (struct delta){op, seq, 0};
    *(state->first ? &stored->deltas.items[state->last - 1].next : &state->first) = id;
    state->last = id;
    state->deltas++;
    stored->delta_count++;
    /* A touch makes a suspect too, which a round must have before it starts on them. */
    if (op.kind == LINK_CUT || op.kind == LINK_TOUCH)
        count_cut(stored, partition);
    /* Its inset has shrunk, and the round cannot end before that is looked at. */
    if (op.kind == LINK_DROP)
        choose(stored, partition);
}

void deltas_merge(struct stored *stored, uint64_t partition)
{
    struct collector *collector = stored->collector;
    struct partition_state *state = &stored->partitions[partition];
    /* Only while a partition is chosen is the round sure to look at new suspects. */
    u64_array *suspects =
        state->chosen ? &collector->suspects.uncounted : &collector->suspects.recent;
    uint32_t id = state->first;
    *counter_of(collector, COUNT_MERGES) += id != 0;
    stored->delta_count -= state->deltas;
    state->first = state->deltas = 0;
    while (id) {
        struct delta delta = stored->deltas.items[id - 1];
        stored->deltas.items[id - 1].next = stored->free_delta;
        stored->free_delta = id;
        id = delta.next;
        if (delta.op.kind == LINK_DROP)
            count_apply_drop(collector, delta.op.object, delta.op.detail);
        else
            links_apply_now(collector, delta.op, delta.seq, suspects);
    }
}

/* Going round the lists finds long ones, without the upkeep of a sorted order. */
static void merge_a_long_list(struct stored *stored)
{
    uint64_t best = 0;
    uint32_t most = 0;
    for (int seen = 0; seen < MERGE_CANDIDATES || most == 0; seen++) {
        uint64_t partition = stored->pending.items[stored->merge_cursor++ % stored->pending.count];
        if (stored->partitions[partition].deltas > most) {
            most = stored->partitions[partition].deltas;
            best = partition;
        }
    }
    deltas_merge(stored, best);
}

bool deltas_defer(struct stored *stored, struct link_op op, uint64_t seq)
{
    if (stored->deltas_max == 0 || !stored_is_cold(stored, op.object)) {
        if (op.kind == LINK_CUT)
            count_cut(stored, (uint64_t)op.object >> PARTITION_SHIFT);
        return false;
    }
    deltas_append(stored, op, (uint32_t)seq);
    ++*counter_of(stored->collector, COUNT_DEFERRED);
    if (stored->delta_count > stored->deltas_max)
        merge_a_long_list(stored);
    return true;
}

void deltas_visit(const struct stored *stored, void (*visit)(const struct delta *, void *context),
                  void *context)
{
    for (size_t i = 0; i < stored->pending.count; i++)
        for (uint32_t id = stored->partitions[stored->pending.items[i]].first; id;
             id = stored->deltas.items[id - 1].next)
            visit(&stored->deltas.items[id - 1], context);
}

void deltas_choose(struct stored *stored, bool all)
{
    size_t kept = 0;
    stored->cuts_wait = false;
    for (size_t i = 0; i < stored->pending.count; i++) {
        uint64_t partition = stored->pending.items[i];
        struct partition_state *state = &stored->partitions[partition];
        state->listed = state->deltas > 0 || state->cuts > 0;
        if (state->listed)
            stored->pending.items[kept++] = partition;
        if (state->cuts == 0)
            continue;
        if (all || !stored_is_cold(stored, partition << PARTITION_SHIFT) ||
            state->cuts + CUTS_A_ROUND * state->rounds_waited >= CUTS_WORTH_A_READ) {
            choose(stored, partition);
        } else {
            state->rounds_waited++;
            stored->cuts_wait = true;
        }
    }
    stored->pending.count = kept;
}
