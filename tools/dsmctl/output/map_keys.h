/* The keys of maps, which may hold any bytes, made safe to show. */
#ifndef TOOLS_DSMCTL_OUTPUT_MAP_KEYS_H
#define TOOLS_DSMCTL_OUTPUT_MAP_KEYS_H

#include "gc/inspect/survey.h"
#include "tools/dsmctl/output/json.h"

/* In quotes, escaped as text_print does, and then spaces up to a width. */
void key_print_padded(struct key key, size_t width);
/* Adds "key", as json_of_text gives it with \x00 for a zero, and the exact "key_hex". */
void json_add_key(json_t *object, struct key key);

/* These do nothing unless the field holds the object of a map's key. */

/* Two spaces, the word "key", and its start in quotes. */
void field_key_print(const struct survey *survey, uint64_t field);
/* The same on a line of its own, for the inside of a label in DOT. */
void field_key_print_dot(const struct survey *survey, uint64_t field);
/* Adds its start as json_add_key does, and "key_bytes", the size of the whole. */
void json_add_field_key(json_t *object, const struct survey *survey, uint64_t field);

#endif
