#include "dsm/rank/lease/open_pages.h"

#include "dsm/rank/lease/lease.h"

/* The list has the pages that other ranks hold, then those that nobody does, then the rest. */
static struct {
    struct page_list list;
    uint64_t foreign_end;
    uint64_t sorted_end;
    uint64_t sorted_seq;  /* the table's, when that was so */
    uint64_t revoked_seq; /* the last loss of a lease that the list accounts for */
    uint64_t cursor;
} unleased;

static size_t list_bytes(void)
{
    return page_at(rank.store.geometry.range) * sizeof *unleased.list.items;
}

int open_pages_create(void)
{
    unleased.list.items = sparse_reserve(list_bytes(), "the list of open pages");
    return unleased.list.items ? DSM_OK : DSM_ENOMEM;
}

void open_pages_destroy(void)
{
    sparse_release(unleased.list.items, list_bytes());
    unleased = (__typeof__(unleased)){0};
}

void open_pages_note(uint64_t first, uint64_t count)
{
    for (uint64_t number = first; unleased.list.items && number < first + count; number++) {
        struct page *page = &view.pages[number];
        ASSERT(unleased.list.count <= page_at(rank.store.geometry.range));
        if (!(page->lease_flags & PAGE_LISTED_UNLEASED))
            unleased.list.items[unleased.list.count++] = (uint32_t)number;
        page->lease_flags |= PAGE_LISTED_UNLEASED;
    }
}

static bool note_if_read(uint64_t number, void *unused)
{
    (void)unused;
    if (view.pages[number].flags & PAGE_READ)
        open_pages_note(number, 1);
    return false;
}

static void follow_revocations(void)
{
    uint64_t seq = max_u64(load_acquire(&rank.control->leases.revoked_seq),
                           lease.lessee ? load_acquire(&lease.lessee->revoked_seq) : 0);
    if (likely(seq == unleased.revoked_seq))
        return;
    /* That commit may not be installed whole yet. */
    if (seq <= load_acquire(&rank.control->head.seq))
        unleased.revoked_seq = seq;
    view_any_page(note_if_read, NULL);
}

static bool needs_lease(uint64_t number)
{
    return (view.pages[number].flags & PAGE_READ) && !(lease.holder && lease_covers_read(number));
}

static void remove_at(uint64_t index)
{
    view.pages[unleased.list.items[index]].lease_flags &= (uint8_t)~PAGE_LISTED_UNLEASED;
    unleased.list.items[index] = unleased.list.items[--unleased.list.count];
    unleased.sorted_end = min_u64(unleased.sorted_end, index);
    unleased.foreign_end = min_u64(unleased.foreign_end, index);
}

bool open_pages_are_leased(void)
{
    follow_revocations();
    while (unleased.list.count > 0 && !needs_lease(unleased.list.items[unleased.list.count - 1]))
        remove_at(unleased.list.count - 1);
    return unleased.list.count == 0;
}

static bool is_foreign(uint64_t number)
{
    uint32_t holder = lease_holder(lease_at(&rank.store, number));
    return holder != LEASE_NOBODY && holder != LEASE_SHARED && holder != lease.holder;
}

void open_pages_find_callees(struct callees *callees)
{
    ASSERT(latch_is_mine);
    uint32_t *items = unleased.list.items;
    follow_revocations();
    if (unleased.sorted_seq != load_relaxed(&rank.control->leases.table_seq))
        unleased.foreign_end = unleased.sorted_end = 0;
    unleased.sorted_seq = load_relaxed(&rank.control->leases.table_seq);
    for (; unleased.sorted_end < unleased.list.count; unleased.sorted_end++) {
        uint32_t number = items[unleased.sorted_end];
        if (!is_foreign(number))
            continue;
        items[unleased.sorted_end] = items[unleased.foreign_end];
        items[unleased.foreign_end++] = number;
    }
    for (uint64_t i = 0; i < unleased.foreign_end; i++)
        if (view.pages[items[i]].flags & PAGE_READ)
            callees_add(&rank.store, callees, items[i], false);
}

void open_pages_visit(uint64_t most, void (*visit)(uint64_t number))
{
    follow_revocations();
    if (unleased.cursor >= unleased.list.count)
        unleased.cursor = 0;
    while (most > 0 && unleased.cursor < unleased.list.count) {
        uint64_t number = unleased.list.items[unleased.cursor];
        if (!needs_lease(number)) {
            remove_at(unleased.cursor);
            continue;
        }
        visit(number);
        unleased.cursor++;
        most--;
    }
}
