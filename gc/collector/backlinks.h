/* An object's backlinks: the fields that refer to it. Three fit in its header, and the rest go to
 * its backpack. */
#ifndef GC_COLLECTOR_BACKLINKS_H
#define GC_COLLECTOR_BACKLINKS_H

#include "gc/collector/backpack.h"
#include "gc/heap/object.h"

enum { LINK_HIGH_BITS = 10, LINK_HIGH_MASK = (1 << LINK_HIGH_BITS) - 1 };

/* 0 if that place is free. */
static inline uint64_t inline_backlink(const struct header *header, unsigned index)
{
    uint64_t high = (header->link_high >> (index * LINK_HIGH_BITS)) & LINK_HIGH_MASK;
    return (high << 32 | header->link_low[index]) * WORD;
}

static inline void set_inline_backlink(struct header *header, unsigned index, uint64_t field)
{
    unsigned shift = index * LINK_HIGH_BITS;
    header->link_low[index] = (uint32_t)(field / WORD);
    header->link_high = (header->link_high & ~((uint32_t)LINK_HIGH_MASK << shift)) |
                        (uint32_t)(field / WORD >> 32) << shift;
}

static inline bool has_backlinks(const struct header *header)
{
    return header->link_low[0] | header->link_low[1] | header->link_low[2] |
           (header->link_high & ~HEADER_SUSPECT) | header->backpack;
}

static inline void backlink_add(struct backpacks *backpacks, struct header *header, uint64_t field)
{
    for (unsigned i = 0; i < INLINE_BACKLINKS; i++) {
        if (inline_backlink(header, i) == 0) {
            set_inline_backlink(header, i, field);
            return;
        }
    }
    backpack_add(backpacks, &header->backpack, field);
}

void backlink_remove_packed(struct backpacks *backpacks, struct header *header, uint64_t field);

static inline void backlink_remove(struct backpacks *backpacks, struct header *header,
                                   uint64_t field)
{
    for (unsigned i = 0; i < INLINE_BACKLINKS; i++) {
        if (inline_backlink(header, i) == field) {
            set_inline_backlink(header, i, 0);
            break;
        }
    }
    if (unlikely(header->backpack))
        backlink_remove_packed(backpacks, header, field);
}

/* A place in a walk over an object's backlinks, which survives changes to them: a backlink that is
 * there throughout is returned at least once. Zeroed, it is the start. */
struct backlink_cursor {
    uint32_t next;   /* the inline ones, then the backpack's slots */
    uint32_t serial; /* of the backpack that `next` counts in; 0 for none */
};

uint64_t backlink_next_packed(const struct backpacks *backpacks, const struct header *header,
                              struct backlink_cursor *cursor);

/* Returns 0 after the last. */
static inline uint64_t backlink_next(const struct backpacks *backpacks, const struct header *header,
                                     struct backlink_cursor *cursor)
{
    if (unlikely(header->backpack | cursor->serial))
        return backlink_next_packed(backpacks, header, cursor);
    while (cursor->next < INLINE_BACKLINKS) {
        uint64_t field = inline_backlink(header, cursor->next++);
        if (field)
            return field;
    }
    return 0;
}

/* The same walk in another order, for fields that go into another backpack. In the order of their
 * hashes they would crowd one end of it while it grows, which takes quadratic time. */
uint64_t backlink_next_spread(const struct backpacks *backpacks, const struct header *header,
                              struct backlink_cursor *cursor);

static inline bool cursor_was_inline(const struct backlink_cursor *cursor)
{
    return cursor->next <= INLINE_BACKLINKS;
}

#endif
