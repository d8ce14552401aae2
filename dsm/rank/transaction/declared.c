#include "dsm/rank/transaction/declared.h"

#include "dsm/base/diff.h"
#include "dsm/rank/lease/confinement.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/view/cache.h"
#include "dsm/rank/view/checks.h"
#include "dsm/rank/view/fetch.h"
#include "dsm/rank/wait.h"

/* A larger store is cheaper to find by comparing its pages. */
enum { LINE_STORE_BYTES_MAX = 2048, BOUNCE_BYTES = 1024 };

/* For the path of one access, which is compiled apart for a word, the commonest size. */
#define INLINED static inline __attribute__((always_inline))

static inline uint64_t line_start(uint64_t offset)
{
    return offset & ~(uint64_t)(LINE_BYTES - 1);
}

INLINED struct line *note_read(uint64_t offset, uint64_t size)
{
    struct line *line = lines_get(&tx.lines, line_start(offset));
    line->read |= bit_range(offset % LINE_BYTES, size);
    return line;
}

/* Inside one page. */
static void note_reads(uint64_t offset, uint64_t size)
{
    if (size == view.page_bytes) {
        lines_add_page(&tx.lines, page_at(offset));
        return;
    }
    for (uint64_t end = offset + size; offset < end; offset = line_start(offset) + LINE_BYTES)
        note_read(offset, min_u64(end, line_start(offset) + LINE_BYTES) - offset);
}

static inline bool fits_in_line(uint64_t offset, size_t size)
{
    return offset % LINE_BYTES + size <= LINE_BYTES;
}

/* A bounded view gets the range in runs, and makes room before each. */
static void load_pages(uint8_t *to, uint64_t offset, size_t size, bool tracked)
{
    uint64_t most = !cache_is_bounded() ? NEVER : view_cache.run_pages;
    uint64_t fetched_end = 0;
    for (uint64_t end = offset + size, part; offset < end; offset += part, to += part) {
        part = min_u64(end - offset, view.page_bytes - within_page(offset));
        if (page_at(offset) >= fetched_end) {
            uint64_t count = min_u64(page_at(end - 1) - page_at(offset) + 1, most);
            evict_if_full();
            fetch_pages(page_at(offset), count);
            fetched_end = page_at(offset) + count;
        }
        if (tracked)
            note_reads(offset, part);
        if (part == view.page_bytes)
            view_copy_page(page_at(offset), to);
        else
            memcpy(to, view_bytes(offset, ACCESS_WRITE), part);
    }
}

INLINED void load(void *to, uint64_t offset, size_t size)
{
    confinement_look_at(offset, size);
    if (unlikely(!fits_in_line(offset, size))) {
        load_pages(to, offset, size, tx_may_retry());
        return;
    }
    page_fetched(offset);
    if (tx_may_retry())
        note_read(offset, size);
    copy_words(to, view_bytes(offset, ACCESS_WRITE), size);
}

/* The shadow gets the store too, so that a later compare does not find it again. */
INLINED void store_in_line(uint64_t offset, const void *from, size_t size)
{
    struct page *page = page_fetched(offset);
    struct line *line = note_read(offset, size);
    uint8_t *bytes = view_bytes(line->offset, ACCESS_WRITE);
    if (!line->written)
        memcpy(line->old, bytes, LINE_BYTES);
    line->written |= bit_range(offset % LINE_BYTES, size);
    page->flags &= (uint8_t)~PAGE_BLANK;
    copy_words(bytes + offset % LINE_BYTES, from, size);
    if (unlikely(page->shadow))
        memcpy(shadow_for_writing(page) + within_page(offset), from, size);
    /* The commit will need these two lines, with the latch held. */
    __builtin_prefetch(&rank.store.pages[page_at(offset)], 1);
    __builtin_prefetch(rank.store.home_pages + offset, 1);
}

void tx_store_by_pages(void)
{
    for (size_t i = 0; tx.by_lines && i < tx.lines.list.count; i++) {
        struct line *line = &tx.lines.list.items[i];
        if (!line->written)
            continue;
        shadow_save(page_at(line->offset));
        diff_merge(shadow_for_writing(&view.pages[page_at(line->offset)]) +
                       within_page(line->offset),
                   line->old, (const uint8_t *)&line->written, COUNT_OF(line->old));
        line->written = 0;
    }
    tx.by_lines = false;
}

static void store_in_pieces(uint64_t offset, const uint8_t *from, size_t size)
{
    if (tx_is_open() && size > LINE_STORE_BYTES_MAX)
        tx_store_by_pages();
    bool by_lines = tx_is_open() && tx.by_lines;
    uint64_t unit = by_lines ? LINE_BYTES : view.page_bytes;
    fetch_pages(page_at(offset), page_at(offset + size - 1) - page_at(offset) + 1);
    for (uint64_t end = offset + size, part; offset < end; offset += part, from += part) {
        part = min_u64(end, round_up(offset + 1, unit)) - offset;
        if (by_lines) {
            store_in_line(offset, from, part);
            continue;
        }
        if (tx_may_retry())
            note_reads(offset, part);
        shadow_save(page_at(offset));
        memcpy(view_bytes(offset, ACCESS_WRITE), from, part);
    }
}

INLINED void store(uint64_t offset, const void *from, size_t size)
{
    confinement_look_at(offset, size);
    if (likely(tx_is_open() && tx.by_lines && fits_in_line(offset, size)))
        store_in_line(offset, from, size);
    else
        store_in_pieces(offset, from, size);
}

void declared_load(void *to, uint64_t offset, size_t size)
{
    evict_if_full();
    load(to, offset, size);
}

void declared_load_untracked(void *to, uint64_t offset, size_t size)
{
    load_pages(to, offset, size, false);
}

void declared_store(uint64_t offset, const void *from, size_t size)
{
    store(offset, from, size);
}

static int check_range_slowly(const char *call, const volatile void *shared, const void *private,
                              size_t size)
{
    uint64_t offset = offset_of_address(shared);
    if (!private) {
        fail(DSM_EINVAL, "%s: the buffer is NULL", call);
        return DSM_EINVAL;
    }
    if (rank.checks)
        checks_on_declared(call, offset);
    bool is_stray = !in_heap(offset) || !in_heap(size) || view_bytes_in_use(offset, size) < size;
    /* A banned rank's objects may have been freed, which is no fault of the program's. */
    if (is_stray && rank_is_banned())
        return rank_report_ban();
    if (is_stray)
        return fail(DSM_EINVAL,
                    "%s: the %zu bytes at %p are in no object of the shared heap. It takes an "
                    "address from dsm_new or dsm_alloc.",
                    call, size, (const void *)shared);
    evict_if_full();
    return DSM_OK;
}

/* `size` is not 0. */
INLINED int check_range(const char *call, const volatile void *shared, const void *private,
                        size_t size)
{
    uint64_t offset = offset_of_address(shared);
    if (likely(in_heap(offset) && size <= LINE_BYTES && fits_in_line(offset, size) && private &&
               (view.pages[page_at(offset)].flags & PAGE_PRESENT) && !rank.checks))
        return DSM_OK;
    return check_range_slowly(call, shared, private, size);
}

INLINED int locked_load(void *to, const volatile void *shared, size_t size)
{
    int result = rank_enter("dsm_load");
    if (unlikely(result != DSM_OK))
        return result;
    if (likely(size > 0) && likely((result = check_range("dsm_load", shared, to, size)) == DSM_OK))
        load(to, offset_of_address(shared), size);
    return rank_leave(result);
}

INLINED int locked_store(volatile void *shared, const void *from, size_t size)
{
    int result = rank_enter("dsm_store");
    if (unlikely(result != DSM_OK))
        return result;
    if (unlikely(size == 0))
        return rank_leave(DSM_OK);
    result = check_range("dsm_store", shared, from, size);
    if (unlikely(tx.flags & DSM_READONLY) && result == DSM_OK)
        result = tx_require_writable("dsm_store");
    if (likely(result == DSM_OK))
        store(offset_of_address(shared), from, size);
    return rank_leave(result);
}

static __attribute__((noinline)) int load_bytes(void *to, const volatile void *shared, size_t size)
{
    return locked_load(to, shared, size);
}

static __attribute__((noinline)) int store_bytes(volatile void *shared, const void *from,
                                                 size_t size)
{
    return locked_store(shared, from, size);
}

INLINED int load_call(void *to, const volatile void *shared, size_t size)
{
    return likely(size == WORD) ? locked_load(to, shared, WORD) : load_bytes(to, shared, size);
}

INLINED int store_call(volatile void *shared, const void *from, size_t size)
{
    return likely(size == WORD) ? locked_store(shared, from, WORD)
                                : store_bytes(shared, from, size);
}

/* The other buffer is shared too. That side is a plain access, which may trap, so it is made
 * without the lock. */
static int load_into_heap(uint8_t *to, const volatile uint8_t *shared, size_t size)
{
    uint8_t bounce[BOUNCE_BYTES];
    for (size_t done = 0, part; done < size; done += part) {
        part = min_u64(sizeof bounce, size - done);
        int result = load_bytes(bounce, shared + done, part);
        if (result != DSM_OK)
            return result;
        memcpy(to + done, bounce, part);
    }
    return DSM_OK;
}

static int store_from_heap(volatile uint8_t *shared, const uint8_t *from, size_t size)
{
    uint8_t bounce[BOUNCE_BYTES];
    for (size_t done = 0, part; done < size; done += part) {
        part = min_u64(sizeof bounce, size - done);
        int result = store_bytes(shared + done, memcpy(bounce, from + done, part), part);
        if (result != DSM_OK)
            return result;
    }
    return DSM_OK;
}

int dsm_load(void *to, const void *shared, size_t size)
{
    return unlikely(in_heap(offset_of_address(to))) ? load_into_heap(to, shared, size)
                                                    : load_call(to, shared, size);
}

int dsm_store(void *shared, const void *from, size_t size)
{
    return unlikely(in_heap(offset_of_address(from))) ? store_from_heap(shared, from, size)
                                                      : store_call(shared, from, size);
}

void dsm_field_load(void *to, const volatile void *shared, size_t size)
{
    if (unlikely(load_call(to, shared, size) != DSM_OK))
        end_program();
}

void dsm_field_store(volatile void *shared, const void *from, size_t size)
{
    int result = store_call(shared, from, size);
    if (likely(result == DSM_OK))
        return;
    rank_lock();
    bool reported_later = rank.phase == RANK_JOINED && tx_is_open();
    tx_set_error(result);
    rank_unlock();
    if (!reported_later)
        end_program();
}
