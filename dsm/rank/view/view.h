/* A rank's replica of the heap: which pages it has, and which are open.
 * All of it needs the rank's lock, and none of it allocates. */
#ifndef DSM_RANK_VIEW_VIEW_H
#define DSM_RANK_VIEW_VIEW_H

#include "dsm/rank/rank.h"
#include "dsm/trap/trap.h"

enum {
    PAGE_PRESENT = 1 << 0,
    PAGE_READ = 1 << 1,     /* counts as read by a plain transaction */
    PAGE_BLANK = 1 << 2,    /* all zeros */
    PAGE_ALIASED = 1 << 3,  /* was touched through the alias, so doing it again is cheap */
    PAGE_LISTED = 1 << 4,   /* is in shadows.pages */
    PAGE_WRITTEN = 1 << 5,  /* changed, or opened for writing, since it was fetched */
    PAGE_WAS_READ = 1 << 6, /* absent, and was open when another rank changed it */
};

enum {
    PAGE_LISTED_AHEAD = 1 << 0,     /* is in lease.ahead */
    PAGE_LISTED_UNLEASED = 1 << 1,  /* is in the list of lease/open_pages.c */
    PAGE_CHANGED_BY_OTHER = 1 << 2, /* since this rank's last ordinary commit that used it */
};

/* How many fruitless compares a writable page gets before it is protected again: about what
 * reopening it would cost. */
enum { IDLE_MAX_SWEEP = 3, IDLE_MAX_RUN = 32, IDLE_MAX_TRAP = 256, IDLE_MAX_LIMIT = 2048 };

static inline uint16_t idle_max_of_run(uint64_t pages)
{
    return pages == 1 ? IDLE_MAX_TRAP
                      : (uint16_t)min_u64(IDLE_MAX_RUN, IDLE_MAX_SWEEP + IDLE_MAX_TRAP / pages);
}

struct page {
    uint64_t fetched_seq; /* the page holds this commit, even if the view is behind */
    uint32_t shadow;      /* its number; see shadows.h */
    uint32_t used_in;     /* the last transaction that surely touched it */

    uint16_t idle; /* compares since it last changed */
    uint16_t idle_max;
    uint16_t grace; /* conflicts that it may cause before it is closed again */
    uint8_t flags;
    uint8_t access;
    uint8_t closings;     /* times that it was closed after a conflict */
    bool copied_by_child; /* only in a forked child, whose table is its own */

    uint16_t streak; /* this rank's commits that used it, since another rank changed it */
    uint16_t visit;  /* the last of those, and the barriers before it; both wrap */
    uint8_t visit_barriers;
    uint8_t lease_flags;
};

struct page_list {
    uint32_t *items;
    uint64_t count;
};

/* view.c keeps the tables, and catch_up.c and a commit move the mark. The parts with state of their
 * own are in shadows.h, guards.h, cache.h, fetch.h and holds.h. */
struct view {
    struct log_mark mark; /* every present page holds the commits up to here */
    uint64_t ahead_seq;   /* the newest commit that any page was fetched at */
    uint64_t own_seq;     /* this rank's last ordinary commit */
    bool frozen;          /* a transaction sees it: pages come as of mark.seq exactly */
    uint32_t transaction; /* the number of the latest one to begin */
    uint32_t page_shift;
    uint64_t page_bytes;
    struct page *pages;
    uint8_t *alias;              /* the same memory as the heap's range, with no guards */
    uint64_t reads_forgotten;    /* counts the times that a page stopped counting as read */
    struct page_list partitions; /* those that ever had a page present */
    bool *partition_listed;
    uint8_t *spare_page; /* working space for one function at a time; no fetch touches it */
};

RANK_STATE struct view view;

int view_create(const char *trap_backend);
void view_destroy(void);

static inline uint64_t page_at(uint64_t offset)
{
    return offset >> view.page_shift;
}

static inline uint64_t page_start(uint64_t page)
{
    return page << view.page_shift;
}

static inline uint64_t within_page(uint64_t offset)
{
    return offset & (view.page_bytes - 1);
}

static inline uint64_t pages_per_partition(void)
{
    return PARTITION_BYTES >> view.page_shift;
}

/* All that a page keeps of its past when its memory is given back: which lists it is in. */
static inline struct page page_emptied(const struct page *page)
{
    return (struct page){.flags = page->flags & PAGE_LISTED,
                         .lease_flags =
                             page->lease_flags & (PAGE_LISTED_AHEAD | PAGE_LISTED_UNLEASED)};
}

/* Whether the node has a commit to a present page that the view's copy lacks. */
static inline bool page_is_behind(uint64_t number)
{
    return load_acquire(&rank.store.pages[number].version) >
           max_u64(view.pages[number].fetched_seq, view.mark.seq);
}

/* Where the runtime reaches a present page. A page's first touch through a mapping is costly, so
 * it shares the program's when that allows the access. That traps if the kernel has reclaimed the
 * page, so the fault handler must not use it. */
static inline uint8_t *view_bytes(uint64_t offset, enum access access)
{
    struct page *page = &view.pages[page_at(offset)];
    if (page->access >= access)
        return address_at(offset);
    page->flags |= PAGE_ALIASED;
    return view.alias + offset;
}

/* For the runtime's own plain accesses to the heap, which trap as the program's do. Unlike
 * address_at, it also holds in the simulator, where no view is at the heap's address. */
static inline void *view_pointer(uint64_t offset)
{
    return address_at(offset);
}

void view_copy_page(uint64_t number, uint8_t *to);
/* How many of these bytes, from the first on, lie in partitions that are in use. */
uint64_t view_bytes_in_use(uint64_t offset, uint64_t size);
/* Fetches the pages, and lets the program read or write them. */
void view_open(uint64_t first, uint64_t count, enum access access, uint16_t idle_max);
/* The pages, which hold no unpublished store, trap again and no longer count as read. */
void view_close(uint64_t first, uint64_t count);
/* The same, and they must be fetched again. */
void view_drop(uint64_t first, uint64_t count);
/* The same for whole partitions, whose memory goes back to the system. */
void view_discard(uint64_t offset, uint64_t length);
/* The pages' bytes have been written into the view. */
void view_mark_present(uint64_t first, uint64_t count, uint64_t seq, bool blank);

/* Gathers consecutive pages, so that one system call serves them all. */
struct page_run {
    void (*apply)(uint64_t first, uint64_t count);
    uint64_t first;
    uint64_t count;
};

static inline void page_run_flush(struct page_run *run)
{
    if (run->count > 0)
        run->apply(run->first, run->count);
    run->count = 0;
}

static inline void page_run_add_all(struct page_run *run, uint64_t first, uint64_t count)
{
    if (first != run->first + run->count)
        page_run_flush(run);
    if (run->count == 0)
        run->first = first;
    run->count += count;
}

static inline void page_run_add(struct page_run *run, uint64_t number)
{
    page_run_add_all(run, number, 1);
}

/* Calls `visit` on every page that is present or counts as read, until it returns true, and says
 * whether it did. */
bool view_any_page(bool (*visit)(uint64_t number, void *context), void *context);

#endif
