#include "dsm/base/diff.h"
#include "dsm/node/service.h"
#include "dsm/storage/disk/access.h"
#include "dsm/storage/segments.h"
#include "dsm/storage/storage.h"
#include "dsm/store/pages.h"

#include <inttypes.h>
#include <string.h>

static void announce(struct node *node, enum recovery_stage stage, const void *bytes, size_t size)
{
    ASSERT(stage == node->storage->recovery.reached + 1);
    node->storage->recovery.reached = stage;
    for (uint32_t peer = 0; peer < node->nodes; peer++)
        node_tell(node, peer, MESSAGE_RECOVERY, stage, bytes, size);
}

struct recovery_offer recovery_offer_of(const struct volume *volume,
                                        const struct log_extent *extent)
{
    return (struct recovery_offer){
        .identity = volume->head.identity,
        .through_seq = extent->through_seq,
        .floor_seq = extent->durable_seq,
        .generation = extent->generation,
        .offset = extent->offset,
    };
}

int recovery_start(struct node *node)
{
    struct recovery *recovery = &node->storage->recovery;
    const struct volume *volume = &node->storage->volume;
    recovery->offers = allocate_zeroed(node->nodes * sizeof *recovery->offers);
    int result = volume->exists ? replay_log(volume, NULL, NULL, &recovery->extent) : DSM_OK;
    struct recovery_offer *offer = &recovery->offers[node->self];
    *offer = recovery_offer_of(volume, &recovery->extent);
    offer->new_identity = files_new_identity();
    offer->base = node->store.geometry.base;
    return result;
}

void recovery_close(struct recovery *recovery)
{
    free(recovery->offers);
}

bool recovery_on_stage(struct node *node, uint32_t peer, const struct message *message,
                       size_t words)
{
    uint32_t stage = message->recovery_stage;
    size_t size = stage == RECOVERY_AGREED ? sizeof(struct recovery_offer) : 0;
    if (stage >= RECOVERY_STAGES || words * WORD != size)
        return false;
    memcpy(&node->storage->recovery.offers[peer], message->words, size);
    node->storage->recovery.arrivals[stage]++;
    return true;
}

/* A node whose heap the most nodes share, of those that have committed anything. */
static uint32_t find_majority(const struct node *node)
{
    const struct recovery_offer *offers = node->storage->recovery.offers;
    uint32_t majority = NO_NODE;
    uint32_t most = 0;
    for (uint32_t i = 0; i < node->nodes; i++) {
        uint32_t votes = 0;
        for (uint32_t j = 0; offers[i].through_seq > 0 && j < node->nodes; j++)
            votes += offers[j].identity == offers[i].identity;
        majority = votes > most ? i : majority;
        most = votes > most ? votes : most;
    }
    return majority;
}

static int check_members(const struct node *node, uint32_t majority)
{
    const struct recovery_offer *offers = node->storage->recovery.offers;
    const char *heap = node->storage->volume.heap;
    for (uint32_t i = 0; i < node->nodes; i++) {
        if (!offers[i].identity)
            return fail(DSM_ENOENT,
                        "%s/node-%u is missing or empty, and node-%u holds the rest of a heap. "
                        "Restore that folder, or list the hosts in the order that made the heap.",
                        heap, i, majority);
        if (offers[i].identity != offers[majority].identity)
            return fail(DSM_EINVAL,
                        "%s/node-%u is from another heap than node-%u. Put the right folder back.",
                        heap, i, majority);
    }
    return DSM_OK;
}

int recovery_find_last_commit(const char *heap, const struct recovery_offer *offers, uint32_t nodes,
                              uint64_t *last_seq)
{
    uint32_t shortest = 0;
    uint64_t needed_seq = 0;
    for (uint32_t i = 0; i < nodes; i++) {
        shortest = offers[i].through_seq < offers[shortest].through_seq ? i : shortest;
        needed_seq = max_u64(needed_seq, offers[i].floor_seq);
    }
    *last_seq = offers[shortest].through_seq;
    if (*last_seq >= needed_seq)
        return DSM_OK;
    return fail(DSM_EIO,
                "%s/node-%u/%s ends at offset %" PRIu64 " with commit %" PRIu64
                ", but it once held "
                "commit %" PRIu64 ". It is damaged there, or that folder is an older copy. Restore "
                "every node's folder from one backup.",
                heap, shortest, log_file_name(offers[shortest].generation), offers[shortest].offset,
                *last_seq, needed_seq);
}

/* Nothing was ever committed, so what a crash left of an earlier attempt does not matter. */
static int create_heap(struct node *node)
{
    struct volume *volume = &node->storage->volume;
    const struct recovery_offer *offers = node->storage->recovery.offers;
    const struct geometry *geometry = &node->store.geometry;
    if (volume->read_only && !volume->exists)
        return fail(DSM_ENOENT, "there is no heap in %s. dsmrun --heap makes one.", volume->heap);
    for (uint32_t i = 0; i < node->nodes; i++)
        if (offers[i].base != geometry->base)
            return fail(DSM_EINVAL,
                        "%s holds a heap that was begun with another --heap-size, and "
                        "is empty. Remove it.",
                        volume->heap);
    volume->head.identity = offers[0].new_identity;
    if (volume->exists)
        return DSM_OK;
    volume->head = (struct checkpoint_head){
        .page_shift = geometry->page_shift,
        .identity = volume->head.identity,
        .base = geometry->base,
        .range = geometry->image_range,
        .node = node->self,
        .nodes = node->nodes,
        .generation = 1,
    };
    return volume_create(volume);
}

static int agree(struct node *node)
{
    uint32_t majority = find_majority(node);
    if (majority == NO_NODE)
        return create_heap(node);
    struct recovery *recovery = &node->storage->recovery;
    int result = check_members(node, majority);
    if (result != DSM_OK)
        return result;
    return recovery_find_last_commit(node->storage->volume.heap, recovery->offers, node->nodes,
                                     &recovery->last_seq);
}

/* The store may hold later commits in part, since those will be repeated too. */
static void redo_change(struct node *node, const struct entry *entry, uint64_t seq)
{
    const struct store *store = &node->store;
    if (entry->kind == ENTRY_RESET) {
        pages_reset(store, entry->offset >> store->geometry.page_shift,
                    entry->length >> store->geometry.page_shift, seq);
        return;
    }
    uint8_t *to =
        (entry->kind == ENTRY_DIRECTORY ? (uint8_t *)store->directory : store->home_pages) +
        entry->offset;
    pager_load(node, segment_number(store, to));
    segments_touch(store, to, entry->length);
    if (entry->kind == ENTRY_WRITE)
        diff_merge(to, entry_bytes(entry), entry_masks(entry), entry->length / WORD);
    else
        memcpy(to, entry_bytes(entry), entry->length);
}

static void redo(struct node *node, const struct entry *entry, uint64_t seq)
{
    if (entry->kind == ENTRY_NOTE) {
        node_service.recovery.replay(node->service, entry_bytes(entry), entry->length, seq);
    } else if (entry->kind != ENTRY_END) {
        node_latch(node);
        redo_change(node, entry, seq);
        node_unlatch(node);
    }
    pager_make_room(node);
}

static int redo_record(const struct record_head *record, void *context)
{
    struct node *node = context;
    const struct storage *storage = node->storage;
    struct packed_entries entries = record_entries(record);
    node->counters[COUNT_REPLAYED_BYTES] += record->bytes;
    for (uint64_t seq = record->after_seq + 1;
         entries.bytes_left > 0 && seq <= storage->recovery.last_seq;) {
        const struct entry *entry = packed_next(&entries);
        if (!entry || !entry_is_valid(&node->store, entry, seq) ||
            (!entry_has_bytes(entry) && entry->kind != ENTRY_RESET && entry->kind != ENTRY_END))
            return report_damage(volume_path(&storage->volume, log_file_name(record->generation)),
                                 (uint64_t)record->block * DISK_BLOCK, "an entry makes no sense");
        if (seq > storage->volume.head.redo_seq)
            redo(node, entry, seq);
        seq += entry->kind == ENTRY_END;
    }
    return DSM_OK;
}

static int restore(struct node *node)
{
    struct volume *volume = &node->storage->volume;
    struct checkpoint_head *image = volume->image;
    if (volume->head.base != node->store.geometry.base ||
        volume->head.range != node->store.geometry.image_range)
        return report_damage(volume_path(volume, FILE_CHECKPOINT),
                             offsetof(struct checkpoint_head, base), "no heap has those addresses");
    /* Another descriptor, so that ranks can only read. */
    int segments = files_open(volume->folder_fd, FILE_SEGMENTS, FILES_READ_SHARED);
    if (segments < 0)
        return volume_fail(volume, "open", FILE_SEGMENTS, segments);
    stored_pages.open(&node->store, segments);
    int result = volume_check(volume, VOLUME_SEGMENTS);
    if (result == DSM_OK)
        result = pager_restore(node, image);
    if (result == DSM_OK && node->storage->recovery.verifies)
        result = pager_verify(node);
    if (result == DSM_OK &&
        !node_service.recovery.restore(node->service, image ? checkpoint_words(image) : NULL,
                                       volume->head.service_words))
        result = report_damage(volume_path(volume, FILE_CHECKPOINT),
                               checkpoint_size(&volume->head) - volume->head.service_words * WORD,
                               "the collector's state makes no sense");
    free(volume->image);
    volume->image = NULL;
    return result;
}

/* Locks went with the ranks that held them. */
static void start_at(struct node *node, uint64_t seq)
{
    const struct store *store = &node->store;
    file_discard(store, file_at(store, store->directory), offsetof(struct directory, homes));
    node->control->settings.first_seq = seq;
    atomic_store(&node->control->tail.seq, seq);
    atomic_store(&node->control->head.seq, seq);
    if (load_relaxed(&node->control->token.is_here))
        shipping_start(node);
    node_service.recovery.resume(node->service);
}

static int replay(struct node *node)
{
    struct storage *storage = node->storage;
    struct recovery *recovery = &storage->recovery;
    const struct checkpoint_head *head = &storage->volume.head;
    int result = restore(node);
    if (result == DSM_OK && recovery->extent.has_records && recovery->last_seq > head->redo_seq)
        result = replay_log(&storage->volume, redo_record, node, &(struct log_extent){0});
    if (result != DSM_OK)
        return result;
    start_at(node, recovery->last_seq);
    /* An older release must refuse the heap before the log holds anything that it would misread. */
    bool is_settled =
        !recovery->extent.has_records && recovery->last_seq > 0 && head->version == FORMAT_VERSION;
    wal_start_at(node, recovery->last_seq, head->generation + (is_settled ? 0 : LOG_FILES));
    if (!is_settled && storage_writes(storage))
        checkpoint_after_recovery(node);
    /* Recovery would not find the records of a log that no checkpoint leads to. */
    return storage->checkpoint.postponements > 0 ? DSM_EIO : DSM_OK;
}

int recovery_replay_alone(struct node *node, uint64_t last_seq)
{
    struct storage *storage = node->storage;
    ASSERT(storage->recovery.reached == RECOVERY_STARTING && storage_writes(storage));
    storage->recovery.last_seq = last_seq;
    int result = replay(node);
    return result == DSM_OK && storage->failed ? fail(DSM_EIO, "%s", node->control->durable.failure)
                                               : result;
}

static int enter(struct node *node, enum recovery_stage stage)
{
    const struct recovery_offer offer = node->storage->recovery.offers[node->self];
    if (stage == RECOVERY_AGREED && node->storage->volume.write_error)
        storage_declare_read_only(node);
    int result = stage == RECOVERY_REPLAYED ? replay(node) : DSM_OK;
    if (result == DSM_OK && node->state == NODE_RUNNING)
        announce(node, stage, &offer, stage == RECOVERY_AGREED ? sizeof offer : 0);
    return result;
}

bool recovery_step(struct node *node)
{
    struct recovery *recovery = &node->storage->recovery;
    enum recovery_stage next = recovery->passed + 1;
    int result = DSM_OK;
    if (recovery->reached < next) {
        if (next == RECOVERY_SWEPT && !node_service.recovery.is_recovered(node->service))
            return false;
        result = enter(node, next);
    } else {
        if (recovery->arrivals[next] < node->nodes)
            return false;
        result = next == RECOVERY_AGREED ? agree(node) : DSM_OK;
        recovery->passed = result == DSM_OK ? next : recovery->passed;
    }
    if (result != DSM_OK)
        node_fail(node, result, "%s", dsm_last_error());
    return true;
}
