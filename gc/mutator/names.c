#include "gc/mutator/names.h"

#include "dsm/process/unwind.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/transaction/declared.h"
#include "dsm/rank/view/view.h"
#include "gc/heap/types.h"
#include "gc/mutator/allocate.h"
#include "gc/mutator/define.h"
#include "gc/mutator/outdated.h"
#include "gc/mutator/references.h"

#include <string.h>

/* An entry is known by the offset of its bytes, and a link by the offset of its field. */
#define LEFT offsetof(struct name_entry, left)
#define RIGHT offsetof(struct name_entry, right)
#define OBJECT offsetof(struct name_entry, object)

/* A copy, since the caller's may be in the heap and must not trap under the lock. */
struct path {
    uint32_t length;
    char text[PATH_BYTES_MAX + 2];
};

struct name_call {
    struct path path;
    void *object;
    const dsm_type *type; /* that a look-up expects */
};

static int copy_path(const char *call, const char *text, bool is_directory, struct path *path)
{
    if (!text)
        return fail(DSM_EINVAL, "%s: the path is NULL", call);
    size_t length = strnlen(text, PATH_BYTES_MAX + 1);
    if (length > PATH_BYTES_MAX)
        return fail(DSM_ELIMIT, "%s: the path \"%.40s...\" is longer than %d bytes", call, text,
                    PATH_BYTES_MAX);
    if (text[0] != '/' || strstr(text, "//") || (!is_directory && text[length - 1] == '/'))
        return fail(DSM_EINVAL,
                    "%s: \"%.200s\" is no path. Write it as \"/dir/name\": a leading "
                    "slash, and no empty part.",
                    call, text);
    memcpy(path->text, text, length);
    if (is_directory && text[length - 1] != '/')
        path->text[length++] = '/';
    path->text[length] = '\0';
    path->length = (uint32_t)length;
    return DSM_OK;
}

static uint32_t priority_of(const struct path *path)
{
    uint64_t hash = 0;
    for (uint32_t i = 0; i < path->length; i++)
        hash = hash_u64(hash + (uint8_t)path->text[i]);
    return (uint32_t)hash;
}

static uint64_t load_word(uint64_t field)
{
    uint64_t word;
    declared_load(&word, field, sizeof word);
    return word;
}

static uint64_t follow(uint64_t link)
{
    uint64_t address = load_word(link);
    return address ? offset_of_address((const void *)address) : 0;
}

static void point(uint64_t link, uint64_t entry)
{
    const void *address = entry ? address_at(entry) : NULL;
    declared_store(link, &address, sizeof address);
}

static uint32_t load_untracked_u32(uint64_t offset)
{
    uint32_t value;
    declared_load_untracked(&value, offset, sizeof value);
    return value;
}

static uint32_t entry_priority(uint64_t entry)
{
    return load_untracked_u32(entry + offsetof(struct name_entry, priority));
}

static void read_path(uint64_t entry, struct path *path)
{
    path->length = (uint32_t)min_u64(
        load_untracked_u32(entry + offsetof(struct name_entry, length)), PATH_BYTES_MAX);
    declared_load_untracked(path->text, entry + sizeof(struct name_entry), path->length);
    path->text[path->length] = '\0';
}

static int compare(const struct path *path, uint64_t entry)
{
    struct path other;
    read_path(entry, &other);
    return strcmp(path->text, other.text);
}

/* The link to the path's entry, or the empty one where the search ends. */
static uint64_t find_link(const struct path *path)
{
    uint64_t link = ANCHOR_FIELD;
    for (uint64_t entry; (entry = follow(link));) {
        int order = compare(path, entry);
        if (order == 0)
            break;
        link = entry + (order < 0 ? LEFT : RIGHT);
    }
    return link;
}

static void insert(const struct path *path, uint64_t entry)
{
    uint64_t link = ANCHOR_FIELD;
    uint64_t below;
    while ((below = follow(link)) && entry_priority(below) > entry_priority(entry))
        link = below + (compare(path, below) < 0 ? LEFT : RIGHT);
    point(link, entry);
    uint64_t smaller = entry + LEFT;
    uint64_t larger = entry + RIGHT;
    while (below) {
        bool is_smaller = compare(path, below) > 0;
        uint64_t *side = is_smaller ? &smaller : &larger;
        point(*side, below);
        *side = below + (is_smaller ? RIGHT : LEFT);
        below = follow(*side);
    }
    point(smaller, 0);
    point(larger, 0);
}

static int add_entry(const struct path *path, uint64_t *entry)
{
    struct allocation allocation = {
        "dsm_bind", BLOCK_NAMES, TYPE_NAME, 1, sizeof(struct name_entry) + path->length, 0};
    int result = allocate_object(&allocation);
    if (result != DSM_OK)
        return result;
    *entry = allocation.object + HEADER_BYTES;
    struct name_entry *fresh_entry = view_pointer(*entry);
    fresh_entry->priority = priority_of(path);
    fresh_entry->length = path->length;
    memcpy(fresh_entry->path, path->text, path->length);
    insert(path, *entry);
    return DSM_OK;
}

static int bind(void *context)
{
    const struct name_call *call = context;
    if (!call->object)
        return fail(DSM_EINVAL,
                    "dsm_bind: the object for %.200s is NULL. dsm_unbind removes a name.",
                    call->path.text);
    if (!mutator_object_at(call->object))
        return fail(DSM_EBADREF,
                    "dsm_bind: the object for %.200s is %p, %s. It takes an address "
                    "from dsm_new or dsm_alloc.",
                    call->path.text, call->object, mutator_describe_stray((uintptr_t)call->object));
    uint64_t entry = follow(find_link(&call->path));
    int result = entry ? DSM_OK : add_entry(&call->path, &entry);
    if (result == DSM_OK)
        declared_store(entry + OBJECT, &call->object, sizeof call->object);
    return result;
}

static int not_bound(const char *call, const struct path *path)
{
    return fail(DSM_ENOENT, "%s: nothing is bound to %.200s", call, path->text);
}

static int unbind(void *context)
{
    const struct name_call *call = context;
    uint64_t link = find_link(&call->path);
    uint64_t entry = follow(link);
    if (!entry)
        return not_bound("dsm_unbind", &call->path);
    uint64_t left = follow(entry + LEFT);
    uint64_t right = follow(entry + RIGHT);
    while (left && right) {
        bool left_is_on_top = entry_priority(left) > entry_priority(right);
        uint64_t *top = left_is_on_top ? &left : &right;
        point(link, *top);
        link = *top + (left_is_on_top ? RIGHT : LEFT);
        *top = follow(link);
    }
    point(link, left ? left : right);
    /* A stale word that keeps this entry alive must not keep the rest. */
    point(entry + LEFT, 0);
    point(entry + RIGHT, 0);
    point(entry + OBJECT, 0);
    return DSM_OK;
}

static int lookup(void *context)
{
    struct name_call *call = context;
    uint64_t entry = follow(find_link(&call->path));
    if (!entry)
        return not_bound(call->type ? "dsm_lookup_as" : "dsm_lookup", &call->path);
    int result = outdated_find_new();
    if (result == DSM_OK)
        call->object = (void *)load_word(entry + OBJECT);
    return result;
}

static int lookup_as(void *context)
{
    struct name_call *call = context;
    if (!call->type)
        return define_again("dsm_lookup_as", NULL);
    int result = obsolete_is_pending() && tx_is_implicit()
                     ? AWAITS_MIGRATION
                     : define_if_needed("dsm_lookup_as", call->type);
    if (result != DSM_OK || (result = lookup(call)) != DSM_OK)
        return result;
    uint64_t object = heap_locate(&heap, offset_of_address(call->object)).object;
    uint32_t found = type_head(&heap, shape_type(references_shape_of(object)));
    if (found == call->type->id)
        return DSM_OK;
    return fail(DSM_ETYPE, "dsm_lookup_as: the object at %.200s is of type %.100s, not %.100s",
                call->path.text, type_name(type_at(&heap, found)),
                type_name(type_at(&heap, call->type->id)));
}

static void own_path(const char *name, struct path *path)
{
    ASSERT(name[0] > '/' && tx_is_open());
    path->length = (uint32_t)(stpcpy(path->text, name) - path->text);
}

uint64_t names_get_own(const char *name)
{
    struct path path;
    own_path(name, &path);
    uint64_t entry = follow(find_link(&path));
    return entry ? follow(entry + OBJECT) - HEADER_BYTES : 0;
}

int names_set_own(const char *name, uint64_t object)
{
    struct name_call call = {.object = address_at(object + HEADER_BYTES)};
    own_path(name, &call.path);
    return object ? bind(&call) : unbind(&call);
}

/* With the lock held, which it releases. */
static int run_and_leave(const char *name, unsigned flags, int (*body)(void *), void *context)
{
    for (;;) {
        int result = rank_leave(tx_run(flags, body, context));
        if (likely(result != AWAITS_MIGRATION) || (result = obsolete_await(name)) != DSM_OK ||
            (result = rank_enter(name)) != DSM_OK)
            return result;
    }
}

static int run(const char *name, const char *path, unsigned flags, int (*body)(void *),
               struct name_call *call)
{
    int result = copy_path(name, path, false, &call->path);
    if (result == DSM_OK)
        result = rank_enter(name);
    if (result != DSM_OK)
        return result;
    if (!(flags & DSM_READONLY))
        result = tx_require_writable(name);
    return result == DSM_OK ? run_and_leave(name, flags, body, call) : rank_leave(result);
}

int dsm_bind(const char *path, void *object)
{
    return run("dsm_bind", path, 0, bind, &(struct name_call){.object = object});
}

int dsm_unbind(const char *path)
{
    return run("dsm_unbind", path, 0, unbind, &(struct name_call){.object = NULL});
}

void *dsm_lookup(const char *path)
{
    struct name_call call = {.object = NULL};
    return run("dsm_lookup", path, DSM_READONLY, lookup, &call) == DSM_OK ? call.object : NULL;
}

void *dsm_lookup_as(const char *path, const dsm_type *type)
{
    struct name_call call = {.type = type};
    return run("dsm_lookup_as", path, DSM_READONLY, lookup_as, &call) == DSM_OK ? call.object
                                                                                : NULL;
}

struct listed {
    uint64_t entry;
    uint64_t object;
};

/* The visitor runs after the transaction, so that it may do anything. An entry's path never
 * changes, so it is read only then, and a long listing stays within --cache-size. */
struct listing {
    struct path prefix;
    ARRAY(struct listed) found;
    struct listing *next;
};

static struct listing *listings;

static int gather(void *context)
{
    struct listing *listing = context;
    const struct path *prefix = &listing->prefix;
    u64_array above = {0};
    struct path path;
    for (uint64_t entry = follow(ANCHOR_FIELD); entry || above.count > 0;) {
        if (entry) {
            bool may_match = compare(prefix, entry) <= 0;
            if (may_match)
                *array_push(&above) = entry;
            entry = follow(entry + (may_match ? LEFT : RIGHT));
            continue;
        }
        entry = array_pop(&above);
        read_path(entry, &path);
        if (strncmp(path.text, prefix->text, prefix->length) != 0)
            break;
        uint64_t object = follow(entry + OBJECT);
        *array_push(&listing->found) = (struct listed){entry, object};
        entry = follow(entry + RIGHT);
    }
    array_free(&above);
    int result = listing->found.count > 0 ? outdated_find_new() : DSM_OK;
    if (result != DSM_OK)
        listing->found.count = 0;
    return result;
}

/* Runs also when the visitor never returns. */
static void drop_listing(void *context, unsigned unused, bool is_late)
{
    struct listing *listing = context;
    (void)unused;
    (void)is_late;
    rank_lock();
    struct listing **link = &listings;
    while (*link && *link != listing)
        link = &(*link)->next;
    if (*link)
        *link = listing->next;
    rank_unlock();
    array_free(&listing->found);
    free(listing);
}

static int visit_all(struct listing *listing, int (*visit)(const char *, void *, void *),
                     void *context)
{
    int result = rank_enter("dsm_list");
    if (result != DSM_OK)
        return result;
    listing->next = listings;
    listings = listing;
    result = run_and_leave("dsm_list", DSM_READONLY, gather, listing);
    for (size_t i = 0; result == DSM_OK && i < listing->found.count; i++) {
        const struct listed *listed = &listing->found.items[i];
        struct path path;
        if ((result = rank_enter("dsm_list")) != DSM_OK)
            break;
        read_path(listed->entry, &path);
        result = visit(path.text, rank_leave_with(address_at(listed->object)), context);
    }
    return result;
}

int dsm_list(const char *directory, int (*visit)(const char *path, void *object, void *context),
             void *context)
{
    if (!visit)
        return fail(DSM_EINVAL, "dsm_list: the visitor is NULL");
    struct listing *listing = allocate_zeroed(sizeof *listing);
    /* An exception out of an earlier visitor has left its listing behind, at this very depth. */
    unwind_prune(listing, CALLER_SP());
    unwind_push(listing, CALLER_SP() - 1, drop_listing, 0);
    int result = copy_path("dsm_list", directory, true, &listing->prefix);
    if (result == DSM_OK)
        result = visit_all(listing, visit, context);
    unwind_pop(listing);
    drop_listing(listing, 0, false);
    return result;
}

void names_roots(void (*keep)(uint64_t offset))
{
    for (const struct listing *listing = listings; listing; listing = listing->next)
        for (size_t i = 0; i < listing->found.count; i++) {
            keep(listing->found.items[i].entry);
            keep(listing->found.items[i].object);
        }
}
