#include "gc/collector/global.h"

#include "gc/collector/count.h"
#include "gc/collector/distances.h"
#include "gc/collector/trace.h"
#include "gc/stored/marking.h"

uint32_t global_new_group(struct collector *collector)
{
    if (collector->global.groups.count == MARK_VALUE_MAX)
        die("%u groups of objects wait for other nodes, which is the most", MARK_VALUE_MAX);
    *array_push(&collector->global.groups) = (struct group){0};
    return (uint32_t)collector->global.groups.count - 1;
}

static struct group *group_of(const struct collector *collector, mark_t mark)
{
    return &collector->global.groups.items[mark_value(mark)];
}

void global_depend(struct collector *collector, uint64_t holder, uint32_t node, uint64_t object)
{
    struct group *group = group_of(collector, *mark_of(collector, holder));
    if (collector->global.dependants.count == UINT32_MAX)
        die("%u references wait for other nodes, which is the most", UINT32_MAX);
    *array_push(&collector->global.dependants) =
        (struct dependant){object, node, group->dependants};
    group->dependants = (uint32_t)collector->global.dependants.count;
}

void global_post(struct collector *collector, uint32_t peer, enum collector_message kind,
                 struct link_pair link)
{
    u64_array *words = &collector->global.outboxes[peer].words[kind - GC_DROP];
    *array_push(words) = link.object;
    *array_push(words) = link.field;
    collector->global.outboxes_filled = true;
    collector->round.sent++;
}

void global_flush(struct collector *collector)
{
    for (uint32_t peer = 0; collector->global.outboxes_filled && peer < collector->node->nodes;
         peer++) {
        for (enum collector_message kind = GC_DROP; kind <= GC_SHADE; kind++) {
            u64_array *words = &collector->global.outboxes[peer].words[kind - GC_DROP];
            if (words->count > 0)
                collector_tell(collector, peer, kind, words->items, words->count);
            *counter_of(collector, COUNT_TRACE_SENT) += words->count > 0;
            words->count = 0;
        }
    }
    collector->global.outboxes_filled = false;
}

static void note_answer(struct collector *collector, struct link_pair answer)
{
    bool is_guess = answer.field & DISTANCE_IS_GUESS;
    answer.field %= DISTANCE_IS_GUESS;
    collector->round.has_guessed |= is_guess;
    if (!is_guess && living_mark(collector, answer.object))
        distances_note_live(collector, answer.object, answer.field);
    *array_push(&collector->global.found_live) = answer;
}

bool global_receive(struct collector *collector, uint32_t peer, enum collector_message kind,
                    const uint64_t *words, size_t count)
{
    uint64_t range = collector->node->store.geometry.range;
    for (size_t i = 0; i + 1 < count; i += 2) {
        struct link_pair link = {words[i], words[i + 1]};
        if (link.object >= range || link.field >= range)
            return false;
        if (kind == GC_DROP)
            count_drop_link(collector, link.object, link.field);
        else if (kind == GC_QUERY)
            *array_push(&collector->global.queries) = (struct query){link, peer};
        else if (kind == GC_LIVE)
            note_answer(collector, link);
        else if (collector->stored && collector->stored->marking.active)
            marking_shade_for_peer(collector->stored, link.object);
        if (collector->stored)
            node_make_room(collector->node);
    }
    collector->round.received += count / 2;
    ++*counter_of(collector, COUNT_TRACE_RECEIVED);
    return count % 2 == 0;
}

/* `distance` is the holder's. */
static void tell_live(struct collector *collector, uint32_t node, uint64_t object,
                      uint64_t distance)
{
    if (node == collector->node->self)
        *array_push(&collector->global.found_live) = (struct link_pair){object, distance};
    else
        global_post(
            collector, node, GC_LIVE,
            (struct link_pair){object, distance + 1 +
                                           (collector->round.has_guessed ? DISTANCE_IS_GUESS : 0)});
}

/* Of a live object, as far as the round knows. */
static uint64_t distance_of(const struct collector *collector, uint64_t object)
{
    const mark_t *mark = living_mark(collector, object);
    return mark && mark_state(*mark) == MARK_WAITING ? group_of(collector, *mark)->distance : 0;
}

int global_spread_step(struct collector *collector, int budget)
{
    uint32_t *next = &collector->global.next_dependant;
    for (; budget > 0 && (*next || collector->global.found_live.count > 0); budget--) {
        if (*next) {
            const struct dependant *dependant = &collector->global.dependants.items[*next - 1];
            tell_live(collector, dependant->node, dependant->object,
                      collector->global.next_distance);
            *next = dependant->next;
            continue;
        }
        struct link_pair found = array_pop(&collector->global.found_live);
        const mark_t *mark = living_mark(collector, found.object);
        if (mark && mark_state(*mark) == MARK_WAITING && !group_of(collector, *mark)->live) {
            group_of(collector, *mark)->live = true;
            group_of(collector, *mark)->distance = collector->global.next_distance =
                (uint16_t)min_u64(found.field, UINT16_MAX);
            *next = group_of(collector, *mark)->dependants;
        }
    }
    return budget;
}

int global_settle_step(struct collector *collector, int budget)
{
    for (; budget > 0 && collector->global.settled < collector->global.condemned; budget--) {
        uint64_t object = collector->global.waiting.items[collector->global.settled++];
        mark_t *mark = living_mark(collector, object);
        if (mark && group_of(collector, *mark)->live) {
            remark(mark, MARK_IDLE, live_value(collector));
        } else if (mark) {
            doom(collector, object, COUNT_FREED_BY_GLOBAL);
            distances_forget(collector, object);
        }
    }
    return budget;
}

int global_answer_step(struct collector *collector, int budget)
{
    while (budget > 0 && collector->global.queries.count > 0) {
        struct query query = *array_last(&collector->global.queries);
        struct place place = heap_locate(&collector->heap, query.link.field);
        enum verdict verdict =
            place.kind == BLOCK_UNUSED ? VERDICT_GARBAGE : trace_verdict(collector, place.object);
        budget--;
        if (verdict == VERDICT_UNKNOWN) {
            trace_start(collector, place.object);
            budget = trace_step(collector, budget);
            continue;
        }
        if (verdict == VERDICT_LIVE)
            tell_live(collector, query.peer, query.link.object,
                      distance_of(collector, place.object));
        else if (verdict == VERDICT_WAITING)
            global_depend(collector, place.object, query.peer, query.link.object);
        collector->global.queries.count--;
    }
    return budget;
}

int global_ask_step(struct collector *collector, int budget)
{
    for (; budget > 0 && collector->global.remote.count > 0; budget--) {
        struct link_pair link = array_pop(&collector->global.remote);
        uint32_t home = home_of(&collector->node->store, link.field);
        if (home != NO_HOME && trace_verdict(collector, link.object) == VERDICT_WAITING)
            global_post(collector, home, GC_QUERY, link);
    }
    return budget;
}

void global_end_round(struct collector *collector)
{
    distances_end_round(collector);
    array_reset(&collector->global.groups);
    array_reset(&collector->global.dependants);
    array_reset(&collector->global.waiting);
    collector->global.settled = collector->global.reported = collector->global.condemned = 0;
}
