/* The jobs that tests/tools/stored.sh runs one after another on a heap: dsmrun ... --rank STEP. */
#include "dsm/storage/disk/format.h"
#include "tests/support/heaps.h"
#include "tests/support/processes.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

static void nothing(void)
{
}

static void crash_in_a_lock(void)
{
    cells_bind("/list", LIST, 10);
    CHECK_OK(dsm_pin(cells_new(LIST, 5)));
    CHECK_OK(dsm_lock(1));
    churn();
    kill_nodes();
}

static void find_types_and_no_locks(void)
{
    static const struct dsm_field next = {"next", 0, 1};
    CHECK_REFUSED(!dsm_type_define("struct cell", sizeof(struct cell), &next, 1, 0), "struct cell");
    CHECK_OK(dsm_lock(1));
    CHECK_OK(dsm_unlock(1));
    cells_bind("/second", LIST, 10);
    cells_check_bound("/list", 10);
    COLLECT(20);
}

static NOINLINE size_t count_list(void)
{
    size_t count = 0;
    for (const struct cell *cell = dsm_lookup("/list"); cell; cell = cell->next)
        count++;
    return count;
}

/* Prints the list's length before and after. */
static void fill(void)
{
    size_t before = count_list();
    for (bool has_room = true; has_room;) {
        CHECK_OK(dsm_begin(DSM_NOSYNC));
        struct cell *cell = dsm_new(DSM_TYPE(struct cell, next, other), 300);
        if (cell)
            cell->next = dsm_lookup("/list");
        has_room = cell && dsm_bind("/list", cell) == DSM_OK;
        CHECK(has_room || strstr(dsm_last_error(), "--heap-size"));
        CHECK_OK(has_room ? dsm_commit() : dsm_abort());
    }
    printf("%zu %zu\n", before, count_list());
}

static void empty(void)
{
    CHECK_OK(dsm_unbind("/list"));
    COLLECT(0);
}

static bool log_holds(unsigned node, uint64_t word)
{
    bool holds = false;
    for (int i = 0; i < 2; i++) {
        size_t size = 0;
        void *bytes = heap_file_read(node, i ? "log-1" : "log-0", &size);
        holds |= memmem(bytes, size, &word, sizeof word) != NULL;
        free(bytes);
    }
    return holds;
}

static const uint64_t MARKER = 0x1122334455667788;

/* The commit cuts a list loose, and reaches node 0's log alone. */
static void crash_between_two_logs(void)
{
    struct cell *near = share_from(0, my_rank == 0 ? cell_new(1) : NULL);
    struct cell *far = share_from(1, my_rank == 1 ? cell_new(2) : NULL);
    if (my_rank == 1)
        wait_until_done();
    struct cell *list = cells_new(RING, 100);
    DSM_TX(0)
        near->next = list;
    CHECK_OK(dsm_begin(DSM_IRREVOCABLE | DSM_NOSYNC));
    near->next = NULL;
    near->value = far->value = MARKER;
    stop_node(1);
    CHECK_OK(dsm_commit());
    EVENTUALLY(log_holds(0, MARKER));
    kill_nodes();
}

static void find_neither_half(void)
{
    const struct cell *near = MUST(dsm_lookup("/shared/0")), *far = MUST(dsm_lookup("/shared/1"));
    CHECK_EQ(near->value, 1);
    CHECK_EQ(far->value, 2);
    COLLECT(102);
    cells_check(near->next, 100);
}

enum { REUSED_CELLS = 3000, REUSED_SLABS = 8 * SLABS_A_PARTITION };

static void make_future_garbage(void)
{
    cells_bind("/doomed", DOUBLE_RING, REUSED_CELLS);
}

static NOINLINE uint64_t hidden_partition_of(const char *path)
{
    return ~((uintptr_t)dsm_lookup(path) >> 16);
}

static NOINLINE bool slabs_lie_in(uint64_t hidden_partition)
{
    const struct cell *slab = dsm_lookup("/slabs");
    while (slab && ~((uintptr_t)slab >> 16) != hidden_partition)
        slab = slab->next;
    return slab != NULL;
}

/* The checkpoint has the garbage, and the log has objects of another size in its place. */
static void crash_after_reusing_space(void)
{
    uint64_t partition = hidden_partition_of("/doomed");
    CHECK_OK(dsm_unbind("/doomed"));
    COLLECT(0);
    slabs_bind("/slabs", LIST, REUSED_SLABS);
    CHECK(slabs_lie_in(partition));
    CHECK_EQ(counter("disk.checkpoints"), 0);
    kill_nodes();
}

static void find_the_new_objects(void)
{
    CHECK_LE(REUSED_SLABS * SLAB_BYTES, counter("disk.replayed_bytes"));
    COLLECT(REUSED_SLABS);
    slabs_check("/slabs", REUSED_SLABS);
}

enum { PARTITIONS = 96, SLABS = PARTITIONS * SLABS_A_PARTITION, SMALL_RING = 500 };

static NOINLINE void bind_partitions(void)
{
    slabs_bind("/slabs", RING, SLABS);
    cells_bind("/ring", DOUBLE_RING, SMALL_RING);
    CHECK_OK(dsm_begin(DSM_IRREVOCABLE));
    struct cell **index = MUST(dsm_new_refs(PARTITIONS)), *slab = dsm_lookup("/slabs");
    for (size_t i = 0; i < SLABS; i++, slab = slab->next)
        index[i / SLABS_A_PARTITION] = slab;
    CHECK_OK(dsm_bind("/index", index));
    CHECK_OK(dsm_commit());
}

/* The collection leaves no suspects for the next job. */
static void make_partitions(void)
{
    bind_partitions();
    COLLECT(SLABS + SMALL_RING + 1);
}

/* Nothing is in memory yet. Besides the ring's partition it needs names and the marking table. */
static void trace_one_partition(void)
{
    uint64_t reads = counter("disk.reads");
    CHECK_OK(dsm_unbind("/ring"));
    COLLECT(SLABS + 1);
    CHECK_EQ(counter("gc.freed_partition"), SMALL_RING);
    CHECK_LE(counter("disk.reads") - reads, 12);
}

/* The marking reads every partition of a live ring. The script counts the writes. */
static void mark_live_partitions(void)
{
    cells_bind("/doomed", DOUBLE_RING, 6000);
    CHECK_OK(dsm_unbind("/doomed"));
    COLLECT(SLABS + 1);
    CHECK_LE(1, counter("gc.markings"));
    CHECK_LE(PARTITIONS, counter("disk.reads"));
}

/* The ring goes by marking, and the list one object after another. */
static void make_list_and_ring(void)
{
    slabs_bind("/list", LIST, SLABS);
    slabs_bind("/ring", RING, SLABS);
    COLLECT(2 * SLABS);
}

static void free_dead_partitions(void)
{
    CHECK_OK(dsm_unbind("/list"));
    CHECK_OK(dsm_unbind("/ring"));
    COLLECT(0);
    CHECK_EQ(counter("gc.freed_marking"), SLABS);
}

enum { COPIES = 8, LINKS = COPIES * PARTITIONS };

static NOINLINE void copy_index(void)
{
    DSM_TX(0) {
        struct cell **index = MUST(dsm_lookup("/index")), **copies = MUST(dsm_new_refs(LINKS));
        for (size_t i = 0; i < LINKS; i++)
            copies[i] = index[i % PARTITIONS];
        CHECK_OK(dsm_bind("/copies", copies));
    }
}

/* Prints how many links were put off, and how many lists had to be merged. */
static void crash_with_deltas(void)
{
    copy_index();
    EVENTUALLY(counter("gc.deferred_links") >= LINKS / 3);
    for (uint64_t goal = number_from_environment("CHECKPOINTS", 0);
         counter("disk.checkpoints") < goal;)
        churn();
    uint64_t deferred = counter("gc.deferred_links");
    printf("%ju %ju\n", (uintmax_t)deferred, (uintmax_t)counter("gc.merges"));
    fflush(stdout);
    kill_nodes();
}

/* Only the links that waited keep the slabs alive now. */
static void rely_on_the_deltas(void)
{
    CHECK(job_passes_dsmctl_check());
    CHECK_OK(dsm_unbind("/slabs"));
    CHECK_OK(dsm_unbind("/index"));
    COLLECT(SLABS + SMALL_RING + 1);
}

/* See docs/format.md. */
static bool checkpoint_has_a_marking(void)
{
    enum { WORD_MARKING_ACTIVE = 2 };
    size_t size = 0;
    struct checkpoint_head *head = heap_file_read(0, "checkpoint", &size);
    const uint64_t *words = (uint64_t *)((char *)head + size) - head->service_words;
    bool active = head->service_words > 0 && words[WORD_MARKING_ACTIVE];
    free(head);
    return active;
}

enum { LONG_RING = 6000 };

/* A marking may end before a checkpoint has seen it. Then another ring calls for the next. */
static void crash_in_a_marking(void)
{
    for (uint64_t rings = 0; !checkpoint_has_a_marking(); churn()) {
        if (counter("gc.markings") < rings)
            continue;
        cells_bind("/doomed", DOUBLE_RING, LONG_RING);
        CHECK_OK(dsm_unbind("/doomed"));
        scrub_stack();
        rings++;
    }
    kill_nodes();
}

/* Nobody calls for a collection, or commits anything. */
static void see_the_marking_end(void)
{
    enum { WITH_THE_RING = SLABS + SMALL_RING + LONG_RING };
    EVENTUALLY(counter("gc.markings") > 0 || counter("heap.objects") < WITH_THE_RING);
    printf("%ju %ju\n", (uintmax_t)counter("gc.markings"), (uintmax_t)counter("disk.reads"));
    /* If a stale root of the crashed job had shaded the ring, it takes another marking. */
    EVENTUALLY(counter("heap.objects") < WITH_THE_RING);
    CHECK(job_passes_dsmctl_check());
    slabs_check("/slabs", SLABS);
}

enum { PAGE_SIZE_DOUBLED, FIRST_VERSION };

/* As if another kind of host, or an older release, had made the checkpoint. */
static void rewrite_head(void)
{
    size_t size = 0;
    struct checkpoint_head *head = heap_file_read(0, "checkpoint", &size);
    head->page_shift += variant == PAGE_SIZE_DOUBLED;
    head->version = variant == FIRST_VERSION ? 1 : head->version;
    head->checksum =
        XXH3_64bits_withSeed(&head->identity, size - offsetof(struct checkpoint_head, identity),
                             (uint64_t)head->page_shift << 32 | head->version);
    FILE *file = MUST(fopen(heap_file(0, "checkpoint"), "we"));
    CHECK_EQ(fwrite(head, 1, size, file), size);
    CHECK_OK(fclose(file));
    free(head);
}

static void hold_the_heap(void)
{
    puts("holding");
    fflush(stdout);
    wait_until_done();
}

static const struct job_case steps[] = {
    CASE(nothing, 1),
    CASE(hold_the_heap, 1),
    CASE(crash_in_a_lock, 1),
    CASE(find_types_and_no_locks, 1),
    CASE(fill, 1),
    CASE(empty, 1),
    CASE(crash_between_two_logs, 2),
    CASE(find_neither_half, 1),
    CASE(make_future_garbage, 1),
    CASE(crash_after_reusing_space, 1),
    CASE(find_the_new_objects, 1),
    CASE(make_partitions, 1),
    CASE(trace_one_partition, 1),
    CASE(mark_live_partitions, 1),
    CASE(make_list_and_ring, 1),
    CASE(free_dead_partitions, 1),
    CASE(crash_with_deltas, 1),
    CASE(rely_on_the_deltas, 1),
    CASE(crash_in_a_marking, 1),
    CASE(see_the_marking_end, 1),
    VARIANT(rewrite_head, PAGE_SIZE_DOUBLED, 1, .start = OWN_INIT),
    VARIANT(rewrite_head, FIRST_VERSION, 1, .start = OWN_INIT),
};

JOB_MAIN(steps)
