#include "dsm/node/node.h"
#include "dsm/node/reader.h"
#include "dsm/store/pages.h"

#include <string.h>

/* Up to this much log stays for a rank that is away, so that it is patched, not invalidated. The
 * rest goes early: a short log stays in the cache, and touches no new memory. */
#define RETAINED_BYTES (4096 * LOG_UNIT_BYTES)
#define TRIM_STEP_MIN_BYTES (512 * LOG_UNIT_BYTES)
/* Each step is a question to every node. */
#define TRIM_STEP_A_NODE_BYTES (64 * LOG_UNIT_BYTES)
#define PRESSURE_BYTES (32768 * LOG_UNIT_BYTES)
#define MARK_SPACING_BYTES (64 * LOG_UNIT_BYTES)
#define RETRY_NS SECOND
#define PRESSED_RETRY_NS MILLISECOND
enum { FOLD_BUDGET = 20000, IMAGE_COST = 200, DISCARDS_A_STEP = 16 };

void history_open(struct history *history, uint64_t image_bytes_max)
{
    *history = (struct history){.image_bytes_max = image_bytes_max, .freed = LOG_START};
}

/* Returns how many images it had. */
static uint64_t forget_snapshot(struct history *history, size_t index)
{
    struct table *images = &history->folded.items[index].images;
    uint64_t count = images->count;
    for (size_t i = 0; i < images->capacity; i++)
        if (images->entries[i].key)
            free((void *)images->entries[i].value);
    table_free(images);
    history->folded.items[index] = array_pop(&history->folded);
    return count;
}

void history_close(struct history *history)
{
    while (history->folded.count > 0)
        forget_snapshot(history, 0);
    array_free(&history->folded);
    array_free(&history->marks);
    array_free(&history->snapshots);
}

static const struct folded_snapshot *find_folded(const struct history *history, uint64_t seq)
{
    for (size_t i = 0; i < history->folded.count; i++)
        if (history->folded.items[i].seq == seq)
            return &history->folded.items[i];
    return NULL;
}

bool history_reaches(const struct node *node, uint64_t seq)
{
    return seq >= load_relaxed(&node->control->tail.seq) || find_folded(&node->history, seq);
}

void history_read(struct node *node, uint64_t page, uint64_t seq, uint8_t *to)
{
    const struct folded_snapshot *folded = find_folded(&node->history, seq);
    const uint64_t *image = folded ? table_find(&folded->images, page + 1) : NULL;
    node_latch(node);
    /* With no undo record, the page was freed since, and the image is of its earlier life. */
    if (image && node->store.pages[page].undo != 0)
        memcpy(to, (const void *)*image, node->store.page_bytes);
    else
        pages_read_old(&node->store, page, seq, to);
    node_unlatch(node);
}

bool history_on_question(struct node *node, uint32_t peer, const struct message *message,
                         size_t words)
{
    struct control *control = node->control;
    uint32_t slots = node->store.geometry.slots;
    raise_to(&control->tail.snapshot_floor, message->seq);
    struct message *answer =
        node_message(node, peer, MESSAGE_TRIM_ANSWER, 0, 2 * (size_t)slots * WORD);
    size_t count = 0;
    for (uint32_t i = 0; i < slots; i++) {
        uint64_t snapshot = atomic_load(&control->slots[i].snapshot);
        if (snapshot >= message->seq || atomic_load(&control->slots[i].banned))
            continue;
        answer->words[count++] = snapshot;
        /* A transaction that saw pending commits may yet move to the one that numbered them. */
        uint64_t flush_seq =
            i < seat_slots(&node->store.geometry) ? lessee_of(&node->store, i)->numbered_seq : 0;
        if (flush_seq > snapshot && flush_seq < message->seq)
            answer->words[count++] = flush_seq;
    }
    node_send(node, peer, count * WORD);
    return words == 0;
}

static uint64_t log_bytes(const struct node *node)
{
    return load_acquire(&node->control->head.position) -
           load_relaxed(&node->control->tail.position);
}

static bool is_pressed(const struct node *node)
{
    return log_bytes(node) > min_u64(PRESSURE_BYTES, node->control->tail.log_bytes_max / 4);
}

static struct log_mark tail_mark(const struct node *node)
{
    return (struct log_mark){load_relaxed(&node->control->tail.position),
                             load_relaxed(&node->control->tail.seq)};
}

struct log_mark history_mark_until(const struct node *node, uint64_t seq)
{
    struct log_mark found = tail_mark(node);
    for (size_t i = 0; i < node->history.marks.count && node->history.marks.items[i].seq <= seq;
         i++)
        found = node->history.marks.items[i];
    return found;
}

static bool is_in_use(const struct history *history, uint64_t seq)
{
    for (size_t i = 0; i < history->snapshots.count; i++)
        if (history->snapshots.items[i] == seq)
            return true;
    return false;
}

static void start_folding(struct node *node)
{
    struct history *history = &node->history;
    for (size_t i = history->folded.count; i-- > 0;)
        if (!is_in_use(history, history->folded.items[i].seq))
            history->image_bytes -= forget_snapshot(history, i) * node->store.page_bytes;
    bool pressed = is_pressed(node);
    for (size_t i = 0; i < history->snapshots.count; i++) {
        uint64_t seq = history->snapshots.items[i];
        if (seq < tail_mark(node).seq || seq >= history->target.seq || find_folded(history, seq))
            continue;
        if (pressed)
            *array_push(&history->folded) = (struct folded_snapshot){.seq = seq};
        else
            history->target = history_mark_until(node, seq);
    }
    history->fold = tail_mark(node);
    history->phase = TRIM_FOLDING;
}

bool history_on_answer(struct node *node, uint32_t peer, const struct message *message,
                       size_t words)
{
    struct history *history = &node->history;
    (void)peer;
    if (history->phase != TRIM_ASKING || words > 2 * JOB_RANKS_MAX + OBSERVERS_MAX)
        return false;
    for (size_t i = 0; i < words; i++)
        *array_push(&history->snapshots) = message->words[i];
    if (--history->answers_due == 0)
        start_folding(node);
    return true;
}

static void give_up_oldest(struct node *node)
{
    struct history *history = &node->history;
    size_t oldest = 0;
    for (size_t i = 1; i < history->folded.count; i++)
        if (history->folded.items[i].seq < history->folded.items[oldest].seq)
            oldest = i;
    history->image_bytes -= forget_snapshot(history, oldest) * node->store.page_bytes;
}

/* Returns how many images it made. */
static int fold_page(struct node *node, uint64_t page, uint64_t seq)
{
    struct history *history = &node->history;
    int made = 0;
    for (size_t i = 0; i < history->folded.count; i++) {
        struct folded_snapshot *folded = &history->folded.items[i];
        if (folded->seq >= seq || table_find(&folded->images, page + 1))
            continue;
        uint8_t *image = allocate(node->store.page_bytes);
        if (node->store.source)
            pages_copy(&node->store, page, 1, image);
        node_latch(node);
        pages_read_old(&node->store, page, folded->seq, image);
        node_unlatch(node);
        *table_insert(&folded->images, page + 1) = (uintptr_t)image;
        history->image_bytes += node->store.page_bytes;
        node->counters[COUNT_IMAGES]++;
        made++;
    }
    while (history->image_bytes > history->image_bytes_max)
        give_up_oldest(node);
    return made;
}

/* Returns whether it reached the target. */
static bool fold_some(struct node *node)
{
    struct history *history = &node->history;
    struct log_mark *fold = &history->fold;
    struct log_cursor cursor = log_walk(&node->store, fold->position, history->target.position);
    for (int budget = FOLD_BUDGET; history->folded.count > 0 && log_next(&cursor);) {
        if (budget-- <= 0)
            return false;
        const struct entry *entry = cursor.entry;
        fold->position = cursor.next;
        fold->seq = entry->kind == ENTRY_END ? entry->seq : fold->seq;
        if (!entry_changes_pages(entry) || !(entry->flags & ENTRY_HAS_UNDO))
            continue;
        for (uint64_t at = 0; at < entry->length; at += node->store.page_bytes)
            budget -= IMAGE_COST *
                      fold_page(node, (entry->offset + at) >> node->store.geometry.page_shift,
                                fold->seq + 1);
    }
    return true;
}

static void move_tail(struct node *node)
{
    struct history *history = &node->history;
    node_latch(node);
    ASSERT(history->target.seq >= tail_mark(node).seq && history->target.seq <= node_seq(node));
    VERIFY(log_verify(&node->store, history->target));
    atomic_store(&node->control->tail.seq, history->target.seq);
    atomic_store(&node->control->tail.position, history->target.position);
    node_unlatch(node);
    event_notify_after_fence(&node->control->queue.event);
    size_t kept = 0;
    for (size_t i = 0; i < history->marks.count; i++)
        if (history->marks.items[i].position > history->target.position)
            history->marks.items[kept++] = history->marks.items[i];
    history->marks.count = kept;
    history->phase = TRIM_IDLE;
}

/* Returns when to go on. */
static uint64_t free_chunks(struct node *node, uint64_t now_ns)
{
    const struct store *store = &node->store;
    struct history *history = &node->history;
    uint64_t unread = load_relaxed(&node->control->tail.position);
    if (history->freed + LOG_CHUNK_BYTES > unread)
        return NEVER;
    node_latch(node);
    for (uint32_t i = 0; i < store->geometry.slots; i++)
        unread = min_u64(unread, atomic_load(&node->control->slots[i].log_pin));
    int discards = 0;
    for (; history->freed + LOG_CHUNK_BYTES <= unread && discards < DISCARDS_A_STEP;
         history->freed += LOG_CHUNK_BYTES) {
        if (log_recycle_chunk(store, history->freed))
            continue;
        uint32_t chunk = log_chunk_at(store, history->freed);
        node_unlatch(node);
        file_discard(store, file_at(store, store->log) + (uint64_t)chunk * LOG_CHUNK_BYTES,
                     LOG_CHUNK_BYTES);
        node_latch(node);
        log_add_cold_chunk(store, chunk);
        discards++;
    }
    node_unlatch(node);
    return discards == DISCARDS_A_STEP ? now_ns : now_ns + RETRY_NS;
}

/* The furthest mark that would leave the ranks and the readers what they have not read. */
static struct log_mark choose_target(const struct node *node, struct log_mark head)
{
    const struct history *history = &node->history;
    uint64_t seen = head.position;
    for (uint32_t i = 0; i < node->store.geometry.slots; i++)
        if (load_relaxed(&node->control->slots[i].state) == SLOT_JOINED)
            seen = min_u64(seen, load_relaxed(&node->control->slots[i].log_seen));
    uint64_t read_seq = NEVER;
    for (size_t i = 0; log_readers[i]; i++)
        read_seq = min_u64(read_seq, log_readers[i]->read_seq(node));
    struct log_mark target = tail_mark(node);
    for (size_t i = 0; i < history->marks.count; i++) {
        struct log_mark mark = history->marks.items[i];
        if (mark.seq > read_seq ||
            (mark.position > seen &&
             head.position - target.position <=
                 min_u64(RETAINED_BYTES, node->control->tail.log_bytes_max / 8)))
            break;
        target = mark;
    }
    return target;
}

static void ask(struct node *node, struct log_mark head, struct log_mark target)
{
    ASSERT(node->history.phase == TRIM_IDLE);
    struct history *history = &node->history;
    history->target = target;
    history->phase = TRIM_ASKING;
    history->answers_due = node->nodes;
    history->snapshots.count = 0;
    history->tried_head = head.position;
    for (uint32_t peer = 0; peer < node->nodes; peer++) {
        node_message(node, peer, MESSAGE_TRIM_ASK, 0, 0)->seq = history->target.seq;
        node_send(node, peer, 0);
    }
}

/* Each process would otherwise take a fault for each page of a growing log. */
static void grow_by_huge_pages(struct node *node)
{
    enum { CHUNKS_AHEAD = 2 };
    uint64_t used_bytes =
        __atomic_load_n(&node->control->chunks.used, __ATOMIC_RELAXED) * (uint64_t)LOG_CHUNK_BYTES;
    uint64_t wanted = used_bytes + CHUNKS_AHEAD * (uint64_t)LOG_CHUNK_BYTES;
    if (used_bytes == 0 || wanted <= node->history.huge_bytes)
        return;
    node->history.huge_bytes = round_up(wanted, HUGE_PAGE_BYTES);
    store_make_huge(&node->store, node->store.log + node->history.huge_bytes - HUGE_PAGE_BYTES);
}

uint64_t history_step(struct node *node, uint64_t now_ns)
{
    struct history *history = &node->history;
    struct log_mark head = log_head(&node->store);
    uint64_t last =
        history->marks.count ? array_last(&history->marks)->position : tail_mark(node).position;
    if (head.position - last >= MARK_SPACING_BYTES)
        *array_push(&history->marks) = head;
    grow_by_huge_pages(node);
    if (history->phase == TRIM_FOLDING) {
        if (!fold_some(node))
            return now_ns;
        move_tail(node);
        history->retry_ns = now_ns + (is_pressed(node) ? PRESSED_RETRY_NS : RETRY_NS);
    }
    uint64_t due_ns = free_chunks(node, now_ns);
    if (history->phase != TRIM_IDLE)
        return due_ns;
    struct log_mark target = choose_target(node, head);
    uint64_t step_bytes =
        max_u64(TRIM_STEP_MIN_BYTES, min_u64(node->nodes * TRIM_STEP_A_NODE_BYTES,
                                             node->control->tail.log_bytes_max / 8));
    bool is_long = target.position - tail_mark(node).position >= step_bytes;
    if (!is_long && history->folded.count == 0)
        return due_ns;
    if (now_ns < history->retry_ns &&
        (!is_long || head.position - history->tried_head < step_bytes))
        return min_u64(due_ns, history->retry_ns);
    ask(node, head, target);
    return due_ns;
}
