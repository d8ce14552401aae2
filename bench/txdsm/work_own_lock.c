/* Private work, then an addition to a plain counter of the rank's own, under a lock that no other
 * rank takes. */
#include "bench/txdsm/job.h"
#include "bench/workloads/work.h"

#include <stdlib.h>

/* Two ranks of one node must not have their counters on one page. */
enum { TALLY_BYTES = 64 << 10 };

static uint64_t *tally;

static void add(void)
{
    uint64_t key = (uint64_t)dsm_rank();
    must(dsm_lock(key));
    ++*tally;
    must(dsm_unlock(key));
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    uint64_t steps = work_setting();
    double duration_s = setting_seconds(1);
    team_start();
    tally = must_have(dsm_alloc(TALLY_BYTES));
    must(dsm_bind(path_of_rank(dsm_rank()), tally));
    struct meter meter = meter_start();
    uint64_t added = work_measure(steps, duration_s, add);
    meter_report(meter, "operation", team_sum((double)added));
    uint64_t *additions = team_gather(&added, sizeof added);
    const uint64_t *other = must_have(dsm_lookup(path_of_rank(next_rank())));
    CHECK_ANSWER(*other == additions[next_rank()], "rank %d's counter holds %.0f, not %.0f",
                 next_rank(), (double)*other, (double)additions[next_rank()]);
    free(additions);
    team_finish();
    return 0;
}
