#include "dsm/node/arrays/homes.h"

#include "dsm/base/diff.h"
#include "dsm/store/pages.h"

enum { PARTITIONS_A_STEP = 32 };
#define FULL_LOG_PAUSE_NS MILLISECOND

static void write_home_page(struct node *node, uint64_t number, const uint8_t *bytes)
{
    const struct store *store = &node->store;
    file_write(store, file_at(store, store->home_pages) + page_offset(node, number), bytes,
               store->page_bytes);
    node_latch(node);
    pages_mark_written(store, number, 1);
    node_unlatch(node);
}

/* Ranks that have not noticed the demotion go on storing, so they get a shadow of the bytes that
 * the home gets. Returns false for a page of zeros. */
static bool take_final_bytes(struct node *node, uint64_t number, uint8_t *bytes)
{
    const struct store *store = &node->store;
    struct array_page *page = &store->array_pages[number];
    uint64_t shadow = file_array_shadows(store) + page_offset(node, number);
    bool needs_shadow = !page_has(page, ARRAY_SHADOWED) && atomic_load(&page->writers) > 0;
    if (!page_has(page, ARRAY_NONZERO) && !atomic_load(&page->writer_bits))
        return false;
    file_read(store, bytes,
              page_has(page, ARRAY_SHADOWED) ? shadow
                                             : file_array_copies(store) + page_offset(node, number),
              store->page_bytes);
    bool is_zero = page_is_zero(node, bytes);
    if (needs_shadow) {
        if (is_zero) /* most open pages of a sparse array are */
            file_discard(store, shadow, store->page_bytes);
        else
            file_write(store, shadow, bytes, store->page_bytes);
        page_set(page, ARRAY_SHADOWED);
    }
    return !is_zero;
}

bool homes_return(struct node *node, uint64_t partition)
{
    uint32_t home = home_of(&node->store, partition << PARTITION_SHIFT);
    uint64_t first = partition * partition_pages(node);
    struct array_batch batch = {0};
    if (home >= node->nodes || !atomic_load(&node->store.array_partitions[partition].is_used))
        return false;
    for (uint64_t number = first; number < first + partition_pages(node); number++) {
        if (page_owner(page_record_of(node, number)) != node->self ||
            !take_final_bytes(node, number, node->arrays.scratch))
            continue;
        batch_add(&batch, number, ALL_LINES);
        if (home == node->self)
            write_home_page(node, number, node->arrays.scratch);
    }
    if (batch.count > 0 && home != node->self) {
        wire_send(node, home, ARRAY_HOME_PAGES, (struct array_head){0}, &batch);
        node->arrays.switching.unacknowledged++;
    }
    return batch.count > 0;
}

bool homes_on_pages(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    for (uint32_t i = 0; i < parcel->head.count; i++) {
        const struct array_item *item = &parcel->items[i];
        if (item->lines != ALL_LINES)
            return false;
        if (!page_is_live(node, item->page, parcel->seq))
            continue;
        if (page_mode(node, item->page) != ARRAY_FROZEN ||
            !is_home(&node->store, page_offset(node, item->page)))
            return false;
        write_home_page(node, item->page, parcel->bytes + page_offset(node, i));
    }
    wire_send(node, peer, ARRAY_HOME_ACK, parcel->head, &(struct array_batch){0});
    return true;
}

bool homes_on_ack(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    (void)peer;
    (void)parcel;
    if (node->arrays.switching.unacknowledged == 0)
        return false;
    node->arrays.switching.unacknowledged--;
    return true;
}

void homes_hand_over(struct node *node, uint64_t partition)
{
    const struct store *store = &node->store;
    uint64_t first = partition * partition_pages(node);
    pages_copy(store, first, partition_pages(node), node->arrays.scratch);
    for (uint64_t i = 0; i < partition_pages(node); i++) {
        const uint8_t *bytes = node->arrays.scratch + page_offset(node, i);
        if (page_is_zero(node, bytes))
            continue;
        file_write(store, file_array_copies(store) + page_offset(node, first + i), bytes,
                   store->page_bytes);
        page_set(page_record_of(node, first + i), ARRAY_NONZERO);
    }
    pages_discard(store, partition << PARTITION_SHIFT, PARTITION_BYTES);
}

/* Reads the partition's copy and its shadows into the scratch. Returns a bit for each page that
 * differs. */
static uint64_t find_rest(struct node *node, uint64_t first)
{
    const struct store *store = &node->store;
    uint64_t changed = 0;
    for (uint64_t i = 0; i < partition_pages(node); i++) {
        uint8_t *now = node->arrays.scratch + page_offset(node, i);
        uint64_t offset = page_offset(node, first + i);
        if (!page_has(&store->array_pages[first + i], ARRAY_SHADOWED))
            continue;
        file_read(store, now, file_array_copies(store) + offset, store->page_bytes);
        file_read(store, now + PARTITION_BYTES, file_array_shadows(store) + offset,
                  store->page_bytes);
        changed |= (uint64_t)!diff.equal(now, now + PARTITION_BYTES, store->page_bytes) << i;
    }
    return changed;
}

static void write_rest(struct commit *commit, uint64_t offset, const uint8_t *now)
{
    uint64_t masks[PAGE_BYTES_MAX / 64];
    const uint8_t *word_masks = (const uint8_t *)masks;
    size_t first = 0;
    size_t end = commit->store->page_bytes / WORD;
    diff.masks(masks, now, now + PARTITION_BYTES, commit->store->page_bytes);
    while (!word_masks[first])
        first++;
    while (!word_masks[end - 1])
        end--;
    commit_write(commit, offset + first * WORD, (uint32_t)((end - first) * WORD),
                 word_masks + first, now + first * WORD, 0);
}

static bool meets_leases(const struct node *node, uint64_t first, uint64_t changed)
{
    struct callees callees = {.seat = NO_RANK};
    for (uint64_t i = 0; others_have_terms(&node->store, NO_RANK) && i < partition_pages(node); i++)
        if (changed >> i & 1)
            callees_add(&node->store, &callees, first + i, true);
    return callees.count > 0;
}

/* Returns false if it must wait for the token, for room in the log or for callbacks. */
static bool try_commit_rest(struct node *node, uint64_t partition)
{
    const struct store *store = &node->store;
    uint64_t first = partition * partition_pages(node);
    uint64_t changed = find_rest(node, first);
    struct commit commit;
    if (!changed)
        return true;
    if (!node_takes_commits(node->control))
        return false;
    if (!load_relaxed(&node->control->token.is_here) || !node_open_commit(node, &commit)) {
        node->arrays.wants_token = true;
        return false;
    }
    if (meets_leases(node, first, changed)) {
        node_close_commit(node, &commit);
        leases_recall(node);
        node->arrays.wants_token = true;
        return false;
    }
    for (uint64_t i = 0; i < partition_pages(node); i++)
        if (changed >> i & 1)
            write_rest(&commit, page_offset(node, first + i),
                       node->arrays.scratch + page_offset(node, i));
    node_close_commit(node, &commit);
    for (uint64_t i = 0; i < partition_pages(node); i++)
        if (changed >> i & 1)
            file_write(store, file_array_shadows(store) + page_offset(node, first + i),
                       node->arrays.scratch + page_offset(node, i), store->page_bytes);
    return true;
}

uint64_t homes_serve_rest(struct node *node, uint32_t slot, uint64_t now_ns)
{
    const struct array_request *request = &node->control->slots[slot].arrays;
    struct array_task *task = &node->arrays.tasks[slot];
    uint64_t first = request->spans[0].first / partition_pages(node);
    uint64_t count = request->spans[0].count / partition_pages(node);
    for (uint64_t end = min_u64(count, task->progress + PARTITIONS_A_STEP); task->progress < end;
         task->progress++) {
        uint64_t index = first + task->progress;
        struct array_partition *partition = &node->store.array_partitions[index];
        enum array_mode mode = atomic_load(&partition->mode);
        if (mode == ARRAY_FREEZING || mode == ARRAY_FROZEN ||
            (mode == ARRAY_LOGGED && !try_commit_rest(node, index)))
            return now_ns + FULL_LOG_PAUSE_NS;
        if (load_relaxed(&request->kind) == ARRAY_LEAVE &&
            atomic_fetch_sub(&partition->mappers, 1) == 1 && mode == ARRAY_LOGGED)
            arrays_clear(&node->store, index, 1);
    }
    if (task->progress < count)
        return now_ns;
    arrays_answer(node, slot);
    return NEVER;
}
