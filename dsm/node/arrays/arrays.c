#include "dsm/node/arrays/changes.h"
#include "dsm/node/arrays/copies.h"
#include "dsm/node/arrays/homes.h"
#include "dsm/node/arrays/release.h"
#include "dsm/node/arrays/switching.h"
#include "dsm/node/arrays/verify.h"

#include <sys/mman.h>

static size_t node_sets_bytes(const struct node *node)
{
    const struct geometry *geometry = &node->store.geometry;
    return (geometry->range >> geometry->page_shift) * 2 * node->arrays.set_words * WORD;
}

static uint8_t *map_part(const struct store *store, uint64_t at)
{
    return sparse_map_file(NULL, store->geometry.range, PROT_READ | PROT_WRITE, store->fd, at,
                           "the node's copy of arrays");
}

int arrays_open(struct node *node)
{
    struct arrays *arrays = &node->arrays;
    const struct store *store = &node->store;
    const struct options *options = &node->options;
    if (!geometry_has_arrays(&store->geometry))
        return DSM_OK;
    /* A dead rank's heir must see none of its stores, --check must see them all, and a node's copy
     * has no bound. */
    atomic_store(&node->control->arrays.is_enabled,
                 !options->keep_going && !options->check && !options->cache_size);
    arrays->tasks = allocate_zeroed(store->geometry.slots * sizeof *arrays->tasks);
    arrays->scratch = allocate(2 * (size_t)PARTITION_BYTES);
    if (node->nodes == 1)
        return DSM_OK;
    arrays->set_words = round_up(node->nodes, 64) / 64;
    arrays->node_sets = sparse_reserve(node_sets_bytes(node), "the sharers of arrays");
    arrays->copies = arrays->node_sets ? map_part(store, file_array_copies(store)) : NULL;
    arrays->shadows = arrays->copies ? map_part(store, file_array_shadows(store)) : NULL;
    return arrays->shadows ? DSM_OK : DSM_ENOMEM;
}

void arrays_close(struct node *node)
{
    struct arrays *arrays = &node->arrays;
    sparse_release(arrays->copies, node->store.geometry.range);
    sparse_release(arrays->shadows, node->store.geometry.range);
    sparse_release(arrays->node_sets, node_sets_bytes(node));
    array_free(&arrays->compared);
    array_free(&arrays->release.masks);
    array_free(&arrays->release.free_masks);
    array_free(&arrays->switching.queue);
    free(arrays->scratch);
    free(arrays->tasks);
}

static void end_task(struct node *node, uint32_t slot)
{
    struct array_task *task = &node->arrays.tasks[slot];
    *task = (struct array_task){.serial = (uint8_t)(task->serial + 1)};
    atomic_store(&node->control->slots[slot].arrays.kind, ARRAY_NO_REQUEST);
}

void arrays_answer(struct node *node, uint32_t slot)
{
    end_task(node, slot);
    event_notify_after_fence(&node->control->slots[slot].event);
}

void arrays_slot_left(struct node *node, uint32_t slot)
{
    if (node->arrays.tasks)
        end_task(node, slot);
}

static uint64_t serve(struct node *node, uint32_t slot, uint32_t kind, uint64_t now_ns)
{
    bool is_new = !node->arrays.tasks[slot].has_begun;
    node->arrays.tasks[slot].has_begun = true;
    if (kind == ARRAY_COMMIT_REST || kind == ARRAY_LEAVE)
        return homes_serve_rest(node, slot, now_ns);
    if (kind == ARRAY_OPEN_TO_READ || kind == ARRAY_OPEN_TO_WRITE)
        copies_serve_open(node, slot, is_new);
    else if (is_new && kind == ARRAY_RELEASE)
        node->arrays.tasks[slot].progress = release_want(node, array_writer_bit(slot));
    else if (is_new)
        switching_ask(node, slot);
    return NEVER;
}

uint64_t arrays_step(struct node *node, uint64_t now_ns)
{
    if (!node->arrays.tasks)
        return NEVER;
    uint64_t due_ns = NEVER;
    node->arrays.wants_token = false;
    for (uint32_t slot = 0; slot < node->store.geometry.slots;
         slot = slot_after(node->control, slot)) {
        uint32_t kind = load_acquire(&node->control->slots[slot].arrays.kind);
        if (unlikely(kind != ARRAY_NO_REQUEST))
            due_ns = min_u64(due_ns, serve(node, slot, kind, now_ns));
    }
    uint64_t releases = node->arrays.release.ended;
    bool more = release_step(node);
    if (node->arrays.release.ended != releases)
        VERIFY(arrays_verify(node));
    more |= switching_step(node);
    return more ? now_ns : due_ns;
}

bool arrays_on_message(struct node *node, uint32_t peer, const struct message *message,
                       size_t words)
{
    static array_handler *const handlers[ARRAY_SWITCH_ASK] = {
        [ARRAY_FETCH] = copies_on_fetch,      [ARRAY_FETCH_TO_WRITE] = copies_on_fetch,
        [ARRAY_COPIES] = copies_on_copies,    [ARRAY_DIFFS] = changes_on_diffs,
        [ARRAY_UPDATES] = changes_on_updates, [ARRAY_DROPS] = changes_on_drops,
        [ARRAY_ACK] = release_on_ack,         [ARRAY_HOME_PAGES] = homes_on_pages,
        [ARRAY_HOME_ACK] = homes_on_ack,
    };
    if (!node->arrays.tasks)
        return false;
    if (message->array_kind >= ARRAY_SWITCH_ASK)
        return switching_on_message(node, peer, message, words);
    struct array_parcel parcel;
    return node->arrays.copies && wire_parse(node, message, words, &parcel) &&
           handlers[message->array_kind](node, peer, &parcel);
}
