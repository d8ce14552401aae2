#include "gc/inspect/audit.h"
#include "tools/common/allocate.h"
#include "tools/dsmctl/commands/commands.h"
#include "tools/dsmctl/job/visit.h"
#include "tools/dsmctl/output/describe.h"
#include "tools/dsmctl/output/text.h"

#include <inttypes.h>

#define ADDRESS "%#" PRIx64

static const char *const kind_names[MISMATCH_KINDS] = {
    [MISMATCH_NO_BACKLINK] = "missing-backlink",
    [MISMATCH_NO_REFERENCE] = "stale-backlink",
    [MISMATCH_TWICE] = "repeated-backlink",
    [MISMATCH_DANGLING] = "dangling-reference",
    [MISMATCH_NOT_IN_MAP] = "not-in-map",
    [MISMATCH_NOT_AT_HOME] = "not-at-home",
    [MISMATCH_SHAPE] = "bad-header",
    [MISMATCH_TALLY] = "wrong-count",
};

/* The caller frees the result. */
static char *explain(const struct survey *survey, const struct mismatch *mismatch)
{
    struct field_description field;
    describe_field(survey, mismatch->field, &field);
    uint64_t object = survey_address(survey, mismatch->object);
    switch (mismatch->kind) {
    case MISMATCH_NO_BACKLINK:
        return must_format("%s in " ADDRESS " refers to " ADDRESS ", which has no backlink to it",
                           field.name, field.holder, object);
    case MISMATCH_NO_REFERENCE:
        return must_format(ADDRESS " has a backlink to %s in " ADDRESS
                                   ", which does not refer to it",
                           object, field.name, field.holder);
    case MISMATCH_TWICE:
        return must_format(ADDRESS " has more than one backlink to %s in " ADDRESS, object,
                           field.name, field.holder);
    case MISMATCH_DANGLING:
        return must_format("%s in " ADDRESS " holds " ADDRESS ", which is in no object", field.name,
                           field.holder, mismatch->value);
    case MISMATCH_NOT_IN_MAP:
        return must_format(ADDRESS " lives at its home, and is free in the allocation map", object);
    case MISMATCH_NOT_AT_HOME:
        return must_format(ADDRESS " is taken in the allocation map, and unknown at its home",
                           object);
    case MISMATCH_SHAPE:
        return must_format("the header of " ADDRESS " gives type %u and %" PRIu64
                           " elements, which its slot cannot hold",
                           object, shape_type(mismatch->value), shape_count(mismatch->value));
    default:
        return must_format("the homes have %" PRIu64 " objects and names, and the allocation map "
                           "counts %" PRIu64,
                           mismatch->value, survey->tally);
    }
}

/* The program's own objects. A binding counts as one reference, and an old copy for nothing. */
struct extent {
    uint64_t objects;
    uint64_t references;
};

static struct extent measure(const struct survey *survey)
{
    struct extent extent = {0};
    for (size_t i = 0; i < survey->objects.count; i++)
        extent.objects +=
            !survey_is_internal(&survey->objects.items[i]) && !survey->objects.items[i].is_old_copy;
    for (size_t i = 0; i < survey->references.count; i++) {
        const struct survey_object *target =
            survey_target(survey, survey->references.items[i].address);
        const struct survey_object *holder =
            survey_object_at(survey, survey->references.items[i].field);
        extent.references +=
            (!target || !survey_is_internal(target)) && !(holder && holder->is_old_copy);
    }
    return extent;
}

static void print_json(const struct survey *survey, const mismatches *found)
{
    struct extent extent = measure(survey);
    struct json_list list = json_list_open(
        json_pack("{sb so so so so*}", "ok", found->count == 0, "commit",
                  json_of_count(survey->commit), "objects", json_of_count(extent.objects),
                  "references", json_of_count(extent.references), "migrating",
                  survey->migrating ? json_of_text(type_short_name(survey->migrating)) : NULL),
        "mismatches");
    for (size_t i = 0; i < found->count; i++) {
        char *text = explain(survey, &found->items[i]);
        json_list_add(&list, json_pack("{ss so}", "kind", kind_names[found->items[i].kind], "text",
                                       json_of_text(text)));
        free(text);
    }
    json_list_close(&list);
}

static void print_text(const struct survey *survey, const mismatches *found)
{
    for (size_t i = 0; i < found->count; i++) {
        char *text = explain(survey, &found->items[i]);
        printf("%s: ", kind_names[found->items[i].kind]);
        text_print(stdout, text);
        putchar('\n');
        free(text);
    }
    if (survey->migrating) {
        fputs("the migration of ", stdout);
        text_print(stdout, type_short_name(survey->migrating));
        puts(" has not ended. If its program has, the next one finishes or undoes it.");
    }
    struct extent extent = measure(survey);
    if (found->count == 0)
        fputs("ok: backlinks, references and allocation agree", stdout);
    else
        printf("%zu mismatch%s", found->count, found->count == 1 ? "" : "es");
    printf(" (%" PRIu64 " object%s, %" PRIu64 " reference%s, commit %" PRIu64 ")\n", extent.objects,
           plural(extent.objects), extent.references, plural(extent.references), survey->commit);
}

int command_check(const struct request *request, const struct job *job)
{
    struct survey survey;
    mismatches found = {0};
    int result = visit_survey(job, NULL, SURVEY_REFERENCES | SURVEY_MAP, &survey);
    if (result == DSM_OK) {
        audit_survey(&survey, &found);
        (request->flags & FLAG_JSON ? print_json : print_text)(&survey, &found);
        result = found.count > 0 ? EXIT_FAILURE : EXIT_SUCCESS;
    }
    array_free(&found);
    survey_free(&survey);
    return result;
}
