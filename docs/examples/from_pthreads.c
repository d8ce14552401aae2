/* A threaded histogram, ported: see docs/porting.md. It counts the Collatz sequences that start
 * below a limit, by their length. The comments show what the threaded program had.
 *
 * Run: dsmrun -n 4 ./from_pthreads [LIMIT] */
#include "example.h"

enum { BINS = 8, BIN_STEPS = 50, CHUNK = 1000, TALLY_LOCK = 1 };

/* static size_t next, bins[BINS]; */
struct shared {
    size_t next;
    size_t bins[BINS];
};

static size_t bin_of(uint64_t number)
{
    size_t steps = 0;
    for (; number > 1; steps++)
        number = number % 2 ? 3 * number + 1 : number / 2;
    return steps / BIN_STEPS < BINS ? steps / BIN_STEPS : BINS - 1;
}

/* atomic_fetch_add(&next, CHUNK) */
static size_t take_chunk(struct shared *shared)
{
    size_t first = 0;
    DSM_TX(DSM_DECLARED) {
        first = DSM_GET(shared->next);
        DSM_SET(shared->next, first + CHUNK);
    }
    return first;
}

/* The function that pthread_create started. */
static void work(struct shared *shared, size_t limit)
{
    size_t bins[BINS] = {0};
    for (size_t first; (first = take_chunk(shared)) < limit;)
        for (size_t number = first; number < first + CHUNK && number < limit; number++)
            bins[bin_of(number)]++;
    check(dsm_lock(TALLY_LOCK)); /* pthread_mutex_lock */
    for (size_t i = 0; i < BINS; i++)
        shared->bins[i] += bins[i];
    check(dsm_unlock(TALLY_LOCK));
}

int main(int argc, char **argv)
{
    size_t limit = argc > 1 ? number_argument(argv[1], 0, UINT32_MAX) : 1000000;
    check(dsm_init());
    if (dsm_rank() == 0)
        check(dsm_bind("/shared", must(dsm_alloc(sizeof(struct shared)))));
    check(dsm_barrier()); /* pthread_create */
    struct shared *shared = must(dsm_lookup("/shared"));
    work(shared, limit);
    check(dsm_barrier()); /* pthread_join */
    for (size_t i = 0; dsm_rank() == 0 && i < BINS; i++)
        printf("from %zu steps: %zu\n", i * BIN_STEPS, shared->bins[i]);
    check(dsm_finalize());
    return 0;
}
