/* One node's collector. It keeps the backlinks of the objects homed there, from the notes in the
 * log, and looks for garbage among its suspects in rounds.
 *
 * In a round an object is live if a root reaches it, or if an object reaches it that was made or
 * lost a link after the round's horizon: some rank may have come by that link. So link operations
 * can be applied at any time, also in the middle of a trace. Every garbage object is reachable from
 * a suspect, which makes the search complete. Nothing is freed until the round's search has ended
 * on every node, so within a round an offset always means the same object.
 *
 * The node's one thread runs all of it, so nothing here needs a lock. Each part's state is in that
 * part's header, and only that part writes it unless the header says otherwise. */
#ifndef GC_COLLECTOR_COLLECTOR_H
#define GC_COLLECTOR_COLLECTOR_H

#include "dsm/node/node.h"
#include "gc/collector/backlinks.h"
#include "gc/collector/census.h"
#include "gc/collector/count.h"
#include "gc/collector/distances.h"
#include "gc/collector/global.h"
#include "gc/collector/links.h"
#include "gc/collector/pace.h"
#include "gc/collector/queries.h"
#include "gc/collector/room.h"
#include "gc/collector/roots.h"
#include "gc/collector/round.h"
#include "gc/collector/stage.h"
#include "gc/collector/sweep.h"
#include "gc/collector/trace.h"

enum collector_counter {
    COUNT_FREED_BY_COUNT = NODE_COUNTERS,
    COUNT_FREED_BY_LOCAL,
    COUNT_FREED_BY_GLOBAL,
    COUNT_ROUNDS,
    COUNT_VISITS,
    COUNT_BACKPACK_BYTES,
    COUNT_LINK_PROBES,
    COUNT_BUSY_NS,
    COUNT_COUNT_NS,
    COUNT_TRACE_NS,
    COUNT_STEP_NS_MAX,
    COUNT_FREED_BY_PARTITION,
    COUNT_FREED_BY_MARKING,
    COUNT_PARTITION_TRACES,
    COUNT_MARKINGS,
    COUNT_DEFERRED,
    COUNT_MERGES,
    COUNT_TRACE_SENT,
    COUNT_TRACE_RECEIVED,
    COUNT_CLEAN_STOPS,
    COUNT_FREED_BY_TRAIN,
    COUNT_MIGRATED,
    COUNT_SEPARATED,
    COUNT_MOVE_NS_MAX,
    COUNT_SCANNED,
    COUNT_LISTED,
    COLLECTOR_COUNTERS_END
};
_Static_assert((int)COLLECTOR_COUNTERS_END < (int)NODE_COUNTERS_MAX, "the node has room for them");

/* value << 4 | state << 2 | where in its granule the header is, from 1; see marks.h */
typedef uint32_t mark_t;

struct collector {
    struct node *node;
    struct heap heap;
    struct paging paging;
    uint8_t *objects; /* the home pages */
    mark_t *marks;
    struct backpacks backpacks;

    struct links log;
    struct round round;
    struct roots roots;
    struct suspects suspects;
    struct garbage garbage;
    struct trace trace;
    struct global_trace global;
    struct distances distances;
    struct sweep sweep;
    struct pace pace;
    struct census_listing census;
    struct queries queries;
    struct room room;
    struct leader *leader; /* on that node */

    struct stage stages[STAGES]; /* zeroed where one is not wanted */
    void *stage_states[STAGES];
};

static inline uint64_t *counter_of(const struct collector *collector,
                                   enum collector_counter counter)
{
    return &collector->node->counters[counter];
}

static inline void collector_send(const struct collector *collector, uint32_t peer,
                                  enum collector_message kind, const void *body, size_t size)
{
    node_tell(collector->node, peer, MESSAGE_SERVICE, kind, body, size);
}

/* Sends to every node, this one included. */
static inline void collector_send_all(const struct collector *collector,
                                      enum collector_message kind, const void *body, size_t size)
{
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++)
        collector_send(collector, peer, kind, body, size);
}

/* Evicts, within work that is longer than a step. No pointer to a paged byte lasts. */
static inline void collector_make_room(const struct collector *collector)
{
    if (paging_is_used(&collector->paging))
        storage_engine.make_room(collector->node);
}

/* The header may not be in memory. */
static inline struct header *header_address(const struct collector *collector, uint64_t object)
{
    return (struct header *)(collector->objects + object);
}

static inline struct header *header_of(const struct collector *collector, uint64_t object)
{
    if (paging_is_used(&collector->paging))
        collector->paging.load_header(collector->paging.context, object);
    return header_address(collector, object);
}

/* The value of a field in one of this node's objects, as of the newest commit. */
static inline uint64_t field_value(const struct collector *collector, uint64_t field)
{
    const word_t *word = paging_load(&collector->paging, collector->objects + field, WORD);
    return __atomic_load_n(word, __ATOMIC_RELAXED);
}

#endif
