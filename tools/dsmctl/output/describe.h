/* A survey's objects and fields, in the program's own words. */
#ifndef TOOLS_DSMCTL_OUTPUT_DESCRIBE_H
#define TOOLS_DSMCTL_OUTPUT_DESCRIBE_H

#include "gc/inspect/reach.h"
#include "tools/dsmctl/output/json.h"

enum { FIELD_COLUMNS = 24 };

/* The reference field at an offset. */
struct field_description {
    uint64_t holder; /* its address; the field's own if it is in no object */
    uint32_t home;
    const char *path;                  /* if the holder is a binding */
    char name[2 * TYPE_NAME_MAX + 64]; /* such as "tree.left" */
};

void describe_field(const struct survey *survey, uint64_t field, struct field_description *about);
/* The same for any word. One that is no reference is such as "account+8" or "account[3]+8". */
void describe_word(const struct survey *survey, uint64_t word, struct field_description *about);
json_t *json_of_field(const struct field_description *about);

/* Such as "tree", "tree[8]" for an array, "word + bytes[5]" or "tree (old copy)". */
struct type_text {
    char text[2 * TYPE_NAME_MAX + 48];
};
struct type_text describe_type(const struct survey *survey, const struct survey_object *object);
/* The object's address, type, count and home, and a flexible one's tail. */
json_t *json_of_object(const struct survey *survey, const struct survey_object *object);
/* What keeps an object, in one word. */
const char *describe_hold(enum hold hold);
/* The path, if the backlink is a binding's; or else NULL. */
const char *describe_binding(const struct survey *survey, const struct survey_link *link);

#endif
