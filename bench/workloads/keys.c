#include "bench/workloads/keys.h"

#include "bench/common/team.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum { RANGE_KEYS = 10, OPERATIONS_A_CLOCK_READ = 64 };

static uint32_t key_count;
static double duration_s;
static bool spoils;

struct run {
    const struct key_store *store;
    uint64_t *values; /* what the store must hold */
    uint64_t random;
};

void keys_start(void)
{
    key_count = (uint32_t)setting_count("keys", 100000, RANGE_KEYS, 1 << 28);
    duration_s = setting_seconds(1);
    spoils = setting_spoil();
    team_start();
    if (team_size() != 1)
        quit("this benchmark takes one rank");
}

/* Such as "user000000012345". */
static const char *key_text(uint32_t number, char key[KEY_BYTES])
{
    memcpy(key, "user000000000000", KEY_BYTES); /* NOLINT(bugprone-not-null-terminated-result) */
    for (char *digit = key + KEY_BYTES - 1; number > 0; number /= 10)
        *digit-- = (char)('0' + number % 10);
    return key;
}

static void put(struct run *run, uint32_t number)
{
    char key[KEY_BYTES];
    run->store->put(key_text(number, key), run->values[number] = run->random);
}

static void add(struct run *run, uint32_t number)
{
    char key[KEY_BYTES];
    run->store->add(key_text(number, key), 1);
    run->values[number]++;
}

static void get(struct run *run, uint32_t number)
{
    char key[KEY_BYTES];
    CHECK_ANSWER(run->store->get(key_text(number, key)) == run->values[number],
                 "key %" PRIu32 " has another value", number);
}

static void scan(struct run *run, uint32_t first, uint32_t count)
{
    char key[KEY_BYTES];
    uint64_t sum = 0;
    for (uint32_t number = first; number < key_count && number - first < count; number++)
        sum = keys_fold(sum, run->values[number]);
    CHECK_ANSWER(run->store->scan(key_text(first, key), count) == sum,
                 "the %" PRIu32 " keys from %" PRIu32 " on have other values", count, first);
}

static void scan_range(struct run *run, uint32_t number)
{
    scan(run, number, RANGE_KEYS);
}

static void scan_all(struct run *run, uint32_t unused)
{
    (void)unused;
    scan(run, 0, key_count);
}

static double insertions_per_s(struct run *run)
{
    uint32_t *order = allocate(key_count, sizeof *order);
    for (uint32_t i = 0; i < key_count; i++) {
        uint32_t other = random_below(&run->random, i + 1);
        order[i] = order[other];
        order[other] = i;
    }
    double start_s = now_s();
    for (uint32_t i = 0; i < key_count; i++) {
        random_next(&run->random);
        put(run, order[i]);
    }
    double elapsed_s = now_s() - start_s;
    free(order);
    return key_count / elapsed_s;
}

static double per_s(struct run *run, void (*operation)(struct run *run, uint32_t number),
                    unsigned batch)
{
    double made = 0, start_s = now_s(), elapsed_s;
    do {
        for (unsigned i = 0; i < batch; i++)
            operation(run, random_below(&run->random, key_count));
        made += batch;
    } while ((elapsed_s = now_s() - start_s) < duration_s / 2);
    return made / elapsed_s;
}

void keys_measure(const struct key_store *store)
{
    struct run run = {store, allocate(key_count, sizeof(uint64_t)), random_seed(0)};
    report("insertions_per_s", insertions_per_s(&run));
    run.values[0] += spoils;
    report("scanned_keys_per_s", per_s(&run, scan_all, 1) * key_count);
    report("ranges_per_s", per_s(&run, scan_range, OPERATIONS_A_CLOCK_READ));
    report("lookups_per_s", per_s(&run, get, OPERATIONS_A_CLOCK_READ));
    report("updates_per_s", per_s(&run, add, OPERATIONS_A_CLOCK_READ));
    report("replacements_per_s", per_s(&run, put, OPERATIONS_A_CLOCK_READ));
    scan_all(&run, 0);
    free(run.values);
}
