#include "gc/migration/redirect.h"

#include "dsm/rank/view/cache.h"
#include "gc/heap/copies.h"
#include "gc/heap/types.h"
#include "gc/inspect/census.h"
#include "gc/migration/forwards.h"

#include <inttypes.h>

/* A commit needs every partition that it writes in its home's memory at once. */
enum { STEP_PARTITIONS_MIN = 8, CACHE_SHARE = 8 };

struct link {
    uint64_t field;
    const struct forward *pair;
};

/* One pass over the backlinks of a chunk's old objects. */
struct pass {
    bool writes;
    uint64_t chunk;
    size_t pair_count;
    struct forward pairs[CHUNK_PAIRS_MAX]; /* by `from` */
    census_records queries;
    census_records records;
    ARRAY(struct link) links;
    bool has_written;
    bool has_let_others_commit;
};

/* Where byte `at` of the old object is in the new one. Returns false if it has no such place, and
 * then gives the start of its element. */
static bool translate(const struct forward *pair, uint64_t at, uint64_t *new_at)
{
    *new_at = 0;
    if (likely(at == 0))
        return true;
    uint64_t shape = step_shape_of(pair->from);
    const struct type_record *old = type_at(&heap, shape_type(shape));
    const struct type_record *new = type_at(&heap, shape_type(step_shape_of(pair->to)));
    const struct type_parts *parts = type_parts(old);
    uint32_t changed = heap.directory->migration.type;
    if (at < type_head_size(old)) {
        *new_at = parts->head == changed ? 0 : at;
        return parts->head != changed;
    }
    uint64_t element = (at - type_head_size(old)) / old->size;
    uint64_t within = (at - type_head_size(old)) % old->size;
    bool is_same_element = parts && parts->tail != changed;
    if (element >= shape_count(shape))
        return false;
    *new_at = type_object_bytes(new, element) + (is_same_element ? within : 0);
    return within == 0 || is_same_element;
}

static int refuse(const struct place *holder, struct link link, uint64_t at)
{
    char name[200];
    uint64_t shape = step_shape_of(holder->object);
    const struct type_record *type = type_at(&heap, shape_type(shape));
    type_describe_field(type, shape_count(shape), link.field - holder->object - HEADER_BYTES, name,
                        sizeof name);
    bool is_copy = type->flags & TYPE_ARRIVING;
    return fail(DSM_EBADREF,
                "%s%s points into the middle of an element, at byte %" PRIu64 " of the object at "
                "%p. Make it point to the element's start first. `dsmctl backlinks` lists such "
                "fields.",
                shape_type(shape) == TYPE_NAME ? "a name" : name,
                is_copy ? ", once converted," : "", at, address_at(link.pair->from + HEADER_BYTES));
}

static bool is_obsolete(const struct place *holder)
{
    return type_at(&heap, shape_type(step_shape_of(holder->object)))->flags & TYPE_OBSOLETE;
}

/* Old objects lose their references to each other, so that counting frees them without a trace. */
static int visit(struct pass *pass, struct link link)
{
    struct place holder = heap_locate(&heap, link.field);
    if (holder.object == pass->chunk || !holder.taken || is_old_copy(&heap, &holder))
        return DSM_OK;
    struct place old = heap_locate(&heap, link.pair->from);
    uint64_t offset = offset_of_address((const void *)step_load(link.field));
    if (!place_holds(&old, offset))
        return DSM_OK;
    uint64_t at = offset - old.object - HEADER_BYTES;
    uint64_t new_at;
    bool has_place = translate(link.pair, at, &new_at);
    if (!pass->writes)
        return has_place || is_obsolete(&holder) ? DSM_OK : refuse(&holder, link, at);
    step_store(link.field, is_obsolete(&holder)
                               ? 0
                               : (uintptr_t)address_at(link.pair->to + HEADER_BYTES + new_at));
    pass->has_written = true;
    return DSM_OK;
}

static uint64_t partitions_a_step(void)
{
    uint64_t node_bytes = rank.control->settings.cache_size;
    uint64_t bytes = min_u64(node_bytes ? node_bytes : NEVER,
                             cache_is_bounded() ? page_start(view_cache.pages_max) : NEVER);
    return max_u64(bytes / PARTITION_BYTES / CACHE_SHARE, STEP_PARTITIONS_MIN);
}

static int visit_links(struct pass *pass)
{
    uint64_t partition = 0;
    uint64_t partitions = 0;
    int result = DSM_OK;
    array_sort(&pass->links, by_first_word);
    for (size_t i = 0; result == DSM_OK && i < pass->links.count; i++) {
        uint64_t here = pass->links.items[i].field >> PARTITION_SHIFT;
        if (here != partition && ++partitions % partitions_a_step() == 0) {
            pass->has_let_others_commit = true;
            result = step_next();
        }
        partition = here;
        if (result == DSM_OK)
            result = visit(pass, pass->links.items[i]);
    }
    return result;
}

/* What a node had no room for becomes the next queries. */
static void sort_records(struct pass *pass)
{
    pass->queries.count = pass->links.count = 0;
    for (size_t i = 0; i < pass->records.count; i++) {
        const struct link_op *record = &pass->records.items[i];
        const struct forward *pair = bsearch(&(uint64_t){record->object}, pass->pairs,
                                             pass->pair_count, sizeof *pair, by_first_word);
        ASSERT(pair);
        if (record->kind == CENSUS_CURSOR)
            *array_push(&pass->queries) = link_op(LINK_LIST, record->object, record->detail);
        else
            *array_push(&pass->links) = (struct link){record->field, pair};
    }
    pass->has_let_others_commit |= pass->queries.count > 0;
}

static int ask_and_visit(struct pass *pass)
{
    int result = step_hold_rounds();
    if (result == DSM_OK && (result = step_begin(DSM_DECLARED)) == DSM_OK &&
        (result = step_ask(&pass->queries, &pass->records)) == DSM_OK) {
        sort_records(pass);
        result = visit_links(pass);
    }
    result = step_end(result);
    census_end();
    return result;
}

/* Between two steps another rank may copy a reference that is yet to be redirected. */
static int visit_chunk(struct pass *pass)
{
    int result = DSM_OK;
    do {
        pass->has_written = pass->has_let_others_commit = false;
        for (size_t i = 0; i < pass->pair_count; i++)
            *array_push(&pass->queries) = link_op(LINK_LIST, pass->pairs[i].from, 0);
        while (result == DSM_OK && pass->queries.count > 0)
            result = ask_and_visit(pass);
    } while (result == DSM_OK && pass->has_written && pass->has_let_others_commit);
    return result;
}

static int read_next_chunk(struct pass *pass)
{
    int result = step_begin(DSM_DECLARED);
    if (result != DSM_OK)
        return result;
    pass->chunk = pass->chunk ? forwards_next(pass->chunk) : forwards_first();
    pass->pair_count = pass->chunk ? forwards_read(pass->chunk, pass->pairs) : 0;
    return step_end(DSM_OK);
}

static int visit_table(bool writes)
{
    struct pass *pass = allocate_zeroed(sizeof *pass);
    pass->writes = writes;
    int result = read_next_chunk(pass);
    while (result == DSM_OK && pass->chunk && (result = visit_chunk(pass)) == DSM_OK)
        result = read_next_chunk(pass);
    array_free(&pass->queries);
    array_free(&pass->records);
    array_free(&pass->links);
    free(pass);
    return result;
}

int redirect_check(void)
{
    return visit_table(false);
}

int redirect_all(void)
{
    return visit_table(true);
}
