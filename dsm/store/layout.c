#include "dsm/store/layout.h"

#include "dsm/base/limits.h"
#include "dsm/base/memory.h"
#include "dsm/store/arrays.h"
#include "dsm/store/log.h"
#include "dsm/store/parts.h"
#include "dsm/store/pending.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

/* The first is free under PIE, the sanitizers and Valgrind; the second holds far more. */
#define BASE_USUAL ((uint64_t)0x550000000000)
#define RANGE_USUAL (256 * GIB)
#define BASE_LARGE ((uint64_t)0x200000000000)
#define RANGE_LARGE (8192 * GIB)
#define RANGE_MIN (16 * MIB)
#define SMALL_HEAP_BYTES (256 * MIB)
/* Between the two heaps: for a store that spans more addresses than the process may reserve. */
#define SPARE_ADDRESSES_START ((uintptr_t)0x300000000000)
#define SPARE_ADDRESSES_END ((uintptr_t)0x500000000000)

/* A commit that replaces every reference in the heap is this many times its size, with its undo
 * records and link operations. Where a limit leaves the process fewer addresses than SCARCE_FACTOR
 * times the heap, the log has room only for one that replaces all of its plain data. */
enum { COMMIT_FACTOR = 7, PLAIN_COMMIT_FACTOR = 3, SCARCE_FACTOR = 40 };
#define LOG_RESERVED_MIN (32 * MIB)
/* Stacks, malloc's arenas, and the tables whose size is fixed. */
#define OTHER_BYTES (192 * MIB)

/* The node of this process, whose mapping a rank here shares. */
static struct {
    uint64_t mapping_id;
    uint8_t *start;
} own_node;

uint64_t layout_image_range(uint64_t range)
{
    return range <= RANGE_USUAL ? RANGE_USUAL : RANGE_LARGE;
}

static uint64_t range_for(uint64_t heap_size)
{
    return heap_size < SMALL_HEAP_BYTES
               ? max_u64(round_up(heap_size / 2 * 5, HUGE_PAGE_BYTES), RANGE_MIN)
               : power_of_two_at_least(4 * heap_size);
}

uint32_t layout_log_bytes_max(const struct options *options, const struct heap_extent *extent)
{
    uint64_t bytes = min_u64(max_u64(options->heap_size, extent->used_bytes) / 2, LOG_BYTES_MAX);
    if (options->cache_size)
        bytes = min_u64(bytes, options->cache_size / 4);
    return (uint32_t)max_u64(bytes, LOG_BYTES_MIN);
}

/* No other node needs to know the log's size. Only a node's own ranks wait when its log is long, so
 * one among others takes a wide margin where addresses are free. */
static uint64_t log_bytes_for(const struct options *options, const struct heap_extent *extent,
                              uint32_t nodes)
{
    uint64_t memory = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t heap_bytes = max_u64(options->heap_size, extent->used_bytes);
    bool is_tight = heap_bytes < SMALL_HEAP_BYTES && (nodes == 1 || limits_count_addresses());
    bool is_scarce = is_tight && limits_address_bytes() / SCARCE_FACTOR < heap_bytes;
    uint64_t commit_bytes = (is_scarce ? PLAIN_COMMIT_FACTOR : COMMIT_FACTOR) * heap_bytes;
    uint64_t margin = is_tight ? 2 * (uint64_t)layout_log_bytes_max(options, extent) : GIB;
    return power_of_two_at_least(
        max_u64(min_u64(commit_bytes, 2 * memory) + margin, LOG_RESERVED_MIN));
}

struct geometry layout_choose(const struct options *options, const struct heap_extent *extent,
                              uint32_t nodes)
{
    bool stored = options->heap[0];
    uint64_t most =
        extent->image_range ? extent->image_range : layout_image_range(options->heap_size);
    uint64_t growth_range = min_u64(range_for(options->heap_size), most);
    /* The last partition stays unused. */
    uint64_t range = min_u64(
        max_u64(growth_range, round_up(extent->used_bytes + PARTITION_BYTES, HUGE_PAGE_BYTES)),
        most);
    /* A table of backlinks may be four times as large as its references. */
    uint64_t backpack_bytes =
        stored ? min_u64(extent->backpack_bytes + max_u64(2 * range, 4 * extent->used_bytes), most)
               : (limits_count_addresses() ? 2 : 4) * range;
    return (struct geometry){
        .base = most == RANGE_USUAL ? BASE_USUAL : BASE_LARGE,
        .range = range,
        .image_range = stored ? most : range,
        .growth_range = growth_range,
        .backpack_bytes = round_up(backpack_bytes, PARTITION_BYTES),
        .log_chunks = log_bytes_for(options, extent, nodes) / LOG_CHUNK_BYTES,
        .page_shift = (uint32_t)__builtin_ctzl((unsigned long)sysconf(_SC_PAGESIZE)),
        .stored = stored,
    };
}

uint64_t layout_service_directory(uint64_t image_range)
{
    return round_up(sizeof(struct directory) + (image_range >> PARTITION_SHIFT) * sizeof(uint16_t),
                    PARTITION_BYTES);
}

/* Parts come in the order of their starts. Those that touch become one. */
static void add_part(struct store_parts *parts, uint64_t start, uint64_t size)
{
    uint64_t end = round_up(start + size, PARTITION_BYTES);
    start -= start % PARTITION_BYTES;
    if (parts->count == 0 || parts->items[parts->count - 1].end < start) {
        ASSERT(parts->count < COUNT_OF(parts->items));
        parts->items[parts->count++] = (struct store_part){start, end};
    }
    parts->items[parts->count - 1].end = max_u64(parts->items[parts->count - 1].end, end);
}

/* The table of "The image" in docs/format.md. */
static struct store_parts image_parts(const struct store *store)
{
    const struct geometry *geometry = &store->geometry;
    uint64_t partitions = geometry->range >> PARTITION_SHIFT;
    uint64_t service = layout_service_directory(geometry->image_range);
    uint64_t slot_bits = service + SERVICE_FIXED_BYTES +
                         (geometry->image_range >> PARTITION_SHIFT) * BLOCK_RECORD_BYTES;
    uint64_t kept = store->directory_bytes;
    struct store_parts parts = {0};
    if (geometry->range == geometry->image_range) {
        add_part(&parts, 0,
                 kept + (geometry->stored ? SERVICE_PAGES_RANGES + 1 : 1) * geometry->range);
        return parts;
    }
    add_part(&parts, 0, sizeof(struct directory) + partitions * sizeof(uint16_t));
    add_part(&parts, service, SERVICE_FIXED_BYTES + partitions * BLOCK_RECORD_BYTES);
    add_part(&parts, slot_bits, partitions * (SERVICE_PARTITION_BYTES - BLOCK_RECORD_BYTES));
    add_part(&parts, kept, partitions * MARKS_PARTITION_BYTES);
    add_part(&parts, kept + geometry->image_range / 2, partitions * MARKING_PARTITION_BYTES);
    add_part(&parts, kept + geometry->image_range, geometry->backpack_bytes);
    add_part(&parts, kept + SERVICE_PAGES_RANGES * geometry->image_range, geometry->range);
    return parts;
}

static void *place(uint8_t *start, size_t *used, size_t size)
{
    size_t at = *used;
    *used += round_up(size, PARTITION_BYTES);
    return start ? start + at : NULL;
}

/* Of the segments in the image's parts: the lists, and then the records. */
static void place_segments(struct store *store, uint8_t *start, size_t *used,
                           struct store_parts *mapped)
{
    const struct store_parts *image = &store->image_parts;
    store->source = &stored_pages;
    store->cache.count = 0;
    for (size_t i = 0; i < image->count; i++)
        store->cache.count += (image->items[i].end - image->items[i].start) >> PARTITION_SHIFT;
    store->cache.lists = place(start, used, SEGMENT_LISTS * store->cache.count * sizeof(uint32_t));
    add_part(mapped, 0, *used);
    for (size_t i = 0; i < image->count; i++) {
        uint64_t from = (image->items[i].start >> PARTITION_SHIFT) * SEGMENT_RECORD_BYTES;
        uint64_t to = (image->items[i].end >> PARTITION_SHIFT) * SEGMENT_RECORD_BYTES;
        add_part(mapped, *used + from, to - from);
    }
    store->cache.segments =
        place(start, used,
              (image->items[image->count - 1].end >> PARTITION_SHIFT) * SEGMENT_RECORD_BYTES);
}

/* With no `start` it only finds the sizes. Returns the parts of the file to map. */
static struct store_parts lay_out(struct store *store, uint8_t *start)
{
    const struct geometry *geometry = &store->geometry;
    uint64_t partitions = geometry->range >> PARTITION_SHIFT;
    uint64_t pages = geometry->range >> geometry->page_shift;
    size_t shared_bytes = layout_service_directory(geometry->image_range);
    size_t service_bytes =
        SERVICE_FIXED_BYTES + (geometry->image_range >> PARTITION_SHIFT) * SERVICE_PARTITION_BYTES;
    uint64_t has_arrays = geometry_has_arrays(geometry);
    struct store_parts mapped = {0};
    size_t used = 0;
    store->page_bytes = (uint64_t)1 << geometry->page_shift;
    store->directory_bytes = shared_bytes + round_up(service_bytes, PARTITION_BYTES);
    store->image_parts = image_parts(store);
    store->control =
        place(start, &used, sizeof(struct control) + geometry->slots * sizeof(struct slot));
    store->groups = place(start, &used, groups_max(geometry) * sizeof *store->groups);
    store->parts = place(start, &used, parts_area_bytes(geometry));
    store->service_area =
        place(start, &used, SERVICE_LOCAL_BYTES + partitions * SERVICE_PARTITION_BYTES);
    store->pages = place(start, &used, pages * sizeof *store->pages);
    store->array_pages = place(start, &used, has_arrays * pages * sizeof *store->array_pages);
    store->array_partitions =
        place(start, &used, has_arrays * partitions * sizeof *store->array_partitions);
    store->thin_words = place(start, &used, LOCK_TABLE_ENTRIES * sizeof *store->thin_words);
    store->leases = place(start, &used, lease_units(geometry) * sizeof *store->leases);
    store->lessees = place(start, &used, geometry->ranks * sizeof *store->lessees);
    store->rings = place(start, &used, (size_t)ring_count(geometry) * RING_BYTES);
    store->reset_seqs = place(start, &used, partitions * sizeof *store->reset_seqs);
    store->chunk_at = place(start, &used, geometry->log_chunks * sizeof *store->chunk_at);
    store->free_chunks = place(start, &used, geometry->log_chunks * sizeof *store->free_chunks);
    used = round_up(used, HUGE_PAGE_BYTES);
    store->log = place(start, &used, geometry->log_chunks * LOG_CHUNK_BYTES);
    if (geometry->stored)
        place_segments(store, start, &used, &mapped);
    /* So that the home pages start on a huge page. */
    used = round_up(used + store->directory_bytes, HUGE_PAGE_BYTES) - store->directory_bytes;
    if (geometry->range == geometry->image_range)
        mapped = (struct store_parts){.count = 1, .items = {{0, used}}};
    for (size_t i = 0; i < store->image_parts.count; i++) {
        struct store_part part = store->image_parts.items[i];
        bool is_service_part =
            part.start >= store->directory_bytes && i + 1 < store->image_parts.count;
        if (!is_service_part || !store->is_in_rank) /* only the node uses the service pages */
            add_part(&mapped, used + part.start, part.end - part.start);
    }
    store->directory = place(start, &used, shared_bytes);
    store->service_directory = place(start, &used, service_bytes);
    store->service_pages =
        place(start, &used, geometry->stored ? SERVICE_PAGES_RANGES * geometry->image_range : 0);
    store->home_pages = place(start, &used, geometry->range);
    store->mapped_bytes = used;
    return mapped;
}

void layout_measure(struct store *store)
{
    lay_out(store, NULL);
}

static void unmap_parts(uint8_t *start, const struct store_parts *parts, size_t count)
{
    for (size_t i = 0; i < count; i++)
        sparse_release(start + parts->items[i].start, parts->items[i].end - parts->items[i].start);
}

/* DSM_RETRY means that something else is mapped there. */
static int map_parts(const struct store *store, uint8_t *start, const struct store_parts *parts)
{
    for (size_t i = 0; i < parts->count; i++) {
        struct store_part part = parts->items[i];
        if (sparse_map_file(start + part.start, part.end - part.start, PROT_READ | PROT_WRITE,
                            store->fd, part.start, "the node's memory"))
            continue;
        int cause = errno;
        unmap_parts(start, parts, i);
        return cause == EEXIST ? DSM_RETRY : DSM_ENOMEM;
    }
    return DSM_OK;
}

/* Where the kernel would put the whole store, on a huge page; NULL if a limit forbids asking. */
static uint8_t *suggested_start(const struct store *store)
{
    size_t size = store->mapped_bytes + HUGE_PAGE_BYTES;
    void *probe = mmap(NULL, size, PROT_NONE, MAP_SHARED | MAP_NORESERVE, store->fd, 0);
    if (probe == MAP_FAILED)
        return NULL;
    munmap(probe, size);
    return (uint8_t *)round_up((uintptr_t)probe, HUGE_PAGE_BYTES);
}

/* A rank has its view, an alias of it and shadows, and a node its backpacks. The tables of both
 * take less than one range more. A small log may grow fourfold under a higher limit. */
static void expect_addresses(const struct geometry *geometry, const struct store_parts *parts)
{
    uint64_t bytes = 4 * geometry->range + OTHER_BYTES;
    uint64_t log_bytes = geometry->log_chunks * LOG_CHUNK_BYTES;
    if (geometry->range < range_for(SMALL_HEAP_BYTES))
        bytes += 3 * log_bytes;
    for (size_t i = 0; i < parts->count; i++)
        bytes += parts->items[i].end - parts->items[i].start;
    limits_expect(bytes + (geometry->stored ? 0 : geometry->backpack_bytes),
                  geometry->range == geometry->growth_range && geometry->range > RANGE_MIN);
}

static int map(struct store *store)
{
    struct store_parts parts = lay_out(store, NULL);
    expect_addresses(&store->geometry, &parts);
    uint8_t *start = suggested_start(store);
    int result = start ? map_parts(store, start, &parts) : DSM_RETRY;
    for (uintptr_t at = SPARE_ADDRESSES_START;
         result == DSM_RETRY && at + store->mapped_bytes <= SPARE_ADDRESSES_END;
         at += RANGE_USUAL) {
        start = (uint8_t *)at;
        result = map_parts(store, start, &parts);
    }
    if (result != DSM_OK)
        return DSM_ENOMEM;
    lay_out(store, start);
    return DSM_OK;
}

int layout_map_as_node(struct store *store)
{
    int result = map(store);
    if (result != DSM_OK)
        return result;
    own_node.start = (uint8_t *)store->control;
    own_node.mapping_id = store->control->settings.mapping_id =
        hash_u64(hash_u64(clock_ns() + (uintptr_t)store->control) + (uint64_t)getpid());
    return DSM_OK;
}

int layout_map_as_rank(struct store *store)
{
    uint64_t mapping_id;
    file_read(store, &mapping_id, offsetof(struct control, settings.mapping_id), sizeof mapping_id);
    store->is_in_rank = true;
    store->shares_mapping = own_node.start && own_node.mapping_id == mapping_id;
    if (!store->shares_mapping)
        return map(store);
    lay_out(store, own_node.start);
    return DSM_OK;
}

void layout_unmap(const struct store *store)
{
    if (!store->control || store->shares_mapping)
        return;
    struct store copy = *store;
    struct store_parts parts = lay_out(&copy, NULL);
    if (own_node.start == (uint8_t *)store->control)
        own_node.start = NULL;
    unmap_parts((uint8_t *)store->control, &parts, parts.count);
}
