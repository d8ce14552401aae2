#include "dsm/store/merge.h"

#include "dsm/base/diff.h"

#include <string.h>

/* Changes are gathered by the line, and lines by the frame, which never crosses a page. */
enum {
    LINE_WORDS = CACHE_LINE / WORD,
    FRAME_LINES = 64,
    FRAME_WORDS = FRAME_LINES * LINE_WORDS,
    FRAME_BYTES = FRAME_WORDS * WORD,
    RECORD_BYTES_A_LINE = 16, /* at least */
    LINES_MAX = MERGED_RECORDS_MAX / RECORD_BYTES_A_LINE,
    GAP_WORDS_MAX = 3, /* that a write spans, since an entry costs more */
};
_Static_assert(LINES_MAX < UINT16_MAX, "indexes fit");

struct merged_line {
    uint8_t masks[LINE_WORDS];
    uint64_t words[LINE_WORDS];
};

struct frame {
    uint64_t offset;
    uint64_t has_line;
    uint16_t lines[FRAME_LINES];
};

/* The entry that is being put together. */
struct run {
    uint32_t first; /* words of the frame */
    uint32_t end;
    uint8_t masks[FRAME_WORDS];
    uint64_t words[FRAME_WORDS];
};

struct merger {
    uint32_t frame_count;
    uint32_t line_count;
    uint32_t index_mask;
    struct run run;
    uint16_t index[2 * LINES_MAX]; /* of frames, + 1, by the hash of their offsets */
    uint16_t order[2][LINES_MAX];
    struct frame frames[LINES_MAX];
    struct merged_line lines[LINES_MAX];
};

struct merger *merger_open(void)
{
    return sparse_reserve(sizeof(struct merger), "merging pending commits");
}

void merger_close(struct merger *merger)
{
    sparse_release(merger, sizeof *merger);
}

static inline struct frame *frame_at(struct merger *merger, uint64_t offset)
{
    uint64_t at = hash_u64(offset) & merger->index_mask;
    for (; merger->index[at]; at = (at + 1) & merger->index_mask)
        if (merger->frames[merger->index[at] - 1].offset == offset)
            return &merger->frames[merger->index[at] - 1];
    struct frame *frame = &merger->frames[merger->frame_count++];
    merger->index[at] = (uint16_t)merger->frame_count;
    frame->offset = offset;
    frame->has_line = 0;
    return frame;
}

static inline struct merged_line *line_at(struct merger *merger, uint64_t offset)
{
    struct frame *frame = frame_at(merger, offset & ~(uint64_t)(FRAME_BYTES - 1));
    uint64_t number = offset % FRAME_BYTES / CACHE_LINE;
    if (!(frame->has_line >> number & 1)) {
        frame->has_line |= (uint64_t)1 << number;
        frame->lines[number] = (uint16_t)merger->line_count;
        merger->lines[merger->line_count++] = (struct merged_line){0};
    }
    return &merger->lines[frame->lines[number]];
}

static inline void gather(struct merger *merger, const struct entry *entry)
{
    const word_t *words = (const word_t *)entry_bytes(entry);
    struct merged_line *line = NULL;
    for (uint32_t i = 0; i < entry->length / WORD; i++) {
        uint64_t offset = entry->offset + (uint64_t)i * WORD;
        uint64_t word = offset % CACHE_LINE / WORD;
        if (!line || word == 0)
            line = line_at(merger, offset);
        uint8_t mask = entry->kind == ENTRY_FRESH ? UINT8_MAX : entry_masks(entry)[i];
        line->words[word] = merge_word(line->words[word], words[i], mask);
        line->masks[word] |= mask;
    }
}

static void end_run(struct run *run, const struct frame *frame, struct draft *draft)
{
    if (run->end > run->first)
        draft_write(draft, frame->offset + (uint64_t)run->first * WORD,
                    (run->end - run->first) * WORD, run->masks + run->first,
                    run->words + run->first);
}

static void draft_frame(struct merger *merger, const struct frame *frame, struct draft *draft)
{
    struct run *run = &merger->run;
    run->first = run->end = 0;
    for (uint64_t lines = frame->has_line; lines; lines &= lines - 1) {
        uint32_t number = (uint32_t)__builtin_ctzll(lines);
        const struct merged_line *line = &merger->lines[frame->lines[number]];
        for (uint32_t words = mask_of_bytes(*(const word_t *)line->masks); words;
             words &= words - 1) {
            uint32_t word = (uint32_t)__builtin_ctz(words);
            uint32_t at = number * LINE_WORDS + word;
            if (run->end == run->first || at - run->end > GAP_WORDS_MAX) {
                end_run(run, frame, draft);
                run->first = run->end = at;
            }
            for (; run->end < at; run->end++)
                run->words[run->end] = run->masks[run->end] = 0;
            run->masks[at] = line->masks[word];
            run->words[run->end++] = line->words[word];
        }
    }
    end_run(run, frame, draft);
}

/* Returns the frames' indexes by offset. It is a merge sort, since qsort may allocate. */
static const uint16_t *sort_frames(struct merger *merger)
{
    uint32_t count = merger->frame_count;
    uint16_t *from = merger->order[0];
    uint16_t *to = merger->order[1];
    for (uint32_t i = 0; i < count; i++)
        from[i] = (uint16_t)i;
    for (uint32_t width = 1; width < count; width *= 2) {
        for (uint32_t at = 0; at < count;) {
            uint32_t left = at;
            uint32_t middle = (uint32_t)min_u64(at + width, count);
            uint32_t right = middle;
            for (uint32_t end = (uint32_t)min_u64(middle + width, count); at < end; at++) {
                bool takes_left =
                    right == end || (left < middle && merger->frames[from[left]].offset <
                                                          merger->frames[from[right]].offset);
                to[at] = from[takes_left ? left++ : right++];
            }
        }
        uint16_t *sorted = to;
        to = from;
        from = sorted;
    }
    return from;
}

void merge_records(struct merger *merger, struct packed_entries records, struct draft *draft)
{
    ASSERT(records.bytes_left <= MERGED_RECORDS_MAX);
    uint64_t places = power_of_two_at_least(2 * records.bytes_left / RECORD_BYTES_A_LINE);
    memset(merger->index, 0, places * sizeof *merger->index);
    merger->index_mask = (uint32_t)places - 1;
    merger->frame_count = merger->line_count = 0;
    bool has_operation = false;
    struct packed_entries rest = records;
    for (const struct entry *entry; (entry = packed_next(&rest));) {
        if (entry->kind <= ENTRY_FRESH)
            gather(merger, entry);
        else if (entry->kind == ENTRY_NOTE)
            draft_note(draft, (uint32_t)entry->node, entry_bytes(entry), entry->length);
        else
            has_operation = true;
    }
    ASSERT(rest.bytes_left == 0);
    const uint16_t *order = sort_frames(merger);
    for (uint32_t i = 0; i < merger->frame_count; i++)
        draft_frame(merger, &merger->frames[order[i]], draft);
    for (const struct entry *entry; has_operation && (entry = packed_next(&records));)
        if (entry->kind == (int)ENTRY_OPERATION)
            draft_operation(draft, &(struct operation){(uint32_t)entry->offset, entry->length,
                                                       entry_bytes(entry)});
    ASSERT(!draft->is_too_large);
}
