/* Types that the heap knows with another layout than a DSM_TYPE in the program's code has. A
 * program that only finds old objects never reaches that DSM_TYPE, and would misread them. */
#ifndef GC_MUTATOR_OUTDATED_H
#define GC_MUTATOR_OUTDATED_H

#include "dsm/base/table.h"
#include "gc/mutator/obsolete.h"

RANK_STATE struct table outdated_types; /* id -> the program's own record */

/* Compares the heap's new types with the program's, and warns of each that differs. It is due
 * before the program gets an object by name, in that transaction. It may give AWAITS_MIGRATION. */
int outdated_find_new(void);
/* Whether the program's code has this layout, and it may have come to such objects by references,
 * even if the heap got the type after its last look-up. It does not allocate. */
bool outdated_may_read(uint32_t type);
/* The flags that the program's code gives to this layout; `known` if it gives none, or those too.
 */
uint32_t outdated_declared_flags(const struct type_record *layout, uint32_t known);
/* The program has defined the type or been refused, so it knows the heap's layout. */
void outdated_clear(uint32_t type);
void outdated_forget(void);

/* The type itself, or a flexible one's head or tail, if that is outdated; or else TYPE_NONE. */
uint32_t outdated_part(uint32_t type);

static inline bool outdated_may_be_met(void)
{
    return unlikely(outdated_types.count | obsolete.may_hold_addresses);
}

/* Whether the program must not store to objects of the type. */
static inline bool type_is_outdated(uint32_t type)
{
    return outdated_may_be_met() && (type_is_obsolete(type) || outdated_part(type));
}

/* How an outdated type differs. It does not allocate. */
void outdated_describe(uint32_t type, char *text, size_t size);

#endif
