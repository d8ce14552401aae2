/* Random commits against a model that knows which commit last changed each byte: what a batch says
 * of them, and what the holder and the batch's receiver make of a request's reads. */
#include "tests/fuzz/node.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

/* The peer gets notices for the first two areas, which are in two pages of a partition that it does
 * not hold, and bytes for the third. */
enum { PEER = 1, AREAS = 3, HELD_AREA = 2, AREA_BYTES = 96, COMMITS = 300, SEEDS = 8 };

static struct {
    uint64_t random;
    uint64_t changed_seq[AREAS][AREA_BYTES];
    ARRAY(byte_array) batches;
} model;

static uint32_t draw(uint64_t bound)
{
    return (uint32_t)((hash_u64(++model.random) >> 16) % bound);
}

static uint64_t offset_of(size_t area, size_t byte)
{
    return (area == HELD_AREA ? 3 : 2) * (uint64_t)PARTITION_BYTES +
           area % 2 * node.store.page_bytes + byte;
}

/* An exact commit has few runs of changed bytes. Its notices then cover nothing else. */
static void commit_randomly(bool is_exact)
{
    node_latch(&node);
    struct commit commit = commit_open(&node.store);
    for (uint32_t writes = 1 + draw(is_exact ? 2 : 12); writes > 0; writes--) {
        size_t area = draw(24) == 0 ? HELD_AREA : draw(2);
        uint32_t words = 1 + draw(2);
        size_t start = (size_t)draw(AREA_BYTES / WORD - 1) * WORD;
        uint32_t first = draw(WORD);
        uint32_t last = (words - 1) * WORD + draw(WORD);
        last = last < first ? first : last;
        uint8_t masks[2] = {0};
        for (uint32_t at = first; at <= last; at++) {
            if (at != first && at != last && draw(2))
                continue;
            masks[at / WORD] |= (uint8_t)(1U << at % WORD);
            model.changed_seq[area][start + at] = commit.seq;
        }
        commit_write(&commit, offset_of(area, start), words * WORD, masks, (uint64_t[2]){0}, 0);
    }
    commit_close(&commit);
    node_unlatch(&node);
}

static bool covers(const struct entry *entry, uint64_t offset)
{
    uint64_t at = offset - entry->offset;
    return entry->kind != ENTRY_END && at < entry->length &&
           (entry->kind != ENTRY_WRITE || (entry_masks(entry)[at / WORD] >> at % WORD & 1));
}

/* The newest commit in which the batch says that the byte changed, or 0. */
static uint64_t told_seq(const byte_array *batch, uint64_t seq, size_t area, size_t byte)
{
    uint64_t told = 0;
    struct packed_entries entries = {batch->items, batch->count};
    for (const struct entry *entry; (entry = packed_next(&entries));) {
        seq = entry->kind == ENTRY_END ? entry->seq : seq;
        if (!covers(entry, offset_of(area, byte)))
            continue;
        assert_int_equal(entry->kind, area == HELD_AREA ? ENTRY_WRITE : ENTRY_NOTICE);
        told = max_u64(told, entry_seq(entry, seq));
    }
    assert_int_equal(entries.bytes_left, 0);
    assert_int_equal(seq, node_seq(&node));
    return told;
}

static void pack_and_check(struct batch_start *from, bool is_exact)
{
    uint64_t seq = from->seq;
    uint64_t to = log_head(&node.store).position;
    byte_array *batch = array_push(&model.batches);
    *batch = (byte_array){0};
    uint8_t *bytes = array_extend(batch, batch_size_max(from->position, to));
    /* The second time, the holder remembers the small commits. */
    struct batch_start again = *from;
    batch_pack(&node, PEER, &again, to, bytes);
    batch->count = batch_pack(&node, PEER, from, to, bytes);
    assert_int_equal(from->position, to);
    for (size_t area = 0; area < AREAS; area++) {
        uint64_t newest = 0;
        uint64_t newest_told = 0;
        for (size_t byte = 0; byte < AREA_BYTES; byte++) {
            uint64_t changed =
                model.changed_seq[area][byte] > seq ? model.changed_seq[area][byte] : 0;
            uint64_t told = told_seq(batch, seq, area, byte);
            assert_in_range(told, changed, area == HELD_AREA ? changed : from->seq);
            assert_true(!is_exact || changed || !told);
            newest = max_u64(newest, changed);
            newest_told = max_u64(newest_told, told);
        }
        /* It becomes the page's version, which one-sided reads compare with the home's. */
        assert_int_equal(newest_told, newest);
    }
}

/* With the bytes in the log the answer is exact. With notices, or by versions, it may only err
 * towards yes. */
static void check_requests(struct log_mark from, bool has_bytes)
{
    unsigned answers[2] = {0};
    for (int i = 0; i < 2000; i++) {
        uint64_t words[32];
        struct draft draft = draft_open(words, sizeof words);
        uint64_t checked_seq = draft.head->checked_seq =
            node_seq(&node) - draw(i % 2 ? 8 : COMMITS);
        draft.head->by_version = draw(8) == 0;
        bool has_lost = false;
        for (uint32_t reads = 1 + draw(3); reads > 0; reads--) {
            size_t area = draw(AREAS);
            size_t start = draw(AREA_BYTES);
            size_t end = min_u64(AREA_BYTES, start + 1 + draw(10));
            draft_read(&draft, offset_of(area, start), offset_of(area, end));
            for (size_t byte = start; byte < end; byte++)
                has_lost |= model.changed_seq[area][byte] > checked_seq;
        }
        draft_close(&draft);
        struct commit_request request;
        assert_true(request_decode(&node.store, words, draft.size, &request));
        node_latch(&node);
        bool is_outdated = request_is_outdated(&node.store, &request, from);
        node_unlatch(&node);
        assert_in_range(is_outdated, has_lost, has_lost || !has_bytes || draft.head->by_version);
        answers[is_outdated]++;
    }
    assert_true(answers[false] > 0 && answers[true] > 0);
}

static void play_holder(bool is_exact)
{
    open_node(0, 0);
    copysets_add(&node, offset_of(HELD_AREA, 0), offset_of(HELD_AREA, 1), PEER);
    const struct log_mark start = log_head(&node.store);
    struct batch_start from = {start.position, start.seq, false};
    for (int i = 1; i <= COMMITS; i++) {
        commit_randomly(is_exact);
        if (i == COMMITS || draw(12) == 0)
            pack_and_check(&from, is_exact);
    }
    check_requests(start, true);
    close_node();
}

static void play_peer(void)
{
    open_node(PEER, 0);
    const struct log_mark start = log_head(&node.store);
    for (size_t i = 0; i < model.batches.count; i++) {
        byte_array *batch = &model.batches.items[i];
        deliver_records(0, node.token.known, batch->items, batch->count);
        array_free(batch);
    }
    array_free(&model.batches);
    assert_int_equal(node.state, NODE_RUNNING);
    assert_int_equal(node_seq(&node), start.seq + COMMITS);
    check_requests(start, false);
    close_node();
}

static void batches_and_verdicts_match_the_model(void **state)
{
    (void)state;
    const char *seed = getenv("TEST_SEED");
    for (uint64_t run = 0; run < SEEDS; run++) {
        memset(&model, 0, sizeof model);
        model.random = ((seed ? strtoull(seed, NULL, 10) : 1) * SEEDS + run) << 32;
        play_holder(run % 2);
        play_peer();
    }
}

/* Every other byte changes, which is the most notices that an entry can need. */
static void notices_stay_within_the_reserved_size(void **state)
{
    (void)state;
    open_node(0, 0);
    const struct log_mark start = log_head(&node.store);
    for (uint64_t i = 0; i < COMMITS; i++) {
        node_latch(&node);
        struct commit commit = commit_open(&node.store);
        commit_write(&commit, offset_of(0, i * 4 * WORD), 4 * WORD,
                     (uint8_t[]){0x55, 0x55, 0x55, 0x55}, (uint64_t[4]){0}, 0);
        commit_close(&commit);
        node_unlatch(&node);
    }
    uint64_t to = log_head(&node.store).position;
    uint8_t *bytes = allocate(8 * batch_size_max(start.position, to));
    assert_in_range(
        batch_pack(&node, PEER, &(struct batch_start){start.position, start.seq, false}, to, bytes),
        to - start.position, batch_size_max(start.position, to));
    free(bytes);
    close_node();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(batches_and_verdicts_match_the_model),
        cmocka_unit_test(notices_stay_within_the_reserved_size),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
