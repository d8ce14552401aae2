#include "gc/collector/roots.h"

#include "gc/collector/marks.h"
#include "gc/heap/offers.h"

#include <string.h>

enum { ROOTS_A_STEP = 4096 };
/* A larger table takes too long to grow. With so many roots, every recheck asks for a round. */
enum { REMEMBERED_ROOTS_MAX = 4096 };
/* No round and no census has a ticket with just this top bit. */
#define RECHECK_TICKETS ((uint64_t)1 << 62)

void roots_open(struct collector *collector)
{
    collector->roots.outboxes =
        allocate_zeroed(collector->node->nodes * sizeof(struct root_outbox));
}

void roots_close(struct collector *collector)
{
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++)
        array_free(&collector->roots.outboxes[peer].objects);
    free(collector->roots.outboxes);
    table_free(&collector->roots.reported);
    array_free(&collector->roots.received);
}

void roots_ask(struct collector *collector, uint64_t ticket, bool observers)
{
    struct node *node = collector->node;
    collector->roots.ticket = 0;
    for (uint32_t i = 0; i < node->store.geometry.slots; i++) {
        struct slot *slot = &node->control->slots[i];
        if (atomic_load(&slot->state) != SLOT_JOINED || (slot->rank == NO_RANK && !observers))
            continue;
        atomic_store(&slot->roots.asked, ticket);
        node->io.ask_for_roots(node->io.context, i);
    }
}

static bool is_recheck(const struct collector *collector)
{
    return collector->roots.ticket >= RECHECK_TICKETS;
}

/* A loop over an array may hold only the address just past its end, so that counts too. */
static uint64_t object_held_by(const struct heap *heap, uint64_t offset)
{
    if (offset <= PARTITION_BYTES || offset >= heap->store->geometry.range)
        return 0;
    struct place place = heap_locate(heap, offset);
    if (!place_holds(&place, offset))
        place = heap_locate(heap, --offset);
    return place.taken && place_holds(&place, offset) ? place.object : 0;
}

static void see_again(struct collector *collector, uint64_t object)
{
    uint64_t *last_seen = table_find(&collector->roots.reported, object);
    if (!last_seen || *last_seen == collector->roots.ticket)
        return;
    *last_seen = collector->roots.ticket;
    collector->roots.seen_again++;
}

static void route(struct collector *collector, uint64_t object, bool is_pin)
{
    uint32_t home = home_of(collector->heap.store, object);
    if (home == NO_HOME)
        return;
    *array_push(&collector->roots.outboxes[home].objects) = object | (is_pin ? ROOT_IS_PIN : 0);
    /* A node that is alone has rounds instead of rechecks. */
    if (collector->node->nodes > 1 && collector->roots.reported.count < REMEMBERED_ROOTS_MAX)
        table_insert(&collector->roots.reported, object);
}

static void take_root(struct collector *collector, uint64_t offset, bool is_pin)
{
    uint64_t object = object_held_by(&collector->heap, offset);
    if (object && is_recheck(collector))
        see_again(collector, object);
    else if (object)
        route(collector, object, is_pin);
}

static void send_roots(struct collector *collector)
{
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++) {
        struct root_outbox *outbox = &collector->roots.outboxes[peer];
        if (outbox->objects.count == 0)
            continue;
        collector_send(collector, peer, GC_ROOTS, outbox->objects.items,
                       array_bytes(&outbox->objects));
        outbox->objects.count = 0;
        outbox->messages++;
    }
}

static void take_some(struct collector *collector, const struct root_report *report, uint64_t count)
{
    const struct store *store = collector->heap.store;
    uint64_t first = collector->roots.read;
    uint64_t offsets[ROOTS_A_STEP];
    file_read(store, offsets, file_mailbox(store, collector->roots.slot) + first * WORD,
              count * WORD);
    collector->roots.read += count;
    for (uint64_t i = 0; i < count; i++)
        take_root(collector, offsets[i], first + i >= report->pins_from);
    send_roots(collector);
}

/* The first barrier at which one of the group's ranks here may yet take an offer. */
static uint64_t first_offer_due(const struct control *control, const struct rank_group *group)
{
    uint64_t first = NEVER;
    for (uint32_t i = group->first_slot; i < group->end_slot; i++) {
        const struct slot *slot = &control->slots[i];
        if (!group_has_slot(group, slot) || atomic_load(&slot->state) == SLOT_GONE)
            continue;
        first = min_u64(first, atomic_load(&slot->barriers) + 1);
        uint64_t due = atomic_load(&slot->roots.offer_due);
        first = min_u64(first, due ? due : NEVER);
    }
    return first;
}

static void take_offered(void *collector, uint64_t object)
{
    take_root(collector, object + HEADER_BYTES, true);
}

/* Before the ranks are asked, so that one that has taken an offer by now reports its pin. */
static void take_offers(struct collector *collector)
{
    const struct node *node = collector->node;
    for (uint32_t i = 0; i < node->members.groups_end; i++) {
        const struct rank_group *group = &node->store.groups[i];
        if (node->members.group_uses[i].holders > 0)
            offers_show(&collector->heap, group->client, first_offer_due(node->control, group),
                        take_offered, collector);
    }
    send_roots(collector);
}

static void start(struct collector *collector, uint64_t ticket)
{
    collector->roots.ticket = ticket;
    collector->roots.slot = 0;
    collector->roots.fence = NEVER;
    collector->roots.read = collector->roots.seen_again = 0;
    take_offers(collector);
    roots_ask(collector, ticket, true);
    collector->roots.ticket = ticket;
}

void roots_start_round(struct collector *collector)
{
    /* No later snapshot can be older. */
    collector->roots.horizon = node_seq(collector->node);
    collector->roots.oldest_reader.is_known = false;
    atomic_store(&collector->heap.local->wants_blocks_back,
                 collector->round.level == COLLECT_DESPERATE);
    table_free(&collector->roots.reported);
    for (uint32_t peer = 0; peer < collector->node->nodes; peer++)
        collector->roots.outboxes[peer].messages = 0;
    struct cluster_state *cluster = &collector->node->control->cluster;
    atomic_store(&cluster->round_begun, collector->round.number);
    start(collector, collector->round.number);
    atomic_store(&cluster->round_asked, collector->round.number);
    event_notify_after_fence(&cluster->event);
}

void roots_start_recheck(struct collector *collector)
{
    if (!collector->roots.ticket && !collector->census.roots_ticket)
        start(collector, RECHECK_TICKETS + ++collector->roots.rechecks);
}

/* What follows a report is sent after it, so its receiver has read every commit before it. */
static void tell_leader(struct collector *collector)
{
    struct node *node = collector->node;
    atomic_store(&collector->heap.local->wants_blocks_back, false);
    room_return_blocks(collector);
    size_t size = sizeof(struct gathered_message) + (size_t)node->nodes * WORD;
    struct gathered_message *gathered =
        (void *)node_message(node, LEADER, MESSAGE_SERVICE, GC_GATHERED, size)->words;
    gathered->horizon = collector->roots.horizon;
    for (uint32_t peer = 0; peer < node->nodes; peer++)
        gathered->root_messages[peer] = collector->roots.outboxes[peer].messages;
    node_send(node, LEADER, size);
    collector->round.phase = ROUND_GATHERED;
}

static void note_snapshot(struct collector *collector, const struct slot *slot)
{
    if (slot->roots.snapshot >= collector->roots.horizon)
        return;
    collector->roots.horizon = slot->roots.snapshot;
    collector->roots.oldest_reader =
        (struct reader){slot->roots.snapshot, slot->rank == NO_RANK ? NO_RANK : slot->member,
                        (uint16_t)collector->node->self, true};
}

bool roots_step(struct collector *collector)
{
    const struct store *store = collector->heap.store;
    uint64_t ticket = collector->roots.ticket;
    for (uint32_t *slot = &collector->roots.slot; ticket && *slot < store->geometry.slots;
         ++*slot) {
        struct root_report *report = &store->control->slots[*slot].roots;
        if (atomic_load(&report->asked) != ticket)
            continue;
        if (atomic_load(&report->answered) != ticket)
            return false;
        /* The rank's pending commits are in no report, so they must be in the log. */
        if (collector->roots.fence == NEVER)
            collector->roots.fence = leases_fence(collector->node);
        if (!leases_fence_is_passed(collector->node, collector->roots.fence))
            return false;
        uint64_t left = report->count - collector->roots.read;
        take_some(collector, report, min_u64(left, ROOTS_A_STEP));
        if (left > ROOTS_A_STEP)
            return true;
        collector->roots.read = 0;
        collector->roots.fence = NEVER;
        note_snapshot(collector, &store->control->slots[*slot]);
    }
    if (is_recheck(collector))
        collector->suspects.changed |=
            collector->roots.seen_again < collector->roots.reported.count ||
            collector->roots.reported.count == REMEMBERED_ROOTS_MAX;
    else if (ticket)
        tell_leader(collector);
    collector->roots.ticket = 0;
    return false;
}

bool roots_on_roots(struct collector *collector, const struct received *message)
{
    const uint64_t *roots = message->body;
    if (collector->round.phase == ROUND_SEARCHING)
        return false;
    for (size_t i = 0; i < message->items; i++) {
        if (roots[i] >= collector->node->store.geometry.range)
            return false;
        *array_push(&collector->roots.received) = roots[i];
    }
    collector->roots.messages_received++;
    return true;
}

int roots_mark_step(struct collector *collector, int budget)
{
    for (; budget > 0 && collector->roots.received.count > 0; budget--) {
        uint64_t root = array_pop(&collector->roots.received);
        uint64_t object = root & ~(uint64_t)ROOT_IS_PIN;
        mark_t *mark = living_mark(collector, object);
        STAGES_TELL(found_root, collector, object, root != object);
        if (mark)
            remark(mark, MARK_IDLE, live_value(collector) + 1);
    }
    return budget;
}

void roots_slot_silenced(struct collector *collector, uint32_t slot)
{
    struct root_report *report = &collector->node->control->slots[slot].roots;
    atomic_store(&report->asked, 0);
    atomic_store(&report->answered, 0);
    if (collector->roots.slot == slot) {
        collector->roots.read = 0;
        collector->roots.fence = NEVER;
    }
    collector->suspects.changed |= collector->node->nodes > 1
                                       ? collector->roots.reported.count > 0
                                       : collector->suspects.rooted.count > 0;
}
