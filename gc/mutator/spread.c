/* dsm_alloc_all: the first rank makes the array and offers it in the commit that takes it to a
 * barrier, and past the barrier every rank pins it. */
#include "dsm/process/process.h"
#include "dsm/rank/arrays/arrays.h"
#include "dsm/rank/commit/forward.h"
#include "dsm/rank/commit/publish.h"
#include "dsm/rank/sync/barrier.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/view/catch_up.h"
#include "gc/heap/offers.h"
#include "gc/heap/operations.h"
#include "gc/heap/types.h"
#include "gc/mutator/collect.h"
#include "gc/mutator/full.h"
#include "gc/mutator/occupants.h"
#include "gc/mutator/pins.h"
#include "gc/mutator/pools.h"

#include <string.h>

/* With --keep-going, the first rank that is still there. */
static bool is_first_rank(void)
{
    const struct rank_group *group = rank.store.own_group;
    uint32_t first = 0;
    while (first < rank.number && group->keep_going && atomic_load(&group->gone[first]))
        first++;
    return first == rank.number;
}

static bool may_fit(uint64_t bytes)
{
    return bytes <= load_relaxed(&rank.control->settings.heap_size);
}

static struct operation describe_spread(uint64_t bytes, uint64_t barrier)
{
    static struct spread spread;
    const struct rank_group *group = rank.store.own_group;
    spread.heap_size = load_relaxed(&rank.control->settings.heap_size);
    spread.bytes = bytes;
    spread.client = group->client;
    spread.barrier = barrier;
    spread.ranks = group->size;
    spread.avoids_released = rank.checks;
    spread.may_share = rank_can_share();
    memcpy(spread.rank_node, group->rank_node, group->size * sizeof *spread.rank_node);
    return (struct operation){OPERATION_SPREAD, spread_size(group->size), &spread};
}

/* In a commit of its own, and after collecting if need be. */
static int offer_alone(uint64_t bytes, uint64_t barrier)
{
    int stored = publish(&(struct sync_point){.age = 1});
    if (publish_completed(stored))
        stored = later_failure(stored, catch_up());
    if (!publish_completed(stored))
        return stored;
    int result = DSM_OK;
    uint64_t object = 0;
    for (bool helped = true; result == DSM_OK && may_fit(bytes);) {
        const struct operation operation = describe_spread(bytes, barrier);
        result = operation_commit(&operation, true, &object);
        if (result != DSM_OK || object || !helped)
            break;
        result = pools_make_room(&helped);
    }
    return later_failure(stored, result == DSM_OK && !object ? full_refuse(bytes) : result);
}

static uint64_t take_offer(uint64_t bytes, uint64_t barrier)
{
    /* Other clients' entries change meanwhile. */
    bool latches = rank.store.geometry.standing;
    if (latches)
        rank_latch();
    uint64_t object = offers_find(&heap, rank.store.own_group->client, barrier, bytes);
    if (latches)
        rank_unlatch();
    if (!object)
        return 0;
    pins_add(object);
    /* A view skips its own rank's commits, and this one wrote the header. */
    if (view.partition_listed[object >> PARTITION_SHIFT] &&
        (view.pages[page_at(object)].flags & PAGE_PRESENT))
        view_drop(page_at(object), 1);
    if (rank.checks)
        occupants_note_large(object, TYPE_BYTES, max_u64(bytes, 1));
    return object;
}

/* It leaves `object` 0 and succeeds if all ranks should try again: the offer that went with the
 * barrier found no room, or the first rank has died. */
static int offer_and_take(uint64_t bytes, bool with_barrier, uint64_t *object)
{
    uint64_t number = atomic_load(&rank.slot->barriers) + 1;
    struct barrier barrier = {.kind = COLLECTIVE_ALLOC_ALL, .argument = bytes};
    struct operation operation;
    int offered = DSM_OK;
    atomic_store(&rank.slot->roots.offer_due, number);
    if (is_first_rank() && !with_barrier) {
        offered = offer_alone(bytes, number);
        if (!publish_completed(offered))
            barrier.flags = offered == DSM_ENOMEM ? BARRIER_NO_ROOM : BARRIER_NO_OFFER;
    } else if (is_first_rank() && may_fit(bytes)) {
        operation = describe_spread(bytes, number);
        barrier.operation = &operation;
    }
    int passed = barrier_pass(&barrier);
    if (publish_completed(passed))
        *object = take_offer(bytes, number);
    if (rank.phase == RANK_JOINED)
        atomic_store(&rank.slot->roots.offer_due, 0);
    int result = later_failure(offered, passed);
    if (!publish_completed(result) || *object)
        return result;
    if (barrier.flags & BARRIER_NO_ROOM)
        return fail(full_refuse(bytes), "dsm_alloc_all: %s", dsm_last_error());
    if (barrier.flags & BARRIER_NO_OFFER)
        return fail(DSM_ESTATE, "dsm_alloc_all: the first rank could not allocate the array. Its "
                                "own error says why.");
    return result;
}

static int allocate_all(uint64_t bytes, uint64_t *object)
{
    int result = barrier_admit(COLLECTIVE_ALLOC_ALL);
    if (result == DSM_OK && tx.throttled) {
        tx.throttled = false;
        result = collect_throttle();
    }
    /* A disk may refuse the commit, which must not keep the rank from the barrier. */
    for (bool with_barrier = !rank.store.geometry.stored; publish_completed(result) && !*object;
         with_barrier = false)
        result = later_failure(result, offer_and_take(bytes, with_barrier, object));
    if (!*object)
        return result;
    tx.throttled |= is_first_rank() && collect_is_overdue(0);
    /* The offer's seat must not pass to another client before every rank has looked. */
    if (rank.store.geometry.standing)
        result = later_failure(result, barrier_pass(&(struct barrier){.kind = COLLECTIVE_ALLOC_ALL,
                                                                      .argument = bytes,
                                                                      .is_bare = true}));
    return result;
}

intptr_t alloc_all_call(uintptr_t size);
__attribute__((used)) intptr_t alloc_all_call(uintptr_t size)
{
    if (tx_enter_outside("dsm_alloc_all") != DSM_OK)
        return 0;
    uint64_t object = 0;
    int result = allocate_all(size, &object);
    if (result != DSM_OK && object)
        pins_remove(object);
    return tx_leave_outside(result) == DSM_OK ? (intptr_t)address_at(object + HEADER_BYTES) : 0;
}
PROCESS_PARKED_ENTRY(dsm_alloc_all, alloc_all_call);
