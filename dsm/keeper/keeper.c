#include "dsm/keeper/keeper.h"

#include "dsm/node/service.h"

#include <stdio.h>
#include <string.h>

int keeper_open(struct node *node, struct options *options)
{
    struct keeper *keeper = node->keeper = allocate_zeroed(sizeof *keeper);
    struct volume *volume = &keeper->volume;
    int result = volume_open(volume, options->heap, node->self, node->nodes, options->read_only);
    if (result != DSM_OK || !volume->exists)
        return result;
    if (options->heap_size > volume->head.range)
        return fail(DSM_EINVAL,
                    "the heap in %s was made with addresses for %lu GiB, and its pointers cannot "
                    "move. Give a --heap-size up to that.",
                    volume->heap, volume->head.range >> 30);
    if (volume->head.range > HEAP_SIZE_DEFAULT)
        options->heap_size = HEAP_SIZE_MAX;
    return DSM_OK;
}

int keeper_start(struct node *node, const struct options *options)
{
    struct keeper *keeper = node->keeper;
    snprintf(node->control->segments_path, sizeof node->control->segments_path, "%s",
             volume_path(&keeper->volume, FILE_SEGMENTS));
    keeper->flusher = flusher_open(node->store.wake_fd);
    keeper->checkpoint.log_bytes = options->checkpoint_size;
    keeper->recovery.verifies = options->verify;
    pager_open(node, options->cache_size);
    int result = wal_open(node);
    return result == DSM_OK ? recovery_start(node) : result;
}

void keeper_finish(struct node *node)
{
    struct keeper *keeper = node->keeper;
    if (!keeper || !keeper_writes(keeper) || keeper->recovery.passed < RECOVERY_REPLAYED)
        return;
    atomic_fetch_or(&node->control->commits_held, HELD_FOR_CHECKPOINT);
    if (!checkpoint_at_end(node))
        wal_seal(node);
}

void keeper_close(struct keeper *keeper)
{
    if (!keeper)
        return;
    backup_close(&keeper->backup);
    flusher_close(keeper->flusher);
    checkpoint_close(&keeper->checkpoint);
    recovery_close(&keeper->recovery);
    wal_close(&keeper->wal);
    pager_close(&keeper->pager);
    volume_close(&keeper->volume);
    free(keeper);
}

static void refuse_commits(struct node *node, const char *reason, size_t length)
{
    struct control *control = node->control;
    node->keeper->failed = true;
    snprintf(control->disk_failure, sizeof control->disk_failure, "%.*s", (int)length, reason);
    node_latch(node);
    control->segments_most = NEVER;
    atomic_store(&control->commits_held, HELD_FOR_GOOD);
    node_unlatch(node);
    store_ring_all(&node->store);
}

void keeper_fail(struct node *node)
{
    struct control *control = node->control;
    if (node->keeper->failed)
        return;
    refuse_commits(node, dsm_last_error(), ERROR_TEXT_MAX);
    if (node->keeper->recovery.passed < RECOVERY_REPLAYED) {
        node_fail(node, DSM_EIO, "%s", control->disk_failure);
        return;
    }
    warn_user("%s The heap keeps every commit that has returned, and takes no more in this job.",
              control->disk_failure);
    if (node->state == NODE_RUNNING)
        node_tell_others(node, MESSAGE_DISK_FAILED, 0, control->disk_failure,
                         sizeof control->disk_failure);
}

bool keeper_on_failure(struct node *node, uint32_t peer, const struct message *message,
                       size_t words)
{
    (void)peer;
    if (node->keeper && !node->keeper->failed)
        refuse_commits(node, (const char *)message->words, words * WORD);
    return node->keeper != NULL;
}

bool keeper_holds_service(const struct node *node)
{
    const struct keeper *keeper = node->keeper;
    if (keeper->recovery.passed < RECOVERY_REPLAYED)
        return true;
    return keeper_writes(keeper) && (keeper->checkpoint.phase == CHECKPOINT_COPYING ||
                                     (keeper->checkpoint.phase == CHECKPOINT_RESTING &&
                                      !node_service.keeping.is_busy(node->service)));
}

void keeper_log_step(struct node *node)
{
    if (keeper_writes(node->keeper) && node->keeper->recovery.reached >= RECOVERY_REPLAYED)
        wal_step(node, false);
}

uint64_t keeper_step(struct node *node, uint64_t now_ns)
{
    struct keeper *keeper = node->keeper;
    if (keeper->recovery.passed < RECOVERY_TIDY && recovery_step(node))
        return now_ns;
    if (keeper->recovery.passed < RECOVERY_REPLAYED)
        return NEVER;
    backup_step(node);
    uint64_t due_ns = keeper_writes(keeper) ? checkpoint_step(node, now_ns) : NEVER;
    keeper_log_step(node);
    node->counters[COUNT_SEGMENTS_READ] = load_relaxed(&node->control->segments_read);
    if (keeper_writes(keeper) && wal_awaits_group(&keeper->wal))
        due_ns = min_u64(due_ns, keeper->wal.group_until_ns);
    return pager_step(node) ? now_ns : due_ns;
}
