#include "tools/dsmctl/output/describe.h"

#include <inttypes.h>
#include <string.h>

void describe_field(const struct survey *survey, uint64_t field, struct field_description *about)
{
    const struct survey_object *holder = survey_target(survey, survey->base + field);
    about->holder = holder ? survey_address(survey, holder->offset) : survey->base + field;
    about->home = holder ? holder->home : NO_HOME;
    about->path = holder ? holder->path : NULL;
    if (holder)
        type_describe_field(survey_type(survey, holder), shape_count(holder->shape),
                            field - holder->offset - HEADER_BYTES, about->name, sizeof about->name);
    else
        strcpy(about->name, "(no object)");
}

static void note_reference(void *found, uint64_t at)
{
    (void)at;
    *(bool *)found = true;
}

void describe_word(const struct survey *survey, uint64_t word, struct field_description *about)
{
    const struct survey_object *object = survey_object_at(survey, word);
    uint64_t start = object ? object->offset + HEADER_BYTES : word;
    describe_field(survey, max_u64(word, start), about);
    if (!object)
        return;
    const struct type_record *type = survey_type(survey, object);
    if (word < start) {
        snprintf(about->name, sizeof about->name, "%s (new)", type_short_name(type));
        return;
    }
    bool is_reference = false;
    uint64_t at = word - start;
    type_each_reference(type, shape_count(object->shape), at, at + WORD, note_reference,
                        &is_reference);
    if (is_reference)
        return;
    if (shape_count(object->shape) == 1 || type->size <= 1 || type_parts(type))
        snprintf(about->name, sizeof about->name, "%s+%" PRIu64, type_short_name(type), at);
    else
        snprintf(about->name, sizeof about->name, "%s[%" PRIu64 "]+%" PRIu64, type_short_name(type),
                 at / type->size, at % type->size);
}

json_t *json_of_field(const struct field_description *about)
{
    json_t *field = json_pack("{so so si}", "holder", json_of_address(about->holder), "field",
                              json_of_text(about->name), "home", (int)about->home);
    if (about->path)
        json_object_set_new(field, "name", json_of_text(about->path));
    return field;
}

struct type_text describe_type(const struct survey *survey, const struct survey_object *object)
{
    struct type_text type;
    const struct type_record *record = survey_type(survey, object);
    const char *name = type_short_name(record);
    const char *remark = object->is_old_copy            ? " (old copy)"
                         : record->flags & TYPE_RETIRED ? " (old layout)"
                                                        : "";
    if (type_parts(record))
        snprintf(type.text, sizeof type.text, "%s + %s[%" PRIu64 "]%s", name,
                 type_tail_name(record), shape_count(object->shape), remark);
    else if (shape_count(object->shape) == 1)
        snprintf(type.text, sizeof type.text, "%s%s", name, remark);
    else
        snprintf(type.text, sizeof type.text, "%s[%" PRIu64 "]%s", name, shape_count(object->shape),
                 remark);
    return type;
}

json_t *json_of_object(const struct survey *survey, const struct survey_object *object)
{
    const struct type_record *type = survey_type(survey, object);
    uint64_t count = shape_count(object->shape);
    json_t *tail = type_parts(type)
                       ? json_pack("{so so}", "type", json_of_text(type_tail_name(type)), "count",
                                   json_of_count(count))
                       : NULL;
    return json_pack("{so so so so* si so* so*}", "address",
                     json_of_address(survey_address(survey, object->offset)), "type",
                     json_of_text(type_short_name(type)), "count", json_of_count(tail ? 1 : count),
                     "tail", tail, "home", (int)object->home, "old_copy",
                     object->is_old_copy ? json_true() : NULL, "old_layout",
                     type->flags & TYPE_RETIRED ? json_true() : NULL);
}

const char *describe_hold(enum hold hold)
{
    static const char *const words[] = {[HOLD_NAME] = "name",
                                        [HOLD_PIN] = "pin",
                                        [HOLD_STACK] = "stack",
                                        [HOLD_RECENT] = "recent",
                                        [HOLD_NONE] = "garbage"};
    return words[hold];
}

const char *describe_binding(const struct survey *survey, const struct survey_link *link)
{
    const struct survey_object *holder = survey_object_at(survey, link->field);
    bool binds = holder &&
                 link->field - holder->offset - HEADER_BYTES == offsetof(struct name_entry, object);
    return binds ? holder->path : NULL;
}
