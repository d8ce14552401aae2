#include "gc/map/objects.h"

#include "dsm/rank/view/checks.h"
#include "gc/map/access.h"
#include "gc/mutator/allocate.h"
#include "gc/mutator/define.h"

/* They are ordinary types, so the collector, the tools and older releases need know nothing more.
 */
int map_types_define(const char *call, struct map_types *types)
{
    types->call = call;
    if (unlikely(rank.phase != RANK_JOINED)) {
        int result = rank_enter(call);
        if (result != DSM_OK)
            return result;
        rank_unlock();
    }
    bool are_defined = (types->map = DSM_TYPE(struct dsm_map, root)) &&
                       (types->branch = DSM_TYPE(struct dsm_map_branch, children, separators)) &&
                       (types->leaf = DSM_TYPE(struct dsm_map_leaf, objects)) &&
                       (types->key = DSM_TYPE(struct dsm_map_key, object));
    return are_defined ? DSM_OK : last_error_code();
}

static int allocate_one(const struct map_types *types, const dsm_type *type, uint64_t bytes,
                        uint64_t *offset)
{
    int result = define_if_needed(types->call, type);
    if (result != DSM_OK)
        return result;
    struct allocation allocation = {
        .call = types->call, .kind = type->kind, .type = type->id, .count = 1, .bytes = bytes};
    result = allocate_object(&allocation);
    *offset = allocation.object + HEADER_BYTES;
    return result;
}

/* After the last plain store to a new object. */
static void guard_again(uint64_t offset)
{
    if (unlikely(rank.checks))
        checks_after_allocation(offset - HEADER_BYTES);
}

static int allocate_zeroed_one(const struct map_types *types, const dsm_type *type,
                               uint64_t *offset)
{
    int result = allocate_one(types, type, type->size, offset);
    if (result == DSM_OK)
        guard_again(*offset);
    return result;
}

int allocate_map(const struct map_types *types, uint64_t *map)
{
    return allocate_zeroed_one(types, types->map, map);
}

int allocate_branch(const struct map_types *types, uint64_t *branch)
{
    return allocate_zeroed_one(types, types->branch, branch);
}

int allocate_leaf(const struct map_types *types, uint64_t *leaf)
{
    return allocate_zeroed_one(types, types->leaf, leaf);
}

int allocate_key(const struct map_types *types, struct key key, const void *object,
                 uint64_t *stored)
{
    uint64_t bytes = offsetof(struct dsm_map_key, bytes) + key.size;
    int result = allocate_one(types, types->key, max_u64(bytes, types->key->size), stored);
    if (result != DSM_OK)
        return result;
    struct dsm_map_key *fields = view_pointer(*stored);
    fields->object = (uintptr_t)object;
    fields->size = (uint16_t)key.size;
    memcpy(fields->bytes, key.bytes, key.size);
    guard_again(*stored);
    return DSM_OK;
}
