#include "dsm/store/commit.h"

#include "dsm/base/diff.h"
#include "dsm/base/memory.h"
#include "dsm/store/leases.h"
#include "dsm/store/pages.h"

#include <string.h>

#define RANGE_BYTES_MAX GIB

/* The node may read what a dead writer left, so the entry must be whole before it counts. */
static inline void finish_entry(struct control *control, size_t size)
{
    atomic_signal_fence(memory_order_seq_cst);
    control->head.end += size;
    atomic_signal_fence(memory_order_seq_cst);
}

void commit_write(struct commit *commit, uint64_t offset, uint32_t length, const uint8_t *masks,
                  const void *bytes, uint8_t flags)
{
    const struct store *store = commit->store;
    ASSERT((offset | length) % WORD == 0 &&
           (offset & (store->page_bytes - 1)) + length <= store->page_bytes);
    bool at_home = is_home(store, offset);
    bool keeps_undo = masks && at_home;
    if (unlikely(store->source) && at_home)
        store->source->touch(store, store->home_pages + offset, length);
    size_t head_size = masks ? write_head_size(length) : sizeof(struct entry);
    size_t size = head_size + length + (keeps_undo ? undo_size(length) : 0);
    struct entry *entry = log_room(store, size);
    *entry = (struct entry){
        .offset = offset & ENTRY_OFFSET_MASK,
        .kind = masks ? ENTRY_WRITE : ENTRY_FRESH,
        .flags =
            (uint8_t)(flags | (keeps_undo ? ENTRY_HAS_UNDO : 0) | (at_home ? ENTRY_AT_HOME : 0)),
        .length = length,
    };
    if (masks && length == WORD)
        entry->masks[0] = masks[0];
    else if (masks)
        memcpy((uint8_t *)entry + offsetof(struct entry, masks), masks, length / WORD);
    copy_words((uint8_t *)entry + head_size, bytes, length);
    if (keeps_undo) {
        struct undo *undo = (struct undo *)((uint8_t *)entry + head_size + length);
        undo->seq = commit->seq;
        copy_words(undo->bytes, store->home_pages + offset, length);
    }
    finish_entry(store->control, size);
}

void commit_prefetch(const struct store *store, struct packed_entries entries)
{
    for (const struct entry *entry; (entry = packed_next(&entries));)
        if (entry->kind == ENTRY_WRITE && entry->offset < store->geometry.range &&
            is_home(store, entry->offset))
            __builtin_prefetch(store->home_pages + entry->offset, 1);
}

static void add_bare(const struct store *store, struct entry entry)
{
    *log_room(store, sizeof entry) = entry;
    finish_entry(store->control, sizeof entry);
}

void commit_add(struct commit *commit, struct entry entry)
{
    ASSERT(!entry_has_bytes(&entry));
    add_bare(commit->store, entry);
}

void commit_range(struct commit *commit, enum entry_kind kind, uint64_t offset, uint64_t length,
                  uint32_t owner)
{
    for (uint64_t done = 0; done < length; done += RANGE_BYTES_MAX)
        add_bare(commit->store, (struct entry){
                                    .offset = (offset + done) & ENTRY_OFFSET_MASK,
                                    .kind = (uint8_t)kind,
                                    .length = (uint32_t)min_u64(RANGE_BYTES_MAX, length - done),
                                    .owner = owner,
                                });
}

bool commit_can_fill(const struct store *store, uint64_t offset)
{
    /* The write-ahead log needs the bytes. */
    return !store->source && is_home(store, offset) &&
           page_is_blank(store, offset >> store->geometry.page_shift);
}

void commit_fill(struct commit *commit, uint64_t offset, uint32_t length, uint32_t slot)
{
    ASSERT(commit_can_fill(commit->store, offset));
    struct entry head = {.offset = offset & ENTRY_OFFSET_MASK,
                         .kind = ENTRY_FILLED,
                         .flags = ENTRY_HAS_UNDO | ENTRY_BULK,
                         .length = length,
                         .owner = slot};
    struct entry *entry = log_room(commit->store, entry_size(&head));
    *entry = head;
    *entry_undo(entry) = (struct undo){.seq = commit->seq};
    finish_entry(commit->store->control, entry_size(&head));
}

/* `old` is kept as its undo record, if given. */
static void add_bytes(const struct store *store, enum entry_kind kind, uint64_t offset,
                      const void *bytes, size_t size, const void *old)
{
    struct entry head = {
        .offset = offset & ENTRY_OFFSET_MASK,
        .kind = (uint8_t)kind,
        .flags = old ? ENTRY_HAS_UNDO : 0,
        .length = (uint32_t)size,
    };
    struct entry *entry = log_room(store, entry_size(&head));
    *entry = head;
    copy_words(entry + 1, bytes, size);
    if (old)
        copy_words(entry_undo(entry)->bytes, old, size);
    if (kind == ENTRY_NOTE && offset == store->geometry.node)
        store_relaxed(&store->control->chunks.last_note, store->control->head.end);
    finish_entry(store->control, entry_size(&head));
}

void commit_note(struct commit *commit, uint32_t node, const void *bytes, size_t size)
{
    for (size_t done = 0; done < size; done += LOG_PAYLOAD_MAX)
        add_bytes(commit->store, ENTRY_NOTE, node, (const uint8_t *)bytes + done,
                  min_u64(LOG_PAYLOAD_MAX, size - done), NULL);
}

void commit_runs(struct commit *commit, const struct changed_run *runs, size_t count)
{
    ASSERT(count <= CHANGED_RUNS_MAX);
    add_bytes(commit->store, ENTRY_RUNS, 0, runs, count * sizeof *runs, NULL);
}

void commit_set(struct commit *commit, void *place, const void *bytes, size_t size)
{
    ASSERT((uint64_t)((uint8_t *)place - (uint8_t *)commit->store->directory) + size <=
           commit->store->directory_bytes);
    for (size_t done = 0; done < size; done += LOG_PAYLOAD_MAX) {
        uint8_t *to = (uint8_t *)place + done;
        const uint8_t *from = (const uint8_t *)bytes + done;
        size_t part = min_u64(LOG_PAYLOAD_MAX, size - done);
        if (unlikely(commit->store->source))
            commit->store->source->touch(commit->store, to, part);
        add_bytes(commit->store, ENTRY_DIRECTORY,
                  (uint64_t)(to - (uint8_t *)commit->store->directory), from, part, to);
        copy_words(to, from, part);
    }
}

/* The version changes before the bytes do, so that a reader without the latch can tell. */
static inline void install_bytes(const struct store *store, struct entry *entry, uint64_t position,
                                 uint64_t seq)
{
    struct page_record *page = &store->pages[entry->offset >> store->geometry.page_shift];
    ASSERT(load_relaxed(&page->version) <= seq);
    store_relaxed(&page->version, seq);
    atomic_thread_fence(memory_order_release);
    uint8_t *to = store->home_pages + entry->offset;
    if (entry->flags & ENTRY_HAS_UNDO) {
        if (likely(page->undo < position)) {
            entry_undo(entry)->previous = page->undo;
            atomic_signal_fence(memory_order_seq_cst);
            page->undo = position;
        }
        diff_merge(to, entry_bytes(entry), entry_masks(entry), entry->length / WORD);
    } else if ((entry->flags & ENTRY_AT_HOME) && store->source &&
               entry->length == store->page_bytes) {
        /* Such a page is seldom mapped, and a call is cheaper than a fault. */
        file_write(store, file_at(store, to), entry_bytes(entry), entry->length);
    } else if (entry->flags & ENTRY_AT_HOME) {
        memcpy(to, entry_bytes(entry), entry->length);
    }
}

static void install_range(const struct store *store, const struct entry *entry, uint64_t position,
                          uint64_t seq)
{
    uint64_t first = entry->offset >> store->geometry.page_shift;
    uint64_t last = ((uint64_t)entry->offset + entry->length - 1) >> store->geometry.page_shift;
    if (entry->kind == ENTRY_RESET) {
        leases_reset(store, first, last - first + 1);
        pages_reset(store, first, last - first + 1, seq);
        return;
    }
    uint64_t version = entry_seq(entry, seq - 1);
    for (uint64_t page = first; page <= last; page++)
        if (load_relaxed(&store->pages[page].version) < version)
            store_relaxed(&store->pages[page].version, version);
    if (entry->kind == ENTRY_FILLED) {
        for (uint64_t page = first; page <= last; page++)
            store->pages[page].undo = position;
        atomic_thread_fence(memory_order_release);
        file_copy(store, file_at(store, store->home_pages) + entry->offset,
                  file_view(store, entry->owner) + entry->offset, entry->length);
    }
}

/* Installs what lies between `position` and the log's end. */
static inline void install(const struct store *store, uint64_t position, uint64_t seq)
{
    uint64_t end = store->control->head.end;
    for (struct log_cursor cursor = log_walk(store, position, end); log_next(&cursor);) {
        if (cursor.entry->kind <= ENTRY_FRESH)
            install_bytes(store, cursor.entry, cursor.at, seq);
        else if (entry_changes_pages(cursor.entry))
            install_range(store, cursor.entry, cursor.at, seq);
        else if (unlikely(cursor.entry->kind == ENTRY_LEASE || cursor.entry->kind == ENTRY_LESSEE))
            leases_install(store, cursor.entry, seq);
    }
}

/* Whoever sees the number also sees the position. */
static inline void publish(struct control *control, uint64_t seq)
{
    store_release(&control->head.position, control->head.end);
    store_release(&control->head.seq, seq);
}

void commit_close(struct commit *commit)
{
    const struct store *store = commit->store;
    struct control *control = store->control;
    uint64_t start = load_relaxed(&control->head.position);
    ASSERT(latch_is_mine && commit->seq == load_relaxed(&control->head.seq) + 1);
    if (control->head.end == start)
        return;
    add_bare(store, (struct entry){.offset = commit->seq & ENTRY_OFFSET_MASK,
                                   .kind = ENTRY_END,
                                   .wake_rank = commit->wake_rank});
    control->head.sealed = control->head.end;
    atomic_signal_fence(memory_order_seq_cst);
    install(store, start, commit->seq);
    publish(control, commit->seq);
}

void commit_wake_rank(const struct commit *commit)
{
    struct control *control = commit->store->control;
    for (uint32_t i = 0; i < control->geometry.slots; i++)
        if (control->slots[i].rank == commit->wake_rank)
            event_notify(&control->slots[i].event);
}

void commit_announce(const struct commit *commit)
{
    const struct store *store = commit->store;
    struct control *control = store->control;
    event_notify_after_fence(&control->log_event);
    if (unlikely(commit->wake_rank != NO_RANK)) {
        commit_wake_rank(commit);
        uint32_t node = control->settings.rank_node[commit->wake_rank];
        if (node != store->geometry.node) {
            atomic_fetch_or(&control->daemon.woken_nodes[node / 64], (uint64_t)1 << node % 64);
            store_call_node(store);
        }
    }
    if (unlikely(atomic_load(&control->daemon.state) == DAEMON_ASLEEP))
        store_wake_node(store);
}

void commit_receive(struct commit *commit, const struct entry *entry)
{
    ASSERT(latch_is_mine && !load_relaxed(&commit->store->control->token.is_here));
    const struct store *store = commit->store;
    uint64_t position = store->control->head.end;
    if (entry->kind <= ENTRY_FRESH) {
        commit_write(commit, entry->offset, entry->length,
                     entry->kind == ENTRY_WRITE ? entry_masks(entry) : NULL, entry_bytes(entry), 0);
    } else if (entry->kind == ENTRY_DIRECTORY) {
        uint8_t *to = (uint8_t *)store->directory + entry->offset;
        /* Another node's write to the directory is logged only for the write-ahead log. */
        if (store->source)
            commit_set(commit, to, entry_bytes(entry), entry->length);
        else
            memcpy(to, entry_bytes(entry), entry->length);
    } else if (entry->kind == ENTRY_NOTE) {
        commit_note(commit, (uint32_t)entry->node, entry_bytes(entry), entry->length);
    } else {
        add_bare(store, *entry);
    }
    install(store, position, commit->seq);
    if (entry->kind == ENTRY_END) {
        commit->wake_rank = entry->wake_rank;
        commit->seq = entry->seq;
        publish(store->control, commit->seq++);
    }
}

static void roll_back(const struct store *store, uint64_t start)
{
    struct control *control = store->control;
    u64_array written = {0};
    for (struct log_cursor cursor = log_walk(store, start, control->head.end); log_next(&cursor);)
        if (cursor.entry->kind == ENTRY_DIRECTORY)
            *array_push(&written) = cursor.at;
    while (written.count > 0) {
        struct entry *entry = log_at(store, array_pop(&written));
        memcpy((uint8_t *)store->directory + entry->offset, entry_undo(entry)->bytes,
               entry->length);
    }
    array_free(&written);
    while (control->chunks.end > round_up(start, LOG_CHUNK_BYTES)) {
        control->chunks.end -= LOG_CHUNK_BYTES;
        log_add_cold_chunk(store, log_chunk_at(store, control->chunks.end));
    }
    control->head.end = start;
}

void commit_recover(const struct store *store)
{
    ASSERT(latch_is_mine);
    struct control *control = store->control;
    /* Without the token the dead rank only read, and what is past the head is another node's. */
    if (!load_relaxed(&control->token.is_here))
        return;
    struct log_mark head = log_head(store);
    if (control->head.sealed > head.position) {
        ASSERT(control->head.sealed == control->head.end);
        install(store, head.position, ++head.seq);
    } else {
        roll_back(store, head.position);
    }
    publish(control, head.seq);
    VERIFY(log_verify(store, log_head_latched(control)));
}
