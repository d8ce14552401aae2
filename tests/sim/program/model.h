/* The graph as it should be, from the stores of the commits that took effect. */
#ifndef TESTS_SIM_PROGRAM_MODEL_H
#define TESTS_SIM_PROGRAM_MODEL_H

#include "tests/sim/scenario.h"

enum { FIELDS = 2, HELD = 2 };

/* A cell's stamps say which cell each field should refer to, and order the stores to it. */
struct cell {
    struct cell *refs[FIELDS];
    uint64_t stamps[FIELDS];
    uint64_t id;      /* from 1 */
    uint64_t commits; /* in a rank's named cell: how many of that rank's took effect */
};

static inline uint64_t next_stamp(uint64_t stamp, uint64_t id)
{
    return ((stamp >> 32) + 1) << 32 | id;
}

static inline uint64_t stamp_id(uint64_t stamp)
{
    return (uint32_t)stamp;
}

/* How far inside its target the field points. With no target, it holds that number. */
static inline uintptr_t stamp_depth(uint64_t stamp)
{
    return (stamp >> 32) % 3 * 20;
}

/* A movable cell is known by its id alone, unless it is pinned. */
struct held_cell {
    struct cell *address;
    uint64_t id;
    bool is_pinned;
};

void model_begin_run(void);
/* Returns its id. `fresh` is its address, if the open transaction has made it. */
uint64_t model_add_cell(const struct cell *fresh);
/* Whether the calling rank made it there, in a heap in memory, and it has not been freed. */
bool model_is_own_and_live(uint64_t id, const struct cell *cell);
void model_name_cell(struct cell *cell, uint64_t id);
struct cell *model_named_cell(uint64_t number);
/* What the calling rank keeps between transactions. */
struct held_cell *model_held_cell(size_t index);
/* Of the calling rank's open transaction. */
void model_count_commit(void);
void model_store(uint64_t id, size_t field, uint64_t stamp);
void model_end_attempt(bool committed, bool is_flushed);

/* Every commit that has returned must outlive the job. */
void model_note_backup(void);

/* For an observer, in a declared transaction: learns which commits have outlived their job. */
void model_recover(void);
/* For an observer of a quiet job. The heap must hold exactly the cells that the model reaches,
 * with its fields and with the backlinks that go with them. While there are old copies, it checks
 * nothing and returns false. */
bool model_audit(void);

#endif
