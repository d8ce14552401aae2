#include "dsm/rank/transaction/conflict.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/view/catch_up.h"
#include "dsm/rank/view/guards.h"
#include "dsm/rank/view/holds.h"

enum { CLOSINGS_MAX = 7, TRUE_SHARING_ENTRIES_MAX = 4 };

static inline uint64_t last_page(const struct entry *entry)
{
    return page_at((uint64_t)entry->offset + entry->length - 1);
}

static inline bool conflicts(const struct read_set *reads, const struct entry *entry)
{
    if (reads->open_pages)
        for (uint64_t number = page_at(entry->offset); number <= last_page(entry); number++)
            if (view.pages[number].flags & PAGE_READ)
                return true;
    return lines_overlap(reads->lines, entry, view.page_shift);
}

struct nearest {
    uint64_t from; /* the other commit's bytes, in one page */
    uint64_t to;
    uint64_t gap;
    struct conflict conflict;
};

static void consider_bytes(struct nearest *nearest, uint64_t from, uint64_t to)
{
    uint64_t ours = to <= nearest->from ? to - 1 : max_u64(from, nearest->from);
    uint64_t theirs = min_u64(max_u64(ours, nearest->from), nearest->to - 1);
    uint64_t gap = max_u64(ours, theirs) - min_u64(ours, theirs);
    if (page_at(from) != page_at(nearest->from) || gap >= nearest->gap)
        return;
    nearest->gap = gap;
    nearest->conflict =
        (struct conflict){theirs & ~(uint64_t)(WORD - 1), ours & ~(uint64_t)(WORD - 1)};
}

/* Of what a plain transaction touched on a page, only its stores are known. */
static struct conflict describe(const struct read_set *reads, const struct entry *entry)
{
    uint64_t from = entry->offset;
    uint64_t end = from + entry->length;
    struct entry part = *entry;
    part.kind = ENTRY_NOTICE;
    for (;; from += part.length) {
        part.offset = from & ENTRY_OFFSET_MASK;
        part.length = (uint32_t)(min_u64(end, page_start(page_at(from) + 1)) - from);
        if (from + part.length == end || conflicts(reads, &part))
            break;
    }
    struct nearest nearest = {from, from + part.length, NEVER, {from, 0}};
    for (size_t i = 0; i < changes.list.count && nearest.gap > 0; i++)
        consider_bytes(&nearest, changes.list.items[i].offset,
                       changes.list.items[i].offset + changes.list.items[i].length);
    for (size_t i = 0; i < reads->lines->list.count && nearest.gap > 0; i++) {
        const struct line *line = &reads->lines->list.items[i];
        if (line->read)
            consider_bytes(&nearest, line->offset + (uint64_t)__builtin_ctzll(line->read),
                           line->offset + LINE_BYTES - (uint64_t)__builtin_clzll(line->read));
    }
    return nearest.conflict;
}

void conflict_record(const struct read_set *reads)
{
    struct conflict_ring *ring = &rank.slot->conflicts;
    if (!reads->found.theirs)
        return;
    ring->items[load_relaxed(&ring->count) % CONFLICTS_KEPT] = reads->found;
    store_release(&ring->count, load_relaxed(&ring->count) + 1);
}

/* The same commit may go on to a word that both wrote, and then the sharing was not false. */
static void look_for_true_sharing(struct read_set *reads, struct log_cursor cursor)
{
    for (int i = 0; i < TRUE_SHARING_ENTRIES_MAX && log_next(&cursor); i++) {
        const struct entry *entry = cursor.entry;
        if (entry->kind == ENTRY_END || reads->found.ours == reads->found.theirs)
            return;
        if (!entry_may_conflict(entry) || !conflicts(reads, entry))
            continue;
        struct conflict other = describe(reads, entry);
        reads->found = other.ours == other.theirs ? other : reads->found;
    }
}

static inline struct log_cursor unchecked_commits(const struct read_set *reads)
{
    return log_walk(&rank.store, reads->checked.position,
                    load_acquire(&rank.control->head.position));
}

static bool conflict_in_runs(struct read_set *reads, const struct entry *entry)
{
    const struct changed_run *runs = (const struct changed_run *)entry_bytes(entry);
    for (size_t i = 0; i < entry->length / sizeof *runs; i++) {
        const struct entry notice = {
            .offset = runs[i].offset, .kind = ENTRY_NOTICE, .length = runs[i].length};
        if (conflicts(reads, &notice)) {
            reads->found = describe(reads, &notice);
            return true;
        }
    }
    return false;
}

static bool conflict_in_log(struct read_set *reads)
{
    bool needs_runs = false;
    for (struct log_cursor cursor = unchecked_commits(reads); log_next(&cursor);) {
        const struct entry *entry = cursor.entry;
        if (entry->kind == ENTRY_END) {
            reads->checked = (struct log_mark){cursor.next, entry->seq};
            needs_runs = false;
        } else if (unlikely(needs_runs) && entry->kind == ENTRY_RUNS) {
            if (conflict_in_runs(reads, entry))
                return true;
        } else if (entry_may_conflict(entry) && conflicts(reads, entry)) {
            if ((needs_runs |= entry->flags & ENTRY_COARSE) && (entry->flags & ENTRY_COARSE))
                continue;
            reads->is_unsure = entry->kind == ENTRY_NOTICE && entry->length >= view.page_bytes;
            reads->found = describe(reads, entry);
            look_for_true_sharing(reads, cursor);
            return true;
        }
    }
    return false;
}

static bool is_read_and_changed(uint64_t number, void *context)
{
    const struct read_set *reads = context;
    return (view.pages[number].flags & PAGE_READ) &&
           load_acquire(&rank.store.pages[number].version) > reads->checked.seq;
}

/* The log no longer reaches back, so the answer is by the page. */
static bool conflict_in_versions(struct read_set *reads, struct log_mark head)
{
    if (lines_outdated(reads->lines, &rank.store, reads->checked.seq) ||
        (reads->open_pages && view_any_page(is_read_and_changed, reads)))
        return true;
    reads->checked = head;
    return false;
}

bool conflict_with_latch(struct read_set *reads)
{
    if (likely(reads->checked.position >= load_relaxed(&rank.control->tail.position)))
        return conflict_in_log(reads);
    return conflict_in_versions(reads, log_head_latched(rank.control));
}

bool conflict_without_latch(struct read_set *reads)
{
    reads->is_unsure = false;
    bool in_log = log_try_pin(reads->checked.position);
    bool found = in_log && conflict_in_log(reads);
    log_unpin();
    return in_log ? found : conflict_in_versions(reads, catch_up_head());
}

/* A page that is needed again soon is closed ever more reluctantly. */
static void consider_closing(uint64_t number, struct page_run *to_close)
{
    struct page *page = &view.pages[number];
    if (!(page->flags & PAGE_READ) || page->used_in == view.transaction || page_is_in_call(number))
        return;
    page->used_in = view.transaction;
    if (page->grace > 0) {
        page->grace--;
        return;
    }
    page->closings = (uint8_t)min_u64(page->closings + 1U, CLOSINGS_MAX);
    page->grace = (uint16_t)((1U << (2 * page->closings)) - 4);
    page_run_add(to_close, number);
}

struct closing {
    uint64_t seq;
    struct page_run run;
};

static bool close_if_changed(uint64_t number, void *context)
{
    struct closing *closing = context;
    if (load_acquire(&rank.store.pages[number].version) > closing->seq)
        consider_closing(number, &closing->run);
    return false;
}

void conflict_close_pages(const struct read_set *reads)
{
    struct closing closing = {reads->checked.seq, {.apply = view_close}};
    kmod_begin_batch(&guards.trap);
    if (log_try_pin(reads->checked.position)) {
        for (struct log_cursor cursor = unchecked_commits(reads); log_next(&cursor);) {
            const struct entry *entry = cursor.entry;
            if (!entry_may_conflict(entry))
                continue;
            for (uint64_t number = page_at(entry->offset); number <= last_page(entry); number++)
                consider_closing(number, &closing.run);
        }
    } else {
        view_any_page(close_if_changed, &closing);
    }
    log_unpin();
    page_run_flush(&closing.run);
    kmod_end_batch(&guards.trap);
}
