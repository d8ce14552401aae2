#include "dsm/rank/view/catch_up.h"

#include "dsm/base/diff.h"
#include "dsm/rank/hooks.h"
#include "dsm/rank/lease/lease.h"
#include "dsm/rank/transaction/transaction.h"
#include "dsm/rank/view/fetch.h"
#include "dsm/rank/view/holds.h"
#include "dsm/rank/wait.h"

#include <string.h>

static uint64_t raced_offset;

/* A frozen view may be moved by the fault handler, which must not trap. */
static inline uint8_t *patched_bytes(uint64_t offset, enum access access)
{
    return unlikely(view.frozen) ? view.alias + offset : view_bytes(offset, access);
}

/* Another rank's word meets ours. A reference cannot be merged, so theirs wins. */
static uint64_t reconcile(uint64_t offset, uint64_t ours, uint64_t before, uint64_t theirs)
{
    if (ours == before)
        return theirs;
    enum merging merging =
        theirs != before ? rank_hooks.merging(offset, before, theirs) : MERGE_BYTES;
    if (merging == MERGE_NOTHING)
        raced_offset = offset;
    if (merging != MERGE_BYTES)
        return merging == MERGE_OURS ? ours : theirs;
    return merge_word(theirs, ours, mask_of_bytes(ours ^ before));
}

/* No `masks` means whole words. */
static void patch_shadowed(uint64_t offset, const word_t *words, const uint8_t *masks, size_t count)
{
    word_t *shadow =
        (word_t *)(shadow_for_writing(&view.pages[page_at(offset)]) + within_page(offset));
    for (size_t i = 0; i < count; i++) {
        uint64_t theirs = masks ? merge_word(shadow[i], words[i], masks[i]) : words[i];
        if (theirs == shadow[i])
            continue;
        uint64_t at = offset + i * WORD;
        uint64_t merged =
            reconcile(at, *(const word_t *)patched_bytes(at, ACCESS_WRITE), shadow[i], theirs);
        *(word_t *)patched_bytes(at, ACCESS_WRITE) = merged;
        shadow[i] = theirs;
    }
}

static inline void note_change(struct page *page, uint64_t seq)
{
    page->lease_flags |= seq != view.own_seq ? PAGE_CHANGED_BY_OTHER : 0;
}

static inline void patch(const struct entry *entry, uint64_t seq)
{
    struct page *page = &view.pages[page_at(entry->offset)];
    if (!(page->flags & PAGE_PRESENT) || page->fetched_seq >= seq)
        return;
    const uint8_t *masks = entry->kind == ENTRY_WRITE ? entry_masks(entry) : NULL;
    page->flags &= (uint8_t)~PAGE_BLANK;
    note_change(page, seq);
    if (page->shadow)
        patch_shadowed(entry->offset, (const word_t *)entry_bytes(entry), masks,
                       entry->length / WORD);
    else if (masks)
        diff_merge(patched_bytes(entry->offset, ACCESS_WRITE), entry_bytes(entry), masks,
                   entry->length / WORD);
    else
        memcpy(patched_bytes(entry->offset, ACCESS_WRITE), entry_bytes(entry), entry->length);
}

void catch_up_page(uint64_t number)
{
    uint64_t seq;
    shadow_save(number);
    /* Merging may fetch a header, through the scratch pages. */
    memcpy(view.spare_page, fetch_to_scratch(number, &seq), view.page_bytes);
    patch_shadowed(page_start(number), (const word_t *)view.spare_page, NULL,
                   view.page_bytes / WORD);
    view_mark_present(number, 1, seq, false);
}

/* A changed page whose new bytes are not at hand goes, unless it holds unpublished stores or a
 * system call is using it. */
static void invalidate(uint64_t number, struct page_run *to_drop)
{
    const struct page *page = &view.pages[number];
    if (page_is_in_call(number) ||
        (page->shadow && !diff.equal(patched_bytes(page_start(number), ACCESS_READ),
                                     shadow_bytes(page), view.page_bytes)))
        catch_up_page(number);
    else
        page_run_add(to_drop, number);
}

static void invalidate_range(const struct entry *entry, uint64_t seq, struct page_run *to_drop)
{
    uint64_t last = page_at((uint64_t)entry->offset + entry->length - 1);
    for (uint64_t number = page_at(entry->offset); number <= last; number++) {
        if (!(view.pages[number].flags & PAGE_PRESENT) || view.pages[number].fetched_seq >= seq)
            continue;
        note_change(&view.pages[number], seq);
        invalidate(number, to_drop);
    }
}

/* Freeing ends a page's lease, so its pending commits were all before that. */
static bool is_newer(uint64_t number, uint64_t seq)
{
    const struct page *page = &view.pages[number];
    return (page->flags & PAGE_PRESENT) && page->fetched_seq >= seq &&
           page->fetched_seq != FETCHED_AHEAD;
}

/* A partition may be in use again already, with stores to pages that were fetched since. Those
 * pages may have come from its former home, so they are not to be trusted either. */
static void reset_range(const struct entry *entry, uint64_t seq, struct page_run *to_drop)
{
    uint64_t end = (uint64_t)entry->offset + entry->length;
    uint64_t start = entry->offset;
    for (uint64_t at = start; at < end; at += PARTITION_BYTES) {
        bool in_use = false;
        for (uint64_t i = 0;
             view.partition_listed[at >> PARTITION_SHIFT] && i < pages_per_partition(); i++)
            in_use = in_use || is_newer(page_at(at) + i, seq);
        if (!in_use)
            continue;
        view_discard(start, at - start);
        start = at + PARTITION_BYTES;
        for (uint64_t number = page_at(at); number < page_at(start); number++)
            if (is_newer(number, seq))
                invalidate(number, to_drop);
            else
                page_run_add(to_drop, number);
    }
    view_discard(start, end - start);
}

void catch_up_to(uint64_t end)
{
    struct page_run to_drop = {.apply = view_drop};
    for (struct log_cursor cursor = log_walk(&rank.store, view.mark.position, end);
         log_next(&cursor);) {
        const struct entry *entry = cursor.entry;
        if (likely(entry->kind <= ENTRY_FRESH)) {
            patch(entry, view.mark.seq + 1);
        } else if (entry->kind == ENTRY_END) {
            /* The node does not keep the log for a banned rank. */
            ASSERT(entry->seq > view.mark.seq || rank_is_banned());
            view.mark = (struct log_mark){cursor.next, entry->seq};
        } else if (entry->kind == ENTRY_RESET) {
            reset_range(entry, view.mark.seq + 1, &to_drop);
        } else if (entry_changes_pages(entry)) {
            invalidate_range(entry, entry_seq(entry, view.mark.seq), &to_drop);
        }
    }
    page_run_flush(&to_drop);
}

/* Such a page of a confined transaction changed only after the commit that its snapshot moves to.
 * Dropping it would forget that it was read, and any declared store. */
static bool was_looked_at(uint64_t number)
{
    const struct entry page = {.offset = page_start(number) & ENTRY_OFFSET_MASK,
                               .kind = ENTRY_NOTICE,
                               .length = (uint32_t)view.page_bytes};
    return view.frozen && ((tx_tracks_pages() && (view.pages[number].flags & PAGE_READ)) ||
                           lines_overlap(&tx.lines, &page, view.page_shift));
}

static bool invalidate_if_changed(uint64_t number, void *to_drop)
{
    if (!(view.pages[number].flags & PAGE_PRESENT))
        return false;
    if ((page_is_behind(number) && !was_looked_at(number)) ||
        was_reset_after(&rank.store, page_start(number), view.mark.seq))
        invalidate(number, to_drop);
    return false;
}

struct log_mark catch_up_head(void)
{
    rank_latch();
    struct log_mark head = log_head_latched(rank.control);
    rank_unlatch();
    return head;
}

/* The log no longer reaches back to the view, so the versions say what has changed. */
static void resynchronise(struct log_mark head)
{
    struct page_run to_drop = {.apply = view_drop};
    view_any_page(invalidate_if_changed, &to_drop);
    page_run_flush(&to_drop);
    ASSERT(head.seq >= view.mark.seq);
    view.mark = head;
}

void catch_up_frozen(uint64_t seq)
{
    ASSERT(view.frozen && seq > view.mark.seq && !fetcher.is_pending);
    view.ahead_seq = seq;
    if (log_try_pin(view.mark.position)) {
        struct log_cursor cursor =
            log_walk(&rank.store, view.mark.position, load_acquire(&rank.control->head.position));
        while (log_next(&cursor) && (cursor.entry->kind != ENTRY_END || cursor.entry->seq < seq))
            continue;
        catch_up_to(cursor.next);
    } else {
        resynchronise((struct log_mark){view.mark.position, seq});
    }
    log_unpin();
    ASSERT(view.mark.seq == seq || rank_is_banned());
}

/* Returns false, with nothing done, if the log may have other ranks' changes to pages that are
 * ahead. */
static inline bool try_follow_log(void)
{
    bool is_in_log = log_try_pin(view.mark.position);
    struct log_mark head = likely(is_in_log)
                               ? (struct log_mark){load_acquire(&rank.control->head.position), 0}
                               : catch_up_head();
    bool may_follow = lease.ahead.count == 0 || !lease_was_called_back();
    if (likely(may_follow && is_in_log))
        catch_up_to(head.position);
    else if (may_follow)
        resynchronise(head);
    log_unpin();
    return may_follow;
}

int catch_up_slowly(void)
{
    view_unfreeze();
    ASSERT(rank_lock_is_mine && !view.frozen);
    fetch_await_pending();
    raced_offset = 0;
    do {
        if (unlikely(view.ahead_seq > view.mark.seq)) {
            int result = rank_wait_for_seq(view.ahead_seq, WAIT_KEEP);
            if (result != DSM_OK)
                return result;
        }
        while (unlikely(!try_follow_log())) {
            int result = lease_settle();
            if (result != DSM_OK)
                return result;
        }
    } while (unlikely(view.ahead_seq > view.mark.seq));
    return likely(raced_offset == 0) ? DSM_OK : rank_hooks.report_race(raced_offset);
}
