/* What a migration is made of: short transactions, and questions to the collectors. All of these
 * take the rank's lock themselves. */
#ifndef GC_MIGRATION_STEPS_H
#define GC_MIGRATION_STEPS_H

#include "dsm/base/memory.h"
#include "gc/heap/census.h"
#include "gc/mutator/mutator.h"

/* An irrevocable transaction, so `convert` runs once and no other rank changes a backlink in it.
 * `flags` is 0 or DSM_DECLARED. */
int step_begin(unsigned flags);
/* Commits, or aborts after a failure, which it passes on. The step may have ended already. */
int step_end(int result);
/* Commits, and begins another. */
int step_next(void);
/* False once `convert` has aborted it. */
bool step_is_intact(void);

static inline uint64_t step_load(uint64_t offset)
{
    return DSM_GET(*(const word_t *)address_at(offset));
}

static inline void step_store(uint64_t offset, uint64_t value)
{
    DSM_SET(*(word_t *)address_at(offset), value);
}

uint64_t step_shape_of(uint64_t object);
/* The object must be stored in a field before the step ends. */
int step_allocate(uint64_t shape, uint64_t *object);

/* Until census_end nothing is freed, so what the answers name stays what it is. A step must not
 * allocate meanwhile, since that may wait for a round. */
int step_hold_rounds(void);

typedef ARRAY(struct link_op) census_records;
/* While rounds are held. Each replaces the records. A query goes to its object's home. */
int step_ask_for_roots(census_records *records);
int step_ask(const census_records *queries, census_records *records);

#endif
