#include "gc/collector/census.h"

#include "gc/collector/marks.h"
#include "gc/heap/census.h"

enum { RECORDS_A_STEP = 4096, PLACES_A_STEP = 16384 };

static void ask_for_roots(struct collector *collector)
{
    /* No round has this number. */
    collector->census.roots_ticket = ~collector->log.progress.seq;
    collector->census.roots_slot = 0;
    collector->census.roots_read = 0;
    roots_ask(collector, collector->census.roots_ticket, false);
}

void census_start_listing(struct collector *collector, const struct link_op *op)
{
    bool all = op->object == ANCHOR_OBJECT;
    if (op->node >= collector->node->nodes)
        return;
    collector->census.to_node = (uint32_t)op->node;
    if (op->node == collector->node->self)
        collector->census.lists_due = collector->node->nodes;
    if (op->object == CENSUS_OF_ROOTS) {
        ask_for_roots(collector);
        return;
    }
    if (op->object == CENSUS_OF_QUERIES) {
        queries_send(collector, collector->census.to_node);
        return;
    }
    collector->census.listing = true;
    collector->census.next = all ? PARTITION_BYTES : op->object;
    collector->census.until =
        all ? collector->heap.directory->blocks_end << PARTITION_SHIFT : op->object + 1ULL;
    collector->census.in_object = false;
}

/* The next place after `offset` where a header of this node's may start. */
static uint64_t next_place(const struct collector *collector, uint64_t offset)
{
    uint64_t index = offset >> PARTITION_SHIFT;
    const struct block *block = &collector->heap.blocks[index];
    uint64_t next_block = (index + 1) << PARTITION_SHIFT;
    if (!is_home(collector->heap.store, offset))
        return next_block;
    if (kind_is_small(block->kind))
        return min_u64(offset + size_classes[block->size_class].slot_bytes, next_block);
    return offset < large_object(index, block->kind) ? large_object(index, block->kind)
                                                     : next_block;
}

static size_t list_some(struct collector *collector, struct link_op *records)
{
    size_t count = 0;
    for (int places = 0; count + 2 <= RECORDS_A_STEP && places < PLACES_A_STEP &&
                         !paging_step_is_spent(&collector->paging) &&
                         collector->census.next < collector->census.until;
         places++) {
        uint64_t object = collector->census.next;
        bool exists = living_mark(collector, object);
        const struct header *header = exists ? header_of(collector, object) : NULL;
        struct backlink_cursor *cursor = &collector->census.cursor;
        uint64_t field = exists && collector->census.in_object
                             ? backlink_next(&collector->backpacks, header, cursor)
                             : 0;
        if (field) {
            records[count++] =
                link_op(cursor_was_inline(cursor) ? CENSUS_INLINE : CENSUS_BACKPACK, object, field);
        } else if (exists && !collector->census.in_object) {
            records[count++] = link_op(CENSUS_OBJECT, object, header->shape);
            if (header->link_high & HEADER_SUSPECT)
                records[count++] = link_op(CENSUS_TOUCHED, object, header->touched);
            collector->census.in_object = true;
            *cursor = (struct backlink_cursor){0};
        } else {
            collector->census.in_object = false;
            collector->census.next = next_place(collector, object);
        }
    }
    return count;
}

/* The next piece of one rank's report. */
static size_t list_some_roots(struct collector *collector, struct link_op *records)
{
    const struct store *store = collector->heap.store;
    const struct slot *slot = &store->control->slots[collector->census.roots_slot];
    uint64_t offsets[RECORDS_A_STEP - 1];
    uint64_t first = collector->census.roots_read;
    size_t count = min_u64(slot->roots.count - first, COUNT_OF(offsets));
    file_read(store, offsets, file_mailbox(store, collector->census.roots_slot) + first * WORD,
              count * WORD);
    for (size_t i = 0; i < count; i++)
        records[i] = link_op(first + i < slot->roots.pins_from ? CENSUS_ROOT
                             : offsets[i] & USER_PIECE_MARK    ? CENSUS_USER
                                                               : CENSUS_PIN,
                             offsets[i], slot->rank);
    collector->census.roots_read += count;
    if (collector->census.roots_read < slot->roots.count)
        return count;
    if (slot->roots.snapshot != NO_SNAPSHOT)
        records[count++] = link_op(CENSUS_SNAPSHOT, slot->roots.snapshot, slot->rank);
    collector->census.roots_slot++;
    collector->census.roots_read = 0;
    return count;
}

static void send_records(struct collector *collector,
                         size_t (*fill)(struct collector *, struct link_op *))
{
    uint32_t peer = collector->census.to_node;
    struct message *message =
        node_message(collector->node, peer, MESSAGE_SERVICE, GC_CENSUS_RECORDS,
                     RECORDS_A_STEP * sizeof(struct link_op));
    node_send(collector->node, peer,
              fill(collector, (struct link_op *)message->words) * sizeof(struct link_op));
}

static void list(struct collector *collector)
{
    send_records(collector, list_some);
    if (collector->census.next >= collector->census.until) {
        collector->census.listing = false;
        collector_send(collector, collector->census.to_node, GC_CENSUS_SENT, NULL, 0);
    }
}

/* Returns whether there is more to send now. The log is read on while a rank takes its time. */
static bool list_roots(struct collector *collector)
{
    const struct store *store = collector->heap.store;
    uint32_t *slot = &collector->census.roots_slot;
    for (; *slot < rank_slots(&store->geometry); ++*slot, collector->census.roots_read = 0) {
        struct root_report *report = &store->control->slots[*slot].roots;
        if (atomic_load(&report->asked) != collector->census.roots_ticket)
            continue;
        if (atomic_load(&report->answered) != collector->census.roots_ticket)
            return false;
        send_records(collector, list_some_roots);
        return true;
    }
    collector->census.roots_ticket = 0;
    collector_send(collector, collector->census.to_node, GC_CENSUS_SENT, NULL, 0);
    return false;
}

/* Moves the tool's word on, unless the tool has given up. */
static void advance(const struct collector *collector, enum census_state from, enum census_state to)
{
    uint64_t word = atomic_load(&collector->heap.local->census);
    if ((uint32_t)word == from)
        atomic_compare_exchange_strong(&collector->heap.local->census, &word, word - from + to);
    event_notify(&collector->node->control->cluster.event);
}

static void serve_tool(struct collector *collector)
{
    struct heap_local *local = collector->heap.local;
    enum census_state state = (uint32_t)atomic_load(&local->census);
    if (state == CENSUS_WANTED && !collector->census.wanted) {
        collector->census.wanted = true;
        collector_send(collector, LEADER, GC_CENSUS_WANT, NULL, 0);
    }
    /* Lists that were asked for must be in before the next tool's can come. A tool that died as
     * it asked has left no commit, so the head is a bound too. */
    uint64_t asked = min_u64(atomic_load(&local->census_asked),
                             atomic_load(&collector->node->control->head.seq));
    bool lists_due = collector->log.progress.seq < asked || collector->census.lists_due > 0;
    if (state != CENSUS_OVER || collector->census.wanted != collector->census.granted || lists_due)
        return;
    if (collector->census.granted)
        collector_send(collector, LEADER, GC_CENSUS_OVER, NULL, 0);
    collector->census.wanted = collector->census.granted = false;
    atomic_store(&local->census_asked, 0);
    atomic_store(&local->census_records, 0);
    atomic_store(&local->census, 0);
    event_notify_after_fence(&collector->node->control->cluster.event);
}

bool census_step(struct collector *collector)
{
    serve_tool(collector);
    if (collector->census.roots_ticket)
        return list_roots(collector);
    if (collector->census.listing)
        list(collector);
    return collector->census.listing;
}

bool census_on_message(struct collector *collector, const struct received *message)
{
    const struct store *store = collector->heap.store;
    struct heap_local *local = collector->heap.local;
    uint64_t word = atomic_load(&local->census);
    if (!collector->census.wanted)
        return false;
    if (message->kind == GC_CENSUS_GRANT) {
        collector->census.granted = true;
        advance(collector, CENSUS_WANTED, CENSUS_GRANTED);
    } else if (message->kind == GC_CENSUS_SENT) {
        if (collector->census.lists_due == 0)
            return false;
        if (--collector->census.lists_due == 0)
            advance(collector, CENSUS_GRANTED, CENSUS_COMPLETE);
    } else if ((uint32_t)word == CENSUS_GRANTED) {
        size_t size = message->items * sizeof(struct link_op);
        uint32_t slot = (uint32_t)(word >> 32) - 1;
        uint64_t at =
            census_records_at(store, slot) +
            atomic_fetch_add(&local->census_records, message->items) * sizeof(struct link_op);
        if (at + size <= store->geometry.range)
            file_write(store, file_mailbox(store, slot) + at, message->body, size);
    }
    return true;
}

void census_slot_left(struct collector *collector, uint32_t slot)
{
    if (atomic_load(&collector->heap.local->census) >> 32 == slot + 1)
        atomic_store(&collector->heap.local->census, census_word(slot, CENSUS_OVER));
}
