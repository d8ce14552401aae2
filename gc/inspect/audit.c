#include "gc/inspect/audit.h"

typedef ARRAY(struct survey_link) links;

static void report(mismatches *found, enum mismatch_kind kind, uint64_t object, uint64_t field,
                   uint64_t value)
{
    *array_push(found) = (struct mismatch){kind, object, field, value};
}

static bool shape_fits(const struct survey *survey, const struct survey_object *object)
{
    uint64_t room = object->end - object->offset - HEADER_BYTES;
    const struct type_record *record = survey_type(survey, object);
    return record != survey->types.items[TYPE_NONE] && type_head_size(record) <= room &&
           shape_count(object->shape) <= (room - type_head_size(record)) / record->size;
}

static void audit_allocation(const struct survey *survey, mismatches *found)
{
    for (size_t i = 0; i < survey->objects.count; i++) {
        const struct survey_object *object = &survey->objects.items[i];
        if (!object->in_map)
            report(found, MISMATCH_NOT_IN_MAP, object->offset, 0, 0);
        else if (!shape_fits(survey, object))
            report(found, MISMATCH_SHAPE, object->offset, 0, object->shape);
    }
    for (size_t i = 0; i < survey->mapped.count; i++) {
        const struct survey_object *object = survey_object_at(survey, survey->mapped.items[i]);
        if (!object || object->offset != survey->mapped.items[i])
            report(found, MISMATCH_NOT_AT_HOME, survey->mapped.items[i], 0, 0);
    }
    uint64_t without_anchor = survey->objects.count - 1;
    if (without_anchor != survey->tally)
        report(found, MISMATCH_TALLY, 0, 0, without_anchor);
}

/* The backlinks that the reference fields call for. */
static void derive_backlinks(const struct survey *survey, links *due, mismatches *found)
{
    for (size_t i = 0; i < survey->references.count; i++) {
        const struct survey_reference *reference = &survey->references.items[i];
        const struct survey_object *target = survey_target(survey, reference->address);
        if (target)
            *array_push(due) =
                (struct survey_link){target->offset, reference->field & INT64_MAX, false};
        else
            report(found, MISMATCH_DANGLING, 0, reference->field, reference->address);
    }
    array_sort(due, survey_link_order);
}

static void audit_links(const struct survey *survey, const links *due, mismatches *found)
{
    const struct survey_link *kept = survey->backlinks.items;
    size_t kept_count = survey->backlinks.count;
    for (size_t d = 0, k = 0; d < due->count || k < kept_count;) {
        int order = d == due->count   ? 1
                    : k == kept_count ? -1
                                      : survey_link_order(&due->items[d], &kept[k]);
        if (order < 0) {
            report(found, MISMATCH_NO_BACKLINK, due->items[d].object, due->items[d].field, 0);
        } else if (order > 0) {
            bool twice = k > 0 && survey_link_order(&kept[k - 1], &kept[k]) == 0;
            report(found, twice ? MISMATCH_TWICE : MISMATCH_NO_REFERENCE, kept[k].object,
                   kept[k].field, 0);
        }
        d += order <= 0;
        k += order >= 0;
    }
}

void audit_survey(const struct survey *survey, mismatches *found)
{
    links due = {0};
    audit_allocation(survey, found);
    derive_backlinks(survey, &due, found);
    audit_links(survey, &due, found);
    array_free(&due);
}
