/* The other two nodes' part in the collector's rounds. */
#ifndef TESTS_FUZZ_ROUNDS_H
#define TESTS_FUZZ_ROUNDS_H

#include "gc/stored/stored.h"
#include "gc/trains/mover.h"
#include "tests/fuzz/node.h"

static inline void tell(uint32_t peer, uint32_t kind, const uint64_t *words, size_t count)
{
    union packet packet = {.head = {.type = MESSAGE_SERVICE, .argument = kind}};
    if (count > 0)
        memcpy(packet.head.words, words, count * WORD);
    deliver(peer, &packet, sizeof packet.head + count * WORD);
    settle();
}

/* As a commit of the token's holder would, wherever that is. */
static inline void commit_link_op(struct link_op op)
{
    struct commit commit = commit_open(&node.store);
    commit_note(&commit, node.self, &op, sizeof op);
    commit_close(&commit);
    settle();
}

/* The last object is held from the last node, and causes retries there. */
static inline void play_beginning(const struct collector *collector)
{
    const uint64_t next[3 + COLLECTION_LEVELS] = {collector->round.number + 1, 1};
    tell(NODES - 1, GC_APART, (const uint64_t[]){object_at(OBJECTS - 1)}, 1);
    if (node.self == LEADER)
        tell(1, GC_WANT, (const uint64_t[1 + COLLECTION_LEVELS]){collector->round.number},
             1 + COLLECTION_LEVELS);
    else
        tell(LEADER, GC_BEGIN, next, COUNT_OF(next));
}

static inline void play_search(const struct collector *collector)
{
    const struct stored *stored = collector->stored;
    const mark_t *last = living_mark(collector, object_at(OBJECTS - 1));
    if (last && mark_state(*last) == MARK_WAITING &&
        !collector->global.groups.items[mark_value(*last)].live) {
        tell(NODES - 1, GC_LIVE, (const uint64_t[]){object_at(OBJECTS - 1), 1}, 2);
    } else if (node.self == LEADER) {
        const struct idle_report report = {.sent = collector->round.received,
                                           .received = collector->round.sent,
                                           .wants_marking = collector->round.number > 1};
        tell(1, GC_IDLE, (const uint64_t *)&report, sizeof report / WORD);
        tell(2, GC_IDLE, (const uint64_t *)&(struct idle_report){0}, sizeof report / WORD);
    } else if (collector->global.settled < collector->global.waiting.count) {
        tell(LEADER, GC_CONDEMN, NULL, 0);
    } else if (stored && stored->marking.active && stored->marking.leg != LEG_REAPING) {
        tell(LEADER, stored->marking.leg == LEG_NONE ? GC_MARK : GC_REAP, NULL, 0);
    } else {
        tell(LEADER, GC_SWEEP, NULL, 0);
    }
}

/* What they would say next, since chance seldom gets far into a round. */
static inline void play_along(void)
{
    const struct collector *collector = node.service;
    enum round_phase phase = collector->round.phase;
    const uint64_t horizon[1 + NODES] = {node_seq(&node)};
    const uint64_t peeked[] = {field_at(2 * OBJECTS - 1),
                               node.store.geometry.base + field_at(OBJECTS - 1)};
    if (phase == ROUND_IDLE)
        play_beginning(collector);
    else if (phase == ROUND_GATHERED && node.self == LEADER)
        tell(NODES - 1, GC_GATHERED, horizon, COUNT_OF(horizon));
    else if (phase == ROUND_GATHERED)
        tell(LEADER, GC_HORIZON, horizon, 2);
    else if (phase == ROUND_SEARCHING)
        play_search(collector);
    else if (collector->mover->peeks_due > 0)
        tell(NODES - 1, GC_PEEKED, peeked, COUNT_OF(peeked));
    else
        tell(node.self == LEADER ? 1 : LEADER, node.self == LEADER ? GC_SWEPT : GC_END, NULL, 0);
}

#endif
