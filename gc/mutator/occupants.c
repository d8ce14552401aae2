#include "gc/mutator/occupants.h"

#include "dsm/rank/view/fetch.h"
#include "gc/heap/types.h"
#include "gc/mutator/fresh.h"
#include "gc/mutator/outdated.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum { LARGE_KEPT = 256 };

struct remembered {
    uint64_t start; /* of the program's bytes */
    uint64_t bytes;
    uint32_t type;
};

static struct remembered large[LARGE_KEPT];
static uint64_t large_count;

void occupants_note_large(uint64_t object, uint32_t type, uint64_t bytes)
{
    large[large_count++ % LARGE_KEPT] = (struct remembered){object + HEADER_BYTES, bytes, type};
}

void occupants_forget(void)
{
    large_count = 0;
}

uint64_t occupants_freed(void)
{
    return __atomic_load_n(&heap.directory->freed.bytes, __ATOMIC_ACQUIRE);
}

/* Freeing a slot leaves its header as it was. */
static uint64_t shape_at(uint64_t object)
{
    page_fetched(object);
    /* Not through view_bytes, since this runs in the fault handler. */
    return *(const word_t *)(view.alias + object);
}

static bool is_outdated(const struct place *place)
{
    if (!outdated_may_be_met())
        return false;
    uint32_t type = kind_is_small(place->kind) ? shape_type(shape_at(place->object))
                                               : heap.blocks[place->block].type;
    /* Until a migration has replaced an object, loads from it are right. */
    return outdated_part(type) || type_is_replaced(type);
}

struct occupant occupants_at(uint64_t offset)
{
    struct place place = heap_locate(&heap, offset);
    uint64_t block_end = round_up(offset + 1, PARTITION_BYTES);
    if (place.kind == BLOCK_UNUSED)
        return (struct occupant){place.block < heap.directory->blocks_end ? OCCUPANT_COLLECTED
                                                                          : OCCUPANT_NONE,
                                 0, block_end};
    uint64_t start = place.object + HEADER_BYTES;
    bool small = kind_is_small(place.kind);
    if (offset >= place.end || (small && place.end > block_end))
        return (struct occupant){OCCUPANT_NONE, 0, block_end};
    if (offset < start)
        return (struct occupant){OCCUPANT_NONE, 0, start};
    enum occupant_kind kind = OCCUPANT_NONE;
    if (fresh_has(&place))
        kind = OCCUPANT_FRESH;
    else if (place.taken)
        kind = is_outdated(&place) ? OCCUPANT_OUTDATED : OCCUPANT_COMMITTED;
    else if (small && shape_at(place.object))
        kind = OCCUPANT_COLLECTED;
    return (struct occupant){kind, start, place.end};
}

/* The result's type is TYPE_NONE if nothing is known. */
static struct remembered find_remembered(uint64_t offset)
{
    struct place place = heap_locate(&heap, offset);
    if (place.kind != BLOCK_UNUSED) {
        const struct block *block = &heap.blocks[place.block];
        if (!kind_is_small(place.kind))
            return (struct remembered){place.object + HEADER_BYTES, block->bytes, block->type};
        uint64_t shape = shape_at(place.object);
        uint32_t type = shape_type(shape) < heap.directory->type_count ? shape_type(shape) : 0;
        return (struct remembered){place.object + HEADER_BYTES,
                                   type_object_bytes(type_at(&heap, type), shape_count(shape)),
                                   type};
    }
    for (uint64_t age = 1; age <= min_u64(large_count, LARGE_KEPT); age++) {
        const struct remembered *known = &large[(large_count - age) % LARGE_KEPT];
        if (offset - known->start < known->bytes)
            return *known;
    }
    return (struct remembered){0};
}

void occupants_describe(uint64_t offset, char *text, size_t size)
{
    struct remembered object = find_remembered(offset);
    if (object.type == TYPE_NONE) {
        snprintf(text, size, "an object whose memory has gone back to the system");
        return;
    }
    snprintf(text, size, "byte %" PRIu64 " of the object at %p (%.200s, %" PRIu64 " bytes)",
             offset - object.start, address_at(object.start),
             type_name(type_at(&heap, object.type)), object.bytes);
    size_t used = strlen(text);
    if (type_is_outdated(object.type) && used + 2 < size)
        outdated_describe(object.type, stpcpy(text + used, ": "), size - used - 2);
    for (char *c = text; *c; c++)
        if ((unsigned char)*c < ' ' || *c == '\177')
            *c = '?';
}
