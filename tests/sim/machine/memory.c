#include "tests/sim/machine/memory.h"

#include <err.h>
#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { REGIONS_MAX = 8192, REGION_PAGES_MAX = 1 << 16 };
#define ALIGNMENT_BYTES (2 * MIB)
#define RESERVED_BYTES_MAX (64 * 1024 * GIB)

/* Looking at a page costs a thirtieth of a fault. Pages mostly come in runs, which share a fault.
 */
enum { BLANK_RUNS_TO_CLOSE = 10, PAGES_A_FAULT = 32 };

struct known_page {
    uint8_t *start;
    uint32_t blank_runs; /* in a row that left it zero. With enough it is closed to stores, and
                            needs no look. */
};

struct region {
    uint8_t *start;
    uint64_t size;
    bool in_use;
    struct known_page *pages; /* that were ever written, in order */
    size_t page_count;
};

static struct region regions[REGIONS_MAX];
static size_t region_count;
static size_t page_bytes;
static bool recycling;
static void (*report_crash)(const void *address);
static struct sigaction earlier_action;

static struct region *region_at(const void *address)
{
    for (size_t i = 0; i < region_count; i++)
        if ((uintptr_t)address - (uintptr_t)regions[i].start < regions[i].size)
            return &regions[i];
    return NULL;
}

static size_t count_pages_before(const struct region *region, const void *address)
{
    size_t first = 0;
    for (size_t end = region->page_count; first < end;) {
        size_t middle = (first + end) / 2;
        if (region->pages[middle].start < (const uint8_t *)address)
            first = middle + 1;
        else
            end = middle;
    }
    return first;
}

static bool is_closed(const struct known_page *page)
{
    return page->blank_runs >= BLANK_RUNS_TO_CLOSE;
}

static bool adjoins_next(const struct region *region, size_t index)
{
    return index + 1 < region->page_count &&
           region->pages[index + 1].start == region->pages[index].start + page_bytes;
}

static bool open_page(struct region *region, uint8_t *page)
{
    struct known_page *pages = region->pages;
    size_t at = count_pages_before(region, page);
    if (at == region->page_count || pages[at].start != page) {
        if (region->page_count == REGION_PAGES_MAX)
            return false;
        memmove(&pages[at + 1], &pages[at], (region->page_count++ - at) * sizeof *pages);
    }
    pages[at] = (struct known_page){.start = page};
    size_t count = 1;
    for (; count < PAGES_A_FAULT && adjoins_next(region, at + count - 1) &&
           is_closed(&pages[at + count]);
         count++)
        pages[at + count].blank_runs = BLANK_RUNS_TO_CLOSE / 2;
    return mprotect(page, count * page_bytes, PROT_READ | PROT_WRITE) == 0;
}

static void on_fault(int number, siginfo_t *info, void *context)
{
    (void)context;
    struct region *region = recycling ? region_at(info->si_addr) : NULL;
    if (region && open_page(region, (uint8_t *)((uintptr_t)info->si_addr & ~(page_bytes - 1))))
        return;
    report_crash(info->si_addr);
    sigaction(number, &earlier_action, NULL);
}

void memory_init(bool recycles, void (*crashed)(const void *address))
{
    page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    recycling = recycles;
    /* The same goes for what the simulated disks allocate. */
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    mallopt(M_TRIM_THRESHOLD, 256 << 20);
    report_crash = crashed;
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO},
              &earlier_action);
}

/* Aligned as a store wants it, or a seed's run would depend on where the kernel puts it. */
static void *reserve(uint64_t size, int protection)
{
    uint8_t *start = mmap(NULL, size + ALIGNMENT_BYTES, protection,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start == MAP_FAILED)
        err(2, "cannot reserve %zu MiB of addresses", (size_t)(size / MIB));
    uint64_t skipped = -(uintptr_t)start % ALIGNMENT_BYTES;
    if (skipped > 0)
        munmap(start, skipped);
    start += skipped;
    munmap(start + round_up(size, page_bytes), ALIGNMENT_BYTES - skipped);
    madvise(start, size, MADV_NOHUGEPAGE);
    return start;
}

/* Stores come in many sizes, and the process has addresses for only so many. */
static void make_room_for(uint64_t size)
{
    uint64_t total = size;
    for (size_t i = 0; i < region_count; i++)
        total += regions[i].size;
    for (size_t i = 0; total > RESERVED_BYTES_MAX && i < region_count; i++) {
        if (regions[i].in_use || regions[i].size < size / 4)
            continue;
        total -= regions[i].size;
        munmap(regions[i].start, regions[i].size);
        if (recycling)
            munmap(regions[i].pages, REGION_PAGES_MAX * sizeof(struct known_page));
        regions[i] = regions[--region_count];
    }
}

void *memory_map(uint64_t size)
{
    struct region *region = regions;
    while (region < regions + region_count && (region->in_use || region->size != size))
        region++;
    if (region == regions + region_count) {
        make_room_for(size);
        region = regions + region_count;
    }
    if (region == regions + REGIONS_MAX)
        errx(2, "a run may have %d mappings at most", REGIONS_MAX);
    if (region == regions + region_count) {
        *region = (struct region){
            .start = reserve(size, recycling ? PROT_READ : PROT_READ | PROT_WRITE), .size = size};
        if (recycling)
            region->pages =
                reserve(REGION_PAGES_MAX * sizeof(struct known_page), PROT_READ | PROT_WRITE);
        region_count++;
    }
    region->in_use = true;
    return region->start;
}

static void clear_page(struct known_page *page)
{
    static const uint8_t zeros[4096];
    for (size_t at = 0; at < page_bytes; at += sizeof zeros) {
        if (memcmp(page->start + at, zeros, sizeof zeros) == 0)
            continue;
        memset(page->start + at, 0, sizeof zeros);
        page->blank_runs = 0;
    }
}

void memory_clear(void *start, uint64_t size)
{
    memset((uint8_t *)start + size - size % page_bytes, 0, size % page_bytes);
    size -= size % page_bytes;
    const struct region *region = recycling ? region_at(start) : NULL;
    if (!region) {
        madvise(start, size, MADV_DONTNEED);
        return;
    }
    size_t end = count_pages_before(region, (uint8_t *)start + size);
    for (size_t i = count_pages_before(region, start); i < end; i++)
        if (!is_closed(&region->pages[i]))
            clear_page(&region->pages[i]);
}

/* Otherwise each run would clear all that any earlier one has touched. */
static void recycle(struct region *region)
{
    size_t closing = 0;
    for (size_t i = 0; i < region->page_count; i++) {
        struct known_page *page = &region->pages[i];
        if (is_closed(page))
            continue;
        page->blank_runs++;
        clear_page(page);
        bool closes = is_closed(page);
        closing += closes;
        if (closing == 0 || (closes && adjoins_next(region, i) && !is_closed(page + 1)))
            continue;
        uint8_t *end = page->start + (closes ? page_bytes : 0);
        if (mprotect(end - closing * page_bytes, closing * page_bytes, PROT_READ) != 0)
            err(2, "cannot close pages");
        closing = 0;
    }
}

/* The first page that is open in `a` and differs, or else the last page. */
static uint64_t first_differing_page(const uint8_t *a, const uint8_t *b, uint64_t size)
{
    const struct region *region = region_at(a);
    uint64_t whole = size & ~(uint64_t)(page_bytes - 1);
    size_t end = count_pages_before(region, a + whole);
    for (size_t i = count_pages_before(region, a); i < end; i++) {
        uint64_t at = (uint64_t)(region->pages[i].start - a);
        if (!is_closed(&region->pages[i]) && memcmp(a + at, b + at, page_bytes) != 0)
            return at;
    }
    return whole;
}

static uint64_t first_differing_resident_page(const uint8_t *a, const uint8_t *b, uint64_t size)
{
    size_t pages = size / page_bytes;
    unsigned char *resident = malloc(2 * pages);
    if (!resident || mincore((void *)a, size, resident) != 0 ||
        mincore((void *)b, size, resident + pages) != 0)
        err(2, "cannot see which pages are in use");
    uint64_t at = 0;
    for (size_t i = 0; i < pages; i++, at += page_bytes)
        if (((resident[i] | resident[pages + i]) & 1) && memcmp(a + at, b + at, page_bytes) != 0)
            break;
    free(resident);
    return at;
}

uint64_t memory_compare(const uint8_t *a, const uint8_t *b, uint64_t size)
{
    uint64_t at = recycling
                      ? min_u64(first_differing_page(a, b, size), first_differing_page(b, a, size))
                      : first_differing_resident_page(a, b, size);
    while (at < size && a[at] == b[at])
        at++;
    return at;
}

/* The linker sends the simulator's and the runtime's calls of malloc here. */
struct block {
    struct block *next;
    struct block *previous;
};

static struct block blocks = {&blocks, &blocks};

void *__real_realloc(void *memory, size_t size);
void __real_free(void *memory);
void *__wrap_malloc(size_t size);
void *__wrap_calloc(size_t count, size_t size);
void *__wrap_realloc(void *memory, size_t size);
void __wrap_free(void *memory);

static struct block *unlink_block(void *memory)
{
    if (!memory)
        return NULL;
    struct block *block = (struct block *)memory - 1;
    block->next->previous = block->previous;
    block->previous->next = block->next;
    return block;
}

void *__wrap_realloc(void *memory, size_t size)
{
    struct block *block = __real_realloc(unlink_block(memory), sizeof *block + size);
    if (!block)
        errx(2, "out of memory");
    *block = (struct block){blocks.next, &blocks};
    blocks.next->previous = block;
    blocks.next = block;
    return block + 1;
}

void *__wrap_malloc(size_t size)
{
    return __wrap_realloc(NULL, size);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return memset(__wrap_malloc(count * size), 0, count * size);
}

void __wrap_free(void *memory)
{
    __real_free(unlink_block(memory));
}

void memory_end_run(void)
{
    while (blocks.next != &blocks)
        __wrap_free(blocks.next + 1);
    memory_unmap_all();
}

void memory_unmap_all(void)
{
    for (size_t i = 0; i < region_count; i++) {
        if (regions[i].in_use && recycling)
            recycle(&regions[i]);
        else if (regions[i].in_use)
            memory_clear(regions[i].start, regions[i].size);
        regions[i].in_use = false;
    }
}
