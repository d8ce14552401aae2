#include "tools/dsmctl/commands/commands.h"
#include "tools/dsmctl/job/visit.h"
#include "tools/dsmctl/output/describe.h"
#include "tools/dsmctl/output/map_keys.h"
#include "tools/dsmctl/output/text.h"

#include <inttypes.h>

struct verdict {
    const struct survey_object *object;
    struct reached how;
    const char *name; /* with HOLD_NAME */
    u64_array fields; /* the chain, from the object back to the root */
};

static struct verdict judge(const struct survey *survey, const struct reach *reach)
{
    struct verdict verdict = {.object = survey_object_at(survey, survey->subject)};
    verdict.how = *reached_of(survey, reach, verdict.object);
    const struct survey_object *at = verdict.object;
    for (const struct survey_object *holder;
         (holder = reach_holder(survey, reach, at)) && !holder->path; at = holder)
        *array_push(&verdict.fields) = reached_of(survey, reach, at)->field;
    const struct survey_object *entry = at->path ? at : reach_holder(survey, reach, at);
    verdict.name = entry ? entry->path : NULL;
    return verdict;
}

static void print_json(const struct survey *survey, const struct verdict *verdict)
{
    json_t *head =
        json_pack("{so so ss}", "object", json_of_object(survey, verdict->object), "commit",
                  json_of_count(survey->commit), "kept_by", describe_hold(verdict->how.hold));
    if (verdict->name)
        json_object_set_new(head, "name", json_of_text(verdict->name));
    if (verdict->how.rank != NO_RANK)
        json_object_set_new(head, "rank", json_integer(verdict->how.rank));
    struct json_list list = json_list_open(head, "chain");
    for (size_t i = verdict->fields.count; i-- > 0;) {
        struct field_description field;
        describe_field(survey, verdict->fields.items[i], &field);
        json_t *item = json_of_field(&field);
        json_add_field_key(item, survey, verdict->fields.items[i]);
        json_list_add(&list, item);
    }
    json_list_close(&list);
}

static void print_reason(const struct verdict *verdict)
{
    uint32_t rank = verdict->how.rank;
    if (verdict->name) {
        fputs("is kept by the name ", stdout);
        text_print(stdout, verdict->name);
        putchar('\n');
    } else if (verdict->how.hold == HOLD_PIN) {
        printf("is kept by a pin of rank %u\n", rank);
    } else if (verdict->how.hold == HOLD_STACK) {
        printf("is kept by the stack, registers, globals or unpublished stores of rank %u\n", rank);
    } else if (verdict->how.hold == HOLD_NONE) {
        puts("is garbage: no name, pin or stack leads to it, and the collector will free it");
    } else if (rank != NO_RANK) {
        printf("is kept by an open transaction of rank %u, which began before the first object "
               "below was made or lost a link\n",
               rank);
    } else {
        puts("is in motion: the first object below was made or lost a link while the ranks were "
             "being asked, so one of them may hold it. Ask again.");
    }
}

static void print_step(uint64_t address, const char *what, uint32_t home)
{
    printf("  %#" PRIx64 "  ", address);
    text_print_padded(stdout, what, FIELD_COLUMNS);
    printf("  node %u", home);
}

static void print_text(const struct survey *survey, const struct verdict *verdict)
{
    uint64_t address = survey_address(survey, verdict->object->offset);
    printf("%#" PRIx64 " ", address);
    if (verdict->object->is_old_copy)
        fputs("is the old copy of an object that has moved. It ", stdout);
    print_reason(verdict);
    for (size_t i = verdict->fields.count; i-- > 0;) {
        struct field_description field;
        describe_field(survey, verdict->fields.items[i], &field);
        print_step(field.holder, field.name, field.home);
        field_key_print(survey, verdict->fields.items[i]);
        putchar('\n');
    }
    print_step(address, describe_type(survey, verdict->object).text, verdict->object->home);
    putchar('\n');
}

int command_why(const struct request *request, const struct job *job)
{
    struct survey survey;
    struct reach reach;
    int result = visit_reach(job, request->operand, true, &survey, &reach);
    if (result == DSM_OK) {
        struct verdict verdict = judge(&survey, &reach);
        (request->flags & FLAG_JSON ? print_json : print_text)(&survey, &verdict);
        array_free(&verdict.fields);
    }
    reach_free(&reach);
    survey_free(&survey);
    return result;
}
