/* The dsm_map_ calls: their arguments, and the transaction that each runs in. */
#include "dsm/process/unwind.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/view/cache.h"
#include "gc/map/search.h"
#include "gc/map/update.h"
#include "gc/map/visit.h"
#include "gc/mutator/mutator.h"

/* It holds addresses, so that the map and the object are roots between two attempts. */
struct map_call {
    const char *name;
    const dsm_map *map;
    void *object;
    struct key key;
    struct map_types types;
    bool has_looked_again; /* for a map that its first snapshot lacked */
    uint8_t key_copy[DSM_MAP_KEY_MAX];
};

/* Before the lock is taken. A key in the heap is read as dsm_load reads, so it suits every kind of
 * transaction, and nothing traps under the lock. */
static inline int prepare(struct map_call *call, const char *name, const dsm_map *map,
                          const void *key, size_t key_size)
{
    call->name = name;
    call->map = map;
    call->object = NULL;
    call->has_looked_again = false;
    call->key = (struct key){key_size ? key : call->key_copy, key_size};
    if (unlikely(key_size > DSM_MAP_KEY_MAX))
        return fail(DSM_ELIMIT,
                    "%s: the key has %zu bytes, and the most is %d. Use a part or a hash of it as "
                    "the key, and keep the whole in the object.",
                    name, key_size, DSM_MAP_KEY_MAX);
    if (unlikely(!call->key.bytes))
        return fail(DSM_EINVAL, "%s: the key is NULL, and its size is %zu", name, key_size);
    if (likely(!in_heap(offset_of_address(call->key.bytes))))
        return DSM_OK;
    call->key.bytes = call->key_copy;
    int result = dsm_load(call->key_copy, key, key_size);
    return result == DSM_OK ? DSM_OK
                            : fail(result, "%s: cannot read the key: %s", name, dsm_last_error());
}

static uint64_t map_of(const struct map_call *call)
{
    return offset_of_address(call->map);
}

/* An address may outrun the commit that made the map, and only a new snapshot can show that one. */
static __attribute__((cold)) int refuse_map_or_retry(struct map_call *call)
{
    if (!call->map)
        return fail(DSM_EINVAL, "%s: the map is NULL. The last failure before that: %s", call->name,
                    dsm_last_error()[0] ? dsm_last_error() : "none");
    bool is_object = mutator_object_at(call->map);
    bool may_be_newer = is_object && view.mark.seq < load_acquire(&rank.control->head.seq);
    bool is_by_itself = tx_is_mine() && tx_is_implicit();
    if (may_be_newer && is_by_itself && !call->has_looked_again) {
        call->has_looked_again = true;
        return DSM_RETRY;
    }
    return fail(DSM_EINVAL, "%s: %p is no map, but %s. It takes an address from dsm_map_new.%s",
                call->name, (const void *)call->map,
                is_object ? "an address in some object"
                          : mutator_describe_stray((uintptr_t)call->map),
                may_be_newer && !is_by_itself
                    ? " If another rank has just made it, begin the transaction with DSM_LATEST."
                    : "");
}

static int check_map(void *context)
{
    struct map_call *call = context;
    evict_if_full();
    return likely(is_map(map_of(call))) ? DSM_OK : refuse_map_or_retry(call);
}

/* Takes the lock, and releases it. */
static int run_writer(struct map_call *call, unsigned flags, int (*body)(void *context))
{
    int result = rank_enter(call->name);
    if (result != DSM_OK)
        return result;
    result = tx_require_writable(call->name);
    return rank_leave(result == DSM_OK ? tx_run(flags, body, call) : result);
}

/* With the lock held. Inside a visitor it joins the visit. */
static int run_reader(struct map_call *call, int (*body)(void *context))
{
    return visits_hold_my_snapshot() ? body(call) : tx_run(DSM_READONLY, body, call);
}

static int refuse_absent(const struct map_call *call)
{
    return fail(DSM_ENOENT, "%s: the map has no such key", call->name);
}

static int create(void *context)
{
    struct map_call *call = context;
    uint64_t map = 0;
    int result = update_create(&call->types, &map);
    call->object = address_at(map);
    return result;
}

dsm_map *dsm_map_new(void)
{
    struct map_call call;
    call.name = "dsm_map_new";
    call.object = NULL;
    int result = map_types_define(call.name, &call.types);
    if (result == DSM_OK) /* nothing stored can refer to it yet */
        result = run_writer(&call, DSM_NOSYNC, create);
    return result == DSM_OK ? call.object : NULL;
}

static int get(void *context)
{
    struct map_call *call = context;
    int result = check_map(call);
    if (result != DSM_OK)
        return result;
    struct search search;
    search_key(map_of(call), call->key, ACCESS_READ, &search);
    if (!search.field)
        return refuse_absent(call);
    call->object = (void *)load_word(search.field);
    return DSM_OK;
}

void *dsm_map_get(const dsm_map *map, const void *key, size_t key_size)
{
    struct map_call call;
    visits_prune(CALLER_SP());
    if (prepare(&call, "dsm_map_get", map, key, key_size) != DSM_OK ||
        rank_enter(call.name) != DSM_OK)
        return NULL;
    return rank_leave_with(run_reader(&call, get) == DSM_OK ? call.object : NULL);
}

static int check_object(const struct map_call *call)
{
    if (!call->object)
        return fail(DSM_EINVAL, "dsm_map_put: the object is NULL. dsm_map_remove removes a key, "
                                "and the keys of a set may all have one object.");
    if (!mutator_object_at(call->object))
        return fail(DSM_EBADREF,
                    "dsm_map_put: the object is %p, %s. It takes an address from dsm_new or "
                    "dsm_alloc.",
                    call->object, mutator_describe_stray((uintptr_t)call->object));
    return DSM_OK;
}

static int put(void *context)
{
    struct map_call *call = context;
    int result = check_map(call);
    if (result == DSM_OK)
        result = check_object(call);
    if (result != DSM_OK)
        return result;
    visits_before_change(map_of(call), call->key);
    return update_put(&call->types, map_of(call), call->key, call->object);
}

int dsm_map_put(dsm_map *map, const void *key, size_t key_size, void *object)
{
    struct map_call call;
    visits_prune(CALLER_SP());
    int result = prepare(&call, "dsm_map_put", map, key, key_size);
    call.object = object;
    if (result == DSM_OK)
        result = map_types_define(call.name, &call.types);
    return result == DSM_OK ? run_writer(&call, 0, put) : result;
}

static int remove_key(void *context)
{
    struct map_call *call = context;
    int result = check_map(call);
    if (result != DSM_OK)
        return result;
    visits_before_change(map_of(call), call->key);
    return update_remove(map_of(call), call->key) ? DSM_OK : refuse_absent(call);
}

int dsm_map_remove(dsm_map *map, const void *key, size_t key_size)
{
    struct map_call call;
    visits_prune(CALLER_SP());
    int result = prepare(&call, "dsm_map_remove", map, key, key_size);
    return result == DSM_OK ? run_writer(&call, 0, remove_key) : result;
}

/* Apart, so that the visitor does not run below the room for a key. */
static __attribute__((noinline)) int begin_visit(const dsm_map *map, const void *first,
                                                 size_t first_size, struct visit **visit)
{
    struct map_call call;
    int result = prepare(&call, "dsm_map_visit", map, first, first_size);
    if (result == DSM_OK)
        result = rank_enter(call.name);
    if (result != DSM_OK)
        return result;
    result = run_reader(&call, check_map);
    return rank_leave(result == DSM_OK ? visit_begin(map_of(&call), call.key, visit) : result);
}

int dsm_map_visit(const dsm_map *map, const void *first, size_t first_size,
                  int (*visit)(const void *key, size_t key_size, void *object, void *context),
                  void *context)
{
    if (!visit)
        return fail(DSM_EINVAL, "dsm_map_visit: the visitor is NULL");
    visits_prune(CALLER_SP());
    struct visit *begun = NULL;
    int result = begin_visit(map, first, first_size, &begun);
    return result == DSM_OK ? visit_run(begun, CALLER_SP(), visit, context) : result;
}
