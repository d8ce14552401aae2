#include "gc/collector/leader.h"

#include "gc/stored/marking.h"

#include <string.h>

enum leader_phase { LEADER_IDLE, LEADER_SEARCHING, LEADER_SWEEPING, LEADER_IN_CENSUS };

struct follower {
    uint64_t tickets[COLLECTION_LEVELS];
    uint64_t root_messages; /* that it gets in this round */
    bool wants_census;
};

/* The parts of a search, each of which goes on until every node is idle. */
enum search_part { PART_TRACING, PART_ANNOUNCING, PART_MARKING, PART_REAPING };

struct leader {
    enum leader_phase phase;
    uint64_t round;
    bool wanted;
    bool awaited;         /* someone waits for the next round, or for a census */
    bool hurried;         /* the nodes know that of this one */
    bool census_was_last; /* so that neither starves the other */
    enum collection_level level;
    enum search_part part;
    uint32_t gatherings_due;
    uint64_t horizon;
    uint32_t answers_due;
    struct idle_report wave;
    struct idle_report last_wave;
    struct follower followers[];
};

struct leader *leader_new(uint32_t nodes)
{
    return allocate_zeroed(sizeof(struct leader) + nodes * sizeof(struct follower));
}

static void tell_all(struct collector *collector, enum collector_message kind)
{
    collector->leader->answers_due = collector->node->nodes;
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++)
        collector_tell(collector, peer, kind, NULL, 0);
}

static void begin_round(struct collector *collector)
{
    struct leader *leader = collector->leader;
    uint64_t words[3 + COLLECTION_LEVELS] = {++leader->round, leader->level};
    words[2 + COLLECTION_LEVELS] = leader->hurried = leader->awaited;
    leader->awaited = false;
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++) {
        memcpy(words + 2, leader->followers[peer].tickets, sizeof leader->followers[peer].tickets);
        collector_tell(collector, peer, GC_BEGIN, words, COUNT_OF(words));
    }
    leader->phase = LEADER_SEARCHING;
    leader->part = PART_TRACING;
    leader->gatherings_due = collector->node->nodes;
    leader->horizon = NEVER;
    leader->answers_due = collector->node->nodes;
    leader->wanted = leader->census_was_last = false;
    leader->level = COLLECT_ROUTINE;
    leader->wave = leader->last_wave = (struct idle_report){0};
    ++*counter_of(collector, COUNT_ROUNDS);
}

static void hurry(struct collector *collector, bool for_commits)
{
    struct leader *leader = collector->leader;
    if (leader->phase != LEADER_SEARCHING && leader->phase != LEADER_SWEEPING)
        return;
    leader->hurried = true;
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++)
        collector_tell(collector, peer, GC_HURRY, &leader->round, for_commits);
}

static void start_next(struct collector *collector)
{
    struct leader *leader = collector->leader;
    if (leader->awaited && !leader->hurried)
        hurry(collector, false);
    if (leader->phase != LEADER_IDLE)
        return;
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++) {
        if (!leader->followers[peer].wants_census || (leader->wanted && leader->census_was_last))
            continue;
        leader->followers[peer].wants_census = false;
        leader->phase = LEADER_IN_CENSUS;
        leader->census_was_last = true;
        collector_tell(collector, peer, GC_CENSUS_GRANT, NULL, 0);
        return;
    }
    if (leader->wanted)
        begin_round(collector);
}

/* A wish that crossed the start of a round is met by that round, unless it brings new tickets. */
static void note_wish(struct leader *leader, uint32_t peer, const uint64_t *words)
{
    leader->wanted |= words[0] == leader->round;
    for (enum collection_level level = 0; level < COLLECTION_LEVELS; level++) {
        if (words[1 + level] == leader->followers[peer].tickets[level])
            continue;
        leader->followers[peer].tickets[level] = words[1 + level];
        leader->wanted = leader->awaited = true;
        leader->level = level > leader->level ? level : leader->level;
    }
}

static void note_gathered(struct collector *collector, const uint64_t *words)
{
    struct leader *leader = collector->leader;
    leader->horizon = min_u64(leader->horizon, words[0]);
    leader->gatherings_due--;
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++) {
        uint64_t *count = &leader->followers[peer].root_messages;
        *count += words[1 + peer];
        if (leader->gatherings_due > 0)
            continue;
        collector_tell(collector, peer, GC_HORIZON, (const uint64_t[]){leader->horizon, *count}, 2);
        *count = 0;
    }
}

static void start_part(struct collector *collector, enum search_part part,
                       enum collector_message kind)
{
    collector->leader->part = part;
    tell_all(collector, kind);
}

static void end_part(struct collector *collector, const struct idle_report *wave)
{
    struct leader *leader = collector->leader;
    const struct stored *stored = leader->part == PART_TRACING ? collector->stored : NULL;
    if (stored && marking_is_due(stored, collector->round.level, wave->wants_marking)) {
        leader->part = PART_ANNOUNCING;
        leader->answers_due = 1;
        collector_tell(collector, LEADER, GC_MARK_ANEW, NULL, 0);
    } else if (stored && stored->marking.active) {
        start_part(collector, PART_MARKING, GC_MARK);
    } else if (leader->part == PART_MARKING && wave->grey_blocks == 0) {
        start_part(collector, PART_REAPING, GC_REAP);
    } else {
        leader->phase = LEADER_SWEEPING;
        tell_all(collector, GC_SWEEP);
    }
}

static void end_wave(struct collector *collector)
{
    struct leader *leader = collector->leader;
    struct idle_report wave = leader->wave;
    bool quiet = wave.sent == wave.received && wave.sent == leader->last_wave.sent &&
                 wave.received == leader->last_wave.received;
    leader->last_wave = wave;
    leader->wave = (struct idle_report){0};
    if (quiet && wave.waiting == 0)
        end_part(collector, &wave);
    else
        tell_all(collector, quiet ? GC_CONDEMN : GC_PROBE);
}

static void note_idle(struct collector *collector, const struct idle_report *report)
{
    struct leader *leader = collector->leader;
    if (leader->part == PART_ANNOUNCING) {
        start_part(collector, PART_MARKING, GC_MARK);
        return;
    }
    leader->wave.sent += report->sent;
    leader->wave.received += report->received;
    leader->wave.waiting += report->waiting;
    leader->wave.wants_marking += report->wants_marking;
    leader->wave.grey_blocks += report->grey_blocks;
    if (--leader->answers_due == 0)
        end_wave(collector);
}

bool leader_receive(struct collector *collector, uint32_t peer, enum collector_message kind,
                    const uint64_t *words, size_t count)
{
    struct leader *leader = collector->leader;
    if (!leader)
        return false;
    if (kind == GC_WANT && count == 1 + COLLECTION_LEVELS) {
        note_wish(leader, peer, words);
    } else if (kind == GC_GATHERED && count == 1 + collector->node->nodes &&
               leader->gatherings_due > 0) {
        note_gathered(collector, words);
    } else if (kind == GC_IDLE && count * WORD == sizeof(struct idle_report) &&
               leader->phase == LEADER_SEARCHING) {
        note_idle(collector, (const struct idle_report *)words);
    } else if (kind == GC_SWEPT && leader->phase == LEADER_SWEEPING) {
        if (--leader->answers_due == 0) {
            tell_all(collector, GC_END);
            leader->phase = LEADER_IDLE;
        }
    } else if (kind == GC_HELD) {
        hurry(collector, true);
    } else if (kind == GC_CENSUS_WANT) {
        leader->followers[peer].wants_census = leader->awaited = true;
    } else if (kind == GC_CENSUS_OVER && leader->phase == LEADER_IN_CENSUS) {
        leader->phase = LEADER_IDLE;
    } else {
        return false;
    }
    start_next(collector);
    return true;
}
