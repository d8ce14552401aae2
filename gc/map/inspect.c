#include "gc/map/inspect.h"

#include "dsm/rank/view/cache.h"
#include "gc/map/search.h"

struct chunk *map_read_all(uint64_t offset)
{
    if (!is_map(offset))
        return NULL;
    struct scan scan;
    struct chunk *first = scan_start(&scan, offset, (struct key){(const uint8_t *)"", 0});
    for (struct chunk *last = first; !scan_is_over(&scan); last = last->next)
        last->next = scan_continue(&scan);
    scan_free(&scan);
    return first;
}

void map_each_keyed_field(uint64_t offset, const char *type_name,
                          void (*show)(void *context, uint64_t field, struct key key),
                          void *context)
{
    evict_if_full();
    if (strcmp(type_name, KEY_TYPE_NAME) == 0 && load_word(KEY_FIELD(offset, object)))
        show(context, KEY_FIELD(offset, object), peek_key(offset));
    if (strcmp(type_name, LEAF_TYPE_NAME) != 0)
        return;
    const struct dsm_map_leaf *leaf = peek_leaf(offset);
    for (size_t slot = 0; slot < LEAF_SLOTS; slot++)
        if (leaf->tags[slot] && leaf->keys[slot].size <= SHORT_KEY_MAX)
            show(context, SLOT_FIELD(offset, objects, slot),
                 (struct key){leaf->keys[slot].bytes, leaf->keys[slot].size});
}
