/* Visits that are under way. A visit reads its map only as far as the visitor has come, and reads
 * ahead when something is about to take its snapshot away.
 *
 * Outside transactions it keeps the view frozen with no transaction open, so that the visitor may
 * make any call. */
#ifndef GC_MAP_VISIT_H
#define GC_MAP_VISIT_H

#include "gc/map/key.h"

typedef int map_visitor(const void *key, size_t key_size, void *object, void *context);

struct visit;

/* Without the rank's lock. `sp` is the stack pointer of the program's function that made the call.
 * An exception out of a visitor is not seen, so this ends the visits which that function is
 * outside.
 */
void visits_prune(uintptr_t sp);
/* With the lock held, and the map checked. The key must be in private memory. */
int visit_begin(uint64_t map, struct key first, struct visit **begun);
/* Without the lock. Calls the visitor, and ends the visit even if that never returns. */
int visit_run(struct visit *visit, uintptr_t sp, map_visitor *visitor, void *context);

/* The rest needs the lock. */

/* Whether a visit of this thread keeps the view frozen. */
bool visits_hold_my_snapshot(void);
void visits_before_change(uint64_t map, struct key key);
/* See struct rank_hooks. */
void visits_release_snapshot(void);
void visits_roots(void (*keep)(uint64_t offset));

#endif
