#include "gc/collector/backlinks.h"

/* A backpack goes once all that is left of it fits in the header. */
static void unpack_if_few(struct backpacks *backpacks, struct header *header)
{
    const struct backpack *backpack = backpack_at(backpacks, header->backpack);
    uint32_t room = 0;
    for (unsigned i = 0; i < INLINE_BACKLINKS; i++)
        room += inline_backlink(header, i) == 0;
    if (backpack->count > room)
        return;
    for (uint64_t i = 0; i < backpack_capacity(backpack); i++)
        if (*backpack_slot(backpacks, backpack, i) > BACKPACK_REMOVED)
            backlink_add(backpacks, header, backpack->slots[i]);
    backpack_free(backpacks, &header->backpack);
}

void backlink_remove_packed(struct backpacks *backpacks, struct header *header, uint64_t field)
{
    backpack_remove(backpacks, &header->backpack, field);
    if (header->backpack)
        unpack_if_few(backpacks, header);
}

/* The order of a table's runs of slots is that of their numbers with the bits reversed. */
static uint64_t spread_slot(const struct backpack *backpack, uint64_t position)
{
    enum { RUN_SLOTS = 32 };
    uint64_t run = 0;
    uint64_t runs = ((uint64_t)BACKPACK_UNIT << backpack->order) / WORD / RUN_SLOTS;
    for (uint64_t bit = 1; bit < runs; bit *= 2)
        run = 2 * run + (position / RUN_SLOTS & bit ? 1 : 0);
    /* The last run is short, and keeps its place. */
    return run * RUN_SLOTS + position % RUN_SLOTS;
}

static inline uint64_t walk(const struct backpacks *backpacks, const struct header *header,
                            struct backlink_cursor *cursor, bool spreads)
{
    const struct backpack *backpack =
        header->backpack ? backpack_at(backpacks, header->backpack) : NULL;
    uint32_t serial = backpack ? backpack->serial : 0;
    if (cursor->serial != serial)
        *cursor = (struct backlink_cursor){.serial = serial};
    uint64_t end = INLINE_BACKLINKS + (backpack ? backpack_capacity(backpack) : 0);
    while (cursor->next < end) {
        uint32_t at = cursor->next++;
        uint64_t field = at < INLINE_BACKLINKS || !backpack
                             ? inline_backlink(header, at)
                             : *backpack_slot(backpacks, backpack,
                                              spreads ? spread_slot(backpack, at - INLINE_BACKLINKS)
                                                      : at - INLINE_BACKLINKS);
        if (field > BACKPACK_REMOVED)
            return field;
    }
    return 0;
}

uint64_t backlink_next_packed(const struct backpacks *backpacks, const struct header *header,
                              struct backlink_cursor *cursor)
{
    return walk(backpacks, header, cursor, false);
}

uint64_t backlink_next_spread(const struct backpacks *backpacks, const struct header *header,
                              struct backlink_cursor *cursor)
{
    return walk(backpacks, header, cursor, true);
}
