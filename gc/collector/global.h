/* The global reverse trace. It goes by messages, and only after the local traces.
 *
 * For each remote backlink of a waiting group, the field's home is asked whether its holder lives,
 * and traces from there in turn. A yes spreads forward through everything that waited for it; there
 * is no message for a no. When no node has anything left to do, what still waits is garbage. So a
 * reference between nodes costs at most a question and an answer in a round, and they go in
 * batches. */
#ifndef GC_COLLECTOR_GLOBAL_H
#define GC_COLLECTOR_GLOBAL_H

#include "gc/collector/collector.h"

uint32_t global_new_group(struct collector *collector);
/* `object`, on `node`, is live if `holder`, which waits, turns out to be. */
void global_depend(struct collector *collector, uint64_t holder, uint32_t node, uint64_t object);

/* Queues one item of GC_DROP, GC_QUERY, GC_LIVE or GC_SHADE. */
void global_post(struct collector *collector, uint32_t peer, enum collector_message kind,
                 struct link_pair link);
void global_flush(struct collector *collector);
bool global_receive(struct collector *collector, uint32_t peer, enum collector_message kind,
                    const uint64_t *words, size_t count);

/* These run between traces. They take a budget of work and return what is left of it. */
int global_spread_step(struct collector *collector, int budget);
int global_settle_step(struct collector *collector, int budget);
int global_answer_step(struct collector *collector, int budget);
int global_ask_step(struct collector *collector, int budget);

void global_end_round(struct collector *collector);

#endif
