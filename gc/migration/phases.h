/* A migration's commits to the directory: its phase, and what that makes of the types. They need
 * the migration's lock, and take the rank's. */
#ifndef GC_MIGRATION_PHASES_H
#define GC_MIGRATION_PHASES_H

#include "dsm/base/table.h"
#include "gc/heap/types.h"

/* Enters MIGRATION_ASKING. */
int phases_begin(uint32_t old);
/* Enters MIGRATION_COPYING. The old type leaves, and so does each flexible type that has it as a
 * part. `successors` gets the type that arrives for each. */
int phases_add_types(const struct type_record *layout, struct table *successors);
/* MIGRATION_REDIRECTING makes the new types current. MIGRATION_NONE before that retires them. */
int phases_enter(enum migration_phase phase);
/* Frees the retired types that are not keys of the table. A whole scan must have filled it. */
int phases_remove_unused_types(const struct table *found);

#endif
