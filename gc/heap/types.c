#include "gc/heap/types.h"

#include "dsm/base/memory.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

struct type_record *type_record_make(const char *name, uint64_t size,
                                     const struct dsm_field *fields, size_t field_count,
                                     unsigned flags)
{
    size_t names_at = sizeof(struct type_record) + field_count * sizeof(struct type_field);
    size_t bytes = names_at + strlen(name) + 1;
    for (size_t i = 0; i < field_count; i++)
        bytes += strlen(fields[i].name) + 1;
    bytes = round_up(bytes, WORD);
    struct type_record *record = allocate_zeroed(bytes);
    *record = (struct type_record){size, flags, (uint32_t)field_count, (uint32_t)names_at,
                                   (uint32_t)bytes};
    char *text = stpcpy((char *)record + names_at, name) + 1;
    for (size_t i = 0; i < field_count; i++) {
        record->fields[i] = (struct type_field){fields[i].offset, fields[i].count,
                                                (uint64_t)(text - (char *)record)};
        text = stpcpy(text, fields[i].name) + 1;
    }
    qsort(record->fields, field_count, sizeof *record->fields, by_first_word);
    return record;
}

static const char *field_name(const struct type_record *type, const struct type_field *field)
{
    return (const char *)type + field->name_at;
}

static char *copy_fields(struct type_record *record, uint32_t first, const struct type_record *from,
                         char *text)
{
    for (uint32_t i = 0; i < from->field_count; i++) {
        record->fields[first + i] = from->fields[i];
        record->fields[first + i].name_at = (uint64_t)(text - (char *)record);
        text = stpcpy(text, field_name(from, &from->fields[i])) + 1;
    }
    return text;
}

struct type_record *type_record_copy(const struct type_record *record)
{
    return memcpy(allocate(record->record_bytes), record, record->record_bytes);
}

struct type_record *type_record_join(const struct heap *heap, uint32_t head, uint32_t tail)
{
    const struct type_record *first = type_at(heap, head);
    const struct type_record *rest = type_at(heap, tail);
    ASSERT(!type_parts(first) && !type_parts(rest));
    struct type_record *record =
        allocate_zeroed(first->record_bytes + rest->record_bytes + sizeof(struct type_parts));
    record->size = rest->size;
    record->flags = (first->flags & TYPE_PROGRAM_FLAGS) | TYPE_FLEXIBLE |
                    (rest->flags & DSM_MIXED ? TYPE_MIXED_TAIL : 0);
    record->field_count = first->field_count + rest->field_count;
    struct type_parts *parts = (struct type_parts *)(record->fields + record->field_count);
    char *text = (char *)(parts + 1);
    record->name_at = (uint32_t)(text - (char *)record);
    text = stpcpy(text, type_name(first)) + 1;
    *parts = (struct type_parts){first->size, first->field_count, head, tail,
                                 (uint32_t)(text - (char *)record)};
    text = stpcpy(text, type_name(rest)) + 1;
    text = copy_fields(record, first->field_count, rest, copy_fields(record, 0, first, text));
    record->record_bytes = (uint32_t)round_up((uint64_t)(text - (char *)record), WORD);
    return record;
}

static const struct type_field *field_named(const struct type_record *type, const char *name)
{
    for (uint32_t i = 0; i < type->field_count; i++)
        if (strcmp(field_name(type, &type->fields[i]), name) == 0)
            return &type->fields[i];
    return NULL;
}

static const struct type_field *field_over(const struct type_record *type, uint64_t at)
{
    const struct type_span span = type_span_at(type, at);
    uint64_t within = (at - span.start) % span.size;
    for (uint32_t i = 0; i < span.field_count; i++)
        if (within - span.fields[i].offset < span.fields[i].count * WORD)
            return &span.fields[i];
    return NULL;
}

bool type_has_reference_at(const struct type_record *type, uint64_t at)
{
    return field_over(type, at) != NULL;
}

void type_each_flexible_reference(const struct type_record *type, uint64_t from, uint64_t to,
                                  void (*visit)(void *context, uint64_t at), void *context)
{
    uint64_t head_size = type_head_size(type);
    if (from < head_size)
        span_each_reference(type_span_at(type, 0), from, min_u64(to, head_size), visit, context);
    span_each_reference(type_span_at(type, head_size), max_u64(from, head_size), to, visit,
                        context);
}

bool type_is_mixed_at(const struct type_record *type, uint64_t at)
{
    bool is_tail = type_parts(type) && !type_span_at(type, at).is_head;
    return type->flags & (is_tail ? TYPE_MIXED_TAIL : DSM_MIXED);
}

static const struct type_field *field_in_element(const struct type_record *type, uint64_t at)
{
    return at < type->size ? field_over(type, at) : NULL;
}

/* Describes the first reference field of `ours` that is not where `known` has it. */
static bool field_differs(const struct type_record *known, const struct type_record *ours,
                          char *text, size_t size)
{
    for (uint32_t i = 0; i < ours->field_count; i++) {
        const struct type_field *field = &ours->fields[i];
        const struct type_field *there = field_in_element(known, field->offset);
        const char *name = field_name(ours, field);
        const struct type_field *namesake =
            there && strcmp(field_name(known, there), name) == 0 ? there : field_named(known, name);
        there = namesake ? namesake : there;
        if (!there)
            snprintf(text, size, "the reference %.60s, at offset %" PRIu64 ", is not there", name,
                     field->offset);
        else if (there->offset != field->offset)
            snprintf(text, size,
                     "%.60s is at offset %" PRIu64 " there, and %.60s at %" PRIu64 " here",
                     field_name(known, there), there->offset, name, field->offset);
        else if (there->count != field->count)
            snprintf(text, size, "%.60s has %" PRIu64 " references there, and %" PRIu64 " here",
                     name, there->count, field->count);
        else
            continue;
        return true;
    }
    for (uint32_t i = 0; known->field_count > ours->field_count && i < known->field_count; i++) {
        const struct type_field *field = &known->fields[i];
        if (field_in_element(ours, field->offset))
            continue;
        snprintf(text, size, "the reference %.60s, at offset %" PRIu64 " there, is not listed here",
                 field_name(known, field), field->offset);
        return true;
    }
    return false;
}

bool type_differs(const struct type_record *known, const struct type_record *ours, char *text,
                  size_t size)
{
    char whole[80] = "";
    char field[200] = "";
    uint32_t flags = (known->flags ^ ours->flags) & TYPE_PROGRAM_FLAGS;
    uint32_t flag = flags & DSM_MOVABLE ? DSM_MOVABLE : flags;
    if (known->size != ours->size)
        snprintf(whole, sizeof whole, "it has %" PRIu64 " bytes there, and %" PRIu64 " here",
                 known->size, ours->size);
    else if (flag)
        snprintf(whole, sizeof whole, "it is %s only %s",
                 flag == DSM_MOVABLE ? "DSM_MOVABLE" : "DSM_MIXED",
                 ours->flags & flag ? "here" : "there");
    if (!field_differs(known, ours, field, sizeof field) && !whole[0])
        return false;
    snprintf(text, size, "the heap knows type %.100s with another layout: %s%s%s", type_name(ours),
             whole, whole[0] && field[0] ? "; " : "", field);
    return true;
}

static void add_built_in(const struct heap *heap, const char *name, uint64_t size,
                         const struct dsm_field *fields, size_t field_count)
{
    struct heap_directory *directory = heap->directory;
    struct type_record *record = type_record_make(name, size, fields, field_count, 0);
    memcpy(directory->type_space + directory->type_bytes, record, record->record_bytes);
    directory->type_at[directory->type_count++] = directory->type_bytes;
    directory->type_bytes += record->record_bytes;
    free(record);
}

void types_initialise(const struct heap *heap)
{
    static const struct dsm_field name_fields[] = {
        {"left", offsetof(struct name_entry, left), 1},
        {"right", offsetof(struct name_entry, right), 1},
        {"object", offsetof(struct name_entry, object), 1},
    };
    add_built_in(heap, "unknown", 1, NULL, 0);
    add_built_in(heap, "bytes", 1, NULL, 0);
    add_built_in(heap, "refs", WORD, &(struct dsm_field){"", 0, 1}, 1);
    add_built_in(heap, "name", sizeof(struct name_entry), name_fields, COUNT_OF(name_fields));
    add_built_in(heap, "names", WORD, &(struct dsm_field){"root", 0, 1}, 1);
}

bool type_is_current(const struct heap *heap, uint32_t id)
{
    return heap->directory->type_at[id] &&
           !(type_at(heap, id)->flags & (TYPE_ARRIVING | TYPE_RETIRED));
}

uint32_t type_find(const struct heap *heap, const char *name)
{
    for (uint32_t id = BUILT_IN_TYPES; id < heap->directory->type_count; id++)
        if (type_is_current(heap, id) && !type_parts(type_at(heap, id)) &&
            strcmp(type_name(type_at(heap, id)), name) == 0)
            return id;
    return TYPE_NONE;
}

uint32_t type_find_flexible(const struct heap *heap, uint32_t head, uint32_t tail)
{
    for (uint32_t id = BUILT_IN_TYPES; id < heap->directory->type_count; id++) {
        const struct type_parts *parts = type_parts(type_at(heap, id));
        if (parts && parts->head == head && parts->tail == tail && type_is_current(heap, id))
            return id;
    }
    return TYPE_NONE;
}

/* The first place between the records in use that has room, or else the end of the last. */
static uint32_t find_space(const struct heap *heap, uint32_t bytes)
{
    const struct heap_directory *directory = heap->directory;
    u64_array starts = {0};
    for (uint32_t id = 0; id < directory->type_count; id++)
        *array_push(&starts) = (uint64_t)directory->type_at[id] << 32 | id;
    array_sort(&starts, by_first_word);
    uint32_t end = 0;
    for (size_t i = 0; i < starts.count && starts.items[i] >> 32 < (uint64_t)end + bytes; i++)
        end = (uint32_t)(starts.items[i] >> 32) +
              type_at(heap, (uint32_t)starts.items[i])->record_bytes;
    array_free(&starts);
    return end;
}

uint32_t type_add(const struct heap *heap, struct commit *commit, const struct type_record *record)
{
    struct heap_directory *directory = heap->directory;
    uint32_t id = BUILT_IN_TYPES;
    while (id < directory->type_count && directory->type_at[id])
        id++;
    uint32_t at =
        id < directory->type_count ? find_space(heap, record->record_bytes) : directory->type_bytes;
    if (id == TYPES_MAX || record->record_bytes > TYPE_SPACE_BYTES - at)
        return TYPE_NONE;
    commit_set(commit, directory->type_space + at, record, record->record_bytes);
    COMMIT_SET(commit, directory->type_at[id], at);
    if (at + record->record_bytes > directory->type_bytes)
        COMMIT_SET(commit, directory->type_bytes, at + record->record_bytes);
    if (id == directory->type_count)
        COMMIT_SET(commit, directory->type_count, id + 1);
    else
        COMMIT_SET(commit, directory->migration.changes, directory->migration.changes + 1);
    return id;
}

void type_remove(const struct heap *heap, struct commit *commit, uint32_t id)
{
    ASSERT(id >= BUILT_IN_TYPES && (type_at(heap, id)->flags & TYPE_OBSOLETE) == TYPE_RETIRED);
    COMMIT_SET(commit, heap->directory->type_at[id], 0);
}

static const char *without_keyword(const char *name)
{
    static const char prefix[] = "struct ";
    return strncmp(name, prefix, strlen(prefix)) == 0 ? name + strlen(prefix) : name;
}

const char *type_short_name(const struct type_record *type)
{
    return without_keyword(type_name(type));
}

const char *type_tail_name(const struct type_record *flexible)
{
    return without_keyword((const char *)flexible + type_parts(flexible)->tail_name_at);
}

void type_describe_field(const struct type_record *type, uint64_t count, uint64_t at, char *text,
                         size_t size)
{
    char element[32] = "";
    char index[24] = "";
    const char *name = "?";
    const struct type_span span = type_span_at(type, at);
    uint64_t within = (at - span.start) % span.size;
    const struct type_field *field = field_over(type, at);
    if (field)
        name = field_name(type, field);
    if (field && field->count > 1)
        snprintf(index, sizeof index, "[%" PRIu64 "]", (within - field->offset) / WORD);
    if (!span.is_head && (span.start || count > 1 || !name[0]))
        snprintf(element, sizeof element, "%s[%" PRIu64 "]", span.start ? ".tail" : "",
                 (at - span.start) / span.size);
    snprintf(text, size, "%s%s%s%s%s", type_short_name(type), element, name[0] ? "." : "", name,
             index);
}
