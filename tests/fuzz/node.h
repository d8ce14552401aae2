/* One node of three, with a rank and a few linked objects, for the targets that feed it messages.
 *
 * A commit's framing, lengths and places are checked by its receiver. What it says of the
 * allocation map, the types and objects' headers is believed, so no input here forges those. */
#ifndef TESTS_FUZZ_NODE_H
#define TESTS_FUZZ_NODE_H

#include "dsm/node/node.h"
#include "dsm/storage/storage.h"
#include "dsm/store/pending.h"
#include "gc/heap/blocks.h"
#include "gc/heap/types.h"
#include "tests/fuzz/disk.h"

#include <stdio.h>
#include <string.h>

#define REQUIRE(condition) ((condition) ? (void)0 : (puts("violated: " #condition), abort()))

enum { NODES = 3, WORDS_MAX = 80, STEPS_MAX = 64 };
/* The first block's objects are this node's, and the second's are another's. */
enum { OBJECTS = 8, OBJECT_BYTES = 64, FIELDS = (OBJECT_BYTES - HEADER_BYTES) / WORD };

enum { HEAP_IS_MOVABLE = 1, HEAP_IS_STORED = 2 };

struct input {
    const uint8_t *bytes;
    size_t left;
};

union packet {
    struct message head;
    uint64_t room[sizeof(struct message) / WORD + WORDS_MAX];
};

static struct node node;
static uint64_t time_ns;
static void *reserved[NODES];
static size_t reserved_bytes[NODES];

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

static inline uint64_t take(struct input *input, size_t size)
{
    uint64_t value = 0;
    size = min_u64(size, input->left);
    memcpy(&value, input->bytes, size);
    input->bytes += size;
    input->left -= size;
    return value;
}

static inline uint64_t object_at(uint64_t index)
{
    return (1 + index / OBJECTS % 2) * PARTITION_BYTES + index % OBJECTS * OBJECT_BYTES;
}

static inline uint64_t field_at(uint64_t index)
{
    return object_at(index) + HEADER_BYTES + index / OBJECTS / 2 % FIELDS * WORD;
}

/* One byte gives a word that means something to the node; any other takes nine. */
static inline uint64_t take_word(struct input *input)
{
    uint64_t byte = take(input, 1);
    uint64_t small = byte & 31;
    const uint64_t range = node.store.geometry.range;
    switch (byte >> 5) {
    case 0:
        return small;
    case 1:
        return node_seq(&node) + small % 4 - 1;
    case 2:
        return object_at(small);
    case 3:
        return field_at(small);
    case 4:
        return (uint64_t)1 << (2 * small + take(input, 1) % 2);
    case 5:
        return small < 16 ? range - small * WORD
                          : (range >> node.store.geometry.page_shift) - 24 + small;
    case 6:
        return node.store.geometry.base + object_at(small) + HEADER_BYTES;
    default:
        return take(input, WORD);
    }
}

static inline void *reserve(void *context, uint32_t peer, size_t size_max)
{
    (void)context;
    REQUIRE(peer < NODES && peer != node.self && !reserved[peer]);
    reserved_bytes[peer] = size_max;
    return reserved[peer] = allocate(size_max);
}

static inline void send_reserved(void *context, uint32_t peer, size_t size)
{
    (void)context;
    REQUIRE(size <= reserved_bytes[peer] && size % WORD == 0);
    free(reserved[peer]);
    reserved[peer] = NULL;
}

static inline size_t no_backlog(void *context, uint32_t peer)
{
    (void)context;
    (void)peer;
    return 0;
}

static inline void report_no_roots(void *context, uint32_t slot)
{
    (void)context;
    struct root_report *report = &node.control->slots[slot].roots;
    report->snapshot = NO_SNAPSHOT;
    atomic_store(&report->answered, atomic_load(&report->asked));
}

static inline enum process_state always_runs(void *context, uint32_t slot)
{
    (void)context;
    (void)slot;
    return PROCESS_RUNS;
}

static inline uint64_t read_clock(void *context)
{
    (void)context;
    return time_ns;
}

/* A node that always has more to do would spin for ever. */
static inline void settle(void)
{
    for (int steps = 0; node.state == NODE_RUNNING && node_step(&node) <= time_ns; steps++)
        REQUIRE(steps < STEPS_MAX);
}

static inline void write_object(struct commit *commit, uint64_t index)
{
    uint64_t object = object_at(index);
    uint64_t words[OBJECT_BYTES / WORD] = {shape_of(TYPE_REFERENCES, FIELDS)};
    /* Pairs that refer to each other, some across nodes, and one popular object. */
    const uint64_t targets[] = {index ^ (index % OBJECTS < 4 ? 1 : OBJECTS), 0};
    for (size_t i = 0; i < COUNT_OF(targets); i++) {
        words[HEADER_BYTES / WORD + i] =
            node.store.geometry.base + object_at(targets[i]) + HEADER_BYTES;
        struct link_op op =
            link_op(LINK_ADD, object_at(targets[i]), object + HEADER_BYTES + i * WORD);
        if (targets[i] < OBJECTS)
            commit_note(commit, node.self, &op, sizeof op);
    }
    commit_write(commit, object, sizeof words, NULL, words, 0);
}

static inline void make_objects(enum block_kind kind)
{
    const struct heap heap = heap_of(&node.store);
    node_latch(&node);
    struct commit commit = commit_open(&node.store);
    REQUIRE(blocks_claim_small(&heap, &commit, this_claimant(&heap), kind,
                               (uint8_t)class_for(OBJECT_BYTES), 2));
    node.store.directory->homes[2] = NODES;
    for (size_t block = 1; block <= 2; block++) {
        heap.taken[block].words[0] = bit_range(0, OBJECTS);
        heap.blocks[block].objects = OBJECTS;
        tally_add(&heap, &heap.directory->allocated, &heap.blocks[block], OBJECTS);
    }
    struct link_op op = link_op(LINK_NEW, object_at(0), (uint64_t)OBJECT_BYTES << 32 | OBJECTS);
    commit_note(&commit, node.self, &op, sizeof op);
    for (uint64_t index = 0; index < (uint64_t)2 * OBJECTS; index++)
        write_object(&commit, index);
    commit_close(&commit);
    node_unlatch(&node);
}

/* The others have no heap yet either. */
static inline void recover(void)
{
    const struct recovery_offer offer = {.new_identity = 1, .base = node.store.geometry.base};
    for (uint32_t stage = RECOVERY_AGREED; stage < RECOVERY_STAGES; stage++) {
        union packet packet = {.head = {.type = MESSAGE_RECOVERY, .argument = stage}};
        memcpy(packet.head.words, &offer, sizeof offer);
        for (uint32_t i = 1; i < NODES; i++)
            node_receive(&node, (node.self + i) % NODES, &packet,
                         sizeof packet.head + (stage == RECOVERY_AGREED ? sizeof offer : 0));
    }
    settle();
    REQUIRE(node.storage->recovery.passed == RECOVERY_SWEPT);
}

/* Node 0 has the token and leads the collector. */
static inline void open_node(uint32_t self, unsigned traits)
{
    static const uint16_t rank_node[NODES] = {0, 1, 2};
    const struct node_io io = {.reserve = reserve,
                               .send = send_reserved,
                               .backlog = no_backlog,
                               .ask_for_roots = report_no_roots,
                               .state_of = always_runs,
                               .clock_ns = read_clock};
    struct options options;
    options_init(&options);
    options.heap_size = HEAP_SIZE_MIN;
    snprintf(options.heap, sizeof options.heap, "%s", traits & HEAP_IS_STORED ? "/heap" : "");
    time_ns = SECOND;
    REQUIRE(node_open(&node, &options, self, NODES, NODES, rank_node, &io) == DSM_OK);
    if (node.storage)
        recover();
    REQUIRE(members_join(&node, 0, self) == 0);
    make_objects(traits & HEAP_IS_MOVABLE ? BLOCK_CAR : BLOCK_TYPED);
    settle();
}

static inline void close_node(void)
{
    settle();
    REQUIRE(node.state != NODE_FAILED || strstr(node.failure, "malformed"));
    node_close(&node);
    disk_erase();
}

static inline uint32_t take_peer(struct input *input)
{
    return (node.self + 1 + (uint32_t)take(input, 1) % (NODES - 1)) % NODES;
}

static inline bool is_forgery(const struct entry *entry)
{
    const struct store *store = &node.store;
    uint64_t start = entry->offset;
    uint64_t end = start + entry->length;
    if (entry->kind == ENTRY_DIRECTORY)
        return end > offsetof(struct directory, homes) && end <= store->directory_bytes;
    for (uint64_t i = 0; entry->kind <= ENTRY_FRESH && i < OBJECTS; i++)
        if (start < object_at(i) + HEADER_BYTES && end > object_at(i))
            return true;
    return false;
}

/* Valid, and touches so many page records that it would take most of the time. */
static inline bool is_vast(const struct entry *entry)
{
    return entry_changes_pages(entry) && entry->length > 4 * MIB &&
           (uint64_t)entry->offset + entry->length <= node.store.geometry.range;
}

/* Empty unless the message has a place for entries. */
static inline struct packed_entries entries_of(const struct message *message, size_t size)
{
    const struct records_head *records = (const struct records_head *)message->words;
    const struct flush_head *flush = (const struct flush_head *)message->words;
    size_t start = sizeof *message + sizeof *records;
    if (size >= start && message->type == MESSAGE_RECORDS)
        start += records->verdicts * sizeof(struct commit_verdict) + records->arrival_bytes;
    else if (size >= start && message->type == MESSAGE_COMMIT)
        start = sizeof *message + sizeof(struct commit_head) + sizeof(struct request_head);
    else if (size >= sizeof *message + sizeof *flush && message->type == MESSAGE_FLUSH)
        start = sizeof *message + sizeof *flush + flush->range_count * sizeof(struct byte_range) +
                flush->run_count * sizeof(struct changed_run) + sizeof(struct request_head);
    else
        start = size;
    start = min_u64(start, size);
    return (struct packed_entries){(const uint8_t *)message + start, size - start};
}

static inline bool is_left_out(const struct message *message, size_t size)
{
    struct packed_entries entries = entries_of(message, size);
    for (const struct entry *entry; (entry = packed_next(&entries));)
        if (is_forgery(entry) || is_vast(entry))
            return true;
    return false;
}

/* From a copy of the exact size, so that a read past its end is seen. Returns whether the node got
 * it. */
static inline bool deliver(uint32_t peer, const void *bytes, size_t size)
{
    struct message *copy = memcpy(allocate(max_u64(size, 1)), bytes, size);
    bool is_delivered = !is_left_out(copy, size);
    if (is_delivered)
        node_receive(&node, peer, copy, size);
    free(copy);
    return is_delivered;
}

/* With no verdict and no arrival. The entries follow the node's newest commit. */
static inline void deliver_records(uint32_t peer, struct token_place token, const void *entries,
                                   size_t size)
{
    size_t start = sizeof(struct message) + sizeof(struct records_head);
    struct message *message = allocate(start + size);
    *message = (struct message){.type = MESSAGE_RECORDS, .seq = node_seq(&node)};
    memcpy(message->words, &(struct records_head){.token = token}, sizeof(struct records_head));
    if (size > 0)
        memcpy((uint8_t *)message + start, entries, size);
    deliver(peer, message, start + size);
    free(message);
}

/* As the holder does, when this node has asked for the token. */
static inline void deliver_token(uint32_t peer)
{
    deliver_records(peer, (struct token_place){node.token.known.epoch + 1, node.self}, NULL, 0);
    const struct message token = {.type = MESSAGE_TOKEN, .seq = node_seq(&node)};
    deliver(peer, &token, sizeof token);
}

/* A commit of the peer's rank, whose request the caller drafts. It must fit the packet. */
static inline struct draft open_request(union packet *packet, uint32_t peer)
{
    *packet = (union packet){.head.type = MESSAGE_COMMIT};
    struct commit_head *head = (struct commit_head *)packet->head.words;
    *head = (struct commit_head){.epoch = node.token.known.epoch, .seat = peer};
    return draft_open(head + 1, REQUEST_BYTES_MAX);
}

static inline size_t request_packet_size(const struct draft *draft)
{
    return sizeof(struct message) + sizeof(struct commit_head) + draft->size;
}

#endif
