#include "gc/migration/copy.h"

#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/view/view.h"
#include "gc/heap/copies.h"
#include "gc/inspect/census.h"
#include "gc/migration/forwards.h"
#include "gc/migration/phases.h"
#include "gc/mutator/fresh.h"
#include "gc/mutator/pins.h"

#include <inttypes.h>
#include <string.h>

/* These keep a step's stores, and the time for which it holds the token, small. */
enum { QUERY_BLOCKS_MAX = 64, STEP_BYTES = 256 << 10, STEP_BLOCKS = 16, PIECE_BYTES = 4096 };

struct found {
    uint64_t object;
    uint64_t shape;
};

struct copying {
    const struct table *successors;
    dsm_convert *convert;
    uint64_t next_block;
    uint64_t end_block;
    unsigned kinds;            /* a bit for each kind of small block that may hold any */
    ARRAY(struct found) found; /* pinned until they are in the table */
    struct table types_found;
    uint64_t step_bytes;
};

static unsigned kinds_of_obsolete_types(void)
{
    unsigned kinds = 0;
    for (uint32_t id = BUILT_IN_TYPES; id < heap.directory->type_count; id++)
        if (type_at(&heap, id)->flags & TYPE_OBSOLETE)
            kinds |= 1U << type_block_kind(type_at(&heap, id));
    return kinds;
}

static bool may_hold_any(const struct copying *copying, const struct block *block)
{
    if (block->kind == BLOCK_LARGE)
        return type_at(&heap, block->type)->flags & TYPE_OBSOLETE;
    return copying->kinds >> block->kind & 1;
}

static void choose_blocks(struct copying *copying, census_records *queries)
{
    for (uint64_t objects = 0;
         copying->next_block < copying->end_block && queries->count < QUERY_BLOCKS_MAX &&
         objects + SLOTS_MAX <= QUERY_OBJECTS_MAX;
         copying->next_block++) {
        const struct block *block = &heap.blocks[copying->next_block];
        if (block->objects == 0 || !may_hold_any(copying, block))
            continue;
        objects += block->objects;
        *array_push(queries) = link_op(LINK_FIND, copying->next_block << PARTITION_SHIFT, 0);
    }
}

/* An object may be garbage by now. No round has begun to bury it, so a pin can still keep it. */
static int keep_found(struct copying *copying, const census_records *records)
{
    rank_lock();
    /* Another thread's abort would undo the pins. */
    int result = tx_wait_to_begin();
    for (size_t i = 0; result == DSM_OK && i < records->count; i++) {
        const struct found found = {records->items[i].object, records->items[i].detail};
        struct place place = heap_locate(&heap, found.object);
        table_insert(&copying->types_found, shape_type(found.shape));
        if (!table_find(copying->successors, shape_type(found.shape)) || is_old_copy(&heap, &place))
            continue;
        pins_add(found.object);
        *array_push(&copying->found) = found;
    }
    return rank_leave(result);
}

static void release_found(struct copying *copying)
{
    rank_lock();
    tx_wait_to_begin();
    while (copying->found.count > 0)
        pins_remove(array_pop(&copying->found).object);
    rank_unlock();
}

static int scan_some(struct copying *copying)
{
    census_records queries = {0};
    census_records records = {0};
    int result = step_hold_rounds();
    choose_blocks(copying, &queries);
    if (result == DSM_OK && (result = step_ask(&queries, &records)) == DSM_OK)
        result = keep_found(copying, &records);
    census_end();
    array_free(&queries);
    array_free(&records);
    return result;
}

/* `convert` may allocate much more than it is given. */
static int spend(struct copying *copying, uint64_t bytes)
{
    copying->step_bytes += bytes;
    if (copying->step_bytes < STEP_BYTES && fresh.blocks.count < STEP_BLOCKS)
        return DSM_OK;
    copying->step_bytes = 0;
    return step_next();
}

static int copy_bytes(struct copying *copying, uint64_t to, uint64_t from, uint64_t size)
{
    uint8_t piece[PIECE_BYTES];
    int result = DSM_OK;
    /* A reference must not be cut in two by a commit, so pieces are whole words. */
    for (uint64_t done = 0, part; result == DSM_OK && done < size; done += part) {
        part = min_u64(sizeof piece, size - done);
        result = dsm_load(piece, address_at(from + done), part);
        if (result == DSM_OK && (result = dsm_store(address_at(to + done), piece, part)) == DSM_OK)
            result = spend(copying, part);
    }
    /* Old addresses on the stack would keep old objects. */
    explicit_bzero(piece, min_u64(sizeof piece, size));
    return result;
}

static int convert_one(struct copying *copying, uint64_t to, uint64_t to_size, uint64_t from,
                       uint64_t from_size)
{
    copying->convert(view_pointer(to), view_pointer(from), from_size);
    if (!step_is_intact())
        return fail(DSM_EABORTED, "the function that converts refused the element at %p",
                    address_at(from));
    return spend(copying, max_u64(to_size, from_size));
}

/* The tail comes first, so that the head's `convert` can see it and mend it. */
static int fill(struct copying *copying, struct forward pair, uint64_t shape, uint32_t successor)
{
    const struct type_record *old = type_at(&heap, shape_type(shape));
    const struct type_record *new = type_at(&heap, successor);
    const struct type_parts *parts = type_parts(old);
    uint32_t changed = heap.directory->migration.type;
    uint64_t from = pair.from + HEADER_BYTES;
    uint64_t to = pair.to + HEADER_BYTES;
    uint64_t from_elements = from + type_head_size(old);
    uint64_t to_elements = to + type_head_size(new);
    int result = DSM_OK;
    if (parts && parts->tail != changed)
        result = copy_bytes(copying, to_elements, from_elements, shape_count(shape) * old->size);
    else
        for (uint64_t i = 0; result == DSM_OK && i < shape_count(shape); i++)
            result = convert_one(copying, to_elements + i * new->size, new->size,
                                 from_elements + i * old->size, old->size);
    if (result != DSM_OK || !parts)
        return result;
    return parts->head == changed
               ? convert_one(copying, to, type_head_size(new), from, parts->head_size)
               : copy_bytes(copying, to, from, parts->head_size);
}

static int copy_one(struct copying *copying, struct found found, uint64_t chunk, uint64_t index)
{
    uint32_t successor = (uint32_t)*table_find(copying->successors, shape_type(found.shape));
    const struct type_parts *parts = type_parts(type_at(&heap, successor));
    struct forward pair = {found.object, 0};
    if (parts && !type_tail_fits(parts->head_size, type_at(&heap, parts->tail)))
        return fail(DSM_EINVAL,
                    "the tail of the object at %p would have references, and start at byte %" PRIu64
                    ". Give its head a size that is a multiple of 8.",
                    address_at(found.object + HEADER_BYTES), parts->head_size);
    int result = step_allocate(shape_of(successor, shape_count(found.shape)), &pair.to);
    if (result != DSM_OK)
        return result;
    forwards_set(chunk, index, pair);
    result = fill(copying, pair, found.shape, successor);
    return result == DSM_OK ? spend(copying, HEADER_BYTES) : result;
}

/* In the order of their addresses, so that neighbours stay neighbours. */
static int copy_found(struct copying *copying)
{
    size_t count = copying->found.count;
    uint64_t chunk = 0;
    array_sort(&copying->found, by_first_word);
    int result = step_begin(0);
    for (size_t i = 0; result == DSM_OK && i < count; i++) {
        if (i % CHUNK_PAIRS_MAX == 0)
            result = forwards_add_chunk(min_u64(count - i, CHUNK_PAIRS_MAX), &chunk);
        if (result == DSM_OK)
            result = copy_one(copying, copying->found.items[i], chunk, i % CHUNK_PAIRS_MAX);
    }
    return step_end(result);
}

int copy_all(const struct table *successors, dsm_convert *convert)
{
    struct copying copying = {successors, convert, 1, heap.directory->blocks_end,
                              .kinds = kinds_of_obsolete_types()};
    int result = DSM_OK;
    while (result == DSM_OK && copying.next_block < copying.end_block) {
        while (result == DSM_OK && copying.next_block < copying.end_block &&
               copying.found.count < CHUNK_PAIRS_MAX)
            result = scan_some(&copying);
        if (result == DSM_OK)
            result = copy_found(&copying);
        release_found(&copying);
    }
    if (result == DSM_OK)
        result = phases_remove_unused_types(&copying.types_found);
    array_free(&copying.found);
    table_free(&copying.types_found);
    return result;
}
