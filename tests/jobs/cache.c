/* --cache-size bounds a rank however it reads, and what has left the cache still counts as read. */
#include "tests/support/heaps.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#define SMALL_CACHE "--cache-size 1M"
#define ARRAY_BYTES (24 * MIB)
/* Of the 17.5 MiB that the manual allows, a rank that only reads needs no more than this. */
#define GROWTH_BYTES_MAX (8 * MIB)
enum { LINE_WORDS = 8, PARTITION_BYTES = 64 << 10 };

static size_t status_bytes(const char *key)
{
    char line[256];
    size_t kib = 0;
    FILE *file = MUST(fopen("/proc/self/status", "re"));
    while (fgets(line, sizeof line, file))
        if (strncmp(line, key, strlen(key)) == 0)
            kib = strtoull(line + strlen(key), NULL, 10);
    fclose(file);
    CHECK(kib > 0);
    return kib << 10;
}

/* Pages of the view that no mapping has touched are not resident, so the counters tell too. */
static void check_pages_in_view(size_t bytes_max)
{
    CHECK_LE((counter("page.fetched") - counter("page.evicted")) * page_bytes, bytes_max);
}

static void check_growth_since(size_t resident_bytes, size_t bytes_max)
{
    if (!SANITIZED)
        CHECK_LE(status_bytes("VmHWM:"), resident_bytes + bytes_max);
}

/* Rank 1 stores 1 in the first word of each page, so that rank 0's peak is that of its reading. */
static uint64_t *filled_array(void)
{
    uint64_t *words = MUST(dsm_alloc_all(ARRAY_BYTES));
    for (size_t at = 0; my_rank == 1 && at < ARRAY_BYTES / 8; at += MIB / 4 / 8)
        DSM_TX(DSM_NOSYNC)
            for (size_t i = at; i < at + MIB / 4 / 8; i += page_words)
                words[i] = 1;
    barrier();
    return words;
}

static uint64_t sum_declared(const uint64_t *words, size_t step)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < ARRAY_BYTES / 8; i += step)
        sum += DSM_GET(words[i]);
    return sum;
}

static uint64_t sum_plain(const uint64_t *words)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < ARRAY_BYTES / 8; i += page_words)
        sum += ((const volatile uint64_t *)words)[i];
    return sum;
}

static uint64_t sum_in_one_load(const uint64_t *words)
{
    uint64_t *buffer = MUST(malloc(ARRAY_BYTES));
    CHECK_OK(dsm_load(buffer, words, ARRAY_BYTES));
    uint64_t sum = sum_plain(buffer);
    free(buffer);
    return sum;
}

enum way { BY_LINE, BY_PAGE, PLAIN, ONE_LOAD };

static uint64_t sum_by(enum way way, const uint64_t *words)
{
    uint64_t sum = way == PLAIN ? sum_plain(words)
                   : way == ONE_LOAD
                       ? sum_in_one_load(words)
                       : sum_declared(words, way == BY_LINE ? LINE_WORDS : page_words);
    check_pages_in_view(2 * MIB);
    return sum;
}

static void every_kind_of_transaction_reads_within_the_cache(void)
{
    static const unsigned kinds[] = {0, DSM_DECLARED, DSM_READONLY, DSM_DECLARED | DSM_READONLY,
                                     DSM_IRREVOCABLE};
    uint64_t *words = filled_array();
    size_t resident_bytes = status_bytes("VmRSS:");
    if (my_rank != 0)
        return;
    CHECK_EQ(sum_by(variant, words), ARRAY_BYTES / page_bytes);
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        if (variant == PLAIN && (kinds[i] & DSM_DECLARED))
            continue;
        DSM_TX(kinds[i]) {
            if (!(kinds[i] & DSM_READONLY))
                *(char *)MUST(dsm_alloc(1)) = 1;
            CHECK_EQ(sum_by(variant, words), ARRAY_BYTES / page_bytes);
        }
    }
    DSM_TX(DSM_DECLARED)
        DSM_TX(0)
            CHECK_EQ(sum_by(variant, words), ARRAY_BYTES / page_bytes);
    check_growth_since(resident_bytes, GROWTH_BYTES_MAX + (variant == ONE_LOAD ? ARRAY_BYTES : 0));
}

enum { TRANSACTIONS, PREFETCHES, SYSTEM_CALLS };

/* None of these loops takes a trap or publishes a store, which is where eviction began. */
static void loop_reads_within_the_cache(void)
{
    const uint64_t *words = filled_array();
    int file = memfd_create("copy", 0);
    for (size_t i = 0; my_rank == 0 && i < ARRAY_BYTES / 8; i += page_words) {
        if (variant == PREFETCHES)
            CHECK_OK(dsm_prefetch(&words[i], page_bytes, 0));
        else if (variant == SYSTEM_CALLS)
            CHECK_EQ(pwrite(file, &words[i], page_bytes, 0), page_bytes);
        else
            DSM_TX(DSM_DECLARED | DSM_READONLY)
                CHECK_EQ(DSM_GET(words[i]), 1);
        check_pages_in_view(2 * MIB);
    }
    close(file);
}

enum { WRITE, PWRITE, FWRITE };

static void one_write_reads_within_the_cache(void)
{
    const uint64_t *words = filled_array();
    size_t resident_bytes = status_bytes("VmRSS:");
    if (my_rank != 0)
        return;
    int file = memfd_create("copy", 0);
    FILE *stream = MUST(fdopen(file, "w"));
    size_t size = ARRAY_BYTES - 1;
    off_t start = variant == PWRITE ? 8 : 0;
    if (variant == FWRITE)
        CHECK(fwrite(words, 1, size, stream) == size && fflush(stream) == 0);
    else
        CHECK_EQ(variant == WRITE ? write(file, words, size) : pwrite(file, words, size, start),
                 size);
    check_pages_in_view(2 * MIB);
    check_growth_since(resident_bytes, GROWTH_BYTES_MAX);
    CHECK_EQ(lseek(file, 0, SEEK_END), start + (off_t)size);
    for (size_t at = 0; at < size; at += page_bytes) {
        uint64_t pair[2];
        CHECK_EQ(pread(file, pair, sizeof pair, start + (off_t)at), sizeof pair);
        CHECK(pair[0] == 1 && pair[1] == 0);
    }
    fclose(stream);
}

static void long_write_ends_as_the_kernel_says(void)
{
    enum { SIZE = 300 << 10 };
    const void *bytes = MUST(dsm_alloc(2 * MIB));
    int ends[2];
    CHECK(write(-1, bytes, 2 * MIB) == -1 && errno == EBADF);
    CHECK_OK(pipe2(ends, O_NONBLOCK));
    CHECK_EQ(fcntl(ends[1], F_SETPIPE_SZ, MIB / 2), MIB / 2);
    CHECK_EQ(write(ends[1], bytes, 2 * MIB), MIB / 2);
    CHECK(write(ends[1], bytes, 2 * MIB) == -1 && errno == EAGAIN);
    CHECK_OK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));
    CHECK_OK(setsockopt(ends[1], SOL_SOCKET, SO_SNDBUF, &(int){SIZE}, sizeof(int)));
    CHECK_EQ(send(ends[1], bytes, SIZE, MSG_DONTWAIT), SIZE);
    CHECK_EQ(recv(ends[0], NULL, 0, MSG_TRUNC), SIZE);
}

/* Only the written pages stay, not the partitions around them. */
static void scattered_stores_keep_only_their_pages(void)
{
    uint64_t *words = filled_array();
    if (my_rank == 0) {
        DSM_TX(variant == PLAIN ? 0 : DSM_DECLARED) {
            for (size_t i = 0; i < ARRAY_BYTES / 8; i += page_words) {
                uint64_t value = variant == PLAIN ? words[i] : DSM_GET(words[i]);
                if (i % (PARTITION_BYTES / 8) == 0 && variant == PLAIN)
                    words[i + 1] = value;
                else if (i % (PARTITION_BYTES / 8) == 0)
                    DSM_SET(words[i + 1], value);
            }
            check_pages_in_view(2 * MIB + ARRAY_BYTES / PARTITION_BYTES * page_bytes);
        }
    }
    barrier();
    for (size_t i = 0; i < ARRAY_BYTES / 8; i += PARTITION_BYTES / 8)
        CHECK_EQ(words[i + 1], 1);
}

/* Rank 1 changes a word that rank 0 read long ago, and then one that it did not read at all. The
 * second time the log is too short, so that versions decide. */
static void early_read_still_conflicts(void)
{
    uint64_t *words = filled_array();
    uint64_t *result = spread_pages(1);
    uint64_t *noise = MUST(dsm_alloc_all(MIB / 4));
    for (uint64_t round = 1; round <= 3; round++) {
        if (my_rank == 0) {
            CHECK_OK(dsm_begin(variant == PLAIN ? 0 : DSM_DECLARED));
            DSM_SET(*result, round);
            uint64_t sum = sum_by(variant, words);
            step_post(2 * round - 1);
            step_wait(2 * round);
            CHECK_EQ(DSM_GET(words[ARRAY_BYTES / 2 / 8]), 1);
            CHECK_EQ(sum, ARRAY_BYTES / page_bytes + round - 1);
            CHECK_EQ(DSM_GET(*result), round);
            CHECK_EQ(dsm_commit(), round == 3 ? DSM_OK : DSM_RETRY);
        } else {
            step_wait(2 * round - 1);
            if (round < 3)
                DSM_TX(DSM_DECLARED)
                    DSM_SET(words[round * 70 * page_words], 2);
            for (uint64_t i = 1; round == 2 && i <= 32; i++)
                DSM_TX(0)
                    pattern_fill(noise, 0, MIB / 4 / 8, i);
            step_post(2 * round);
        }
        barrier();
        CHECK_EQ(*result, round == 3 ? 3 : 0);
        /* A third attempt in a row would reserve the token. */
        if (my_rank == 0)
            DSM_TX(DSM_DECLARED)
                DSM_SET(result[1], round);
        barrier();
    }
}

static void await_wakes_for_an_early_read(void)
{
    uint64_t *words = filled_array();
    if (my_rank == 1) {
        step_wait(1);
        DSM_TX(DSM_DECLARED)
            DSM_SET(words[page_words], 2);
    }
    size_t resident_bytes = status_bytes("VmRSS:");
    if (my_rank == 0) {
        DSM_TX(variant == PLAIN ? 0 : DSM_DECLARED) {
            if (sum_by(variant, words) == ARRAY_BYTES / page_bytes)
                CHECK_OK(dsm_await());
            step_post(1);
        }
        CHECK_EQ(counter("tx.retries"), 1);
        check_growth_since(resident_bytes, GROWTH_BYTES_MAX);
    }
    barrier();
}

enum { NAMES = 12000, NAME_BYTES = 1000 };

static void name_of(size_t index, char path[NAME_BYTES + 1])
{
    memset(path, 'n', NAME_BYTES);
    snprintf(path + NAME_BYTES - 6, 7, "%06zu", index % 1000000);
    path[0] = '/';
}

static int check_next_name(const char *path, void *object, void *visited)
{
    char expected[NAME_BYTES + 1];
    name_of((*(size_t *)visited)++, expected);
    CHECK(strcmp(path, expected) == 0 && object == board->addresses[0]);
    check_pages_in_view(2 * MIB);
    return 0;
}

static void names_are_read_within_the_cache(void)
{
    char path[NAME_BYTES + 1];
    size_t count = scaled(NAMES);
    void *object = MUST(dsm_alloc_all(1));
    board->addresses[0] = object;
    for (size_t first = 0; my_rank == 1 && first < count; first += 100)
        DSM_TX(0)
            for (size_t i = first; i < first + 100 && i < count; i++) {
                name_of(i, path);
                CHECK_OK(dsm_bind(path, object));
            }
    barrier();
    if (my_rank == 0) {
        size_t resident_bytes = status_bytes("VmRSS:");
        size_t visited = 0;
        CHECK_OK(dsm_list("/", check_next_name, &visited));
        CHECK_EQ(visited, count);
        DSM_TX(DSM_DECLARED)
            for (size_t i = 0; i < count; i += 8) {
                name_of(i, path);
                CHECK(dsm_lookup(path) == object);
                check_pages_in_view(2 * MIB);
            }
        check_growth_since(resident_bytes, GROWTH_BYTES_MAX);
    }
    barrier();
}

#define BOUNDED(function, value, matrix) VARIANT(function, value, 2, matrix, .options = SMALL_CACHE)

/* The rank's lists have room for each page once. */
static void pages_open_more_often_than_the_heap_has_pages(void)
{
    enum { BYTES = 4 << 20, PASSES = 16 };
    uint8_t *bytes = share_from(0, my_rank == 0 ? MUST(dsm_alloc(BYTES)) : NULL);
    barrier();
    for (unsigned pass = 0; my_rank == 1 && pass < PASSES; pass++)
        for (size_t at = 0; at < BYTES; at += page_bytes)
            CHECK_EQ(((volatile uint8_t *)bytes)[at], 0);
    CHECK(my_rank == 0 || counter("page.evicted") * page_bytes > (size_t)BYTES * PASSES * 3 / 4);
    barrier();
}

static const struct job_case cases[] = {
    CASE(pages_open_more_often_than_the_heap_has_pages, 2, NODES_1,
         .options = SMALL_CACHE " --heap-size 16M"),
    BOUNDED(every_kind_of_transaction_reads_within_the_cache, BY_LINE, NODES_1),
    BOUNDED(every_kind_of_transaction_reads_within_the_cache, PLAIN, TRAPS),
    BOUNDED(every_kind_of_transaction_reads_within_the_cache, ONE_LOAD, NODES_2),
    BOUNDED(loop_reads_within_the_cache, TRANSACTIONS, NODES_1),
    BOUNDED(loop_reads_within_the_cache, PREFETCHES, TRAPS),
    BOUNDED(loop_reads_within_the_cache, SYSTEM_CALLS, TRAPS),
    BOUNDED(one_write_reads_within_the_cache, WRITE, TRAPS),
    BOUNDED(one_write_reads_within_the_cache, PWRITE, NODES_1),
    BOUNDED(one_write_reads_within_the_cache, FWRITE, NODES_1),
    CASE(long_write_ends_as_the_kernel_says, 1, NODES_1, .options = SMALL_CACHE),
    BOUNDED(scattered_stores_keep_only_their_pages, BY_PAGE, NODES_1),
    BOUNDED(scattered_stores_keep_only_their_pages, PLAIN, TRAPS),
    BOUNDED(early_read_still_conflicts, BY_LINE, UP_TO_2_NODES),
    BOUNDED(early_read_still_conflicts, PLAIN, TRAPS),
    BOUNDED(early_read_still_conflicts, ONE_LOAD, NODES_1),
    BOUNDED(await_wakes_for_an_early_read, BY_LINE, NODES_1),
    BOUNDED(await_wakes_for_an_early_read, PLAIN, NODES_1),
    CASE(names_are_read_within_the_cache, 2, NODES_1, .options = SMALL_CACHE),
};

JOB_MAIN(cases)
