#include "dsm/rank/transaction/lines.h"

#include "dsm/rank/view/cache.h"

#include <string.h>

/* With its place in the index a line takes about 150 bytes, so those of loads stay within 2.5 MiB
 * or an eighth of the cache. */
enum { INDEX_CAPACITY_KEPT = 256, EXACT_LINES_MIN = 16384, EXACT_BYTES_OF_CACHE = 8 * 150 };

void lines_add_page(struct lines *lines, uint64_t number)
{
    *table_insert(&lines->whole_pages, number / PAGES_A_GROUP + 1) |= (uint64_t)1
                                                                      << number % PAGES_A_GROUP;
}

static bool has_page(const struct lines *lines, uint64_t number)
{
    const uint64_t *group = table_find(&lines->whole_pages, number / PAGES_A_GROUP + 1);
    return group && (*group >> number % PAGES_A_GROUP & 1);
}

/* lines_kept keeps the work linear when most lines are written. */
static bool needs_summary(const struct lines *lines)
{
    return lines->list.count >= EXACT_LINES_MIN && cache_is_bounded() &&
           lines->list.count >= lines->lines_kept + lines->lines_kept / 2 &&
           lines->list.count >= page_start(view_cache.pages_max) / EXACT_BYTES_OF_CACHE;
}

/* The page of each line that was only read counts as read instead, which may add conflicts but
 * loses none. */
static __attribute__((noinline, cold)) void summarise(struct lines *lines)
{
    size_t kept = 0;
    for (size_t i = 0; i < lines->list.count; i++) {
        const struct line *line = &lines->list.items[i];
        if (line->written)
            lines->list.items[kept++] = *line;
        else
            lines_add_page(lines, page_at(line->offset));
    }
    lines->list.count = lines->lines_kept = kept;
    memset(lines->index.entries, 0, lines->index.capacity * sizeof *lines->index.entries);
    lines->index.count = 0;
}

static inline uint64_t *place_in_index(struct lines *lines, uint64_t offset)
{
    for (size_t i = lines->index.count; i < lines->list.count; i++)
        *table_insert(&lines->index, lines->list.items[i].offset + 1) = i + 1;
    return table_insert(&lines->index, offset + 1);
}

struct line *lines_get_indexed(struct lines *lines, uint64_t offset)
{
    uint64_t *place = place_in_index(lines, offset);
    if (*place)
        return &lines->list.items[*place - 1];
    if (unlikely(needs_summary(lines))) {
        summarise(lines);
        place = place_in_index(lines, offset);
    }
    *place = lines->list.count + 1;
    return lines_append(lines, offset);
}

static inline bool line_overlaps(const struct line *line, const struct entry *entry)
{
    uint64_t start = max_u64(line->offset, entry->offset);
    uint64_t end = min_u64(line->offset + LINE_BYTES, (uint64_t)entry->offset + entry->length);
    if (likely(start >= end))
        return false;
    uint64_t changed = bit_range(0, end - start);
    if (entry->kind == ENTRY_WRITE) {
        changed = 0;
        memcpy(&changed, entry_masks(entry) + (start - entry->offset) / WORD, (end - start) / WORD);
    }
    return (changed << (start - line->offset)) & line->read;
}

bool lines_overlap(const struct lines *lines, const struct entry *entry, uint32_t page_shift)
{
    uint64_t end = (uint64_t)entry->offset + entry->length;
    if (unlikely(lines->whole_pages.count))
        for (uint64_t page = entry->offset >> page_shift; page << page_shift < end; page++)
            if (has_page(lines, page))
                return true;
    if (lines->index.count == 0 || entry->length / LINE_BYTES > lines->list.count) {
        for (size_t i = 0; i < lines->list.count; i++)
            if (line_overlaps(&lines->list.items[i], entry))
                return true;
        return false;
    }
    for (uint64_t at = entry->offset & ~(uint64_t)(LINE_BYTES - 1); at < end; at += LINE_BYTES) {
        const uint64_t *place = table_find(&lines->index, at + 1);
        if (place && line_overlaps(&lines->list.items[*place - 1], entry))
            return true;
    }
    return false;
}

bool lines_outdated(const struct lines *lines, const struct store *store, uint64_t seq)
{
    for (size_t i = 0; i < lines->list.count; i++) {
        uint64_t page = lines->list.items[i].offset >> store->geometry.page_shift;
        if (load_acquire(&store->pages[page].version) > seq)
            return true;
    }
    for (struct whole_pages pages = {.lines = lines}; lines_next_page(&pages);)
        if (load_acquire(&store->pages[pages.number].version) > seq)
            return true;
    return false;
}

/* Each run of bits is a range, at 1 << `shift` bytes a bit. */
static void draft_runs(struct draft *draft, uint64_t start, uint64_t bits, uint32_t shift)
{
    while (bits) {
        uint64_t first = (uint64_t)__builtin_ctzll(bits);
        uint64_t carried = bits + ((uint64_t)1 << first);
        uint64_t end = carried ? (uint64_t)__builtin_ctzll(carried) : 64;
        draft_read(draft, start + (first << shift), start + (end << shift));
        bits &= carried;
    }
}

void lines_draft_reads(const struct lines *lines, struct draft *draft, uint32_t page_shift)
{
    for (size_t i = 0; i < lines->list.count && !draft->is_too_large; i++)
        draft_runs(draft, lines->list.items[i].offset, lines->list.items[i].read, 0);
    for (size_t i = 0; i < lines->whole_pages.capacity; i++) {
        const struct table_entry *group = &lines->whole_pages.entries[i];
        if (group->key)
            draft_runs(draft, (group->key - 1) * PAGES_A_GROUP << page_shift, group->value,
                       page_shift);
    }
}

void lines_clear_indexes(struct lines *lines)
{
    table_free(&lines->whole_pages);
    if (lines->index.capacity > INDEX_CAPACITY_KEPT)
        table_free(&lines->index);
    else if (lines->index.count > 0)
        memset(lines->index.entries, 0, lines->index.capacity * sizeof *lines->index.entries);
    lines->index.count = lines->lines_kept = 0;
    array_reset(&lines->list);
}

void lines_free(struct lines *lines)
{
    array_free(&lines->list);
    table_free(&lines->index);
    table_free(&lines->whole_pages);
}
