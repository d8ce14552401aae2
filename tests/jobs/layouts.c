/* Flexible objects, mixed fields and look-ups by type. */
#include "tests/support/movables.h"
#include "tests/support/processes.h"

#include <string.h>

struct pair {
    uint64_t key;
    struct cell *value;
    uintptr_t number;
};

struct row {
    uintptr_t number;
    struct cell *title;
    uint64_t count, unused;
    struct pair pairs[];
};

struct word {
    struct word *next;
    uint32_t length;
    char text[];
};

/* Empty, in one page, across pages, in the largest slot, and across partitions. */
static const size_t counts[] = {0, 1, 2, 7, 300, 1362, 1363, 6000};
enum { ROWS = COUNT_OF(counts), PAIRS = 1 + 2 + 7 + 300 + 1362 + 1363 + 6000 };

static struct row *row_new(size_t count)
{
    struct row *row =
        MUST(dsm_new_flex(DSM_TYPE(struct row, title), DSM_TYPE(struct pair, value), count));
    check_bytes(row, sizeof *row + count * sizeof(struct pair), 0);
    row->count = count;
    return row;
}

/* The numbers are addresses that must keep nothing. */
static void fill_row(struct row *row)
{
    row->title = cell_new(row->count);
    row->number = (uintptr_t)cell_new(0);
    for (size_t i = 0; i < row->count; i++)
        row->pairs[i] = (struct pair){i, cell_new(i), row->number};
}

enum { WHEN_NEW, LATER };

static NOINLINE void make_rows(struct row **rows)
{
    DSM_TX(0) {
        for (size_t i = 0; i < ROWS; i++) {
            rows[i] = row_new(counts[i]);
            if (variant == WHEN_NEW)
                fill_row(rows[i]);
        }
    }
}

static NOINLINE void fill_rows(struct row **rows)
{
    DSM_TX(0) {
        for (size_t i = 0; i < ROWS; i++)
            fill_row(rows[i]);
    }
}

static NOINLINE void check_and_cut_last(struct row **rows)
{
    for (size_t i = 0; i < ROWS; i++) {
        CHECK_EQ(rows[i]->title->value, counts[i]);
        for (size_t j = 0; j < counts[i]; j++)
            CHECK_EQ(rows[i]->pairs[j].value->value, j);
        *(counts[i] ? &rows[i]->pairs[counts[i] - 1].value : &rows[i]->title) = NULL;
    }
}

static void head_and_tail_have_their_references_and_no_others(void)
{
    struct row **rows = share_from(0, my_rank == 0 ? dsm_new_refs(ROWS) : NULL);
    if (my_rank == last_rank)
        make_rows(rows);
    barrier();
    if (my_rank == 0 && variant == LATER)
        fill_rows(rows);
    SETTLE(1 + 2 * ROWS + PAIRS);
    if (my_rank == 0) {
        CHECK(job_passes_dsmctl_check());
        check_and_cut_last(rows);
    }
    SETTLE(1 + ROWS + PAIRS);
    if (my_rank == 0)
        memset(rows, 0, ROWS * sizeof(void *));
    SETTLE(1);
}

enum { WORDS = 3000 };

static NOINLINE void bind_words(void)
{
    const dsm_type *type = DSM_TYPE_WITH(DSM_MOVABLE, struct word, next);
    DSM_TX(0) {
        struct word *list = NULL;
        for (uint32_t i = 0; i < 10 * WORDS; i++) {
            uint32_t length = i / 10 % 40;
            struct word *word = MUST(dsm_new_flex(type, NULL, length));
            memset(word->text, 0xff, word->length = length);
            word->next = list;
            list = i % 10 ? list : word;
        }
        CHECK_OK(dsm_bind("/words", list));
    }
}

static NOINLINE void check_words(void)
{
    DSM_TX(DSM_READONLY) {
        uint32_t left = WORDS;
        const struct word *word =
            MUST(dsm_lookup_as("/words", DSM_TYPE_WITH(DSM_MOVABLE, struct word, next)));
        for (; word; word = word->next) {
            CHECK_EQ(word->length, --left % 40);
            check_bytes(word->text, word->length, 0xff);
        }
        CHECK_EQ(left, 0);
    }
}

static void strings_move_with_their_heads(void)
{
    bind_words();
    compact();
    CHECK_LE(WORDS / 2, counter("gc.moved"));
    check_words();
    COLLECT(WORDS);
    CHECK(job_passes_dsmctl_check());
}

struct node {
    void *key;
    void *children[];
};

#define NODE DSM_TYPE_WITH(DSM_MOVABLE | DSM_MIXED, struct node, key)
enum { NODES = 2000 };

/* Each refers to the one before in its tail, and every other one in its head too. */
static NOINLINE void bind_nodes(void)
{
    DSM_TX(0) {
        struct node *last = NULL;
        for (uintptr_t i = 0; i < 10 * NODES; i++) {
            struct node *node = MUST(dsm_new_flex(NODE, DSM_REFERENCE, 3));
            node->key = i % 20 ? (void *)i : last;
            node->children[2] = last;
            last = i % 10 ? last : node;
        }
        CHECK_OK(dsm_bind("/nodes", last));
    }
}

static NOINLINE void check_nodes(void)
{
    DSM_TX(DSM_READONLY) {
        uintptr_t i = 10 * NODES;
        for (const struct node *node = dsm_lookup("/nodes"); node; node = node->children[2]) {
            i -= 10;
            CHECK(node->key == (i % 20 ? (void *)i : node->children[2]));
        }
        CHECK_EQ(i, 0);
    }
}

static void moves_rewrite_tails_and_leave_numbers(void)
{
    bind_nodes();
    compact();
    CHECK_LE(NODES / 2, counter("gc.moved"));
    check_nodes();
    COLLECT(NODES);
    CHECK(job_passes_dsmctl_check());
}

struct box {
    const void *content;
};

#define BOX DSM_TYPE_WITH(DSM_MIXED, struct box, content)

static NOINLINE void store_in_each(struct box *boxes, size_t count, const void *content)
{
    for (size_t i = 0; i < count; i++)
        boxes[i].content = content ? content : cell_new(i);
}

static void mixed_fields_change_between_numbers_and_references(void)
{
    enum { BOXES = 5000 };
    struct box *boxes = share_from(0, my_rank == 0 ? dsm_new(BOX, BOXES) : NULL);
    const void *const values[] = {(void *)1, "a constant", (void *)UINTPTR_MAX, &boxes};
    for (unsigned i = 0; i < COUNT_OF(values); i++) {
        if (my_rank == i % rank_count) {
            DSM_TX(0)
                store_in_each(boxes, BOXES, NULL);
        }
        SETTLE(1 + BOXES);
        if (my_rank == last_rank)
            store_in_each(boxes, BOXES, values[i]);
        SETTLE(1);
        CHECK(my_rank != last_rank || boxes[BOXES - 1].content == values[i]);
        CHECK(my_rank != 0 || i > 0 || job_passes_dsmctl_check());
        barrier();
    }
}

static int commit_store(const void **field, const void *value)
{
    CHECK_OK(dsm_begin(0));
    *field = value;
    return dsm_commit();
}

static void only_the_mixed_part_takes_numbers(void)
{
    const void **mixed_head = MUST(dsm_new_flex(BOX, DSM_REFERENCE, 4));
    const void **mixed_tail = MUST(dsm_new_flex(DSM_REFERENCE, BOX, 4));
    CHECK_OK(commit_store(&mixed_head[0], (void *)7));
    CHECK_ERROR(commit_store(&mixed_head[3], (void *)7), DSM_EBADREF, "box.tail[2] in");
    CHECK_OK(commit_store(&mixed_tail[4], (void *)7));
    CHECK_ERROR(commit_store(&mixed_tail[0], (void *)7), DSM_EBADREF, "a DSM_MIXED type take");
    const char *unused = (const char *)mixed_head + 64 * MIB;
    CHECK_ERROR(commit_store(&mixed_head[0], unused), DSM_EBADREF, "never allocated");
    CHECK_ERROR(commit_store(&mixed_tail[2], unused), DSM_EBADREF, ".tail[1].content in");
    CHECK_OK(dsm_begin(0));
    ((struct box *)MUST(dsm_new(BOX, 1)))->content = unused;
    CHECK_ERROR(dsm_commit(), DSM_EBADREF, "never allocated");
}

static void bad_layouts_are_refused(void)
{
    const dsm_type *odd = MUST(dsm_type_define("odd", 12, NULL, 0, 0));
    CHECK_REFUSED(!dsm_new_flex(NULL, odd, 1), "dsm_new_flex: the type is NULL");
    CHECK_REFUSED(!dsm_new_flex(odd, DSM_REFERENCE, 1), "would start at byte 12 of odd");
    CHECK_REFUSED(!dsm_new_flex(odd, NULL, SIZE_MAX - 5), "overflow");
    CHECK_REFUSED(!dsm_new_flex(odd, odd, SIZE_MAX / 8), "overflow");
    CHECK(dsm_new_flex(odd, odd, 5));
    CHECK(BOX);
    CHECK_REFUSED(!DSM_TYPE(struct box, content), "it is DSM_MIXED only there");
    CHECK_REFUSED(!dsm_type_define("odd", 12, NULL, 0, 4), "no flag but");
}

static void look_ups_check_the_type(void)
{
    const dsm_type *row = DSM_TYPE(struct row, title), *pair = DSM_TYPE(struct pair, value);
    for (size_t count = 1; count <= 10000; count *= 10000) {
        if (my_rank == 0) {
            DSM_TX(0) {
                CHECK_OK(dsm_bind("/row", row_new(count)));
                CHECK_OK(dsm_bind("/pairs", (struct pair *)dsm_new(pair, count) + count - 1));
                CHECK_OK(dsm_bind("/refs", dsm_new(DSM_REFERENCE, count)));
                CHECK(dsm_lookup_as("/row", row) && !dsm_lookup_as("/row", pair));
            }
        }
        barrier();
        CHECK(MUST(dsm_lookup_as("/row", row)) == dsm_lookup("/row"));
        CHECK(MUST(dsm_lookup_as("/pairs", pair)) == dsm_lookup("/pairs"));
        CHECK(dsm_lookup_as("/refs", DSM_REFERENCE));
        CHECK_REFUSED(!dsm_lookup_as("/row", pair), "/row is of type struct row, not struct pair");
        CHECK_REFUSED(!dsm_lookup_as("/refs", row), "is of type refs, not struct row");
        barrier();
    }
    CHECK_OK(dsm_bind("/array", MUST(dsm_alloc_all(MIB))));
    CHECK_REFUSED(!dsm_lookup_as("/array", row), "is of type bytes");
    CHECK_REFUSED(!dsm_lookup_as("/none", row), "dsm_lookup_as: nothing is bound");
    CHECK_REFUSED(!dsm_lookup_as("/row", NULL), "dsm_lookup_as: the type is NULL");
}

static void check_finds_a_pointer_in_a_plain_tail(void)
{
    struct node *node = MUST(dsm_new_flex(NODE, NULL, 2 * sizeof(void *)));
    DSM_TX(0)
        node->children[1] = cell_new(1);
}

static const struct job_case cases[] = {
    VARIANT(head_and_tail_have_their_references_and_no_others, WHEN_NEW, 2, UP_TO_2_NODES),
    VARIANT(head_and_tail_have_their_references_and_no_others, LATER, 2, NODES_2, STORED,
            .options = "--cache-size 1M"),
    CASE(strings_move_with_their_heads, 1),
    CASE(moves_rewrite_tails_and_leave_numbers, 1, NODES_1, STORED),
    CASE(mixed_fields_change_between_numbers_and_references, 2, UP_TO_2_NODES),
    CASE(only_the_mixed_part_takes_numbers, 1),
    CASE(bad_layouts_are_refused, 1),
    CASE(look_ups_check_the_type, 2, NODES_2),
    CASE(check_finds_a_pointer_in_a_plain_tail, 1, .options = "--check",
         .message = "a pointer in a tail that does not list it: byte 16 of the struct node"),
};

JOB_MAIN(cases)
