/* The objects of this rank's pending commits. The allocation map does not have them yet, so
 * heap_locate looks here too, and their blocks stay this rank's. */
#ifndef GC_MUTATOR_UNNUMBERED_H
#define GC_MUTATOR_UNNUMBERED_H

#include "gc/mutator/mutator.h"

int unnumbered_create(void);
void unnumbered_destroy(void);
/* The open transaction's objects, as it becomes a pending commit. */
void unnumbered_add_fresh(void);
/* Returns whether the map has all of the block's objects by now, and if so forgets them. */
bool unnumbered_try_forget(uint64_t block);

#endif
