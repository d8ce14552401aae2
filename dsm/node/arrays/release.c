#include "dsm/node/arrays/release.h"

#include "dsm/base/diff.h"

#include <string.h>

enum {
    WINDOW_MESSAGES = TUNABLE(WINDOW_MESSAGES, 16),
    RELEASE_BATCH_PAGES = TUNABLE(RELEASE_BATCH_PAGES, BATCH_PAGES),
    COMPARES_A_STEP = 1024,
    PREFETCHED_BYTES = 512,
    /* Protecting pages and opening them again costs about so many compares for each, and so many
     * more for each run of them. */
    IDLE_A_PAGE = 3,
    IDLE_A_RUN = TUNABLE(IDLE_A_RUN, 64),
};

uint64_t release_want(struct node *node, uint32_t writer_bits)
{
    struct array_release *release = &node->arrays.release;
    release->wanted_bits |= writer_bits;
    return release->wanted = release->begun + 1;
}

static int by_number(const void *a, const void *b)
{
    return (*(const uint32_t *)a > *(const uint32_t *)b) -
           (*(const uint32_t *)a < *(const uint32_t *)b);
}

static void begin(struct node *node)
{
    struct arrays *arrays = &node->arrays;
    struct array_release *release = &arrays->release;
    if (!arrays->is_sorted && arrays->compared.count > 0)
        qsort(arrays->compared.items, arrays->compared.count, sizeof(uint32_t), by_number);
    arrays->is_sorted = true;
    release->begun++;
    release->writer_bits = release->wanted_bits;
    release->wanted_bits = 0;
    release->compares = release->cursor = 0;
    release->end = arrays->compared.count;
}

static uint64_t *take_masks(struct node *node, struct array_page *page)
{
    struct array_release *release = &node->arrays.release;
    if (release->free_masks.count > 0) {
        page->sent_masks = array_pop(&release->free_masks);
    } else {
        array_extend(&release->masks, line_bytes(node));
        page->sent_masks = (uint32_t)(release->masks.count / line_bytes(node));
    }
    return sent_masks_of(node, page);
}

/* Brings the shadow up to date, and returns the lines that changed. */
static uint64_t take_changes(struct node *node, uint64_t number)
{
    struct array_page *page = &node->store.array_pages[number];
    uint64_t *masks = (uint64_t *)node->arrays.scratch;
    size_t pieces = node->store.page_bytes / DIFF_TAKE_BYTES;
    uint64_t lines = 0;
    for (size_t i = 0; i < pieces; i++) {
        uint64_t changed =
            diff.take(masks + i * 64, page_shadow(node, number) + i * DIFF_TAKE_BYTES,
                      page_copy(node, number) + i * DIFF_TAKE_BYTES);
        for (; pieces > 1 && changed; changed &= changed - 1)
            lines |= (uint64_t)1 << (i * 64 + (size_t)__builtin_ctzll(changed)) / pieces;
        lines |= changed;
    }
    if (lines && page_owner(page) != node->self)
        memcpy(take_masks(node, page), masks, node->store.page_bytes / WORD);
    return lines;
}

/* The processor's own prefetching starts anew at each page. */
static void prefetch(const struct node *node, uint64_t number)
{
    for (size_t at = 0; at < PREFETCHED_BYTES; at += CACHE_LINE) {
        __builtin_prefetch(page_copy(node, number) + at);
        __builtin_prefetch(page_shadow(node, number) + at);
    }
}

static bool is_due(const struct node *node, uint64_t number)
{
    const struct array_page *page = &node->store.array_pages[number];
    enum array_mode mode = page_mode(node, number);
    return page_has(page, ARRAY_SHADOWED) &&
           (mode == ARRAY_FREEZING || (mode == ARRAY_SHARED && (load_relaxed(&page->writer_bits) &
                                                                node->arrays.release.writer_bits)));
}

static void compare(struct node *node, uint64_t number, struct array_batch *diffs,
                    struct array_batch *updates)
{
    struct array_page *page = &node->store.array_pages[number];
    node->arrays.release.compares++;
    if (atomic_load(&page->writers) == 0)
        store_relaxed(&page->writer_bits, 0);
    uint64_t lines = take_changes(node, number);
    page->idle = lines ? 0 : (uint8_t)min_u64(page->idle + 1U, UINT8_MAX);
    if (!lines)
        return;
    page->updates = 0;
    if (page_owner(page) == node->self)
        page_set(page, ARRAY_CHANGED);
    batch_add(page_owner(page) == node->self ? updates : diffs, number, lines);
}

static void send_batch(struct node *node)
{
    struct array_release *release = &node->arrays.release;
    const struct array_head head = {.origin = (uint16_t)node->self};
    struct array_batch diffs;
    struct array_batch updates;
    diffs.count = updates.count = 0;
    size_t end = min_u64(release->end, release->cursor + COMPARES_A_STEP);
    while (release->cursor < end && diffs.count + updates.count < RELEASE_BATCH_PAGES) {
        uint64_t number = node->arrays.compared.items[release->cursor++];
        if (!is_due(node, number))
            continue;
        if (release->cursor < end)
            prefetch(node, node->arrays.compared.items[release->cursor]);
        compare(node, number, &diffs, &updates);
    }
    release->unacknowledged[0] += wire_send_to_owners(node, ARRAY_DIFFS, head, &diffs);
    release->unacknowledged[0] += wire_send_to_sharers(node, head, &updates);
}

/* Asks the ranks to protect runs of pages that have long been compared in vain. */
static void hint_idle_pages(struct node *node)
{
    const uint32_t *numbers = node->arrays.compared.items;
    const struct array_page *pages = node->store.array_pages;
    for (size_t first = 0, run; first < node->arrays.compared.count; first += max_u64(run, 1)) {
        uint64_t least = UINT8_MAX;
        for (run = 0; first + run < node->arrays.compared.count &&
                      numbers[first + run] == numbers[first] + run &&
                      pages[numbers[first + run]].idle >= IDLE_A_PAGE;
             run++)
            least = min_u64(least, pages[numbers[first + run]].idle);
        for (size_t i = 0; i < run && least >= IDLE_A_PAGE + IDLE_A_RUN / run; i++)
            page_hint(node, numbers[first + i], HINT_PROTECT);
    }
}

/* Where a region is written in some phases and idle in others, one trap for each phase that writes
 * it costs less than the compares in the rest. */
static void hint_idle_regions(struct node *node)
{
    const uint32_t *numbers = node->arrays.compared.items;
    uint64_t region_pages = REGION_BYTES >> node->store.geometry.page_shift;
    for (size_t i = 0, idle = 0; i < node->arrays.compared.count; i++) {
        if (i > 0 && numbers[i] / region_pages != numbers[i - 1] / region_pages)
            idle = 0;
        if (node->store.array_pages[numbers[i]].idle != 1 || ++idle != IDLE_A_RUN)
            continue;
        store_relaxed(&node->store.array_partitions[numbers[i] / partition_pages(node)].was_idle,
                      true);
        page_announce_hint(node, numbers[i]);
    }
}

/* A page keeps its shadow, for its next writer or, if it is frozen, for its last stores. */
static void prune(struct node *node)
{
    struct arrays *arrays = &node->arrays;
    uint32_t writer_bits = 0;
    size_t kept = 0;
    for (size_t i = 0; i < arrays->compared.count; i++) {
        uint32_t number = arrays->compared.items[i];
        struct array_page *page = &node->store.array_pages[number];
        page->sent_masks = 0;
        if (page_mode(node, number) > ARRAY_FREEZING || !page_has(page, ARRAY_SHADOWED) ||
            !load_relaxed(&page->writer_bits)) {
            page_clear(page, ARRAY_LISTED);
            continue;
        }
        writer_bits |= load_relaxed(&page->writer_bits);
        arrays->compared.items[kept++] = number;
    }
    arrays->compared.count = kept;
    atomic_store(&node->control->arrays.writer_bits, writer_bits);
}

static void end(struct node *node)
{
    struct array_release *release = &node->arrays.release;
    prune(node);
    hint_idle_pages(node);
    hint_idle_regions(node);
    release->masks.count = release->free_masks.count = 0;
    release->ended++;
    for (uint32_t slot = 0; slot < rank_slots(&node->store.geometry); slot++) {
        struct array_request *request = &node->control->slots[slot].arrays;
        const struct array_task *task = &node->arrays.tasks[slot];
        if (task->has_begun && load_relaxed(&request->kind) == ARRAY_RELEASE &&
            task->progress <= release->ended) {
            request->pages = release->compares;
            release->compares = 0;
            arrays_answer(node, slot);
        }
    }
}

static bool window_is_open(const struct array_release *release)
{
    return release->unacknowledged[0] < WINDOW_MESSAGES &&
           release->unacknowledged[1] < WINDOW_MESSAGES * (int64_t)JOB_NODES_MAX;
}

bool release_step(struct node *node)
{
    struct array_release *release = &node->arrays.release;
    if (likely(release->ended == release->wanted))
        return false;
    if (release->ended == release->begun)
        begin(node);
    if (release->cursor < release->end && window_is_open(release))
        send_batch(node);
    if (release->cursor < release->end)
        return window_is_open(release);
    for (size_t depth = 0; depth < RELEASE_DEPTHS; depth++)
        if (release->unacknowledged[depth] != 0)
            return false;
    end(node);
    return release->ended != release->wanted;
}

/* The former owner keeps its copy. */
static void take_ownership(struct node *node, uint32_t peer, const struct array_item *item)
{
    struct array_page *page = &node->store.array_pages[item->page];
    page_set_owner(page, node->self);
    page->moves = item->moves;
    page->diffs = 0;
    sharers_add(node, item->page, peer);
}

bool release_on_ack(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    struct array_release *release = &node->arrays.release;
    const struct array_head *head = &parcel->head;
    if (release->ended == release->begun || (head->caused && head->depth + 1 == RELEASE_DEPTHS))
        return false;
    release->unacknowledged[head->depth]--;
    if (head->caused)
        release->unacknowledged[head->depth + 1] += head->caused;
    for (const struct array_item *item = parcel->items; item < parcel->items + head->count;
         item++) {
        struct array_page *page = &node->store.array_pages[item->page];
        if (!page_is_live(node, item->page, parcel->seq))
            continue;
        if (!page->sent_masks || page_owner(page) != peer)
            return false;
        *array_push(&release->free_masks) = page->sent_masks;
        page->sent_masks = 0;
        if (item->passes_ownership)
            take_ownership(node, peer, item);
    }
    return true;
}
