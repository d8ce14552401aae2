/* Clients of a standing cluster, for serve.sh. The first argument chooses one. */
#include <txdsm.h>

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : give_up(#condition))

enum { COUNTER_LOCK = 1, PART_WORDS = 40000, CELLS = 1000 };

struct counter {
    long value;
};

struct cell {
    struct cell *next;
};

static _Noreturn void give_up(const char *what)
{
    fprintf(stderr, "failed: %s (%s)\n", what, dsm_last_error());
    exit(1);
}

static uint64_t counted(const char *name)
{
    uint64_t value = 0;
    CHECK(dsm_counter(name, &value) == DSM_OK);
    return value;
}

static struct counter *shared_counter(void)
{
    struct counter *counter = NULL;
    DSM_TX(0) {
        counter = dsm_lookup("/counter");
        if (!counter)
            CHECK(dsm_bind("/counter", counter = dsm_new(DSM_TYPE(struct counter), 1)) == DSM_OK);
    }
    return counter;
}

static _Noreturn void stay(void)
{
    printf("%d\n", getpid());
    for (;;)
        pause();
}

static void add(long times)
{
    CHECK(counted("tx.commits") == 0);
    struct counter *counter = shared_counter();
    for (long i = 0; i < times; i++) {
        DSM_TX(0)
            counter->value++;
    }
}

static void add_under_lock(long times)
{
    struct counter *counter = shared_counter();
    for (long i = 0; i < times; i++) {
        CHECK(dsm_lock(COUNTER_LOCK) == DSM_OK);
        counter->value++;
        CHECK(dsm_unlock(COUNTER_LOCK) == DSM_OK);
    }
}

/* With plain loads, and no synchronisation but that of joining. */
static void show(long unused)
{
    (void)unused;
    const struct counter *counter = dsm_lookup("/counter");
    printf("%ld\n", counter ? counter->value : -1);
}

static void await_value(long value)
{
    const struct counter *counter = shared_counter();
    puts("waiting");
    DSM_TX(0) {
        if (counter->value < value)
            CHECK(dsm_await() == DSM_OK);
    }
}

/* Another client's barrier or array would show as a wrong word. */
static void exchange(long rounds)
{
    long own = dsm_rank();
    long next = (own + 1) % dsm_size();
    const char *marked = getenv("MARK");
    CHECK(marked);
    long mark = strtol(marked, NULL, 10);
    for (long round = 0; round < rounds; round++) {
        long *array = dsm_alloc_all((size_t)dsm_size() * PART_WORDS * sizeof *array);
        CHECK(array && array[own * PART_WORDS] == 0);
        for (long step = 1; step <= 3; step++) {
            for (long i = 0; i < PART_WORDS; i += 500)
                array[own * PART_WORDS + i] = mark + step + own;
            CHECK(dsm_barrier() == DSM_OK);
            for (long i = 0; i < PART_WORDS; i += 500)
                CHECK(array[next * PART_WORDS + i] == mark + step + next);
            CHECK(dsm_barrier() == DSM_OK);
        }
        int64_t sum = mark + round;
        long *roots_array = own == 0 ? array : NULL;
        CHECK(dsm_reduce(&sum, 1, DSM_INT64, DSM_SUM) == DSM_OK);
        CHECK(dsm_broadcast(&roots_array, sizeof roots_array, 0) == DSM_OK);
        CHECK(sum == (mark + round) * dsm_size() && roots_array == array);
        CHECK(dsm_unpin(array) == DSM_OK);
    }
    printf("%d/%d@%s\n", dsm_rank(), dsm_size(), getenv("TXDSM_NODE"));
}

static void hold_lock(long key)
{
    CHECK(dsm_lock((uint64_t)key) >= 0);
    stay();
}

static void take_lock(long key)
{
    CHECK(dsm_unlock((uint64_t)key) == DSM_ESTATE);
    puts("asking");
    int result = dsm_lock((uint64_t)key);
    CHECK(result >= 0 && dsm_unlock((uint64_t)key) == DSM_OK);
    puts(result == DSM_OWNER_DIED ? "owner died" : "taken");
}

static void hold_array(long key)
{
    long *array = dsm_alloc_all(PART_WORDS * sizeof *array);
    CHECK(array && dsm_bind("/array", array) == DSM_OK);
    for (long round = 1; round <= 8; round++) {
        array[0] = round;
        CHECK(dsm_barrier() == DSM_OK);
    }
    CHECK(dsm_lock((uint64_t)key) == DSM_OK);
    array[0] = -1;
    stay();
}

static void inherit_array(long key)
{
    const long *array = dsm_lookup("/array");
    CHECK(array && dsm_lock((uint64_t)key) == DSM_OWNER_DIED);
    printf("%ld\n", array[0]);
}

static void hold_token(long unused)
{
    (void)unused;
    struct counter *counter = shared_counter();
    CHECK(dsm_begin(DSM_IRREVOCABLE) == DSM_OK);
    counter->value = -1000;
    stay();
}

static void hold_garbage(long unused)
{
    (void)unused;
    DSM_TX(0) {
        struct cell *first = dsm_new(DSM_TYPE(struct cell, next), 1);
        struct cell *last = first;
        for (int i = 1; i < CELLS; i++)
            last = last->next = dsm_new(DSM_TYPE(struct cell, next), 1);
        last->next = first;
        CHECK(dsm_pin(first) == DSM_OK);
    }
    stay();
}

static void collect(long unused)
{
    (void)unused;
    CHECK(dsm_gc_collect() == DSM_OK);
    printf("%" PRIu64 "\n", counted("heap.objects"));
}

static void desert(long deserter)
{
    if (dsm_rank() == deserter)
        raise(SIGKILL);
    int result = dsm_barrier();
    puts(result == DSM_OK && dsm_alloc_all(1 << 20) ? "passed" : dsm_last_error());
    exit(result != DSM_OK);
}

static void allocate(long bytes)
{
    char *memory = dsm_alloc((size_t)bytes);
    CHECK(memory);
    for (long i = 0; i < bytes; i += 4096) {
        DSM_TX(0)
            memory[i] = 1;
    }
}

static void add_for_ever(long unused)
{
    (void)unused;
    struct counter *counter = shared_counter();
    for (;;) {
        long value = 0;
        DSM_TX(0)
            value = ++counter->value;
        printf("%ld\n", value);
        usleep(200);
    }
}

/* It ends with a commit under leases, so perhaps with pending ones. */
static long add_until_leased(long least)
{
    struct counter *counter = shared_counter();
    long value = 0;
    for (uint64_t before = 0; before < (uint64_t)least || counted("lease.commits") == before;) {
        before = counted("lease.commits");
        CHECK(counted("tx.commits") < 100000 && dsm_lock(COUNTER_LOCK) >= 0);
        DSM_TX(DSM_DECLARED)
            DSM_SET(counter->value, value = DSM_GET(counter->value) + 1);
        CHECK(dsm_unlock(COUNTER_LOCK) == DSM_OK);
    }
    return value;
}

static void add_leased(long least)
{
    printf("%ld\n", add_until_leased(least));
}

static void die_leased(long least)
{
    long value = add_until_leased(least);
    CHECK(counted("lease.locks") > 0 && dsm_lock(COUNTER_LOCK) == DSM_OK);
    printf("%ld\n", value);
    raise(SIGKILL);
}

static void stay_leased(long least)
{
    add_leased(least);
    stay();
}

static void rejoin(long times)
{
    for (long i = 0; i < times; i++) {
        add_under_lock(1);
        CHECK(dsm_finalize() == DSM_OK && dsm_init() == DSM_OK);
        CHECK(dsm_rank() == 0 && dsm_size() == 1 && counted("tx.commits") == 0);
    }
}

static const struct {
    const char *name;
    void (*run)(long number);
} clients[] = {
    {"add", add},
    {"add-under-lock", add_under_lock},
    {"add-for-ever", add_for_ever},
    {"add-leased", add_leased},
    {"die-leased", die_leased},
    {"stay-leased", stay_leased},
    {"show", show},
    {"await", await_value},
    {"exchange", exchange},
    {"hold-lock", hold_lock},
    {"take-lock", take_lock},
    {"hold-array", hold_array},
    {"inherit-array", inherit_array},
    {"hold-token", hold_token},
    {"hold-garbage", hold_garbage},
    {"collect", collect},
    {"desert", desert},
    {"allocate", allocate},
    {"rejoin", rejoin},
};

/* Usage: client NAME [NUMBER [OPTION VALUE]] */
int main(int argc, char **argv)
{
    setlinebuf(stdout);
    CHECK(argc > 1 && (argc < 5 || dsm_set_option(argv[3], argv[4]) == DSM_OK));
    CHECK(dsm_init() == DSM_OK);
    for (size_t i = 0; i < sizeof clients / sizeof clients[0]; i++) {
        if (strcmp(argv[1], clients[i].name) == 0) {
            clients[i].run(argc > 2 ? strtol(argv[2], NULL, 10) : 0);
            return dsm_finalize() != DSM_OK;
        }
    }
    give_up(argv[1]);
}
