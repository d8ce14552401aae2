#include "gc/mutator/warnings.h"

#include "dsm/base/diff.h"
#include "dsm/base/table.h"
#include "gc/heap/types.h"
#include "gc/mutator/occupants.h"
#include "gc/mutator/pins.h"
#include "gc/mutator/references.h"

#include <inttypes.h>

enum { RACES_SHOWN_MAX = 10, OBJECT_TEXT_MAX = 200 };

/* What has been warned of: fields by type and offset, and objects. */
static struct table fields;
static struct table raced;

void warn_if_unlisted_pointer(uint64_t object, uint64_t shape, uint64_t at, uint64_t value)
{
    uint64_t target = references_resolve(value);
    uint32_t id = shape_type(shape);
    /* Ranks pass addresses to each other through the arrays of dsm_alloc_all. */
    if (!target || target == object || pins_has(target) ||
        (id < BUILT_IN_TYPES && id != TYPE_BYTES) ||
        heap.blocks[object >> PARTITION_SHIFT].kind == BLOCK_SPREAD)
        return;
    const struct type_record *type = type_at(&heap, id);
    const struct type_span span = type_span_at(type, at);
    uint64_t offset = span.start + (at - span.start) % span.size;
    /* The slot may have room past the last element. */
    bool is_in_object = at < type_object_bytes(type, shape_count(shape));
    if ((type_has_reference_at(type, at) && (is_in_object || !span.start)) ||
        (*table_insert(&fields, shape_of(id, offset)))++ > 0)
        return;
    if (span.start)
        warn_user("check: a pointer in a tail that does not list it: byte %" PRIu64
                  " of the %.200s "
                  "at %p holds %p. The collector does not see it, and may free that object. Give "
                  "dsm_new_flex a tail with that reference, and a count that covers it.",
                  at, type_name(type), address_at(object + HEADER_BYTES), (void *)value);
    else if (id == TYPE_BYTES)
        warn_user("check: a pointer in plain data: byte %" PRIu64 " of the object at %p, from "
                  "dsm_alloc, holds %p. The collector does not see it, and may free that object. "
                  "Use dsm_new or dsm_new_refs for what holds pointers, or pin their targets.",
                  at, address_at(object + HEADER_BYTES), (void *)value);
    else
        warn_user(
            "check: a pointer in a field that its type does not list: the field at offset "
            "%" PRIu64 " of %.200s, in the object at %p, holds %p. The collector does not "
            "see it, and may free that object. Name the field in DSM_TYPE, or pin its target.",
            offset, type_name(type), address_at(object + HEADER_BYTES), (void *)value);
}

void warn_if_same_bytes(uint64_t offset, uint64_t before, uint64_t ours, uint64_t theirs)
{
    unsigned common = mask_of_bytes(ours ^ before) & mask_of_bytes(theirs ^ before);
    if (!common || raced.count == RACES_SHOWN_MAX ||
        (*table_insert(&raced, heap_locate(&heap, offset).object + 1))++ > 0)
        return;
    char object[OBJECT_TEXT_MAX];
    offset += (uint64_t)__builtin_ctz(common);
    occupants_describe(offset, object, sizeof object);
    warn_user("check: a race: this rank and another stored to the same bytes at %p, with nothing "
              "to order the two, so one store is lost. That is %s. Atomic operations work only "
              "within a rank: use a transaction, a lock or a barrier.",
              address_at(offset), object);
}

void warnings_forget(void)
{
    table_free(&fields);
    table_free(&raced);
}
