/* Usage: sim [plain|movable|stored|shared|leased] FIRST_SEED [COUNT]
 * With a kind, it leaves out the other seeds of that range.
 * Prints each seed that fails, then what the runs came across, and a digest of their schedules. */
#include "tests/sim/arguments.h"
#include "tests/sim/machine/memory.h"
#include "tests/sim/scenario.h"
#include "tests/sim/trial.h"

#include <string.h>

#include <inttypes.h>
#include <unistd.h>

enum { FAILURES_MAX = 10 };

static uint64_t seed;

__attribute__((weak)) void __sanitizer_set_death_callback(void (*callback)(void));

static void name_seed(void)
{
    dprintf(STDOUT_FILENO, "seed %" PRIu64 " crashed\n", seed);
}

static void on_crash(const void *address)
{
    name_seed();
    dprintf(STDOUT_FILENO, "It touched %p. If that is in the heap, use view_pointer for it.\n",
            address);
}

static const char *const kinds[] = {"plain", "movable", "stored", "shared", "leased"};

static const char *kind_of_seed(void)
{
    scenario_choose(seed);
    return kinds[scenario.is_leased   ? 4
                 : scenario.is_shared ? 3
                 : scenario.is_stored ? 2
                                      : scenario.movable_quarters > 0];
}

/* Takes it off the arguments. NULL stands for every kind. */
static const char *take_kind(int *argc, char ***argv)
{
    for (size_t i = 0; *argc > 1 && i < COUNT_OF(kinds); i++) {
        if (strcmp((*argv)[1], kinds[i]) == 0) {
            --*argc;
            ++*argv;
            return kinds[i];
        }
    }
    return NULL;
}

int main(int argc, char **argv)
{
    const char *kind = take_kind(&argc, &argv);
    uint64_t first = 0;
    uint64_t count = 1;
    if (argc < 2 || argc > 3 || !parse_count(argv[1], &first) ||
        (argc == 3 && (!parse_count(argv[2], &count) || count == 0))) {
        fprintf(stderr, "usage: sim [plain|movable|stored|shared|leased] FIRST_SEED [COUNT]\n");
        return 2;
    }
    setlinebuf(stdout);
    memory_init(count > 1, on_crash);
    if (__sanitizer_set_death_callback)
        __sanitizer_set_death_callback(name_seed);
    uint64_t failures = 0;
    uint64_t digest = 0;
    uint64_t runs = 0;
    for (seed = first; seed - first < count && failures < FAILURES_MAX; seed++) {
        if (kind && kind != kind_of_seed())
            continue;
        runs++;
        struct ending ending = trial_run(seed);
        digest ^= ending.digest;
        if (!ending.failure[0])
            continue;
        printf("seed %" PRIu64 " (", seed);
        scenario_print(stdout);
        printf("): %s\n", ending.failure);
        failures++;
    }
    for (size_t i = 0; i < EVENTS; i++)
        printf("%10" PRIu64 " %s\n", events[i], event_names[i]);
    printf("%" PRIu64 " seeds, %" PRIu64 " failed, digest %016" PRIx64 "\n", runs, failures,
           digest);
    return failures > 0;
}
