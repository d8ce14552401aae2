/* What keeping track of references costs a program, after the EXODUS paper's first experiment: one
 * transaction allocates a list, changes every reference, changes every value, or only reads. The
 * baseline does the same to a type of the same size that declares no reference. */
#include "bench/txdsm/job.h"

#include <stdio.h>

struct record {
    struct record *next;
    uint64_t values[9];
};

enum operation { ALLOCATE, UPDATE_REFERENCE, UPDATE_VALUE, READ_ONLY, OPERATIONS };
enum { TRIALS_MAX = 99 };

static size_t count;
static struct record **records; /* keeps either kind alive */

static uint64_t operate(enum operation operation, const dsm_type *type, size_t i)
{
    if (operation == ALLOCATE) {
        records[i] = must_have(dsm_new(type, 1));
        records[i]->next = i > 0 ? records[i - 1] : NULL;
    } else if (operation == UPDATE_REFERENCE) {
        records[i]->next = records[(i + 1) % count];
    } else if (operation == UPDATE_VALUE) {
        records[i]->values[0] = i;
    }
    return operation == READ_ONLY ? records[i]->next->values[0] : 0;
}

static double time_operation(enum operation operation, const dsm_type *type)
{
    uint64_t sum = 0;
    must(dsm_gc_collect());
    double start_s = now_s();
    DSM_TX(operation == READ_ONLY ? DSM_READONLY : DSM_IRREVOCABLE) {
        for (size_t i = 0; i < count; i++)
            sum += operate(operation, type, i);
    }
    double elapsed_s = now_s() - start_s;
    CHECK_ANSWER(operation != READ_ONLY || sum == count * (count - 1) / 2, "the list is broken");
    return elapsed_s;
}

int main(int argc, char **argv)
{
    static const char *const names[] = {"allocate", "update_reference", "update_value",
                                        "read_only"};
    static double times_s[2][OPERATIONS][TRIALS_MAX];
    settings_open(argc, argv);
    count = setting_count("objects", 100000, 2, 1 << 26);
    size_t trials = setting_count("trials", 5, 1, TRIALS_MAX);
    team_start();
    const dsm_type *types[] = {
        must_have((void *)dsm_type_define("untracked", sizeof(struct record), NULL, 0, 0)),
        DSM_TYPE(struct record, next)};
    records = must_have(dsm_new_refs(count));
    for (size_t trial = 0; trial < trials; trial++)
        for (size_t kind = 0; kind < 2; kind++)
            for (enum operation operation = 0; operation < OPERATIONS; operation++)
                times_s[kind][operation][trial] = time_operation(operation, types[kind]);
    for (enum operation operation = 0; operation < OPERATIONS; operation++) {
        char name[64];
        double untracked_s = median(times_s[0][operation], trials);
        snprintf(name, sizeof name, "%s_percent", names[operation]);
        report(name, (median(times_s[1][operation], trials) / untracked_s - 1) * 100);
        snprintf(name, sizeof name, "%s_ms", names[operation]);
        report(name, untracked_s * 1e3);
    }
    team_finish();
    return 0;
}
