#include "dsm/rank/arrays/prefetch.h"

#include "dsm/rank/arrays/mappings.h"
#include "dsm/rank/arrays/recurrence.h"

enum { STREAMS = 16, LONG_RUN_PAGES = 16, READ_AHEAD_PAGES = 64, STRAY_FAULTS_MAX = 18 };
enum { STRIDE_PARTITIONS_MAX = 256, DENSE_WINDOW_PAGES_MIN = 8 };
enum { BLOCK_GAP_PAGES_MAX = 16, BLOCK_REPEATS_MAX = 32 };

/* Traps that are a constant number of bytes apart, or a single trap. */
struct stream {
    uint64_t first; /* the offsets of the first element and of the last one opened */
    uint64_t last;
    int64_t stride; /* 0 for a single trap */
    uint64_t width; /* the pages of an element */
    uint64_t count; /* of the elements to open next time */
    enum access access;
};

typedef bool page_taker(uint64_t number);

static struct stream streams[STREAMS];
static unsigned oldest_stream;

/* The first trap on another node's page, in the last phase that had one. */
static struct {
    uint64_t number;
    uint64_t barrier;
    uint64_t repeats;
} first_trap;

static struct stream *start_stream(struct stream stream)
{
    struct stream *place = &streams[oldest_stream++ % STREAMS];
    *place = stream;
    return place;
}

static struct stream *stream_of_age(unsigned age)
{
    return &streams[(oldest_stream - age) % STREAMS];
}

static bool is_sequence(const struct stream *stream)
{
    return stream->stride == (int64_t)view.page_bytes;
}

static bool is_open(uint64_t number, enum access access)
{
    return arrays.grants[number].access >= access;
}

static struct stream *continued_stream(uint64_t offset, enum access access)
{
    for (struct stream *stream = streams; stream < streams + STREAMS; stream++)
        if (stream->access == access && stream->stride != 0 &&
            page_at(stream->last + (uint64_t)stream->stride) == page_at(offset))
            return stream;
    return NULL;
}

static bool has_single_trap_at(uint64_t offset, enum access access)
{
    for (const struct stream *stream = streams; stream < streams + STREAMS; stream++)
        if (stream->access == access && stream->stride == 0 && stream->last == offset)
            return true;
    return false;
}

/* As many pages as have been opened since that trap. */
static uint64_t width_at(uint64_t offset, int64_t stride, enum access access)
{
    uint64_t most = min_u64(page_at((uint64_t)llabs(stride)), page_at(REGION_BYTES));
    uint64_t width = 1;
    while (width < most && in_heap(offset + page_start(width)) &&
           is_open(page_at(offset) + width, access))
        width++;
    return width;
}

/* Three traps at equal distances make a stream, and so do two on neighbouring pages. The latest
 * traps are asked first, since they have the shortest strides. */
static struct stream *new_stream(uint64_t offset, enum access access)
{
    bool follows_page = false;
    for (unsigned age = 1; age <= STREAMS; age++) {
        const struct stream *earlier = stream_of_age(age);
        int64_t stride = (int64_t)(offset - earlier->last);
        if (earlier->access != access || earlier->stride != 0)
            continue;
        uint64_t first = earlier->last - (uint64_t)stride;
        if ((uint64_t)llabs(stride) >= view.page_bytes && has_single_trap_at(first, access))
            return start_stream((struct stream){
                first, offset, stride, width_at(earlier->last, stride, access), 4, access});
        follows_page |= page_at(earlier->last) + 1 == page_at(offset);
    }
    return follows_page ? start_stream((struct stream){offset, offset, (int64_t)view.page_bytes, 1,
                                                       1, access})
                        : NULL;
}

/* Whether all from one offset to the other is in one array, and at one home. */
static bool is_one_share(uint64_t offset, uint64_t other)
{
    const uint16_t *homes = rank.store.directory->homes;
    uint64_t first = min_u64(offset, other) >> PARTITION_SHIFT;
    uint64_t last = max_u64(offset, other) >> PARTITION_SHIFT;
    if (!in_heap(other) || last - first > STRIDE_PARTITIONS_MAX)
        return false;
    while (first < last && homes[first] == homes[last])
        first++;
    return first == last;
}

static bool want_element(const struct stream *stream, uint64_t at, page_taker *want)
{
    for (uint64_t i = 0; i < stream->width; i++)
        if (!is_one_share(at, at + page_start(i)) || !want(page_at(at) + i))
            return false;
    return true;
}

/* It stops where the home changes, as a rank's share mostly does. A sequence also stops at the end
 * of a region, so that the next one is opened whole. */
static struct page_span follow_stream(struct stream *stream, uint64_t offset, page_taker *want)
{
    uint64_t at = stream->last = offset;
    want_element(stream, at, want);
    for (uint64_t i = 1; i < min_u64(stream->count, page_at(REGION_BYTES) / stream->width); i++) {
        at += (uint64_t)stream->stride;
        if (!is_one_share(stream->last, at) ||
            (is_sequence(stream) && page_at(at) == region_first_page(page_at(at))) ||
            !want_element(stream, at, want))
            break;
        stream->last = at;
    }
    stream->count = min_u64(2 * stream->count, page_at(REGION_BYTES));
    uint64_t next = page_at(stream->last) + 1;
    uint64_t room = region_first_page(next) + page_at(REGION_BYTES) - next;
    if (!is_sequence(stream) || stream->access != ACCESS_READ || stream->count < READ_AHEAD_PAGES ||
        !is_one_share(stream->last, page_start(next)))
        return (struct page_span){0};
    return (struct page_span){(uint32_t)next, (uint32_t)min_u64(stream->count, room)};
}

/* The stream's element that the page comes right after, or NEVER. */
static uint64_t element_before(const struct stream *stream, uint64_t number)
{
    if (stream->stride <= (int64_t)page_start(stream->width) || number < stream->width)
        return NEVER;
    uint64_t start = page_start(number - stream->width);
    uint64_t stride = (uint64_t)stream->stride;
    uint64_t index = start > stream->first ? (start - stream->first + stride - 1) / stride : 0;
    uint64_t at = stream->first + index * stride;
    return at <= stream->last && page_at(at) == page_at(start) ? at : NEVER;
}

/* A loop that went down one column of pages goes down the next, as a stream of its own. */
static struct stream *next_column(uint64_t number, enum access access)
{
    for (unsigned age = 1; age <= STREAMS; age++) {
        struct stream column = *stream_of_age(age);
        uint64_t at = column.access == access ? element_before(&column, number) : NEVER;
        if (at == NEVER)
            continue;
        column.count = (column.last - at) / (uint64_t)column.stride + 1;
        column.first += page_start(column.width);
        column.last = at + page_start(column.width);
        column.width = 1;
        return start_stream(column);
    }
    return NULL;
}

static bool was_open(uint64_t number, enum access access)
{
    return arrays.grants[number].former >= access && !is_open(number, access);
}

/* Pages that were closed together are mostly needed together. Returns how many there are. */
static uint64_t want_former_run(uint64_t number, enum access access, page_taker *want)
{
    struct page_span extent = mappings_extent(number);
    uint64_t first = number;
    uint64_t end = number + 1;
    while (was_open(number, access) && first > extent.first && was_open(first - 1, access))
        first--;
    while (was_open(number, access) && end < extent.first + extent.count && was_open(end, access))
        end++;
    for (uint64_t at = first; at < end; at++)
        want(at);
    return end - first;
}

static void want_lost_with(uint64_t number, enum access access, page_taker *want)
{
    struct page_span extent = mappings_extent(number);
    for (uint64_t at = extent.first; at < extent.first + extent.count; at++)
        if (recurrence_lost_together(number, at, access))
            want(at);
}

/* The part of the page's extent that lies in an aligned window around it. */
static struct page_span window_around(uint64_t number, uint64_t pages)
{
    struct page_span extent = mappings_extent(number);
    uint64_t first = max_u64(number & ~(pages - 1), extent.first);
    uint64_t end = min_u64(round_up(number + 1, pages), extent.first + extent.count);
    return (struct page_span){(uint32_t)first, (uint32_t)(end - first)};
}

static uint64_t count_open(struct page_span span, enum access access)
{
    uint64_t count = 0;
    for (uint64_t i = 0; i < span.count; i++)
        count += is_open(span.first + i, access);
    return count;
}

static bool is_owned_here(uint64_t number)
{
    uint32_t owner = load_relaxed(&rank.store.array_pages[number].owner);
    return owner ? owner - 1 == rank.store.geometry.node : is_home(&rank.store, page_start(number));
}

/* Whether opening the pages sends nothing. */
static bool are_local(struct page_span span)
{
    for (uint64_t number = span.first; number < span.first + span.count; number++)
        if (!is_owned_here(number) ||
            (load_relaxed(&rank.store.array_pages[number].flags) & ARRAY_SHADOWED))
            return false;
    return true;
}

/* The more often a region traps in one phase, the more of it opens. */
static uint64_t pages_for_stray(uint64_t number)
{
    struct array_mapping *region = mapping_of(region_first_page(number));
    uint8_t barrier = (uint8_t)load_relaxed(&rank.slot->barriers);
    uint64_t faults = region->strayed_at == barrier ? region->stray_faults : 0;
    region->stray_faults = (uint8_t)min_u64(faults + 1, STRAY_FAULTS_MAX);
    region->strayed_at = barrier;
    return min_u64((uint64_t)1 << faults / 2, page_at(REGION_BYTES));
}

/* The largest window that is mostly open already. This node's own pages say nothing about how much
 * of another's are used, so only those like the page count. */
static uint64_t pages_for_density(uint64_t number, enum access access)
{
    bool is_own = is_owned_here(number);
    for (uint64_t pages = page_at(REGION_BYTES); pages >= DENSE_WINDOW_PAGES_MIN; pages /= 2) {
        struct page_span window = window_around(number, pages);
        int64_t surplus = 0;
        for (uint64_t at = window.first; at < window.first + window.count; at++)
            surplus += is_owned_here(at) != is_own ? 0 : is_open(at, access) ? 1 : -1;
        if (surplus > 0)
            return pages;
    }
    return 1;
}

/* A rank that has all of one region of its node open will probably use all of the next. */
static bool follows_full_region(uint64_t number, enum access access)
{
    uint64_t before = region_first_page(number) - 1;
    if (region_first_page(number) == 0 || !page_is_mapped(before))
        return false;
    struct page_span extent = mappings_extent(before);
    return count_open(extent, access) == extent.count;
}

static bool is_one_array(uint64_t number, uint64_t other)
{
    uint64_t first = page_start(min_u64(number, other));
    uint64_t last = page_start(max_u64(number, other));
    if ((last - first) >> PARTITION_SHIFT > STRIDE_PARTITIONS_MAX)
        return false;
    while (first < last && is_array(&rank.store, first))
        first += PARTITION_BYTES;
    return first >= last;
}

static bool was_fetched(uint64_t number)
{
    return load_relaxed(&rank.store.array_pages[number].flags) &
           (ARRAY_VALID | ARRAY_UNTRACKED | ARRAY_DROPPED);
}

/* A program that reads another block in each phase probably reads it as it did the last, which
 * began at `before`. What opens so may not be needed, so now and then traps must show that anew. */
static bool want_block_like_last(uint64_t number, page_taker *want)
{
    uint64_t before = first_trap.number;
    if (is_owned_here(number) || first_trap.barrier == load_relaxed(&rank.slot->barriers))
        return false;
    first_trap.number = number;
    first_trap.barrier = load_relaxed(&rank.slot->barriers);
    if (mapping_of(number)->losses > 1 || array_page_is_valid(&rank.store, number) ||
        !is_one_array(before, number) || ++first_trap.repeats % BLOCK_REPEATS_MAX == 0)
        return false;
    uint64_t most =
        min_u64(max_u64(before, number) - min_u64(before, number), page_at(REGION_BYTES));
    uint64_t pages = 0;
    want(number);
    for (uint64_t i = 1, gap = 0;
         i < most && gap < BLOCK_GAP_PAGES_MAX && is_array(&rank.store, page_start(before + i)) &&
         !is_owned_here(before + i);
         i++) {
        gap = was_fetched(before + i) ? 0 : gap + 1;
        if (gap == 0 && !want(number + i))
            break;
        pages += gap == 0;
    }
    return pages >= LONG_RUN_PAGES;
}

static void want_all(struct page_span span, page_taker *want)
{
    for (uint64_t i = 0; i < span.count; i++)
        want(span.first + i);
}

struct page_span prefetch_choose(uint64_t offset, enum access access, page_taker *want)
{
    uint64_t number = page_at(offset);
    struct page_span extent = mappings_extent(number);
    struct page_span none = {0};
    if (arrays.grants[number].former < access && follows_full_region(number, access) &&
        are_local(extent)) {
        want_all(extent, want);
        return none;
    }
    if (access == ACCESS_READ && want_block_like_last(number, want))
        return none;
    if (recurrence_lost_together(number, number, access)) {
        want(number);
        want_lost_with(number, access, want);
        return none;
    }
    if (want_former_run(number, access, want) >= LONG_RUN_PAGES)
        return none;
    struct stream *stream = continued_stream(offset, access);
    if (stream)
        return follow_stream(stream, offset, want);
    want_all(window_around(number, pages_for_density(number, access)), want);
    if ((stream = next_column(number, access)))
        return follow_stream(stream, stream->last, want);
    if ((stream = new_stream(offset, access)))
        return follow_stream(stream, offset, want);
    start_stream((struct stream){offset, offset, .access = access});
    want_all(window_around(number, pages_for_stray(number)), want);
    return none;
}
