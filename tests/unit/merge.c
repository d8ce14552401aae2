/* merge_records against a model that applies each record to plain arrays. */
#include "dsm/store/merge.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

enum { PAGE = 4096, PAGES = 48, BYTES = PAGES * PAGE, NODES = 3, TRIALS = 200 };
enum { OPERATION = OPERATION_KINDS - 1, STRIDE_PAGES = 4099 };

struct stream {
    size_t size;
    uint8_t bytes[MERGED_RECORDS_MAX];
};

struct effect {
    uint8_t bytes[BYTES];
    bool is_written[BYTES];
    struct stream notes[NODES];
    struct stream operation;
};

static struct effect expected, actual;
static uint64_t records[(sizeof(struct request_head) + MERGED_RECORDS_MAX) / WORD];
static uint64_t merged[MERGED_REQUEST_MAX / WORD];
static struct merger *merger;
static uint64_t seed;

static uint64_t random_below(uint64_t bound)
{
    return hash_u64(++seed) % bound;
}

static void append(struct stream *stream, const void *bytes, size_t size)
{
    assert_true(size <= sizeof stream->bytes - stream->size);
    memcpy(stream->bytes + stream->size, bytes, size);
    stream->size += size;
}

/* The model's pages lie far apart in the heap. */
static uint64_t heap_offset(uint64_t at)
{
    return at / PAGE * STRIDE_PAGES * PAGE + at % PAGE;
}

static void apply_write(struct effect *effect, const struct entry *entry)
{
    uint64_t start = entry->offset / PAGE / STRIDE_PAGES * PAGE + entry->offset % PAGE;
    assert_true(start < BYTES && heap_offset(start) == entry->offset);
    assert_true(entry->length > 0 && start % PAGE + entry->length <= PAGE);
    for (uint32_t i = 0; i < entry->length; i++) {
        if (entry->kind == ENTRY_WRITE && !(entry_masks(entry)[i / WORD] >> i % WORD & 1))
            continue;
        effect->bytes[start + i] = entry_bytes(entry)[i];
        effect->is_written[start + i] = true;
    }
}

static void apply(struct effect *effect, struct packed_entries entries)
{
    memset(effect, 0, offsetof(struct effect, notes));
    for (size_t node = 0; node < NODES; node++)
        effect->notes[node].size = 0;
    effect->operation.size = 0;
    for (const struct entry *entry; (entry = packed_next(&entries));) {
        if (entry->kind <= ENTRY_FRESH)
            apply_write(effect, entry);
        else
            append(entry->kind == ENTRY_NOTE ? &effect->notes[entry->node] : &effect->operation,
                   entry_bytes(entry), entry->length);
    }
    assert_int_equal(entries.bytes_left, 0);
}

static void assert_same_stream(const struct stream *one, const struct stream *other)
{
    assert_int_equal(one->size, other->size);
    assert_true(memcmp(one->bytes, other->bytes, one->size) == 0);
}

static void check_merging(const struct draft *input)
{
    const struct packed_entries entries = request_parts(input->head, input->size).entries;
    struct draft draft = draft_open(merged, sizeof merged);
    merge_records(merger, entries, &draft);
    const struct commit_request request = request_parts(merged, draft.size);
    apply(&expected, entries);
    apply(&actual, request.entries);
    assert_true(memcmp(&actual, &expected, offsetof(struct effect, notes)) == 0);
    for (size_t node = 0; node < NODES; node++)
        assert_same_stream(&actual.notes[node], &expected.notes[node]);
    assert_int_equal(actual.operation.size, 0);
    append(&actual.operation, request.operation.bytes, request.operation.size);
    assert_same_stream(&actual.operation, &expected.operation);
    assert_int_equal(request.operation.kind, expected.operation.size ? OPERATION : OPERATION_NONE);

    uint64_t end = 0;
    struct packed_entries rest = request.entries;
    for (const struct entry *entry; (entry = packed_next(&rest));) {
        if (entry->kind == ENTRY_NOTE)
            continue;
        assert_int_equal(entry->kind, ENTRY_WRITE);
        assert_true(entry->offset >= end);
        end = entry->offset + entry->length;
    }
}

static void add_operation(struct draft *draft, const void *bytes, uint32_t size)
{
    draft_write(draft, OPERATION, size, NULL, bytes);
    if (!draft->is_too_large)
        draft->last_entry->kind = ENTRY_OPERATION;
}

static void add_record(struct draft *draft, uint64_t span, uint64_t words_max)
{
    uint64_t words[PAGE / WORD];
    uint8_t masks[PAGE / WORD];
    uint64_t at = random_below(span / WORD) * WORD;
    uint32_t count = 1 + (uint32_t)random_below(min_u64(words_max, (PAGE - at % PAGE) / WORD));
    for (uint32_t i = 0; i < count; i++) {
        words[i] = random_below(UINT64_MAX);
        masks[i] = random_below(2) ? (uint8_t)random_below(256) : random_below(2) ? UINT8_MAX : 0;
    }
    uint64_t kind = random_below(16);
    if (kind == 0)
        add_operation(draft, words, count * WORD);
    else if (kind < 3)
        draft_note(draft, (uint32_t)random_below(NODES), words, (size_t)count * WORD);
    else
        draft_write(draft, heap_offset(at), count * WORD, kind < 5 ? NULL : masks, words);
}

/* From one word to a full ring, and from one line that all records hit to many pages. */
static void merged_records_have_the_same_effect(void **state)
{
    (void)state;
    for (unsigned trial = 0; trial < TRIALS; trial++) {
        uint64_t span = min_u64((uint64_t)CACHE_LINE << random_below(14), BYTES);
        uint64_t words_max = (uint64_t)1 << random_below(10);
        struct draft draft = draft_open(records, sizeof records);
        for (uint64_t left = random_below(2U << random_below(15)); left && !draft.is_too_large;
             left--)
            add_record(&draft, span, words_max);
        check_merging(&draft);
    }
}

/* The shortest records, each in two lines: the most lines that a ring can name. */
static void full_ring_of_scattered_records_fits(void **state)
{
    (void)state;
    static const uint64_t words[2] = {1, 2};
    for (uint32_t count = 1; count <= 2; count++) {
        struct draft input = draft_open(records, sizeof records);
        size_t written = 0, found = 0;
        for (uint64_t page = UINT16_MAX; !input.is_too_large; page--) {
            draft_write(&input, page * PAGE + CACHE_LINE - WORD, count * WORD, NULL, words);
            written += !input.is_too_large;
        }
        struct draft draft = draft_open(merged, sizeof merged);
        merge_records(merger, request_parts(records, input.size).entries, &draft);
        struct packed_entries entries = request_parts(merged, draft.size).entries;
        for (const struct entry *entry; (entry = packed_next(&entries)); found++) {
            assert_int_equal(entry->offset / PAGE, UINT16_MAX + 1 - written + found);
            assert_int_equal(entry->length, count * WORD);
        }
        assert_int_equal(found, written);
    }
}

int main(void)
{
    const char *text = getenv("TEST_SEED");
    seed = hash_u64(text ? strtoull(text, NULL, 10) : 1);
    if (!(merger = merger_open()))
        return 1;
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(merged_records_have_the_same_effect),
        cmocka_unit_test(full_ring_of_scattered_records_fits),
    };
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    merger_close(merger);
    return failures;
}
