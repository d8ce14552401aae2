/* The collector's messages and link operations, in any order and at any stage of a round. */
#include "gc/collector/collector.h"
#include "gc/heap/census.h"
#include "tests/fuzz/node.h"

static void tell(uint32_t peer, uint32_t kind, const uint64_t *words, size_t count)
{
    union packet packet = {.head = {.type = MESSAGE_SERVICE, .argument = kind}};
    memcpy(packet.head.words, words, count * WORD);
    deliver(peer, &packet, sizeof packet.head + count * WORD);
    settle();
}

static void send_message(struct input *input)
{
    uint64_t words[WORDS_MAX];
    uint32_t peer = take_peer(input);
    uint32_t kind = (uint32_t)take(input, 1) % (GC_MESSAGES + 1);
    size_t count = take(input, 1) % 9;
    for (size_t i = 0; i < count; i++)
        words[i] = take_word(input);
    tell(peer, kind, words, count);
    REQUIRE(kind < GC_MESSAGES || node.state == NODE_FAILED);
}

/* What the other nodes would say next, since chance seldom gets far into a round. */
static void play_along(void)
{
    const struct collector *collector = node.service;
    enum round_phase phase = collector->round.phase;
    const uint64_t zeros[1 + COLLECTION_LEVELS] = {0};
    const uint64_t next[3 + COLLECTION_LEVELS] = {collector->round.number + 1, 1};
    const uint64_t horizon[1 + NODES] = {node_seq(&node)};
    if (phase == ROUND_IDLE && node.self == LEADER)
        tell(1, GC_WANT, next, 1 + COLLECTION_LEVELS);
    else if (phase == ROUND_IDLE)
        tell(LEADER, GC_BEGIN, next, COUNT_OF(next));
    else if (phase == ROUND_GATHERED && node.self == LEADER)
        tell(NODES - 1, GC_GATHERED, horizon, COUNT_OF(horizon));
    else if (phase == ROUND_GATHERED)
        tell(LEADER, GC_HORIZON, horizon, 2);
    else if (node.self != LEADER)
        tell(LEADER, phase == ROUND_SEARCHING ? GC_SWEEP : GC_END, zeros, 0);
    else if (phase == ROUND_SEARCHING)
        tell(1, GC_IDLE, (const uint64_t[]){0, collector->round.sent / 2, 0, 0, 0}, 5);
    else
        tell(1, GC_SWEPT, zeros, 0);
}

/* As a commit of the token's holder would, wherever that is. */
static void commit_change(struct input *input)
{
    static const uint8_t whole_word = 0xff;
    struct commit commit = commit_open(&node.store);
    uint8_t kind = (uint8_t)(take(input, 1) % 8);
    uint64_t object = take_word(input);
    uint64_t detail = take_word(input);
    if (kind == 7) {
        commit_write(&commit, field_at(object), WORD, &whole_word, &detail, 0);
    } else {
        struct link_op op = link_op(kind, object, detail);
        op.detail |= kind == LINK_NEW ? take_word(input) << 32 : 0;
        commit_note(&commit, node.self, &op, sizeof op);
    }
    commit_close(&commit);
    settle();
}

static void want_census(void)
{
    const struct heap heap = heap_of(&node.store);
    atomic_store(&heap.local->census, census_word(0, CENSUS_WANTED));
    settle();
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    struct input input = {bytes, size};
    open_node(take(&input, 1) % 2);
    while (input.left > 0 && node.state == NODE_RUNNING) {
        uint64_t action = take(&input, 1) % 8;
        if (action < 3)
            play_along();
        else if (action < 6)
            send_message(&input);
        else if (action == 6)
            commit_change(&input);
        else
            want_census();
    }
    close_node();
    return 0;
}
