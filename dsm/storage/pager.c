#include "dsm/base/diff.h"
#include "dsm/storage/disk/access.h"
#include "dsm/storage/segments.h"
#include "dsm/storage/storage.h"

enum {
    LOOKS_A_STEP = 256,
    EVICTIONS_A_STEP = 8,
    PUNCHES_A_STEP = 4,
    SLACK_SEGMENTS = TUNABLE(SLACK_SEGMENTS, 16)
};

void pager_open(struct node *node, uint64_t cache_size)
{
    struct pager *pager = &node->storage->pager;
    pager->generation = 1;
    node->control->cache.segments_max = NEVER;
    pager->segments_max = cache_size ? cache_size >> SEGMENT_SHIFT : NEVER;
    /* Commits go on while the node evicts, until they are this far ahead. */
    if (cache_size && !node->storage->volume.read_only)
        node->control->cache.segments_max =
            pager->segments_max + max_u64(pager->segments_max / 16, SLACK_SEGMENTS);
}

void pager_close(struct pager *pager)
{
    array_free(&pager->places);
    array_free(&pager->free);
}

static bool is_current(const struct node *node, size_t index)
{
    uint32_t number = node->storage->pager.places.items[index].segment;
    return load_relaxed(&node->store.cache.segments[number].place) == index + 1;
}

static void grow_to(struct pager *pager, uint64_t count)
{
    while (pager->places.count < count)
        *array_push(&pager->places) = (struct file_place){.state = PLACE_TAKEN};
}

int pager_restore(struct node *node, struct checkpoint_head *image)
{
    const struct store *store = &node->store;
    struct storage *storage = node->storage;
    uint64_t file_bytes = storage->volume.files[VOLUME_SEGMENTS].left.size;
    grow_to(&storage->pager, round_up(file_bytes, SEGMENT_BYTES) >> SEGMENT_SHIFT);
    for (uint64_t i = 0; image && i < image->segments; i++) {
        const struct segment_record *record = &checkpoint_segments(image)[i];
        if (!store_maps_image(store, (uint64_t)record->segment << SEGMENT_SHIFT, SEGMENT_BYTES) ||
            record->place == 0 || record->blocks > SEGMENT_BYTES / DISK_BLOCK)
            return report_damage(volume_path(&storage->volume, FILE_CHECKPOINT),
                                 sizeof *image + i * sizeof *record, "no segment can be like that");
        if (place_in_file(record->place) + (uint64_t)record->blocks * DISK_BLOCK > file_bytes)
            return report_damage(store->control->cache.path, file_bytes, "the file ends too soon");
        store->cache.segments[record->segment] =
            (struct segment){.checksum = record->checksum,
                             .place = record->place,
                             .blocks = (uint8_t)record->blocks};
        storage->pager.places.items[record->place - 1] =
            (struct file_place){record->segment, PLACE_TAKEN, true};
        if (!segment_is_resident(store, record->segment))
            continue;
        if (segment_read_stored(store, record->segment) != DSM_OK)
            return DSM_EIO;
        node_latch(node);
        segment_admit(store, record->segment, 0);
        node_unlatch(node);
    }
    pager_thaw(node);
    return DSM_OK;
}

int pager_verify(struct node *node)
{
    const struct pager *pager = &node->storage->pager;
    int result = DSM_OK;
    for (size_t i = 0; result == DSM_OK && i < pager->places.count; i++)
        if (is_current(node, i))
            result = segment_read_stored(&node->store, pager->places.items[i].segment);
    return result;
}

/* To the ranks, an open commit of the node's then looks like one that has come in part from the
 * token's holder. So none of them commits, and the death of one rolls nothing back. */
static uint32_t fetch_with_latch_released(struct node *node, uint64_t number)
{
    struct control *control = node->control;
    bool has_token = atomic_exchange(&control->token.is_here, false);
    node_unlatch(node);
    uint32_t load_count = segment_fetch(&node->store, number);
    node_latch(node);
    atomic_store(&control->token.is_here, has_token);
    event_notify_after_fence(&control->queue.event);
    return load_count;
}

void pager_load(struct node *node, uint64_t number)
{
    const struct store *store = &node->store;
    const struct segment *segment = &store->cache.segments[number];
    bool was_latched = latch_is_mine;
    while (!segment_is_in_memory(segment)) {
        uint32_t load_count = load_acquire(&segment->load_count);
        if (segment_is_on_disk(segment))
            load_count = was_latched ? fetch_with_latch_released(node, number)
                                     : segment_fetch(store, number);
        if (!was_latched)
            node_latch(node);
        segment_admit(store, number, load_count);
        if (!was_latched)
            node_unlatch(node);
    }
}

/* Copies the segment buffer to the file. Returns its place, or 0 if the disk failed. */
static uint32_t store_buffer(struct node *node, uint64_t number, uint32_t place, size_t size)
{
    struct storage *storage = node->storage;
    struct pager *pager = &storage->pager;
    if (!place && pager->free.count > 0)
        place = (uint32_t)array_pop(&pager->free) + 1;
    if (!place)
        grow_to(pager, place = (uint32_t)pager->places.count + 1);
    ASSERT(!pager->places.items[place - 1].in_checkpoint);
    pager->places.items[place - 1] = (struct file_place){(uint32_t)number, PLACE_TAKEN, false};
    pager->has_written = true;
    node->counters[COUNT_SEGMENTS_WRITTEN]++;
    if (volume_write(&storage->volume, VOLUME_SEGMENTS, node->store.cache.buffer, size,
                     place_in_file(place)) != DSM_OK) {
        storage_fail(node);
        return 0;
    }
    node->store.cache.segments[number].generation = pager->generation;
    return place;
}

size_t segment_stored_size(const uint8_t *bytes)
{
    static const uint8_t zeros[DISK_BLOCK];
    size_t size = SEGMENT_BYTES;
    while (size > 0 && diff.equal(bytes + size - DISK_BLOCK, zeros, DISK_BLOCK))
        size -= DISK_BLOCK;
    return size;
}

/* With the latch, no commit is half written, so none that will be rolled back gets to the file. */
static bool take_copy(struct node *node, uint64_t number)
{
    const struct store *store = &node->store;
    struct segment *segment = &store->cache.segments[number];
    node_latch(node);
    bool dirty =
        load_relaxed(&segment->dirty) && load_relaxed(&segment->changes) != CHANGED_DISCARDABLE;
    store_relaxed(&segment->dirty, false);
    if (dirty) {
        store_relaxed(&segment->changes, CHANGED_BY_SERVICE);
        file_read(store, store->cache.buffer, segment_in_store(store, number), SEGMENT_BYTES);
    }
    node_unlatch(node);
    return dirty;
}

bool pager_write_out(struct node *node, uint64_t number)
{
    struct pager *pager = &node->storage->pager;
    struct segment *segment = &node->store.cache.segments[number];
    if (!load_relaxed(&segment->dirty) || !take_copy(node, number))
        return true;
    size_t size = segment_stored_size(node->store.cache.buffer);
    uint64_t checksum = format_checksum(node->store.cache.buffer, size, number);
    uint32_t place = load_relaxed(&segment->place);
    /* The collector calls dirty whatever it reads. */
    if (place ? checksum == load_relaxed(&segment->checksum) : size == 0)
        return true;
    bool writes = storage_writes(node->storage);
    if (writes && size > 0)
        place =
            store_buffer(node, number, segment->generation == pager->generation ? place : 0, size);
    if (!writes || !place) {
        store_relaxed(&segment->dirty, true);
        store_relaxed(&segment->changes, CHANGED_BY_COMMITS);
        return false;
    }
    pager->has_written = true;
    store_relaxed(&segment->checksum, checksum);
    store_relaxed(&segment->blocks, (uint8_t)(size / DISK_BLOCK));
    store_release(&segment->place, size > 0 ? place : 0);
    return true;
}

static bool rank_is_loading(const struct control *control)
{
    uint16_t reserved_by = atomic_load(&control->token.reserved_by);
    return reserved_by && reserved_by != RESERVED_ELSEWHERE &&
           atomic_load(&control->slots[reserved_by - 1].is_loading);
}

/* One move of the clock's hand. Returns whether it freed memory. */
static bool consider_oldest(struct node *node)
{
    const struct store *store = &node->store;
    _Atomic uint64_t *start = &node->control->cache.lists[LIST_CACHED].start;
    uint64_t number = *segment_list_item(store, LIST_CACHED, load_relaxed(start));
    struct segment *segment = &store->cache.segments[number];
    bool spared = atomic_exchange(&segment->used, false) || !pager_write_out(node, number);
    node_latch(node);
    store_relaxed(start, load_relaxed(start) + 1);
    segment->listed = false;
    if (!rank_is_loading(node->control))
        store_relaxed(&segment->pinned, false);
    bool goes = segment_is_in_memory(segment) && !spared && !load_relaxed(&segment->dirty) &&
                !load_relaxed(&segment->pinned);
    if (goes) {
        atomic_fetch_add(&segment->load_count, 1);
        file_discard(store, segment_in_store(store, number), SEGMENT_BYTES);
    } else if (segment_is_in_memory(segment)) {
        segment_enlist(store, number);
    }
    node_unlatch(node);
    return goes;
}

static bool evict_some(struct node *node)
{
    struct control *control = node->control;
    const struct storage *storage = node->storage;
    int evicted = 0;
    for (int looks = 0; looks < LOOKS_A_STEP && evicted < EVICTIONS_A_STEP &&
                        segments_cached(control) > storage->pager.segments_max;
         looks++)
        evicted += consider_oldest(node);
    if ((load_relaxed(&control->queue.commits_held) & HELD_FOR_CACHE) &&
        segments_cached(control) <=
            (storage->pager.segments_max + control->cache.segments_max) / 2) {
        atomic_fetch_and(&control->queue.commits_held, ~(uint32_t)HELD_FOR_CACHE);
        event_notify_after_fence(&control->queue.event);
        return true;
    }
    /* What cannot be written stays. A rank that is loading calls the node when it has finished. */
    return segments_cached(control) > storage->pager.segments_max &&
           (evicted > 0 || (storage_writes(storage) && !rank_is_loading(control)));
}

static bool punch_some(struct node *node)
{
    struct pager *pager = &node->storage->pager;
    struct file_place *places = pager->places.items;
    for (int punches = 0; pager->to_punch > 0 && punches < PUNCHES_A_STEP;) {
        size_t end = pager->to_punch;
        while (pager->to_punch > 0 && places[pager->to_punch - 1].state == PLACE_LOOSE)
            places[--pager->to_punch].state = PLACE_HOLE;
        if (pager->to_punch == end) {
            pager->to_punch--;
            continue;
        }
        if (volume_punch(&node->storage->volume, VOLUME_SEGMENTS,
                         (uint64_t)pager->to_punch << SEGMENT_SHIFT,
                         (uint64_t)(end - pager->to_punch) << SEGMENT_SHIFT) != DSM_OK) {
            storage_fail(node);
            return false;
        }
        punches++;
    }
    return pager->to_punch > 0;
}

bool pager_step(struct node *node)
{
    bool more = evict_some(node);
    return (storage_writes(node->storage) && punch_some(node)) || more;
}

void pager_make_room(struct node *node)
{
    while (segments_cached(node->control) > node->control->cache.segments_max && pager_step(node))
        continue;
}

void pager_prepare_entry(struct node *node, const struct entry *entry)
{
    const struct store *store = &node->store;
    /* Nothing else holds back another node's commits, and each word may load a segment. */
    if (load_relaxed(&node->control->queue.commits_held) & HELD_FOR_CACHE) {
        node_unlatch(node);
        pager_make_room(node);
        node_latch(node);
    }
    if (entry->kind <= ENTRY_FRESH && is_home(store, entry->offset))
        pager_load(node, segment_number(store, store->home_pages + entry->offset));
}

void pager_list_dirty(struct node *node, u64_array *segments)
{
    const struct store *store = &node->store;
    for (enum segment_list list = 0; list < SEGMENT_LISTS; list++) {
        /* From the end, since they are taken from there and neighbours should stay so. */
        uint64_t at = load_acquire(&node->control->cache.lists[list].end);
        while (at > load_relaxed(&node->control->cache.lists[list].start)) {
            uint32_t number = *segment_list_item(store, list, --at);
            if (load_relaxed(&store->cache.segments[number].dirty))
                *array_push(segments) = number;
        }
    }
}

void pager_pack(struct node *node, uint64_t count)
{
    struct pager *pager = &node->storage->pager;
    if (pager->free.count * 2 <= pager->places.count)
        return;
    for (size_t i = pager->places.count; count > 0 && i-- > 0;) {
        if (pager->free.count == 0 || *array_last(&pager->free) > i ||
            !storage_writes(node->storage))
            return;
        if (!is_current(node, i))
            continue;
        uint32_t number = pager->places.items[i].segment;
        struct segment *segment = &node->store.cache.segments[number];
        if (segment_read_stored(&node->store, number) != DSM_OK)
            die("%s", dsm_last_error());
        uint32_t place =
            store_buffer(node, number, 0, (size_t)load_relaxed(&segment->blocks) * DISK_BLOCK);
        if (place)
            store_release(&segment->place, place);
        node->control->cache.places_dropped++;
        count--;
    }
}

/* A place holds one segment at most, and one that is in use is not free. */
static void verify_cache(struct node *node)
{
    const struct pager *pager = &node->storage->pager;
    node_latch(node);
    segments_verify(&node->store);
    node_unlatch(node);
    for (size_t i = 0; i < pager->free.count; i++) {
        uint64_t index = pager->free.items[i];
        ASSERT(index < pager->places.count && (i == 0 || index < pager->free.items[i - 1]));
        ASSERT(!is_current(node, index) && !pager->places.items[index].in_checkpoint);
    }
}

void pager_freeze(struct node *node, byte_array *image)
{
    VERIFY(verify_cache(node));
    struct pager *pager = &node->storage->pager;
    for (size_t i = 0; i < pager->places.count; i++) {
        struct file_place *place = &pager->places.items[i];
        place->in_checkpoint = is_current(node, i);
        if (place->in_checkpoint)
            *(struct segment_record *)array_extend(image, sizeof(struct segment_record)) =
                segment_record_of(&node->store, place->segment);
    }
    pager->generation++;
    pager->has_written = false;
    node->control->cache.places_dropped = 0;
}

void pager_thaw(struct node *node)
{
    struct storage *storage = node->storage;
    struct pager *pager = &storage->pager;
    size_t count = pager->places.count;
    pager->free.count = 0;
    for (size_t i = count; i-- > 0;) {
        struct file_place *place = &pager->places.items[i];
        if (place->in_checkpoint || is_current(node, i))
            continue;
        if (place->state == PLACE_TAKEN)
            place->state = PLACE_LOOSE;
        if (i + 1 == pager->places.count)
            pager->places.count--;
        else
            *array_push(&pager->free) = i;
    }
    pager->to_punch = pager->places.count;
    if (pager->places.count < count && storage_writes(storage) &&
        volume_shorten(&storage->volume, VOLUME_SEGMENTS,
                       (uint64_t)pager->places.count << SEGMENT_SHIFT) != DSM_OK)
        storage_fail(node);
}
