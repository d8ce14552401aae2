#include "dsm/rank/arrays/arrays.h"

#include "dsm/rank/arrays/mappings.h"
#include "dsm/rank/timing.h"
#include "dsm/rank/wait.h"

struct rank_arrays arrays;

static uint64_t partition_count(void)
{
    return rank.store.geometry.range >> PARTITION_SHIFT;
}

static size_t tables_bytes(void)
{
    return partition_count() * (sizeof *arrays.partitions + 4 * sizeof(uint32_t) +
                                pages_per_partition() * sizeof *arrays.grants);
}

int arrays_create(void)
{
    if (!geometry_has_arrays(&rank.store.geometry))
        return DSM_OK;
    /* A tool is not among the ranks that agree on a promotion, so it must keep looking. */
    arrays.need_following = rank.number == NO_RANK;
    arrays.partitions = sparse_reserve(tables_bytes(), "the tables of arrays");
    if (!arrays.partitions)
        return DSM_ENOMEM;
    arrays.mapped.items = (uint32_t *)(arrays.partitions + partition_count());
    arrays.wished.items = arrays.mapped.items + partition_count();
    arrays.untracked.items = arrays.wished.items + partition_count();
    arrays.recurring.items = arrays.untracked.items + partition_count();
    arrays.grants = (struct array_grant *)(arrays.recurring.items + partition_count());
    return DSM_OK;
}

/* The heap's range is unmapped by now. */
void arrays_destroy(void)
{
    for (uint64_t i = 0; i < arrays.mapped.count; i++) {
        uint64_t index = arrays.mapped.items[i];
        if (arrays.partitions[index].state == UNMAPPED)
            continue;
        grants_lower(index * pages_per_partition(), pages_per_partition(), ACCESS_NONE);
        atomic_fetch_sub(&rank.store.array_partitions[index].mappers, 1);
    }
    sparse_release(arrays.partitions, tables_bytes());
    arrays = (struct rank_arrays){0};
}

void arrays_disable(void)
{
    atomic_store(&rank.control->arrays.is_enabled, false);
}

static bool is_answered(void *unused)
{
    (void)unused;
    return atomic_load(&rank.slot->arrays.kind) == ARRAY_NO_REQUEST;
}

int arrays_ask(enum array_request_kind kind, uint64_t awake_ns)
{
    /* Only these end a wait early, and the node may still have that request. */
    if (rank_is_banned() || rank_node_is_lost())
        return rank_report_ban();
    TIME_BLOCK(kind <= ARRAY_OPEN_TO_WRITE ? TIME_FETCH : TIME_COMMIT);
    rank.slot->arrays.pages = 0;
    store_release(&rank.slot->arrays.kind, kind);
    store_call_node(&rank.store);
    if (awake_ns > 0)
        yield_until(is_answered, NULL, clock_ns() + awake_ns);
    return rank_wait(&rank.slot->event, is_answered, NULL, WAIT_KEEP, NEVER);
}

int arrays_ask_for(enum array_request_kind kind, uint64_t first, uint64_t count)
{
    ASSERT((first | count) % pages_per_partition() == 0);
    if (is_answered(NULL))
        rank.slot->arrays.spans[0] = (struct page_span){(uint32_t)first, (uint32_t)count};
    return arrays_ask(kind, 0);
}
