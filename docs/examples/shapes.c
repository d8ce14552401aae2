/* The shapes of docs/data.md in one small catalogue. Each rank adds an item for each argument, and
 * rank 0 lists them. Run: dsmrun -n 2 ./shapes pear apple */
#include "example.h"

#include <stdint.h>
#include <string.h>

struct label {
    size_t length;
    char text[];
};

static struct label *label_new(const char *text)
{
    size_t length = strlen(text);
    struct label *label = must(dsm_new_flex(DSM_TYPE(struct label), NULL, length + 1));
    label->length = length;
    memcpy(label->text, text, length + 1);
    return label;
}

struct vector {
    size_t count, capacity;
    void **items;
};

static void vector_push(struct vector *vector, void *item)
{
    if (vector->count == vector->capacity) {
        vector->capacity = 2 * vector->capacity + 1;
        void **larger = must(dsm_new_refs(vector->capacity));
        for (size_t i = 0; i < vector->count; i++)
            larger[i] = vector->items[i];
        vector->items = larger; /* the old array is garbage now */
    }
    vector->items[vector->count++] = item;
}

struct value {
    enum { NUMBER, LABEL } kind;
    union {
        uintptr_t number; /* small, so never an address in the heap */
        struct label *label;
    };
};

static struct value *value_new(void)
{
    return must(dsm_new(DSM_TYPE_WITH(DSM_MIXED | DSM_MOVABLE, struct value, label), 1));
}

static void add(dsm_map *map, const char *name)
{
    DSM_TX(0) {
        struct vector *values = dsm_map_get(map, name, strlen(name));
        if (!values) {
            values = must(dsm_new(DSM_TYPE(struct vector, items), 1));
            check(dsm_map_put(map, name, strlen(name), values));
        }
        struct value *value = value_new();
        *value = dsm_rank() == 0 ? (struct value){LABEL, .label = label_new("first")}
                                 : (struct value){NUMBER, .number = (uintptr_t)dsm_rank()};
        vector_push(values, value);
    }
}

static int print(const void *key, size_t key_size, void *object, void *context)
{
    const struct vector *values = object;
    for (size_t i = 0; i < values->count; i++) {
        const struct value *value = values->items[i];
        fprintf(context, "%.*s ", (int)key_size, (const char *)key);
        if (value->kind == LABEL)
            fprintf(context, "%s\n", value->label->text);
        else
            fprintf(context, "%zu\n", (size_t)value->number);
    }
    return 0;
}

int main(int argc, char **argv)
{
    check(dsm_init());
    dsm_map *map = dsm_rank() == 0 ? must(dsm_map_new()) : NULL;
    check(dsm_broadcast(&map, sizeof(dsm_map *), 0));
    for (int i = 1; i < argc; i++)
        add(map, argv[i]);
    check(dsm_barrier());
    if (dsm_rank() == 0) {
        check(dsm_gc_compact());
        DSM_TX(DSM_READONLY)
            check(dsm_map_visit(map, "", 0, print, stdout));
    }
    check(dsm_finalize());
    return 0;
}
