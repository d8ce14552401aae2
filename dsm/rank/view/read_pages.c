#include "dsm/rank/view/read_pages.h"

#include "dsm/rank/lease/open_pages.h"
#include "dsm/rank/view/view.h"

enum { ADDITIONS_MAX = 64 };

static struct {
    bool is_valid;
    uint64_t reads_forgotten; /* the view's, when the list was made */
    ARRAY(struct byte_range) list;
    size_t addition_count;
    struct byte_range additions[ADDITIONS_MAX];
} read_pages;

void read_pages_note(uint64_t first, uint64_t count)
{
    open_pages_note(first, count);
    read_pages.is_valid &= read_pages.addition_count < ADDITIONS_MAX;
    if (read_pages.is_valid)
        read_pages.additions[read_pages.addition_count++] =
            (struct byte_range){page_start(first), page_start(first + count)};
}

static bool list_if_read(uint64_t number, void *unused)
{
    (void)unused;
    if (!(view.pages[number].flags & PAGE_READ))
        return false;
    if (read_pages.list.count == 0 || array_last(&read_pages.list)->end != page_start(number))
        array_push(&read_pages.list)->start = page_start(number);
    array_last(&read_pages.list)->end = page_start(number + 1);
    return false;
}

void read_pages_draft(struct draft *draft)
{
    if (!read_pages.is_valid || read_pages.reads_forgotten != view.reads_forgotten) {
        read_pages.list.count = read_pages.addition_count = 0;
        view_any_page(list_if_read, NULL);
        read_pages.reads_forgotten = view.reads_forgotten;
        read_pages.is_valid = true;
    }
    for (size_t i = 0; i < read_pages.list.count && !draft->is_too_large; i++)
        draft_read(draft, read_pages.list.items[i].start, read_pages.list.items[i].end);
    for (size_t i = 0; i < read_pages.addition_count; i++)
        draft_read(draft, read_pages.additions[i].start, read_pages.additions[i].end);
}

void read_pages_forget(void)
{
    read_pages.is_valid = false;
}

void read_pages_destroy(void)
{
    array_free(&read_pages.list);
    read_pages_forget();
}
