/* What a round does to a node's objects, as notes in the log, so that recovery can do it again.
 *
 * A node commits its journal before it says that it is idle, and nothing is freed before a verdict
 * is committed. Recovery applies the deaths and dropped links of a round at its verdict, or never.
 * So a crash leaves all of a round's garbage dead or none of it, on every node. */
#ifndef GC_STORED_JOURNAL_H
#define GC_STORED_JOURNAL_H

#include "gc/stored/stored.h"

static inline void journal_add(struct stored *stored, uint8_t kind, uint64_t object,
                               uint64_t detail)
{
    *array_push(&stored->journal) = link_op(kind, object, detail);
}

void journal_add_death(struct stored *stored, uint64_t block, uint32_t slot);

static inline bool journal_is_long(const struct stored *stored)
{
    return stored->journal.count >= (size_t)4 * LOG_PAYLOAD_MAX / sizeof(struct link_op);
}

/* These return false while they wait for the token, or for room in the log. */
bool journal_commit(struct stored *stored);
bool journal_commit_verdict(struct stored *stored);
void journal_note_swept(const struct stored *stored, struct commit *commit, uint64_t block);

/* For any kind from LINK_DROP on, as it is read from the log. */
void journal_apply(struct stored *stored, const struct link_op *op);

#endif
