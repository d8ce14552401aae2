#include "gc/mutator/define.h"

#include "dsm/base/memory.h"
#include "dsm/rank/commit/token.h"
#include "gc/mutator/mutator.h"
#include "gc/mutator/outdated.h"

#include <inttypes.h>
#include <string.h>

enum { FIELDS_MAX = 4096 };

static struct dsm_type *defined;
static struct dsm_type reference = {.size = WORD, .id = TYPE_REFERENCES, .kind = BLOCK_TYPED};

static int check_arguments(const char *name, size_t size, const struct dsm_field *refs,
                           size_t count, unsigned flags)
{
    if (!name || !name[0] || strlen(name) > TYPE_NAME_MAX)
        return fail(DSM_EINVAL, "dsm_type_define: a type needs a name of 1 to %d bytes",
                    TYPE_NAME_MAX);
    if (size == 0 || size > HEAP_SIZE_MAX || (flags & ~(unsigned)TYPE_PROGRAM_FLAGS) ||
        (count > 0 && !refs))
        return fail(
            DSM_EINVAL,
            "dsm_type_define: %s needs a size above 0, no flag but DSM_MOVABLE and DSM_MIXED, "
            "and an array of its %zu reference fields",
            name, count);
    if (count > FIELDS_MAX)
        return fail(DSM_ELIMIT,
                    "dsm_type_define: %s has more than %d reference fields. Give "
                    "neighbours one entry with a count.",
                    name, FIELDS_MAX);
    for (size_t i = 0; i < count; i++) {
        const struct dsm_field *field = &refs[i];
        if (!field->name || strlen(field->name) > TYPE_NAME_MAX)
            return fail(DSM_EINVAL,
                        "dsm_type_define: field %zu of %s needs a name of at most %d bytes", i,
                        name, TYPE_NAME_MAX);
        if (field->offset % WORD || size % WORD)
            return fail(DSM_EINVAL,
                        "dsm_type_define: %s.%s is not aligned to 8 bytes in every "
                        "element. Do not pack a struct that holds references.",
                        name, field->name);
        if (field->count == 0 || field->offset >= size ||
            field->count > (size - field->offset) / WORD)
            return fail(DSM_EINVAL,
                        "dsm_type_define: %s.%s must be one or more pointers inside the "
                        "type's %zu bytes",
                        name, field->name, size);
    }
    return DSM_OK;
}

static int check_overlaps(const struct type_record *record)
{
    for (uint32_t i = 1; i < record->field_count; i++) {
        const struct type_field *before = &record->fields[i - 1];
        if (before->offset + before->count * WORD > record->fields[i].offset)
            return fail(DSM_EINVAL,
                        "dsm_type_define: the fields %s and %s of %s overlap. List each "
                        "reference once.",
                        (const char *)record + before->name_at,
                        (const char *)record + record->fields[i].name_at, type_name(record));
    }
    return DSM_OK;
}

int define_refuse_more(const char *call)
{
    return fail(DSM_ELIMIT, "%s: the heap has %d types, or %d MiB of them, which is the most", call,
                TYPES_MAX, TYPE_SPACE_BYTES >> 20);
}

static bool is_being_migrated(const char *name)
{
    return (is_migrating || obsolete_is_pending()) &&
           strcmp(type_name(type_at(&heap, heap.directory->migration.type)), name) == 0;
}

static int write_type(struct commit *commit, void *context)
{
    struct dsm_type *type = context;
    if (is_being_migrated(type_name(type->record)))
        return AWAITS_MIGRATION;
    type->id = type_find(&heap, type_name(type->record));
    if (type->id == TYPE_NONE)
        type->id = type_add(&heap, commit, type->record);
    return type->id == TYPE_NONE ? define_refuse_more("dsm_type_define") : DSM_OK;
}

/* It may give AWAITS_MIGRATION. */
static int register_type(struct dsm_type *type)
{
    const struct type_record *record = type->record;
    rank_latch();
    type->id = type_find(&heap, type_name(record));
    bool must_wait = is_being_migrated(type_name(record));
    rank_unlatch();
    if (must_wait)
        return AWAITS_MIGRATION;
    int result = type->id == TYPE_NONE ? token_run(write_type, type) : DSM_OK;
    if (result != DSM_OK)
        return result;
    char difference[TYPE_DIFFERENCE_MAX];
    type->tried_in_join = rank.joins;
    outdated_clear(type->id);
    if (type_differs(type_at(&heap, type->id), record, difference, sizeof difference))
        return fail(DSM_ETYPE, "%s. " TYPE_ADVICE, difference);
    type->defined_in_join = rank.joins;
    obsolete_note_use(type->id);
    return DSM_OK;
}

int define_again(const char *call, const dsm_type *type)
{
    if (!type)
        return fail(DSM_EINVAL, "%s: the type is NULL. The last failure before that: %s", call,
                    dsm_last_error()[0] ? dsm_last_error() : "none");
    if (type == &reference) {
        reference.defined_in_join = rank.joins;
        return DSM_OK;
    }
    int result = register_type((struct dsm_type *)type);
    return result == AWAITS_MIGRATION ? obsolete_refuse(call) : result;
}

struct joining {
    uint32_t head;
    uint32_t tail;
    uint32_t id;
};

static int write_flexible(struct commit *commit, void *context)
{
    struct joining *joining = context;
    if ((type_at(&heap, joining->head)->flags | type_at(&heap, joining->tail)->flags) &
        TYPE_OBSOLETE)
        return obsolete_refuse("dsm_new_flex");
    joining->id = type_find_flexible(&heap, joining->head, joining->tail);
    if (joining->id != TYPE_NONE)
        return DSM_OK;
    struct type_record *record = type_record_join(&heap, joining->head, joining->tail);
    joining->id = type_add(&heap, commit, record);
    free(record);
    return joining->id == TYPE_NONE ? define_refuse_more("dsm_new_flex") : DSM_OK;
}

static int register_flexible(const dsm_type *head, struct flexible_type *flexible)
{
    struct joining joining = {head->id, flexible->tail ? flexible->tail->id : TYPE_BYTES, 0};
    if (!type_tail_fits(head->size, type_at(&heap, joining.tail)))
        return fail(DSM_EINVAL,
                    "dsm_new_flex: the tail has references, and would start at byte %" PRIu64
                    " of %s. Give the head a size that is a multiple of 8.",
                    head->size, type_name(type_at(&heap, head->id)));
    rank_latch();
    joining.id = type_find_flexible(&heap, joining.head, joining.tail);
    rank_unlatch();
    int result = joining.id == TYPE_NONE ? token_run(write_flexible, &joining) : DSM_OK;
    if (result != DSM_OK)
        return result;
    flexible->id = joining.id;
    flexible->kind = type_block_kind(type_at(&heap, joining.id));
    flexible->defined_in_join = rank.joins;
    return DSM_OK;
}

const struct flexible_type *define_flexible(const dsm_type *head, const dsm_type *tail)
{
    if (define_if_needed("dsm_new_flex", head) != DSM_OK ||
        (tail && define_if_needed("dsm_new_flex", tail) != DSM_OK))
        return NULL;
    struct flexible_type *flexible = head->flexibles;
    while (flexible && flexible->tail != tail)
        flexible = flexible->next;
    if (unlikely(!flexible)) {
        flexible = allocate(sizeof *flexible);
        *flexible = (struct flexible_type){.tail = tail, .next = head->flexibles};
        ((struct dsm_type *)head)->flexibles = flexible;
    }
    return likely(flexible->defined_in_join == rank.joins) ||
                   register_flexible(head, flexible) == DSM_OK
               ? flexible
               : NULL;
}

bool define_was_tried(const char *name)
{
    for (const struct dsm_type *type = defined; type; type = type->next)
        if (type->tried_in_join == rank.joins && strcmp(type_name(type->record), name) == 0)
            return true;
    return false;
}

bool define_has_name(const char *name)
{
    const struct dsm_type *type = defined;
    while (type && strcmp(type_name(type->record), name) != 0)
        type = type->next;
    return type != NULL;
}

static bool is_obsolete(uint32_t in_join, uint32_t id)
{
    return in_join == rank.joins && (type_at(&heap, id)->flags & TYPE_OBSOLETE);
}

static void withdraw(struct dsm_type *type)
{
    if (is_obsolete(type->tried_in_join, type->id))
        type->defined_in_join = type->tried_in_join = 0;
    for (struct flexible_type *flexible = type->flexibles; flexible; flexible = flexible->next)
        if (is_obsolete(flexible->defined_in_join, flexible->id))
            flexible->defined_in_join = 0;
}

void define_withdraw_obsolete(void)
{
    withdraw(&reference);
    for (struct dsm_type *type = defined; type; type = type->next)
        withdraw(type);
}

static bool is_same_definition(const struct type_record *a, const struct type_record *b)
{
    return a->record_bytes == b->record_bytes && memcmp(a, b, a->record_bytes) == 0;
}

/* Takes over the record. */
static struct dsm_type *handle_for(struct type_record *record)
{
    for (struct dsm_type *type = defined; type; type = type->next) {
        if (is_same_definition(type->record, record)) {
            free(record);
            return type;
        }
    }
    struct dsm_type *type = allocate(sizeof *type);
    *type = (struct dsm_type){
        .size = record->size, .kind = type_block_kind(record), .record = record, .next = defined};
    return defined = type;
}

struct type_record *define_record(const char *name, size_t size, const struct dsm_field *refs,
                                  size_t ref_count, unsigned flags)
{
    if (check_arguments(name, size, refs, ref_count, flags) != DSM_OK)
        return NULL;
    struct type_record *record = type_record_make(name, size, refs, ref_count, flags);
    if (check_overlaps(record) == DSM_OK)
        return record;
    free(record);
    return NULL;
}

const dsm_type *dsm_type_define(const char *name, size_t size, const struct dsm_field *refs,
                                size_t ref_count, unsigned flags)
{
    static const char call[] = "dsm_type_define";
    struct type_record *record = define_record(name, size, refs, ref_count, flags);
    if (!record || rank_enter(call) != DSM_OK) {
        free(record);
        return NULL;
    }
    struct dsm_type *type = handle_for(record);
    for (;;) {
        int result = rank_leave(type->defined_in_join == rank.joins ? DSM_OK : register_type(type));
        if (result != AWAITS_MIGRATION)
            return result == DSM_OK ? type : NULL;
        if (obsolete_await(call) != DSM_OK || rank_enter(call) != DSM_OK)
            return NULL;
    }
}

const dsm_type *dsm_type_reference(void)
{
    return &reference;
}

const dsm_type *dsm_type_site_define(struct dsm_type_site *site)
{
    const dsm_type *type =
        dsm_type_define(site->name, site->size, site->refs, site->ref_count, site->flags);
    __atomic_store_n(&site->defined, type, __ATOMIC_RELEASE);
    return type;
}
