#include "gc/mutator/outdated.h"

#include "dsm/base/memory.h"
#include "dsm/process/images.h"
#include "dsm/rank/view/checks.h"
#include "gc/mutator/define.h"

#include <string.h>

struct table outdated_types;

/* One for each DSM_TYPE in the loaded code, whether it has run or not. */
static ARRAY(struct type_record *) declared;
static uint64_t generation; /* of the images, as `declared` was gathered */
static uint32_t types_seen;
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

uint32_t outdated_part(uint32_t type)
{
    const struct type_parts *parts = type_parts(type_at(&heap, type));
    if (parts)
        type = table_find(&outdated_types, parts->head) ? parts->head : parts->tail;
    return type && table_find(&outdated_types, type) ? type : TYPE_NONE;
}

void outdated_describe(uint32_t type, char *text, size_t size)
{
    type = outdated_part(type);
    const struct type_record *ours = (const void *)*table_find(&outdated_types, type);
    type_differs(type_at(&heap, type), ours, text, size);
}

/* Two files may each have a struct of that name, so one that agrees is enough. */
static void compare_with_declared(uint32_t id)
{
    const struct type_record *known = type_at(&heap, id);
    const struct type_record *differing = NULL;
    char difference[TYPE_DIFFERENCE_MAX];
    if (type_parts(known) || type_is_outdated(id) || define_was_tried(type_name(known)))
        return;
    gather_declared();
    for (size_t i = 0; i < declared.count; i++) {
        if (strcmp(type_name(declared.items[i]), type_name(known)) != 0)
            continue;
        if (!type_differs(known, declared.items[i], difference, sizeof difference))
            return;
        differing = declared.items[i];
    }
    has_unknown_types |= !differing;
    if (!differing)
        return;
    *table_insert(&outdated_types, id) =
        (uintptr_t)memcpy(allocate(differing->record_bytes), differing, differing->record_bytes);
    warn_user(
        "%s. This program would misread such objects, and may not store to them. " TYPE_ADVICE,
        difference);
    if (rank.checks)
        checks_close_forbidden();
}

void outdated_find_new(void)
{
    uint32_t count = __atomic_load_n(&heap.directory->type_count, __ATOMIC_ACQUIRE);
    if (types_seen == 0 || (has_unknown_types && generation != images_generation())) {
        types_seen = BUILT_IN_TYPES;
        has_unknown_types = false;
    }
    for (; types_seen < count; types_seen++)
        compare_with_declared(types_seen);
}

void outdated_clear(uint32_t type)
{
    if (!type_is_outdated(type))
        return;
    free((void *)*table_find(&outdated_types, type));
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
