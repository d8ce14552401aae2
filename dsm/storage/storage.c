#include "dsm/storage/storage.h"

#include "dsm/node/service.h"
#include "dsm/storage/extent.h"
#include "dsm/storage/reshard/switch.h"

#include <stdio.h>
#include <string.h>

static int open_storage(struct node *node, struct heap_extent *extent)
{
    const struct options *options = &node->options;
    struct storage *storage = node->storage = allocate_zeroed(sizeof *storage);
    struct volume *volume = &storage->volume;
    int result = options->read_only ? DSM_OK : switch_resume(options->heap, node->self);
    if (result == DSM_OK)
        result = volume_open(volume, options->heap, node->self, node->nodes, options->read_only);
    if (result != DSM_OK || (result = switch_check_current(volume)) != DSM_OK || !volume->exists)
        return result;
    if (options->heap_size > volume->head.range)
        return fail(DSM_EINVAL,
                    "the heap in %s was made with addresses for %lu GiB, and its pointers cannot "
                    "move. Give a --heap-size up to that.",
                    volume->heap, volume->head.range >> 30);
    return extent_read(volume, options->heap_size, extent);
}

static int start(struct node *node)
{
    const struct options *options = &node->options;
    struct storage *storage = node->storage;
    snprintf(node->control->cache.path, sizeof node->control->cache.path, "%s",
             volume_path(&storage->volume, FILE_SEGMENTS));
    storage->flusher = flusher_open(node->store.wake_fd);
    storage->checkpoint.log_bytes = options->checkpoint_size;
    storage->recovery.verifies = options->verify;
    node->is_read_only = storage->volume.read_only;
    node->control->durable.seq = node->is_read_only ? NEVER : 0;
    pager_open(node, options->cache_size);
    int result = wal_open(node);
    return result == DSM_OK ? recovery_start(node) : result;
}

static enum storage_stage stage_of(const struct node *node)
{
    enum recovery_stage passed = node->storage->recovery.passed;
    return passed == RECOVERY_SWEPT    ? STORAGE_OPEN
           : passed >= RECOVERY_AGREED ? STORAGE_AGREED
                                       : STORAGE_STARTING;
}

static void finish(struct node *node)
{
    struct storage *storage = node->storage;
    if (!storage_writes(storage) || storage->recovery.passed < RECOVERY_REPLAYED)
        return;
    atomic_fetch_or(&node->control->queue.commits_held, HELD_FOR_CHECKPOINT);
    if (!checkpoint_at_end(node))
        wal_seal(node);
}

static void close_storage(struct node *node)
{
    struct storage *storage = node->storage;
    backup_close(&storage->backup);
    flusher_close(storage->flusher);
    checkpoint_close(&storage->checkpoint);
    recovery_close(&storage->recovery);
    wal_close(&storage->wal);
    pager_close(&storage->pager);
    volume_close(&storage->volume);
    free(storage);
}

static void refuse_commits(struct node *node, const char *reason, size_t length)
{
    struct control *control = node->control;
    node->storage->failed = node->is_read_only = true;
    snprintf(control->durable.failure, sizeof control->durable.failure, "%.*s", (int)length,
             reason);
    node_latch(node);
    control->cache.segments_max = NEVER;
    atomic_store(&control->queue.commits_held, HELD_FOR_DISK_FAILURE);
    node_unlatch(node);
    /* No rank has committed yet, so all that one can read is on the disk. */
    if (node->storage->recovery.reached < RECOVERY_SWEPT)
        atomic_store(&control->durable.seq, NEVER);
    store_wake_all(&node->store);
}

/* During recovery the message comes before this node's next stage, so no other node reuses the
 * number of a commit that this one's log still holds. */
static void refuse_commits_everywhere(struct node *node)
{
    struct control *control = node->control;
    refuse_commits(node, dsm_last_error(), ERROR_TEXT_MAX);
    if (node->state == NODE_RUNNING)
        node_tell_others(node, MESSAGE_DISK_FAILED, 0, control->durable.failure,
                         sizeof control->durable.failure);
}

void storage_fail(struct node *node)
{
    const struct storage *storage = node->storage;
    if (storage->failed)
        return;
    refuse_commits_everywhere(node);
    warn_user(storage->volume.was_disturbed
                  ? "%s The job takes no more commits. While it runs, dsmctl backup --job can save "
                    "what its open files still hold."
                  : "%s The heap keeps every commit that has returned, and takes no more in this "
                    "job.",
              node->control->durable.failure);
}

void storage_declare_read_only(struct node *node)
{
    const struct volume *volume = &node->storage->volume;
    fail(DSM_EIO,
         "%s is open for reading only (%s). To change the heap, make it writable, or use "
         "a copy.",
         volume->folder, strerror(-volume->write_error));
    if (!node->storage->failed)
        refuse_commits_everywhere(node);
}

static bool on_message(struct node *node, uint32_t peer, const struct message *message,
                       size_t words)
{
    switch (message->type) {
    case MESSAGE_RECOVERY:
        return recovery_on_stage(node, peer, message, words);
    case MESSAGE_FLUSHED:
        return wal_on_flushed(node, peer, message, words);
    case MESSAGE_BACKUP:
        return backup_on_message(node, peer, message, words);
    default:
        ASSERT(message->type == MESSAGE_DISK_FAILED);
        if (!node->storage->failed)
            refuse_commits(node, (const char *)message->words, words * WORD);
        return true;
    }
}

static bool holds_messages(const struct node *node)
{
    const struct storage *storage = node->storage;
    if (storage->recovery.passed < RECOVERY_REPLAYED)
        return true;
    return storage_writes(storage) && (storage->checkpoint.phase == CHECKPOINT_COPYING ||
                                       (storage->checkpoint.phase == CHECKPOINT_QUIESCING &&
                                        !node_service.recovery.is_busy(node->service)));
}

/* An overfull cache is evicted from first, which asks for another step. */
static bool holds_steps(const struct node *node)
{
    return holds_messages(node) ||
           (load_relaxed(&node->control->queue.commits_held) & HELD_FOR_CACHE);
}

static uint64_t step_wal(struct node *node, uint64_t now_ns)
{
    (void)now_ns;
    if (node->storage && storage_writes(node->storage) &&
        node->storage->recovery.reached >= RECOVERY_REPLAYED)
        wal_step(node, false);
    return NEVER;
}

static uint64_t logged_seq(const struct node *node)
{
    return node->storage && storage_writes(node->storage) ? node->storage->wal.seq : NEVER;
}

const struct log_reader wal_reader = {.step = step_wal, .read_seq = logged_seq};

static uint64_t step(struct node *node, uint64_t now_ns)
{
    struct storage *storage = node->storage;
    if (storage->recovery.passed < RECOVERY_SWEPT && recovery_step(node))
        return now_ns;
    if (storage->recovery.passed < RECOVERY_REPLAYED)
        return NEVER;
    uint64_t due_ns = storage_writes(storage) ? checkpoint_step(node, now_ns) : NEVER;
    step_wal(node, now_ns);
    /* After those two, since a backup waits for what they finish. */
    bool was_held = storage->checkpoint.held;
    backup_step(node);
    if (was_held && !storage->checkpoint.held)
        due_ns = now_ns;
    node->counters[COUNT_SEGMENTS_READ] = load_relaxed(&node->control->cache.segments_read);
    if (storage_writes(storage) && wal_awaits_group(&storage->wal))
        due_ns = min_u64(due_ns, storage->wal.group_until_ns);
    return pager_step(node) ? now_ns : due_ns;
}

const struct storage_engine storage_engine = {
    .open = open_storage,
    .start = start,
    .stage = stage_of,
    .step = step,
    .message = on_message,
    .finish = finish,
    .close = close_storage,
    .holds_messages = holds_messages,
    .holds_steps = holds_steps,
    .prepare_entry = pager_prepare_entry,
    .make_room = pager_make_room,
};
