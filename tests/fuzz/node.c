/* Messages of every type, whole and broken, between a rank's requests and the passing of time. */
#include "tests/fuzz/node.h"

#include "dsm/node/arrays/wire.h"
#include "dsm/store/lock_operation.h"
#include "dsm/store/pending.h"
#include "dsm/store/queue.h"
#include "gc/heap/operations.h"

static size_t take_entries(struct input *input, uint64_t *words)
{
    size_t count = 0;
    for (uint64_t entries = take(input, 1) % 5; entries > 0; entries--) {
        uint64_t kind = take(input, 1);
        words[count++] =
            (take_word(input) & ENTRY_OFFSET_MASK) | (kind & 15) << 48 | (kind >> 7) << 56;
        words[count++] = take_word(input);
        for (uint64_t more = kind >> 4 & 7; more > 0; more--)
            words[count++] = take_word(input);
    }
    return count;
}

/* The same or the next hand-off, to any node or none. */
static struct token_place take_place(struct input *input)
{
    uint32_t byte = (uint32_t)take(input, 1);
    return (struct token_place){node.token.known.epoch + byte % 2, byte / 2 % (NODES + 1)};
}

/* Mostly the slot of the one rank. */
static uint32_t take_slot(struct input *input)
{
    return (uint32_t)take(input, 1) / 240;
}

/* Its part is one unit, or says that it is longer. */
static size_t take_arrival(struct input *input, uint64_t *words)
{
    struct arrival *arrival = (struct arrival *)words;
    uint32_t bits = (uint32_t)take(input, 1);
    *arrival = (struct arrival){.barrier = bits % 4, .part = {bits / 4 % 3 * PART_UNIT, 1, 0, 0}};
    arrival->calls.highest.word = take_word(input);
    size_t count = (sizeof *arrival + min_u64(arrival->part.bytes, PART_UNIT)) / WORD;
    for (size_t i = sizeof *arrival / WORD; i < count; i++)
        words[i] = take_word(input);
    return count;
}

static size_t take_records(struct input *input, uint64_t *words)
{
    struct records_head *head = (struct records_head *)words;
    uint32_t news = (uint32_t)take(input, 1);
    *head = (struct records_head){take_place(input), news % 3, 0};
    struct commit_verdict *verdict = (struct commit_verdict *)(head + 1);
    for (uint32_t i = 0; i < head->verdicts; i++, verdict++) {
        uint8_t bits = (uint8_t)take(input, 1);
        *verdict = (struct commit_verdict){
            .outcome = bits % 5, .has_relayed = bits >> 6 & 1, .offers_token = bits >> 7};
        verdict->slot = take_slot(input);
        verdict->seq = take_word(input);
        verdict->result = take_word(input);
    }
    size_t count = (size_t)((uint64_t *)verdict - words);
    if (news / 3 % 2) {
        size_t start = count;
        words[count++] = take_word(input);
        words[count++] = take_word(input);
        count += take_arrival(input, words + count);
        head->arrival_bytes = (uint32_t)((count - start) * WORD);
    }
    return count + take_entries(input, words + count);
}

static void send_message(struct input *input)
{
    union packet packet = {.head.type = (uint32_t)(take(input, 1) % MESSAGE_TYPES)};
    uint32_t peer = take_peer(input);
    packet.head.argument = (uint32_t)take_word(input);
    packet.head.seq = take_word(input);
    size_t count = packet.head.type == MESSAGE_RECORDS ? take_records(input, packet.head.words)
                                                       : take(input, 1) % (WORDS_MAX + 1);
    for (size_t i = 0; packet.head.type != MESSAGE_RECORDS && i < count; i++)
        packet.head.words[i] = take_word(input);
    deliver(peer, &packet, sizeof packet.head + count * WORD);
}

/* Chance seldom makes two entries in a row that fit. These differ only in kinds and numbers. */
static void send_commits(struct input *input)
{
    static const uint8_t kinds[] = {ENTRY_NOTICE, ENTRY_STALE, ENTRY_WRITE, ENTRY_END};
    uint8_t bytes[8 * (sizeof(struct entry) + WORD)] = {0};
    size_t size = 0;
    uint64_t seq = node_seq(&node);
    for (uint64_t count = take(input, 1) % 8; count > 0; count--) {
        uint32_t byte = (uint32_t)take(input, 1);
        uint32_t skipped = byte / 4 % 4;
        struct entry entry = {.offset = field_at(byte / 16) & ENTRY_OFFSET_MASK,
                              .kind = kinds[byte % 4],
                              .length = WORD,
                              .later = skipped};
        if (entry.kind == ENTRY_END)
            entry = (struct entry){.offset = (seq += 1 + skipped) & ENTRY_OFFSET_MASK,
                                   .kind = ENTRY_END,
                                   .wake_rank = NO_RANK};
        memcpy(bytes + size, &entry, sizeof entry);
        size += entry_wire_size(&entry);
    }
    deliver_records(take_peer(input), node.token.known, bytes, size);
}

static void send_arrivals(struct input *input)
{
    union packet packet = {.head.type = MESSAGE_ARRIVED};
    size_t count = 1 + take_arrival(input, packet.head.words + 1);
    if (take(input, 1) % 2)
        count += take_arrival(input, packet.head.words + count);
    deliver(take_peer(input), &packet, sizeof packet.head + count * WORD);
}

static void send_refusal(struct input *input)
{
    union packet packet = {.head.type = MESSAGE_REFUSAL};
    struct refusal *refusal = (struct refusal *)packet.head.words;
    refusal->token = take_place(input);
    refusal->slot = take_slot(input);
    refusal->outcome = (uint32_t)take(input, 1) % 5;
    deliver(take_peer(input), &packet, sizeof packet.head + sizeof *refusal);
}

static void take_operation(struct input *input, struct draft *draft)
{
    uint32_t kind = (uint32_t)take(input, 1) % OPERATION_KINDS;
    uint32_t byte = (uint32_t)take(input, 1);
    if (kind == OPERATION_LOCK) {
        const struct lock_operation call = {byte % 2, byte / 2 % 5, byte / 16 % 2 + 1};
        draft_operation(draft, &(struct operation){kind, sizeof call, &call});
    } else if (kind == OPERATION_CLAIM) {
        struct claim claim = {.heap_size = HEAP_SIZE_MIN,
                              .kind = byte % 16,
                              .count = byte / 16 % 8,
                              .avoids_released = byte >= 128};
        claim.bytes = take_word(input);
        claim.type = claim.size_class = (uint8_t)take(input, 1);
        draft_operation(draft, &(struct operation){kind, sizeof claim, &claim});
    } else if (kind == OPERATION_SPREAD) {
        struct spread spread = {HEAP_SIZE_MIN, .barrier = byte % 4, .ranks = byte / 4 % 4,
                                .rank_node = {byte / 16 % (NODES + 1)},
                                .avoids_released = byte >= 128};
        spread.bytes = take_word(input);
        draft_operation(draft, &(struct operation){kind, spread_size(spread.ranks), &spread});
    } else if (kind == OPERATION_TAKE_SLOTS) {
        struct slot_run run = {take_word(input) & ENTRY_OFFSET_MASK, (uint16_t)byte};
        draft_operation(draft, &(struct operation){kind, sizeof run, &run});
    }
}

/* A few pages of the objects, or places in the lock table, for any holder and one too many. */
static struct lease_wish take_wish(struct input *input)
{
    uint32_t place = (uint32_t)take(input, 1);
    uint32_t bits = (uint32_t)take(input, 1);
    uint32_t holder = bits % 8 <= NODES + 1 ? bits % 8 : LEASE_SHARED;
    uint64_t first = place < 128   ? object_at(place) >> node.store.geometry.page_shift
                     : place < 224 ? lease_lock_unit(&node.store, place % 2)
                                   : take_word(input) & ENTRY_OFFSET_MASK;
    return (struct lease_wish){first, 1 + bits / 8 % 4, lease_of(holder, bits / 32)};
}

static void take_wishes(struct input *input, struct draft *draft)
{
    struct lease_wish items[3];
    uint32_t byte = (uint32_t)take(input, 1);
    const struct lease_wishes wishes = {items, byte % (COUNT_OF(items) + 1), byte & 4};
    for (uint32_t i = 0; i < wishes.count; i++)
        items[i] = take_wish(input);
    draft_wishes(draft, &wishes);
}

static void take_writes(struct input *input, struct draft *draft, uint32_t count)
{
    for (; count > 0; count--) {
        uint8_t mask = (uint8_t)take(input, 1);
        draft_write(draft, take_word(input), WORD, mask ? &mask : NULL, &(uint64_t){count});
    }
}

static void deliver_with_a_change(struct input *input, uint32_t peer, union packet *packet,
                                  size_t size)
{
    uint64_t changed = take(input, 1);
    if (changed >= sizeof packet->head && changed < size)
        ((uint8_t *)packet)[changed] ^= (uint8_t)take(input, 1);
    deliver(peer, packet, size);
}

/* Well formed but for its places, and for one byte that may be changed afterwards. */
static void send_request(struct input *input)
{
    union packet packet;
    uint32_t peer = take_peer(input);
    struct draft draft = open_request(&packet, peer);
    struct commit_head *head = (struct commit_head *)packet.head.words;
    uint32_t bits = (uint32_t)take(input, 1);
    head->epoch += bits & 1;
    head->serial = node.ordering.runs[peer].last + 1;
    head->first_serial = head->serial;
    draft.head->by_version = bits >> 3 & 1;
    draft.head->checked_seq = take_word(input);
    take_writes(input, &draft, bits >> 4 & 3);
    take_operation(input, &draft);
    take_wishes(input, &draft);
    for (uint32_t reads = bits >> 6; reads > 0; reads--) {
        uint64_t start = take_word(input);
        draft_read(&draft, start, start + take(input, 1));
    }
    draft_close(&draft);
    size_t size = request_packet_size(&draft);
    if (bits >> 1 & 3)
        head->arrival_bytes = take_arrival(input, (uint64_t *)&packet + size / WORD) * WORD;
    deliver_with_a_change(input, peer, &packet, size + head->arrival_bytes);
}

/* Of the peer's seat, and on time unless a bit says otherwise. */
static void send_flush(struct input *input)
{
    uint32_t peer = take_peer(input);
    uint32_t bits = (uint32_t)take(input, 1);
    uint32_t counts = (uint32_t)take(input, 1);
    const struct lessee *lessee = &node.store.lessees[peer];
    union packet packet = {
        .head = {.type = MESSAGE_FLUSH, .epoch = node.token.known.epoch + (bits % 8 == 7)}};
    struct flush_head *head = (struct flush_head *)packet.head.words;
    *head = (struct flush_head){.changed_seq = atomic_load(&lessee->changed_seq) + (bits % 8 == 6),
                                .seat = peer,
                                .position = atomic_load(&lessee->numbered) + counts,
                                .ends_term = bits >> 3 & 1,
                                .resumes = bits >> 4 & 1,
                                .is_kept = bits >> 5 & 1,
                                .range_count = counts & 3,
                                .run_count = counts >> 2 & 3};
    for (uint32_t key = 0; key < bits >> 6; key++)
        head->locks[key] = (struct thin_lock){key % 2, 1};
    struct byte_range *range = (struct byte_range *)(head + 1);
    for (uint32_t i = 0; i < head->range_count; i++, range++) {
        range->start = take_word(input);
        range->end = range->start + take(input, 1) * OBJECT_BYTES;
    }
    struct changed_run *run = (struct changed_run *)range;
    for (uint32_t i = 0; i < head->run_count; i++, run++) {
        run->offset = take_word(input) & ENTRY_OFFSET_MASK;
        run->length = (uint8_t)take(input, 1);
    }
    size_t size = (size_t)((uint8_t *)run - (uint8_t *)&packet);
    struct draft draft = draft_open(run, sizeof packet - size);
    take_writes(input, &draft, counts >> 4 & 3);
    take_operation(input, &draft);
    deliver_with_a_change(input, peer, &packet, size + draft.size);
}

/* Mostly for the term of this node's rank. */
static void send_callback(struct input *input)
{
    uint32_t byte = (uint32_t)take(input, 1);
    const struct message message = {.type = MESSAGE_CALLBACK,
                                    .seat = byte < 224 ? node.self : byte % (NODES + 1),
                                    .seq = atomic_load(&node.store.lessees[node.self].term) +
                                           (byte % 8 == 7)};
    deliver(take_peer(input), &message, sizeof message);
    settle();
}

static struct entry take_lease_entry(struct input *input)
{
    uint32_t byte = (uint32_t)take(input, 1);
    uint32_t seat = byte / 4 % NODES;
    if (byte % 4 == 0) {
        const struct lease_wish wish = take_wish(input);
        return (struct entry){.offset = wish.first & ENTRY_OFFSET_MASK,
                              .kind = ENTRY_LEASE,
                              .length = wish.count,
                              .lease = wish.lease};
    }
    if (byte % 4 == 1)
        return (struct entry){.offset = take_word(input) & ENTRY_OFFSET_MASK,
                              .kind = ENTRY_NOTICE,
                              .flags = ENTRY_COARSE,
                              .length = (uint32_t)node.store.page_bytes};
    uint32_t position = byte % 4 == 2 ? pending_end(&node.store, 0)
                                      : atomic_load(&node.store.lessees[seat].numbered);
    return (struct entry){.offset = seat,
                          .kind = ENTRY_LESSEE,
                          .position = position + (byte >= 240 ? WORD : 0),
                          .term_change = byte / 16 % 8};
}

/* One commit that changes leases and terms, or says that a flush is numbered. */
static void send_lease_commit(struct input *input)
{
    struct entry entries[4];
    size_t count = take(input, 1) % COUNT_OF(entries);
    for (size_t i = 0; i < count; i++)
        entries[i] = take_lease_entry(input);
    entries[count++] = (struct entry){.offset = (node_seq(&node) + 1) & ENTRY_OFFSET_MASK,
                                      .kind = ENTRY_END,
                                      .wake_rank = NO_RANK};
    deliver_records(take_peer(input), node.token.known, entries, count * sizeof *entries);
    settle();
}

/* In its term, the rank stores to its node's part of the array, and may take a lock. */
static void seal_as_rank(struct input *input)
{
    struct slot *slot = &node.control->slots[0];
    uint32_t byte = (uint32_t)take(input, 1);
    uint32_t end = pending_end(&node.store, 0);
    if (!seat_has_term(&node.store, node.self) || term_is_ending(&node.store, 0) ||
        end > RING_BYTES / 2)
        return;
    uint64_t record[WORDS_MAX * 4];
    struct draft draft = draft_open(record, sizeof record);
    /* Over 64 entries make a flush that is kept. */
    for (uint32_t i = 0; i < (byte & 1 ? 80 : 1); i++)
        draft_write(&draft, (node.self + 3) * PARTITION_BYTES + (uint64_t)i * OBJECT_BYTES, WORD,
                    &(uint8_t){UINT8_MAX}, &(uint64_t){byte});
    memcpy(ring_of(&node.store, 0) + end, draft.head + 1, draft.head->entry_bytes);
    if (byte & 2)
        slot->thin_locks[0] = (struct thin_lock){0, 1};
    atomic_fetch_or(&slot->lease.gate,
                    GATE_OPEN | GATE_WATCHED | (byte & 2 ? 1U << GATE_LOCKS_SHIFT : 0));
    atomic_fetch_add(&slot->lease.gate, (uint64_t)draft.head->entry_bytes << GATE_SEALED_SHIFT);
    atomic_store(&slot->lease.would_resume, byte & 4);
    atomic_store(&slot->lease.asks_flush, byte & 8);
    settle();
}

/* One idle rank, of the peer's seat unless a byte is changed afterwards. */
static void send_idle_rank(struct input *input)
{
    union packet packet = {.head = {.type = MESSAGE_WAITS, .waits_step = WAITS_IDLE}};
    uint32_t peer = take_peer(input);
    struct idle_head *head = (struct idle_head *)packet.head.words;
    struct idle_rank *idle = (struct idle_rank *)(head + 1);
    uint8_t bits = (uint8_t)take(input, 1);
    *head = (struct idle_head){node.deadlock.round, node_seq(&node)};
    *idle = (struct idle_rank){.waits = {.barriers = bits & 1,
                                         .seat = (uint16_t)peer,
                                         .member = (uint16_t)peer,
                                         .state = SLOT_JOINED,
                                         .count = bits >> 1 & 3,
                                         .holds_token = bits >> 3 & 1},
                               .checked_seq = NEVER,
                               .size = NODES,
                               .remaining = bits >> 4 & 3};
    for (size_t i = 0; i < idle->waits.count; i++) {
        uint8_t byte = (uint8_t)take(input, 1);
        idle->waits.entries[i] = (struct wait_entry){byte % 2, byte / 2 % WAIT_KINDS, 0, 1, 0};
    }
    deliver_with_a_change(input, peer, &packet, sizeof packet.head + sizeof *head + sizeof *idle);
}

static void send_bytes(struct input *input)
{
    uint32_t peer = take_peer(input);
    size_t size = take(input, 1);
    size = min_u64(size, input->left);
    struct message head = {0};
    memcpy(&head, input->bytes, min_u64(size, sizeof head));
    if (deliver(peer, input->bytes, size) && (size < sizeof head || head.type >= MESSAGE_TYPES))
        REQUIRE(node.state == NODE_FAILED);
    input->bytes += size;
    input->left -= size;
}

static void commit_as_rank(struct input *input)
{
    static const struct lock_operation lock = {0, LOCK_TAKE_OR_QUEUE, 1};
    static const struct claim claim = {HEAP_SIZE_MIN, .kind = BLOCK_PLAIN, .count = 2};
    const struct operation operations[] = {{OPERATION_LOCK, sizeof lock, &lock},
                                           {OPERATION_CLAIM, sizeof claim, &claim}};
    struct slot *slot = &node.control->slots[0];
    uint64_t bits = take(input, 1);
    if (atomic_load(&slot->request.state) == REQUEST_ASKED)
        return;
    struct draft draft = draft_open(slot->request.words, sizeof slot->request.words);
    draft_operation(&draft, &operations[bits & 1]);
    slot->request.size = (uint32_t)draft.size;
    slot->request.barrier = bits & 2 ? atomic_load(&slot->barriers) + 1 : 0;
    slot->request.wants_token = bits & 4;
    atomic_store(&slot->request.state, REQUEST_ASKED);
}

/* So that the node expects answers. */
static void act_as_rank(struct input *input)
{
    struct control *control = node.control;
    struct fetch_request *fetch = &control->slots[0].fetch;
    uint64_t choice = take(input, 1) % (POLL_KINDS + 4);
    if (choice < POLL_KINDS) {
        atomic_fetch_add(&control->cluster.polls[choice].asked, 1);
    } else if (choice == POLL_KINDS) {
        node_latch(&node);
        queue_join(control, &control->slots[0]);
        node_unlatch(&node);
    } else if (choice > POLL_KINDS + 1) {
        commit_as_rank(input);
    } else {
        *fetch = (struct fetch_request){
            .home = NODES - 1, .count = 2, .destination = file_view(&node.store, 0)};
        atomic_store(&fetch->state, FETCH_ASKED);
    }
    settle();
}

/* The first partition of an array that has one at each node. */
static uint32_t array_start;

static void make_array(void)
{
    static const uint16_t rank_node[NODES] = {0, 1, 2};
    const struct heap heap = heap_of(&node.store);
    struct claimant claimant = this_claimant(&heap);
    claimant.ranks = NODES;
    claimant.rank_node = rank_node;
    claimant.may_share = true;
    node_latch(&node);
    struct commit commit = commit_open(&node.store);
    array_start = 1 + (uint32_t)blocks_claim_large(&heap, &commit, claimant, BLOCK_SPREAD,
                                                   TYPE_BYTES, NODES * PARTITION_BYTES);
    commit_close(&commit);
    node_unlatch(&node);
    REQUIRE(is_array(&node.store, (uint64_t)array_start << PARTITION_SHIFT));
    settle();
}

/* One of two in each of its partitions, or in the one after it. */
static uint32_t array_page_of(uint32_t byte)
{
    return (uint32_t)((array_start + byte / 2 % (NODES + 1)) * partition_pages(&node)) + byte % 2;
}

enum { ITEMS_MAX = 3 };

/* Its sizes agree, so it gets past the parser. */
static void deliver_pages(uint32_t peer, enum array_message kind, struct array_head head,
                          const struct array_item *items)
{
    static uint64_t room[ITEMS_MAX * PAGE_BYTES_MAX / 4];
    struct message *message = (struct message *)room;
    *message =
        (struct message){.type = kind <= ARRAY_FETCH_TO_WRITE ? MESSAGE_ARRAY_ASK : MESSAGE_ARRAY,
                         .array_kind = kind,
                         .seq = node_seq(&node)};
    uint8_t *end =
        mempcpy(mempcpy(message->words, &head, sizeof head), items, head.count * sizeof *items);
    for (uint32_t i = 0; i < head.count; i++) {
        size_t size = wire_item_bytes(&node, kind, items[i].lines);
        end = (uint8_t *)memset(end, (int)(items[i].lines % 251), size) + size;
    }
    deliver(peer, message, (size_t)(end - (uint8_t *)message));
    settle();
}

static void send_array_pages(struct input *input)
{
    struct array_item items[ITEMS_MAX];
    uint32_t peer = take_peer(input);
    enum array_message kind = take(input, 1) % ARRAY_SWITCH_ASK;
    uint32_t bits = (uint32_t)take(input, 1);
    const struct array_head head = {.origin = (uint16_t)(bits & 4 ? bits / 8 % NODES : peer),
                                    .depth = (uint16_t)(bits & 32 ? bits / 8 % RELEASE_DEPTHS : 0),
                                    .caused = bits >> 6 == 3,
                                    .count = (bits + 1) % (ITEMS_MAX + 1)};
    for (uint32_t i = 0; i < head.count; i++) {
        uint32_t byte = (uint32_t)take(input, 1);
        items[i] = (struct array_item){.page = array_page_of(byte),
                                       .passes_ownership = byte >> 3 & 1,
                                       .moves = byte >> 4 & 3,
                                       .is_untracked = byte >> 4 & 1,
                                       .is_held = byte >> 5 & 1,
                                       .lines = byte & 64    ? 0
                                                : byte & 128 ? take_word(input)
                                                             : ALL_LINES};
    }
    deliver_pages(peer, kind, head, items);
}

static void deliver_switch(uint32_t peer, enum array_message kind, struct array_switch change)
{
    union packet packet = {
        .head = {.type = kind <= ARRAY_SWITCH_PHASE ? MESSAGE_ARRAY_ASK : MESSAGE_ARRAY,
                 .array_kind = kind,
                 .seq = node_seq(&node)}};
    memcpy(packet.head.words, &change, sizeof change);
    if (node.state == NODE_RUNNING)
        deliver(peer, &packet, sizeof packet.head + sizeof change);
    settle();
}

/* One message of any kind, or else what the other nodes would send in the phases from one on. */
static void send_array_switch(struct input *input)
{
    uint32_t peer = take_peer(input);
    uint32_t bits = (uint32_t)take(input, 1);
    uint32_t place = (uint32_t)take(input, 1);
    struct array_switch change = {.seq = node_seq(&node),
                                  .first = array_start - 1 + place % 4,
                                  .count = 4 - place / 4 % 4,
                                  .node = (uint16_t)(place / 16 % NODES),
                                  .serial = (uint8_t)(place >> 7),
                                  .to_mode = bits & 4 ? ARRAY_SHARED : ARRAY_LOGGED,
                                  .phase = bits / 8 % 4 % SWITCH_PHASES,
                                  .findings = (uint8_t)(bits >> 6)};
    if (bits & 32) {
        deliver_switch(peer, ARRAY_SWITCH_ASK + bits % 4, change);
        return;
    }
    if (node.self == 0 && change.phase == SWITCH_FREEZE)
        deliver_switch(peer, ARRAY_SWITCH_ASK, change);
    for (; change.phase < SWITCH_PHASES && !node.arrays.switching.is_busy; change.phase++) {
        for (uint32_t other = 1; node.self == 0 && other < NODES; other++)
            deliver_switch(other, ARRAY_SWITCH_ACK, change);
        if (node.self != 0)
            deliver_switch(0, ARRAY_SWITCH_PHASE, change);
    }
}

/* As a rank does, which counts itself in before it asks. */
static void ask_as_rank(enum array_request_kind kind, uint32_t number)
{
    struct array_request *request = &node.control->slots[0].arrays;
    struct array_page *page = &node.store.array_pages[number];
    uint32_t pages = (uint32_t)partition_pages(&node);
    bool opens = kind <= ARRAY_OPEN_TO_WRITE;
    if (atomic_load(&request->kind) != ARRAY_NO_REQUEST)
        return;
    if (opens) {
        atomic_store(&node.store.array_partitions[number / pages].is_used, true);
        atomic_store(&page->openers, 1);
        atomic_fetch_or(&page->writers, kind == ARRAY_OPEN_TO_WRITE);
    }
    request->tracking = kind == ARRAY_OPEN_TO_READ ? (uint8_t)(number % 3) : ARRAY_ALWAYS_TRACK;
    request->fresh_from = atomic_fetch_add(&node.control->arrays.clock, 1) + 1;
    request->span_count = 1;
    request->spans[0] =
        opens ? (struct page_span){number, 1} : (struct page_span){number - number % pages, pages};
    atomic_store(&request->kind, kind);
    settle();
}

/* It stores only where it was let, and now and then closes the page. */
static void use_array_as_rank(struct input *input)
{
    uint32_t byte = (uint32_t)take(input, 1);
    uint32_t number = array_page_of(byte % 8 % (2 * NODES));
    struct array_page *page = &node.store.array_pages[number];
    if (atomic_load(&page->writers) && atomic_load(&page->writer_bits))
        page_copy(&node, number)[byte]++;
    if (byte >> 6 == 3) {
        atomic_store(&page->writers, 0);
        atomic_store(&page->openers, 0);
    }
    ask_as_rank(ARRAY_OPEN_TO_READ + byte / 8 % ARRAY_COMMIT_REST, number);
}

/* Chance seldom gets this far: every node has each partition's first page, and the rank may write
 * it. */
static void share_first_pages(void)
{
    for (uint32_t home = 0; home < NODES; home++) {
        const struct array_item item = {.page = array_page_of(2 * home)};
        ask_as_rank(ARRAY_OPEN_TO_WRITE, item.page);
        if (home != node.self)
            deliver_pages(home, ARRAY_COPIES, (struct array_head){.count = 1}, &item);
        for (uint16_t peer = 0; home == node.self && peer < NODES; peer++)
            if (peer != home)
                deliver_pages(peer, ARRAY_FETCH, (struct array_head){.origin = peer, .count = 1},
                              &item);
    }
    REQUIRE(node.state == NODE_RUNNING && node.arrays.compared.count == NODES);
}

static void send_token(struct input *input)
{
    deliver_token(take_peer(input));
}

static void let_time_pass(struct input *input)
{
    time_ns += take(input, 1) * MILLISECOND;
    settle();
}

/* Each seat has a page of the objects, and a term. */
static void begin_terms(void)
{
    node_latch(&node);
    struct commit commit = commit_open(&node.store);
    for (uint32_t seat = 0; seat < NODES; seat++) {
        const struct lease_wish wish = {object_at((uint64_t)seat * OBJECTS) >>
                                            node.store.geometry.page_shift,
                                        1, lease_of(seat + 1, 0)};
        leases_grant(&commit, seat, &(struct lease_wishes){&wish, 1, true});
    }
    commit_close(&commit);
    node_unlatch(&node);
    settle();
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    struct input input = {bytes, size};
    uint64_t start = take(&input, 1);
    open_node(start % 2, 0);
    make_array();
    if (start & 2)
        share_first_pages();
    if (start & 4)
        begin_terms();
    while (input.left > 0 && node.state == NODE_RUNNING) {
        static void (*const actions[])(struct input * input) = {
            send_message,      send_message,      send_message,      send_request,
            send_request,      send_commits,      send_refusal,      send_token,
            send_bytes,        act_as_rank,       let_time_pass,     send_idle_rank,
            send_arrivals,     send_array_pages,  send_array_pages,  send_array_switch,
            use_array_as_rank, use_array_as_rank, send_flush,        send_flush,
            send_callback,     send_lease_commit, send_lease_commit, seal_as_rank};
        actions[take(&input, 1) % COUNT_OF(actions)](&input);
    }
    close_node();
    return 0;
}
