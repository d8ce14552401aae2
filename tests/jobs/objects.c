/* Types and the allocator. */
#include "tests/support/cells.h"

#include <stdio.h>
#include <string.h>

enum { SIZES = 300 };

/* Every size up to 130 bytes, then sizes on both sides of each larger class. */
static size_t size_of_block(size_t index)
{
    if (index < 130)
        return index + 1;
    index -= 130;
    return ((8 + index / 2 % 8) << (4 + index / 16)) + index % 2;
}

static NOINLINE void allocate_every_size(void)
{
    uint8_t **blocks = MUST(dsm_new_refs(SIZES));
    DSM_TX(0) {
        for (size_t i = 0; i < SIZES; i++) {
            blocks[i] = MUST(dsm_alloc(size_of_block(i)));
            CHECK_EQ((uintptr_t)blocks[i] % 16, 0);
            check_bytes(blocks[i], size_of_block(i), 0);
            memset(blocks[i], (uint8_t)(i + my_rank) | 1, size_of_block(i));
        }
    }
    barrier();
    CHECK_EQ(counter("heap.objects"), (SIZES + 1) * rank_count);
    /* The last use of `blocks` ends its life as a root, so it comes after everyone has counted. */
    barrier();
    for (size_t i = 0; i < SIZES; i++)
        check_bytes(blocks[i], size_of_block(i), (uint8_t)(i + my_rank) | 1);
    barrier();
}

static void objects_are_aligned_zeroed_and_apart(void)
{
    for (uint64_t round = 1; round <= 3; round++) {
        allocate_every_size();
        SETTLE(0);
        CHECK_EQ(counter("gc.freed"), round * (SIZES + 1) * rank_count);
    }
}

enum { HOLES = 4000, HOLE_BYTES = 100 };

static NOINLINE void fill_empty_slots(void **slots)
{
    DSM_TX(0) {
        for (size_t i = 0; i < (size_t)2 * HOLES; i++) {
            if (slots[i])
                continue;
            slots[i] = MUST(dsm_alloc(HOLE_BYTES));
            check_bytes(slots[i], HOLE_BYTES, 0);
            memset(slots[i], 0xee, HOLE_BYTES);
        }
    }
}

/* No page ever becomes wholly free, so only reuse of single slots keeps the heap small. */
static void holes_between_live_objects_are_reused(void)
{
    void **slots = share_from(0, dsm_new_refs((size_t)2 * HOLES));
    fill_empty_slots(slots);
    COLLECT(1 + 2 * HOLES);
    uint64_t pages = counter("heap.pages");
    CHECK_LE((size_t)2 * HOLES * HOLE_BYTES / page_bytes, pages);
    for (int round = 0; round < 10; round++) {
        DSM_TX(0) {
            for (size_t i = 0; i < HOLES; i++)
                slots[2 * i + random_below(2)] = NULL;
        }
        COLLECT(1 + HOLES);
        fill_empty_slots(slots);
    }
    COLLECT(1 + 2 * HOLES);
    CHECK_LE(counter("heap.pages"), pages + pages / 4);
}

static NOINLINE void use_a_large_object(unsigned owner, size_t size)
{
    if (my_rank == owner)
        CHECK_OK(dsm_bind("/large", MUST(dsm_alloc(size))));
    barrier();
    uint8_t *bytes = MUST(dsm_lookup("/large"));
    for (size_t offset = size - 1 - my_rank; offset < size; offset -= size / 50) {
        CHECK_EQ(bytes[offset], 0);
        bytes[offset] = 0xff;
    }
    barrier();
    check_bytes(bytes + size - rank_count, rank_count, 0xff);
    CHECK_LE(size / page_bytes, counter("heap.pages"));
    barrier();
    if (my_rank == owner)
        CHECK_OK(dsm_unbind("/large"));
}

/* Two of them do not fit, and both ranks have cached the pages that the next one reuses. */
static void large_objects_reuse_their_pages(void)
{
    for (unsigned round = 0; round < 6; round++) {
        use_a_large_object(round % rank_count, 70 * MIB + 13);
        SETTLE(0);
        CHECK_LE(counter("heap.pages") * page_bytes, 16 * MIB);
        barrier();
    }
}

static void object_larger_than_4_gibibytes(void)
{
    use_a_large_object(0, 4100 * MIB);
    SETTLE(0);
}

struct record {
    char label[3];
    struct cell *single;
    uintptr_t number;
    struct cell *several[3];
    void *anything;
};

enum { RECORDS = 700, RECORD_TARGETS = 3 };

static NOINLINE void fill_records(struct record *records)
{
    DSM_TX(0) {
        for (size_t i = 0; i < RECORDS; i++) {
            records[i].single = cell_new(i);
            records[i].several[i % 3] = cell_new(i + 1);
            records[i].anything = &cell_new(i + 2)->value;
            records[i].number = (uintptr_t)cell_new(0);
        }
    }
}

static NOINLINE void check_records(const struct record *records)
{
    for (size_t i = 0; i < RECORDS; i++) {
        CHECK_EQ(records[i].single->value, i);
        CHECK_EQ(records[i].several[i % 3]->value, i + 1);
        CHECK_EQ(*(uint64_t *)records[i].anything, i + 2);
    }
}

static void every_element_has_its_references_and_no_others(void)
{
    const dsm_type *type = MUST(DSM_TYPE(struct record, single, several, anything));
    struct record *records = share_from(0, my_rank == 0 ? dsm_new(type, RECORDS) : NULL);
    if (my_rank == last_rank)
        fill_records(records);
    SETTLE(1 + RECORDS * RECORD_TARGETS);
    check_records(records);
    barrier();
    if (my_rank == 0) {
        DSM_TX(0) {
            memmove(records, records + 1, (RECORDS - 1) * sizeof *records);
            memset(records + RECORDS / 2, 0, RECORDS / 2 * sizeof *records);
        }
    }
    SETTLE(1 + RECORDS / 2 * RECORD_TARGETS);
}

static NOINLINE void point_inside(char **pointers, const size_t *sizes, size_t count)
{
    DSM_TX(0) {
        for (size_t i = 0; i < count; i++) {
            pointers[i] = (char *)MUST(dsm_alloc(sizes[i])) + sizes[i] - 1;
            *pointers[i] = 'x';
        }
    }
}

static NOINLINE void slide_to_the_start(char **pointers, const size_t *sizes, size_t count)
{
    DSM_TX(0) {
        for (size_t i = 0; i < count; i++) {
            CHECK_EQ(*pointers[i], 'x');
            pointers[i] -= sizes[i] - 1;
        }
    }
}

static void interior_pointers_keep_their_targets(void)
{
    static const size_t sizes[] = {1, 16, 17, 1000, 4096, 70000, 5 * MIB};
    char **pointers = share_from(0, my_rank == 0 ? dsm_new_refs(COUNT_OF(sizes)) : NULL);
    if (my_rank == last_rank)
        point_inside(pointers, sizes, COUNT_OF(sizes));
    SETTLE(1 + COUNT_OF(sizes));
    if (my_rank == 0)
        slide_to_the_start(pointers, sizes, COUNT_OF(sizes));
    SETTLE(1 + COUNT_OF(sizes));
    if (my_rank == last_rank)
        memset(pointers, 0, COUNT_OF(sizes) * sizeof *pointers);
    SETTLE(1);
}

static NOINLINE void link_through_many_types(size_t types)
{
    for (size_t i = 0; i < types; i++) {
        size_t number = my_rank % 2 ? types - 1 - i : i;
        char name[32];
        snprintf(name, sizeof name, "type %zu", number);
        const struct dsm_field link = {"link", number % 5 * sizeof(void *), 1};
        unsigned flags = number % 2 ? 0 : DSM_MOVABLE;
        const dsm_type *type = MUST(dsm_type_define(name, 5 * sizeof(void *), &link, 1, flags));
        DSM_TX(0) {
            void **object = MUST(dsm_new(type, 1));
            snprintf(name, sizeof name, "/chain/%u", my_rank);
            object[number % 5] = dsm_lookup(name);
            CHECK_OK(dsm_bind(name, object));
        }
    }
}

static void ranks_define_the_same_types_at_once(void)
{
    enum { TYPES = 100 };
    struct plain {
        int number;
    };
    CHECK(DSM_TYPE(struct plain) == MUST(DSM_TYPE(struct plain)));
    link_through_many_types(TYPES);
    SETTLE(TYPES * rank_count);
}

static const struct job_case cases[] = {
    CASE(objects_are_aligned_zeroed_and_apart, 3, EVERY_SETTING),
    CASE(holes_between_live_objects_are_reused, 1, TRAPS),
    CASE(large_objects_reuse_their_pages, 2, PAIR_SETTINGS | ONE_OF_EACH,
         .options = "--heap-size 128M"),
    CASE(object_larger_than_4_gibibytes, 2, NODES_2),
    CASE(every_element_has_its_references_and_no_others, 2, PAIR_SETTINGS),
    CASE(interior_pointers_keep_their_targets, 2, UP_TO_2_NODES),
    CASE(ranks_define_the_same_types_at_once, 3, NODES_1 | NODES_3),
};

JOB_MAIN(cases)
