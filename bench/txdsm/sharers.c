/* Each rank adds to a counter of its own with plain pointers, and the counters share a page.
 * Movable ones are moved apart during the first half; the second half is measured. */
#include "bench/txdsm/job.h"

struct tally {
    uint64_t value;
};

static struct tally **tallies;

static __attribute__((noinline)) void make_tallies(unsigned flags)
{
    const dsm_type *type = dsm_type_define("struct tally", sizeof(struct tally), NULL, 0, flags);
    DSM_TX(0) {
        struct tally **made = must_have(dsm_new_refs((size_t)dsm_size()));
        for (int i = 0; i < dsm_size(); i++)
            made[i] = must_have(dsm_new(type, 1));
        must(dsm_bind("/bench/tallies", made));
    }
}

static uint64_t add_for(double duration_s)
{
    uint64_t added = 0;
    for (double end_s = team_now_s() + duration_s; now_s() < end_s; added++) {
        DSM_TX(0)
            tallies[dsm_rank()]->value++;
    }
    return added;
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    unsigned flags = setting_is("type", "movable", "fixed") ? 0 : DSM_MOVABLE;
    double duration_s = setting_seconds(1);
    team_start();
    if (dsm_rank() == 0)
        make_tallies(flags);
    team_barrier();
    tallies = must_have(dsm_lookup("/bench/tallies"));
    uint64_t earlier = add_for(duration_s);
    struct meter meter = meter_start();
    uint64_t added = add_for(duration_s);
    double commits = team_sum((double)added);
    meter_report(meter, "commit", commits);
    team_report("commits_per_s", commits / duration_s);
    DSM_TX(DSM_READONLY)
        CHECK_ANSWER(tallies[dsm_rank()]->value == earlier + added, "an addition was lost");
    team_finish();
    return 0;
}
