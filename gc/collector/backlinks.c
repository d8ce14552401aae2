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

/* Runs of slots go in the order of their numbers with the bits reversed, so the last, which is
 * short, stays last. A longer run crowds more, but a run may cost a read from the disk. */
static uint64_t spread_slot(const struct backpacks *backpacks, const struct backpack *backpack,
                            uint64_t position)
{
    enum { RUN_SHIFT = 5, PAGED_RUN_SHIFT = 10 };
    unsigned shift = backpacks->paging.cache_bytes ? PAGED_RUN_SHIFT : RUN_SHIFT;
    uint64_t slots = ((uint64_t)BACKPACK_UNIT << backpack->order) / WORD;
    uint64_t run = 0;
    for (uint64_t bit = (uint64_t)1 << shift; bit < slots; bit *= 2)
        run = 2 * run + (position & bit ? 1 : 0);
    return run << shift | (position & (((uint64_t)1 << shift) - 1));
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
        uint64_t field =
            at < INLINE_BACKLINKS || !backpack
                ? inline_backlink(header, at)
                : *backpack_slot(backpacks, backpack,
                                 spreads ? spread_slot(backpacks, backpack, at - INLINE_BACKLINKS)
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
