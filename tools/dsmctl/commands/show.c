#include "tools/dsmctl/commands/commands.h"
#include "tools/dsmctl/job/visit.h"
#include "tools/dsmctl/output/describe.h"
#include "tools/dsmctl/output/map_keys.h"
#include "tools/dsmctl/output/text.h"

#include <inttypes.h>

static uint64_t size_of(const struct survey *survey, const struct survey_object *object)
{
    return type_object_bytes(survey_type(survey, object), shape_count(object->shape));
}

static uint64_t count_in_backpack(const struct survey *survey)
{
    uint64_t count = 0;
    for (size_t i = 0; i < survey->backlinks.count; i++)
        count += survey->backlinks.items[i].in_backpack;
    return count;
}

static uint64_t count_pairs(const struct survey *survey)
{
    uint64_t count = 0;
    for (const struct chunk *chunk = survey->pairs; chunk; chunk = chunk->next)
        FOR_EACH_PAIR(pair, chunk)
            count++;
    return count;
}

/* Returns `item`. */
static json_t *add_value(json_t *item, const struct survey *survey, uint64_t address)
{
    const struct survey_object *target = survey_target(survey, address);
    json_object_set_new(item, "value", json_of_address(address));
    json_object_set_new(item, "target", target ? json_of_object(survey, target) : json_null());
    return item;
}

static json_t *json_of_reference(const struct survey *survey,
                                 const struct survey_reference *reference)
{
    struct field_description field;
    describe_field(survey, reference->field, &field);
    json_t *item = json_pack("{so}", "field", json_of_text(field.name));
    json_add_field_key(item, survey, reference->field);
    return add_value(item, survey, reference->address);
}

/* A map's one reference is its root, and its long list is that of the keys. */
static void print_json_of_map(const struct survey *survey, json_t *head)
{
    json_object_set_new(head, "references",
                        json_pack("[o]", json_of_reference(survey, survey->references.items)));
    struct json_list list = json_list_open(head, "keys");
    for (const struct chunk *chunk = survey->pairs; chunk; chunk = chunk->next)
        FOR_EACH_PAIR(pair, chunk) {
            json_t *item = json_object();
            json_add_key(item, (struct key){pair->key, pair->key_size});
            json_list_add(&list, add_value(item, survey, pair->object));
        }
    json_list_close(&list);
}

static void print_json(const struct survey *survey, const struct survey_object *object)
{
    json_t *names = json_array();
    for (size_t i = 0; i < survey->backlinks.count; i++) {
        const char *path = describe_binding(survey, &survey->backlinks.items[i]);
        if (path)
            json_array_append_new(names, json_of_text(path));
    }
    json_t *head = json_of_object(survey, object);
    json_object_update_new(
        head, json_pack("{so sb so so so so}", "bytes", json_of_count(size_of(survey, object)),
                        "spread", object->is_spread, "commit", json_of_count(survey->commit),
                        "names", names, "backlinks", json_of_count(survey->backlinks.count),
                        "in_backpack", json_of_count(count_in_backpack(survey))));
    if (survey->pairs) {
        print_json_of_map(survey, head);
        return;
    }
    struct json_list list = json_list_open(head, "references");
    for (size_t i = 0; i < survey->references.count; i++)
        json_list_add(&list, json_of_reference(survey, &survey->references.items[i]));
    json_list_close(&list);
}

static void print_value(const struct survey *survey, uint64_t address)
{
    printf("  %#" PRIx64 "  ", address);
    const struct survey_object *target = survey_target(survey, address);
    if (!target) {
        fputs("(no object)", stdout);
        return;
    }
    text_print(stdout, describe_type(survey, target).text);
    uint64_t inside = address - survey_address(survey, target->offset);
    if (inside > 0)
        printf(" + %" PRIu64, inside);
    printf("  node %u", target->home);
}

static void print_reference(const struct survey *survey, const struct survey_reference *reference)
{
    struct field_description field;
    describe_field(survey, reference->field, &field);
    fputs("  ", stdout);
    text_print_padded(stdout, field.name, FIELD_COLUMNS);
    print_value(survey, reference->address);
    field_key_print(survey, reference->field);
    putchar('\n');
}

static void print_pairs(const struct survey *survey)
{
    printf("keys        %" PRIu64 "\n", count_pairs(survey));
    for (const struct chunk *chunk = survey->pairs; chunk; chunk = chunk->next)
        FOR_EACH_PAIR(pair, chunk) {
            fputs("  ", stdout);
            key_print_padded((struct key){pair->key, pair->key_size}, FIELD_COLUMNS);
            print_value(survey, pair->object);
            putchar('\n');
        }
}

static void print_text(const struct survey *survey, const struct survey_object *object)
{
    printf("address     %#" PRIx64 "\ntype        ", survey_address(survey, object->offset));
    text_print(stdout, describe_type(survey, object).text);
    printf("\nsize        %" PRIu64 " byte%s\nhome        node %u%s\n", size_of(survey, object),
           plural(size_of(survey, object)), object->home,
           object->is_spread ? ", with its pages spread over the nodes" : "");
    for (size_t i = 0; i < survey->backlinks.count; i++) {
        const char *path = describe_binding(survey, &survey->backlinks.items[i]);
        if (!path)
            continue;
        fputs("name        ", stdout);
        text_print(stdout, path);
        putchar('\n');
    }
    uint64_t packed = count_in_backpack(survey);
    printf("backlinks   %zu (%" PRIu64 " inline, %" PRIu64 " in a backpack)\nreferences  %zu\n",
           survey->backlinks.count, survey->backlinks.count - packed, packed,
           survey->references.count);
    for (size_t i = 0; i < survey->references.count; i++)
        print_reference(survey, &survey->references.items[i]);
    if (survey->pairs)
        print_pairs(survey);
}

int command_show(const struct request *request, const struct job *job)
{
    struct survey survey;
    int result = visit_survey(job, request->operand, SURVEY_REFERENCES, &survey);
    if (result == DSM_OK)
        (request->flags & FLAG_JSON ? print_json : print_text)(
            &survey, survey_object_at(&survey, survey.subject));
    survey_free(&survey);
    return result;
}
