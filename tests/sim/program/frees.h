/* Which objects the collector has freed. The allocation map cannot tell: a slot is used again, and
 * an object is not in the map until the commit that made it is numbered. */
#ifndef TESTS_SIM_PROGRAM_FREES_H
#define TESTS_SIM_PROGRAM_FREES_H

#include <stdbool.h>
#include <stddef.h>

void frees_begin_run(void);
/* For the rank that has just allocated it. Returns the number of the watch. */
size_t frees_watch(const void *object);
/* While it is so marked, freeing it is a failure. */
void frees_forbid(size_t watch, bool is_forbidden);
bool frees_has_seen(size_t watch);
/* Whether the calling rank allocated it at that address, and that slot has not been freed since. */
bool frees_is_own_and_live(size_t watch, const void *object);

#endif
