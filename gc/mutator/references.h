/* The write barrier, run at commit: finds the reference fields among a rank's changes, checks
 * them, and turns them into link operations for their targets' homes. */
#ifndef GC_MUTATOR_REFERENCES_H
#define GC_MUTATOR_REFERENCES_H

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/hooks.h"
#include "gc/heap/copies.h"
#include "gc/mutator/fresh.h"
#include "gc/mutator/obsolete.h"

typedef ARRAY(struct link_op) link_ops;
RANK_STATE link_ops pending_links;

static inline void references_add(uint8_t kind, uint64_t object, uint64_t detail)
{
    *array_push(&pending_links) = link_op(kind, object, detail);
    changes.needs_hooks = true;
}

/* The object that an address points into, or 0. */
static inline uint64_t references_resolve(uint64_t address)
{
    uint64_t offset = offset_of_address((const void *)address);
    if (unlikely(!in_heap(offset)))
        return 0;
    struct place place = heap_locate(&heap, offset);
    return place_holds(&place, offset) && (place.taken || fresh_has(&place)) ? place.object : 0;
}

bool references_is_old_copy(uint64_t object);
bool references_is_replaced(uint64_t object);

/* The same, but an address may have outrun the commit that allocated it. It may wait for that. */
uint64_t references_resolve_latest(uint64_t address);

/* The same for an address that is being stored, which must not be that of an old copy, or of an
 * object that a migration has replaced. */
static inline uint64_t references_resolve_stored(uint64_t address)
{
    uint64_t object = references_resolve(address);
    if (unlikely(!object && address))
        object = references_resolve_latest(address);
    if (unlikely(obsolete.may_hold_addresses) && references_is_replaced(object))
        return 0;
    return unlikely(heap.directory->old_copy_maps_held) && references_is_old_copy(object) ? 0
                                                                                          : object;
}

/* Of a live object, or one that the open transaction has made. It may fetch a page. */
uint64_t references_shape_of(uint64_t object);
/* Whether the field `at` bytes into an object may hold a value that is in no object. */
bool references_may_hold(uint64_t shape, uint64_t at, uint64_t value);

/* These fail with DSM_EBADREF and say why. */
int references_refuse(uint64_t object, uint64_t shape, uint64_t at, uint64_t address);
int references_refuse_stray(uint64_t offset);

/* See struct rank_hooks. */
int references_check(struct change *change, const uint8_t *old);
enum merging references_merging(uint64_t offset, uint64_t before, uint64_t theirs);
int references_report_race(uint64_t offset);
uint64_t references_plain_until(uint64_t offset);

void references_write(struct commit *commit);
void references_draft(struct draft *draft);
void references_forget(void);
void references_destroy(void);

#endif
