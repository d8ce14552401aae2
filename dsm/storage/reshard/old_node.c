#include "dsm/storage/reshard/old_node.h"

#include "dsm/storage/reshard/switch.h"

#include <string.h>

#define CACHE_BYTES_DEFAULT (256 * MIB)

static int check_unchanged(const struct volume *volume, const struct log_extent *extent,
                           uint64_t checksum, uint64_t through_seq)
{
    if (!volume->exists || volume->head.checksum != checksum || extent->through_seq != through_seq)
        return fail(DSM_ESTATE, "another job changed %s while this one started. Run again.",
                    volume->folder);
    if (volume->read_only)
        return fail(DSM_EIO,
                    "%s cannot be written (%s), so the heap must keep its %u node%s. Make it "
                    "writable, or use a copy.",
                    volume->folder, strerror(-volume->write_error), volume->head.nodes,
                    volume->head.nodes == 1 ? "" : "s");
    return switch_check_current(volume);
}

int old_node_lock(struct old_node *old, const char *heap, const struct sighting *sighting)
{
    *old = (struct old_node){0};
    int result = volume_open(&old->volume, heap, sighting->node, sighting->nodes, false);
    free(old->volume.image);
    old->volume.image = NULL;
    if (result == DSM_OK && old->volume.exists)
        result = replay_log(&old->volume, NULL, NULL, &old->extent);
    if (result != DSM_OK)
        return result;
    return check_unchanged(&old->volume, &old->extent, sighting->checksum,
                           sighting->offer.through_seq);
}

static void *io_reserve(void *context, uint32_t peer, size_t size_max)
{
    struct old_node *old = context;
    (void)peer;
    old->unsent.count = 0;
    return array_extend(&old->unsent, size_max / WORD);
}

static void io_send(void *context, uint32_t peer, size_t size)
{
    (void)context;
    (void)peer;
    (void)size;
}

static uint64_t io_clock_ns(void *context)
{
    (void)context;
    return clock_ns();
}

/* The node takes the lock itself, so another job could come in between. That would show. */
int old_node_open(struct old_node *old, const struct options *options, uint64_t last_seq)
{
    static const uint16_t no_ranks[1];
    const struct node_io io = {
        .context = old, .reserve = io_reserve, .send = io_send, .clock_ns = io_clock_ns};
    const struct checkpoint_head head = old->volume.head;
    struct options own = *options;
    own.standing = false;
    own.cache_size = options->cache_size ? options->cache_size : CACHE_BYTES_DEFAULT;
    volume_close(&old->volume);
    struct node *node = allocate(sizeof *node);
    int result = node_open(node, &own, head.node, head.nodes, 0, no_ranks, &io);
    if (result != DSM_OK) {
        free(node);
        return result;
    }
    old->node = node;
    result = check_unchanged(&node->storage->volume, &node->storage->recovery.extent, head.checksum,
                             old->extent.through_seq);
    old->extent = (struct log_extent){.through_seq = last_seq};
    return result == DSM_OK ? recovery_replay_alone(node, last_seq) : result;
}

void old_node_close(struct old_node *old)
{
    if (!old->node)
        return;
    old->volume = old->node->storage->volume;
    old->node->storage->volume = (struct volume){0};
    node_close(old->node);
    free(old->node);
    old->node = NULL;
}

void old_node_release(struct old_node *old)
{
    old_node_close(old);
    volume_close(&old->volume);
    array_free(&old->unsent);
}
