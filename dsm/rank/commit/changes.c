#include "dsm/rank/commit/changes.h"

#include "dsm/base/diff.h"
#include "dsm/rank/hooks.h"

#include <string.h>

struct changes changes;

/* Changed words this close together share an entry. An object's header is wider than that. */
enum { GAP_WORDS_MAX = 3 };
/* Up to this much is copied when collected, so that what is checked is what is committed even if a
 * careless thread is still writing. */
#define COPIES_BYTES (512 * KIB)
/* After a larger commit, its pages are protected rather than given up-to-date shadows. */
#define HUGE_BYTES (64 * MIB)

int changes_create(void)
{
    changes.copies = sparse_reserve(COPIES_BYTES, "a commit's bytes");
    changes.masks = sparse_reserve(rank.store.geometry.range / WORD, "a commit's masks");
    if (changes.masks)
        sparse_fill_in_order(changes.masks, rank.store.geometry.range / WORD);
    return changes.copies && changes.masks ? DSM_OK : DSM_ENOMEM;
}

void changes_destroy(void)
{
    sparse_release(changes.copies, COPIES_BYTES);
    sparse_release(changes.masks, rank.store.geometry.range / WORD);
    array_free(&changes.list);
    changes = (struct changes){0};
}

void changes_add_fresh(uint64_t offset, uint64_t length)
{
    changes.has_fresh = true;
    changes.bytes += length;
    for (uint64_t end = offset + length; offset < end;) {
        uint64_t part = min_u64(end - offset, view.page_bytes - within_page(offset));
        struct page *page = &view.pages[page_at(offset)];
        uint8_t *shadow = shadow_for_writing(page) + within_page(offset);
        memcpy(shadow, view_bytes(offset, ACCESS_READ), part);
        *array_push(&changes.list) = (struct change){offset, (uint32_t)part, NULL, shadow};
        page->idle = 0;
        page->used_in = view.transaction;
        offset += part;
    }
}

void change_reject(struct change *change, const uint8_t *old, size_t word)
{
    change->masks[word] = 0;
    *(word_t *)view_bytes(change->offset + word * WORD, ACCESS_WRITE) = ((const word_t *)old)[word];
}

static inline __attribute__((always_inline)) void add_change(uint64_t offset, size_t words,
                                                             const uint8_t *masks,
                                                             const uint8_t *now, const uint8_t *old)
{
    uint32_t length = (uint32_t)(words * WORD);
    struct change *change = array_push(&changes.list);
    *change = (struct change){offset, length, changes.masks + changes.masks_used, now};
    if (words == 1)
        change->masks[0] = masks[0];
    else
        memcpy(change->masks, masks, words);
    changes.masks_used += words;
    if (changes.copies_used + length <= COPIES_BYTES) {
        change->bytes = changes.copies + changes.copies_used;
        copy_words(changes.copies + changes.copies_used, now, length);
        changes.copies_used += length;
    }
    changes.bytes += length;
    int check_result = rank_hooks.check(change, old);
    if (unlikely(check_result != DSM_OK))
        changes.check_result = check_result;
}

/* `changed` has a bit for each word. Returns the first index from `at` on whose bit is `bit`. */
static size_t find_word(const uint64_t *changed, size_t words, size_t at, bool bit)
{
    for (; at < words; at = round_up(at + 1, 64)) {
        uint64_t bits = (bit ? changed[at / 64] : ~changed[at / 64]) >> (at % 64);
        if (bits)
            return at + (size_t)__builtin_ctzll(bits);
    }
    return words;
}

static void collect_page(uint64_t number, const uint8_t *now, const uint8_t *old)
{
    uint64_t *masks = (uint64_t *)view.spare_page;
    uint64_t changed[PAGE_BYTES_MAX / WORD / 64] = {0};
    size_t words = view.page_bytes / WORD;
    diff.masks(masks, now, old, view.page_bytes);
    for (size_t i = 0; i < words / WORD; i++)
        if (masks[i])
            ((uint8_t *)changed)[i] = mask_of_bytes(masks[i]);
    for (size_t first = find_word(changed, words, 0, true); first < words;) {
        size_t end;
        size_t next = first;
        do {
            end = find_word(changed, words, next, false);
            next = find_word(changed, words, end, true);
        } while (next < words && next - end <= GAP_WORDS_MAX);
        add_change(page_start(number) + first * WORD, end - first, (uint8_t *)masks + first,
                   now + first * WORD, old + first * WORD);
        first = next;
    }
}

/* Uses a huge page at the home wherever consecutive changes cover half of one. */
static void make_homes_huge(void)
{
    uint64_t region = 0;
    uint64_t bytes = 0;
    for (size_t i = 0; i < changes.list.count; i++) {
        const struct change *change = &changes.list.items[i];
        bytes = change->offset / HUGE_PAGE_BYTES == region ? bytes : 0;
        region = change->offset / HUGE_PAGE_BYTES;
        if (bytes >= HUGE_PAGE_BYTES / 2 || !is_home(&rank.store, change->offset))
            continue;
        bytes += change->length;
        if (bytes >= HUGE_PAGE_BYTES / 2)
            store_make_huge(&rank.store, rank.store.home_pages + change->offset);
    }
}

void changes_collect_pages(uint16_t age)
{
    for (uint64_t i = 0; i < shadows.pages.count; i++) {
        uint64_t number = shadows.pages.items[i];
        if (!shadow_differs(number, age))
            continue;
        struct page *page = &view.pages[number];
        page->idle = 0;
        page->used_in = view.transaction;
        page->flags |= PAGE_WRITTEN;
        changes.pages++;
        collect_page(number, view_bytes(page_start(number), ACCESS_READ), shadow_bytes(page));
    }
    rank_count(COUNT_COMPARES, shadows.pages.count);
    if (unlikely(changes.bytes >= HUGE_PAGE_BYTES / 2))
        make_homes_huge();
}

/* Each run of changed words from `word` on becomes a change. */
static __attribute__((noinline)) void collect_line(const struct line *line, const word_t *now,
                                                   size_t word)
{
    uint8_t masks[LINE_BYTES / WORD];
    for (; word < COUNT_OF(masks) && line->written >> (word * WORD); word++) {
        size_t first = word;
        for (; word < COUNT_OF(masks); word++) {
            masks[word] = (uint8_t)(line->written >> (word * WORD));
            if (!masks[word] || !(masks[word] &= mask_of_bytes(now[word] ^ line->old[word])))
                break;
        }
        if (word > first)
            add_change(line->offset + first * WORD, word - first, masks + first,
                       (const uint8_t *)(now + first), (const uint8_t *)(line->old + first));
    }
}

void changes_collect_lines(const struct lines *lines)
{
    for (size_t i = 0; i < lines->list.count; i++) {
        const struct line *line = &lines->list.items[i];
        if (!line->written)
            continue;
        const word_t *now = (const word_t *)view_bytes(line->offset, ACCESS_WRITE);
        size_t word = (size_t)__builtin_ctzll(line->written) / WORD;
        uint64_t written = line->written >> (word * WORD);
        uint8_t mask = (uint8_t)written & mask_of_bytes(now[word] ^ line->old[word]);
        if (written > UINT8_MAX)
            collect_line(line, now, word);
        else if (mask) /* one word, as is commonest */
            add_change(line->offset + word * WORD, 1, &mask, (const uint8_t *)(now + word),
                       (const uint8_t *)(line->old + word));
    }
}

/* Scattered words cost a page of shadow each. */
static bool is_huge(void)
{
    return changes.bytes > HUGE_BYTES || page_start(changes.pages) > HUGE_BYTES;
}

void changes_draft(struct draft *draft)
{
    for (size_t i = 0; i < changes.list.count && !draft->is_too_large; i++) {
        const struct change *change = &changes.list.items[i];
        draft_write(draft, change->offset, change->length, change->masks, change->bytes);
    }
    if (changes.needs_hooks && !draft->is_too_large)
        rank_hooks.draft(draft);
}

void changes_update_shadows(void)
{
    if (is_huge())
        shadows_drop_all();
    for (size_t i = 0; i < changes.list.count; i++) {
        const struct change *change = &changes.list.items[i];
        struct page *page = &view.pages[page_at(change->offset)];
        if (change->masks && page->shadow)
            diff_merge(shadow_for_writing(page) + within_page(change->offset), change->bytes,
                       change->masks, change->length / WORD);
    }
}

void changes_forget(bool committed)
{
    if (changes.needs_hooks)
        rank_hooks.finish(committed);
    if (unlikely(changes.bytes > HUGE_BYTES)) {
        sparse_clear(changes.masks, round_up(changes.masks_used, view.page_bytes));
        array_reset(&changes.list);
    }
    changes.list.count = 0;
    changes.bytes = changes.pages = changes.masks_used = changes.copies_used = 0;
    changes.needs_hooks = changes.has_fresh = changes.must_commit = changes.may_be_stale = false;
    changes.is_pending = false;
    changes.check_result = DSM_OK;
}

void changes_undo_lines(const struct lines *lines)
{
    for (size_t i = 0; i < lines->list.count; i++) {
        const struct line *line = &lines->list.items[i];
        struct page *page = &view.pages[page_at(line->offset)];
        if (!line->written)
            continue;
        const uint8_t *masks = (const uint8_t *)&line->written;
        diff_merge(view_bytes(line->offset, ACCESS_WRITE), line->old, masks, COUNT_OF(line->old));
        if (page->shadow)
            diff_merge(shadow_for_writing(page) + within_page(line->offset), line->old, masks,
                       COUNT_OF(line->old));
    }
}
