/* The collector's messages and link operations, in any order and at any stage of a round. */
#include "gc/collector/collector.h"
#include "gc/heap/census.h"
#include "tests/fuzz/rounds.h"

static void send_message(struct input *input)
{
    uint64_t words[WORDS_MAX];
    uint32_t peer = take_peer(input);
    uint32_t kind = (uint32_t)take(input, 1) % (GC_MESSAGES + 1);
    size_t count = take(input, 1) % 9;
    for (size_t i = 0; i < count; i++)
        words[i] = take_word(input);
    tell(peer, kind, words, count * WORD);
    REQUIRE(kind < GC_MESSAGES || node.state == NODE_FAILED);
}

static void commit_or_send(struct input *input, struct link_op op)
{
    if (!atomic_load(&node.control->token.is_here) || take(input, 1) % 2) {
        commit_link_op(op);
        return;
    }
    union packet packet;
    uint32_t peer = take_peer(input);
    struct draft draft = open_request(&packet, peer);
    draft_note(&draft, node.self, &op, sizeof op);
    deliver(peer, &packet, request_packet_size(&draft));
    settle();
}

static void commit_change(struct input *input)
{
    static const uint8_t whole_word = 0xff;
    uint8_t kind = (uint8_t)(take(input, 1) % 11);
    uint64_t object = take_word(input);
    uint64_t detail = take_word(input);
    if (kind == 10) {
        node_latch(&node);
        struct commit commit = commit_open(&node.store);
        commit_write(&commit, field_at(object), WORD, &whole_word, &detail, 0);
        commit_close(&commit);
        node_unlatch(&node);
        settle();
    } else {
        detail |= kind == LINK_NEW ? take_word(input) << 32 : 0;
        kind = kind == 8 ? LINK_MARKING_BEGINS : kind == 9 ? LINK_MARKING_ENDS : kind;
        commit_or_send(input, link_op(kind, object, detail));
    }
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
    unsigned choice = (unsigned)take(&input, 1);
    open_node(choice % 2, choice / 2);
    while (input.left > 0 && node.state == NODE_RUNNING) {
        uint64_t action = take(&input, 1) % 8;
        if (action < 3)
            for (uint64_t turns = 1U << 2 * action; turns > 0 && node.state == NODE_RUNNING;
                 turns--)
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
