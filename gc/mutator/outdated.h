/* Types that the heap knows with another layout than a DSM_TYPE in the program's code has. A
 * program that only finds old objects never reaches that DSM_TYPE, and would misread them. */
#ifndef GC_MUTATOR_OUTDATED_H
#define GC_MUTATOR_OUTDATED_H

#include "dsm/base/table.h"
#include "gc/mutator/mutator.h"

RANK_STATE struct table outdated_types; /* id -> the program's own record */

/* Compares the heap's new types with the program's, and warns of each that differs. It is due
 * whenever the program gets an object by name. */
void outdated_find_new(void);
/* The program has defined the type or been refused, so it knows the heap's layout. */
void outdated_clear(uint32_t type);
void outdated_forget(void);

/* The type itself, or a flexible one's head or tail, if that is outdated; or else TYPE_NONE. */
uint32_t outdated_part(uint32_t type);

static inline bool type_is_outdated(uint32_t type)
{
    return unlikely(outdated_types.count > 0) && outdated_part(type);
}

/* How an outdated type differs. It does not allocate. */
void outdated_describe(uint32_t type, char *text, size_t size);

#endif
