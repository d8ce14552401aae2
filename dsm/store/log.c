#include "dsm/store/log.h"

#include "dsm/base/error.h"
#include "dsm/base/limits.h"
#include "dsm/base/memory.h"
#include "dsm/store/latch.h"
#include "dsm/store/leases.h"

struct log_mark log_head(const struct store *store)
{
    struct control *control = store->control;
    uint64_t position = load_acquire(&control->head.position);
    if (position == load_relaxed(&control->tail.position))
        return (struct log_mark){position, load_relaxed(&control->tail.seq)};
    return (struct log_mark){position, log_at(store, position - sizeof(struct entry))->seq};
}

/* Warm chunks stack up from the start of free_chunks, cold ones down from its end. */
static uint32_t take_chunk(const struct store *store)
{
    struct control *control = store->control;
    if (control->chunks.warm > 0)
        return store->free_chunks[--control->chunks.warm];
    if (control->chunks.cold > 0)
        return store->free_chunks[store->geometry.log_chunks - control->chunks.cold--];
    if (control->chunks.used == store->geometry.log_chunks)
        die("a commit needs more than %lu MiB of log, which this node cannot hold. Split the "
            "transaction%s.",
            (store->geometry.log_chunks * LOG_CHUNK_BYTES) >> 20,
            limits_count_addresses() ? ", or raise `ulimit -v` and `ulimit -d`" : "");
    uint64_t used_bytes = (uint64_t)control->chunks.used * LOG_CHUNK_BYTES;
    /* The node makes huge pages ahead of time, but a large commit outruns that. */
    if (used_bytes % HUGE_PAGE_BYTES == 0 && latch_holder(&control->latch) != DAEMON_SLOT &&
        control->head.end - load_relaxed(&control->head.position) > LOG_CHUNK_BYTES / 2)
        store_make_huge(store, store->log + used_bytes);
    return control->chunks.used++;
}

void log_add_chunk(const struct store *store)
{
    ASSERT(latch_is_mine);
    struct control *control = store->control;
    uint64_t next = round_up(control->head.end, LOG_CHUNK_BYTES);
    if (control->head.end < next)
        *log_at(store, control->head.end) = (struct entry){.kind = ENTRY_SKIP};
    store->chunk_at[(next >> LOG_CHUNK_SHIFT) & (store->geometry.log_chunks - 1)] =
        take_chunk(store);
    atomic_signal_fence(memory_order_seq_cst);
    control->chunks.end = next + LOG_CHUNK_BYTES;
    atomic_signal_fence(memory_order_seq_cst);
    control->head.end = next;
}

bool log_recycle_chunk(const struct store *store, uint64_t position)
{
    ASSERT(latch_is_mine &&
           position + LOG_CHUNK_BYTES <= load_relaxed(&store->control->tail.position));
    struct control *control = store->control;
    /* Some keep their memory while unused, since touching new memory is slow. */
    if (control->chunks.warm >= control->tail.log_bytes_max / LOG_CHUNK_BYTES * 3 / 8)
        return false;
    store->free_chunks[control->chunks.warm++] = log_chunk_at(store, position);
    return true;
}

void log_add_cold_chunk(const struct store *store, uint32_t chunk)
{
    ASSERT(latch_is_mine);
    store->free_chunks[store->geometry.log_chunks - ++store->control->chunks.cold] = chunk;
}

void log_verify(const struct store *store, struct log_mark until)
{
    ASSERT(latch_is_mine);
    const struct control *control = store->control;
    uint64_t tail = load_relaxed(&control->tail.position);
    uint64_t seq = load_relaxed(&control->tail.seq);
    ASSERT(tail <= until.position && until.position <= load_relaxed(&control->head.position));
    ASSERT(control->head.position <= control->head.end && control->head.end <= control->chunks.end);
    uint64_t in_use = (control->chunks.end >> LOG_CHUNK_SHIFT) - (tail >> LOG_CHUNK_SHIFT);
    /* A rank that dies as it takes a chunk may lose it. */
    ASSERT(in_use + control->chunks.warm + control->chunks.cold <= control->chunks.used);
    struct log_cursor cursor = log_walk(store, tail, until.position);
    while (log_next(&cursor)) {
        struct entry *entry = cursor.entry;
        ASSERT(entry->kind < ENTRY_KINDS &&
               cursor.at >> LOG_CHUNK_SHIFT == cursor.next >> LOG_CHUNK_SHIFT);
        ASSERT(entry->kind != ENTRY_END || entry->seq > seq);
        seq = entry->kind == ENTRY_END ? entry->seq : seq;
        if (entry_changes_pages(entry) && (entry->flags & ENTRY_HAS_UNDO))
            ASSERT(entry_undo(entry)->seq == seq + 1 && entry_undo(entry)->previous < cursor.at);
    }
    ASSERT(cursor.next == until.position && seq == until.seq);
}

static bool lies_within(const struct entry *entry, uint64_t size)
{
    return entry->length > 0 && (uint64_t)entry->offset + entry->length <= size;
}

bool entry_is_valid(const struct store *store, const struct entry *entry, uint64_t seq)
{
    uint64_t place = (uint64_t)entry->offset | entry->length;
    bool in_heap = lies_within(entry, store->geometry.range);
    switch (entry->kind) {
    case ENTRY_WRITE:
    case ENTRY_FRESH:
        return in_heap && place % WORD == 0 &&
               entry->offset % store->page_bytes + entry->length <= store->page_bytes;
    case ENTRY_NOTICE:
    case ENTRY_STALE:
        return in_heap;
    case ENTRY_RESET:
        return in_heap && place % PARTITION_BYTES == 0;
    case ENTRY_DIRECTORY:
        return lies_within(entry, store->directory_bytes) &&
               store_maps_image(store, entry->offset, entry->length) &&
               entry->length <= LOG_PAYLOAD_MAX;
    case ENTRY_NOTE:
        return entry->node == store->geometry.node && entry->length <= LOG_PAYLOAD_MAX;
    case ENTRY_END:
        return entry->seq == seq;
    case ENTRY_LEASE:
    case ENTRY_LESSEE:
        return lease_entry_is_valid(store, entry);
    default:
        return false;
    }
}
