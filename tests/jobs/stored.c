/* What one job can show of a stored heap. tests/tools/stored.sh has what takes several. */
#include "tests/support/heaps.h"
#include "tests/support/movables.h"
#include "tests/support/processes.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define KIB ((size_t)1 << 10)

static uint64_t sum_of_first_words(const uint64_t *pages)
{
    uint64_t sum = 0;
    DSM_TX(DSM_READONLY | DSM_LATEST)
        for (size_t i = 0; i < rank_count; i++)
            sum += pages[i * page_words];
    return sum;
}

/* While the node stands still every rank commits, so none holds the token as it waits. Only the
 * one with DSM_NOSYNC returns. */
static void commits_share_a_flush(void)
{
    uint64_t *pages = shared_words(rank_count * page_words);
    SETTLE(1);
    uint64_t flushes = counter("disk.flushes");
    meet();
    pid_t node = my_rank == 0 ? stop_node(0) : 0;
    meet();
    DSM_TX(my_rank == 0 ? DSM_NOSYNC : 0)
        pages[my_rank * page_words] = 1;
    board->tally++;
    if (my_rank == 0) {
        EVENTUALLY(sum_of_first_words(pages) == rank_count);
        CHECK_EQ(board->tally, 1);
        CHECK_OK(kill(node, SIGCONT));
    }
    meet();
    CHECK_LE(counter("disk.flushes") - flushes, 2);
}

/* Rank 1 stores what is there already, and that is not on the disk while the node stands still. */
static void commit_that_changes_nothing_waits_too(void)
{
    uint64_t *word = shared_words(1);
    SETTLE(1);
    meet();
    if (my_rank == 0) {
        pid_t node = stop_node(0);
        DSM_TX(DSM_NOSYNC)
            *word = 1;
        step_post(1);
        step_wait(2);
        sleep_ms(50);
        CHECK(!board->done);
        CHECK_OK(kill(node, SIGCONT));
        return;
    }
    step_wait(1);
    DSM_TX(0) {
        *word = 1;
        step_post(2);
    }
    board->done = true;
}

/* A raw system call is not redirected, so it needs the range open. */
static void prefetched_range_is_not_evicted(void)
{
    enum { BYTES = 8 << 20, RANGE_BYTES = 256 << 10 };
    const volatile uint8_t *bytes = MUST(dsm_alloc(BYTES));
    int file = memfd_create("copy", MFD_CLOEXEC);
    CHECK_OK(dsm_prefetch((const void *)bytes, RANGE_BYTES, 0));
    for (size_t at = RANGE_BYTES; at < BYTES; at += page_bytes)
        CHECK_EQ(bytes[at], 0);
    CHECK_EQ(syscall(SYS_write, file, bytes, RANGE_BYTES), RANGE_BYTES);
    uint64_t evicted = counter("page.evicted");
    CHECK_LE(BYTES / 2 / page_bytes, evicted);
    /* And a stream of ranges stays within the bound. */
    for (size_t at = 0; at < BYTES; at += RANGE_BYTES)
        CHECK_OK(dsm_prefetch((const void *)(bytes + at), RANGE_BYTES, 0));
    CHECK_LE(evicted + BYTES / 2 / page_bytes, counter("page.evicted"));
}

static void log_stays_bounded(void)
{
    enum { COMMITS = 160, WORDS = 2048, CHECKPOINT_BYTES = 64 * KIB };
    uint64_t *words = MUST(dsm_alloc(WORDS * sizeof *words));
    for (uint64_t generation = 1; generation <= scaled(COMMITS); generation++) {
        DSM_TX(0)
            pattern_fill(words, 0, WORDS, generation);
        /* Four times the size holds commits back, and a file grows by doubling. */
        CHECK_LE(heap_file_status(0, "log-0").st_size, 12 * CHECKPOINT_BYTES);
        CHECK_LE(heap_file_status(0, "log-1").st_size, 12 * CHECKPOINT_BYTES);
    }
    CHECK_LE(scaled(COMMITS) * WORDS * sizeof *words, counter("disk.log_bytes"));
    CHECK_LE(scaled(COMMITS) / 40, counter("disk.checkpoints"));
}

static size_t segments_bytes(void)
{
    return (size_t)heap_file_status(0, "segments").st_blocks * 512;
}

static void await_checkpoint(void)
{
    for (uint64_t goal = counter("disk.checkpoints") + 2; counter("disk.checkpoints") < goal;)
        churn();
}

static void collection_returns_space(void)
{
    slabs_bind("/doomed", LIST, 8 * KIB);
    slabs_bind("/kept", LIST, SLABS_A_PARTITION);
    await_checkpoint();
    CHECK_LE(8 * MIB, segments_bytes());
    CHECK_OK(dsm_unbind("/doomed"));
    COLLECT(SLABS_A_PARTITION);
    EVENTUALLY(segments_bytes() < 2 * MIB);
}

static void compaction_returns_space(void)
{
    enum { LIVE = 12000 };
    movables_bind_sparse("/list", LIVE);
    await_checkpoint();
    uint64_t rounds = counter("gc.rounds");
    compact();
    /* One round that moves everything and one that finds nothing would be two. But the moves log
     * several times what makes a checkpoint overdue, so a round must give way to one. */
    CHECK_LE(rounds + 3, counter("gc.rounds"));
    CHECK_LE(counter("heap.pages") * page_bytes, 2 * LIVE * CELL_SLOT_BYTES);
    CHECK_LE(LIVE / 2, counter("gc.moved"));
    CHECK_LE(10 * LIVE * CELL_SLOT_BYTES, counter("disk.writes") * CAR_BYTES);
    EVENTUALLY(segments_bytes() < 10 * LIVE * CELL_SLOT_BYTES / 3);
    movables_check("/list", LIVE);
}

static size_t status_bytes(pid_t pid, const char *key)
{
    char line[256];
    size_t bytes = 0;
    snprintf(line, sizeof line, "/proc/%d/status", pid);
    FILE *file = MUST(fopen(line, "re"));
    while (fgets(line, sizeof line, file))
        if (strncmp(line, key, strlen(key)) == 0)
            bytes = strtoull(line + strlen(key), NULL, 10) * KIB;
    fclose(file);
    CHECK(bytes > 0);
    return bytes;
}

/* The node's memory file holds its cache, its log and its ranks' views, mapped or not. */
static size_t memory_file_bytes(pid_t node)
{
    for (int fd = 0; fd < 64; fd++) {
        char path[64], target[64] = "";
        struct stat status;
        snprintf(path, sizeof path, "/proc/%d/fd/%d", node, fd);
        if (readlink(path, target, sizeof target - 1) > 0 && strstr(target, "memfd:txdsm (") &&
            stat(path, &status) == 0)
            return (size_t)status.st_blocks * 512;
    }
    check_failed("the node has no memory file");
}

/* TEST_DSMRUN_OPTIONS may give another, in MiB. */
static size_t cache_bytes(void)
{
    return strtoull(MUST(getenv("TXDSM_CACHE_SIZE")), NULL, 10) * MIB;
}

/* The bound with the margin of docs/persistence.md. */
static size_t process_bytes_max(void)
{
    return cache_bytes() + cache_bytes() / 2 + 16 * MIB;
}

static void check_peak(const char *of, size_t bytes, size_t bound)
{
    fprintf(stderr, "peak of %s: %.1f MiB\n", of, (double)bytes / MIB);
    CHECK_LE(bytes, bound);
}

static void watch_memory(void)
{
    struct processes nodes = processes_of_nodes();
    pid_t first = node_process(0);
    size_t peak = 0;
    for (; !board->done; sleep_ms(5)) {
        size_t bytes = memory_file_bytes(first) + status_bytes(first, "RssAnon:") +
                       status_bytes(board->pids[0], "RssAnon:");
        peak = bytes > peak ? bytes : peak;
    }
    for (size_t i = 0; i < nodes.count; i++)
        check_peak("a node", status_bytes(nodes.pids[i], "VmHWM:"), process_bytes_max());
    check_peak("a node with its rank", peak, cache_bytes() + process_bytes_max());
}

static void build_walk_and_collect(void)
{
    size_t slabs = 10 * cache_bytes() / KIB;
    slabs_bind("/big", RING, slabs);
    DSM_TX(DSM_READONLY)
        slabs_check("/big", slabs);
    CHECK_LE(slabs * KIB / 2, counter("page.evicted") * page_bytes);
    CHECK_OK(dsm_unbind("/big"));
    COLLECT(0);
    check_peak("the rank", status_bytes(getpid(), "VmHWM:"), process_bytes_max());
}

struct thick {
    uint64_t value;
    struct thick *next;
    uint8_t data[SLAB_BYTES];
};

static void thicken(void *to, const void *from, size_t from_size)
{
    const struct cell *old = from;
    struct thick *new = to;
    new->value = old->value;
    new->next = (struct thick *)old->next;
    memcpy(new->data, from, from_size);
}

/* Half of the slabs are one array, and the ring goes through them all. */
static NOINLINE void bind_thin_slabs(size_t count)
{
    const dsm_type *type =
        dsm_type_define("struct thick", SLAB_BYTES, &(struct dsm_field){"next", 0, 1}, 1, 0);
    uint8_t *array = MUST(dsm_new(type, count / 2));
    struct cell *last = (struct cell *)array;
    CHECK_OK(dsm_bind("/big", array));
    for (size_t made = 1; made <= count;) {
        CHECK_OK(dsm_begin(DSM_IRREVOCABLE | DSM_NOSYNC));
        do {
            last->value = made;
            last = last->next =
                made % 2 ? MUST(dsm_new(type, 1)) : (void *)(array + made % count / 2 * SLAB_BYTES);
        } while (made++ % SLABS_A_PARTITION && made <= count);
        CHECK_OK(dsm_commit());
    }
}

static void build_and_migrate(void)
{
    size_t slabs = 10 * cache_bytes() / KIB;
    bind_thin_slabs(slabs);
    const dsm_type *type = MUST(DSM_MIGRATE(thicken, struct thick, next));
    DSM_TX(DSM_READONLY) {
        const struct thick *first = MUST(dsm_lookup_as("/big", type)), *slab = first;
        for (size_t value = 1; value <= slabs; value++, slab = slab->next)
            CHECK_EQ(slab->value, value);
        CHECK(slab == first);
    }
    check_peak("the rank", status_bytes(getpid(), "VmHWM:"), process_bytes_max());
}

enum { MIGRATING = STORED + 1 };

static void ten_times_the_cache(void)
{
    if (SANITIZED)
        skip_case("the sanitizers' own memory would be measured");
    barrier(); /* rank 0's process id is on the board by then */
    if (my_rank == 0) {
        (variant == MIGRATING ? build_and_migrate : build_walk_and_collect)();
        board->done = true;
    } else if (getenv("TXDSM_HEAP")) {
        watch_memory();
    }
    barrier();
}

/* The page that rank 1 changes has left rank 0's view by then. */
static void evicted_page_still_conflicts(void)
{
    enum { SLABS = 10 * KIB };
    uint64_t *read = shared_words(8 * page_words);
    uint64_t *written = shared_words(1);
    if (my_rank == 1)
        slabs_bind("/big", LIST, SLABS);
    barrier();
    for (uint64_t conflicts = 0; conflicts < 2; conflicts++) {
        if (my_rank == 0) {
            CHECK_OK(dsm_begin(0));
            *written = read[4 * page_words] + 1 + conflicts;
            uint64_t evicted = counter("page.evicted");
            slabs_check("/big", SLABS);
            CHECK_LE(SLABS * KIB / 2, (counter("page.evicted") - evicted) * page_bytes);
        }
        meet();
        if (my_rank == 1)
            DSM_TX(0)
                read[(conflicts ? 4 : 7) * page_words] = 5;
        meet();
        if (my_rank == 0)
            CHECK_EQ(dsm_commit(), conflicts ? DSM_RETRY : DSM_OK);
        barrier();
    }
    CHECK_EQ(*written, 1);
}

/* Each wait for the log lets a collection run, which must not take the new array. */
static void spread_array_outlasts_its_flush(void)
{
    enum { PAGES = 96 };
    for (uint64_t round = 1; round <= scaled(12); round++) {
        if (my_rank == last_rank)
            cells_new(RING, 2000);
        uint64_t *words = spread_pages(PAGES);
        size_t share = PAGES * page_words / rank_count;
        pattern_fill(words, my_rank * share, share, round);
        if (my_rank == round % rank_count)
            CHECK_OK(dsm_gc_collect());
        barrier();
        pattern_check(words, 0, share * rank_count, round);
        barrier();
        CHECK_OK(dsm_unpin(words));
    }
}

enum { FROM, TO, HOLDERS };

static NOINLINE void change_parents(struct cell **holders, bool commits)
{
    CHECK_OK(dsm_begin(0));
    holders[TO]->next = commits ? holders[FROM]->next : NULL;
    holders[FROM]->next = NULL;
    holders[TO]->other = cell_new(7);
}

static NOINLINE void give_child(struct cell *holder)
{
    struct cell *child = cells_new(RING, 100);
    DSM_TX(0)
        holder->next = child;
}

enum { HALF_SEEN_UPDATE, CUT_ROLLED_BACK };

/* A child changes parents between nodes, or is cut off and given back by an abort. Meanwhile the
 * transaction's cache overflows, and the collector runs and is checkpointed. */
static void open_transaction_loses_no_object(void)
{
    enum { SLABS = 2 * KIB };
    struct cell *holders[HOLDERS];
    for (unsigned i = 0; i < HOLDERS; i++)
        holders[i] = share_from(i, my_rank == i ? cell_new(0) : NULL);
    if (my_rank == 1) {
        give_child(holders[FROM]);
        slabs_bind("/big", LIST, SLABS);
    }
    SETTLE(HOLDERS + 100 + SLABS);
    if (my_rank == 0) {
        change_parents(holders, variant == HALF_SEEN_UPDATE);
        scrub_stack();
        slabs_check("/big", SLABS);
    }
    meet();
    if (my_rank == 1) {
        for (uint64_t goal = counter("gc.rounds") + 4; counter("gc.rounds") < goal;)
            cells_new(RING, 1000);
        await_checkpoint();
    }
    meet();
    if (my_rank == 0)
        CHECK_OK(variant == HALF_SEEN_UPDATE ? dsm_commit() : dsm_abort());
    SETTLE(HOLDERS + 100 + SLABS + (variant == HALF_SEEN_UPDATE));
    cells_check(holders[variant == HALF_SEEN_UPDATE ? TO : FROM]->next, 100);
    if (variant == HALF_SEEN_UPDATE)
        CHECK_EQ(holders[TO]->other->value, 7);
}

enum { LONG_RING = 12000 };

static void marking_takes_a_cycle_beyond_the_bound(void)
{
    if (my_rank == last_rank) {
        cells_bind("/kept", DOUBLE_RING, LONG_RING);
        cells_bind("/doomed", DOUBLE_RING, LONG_RING);
        CHECK_OK(dsm_unbind("/doomed"));
    }
    SETTLE(LONG_RING);
    CHECK_LE(1, counter("gc.markings"));
    CHECK_LE(LONG_RING / 2, counter("gc.freed_marking"));
    cells_check_bound("/kept", LONG_RING);
}

/* The only reference to the rest of a list keeps moving between two fields, and orphans that point
 * into the list keep appearing. */
static NOINLINE void mutate_around(struct cell *holder)
{
    DSM_TX(DSM_NOSYNC) {
        struct cell *rest = holder->next ? holder->next : holder->other;
        bool was_next = holder->next != NULL;
        holder->next = was_next ? NULL : rest;
        holder->other = was_next ? rest : NULL;
        for (int i = 0; i < 20; i++)
            cell_new(0)->next = rest;
    }
}

static NOINLINE void bind_holder_of_list(void)
{
    struct cell *list = cells_new(LIST, LONG_RING);
    DSM_TX(0) {
        struct cell *holder = cell_new(0);
        holder->next = list;
        CHECK_OK(dsm_bind("/holder", holder));
    }
}

/* Nobody calls for a collection. The orphans go meanwhile. */
static void marking_ends_under_mutation(void)
{
    if (my_rank == 0) {
        bind_holder_of_list();
        cells_bind("/doomed", DOUBLE_RING, LONG_RING);
    }
    barrier();
    struct cell *holder = MUST(dsm_lookup("/holder"));
    if (my_rank == 0) {
        CHECK_OK(dsm_unbind("/doomed"));
        scrub_stack();
        EVENTUALLY(counter("gc.freed_marking") >= LONG_RING / 2);
        CHECK_LE(1, counter("gc.freed_count") + counter("gc.freed_partition"));
        board->done = true;
    }
    for (; !board->done; sleep_ms(1))
        mutate_around(holder);
    SETTLE(1 + LONG_RING);
    cells_check(holder->next ? holder->next : holder->other, LONG_RING);
}

static void check_in_child(void)
{
    int status = 0;
    pid_t child = fork();
    if (child == 0) {
        const struct cell *cell = board->addresses[0];
        _exit(cell->value != 1);
    }
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, 0);
}

enum { BY_VARIABLE, BY_CALL };

/* A child that outlives the job must not keep the heap locked. */
static void process_reopens_its_heap(void)
{
    char folder[] = "/tmp/txdsm-heap-XXXXXX";
    CHECK(mkdtemp(folder) != NULL);
    CHECK_OK(variant == BY_CALL ? dsm_set_option("heap", folder) : setenv("TXDSM_HEAP", folder, 1));
    CHECK_OK(dsm_init());
    cells_bind("/list", LIST, 1000);
    /* So that no round is under way at the end, which would leave the log to replay. */
    CHECK_OK(dsm_gc_collect());
    board->addresses[0] = dsm_lookup("/list");
    pid_t lingering = fork();
    if (lingering == 0) {
        wait_until_done();
        _exit(0);
    }
    CHECK_OK(dsm_finalize());
    CHECK_OK(dsm_init());
    check_in_child();
    CHECK(dsm_lookup("/list") == board->addresses[0]);
    cells_check_bound("/list", 1000);
    CHECK_EQ(counter("disk.replayed_bytes"), 0);
    CHECK_OK(dsm_finalize());
    board->done = true;
    CHECK_EQ(waitpid(lingering, NULL, 0), lingering);
    CHECK(run_command((const char *[]){"rm", "-r", folder, NULL}));
}

#define SMALL_CACHE "--cache-size 1M"
#define SHORT_LOG "--checkpoint-size 64K"

static const struct job_case cases[] = {
    CASE(commits_share_a_flush, 8, .start = STORED),
    VARIANT(log_stays_bounded, REFUSE_IO_URING, 2, NODES_2, .start = STORED | REFUSE_IO_URING,
            .options = SHORT_LOG),
    CASE(marking_takes_a_cycle_beyond_the_bound, 2, NODES_2, STORED, .options = SMALL_CACHE),
    VARIANT(process_reopens_its_heap, BY_CALL, 1, .start = NO_LAUNCHER | OWN_INIT),
    VARIANT(process_reopens_its_heap, BY_VARIABLE, 1,
            .start = NO_LAUNCHER | OWN_INIT | REFUSE_IO_URING),
    CASE(commit_that_changes_nothing_waits_too, 2, .start = STORED),
    CASE(prefetched_range_is_not_evicted, 1, TRAPS, .options = "--cache-size 1M"),
    CASE(log_stays_bounded, 1, .start = STORED, .options = SHORT_LOG),
    CASE(collection_returns_space, 1, .start = STORED, .options = SHORT_LOG),
    CASE(compaction_returns_space, 1, .start = STORED, .options = SHORT_LOG),
    VARIANT(ten_times_the_cache, STORED, 2, .start = STORED, .options = "--cache-size 4M"),
    VARIANT(ten_times_the_cache, MIGRATING, 2, .start = STORED, .options = "--cache-size 4M"),
    CASE(ten_times_the_cache, 1, .options = "--cache-size 4M"),
    CASE(evicted_page_still_conflicts, 2, PAIR_SETTINGS | ONE_OF_EACH, STORED,
         .options = SMALL_CACHE),
    CASE(spread_array_outlasts_its_flush, 3, NODES_3, STORED, .options = SMALL_CACHE),
    VARIANT(open_transaction_loses_no_object, HALF_SEEN_UPDATE, 2, NODES_2, STORED,
            .options = SMALL_CACHE " " SHORT_LOG),
    VARIANT(open_transaction_loses_no_object, CUT_ROLLED_BACK, 2, .start = STORED,
            .options = SMALL_CACHE " " SHORT_LOG),
    CASE(marking_ends_under_mutation, 2, NODES_2, STORED, .options = SMALL_CACHE),
};

JOB_MAIN(cases)
