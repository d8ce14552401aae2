#include "tools/dsmctl/commands/commands.h"
#include "tools/dsmctl/job/visit.h"
#include "tools/dsmctl/output/describe.h"
#include "tools/dsmctl/output/map_keys.h"
#include "tools/dsmctl/output/text.h"

#include <inttypes.h>

/* `list` is NULL for plain text. */
static void print_link(const struct survey *survey, const struct survey_link *link,
                       struct json_list *list)
{
    struct field_description field;
    describe_field(survey, link->field, &field);
    uint64_t object = survey_address(survey, link->object);
    const char *place = link->in_backpack ? "backpack" : "inline";
    if (list) {
        json_t *item = json_of_field(&field);
        json_object_set_new(item, "kept", json_string(place));
        json_object_set_new(item, "object", json_of_address(object));
        json_add_field_key(item, survey, link->field);
        json_list_add(list, item);
        return;
    }
    if (!survey->subject)
        printf("%#" PRIx64 " <- ", object);
    printf("%#" PRIx64 "  ", field.holder);
    text_print_padded(stdout, field.name, FIELD_COLUMNS);
    printf("  node %d  %s", (int)field.home, place);
    if (field.path) {
        fputs("  ", stdout);
        text_print(stdout, field.path);
    }
    field_key_print(survey, link->field);
    putchar('\n');
}

/* One object's backlinks, inline ones first. The tree that holds the names is left out. */
static void print_links(const struct survey *survey, const struct survey_link *links, size_t count,
                        struct json_list *list)
{
    const struct survey_object *object = survey_object_at(survey, links->object);
    if (!survey->subject && object && survey_is_internal(object))
        return;
    for (unsigned in_backpack = 0; in_backpack <= 1; in_backpack++)
        for (size_t i = 0; i < count; i++)
            if (links[i].in_backpack == in_backpack)
                print_link(survey, &links[i], list);
}

static void print_all(const struct survey *survey, struct json_list *list)
{
    const struct survey_link *links = survey->backlinks.items;
    for (size_t first = 0, end; first < survey->backlinks.count; first = end) {
        end = survey_first_backlink(survey, links[first].object + 1);
        print_links(survey, links + first, end - first, list);
    }
}

int command_backlinks(const struct request *request, const struct job *job)
{
    struct survey survey;
    int result = visit_survey(job, request->operand, 0, &survey);
    if (result == DSM_OK && (request->flags & FLAG_JSON)) {
        struct json_list list =
            json_list_open(json_pack("{so}", "commit", json_of_count(survey.commit)), "backlinks");
        print_all(&survey, &list);
        json_list_close(&list);
    } else if (result == DSM_OK) {
        print_all(&survey, NULL);
    }
    survey_free(&survey);
    return result;
}
