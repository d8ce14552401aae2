/* What a migration means to every rank but the one that makes it. The migration asks all ranks for
 * their roots before it copies anything, and each learns of it then, so no fast path looks for one.
 */
#ifndef GC_MUTATOR_OBSOLETE_H
#define GC_MUTATOR_OBSOLETE_H

#include "gc/heap/types.h"
#include "gc/mutator/mutator.h"

struct obsolete {
    bool may_hold_addresses; /* of old objects, so its commits look for them */
    bool has_found_objects;
    uint64_t used_types[TYPES_MAX / 64]; /* whose layout the program is known to share */
};
RANK_STATE struct obsolete obsolete;
/* The thread that migrates may touch objects of any layout. */
RANK_STATE _Thread_local bool is_migrating;

static inline void obsolete_note_use(uint32_t type)
{
    obsolete.used_types[type / 64] |= (uint64_t)1 << type % 64;
}

/* As the rank reports its roots. It does not allocate. */
void obsolete_roots(void (*keep)(uint64_t offset));
void obsolete_forget(void);

/* Whether the heap may hold both old and new objects, for all that this thread knows. */
bool obsolete_is_pending(void);
/* From a call that must not go on meanwhile. It is no result for the program. */
enum { AWAITS_MIGRATION = 101 };
/* Without the rank's lock. Waits until that call may be made again, or fails in a transaction. */
int obsolete_await(const char *call);
/* Fails with DSM_ESTATE, for a call that cannot wait. */
int obsolete_refuse(const char *call);

/* Whether this rank must not make objects of the type, or store to them. */
static inline bool type_is_obsolete(uint32_t type)
{
    return unlikely(obsolete.may_hold_addresses) && !is_migrating &&
           (type_at(&heap, type)->flags & TYPE_OBSOLETE);
}

/* Fails with DSM_ETYPE, for a transaction that has made one all the same. */
int obsolete_refuse_new(uint32_t type);
/* Whether no reference leads to objects of the type any more. */
bool type_is_replaced(uint32_t type);
#define OBSOLETE_ADVICE "Look it up again after DSM_MIGRATE, with the new definition."

#endif
