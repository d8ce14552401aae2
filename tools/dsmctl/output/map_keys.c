#include "tools/dsmctl/output/map_keys.h"

#include "tools/dsmctl/output/text.h"

#include <stdio.h>

/* The functions for text stop at a zero, so this gives them the parts between zeros and quotes. */
static void print_quoted(struct key key, bool for_dot)
{
    char text[DSM_MAP_KEY_MAX + 1];
    memcpy(text, key.bytes, key.size);
    text[key.size] = '\0';
    void (*print)(FILE * out, const char *text) = for_dot ? text_print_dot : text_print;
    print(stdout, "\"");
    for (size_t at = 0, end; at <= key.size; at = end + 1) {
        end = at + strcspn(text + at, "\"");
        text[end] = '\0';
        print(stdout, text + at);
        if (end == key.size)
            break;
        fputs(for_dot ? "\\\\" : "\\", stdout);
        print(stdout, key.bytes[end] ? "\"" : "x00");
    }
    print(stdout, "\"");
}

void key_print_padded(struct key key, size_t width)
{
    print_quoted(key, false);
    printf("%*s", (int)(width - min_u64(key.size + 2, width)), "");
}

void json_add_key(json_t *object, struct key key)
{
    char text[DSM_MAP_KEY_MAX * sizeof "x00" + 1];
    char hex[DSM_MAP_KEY_MAX * 2 + 1];
    char *end = text;
    for (size_t i = 0; i < key.size; i++) {
        end = key.bytes[i] ? mempcpy(end, &key.bytes[i], 1) : stpcpy(end, "\\x00");
        hex[2 * i] = "0123456789abcdef"[key.bytes[i] / 16];
        hex[2 * i + 1] = "0123456789abcdef"[key.bytes[i] % 16];
    }
    *end = hex[2 * key.size] = '\0';
    json_object_set_new(object, "key", json_of_text(text));
    json_object_set_new(object, "key_hex", json_string(hex));
}

static struct key start_of(const struct survey *survey, const struct survey_key *key)
{
    return (struct key){survey->key_bytes.items + key->at, min_u64(key->size, SURVEY_KEY_BYTES)};
}

static void print_field_key(const struct survey *survey, uint64_t field, bool for_dot)
{
    const struct survey_key *key = survey_key_of(survey, field);
    if (!key)
        return;
    fputs(for_dot ? "\\nkey " : "  key ", stdout);
    print_quoted(start_of(survey, key), for_dot);
    fputs(key->size > SURVEY_KEY_BYTES ? "..." : "", stdout);
}

void field_key_print(const struct survey *survey, uint64_t field)
{
    print_field_key(survey, field, false);
}

void field_key_print_dot(const struct survey *survey, uint64_t field)
{
    print_field_key(survey, field, true);
}

void json_add_field_key(json_t *object, const struct survey *survey, uint64_t field)
{
    const struct survey_key *key = survey_key_of(survey, field);
    if (!key)
        return;
    json_add_key(object, start_of(survey, key));
    json_object_set_new(object, "key_bytes", json_of_count(key->size));
}
