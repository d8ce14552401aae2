#include "tools/dsmctl/commands/commands.h"
#include "tools/dsmctl/job/visit.h"
#include "tools/dsmctl/output/describe.h"
#include "tools/dsmctl/output/map_keys.h"
#include "tools/dsmctl/output/picture.h"
#include "tools/dsmctl/output/text.h"

#include <inttypes.h>
#include <string.h>

enum { OBJECTS_DEFAULT = 50, LABEL_BYTES_MAX = 64 };

/* Cut short if need be, between characters. */
static void print_label(const char *text)
{
    char start[LABEL_BYTES_MAX + 1];
    size_t length = strnlen(text, LABEL_BYTES_MAX);
    while (length > LABEL_BYTES_MAX - 4 && (text[length] & 0xc0) == 0x80)
        length--;
    snprintf(start, sizeof start, "%.*s", (int)length, text);
    text_print_dot(stdout, start);
    fputs(text[length] ? "..." : "", stdout);
}

static void print_object(const struct survey *survey, const struct picture_object *shown)
{
    uint64_t address = survey_address(survey, shown->object->offset);
    printf("    \"%#" PRIx64 "\" [label=\"", address);
    print_label(describe_type(survey, shown->object).text);
    printf("\\n%#" PRIx64, address);
    if (shown->links_left_out > 0)
        printf("\\n+ %" PRIu64 " link%s not drawn", shown->links_left_out,
               plural(shown->links_left_out));
    if (shown->hold == HOLD_NONE)
        fputs("\\ngarbage\", style=\"filled,dashed\", fillcolor=\"#f6d5d0\"", stdout);
    else if (shown->hold == HOLD_RECENT)
        fputs("\\nrecently changed\", style=\"filled,dotted\"", stdout);
    else
        putchar('"');
    puts(shown->object->offset == survey->subject ? ", penwidth=3];" : "];");
}

static void print_node(const struct picture *picture, uint32_t node)
{
    bool opened = false;
    for (size_t i = 0; i < picture->objects.count; i++) {
        if (picture->objects.items[i].object->home != node)
            continue;
        if (!opened)
            printf("  subgraph cluster_%u {\n    label=\"node %u\"; style=filled; "
                   "color=\"#e9eef4\";\n",
                   node, node);
        opened = true;
        print_object(picture->survey, &picture->objects.items[i]);
    }
    if (opened)
        puts("  }");
}

static void print_roots(const struct survey *survey, const struct picture_object *shown)
{
    uint64_t address = survey_address(survey, shown->object->offset);
    printf("  \"roots of %#" PRIx64 "\" [shape=note, fillcolor=\"#fdf0bf\", label=\"", address);
    for (size_t i = 0; i < min_u64(shown->root_count, ROOTS_SHOWN); i++) {
        const struct picture_root *root = &shown->roots[i];
        fputs(i > 0 ? "\\n" : "", stdout);
        if (root->name)
            print_label(root->name);
        else
            printf("%s of rank %u", describe_hold(root->hold), root->rank);
    }
    if (shown->root_count > ROOTS_SHOWN)
        printf("\\n+ %" PRIu64 " more", shown->root_count - ROOTS_SHOWN);
    printf("\"];\n  \"roots of %#" PRIx64 "\" -> \"%#" PRIx64 "\";\n", address, address);
}

/* The holder's box has its type already. */
static void print_edge(const struct survey *survey, const struct picture_edge *edge)
{
    struct field_description field;
    describe_field(survey, edge->first_field, &field);
    const char *type = type_short_name(survey_type(survey, survey_object_at(survey, edge->holder)));
    const char *rest = field.name + strnlen(field.name, strlen(type));
    printf("  \"%#" PRIx64 "\" -> \"%#" PRIx64 "\" [label=\"", survey_address(survey, edge->holder),
           survey_address(survey, edge->target));
    print_label(rest + (*rest == '.'));
    field_key_print_dot(survey, edge->first_field);
    if (edge->count > 1)
        printf("\\n+ %" PRIu64 " more", edge->count - 1);
    puts("\"];");
}

static void print_dot(const struct picture *picture)
{
    printf("digraph heap {\n"
           "  graph [rankdir=LR, fontname=sans, fontsize=11, label=\"%zu of %" PRIu64
           " objects, at commit %" PRIu64 "\"];\n"
           "  node [shape=box, style=filled, fillcolor=white, fontname=sans, fontsize=10];\n"
           "  edge [fontname=sans, fontsize=9];\n",
           picture->objects.count, picture->heap_objects, picture->survey->commit);
    for (uint32_t node = 0; node < picture->survey->nodes; node++)
        print_node(picture, node);
    for (size_t i = 0; i < picture->objects.count; i++)
        if (picture->objects.items[i].root_count > 0)
            print_roots(picture->survey, &picture->objects.items[i]);
    for (size_t i = 0; i < picture->edges.count; i++)
        print_edge(picture->survey, &picture->edges.items[i]);
    puts("}");
}

static json_t *json_of_shown(const struct survey *survey, const struct picture_object *shown)
{
    json_t *roots = json_array();
    for (size_t i = 0; i < min_u64(shown->root_count, ROOTS_SHOWN); i++) {
        const struct picture_root *root = &shown->roots[i];
        json_array_append_new(
            roots,
            json_pack("{ss so}", "kind", describe_hold(root->hold), root->name ? "name" : "rank",
                      root->name ? json_of_text(root->name) : json_integer(root->rank)));
    }
    json_t *object = json_of_object(survey, shown->object);
    json_object_update_new(object,
                           json_pack("{ss so so so}", "kept_by", describe_hold(shown->hold),
                                     "root_count", json_of_count(shown->root_count), "roots", roots,
                                     "links_left_out", json_of_count(shown->links_left_out)));
    return object;
}

static void print_json(const struct picture *picture)
{
    const struct survey *survey = picture->survey;
    json_t *objects = json_array();
    for (size_t i = 0; i < picture->objects.count; i++)
        json_array_append_new(objects, json_of_shown(survey, &picture->objects.items[i]));
    struct json_list list = json_list_open(
        json_pack("{so so so}", "commit", json_of_count(survey->commit), "heap_objects",
                  json_of_count(picture->heap_objects), "objects", objects),
        "edges");
    for (size_t i = 0; i < picture->edges.count; i++) {
        const struct picture_edge *edge = &picture->edges.items[i];
        struct field_description field;
        describe_field(survey, edge->first_field, &field);
        json_t *item = json_of_field(&field);
        json_object_set_new(item, "object", json_of_address(survey_address(survey, edge->target)));
        json_object_set_new(item, "count", json_of_count(edge->count));
        json_add_field_key(item, survey, edge->first_field);
        json_list_add(&list, item);
    }
    json_list_close(&list);
}

int command_graph(const struct request *request, const struct job *job)
{
    struct survey survey;
    struct reach reach;
    int result = visit_reach(job, request->operand, false, &survey, &reach);
    if (result == DSM_OK) {
        struct picture picture;
        picture_compose(&picture, &survey, &reach,
                        request->limit ? request->limit : OBJECTS_DEFAULT);
        (request->flags & FLAG_JSON ? print_json : print_dot)(&picture);
        picture_free(&picture);
    }
    reach_free(&reach);
    survey_free(&survey);
    return result;
}
