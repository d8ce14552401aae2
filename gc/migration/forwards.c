#include "gc/migration/forwards.h"

#include "gc/heap/types.h"
#include "gc/mutator/names.h"

#define TABLE_NAME "migration"

static uint64_t field_of(uint64_t chunk, uint64_t index)
{
    return chunk + HEADER_BYTES + index * WORD;
}

static uint64_t follow(uint64_t field)
{
    uint64_t address = step_load(field);
    return address ? offset_of_address((const void *)address) - HEADER_BYTES : 0;
}

static void point(uint64_t field, uint64_t object)
{
    step_store(field, object ? (uintptr_t)address_at(object + HEADER_BYTES) : 0);
}

uint64_t forwards_first(void)
{
    rank_lock();
    uint64_t chunk = names_get_own(TABLE_NAME);
    rank_unlock();
    return chunk;
}

static int set_first(uint64_t chunk)
{
    rank_lock();
    return rank_leave(names_set_own(TABLE_NAME, chunk));
}

uint64_t forwards_next(uint64_t chunk)
{
    return follow(field_of(chunk, 0));
}

int forwards_add_chunk(uint64_t pairs, uint64_t *chunk)
{
    ASSERT(pairs <= CHUNK_PAIRS_MAX);
    int result = step_allocate(shape_of(TYPE_REFERENCES, 1 + 2 * pairs), chunk);
    if (result != DSM_OK)
        return result;
    point(field_of(*chunk, 0), forwards_first());
    return set_first(*chunk);
}

void forwards_set(uint64_t chunk, uint64_t index, struct forward pair)
{
    point(field_of(chunk, 1 + 2 * index), pair.from);
    point(field_of(chunk, 2 + 2 * index), pair.to);
}

size_t forwards_read(uint64_t chunk, struct forward pairs[CHUNK_PAIRS_MAX])
{
    size_t count = min_u64(shape_count(step_shape_of(chunk)) / 2, CHUNK_PAIRS_MAX);
    for (size_t i = 0; i < count; i++)
        pairs[i] = (struct forward){follow(field_of(chunk, 1 + 2 * i)),
                                    follow(field_of(chunk, 2 + 2 * i))};
    return count;
}

/* A stale word that keeps a chunk alive must not keep its objects. */
static int remove_first(uint64_t chunk)
{
    uint64_t next = forwards_next(chunk);
    for (uint64_t i = shape_count(step_shape_of(chunk)); i-- > 0;)
        point(field_of(chunk, i), 0);
    return set_first(next);
}

int forwards_discard(void)
{
    int result = step_begin(DSM_DECLARED);
    for (uint64_t chunk; result == DSM_OK && (chunk = forwards_first());)
        if ((result = remove_first(chunk)) == DSM_OK)
            result = step_next();
    return step_end(result);
}
