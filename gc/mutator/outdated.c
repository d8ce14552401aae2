#include "gc/mutator/outdated.h"

#include "dsm/base/memory.h"
#include "dsm/process/images.h"
#include "dsm/rank/transaction/transaction.h"
#include "dsm/rank/view/checks.h"
#include "gc/mutator/define.h"

#include <stdio.h>
#include <string.h>

struct table outdated_types;

/* One for each DSM_TYPE in the loaded code, whether it has run or not. */
static ARRAY(struct type_record *) declared;
static uint64_t generation; /* of the images, as `declared` was gathered */
static uint32_t types_seen;
static uint64_t migration_changes; /* as they were seen; a migration uses numbers again */
/* Some types seen were neither defined here nor found declared, so a later library may matter. */
static bool has_unknown_types;

static void forget_declared(void)
{
    while (declared.count > 0)
        free(array_pop(&declared));
    array_free(&declared);
}

static void add_site(const void *variable)
{
    const struct dsm_type_site *site = variable;
    *array_push(&declared) =
        type_record_make(site->name, site->size, site->refs, site->ref_count, site->flags);
}

static void gather_declared(void)
{
    if (generation == images_generation())
        return;
    generation = images_generation();
    forget_declared();
    images_find_marked(DSM_SITE_MARK_, sizeof(struct dsm_type_site), add_site);
}

/* A DSM_MIGRATE says nothing of the flags. */
static bool declaration_differs(const struct type_record *known, struct type_record *ours,
                                char difference[TYPE_DIFFERENCE_MAX])
{
    if (ours->flags & DSM_SITE_MIGRATES_)
        ours->flags = DSM_SITE_MIGRATES_ | (known->flags & TYPE_PROGRAM_FLAGS);
    return type_differs(known, ours, difference, TYPE_DIFFERENCE_MAX);
}

static bool is_namesake(const struct type_record *a, const struct type_record *b)
{
    return strcmp(type_name(a), type_name(b)) == 0;
}

/* Since the entry was made, a migration may have given the number to another type. */
static bool is_listed(uint32_t id)
{
    char difference[TYPE_DIFFERENCE_MAX];
    const uint64_t *entry = id ? table_find(&outdated_types, id) : NULL;
    return entry && is_namesake(type_at(&heap, id), (void *)*entry) &&
           declaration_differs(type_at(&heap, id), (void *)*entry, difference);
}

uint32_t outdated_part(uint32_t type)
{
    const struct type_parts *parts = type_parts(type_at(&heap, type));
    if (parts)
        type = is_listed(parts->head) ? parts->head : parts->tail;
    return !is_migrating && is_listed(type) ? type : TYPE_NONE;
}

void outdated_describe(uint32_t type, char *text, size_t size)
{
    uint32_t part = outdated_part(type);
    if (part && !type_is_obsolete(type))
        type_differs(type_at(&heap, part), (const void *)*table_find(&outdated_types, part), text,
                     size);
    else
        snprintf(text, size, "a DSM_MIGRATE replaces this %.200s", type_name(type_at(&heap, type)));
}

/* Two files may each have a struct of that name, so one that agrees is enough. */
static void compare_with_declared(uint32_t id, const struct type_record *known)
{
    const struct type_record *differing = NULL;
    char difference[TYPE_DIFFERENCE_MAX];
    if (is_listed(id) || define_was_tried(type_name(known)))
        return;
    gather_declared();
    for (size_t i = 0; i < declared.count; i++) {
        if (!is_namesake(declared.items[i], known))
            continue;
        if (!declaration_differs(known, declared.items[i], difference)) {
            obsolete_note_use(id);
            return;
        }
        differing = declared.items[i];
    }
    has_unknown_types |= !differing;
    if (!differing)
        return;
    outdated_clear(id);
    *table_insert(&outdated_types, id) = (uintptr_t)type_record_copy(differing);
    warn_user(
        "%s. This program would misread such objects, and may not store to them. " TYPE_ADVICE,
        difference);
    if (rank.checks)
        checks_close_forbidden();
}

/* From malloc; NULL unless the program can name the type. */
static struct type_record *copy_if_named(uint32_t id)
{
    rank_latch();
    const struct type_record *known = type_at(&heap, id);
    struct type_record *copy =
        type_is_current(&heap, id) && !type_parts(known) ? type_record_copy(known) : NULL;
    rank_unlatch();
    return copy;
}

static bool knows_migrating_type(void)
{
    const struct type_record *old = type_at(&heap, heap.directory->migration.type);
    gather_declared();
    for (size_t i = 0; i < declared.count; i++)
        if (is_namesake(declared.items[i], old))
            return true;
    return define_has_name(type_name(old));
}

int outdated_find_new(void)
{
    /* What a `convert` finds is no concern of the program's. */
    if (unlikely(is_migrating))
        return DSM_OK;
    if (obsolete_is_pending()) {
        if (tx_is_implicit() || knows_migrating_type())
            return AWAITS_MIGRATION;
        obsolete.may_hold_addresses = true;
    }
    obsolete.has_found_objects = true;
    /* For outdated_may_read, which cannot. */
    if (rank.store.geometry.ranks > 1)
        gather_declared();
    uint64_t changes = __atomic_load_n(&heap.directory->migration.changes, __ATOMIC_ACQUIRE);
    uint32_t count = __atomic_load_n(&heap.directory->type_count, __ATOMIC_ACQUIRE);
    if (types_seen == 0 || changes != migration_changes ||
        (has_unknown_types && generation != images_generation())) {
        types_seen = BUILT_IN_TYPES;
        has_unknown_types = false;
    }
    migration_changes = changes;
    for (; types_seen < count; types_seen++) {
        struct type_record *known = copy_if_named(types_seen);
        if (known)
            compare_with_declared(types_seen, known);
        free(known);
    }
    return DSM_OK;
}

bool outdated_may_read(uint32_t type)
{
    char difference[TYPE_DIFFERENCE_MAX];
    const struct type_record *known = type_at(&heap, type);
    if (!obsolete.has_found_objects || define_was_tried(type_name(known)))
        return false;
    for (size_t i = 0; i < declared.count; i++)
        if (is_namesake(declared.items[i], known) &&
            !declaration_differs(known, declared.items[i], difference))
            return true;
    return false;
}

uint32_t outdated_declared_flags(const struct type_record *layout, uint32_t known)
{
    char difference[TYPE_DIFFERENCE_MAX];
    struct type_record *ours = type_record_copy(layout);
    uint32_t flags = known;
    ours->flags = DSM_SITE_MIGRATES_;
    gather_declared();
    for (size_t i = 0; i < declared.count; i++) {
        const struct type_record *other = declared.items[i];
        if ((other->flags & DSM_SITE_MIGRATES_) || !is_namesake(other, ours) ||
            declaration_differs(other, ours, difference))
            continue;
        flags = other->flags;
        if (flags == known)
            break;
    }
    free(ours);
    return flags;
}

void outdated_clear(uint32_t type)
{
    const uint64_t *entry = table_find(&outdated_types, type);
    if (!entry)
        return;
    free((void *)*entry);
    table_remove(&outdated_types, type);
}

void outdated_forget(void)
{
    for (size_t i = 0; i < outdated_types.capacity; i++)
        if (outdated_types.entries[i].key)
            free((void *)outdated_types.entries[i].value);
    table_free(&outdated_types);
    forget_declared();
    generation = types_seen = 0;
    has_unknown_types = false;
}
