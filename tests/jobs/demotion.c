/* Array pages that go to the log and back: for transactions, for tools, and when they are freed. */
#include "tests/support/arrays.h"
#include "tests/support/cells.h"
#include "tests/support/processes.h"

#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PLAIN, DECLARED };

/* The work counter has the array's first partition. The ranks take turns, so none retries. */
static void short_transaction_demotes_only_its_partition(void)
{
    enum { WARM_ROUNDS = 4, ROUNDS = 20, REGIONS = 2 };
    size_t share = (size_t)REGIONS * REGION_BYTES / sizeof(uint64_t);
    uint64_t *words = array_new(PARTITION_WORDS + rank_count * share), faults = 0;
    uint64_t *shares = words + PARTITION_WORDS;
    for (uint64_t round = 1; round <= WARM_ROUNDS + ROUNDS; round++) {
        for (size_t i = 0; i < share; i += page_words)
            pattern_fill(shares, my_rank * share + i, 1, round);
        barrier();
        step_wait((round - 1) * rank_count + my_rank);
        DSM_TX(DSM_LATEST | (variant == DECLARED ? DSM_DECLARED : 0))
            DSM_SET(words[0], (variant == DECLARED ? DSM_GET(words[0]) : words[0]) + 1);
        step_post((round - 1) * rank_count + my_rank + 1);
        barrier();
        faults = round == WARM_ROUNDS ? counter("trap.faults") : faults;
    }
    /* A share is not aligned to regions, and the counter's page may trap too. */
    CHECK_LE(counter("trap.faults") - faults, variant == DECLARED ? 0 : ROUNDS * (REGIONS + 2));
    CHECK_EQ(settled_counter("array.demoted"), 1);
    CHECK_EQ(words[0], (WARM_ROUNDS + ROUNDS) * rank_count);
    for (size_t i = 0; i < rank_count * share; i += page_words)
        pattern_check(shares, i, 1, WARM_ROUNDS + ROUNDS);
}

enum { WORDS = 6 * PARTITION_WORDS };

/* Every rank then has all of its pages open. */
static uint64_t *array_of_generation_1(void)
{
    uint64_t *words = array_new(WORDS);
    pattern_fill(words, my_rank * WORDS / rank_count, WORDS / rank_count, 1);
    barrier();
    pattern_check(words, 0, WORDS, 1);
    barrier();
    return words;
}

static void abort_restores_plain_stores_and_shows_nothing(void)
{
    uint64_t *words = array_of_generation_1();
    if (my_rank == 0) {
        pattern_fill(words, 0, WORDS / 2, 2);
        CHECK_OK(dsm_begin(variant == DECLARED ? DSM_DECLARED : 0));
        /* A plain transaction inside a declared one must close the pages too. */
        CHECK_OK(variant == DECLARED ? dsm_begin(0) : DSM_OK);
        pattern_fill(words, 0, WORDS, 3);
    }
    meet();
    if (my_rank != 0)
        pattern_check(words, WORDS / 2, WORDS / 2, 1);
    meet();
    while (my_rank == 0 && dsm_abort() == DSM_OK)
        continue;
    barrier();
    pattern_check(words, 0, WORDS / 2, 2);
    pattern_check(words, WORDS / 2, WORDS / 2, 1);
}

static void snapshot_is_older_than_the_demotion(void)
{
    uint64_t *words = array_of_generation_1();
    if (my_rank != 0)
        CHECK_OK(dsm_begin(DSM_READONLY | (variant == DECLARED ? DSM_DECLARED : 0)));
    meet();
    if (my_rank == 0) {
        DSM_TX(0)
            pattern_fill(words, 0, WORDS, 2);
    }
    meet();
    if (my_rank != 0) {
        uint64_t *copy = MUST(malloc(WORDS * sizeof *copy));
        CHECK_OK(variant == DECLARED ? dsm_load(copy, words, WORDS * sizeof *copy) : DSM_OK);
        pattern_check(variant == DECLARED ? copy : words, 0, WORDS, 1);
        CHECK_OK(dsm_commit());
        free(copy);
    }
    barrier();
    pattern_check(words, 0, WORDS, 2);
}

static void await_is_woken_by_a_rank_that_still_maps_the_page(void)
{
    volatile uint64_t *flag = array_new(WORDS);
    if (my_rank == 0)
        flag[1] = 1;
    meet();
    if (my_rank == 0) {
        EVENTUALLY(counter("array.demoted") == 1);
        step_wait(1);
        wait_until_others_block();
        uint64_t faults = counter("trap.faults");
        *flag = 7;
        CHECK_EQ(counter("trap.faults") - faults, 0);
        synchronise();
        step_wait(2);
    } else if (my_rank == last_rank) {
        DSM_TX(0) {
            bool is_set = *flag;
            step_post(1);
            CHECK_OK(is_set ? DSM_OK : dsm_await());
        }
        CHECK_EQ(flag[0] + flag[1], 8);
        step_post(2);
    }
    barrier();
}

static void declared_and_plain_accesses_mix_outside_transactions(void)
{
    uint64_t *words = array_of_generation_1();
    for (uint64_t round = 2; round <= 30; round++) {
        for (size_t i = my_rank; i < WORDS; i += PARTITION_WORDS) {
            words[i] = round;
            if (round % 13 == 2 + my_rank)
                DSM_SET(words[i], DSM_GET(words[i]) + 100);
            else
                words[i] += 100;
            words[i]++;
        }
        barrier();
        for (size_t i = 0; i < WORDS; i += PARTITION_WORDS)
            for (size_t rank = 0; rank < rank_count; rank++)
                CHECK_EQ(words[i + rank], round + 101);
        barrier();
    }
    CHECK_LE(1, counter("array.promoted"));
}

enum { BY_BARRIER, BY_REDUCTION };

static void end_phase(void)
{
    int64_t one = 1;
    CHECK_OK(variant == BY_REDUCTION ? dsm_reduce(&one, 1, DSM_INT64, DSM_SUM) : dsm_barrier());
    CHECK_EQ(one, variant == BY_REDUCTION ? rank_count : 1);
}

static void write_and_read_first_partition(uint64_t *words)
{
    static uint64_t generation = 1;
    size_t share = PARTITION_WORDS / rank_count;
    pattern_fill(words, my_rank * share, share, ++generation);
    end_phase();
    pattern_check(words, 0, rank_count * share, generation);
    end_phase();
}

static unsigned rounds_until_promoted(uint64_t *words)
{
    enum { ROUNDS_MAX = 1000 };
    uint64_t promoted = settled_counter("array.promoted");
    unsigned rounds = 0;
    if (my_rank == 0)
        demote(words);
    end_phase();
    for (; settled_counter("array.promoted") == promoted; rounds++) {
        CHECK_LE(rounds, ROUNDS_MAX);
        write_and_read_first_partition(words);
    }
    return rounds;
}

static void each_promotion_takes_longer(void)
{
    uint64_t *words = array_of_generation_1();
    unsigned first = rounds_until_promoted(words);
    CHECK_LE(2, first);
    CHECK_LE(2 * first, rounds_until_promoted(words));
    CHECK_EQ(settled_counter("array.demoted"), 2);
    CHECK_EQ(settled_counter("array.promoted"), 2);
    write_and_read_first_partition(words);
    CHECK_LE(1, counter("page.exclusive"));
    pattern_check(words, PARTITION_WORDS, WORDS - PARTITION_WORDS, 1);
}

/* The child reads its copy only after the parent's job has changed the pages and their mode. */
static pid_t fork_reader(uint64_t *words, uint64_t step)
{
    uint64_t *expected = memcpy(MUST(malloc(WORDS * sizeof *words)), words, WORDS * sizeof *words);
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        step_wait(step);
        CHECK(memcmp(words, expected, WORDS * sizeof *words) == 0);
        pattern_fill(words, 0, WORDS, 999);
        _exit(0);
    }
    free(expected);
    meet();
    return child;
}

static void finish_reader(pid_t child, uint64_t step)
{
    int status = -1;
    meet();
    step_post(step);
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, 0);
    meet();
}

static void forked_child_keeps_its_copy_through_switches(void)
{
    uint64_t *words = array_of_generation_1();
    pid_t child = fork_reader(words, 1);
    if (my_rank == 0)
        demote(words);
    meet();
    /* The other ranks still map it. */
    words[PARTITION_WORDS - 1 - my_rank] = 5;
    meet();
    finish_reader(fork_reader(words, 1), 1);
    finish_reader(child, 1);
    barrier();
    child = fork_reader(words, 2);
    rounds_until_promoted(words);
    finish_reader(child, 2);
    child = fork_reader(words, 3);
    write_and_read_first_partition(words);
    finish_reader(child, 3);
    write_and_read_first_partition(words);
    pattern_check(words, PARTITION_WORDS, WORDS - PARTITION_WORDS, 1);
}

static void *show_array(void *unused)
{
    char dsmctl[PATH_MAX];
    build_tree_path(dsmctl, sizeof dsmctl, "bin/dsmctl");
    for (int i = 0; i < 3; i++) {
        CHECK(run_quietly(
            (const char *[]){dsmctl, "show", "--job", getenv("TXDSM_JOB"), "/array", NULL}));
        CHECK(job_passes_dsmctl_check());
    }
    board->done = true;
    return unused;
}

static void dsmctl_looks_during_phases(void)
{
    uint64_t *words = array_of_generation_1();
    pthread_t thread = 0;
    if (my_rank == 0) {
        CHECK_OK(dsm_bind("/array", words));
        CHECK_OK(pthread_create(&thread, NULL, show_array, NULL));
    }
    for (int64_t is_done = 0; !is_done;) {
        write_and_read_first_partition(words);
        is_done = board->done;
        CHECK_OK(dsm_reduce(&is_done, 1, DSM_INT64, DSM_MAX));
    }
    if (my_rank == 0)
        CHECK_OK(pthread_join(thread, NULL));
    pattern_check(words, PARTITION_WORDS, WORDS - PARTITION_WORDS, 1);
}

static NOINLINE void use_an_array_once(size_t count, uint64_t round)
{
    uint64_t *words = array_new(count);
    pattern_check(words, 0, count, 0);
    barrier();
    if (my_rank == round % rank_count)
        pattern_fill(words, 0, count, round);
    if (round % 3 == 0 && my_rank == 0)
        demote(words + count / 2);
    barrier();
    pattern_check(words, 0, count, round);
    CHECK_OK(dsm_unpin(words));
}

static NOINLINE void use_an_object_once(size_t count, uint64_t round)
{
    uint64_t *words = NULL;
    if (my_rank == last_rank) {
        words = MUST(dsm_alloc(count * sizeof *words));
        pattern_check(words, 0, count, 0);
        pattern_fill(words, 0, count, round);
    }
    CHECK_OK(dsm_broadcast(&words, sizeof words, (int)last_rank));
    pattern_check(words, 0, count, round);
    barrier();
}

/* Together they are many times the heap's size, and each lies across the places of earlier ones. */
static void freed_arrays_are_used_again(void)
{
    uint64_t before = node_memory_bytes();
    for (uint64_t round = 1; round <= scaled(40); round++) {
        size_t count = (2 + round * 7 % 13) * PARTITION_WORDS - round;
        (round % 4 == 0 ? use_an_object_once : use_an_array_once)(count, round);
        scrub_stack();
    }
    SETTLE(0);
    /* The log keeps some of its memory. */
    CHECK_LE(node_memory_bytes(), before + 16 * MIB);
}

static NOINLINE void open_an_array_and_let_go(void)
{
    uint64_t *words = array_of_generation_1();
    board->addresses[0] = words;
    if (my_rank == 0) {
        pattern_fill(words, 0, WORDS, 2);
        CHECK_OK(dsm_unpin(words));
    }
}

static NOINLINE void unpin_the_array(void)
{
    CHECK_OK(dsm_unpin(board->addresses[0]));
}

/* The array is freed after rank 0's last synchronisation point. The object's header takes the place
 * of the array's, which was never mapped. */
static void large_object_takes_the_place_of_a_mapped_array(void)
{
    uint64_t *object = NULL;
    open_an_array_and_let_go();
    scrub_stack();
    if (my_rank == 0)
        CHECK_OK(dsm_begin(DSM_DECLARED));
    meet();
    if (my_rank == 1) {
        unpin_the_array();
        COLLECT(0);
    }
    meet();
    if (my_rank == 0) {
        object = MUST(dsm_alloc(WORDS * sizeof *object));
        CHECK_OK(dsm_commit());
        CHECK((uintptr_t)board->addresses[0] - (uintptr_t)object < PARTITION_BYTES);
        pattern_check(object, 0, WORDS, 0);
        pattern_fill(object, 0, WORDS, 3);
    }
    pattern_check(share_from(0, object), 0, WORDS, 3);
}

static _Atomic uint64_t passes;

static void *count_in_each_page(void *argument)
{
    volatile uint64_t *words = argument;
    for (; !board->done; passes++)
        for (size_t i = 0; i < PARTITION_WORDS; i += page_words)
            CHECK_EQ(words[i]++, passes);
    return NULL;
}

static void *count_in_first_page(void *argument)
{
    volatile uint64_t *word = argument;
    for (; !board->done; passes++)
        CHECK_EQ((*word)++, passes);
    return NULL;
}

static void wait_for_a_pass(void)
{
    uint64_t before = passes;
    EVENTUALLY(passes > before + 1);
}

enum { TRAP_ELSEWHERE, LOAD_THERE };

/* One thread learns of the demotion while another stores to pages that are held open. */
static void prefetched_pages_lose_no_store_in_a_demotion(void)
{
    for (int round = 0; round < 6; round++) {
        uint64_t *words = array_new(WORDS);
        const volatile uint64_t *other = array_new(WORDS);
        pthread_t thread = 0;
        board->done = false;
        passes = 0;
        if (my_rank == 0) {
            CHECK_OK(dsm_prefetch(words, PARTITION_BYTES, 1));
            CHECK_OK(pthread_create(&thread, NULL, count_in_each_page, words));
            wait_for_a_pass();
        }
        meet();
        if (my_rank == 1)
            demote(words + 1);
        meet();
        if (my_rank == 0) {
            if (variant == LOAD_THERE)
                demote(words + 1);
            CHECK_EQ(*other, 0);
            wait_for_a_pass();
            board->done = true;
            CHECK_OK(pthread_join(thread, NULL));
            board->tally = passes;
        }
        barrier();
        for (size_t i = 0; i < PARTITION_WORDS; i += page_words)
            CHECK_EQ(words[i], board->tally);
    }
}

static int pipe_ends[2];
static _Atomic pid_t reader_id;

static void *read_a_word(void *word)
{
    reader_id = gettid();
    CHECK_EQ(read(pipe_ends[0], word, sizeof(uint64_t)), sizeof(uint64_t));
    return NULL;
}

enum { BY_LOAD, BY_TRANSACTION, AFTER_ANOTHER_RANK };

/* The page that the kernel is to fill cannot be protected while it goes to the view. */
static void thread_keeps_its_stores_beside_a_blocked_read(void)
{
    CHECK_OK(pipe(pipe_ends));
    for (uint64_t round = 1; round <= 8; round++) {
        uint64_t *words = array_new(WORDS);
        pthread_t reader = 0, counter = 0;
        board->done = false;
        passes = 0;
        reader_id = 0;
        if (my_rank == 0) {
            CHECK_OK(pthread_create(&reader, NULL, read_a_word, words + 2));
            EVENTUALLY(reader_id && process_state(reader_id) == 'S');
            if (variant == BY_TRANSACTION)
                CHECK_OK(dsm_begin(DSM_DECLARED));
            CHECK_OK(pthread_create(&counter, NULL, count_in_first_page, words));
            wait_for_a_pass();
        }
        meet();
        if (my_rank == 1 && variant == AFTER_ANOTHER_RANK)
            demote(words + 1);
        meet();
        if (my_rank == 0) {
            demote(words + 1);
            wait_for_a_pass();
            board->done = true;
            CHECK_OK(pthread_join(counter, NULL));
            if (variant == BY_TRANSACTION)
                CHECK_OK(dsm_commit());
            CHECK_EQ(write(pipe_ends[1], &round, sizeof round), sizeof round);
            CHECK_OK(pthread_join(reader, NULL));
            board->tally = passes;
        }
        barrier();
        CHECK_EQ(words[0], board->tally);
        CHECK_EQ(words[2], round);
    }
}

static const struct job_case cases[] = {
    VARIANT(short_transaction_demotes_only_its_partition, PLAIN, 2, PAIR_SETTINGS),
    VARIANT(short_transaction_demotes_only_its_partition, DECLARED, 2, UP_TO_2_NODES),
    VARIANT(abort_restores_plain_stores_and_shows_nothing, PLAIN, 3, EVERY_SETTING),
    VARIANT(abort_restores_plain_stores_and_shows_nothing, DECLARED, 3, PAIR_SETTINGS),
    VARIANT(snapshot_is_older_than_the_demotion, PLAIN, 3, EVERY_SETTING),
    VARIANT(snapshot_is_older_than_the_demotion, DECLARED, 3, UP_TO_3_NODES),
    CASE(await_is_woken_by_a_rank_that_still_maps_the_page, 3, UP_TO_3_NODES),
    CASE(declared_and_plain_accesses_mix_outside_transactions, 3, TRAPS | UP_TO_3_NODES),
    VARIANT(each_promotion_takes_longer, BY_BARRIER, 3, TRAPS | UP_TO_3_NODES),
    VARIANT(each_promotion_takes_longer, BY_REDUCTION, 3, UP_TO_3_NODES),
    CASE(forked_child_keeps_its_copy_through_switches, 2, PAIR_SETTINGS),
    CASE(dsmctl_looks_during_phases, 3, UP_TO_3_NODES),
    CASE(freed_arrays_are_used_again, 3, TRAPS | UP_TO_3_NODES, .options = "--heap-size 4M"),
    CASE(large_object_takes_the_place_of_a_mapped_array, 2, PAIR_SETTINGS),
    VARIANT(prefetched_pages_lose_no_store_in_a_demotion, TRAP_ELSEWHERE, 2, PAIR_SETTINGS),
    VARIANT(prefetched_pages_lose_no_store_in_a_demotion, LOAD_THERE, 2, PAIR_SETTINGS),
    VARIANT(thread_keeps_its_stores_beside_a_blocked_read, BY_LOAD, 2, PAIR_SETTINGS),
    VARIANT(thread_keeps_its_stores_beside_a_blocked_read, BY_TRANSACTION, 2, UP_TO_2_NODES),
    VARIANT(thread_keeps_its_stores_beside_a_blocked_read, AFTER_ANOTHER_RANK, 2, UP_TO_2_NODES),
};

JOB_MAIN(cases)
