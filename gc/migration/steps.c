#include "gc/migration/steps.h"

#include "dsm/rank/transaction/transaction.h"
#include "dsm/rank/view/cache.h"
#include "gc/inspect/census.h"
#include "gc/mutator/allocate.h"
#include "gc/mutator/references.h"

#include <inttypes.h>

/* With an inner level, the stores that `convert` makes after dsm_abort are undone too. */
enum { STEP_DEPTH = 2 };

int step_begin(unsigned flags)
{
    int result = dsm_begin(flags | DSM_IRREVOCABLE | DSM_NOSYNC);
    return result == DSM_OK ? dsm_begin(flags | DSM_NOSYNC) : result;
}

bool step_is_intact(void)
{
    return tx_is_mine() && tx.depth == STEP_DEPTH;
}

int step_end(int result)
{
    while (tx_is_mine() && rank.phase == RANK_JOINED) {
        if (result == DSM_OK)
            result = dsm_commit();
        else
            dsm_abort();
    }
    return result;
}

int step_next(void)
{
    unsigned flags = tx.flags & DSM_DECLARED;
    int result = step_end(DSM_OK);
    return result == DSM_OK ? step_begin(flags) : result;
}

uint64_t step_shape_of(uint64_t object)
{
    rank_lock();
    evict_if_full();
    uint64_t shape = references_shape_of(object);
    rank_unlock();
    return shape;
}

int step_allocate(uint64_t shape, uint64_t *object)
{
    const struct type_record *type = type_at(&heap, shape_type(shape));
    struct allocation allocation = {
        "DSM_MIGRATE", type_block_kind(type), shape_type(shape), shape_count(shape), 0, 0};
    if (shape_count(shape) > HEAP_SIZE_MAX / type->size)
        return fail(DSM_ENOMEM, "an array of %" PRIu64 " new elements fits in no heap",
                    shape_count(shape));
    allocation.bytes = type_object_bytes(type, shape_count(shape));
    rank_lock();
    int result = rank_leave(allocate_object(&allocation));
    *object = allocation.object;
    return result;
}

int step_hold_rounds(void)
{
    /* After much allocation, the next transaction waits for a round. */
    int result = tx.throttled ? dsm_begin(DSM_READONLY) : DSM_OK;
    if (result == DSM_OK && tx_is_mine())
        result = dsm_commit();
    return result == DSM_OK ? census_hold() : result;
}

static void write_queries(struct commit *commit, void *context)
{
    const census_records *queries = context;
    for (size_t first = 0, end = 0; first < queries->count; first = end) {
        uint32_t home = home_of(&rank.store, queries->items[first].object);
        while (end < queries->count && home_of(&rank.store, queries->items[end].object) == home)
            end++;
        if (home != NO_HOME)
            commit_note(commit, home, queries->items + first,
                        (end - first) * sizeof(struct link_op));
    }
}

static int ask(uint64_t subject, const census_records *queries, census_records *records)
{
    uint64_t count = 0;
    int result = rank_enter("DSM_MIGRATE");
    if (result != DSM_OK)
        return result;
    result = census_ask(subject, write_queries, (void *)queries, &count);
    records->count = 0;
    if (result == DSM_OK && count > 0)
        census_read(0, count, array_extend(records, count));
    return rank_leave(result);
}

int step_ask_for_roots(census_records *records)
{
    return ask(CENSUS_OF_ROOTS, &(census_records){0}, records);
}

int step_ask(const census_records *queries, census_records *records)
{
    return ask(CENSUS_OF_QUERIES, queries, records);
}
