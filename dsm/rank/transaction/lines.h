/* A transaction's declared accesses, by the byte, in lines of 64. With --cache-size, loads that
 * are too many for that count by the page. */
#ifndef DSM_RANK_TRANSACTION_LINES_H
#define DSM_RANK_TRANSACTION_LINES_H

#include "dsm/base/memory.h"
#include "dsm/base/table.h"
#include "dsm/store/request.h"

/* Up to this many lines are searched in order; more get an index. */
enum { LINE_BYTES = 64, LINES_UNINDEXED = 8 };
enum { PAGES_A_GROUP = 64 };

struct line {
    uint64_t offset;
    uint64_t read;    /* a bit a byte; a store counts as a load too */
    uint64_t written; /* the bytes to take from `old` on abort */
    uint64_t old[LINE_BYTES / WORD];
};

struct lines {
    ARRAY(struct line) list;
    struct table index;       /* offset + 1 -> place in the list + 1 */
    struct table whole_pages; /* page / 64 + 1 -> a bit for each page that counts as read */
    size_t lines_kept;        /* how many the last summary left */
};

struct line *lines_get_indexed(struct lines *lines, uint64_t offset);
void lines_add_page(struct lines *lines, uint64_t number);

static inline struct line *lines_append(struct lines *lines, uint64_t offset)
{
    struct line *line = array_push(&lines->list);
    line->offset = offset;
    line->read = line->written = 0;
    return line;
}

/* Finds or adds the line that starts at `offset`. Pointers to other lines do not last. */
static inline struct line *lines_get(struct lines *lines, uint64_t offset)
{
    if (unlikely(lines->list.count >= LINES_UNINDEXED))
        return lines_get_indexed(lines, offset);
    for (size_t i = 0; i < lines->list.count; i++)
        if (lines->list.items[i].offset == offset)
            return &lines->list.items[i];
    return lines_append(lines, offset);
}

static inline bool lines_are_empty(const struct lines *lines)
{
    return lines->list.count == 0 && lines->whole_pages.count == 0;
}

/* Steps through the pages that count as read whole. Start with only `lines` set. */
struct whole_pages {
    const struct lines *lines;
    size_t next;
    uint64_t bits;
    uint64_t number;
};

static inline bool lines_next_page(struct whole_pages *pages)
{
    const struct table *groups = &pages->lines->whole_pages;
    for (; !pages->bits; pages->next++) {
        if (pages->next >= groups->capacity)
            return false;
        pages->bits = groups->entries[pages->next].key ? groups->entries[pages->next].value : 0;
    }
    pages->number = (groups->entries[pages->next - 1].key - 1) * PAGES_A_GROUP +
                    (uint64_t)__builtin_ctzll(pages->bits);
    pages->bits &= pages->bits - 1;
    return true;
}

/* Whether the entry changes a byte that was read. */
bool lines_overlap(const struct lines *lines, const struct entry *entry, uint32_t page_shift);
/* Whether any commit after `seq` changed a page that was read from. */
bool lines_outdated(const struct lines *lines, const struct store *store, uint64_t seq);
void lines_draft_reads(const struct lines *lines, struct draft *draft, uint32_t page_shift);
void lines_clear_indexes(struct lines *lines);
void lines_free(struct lines *lines);

static inline void lines_clear(struct lines *lines)
{
    if (unlikely(lines->index.count || lines->whole_pages.count))
        lines_clear_indexes(lines);
    lines->list.count = 0;
}

#endif
