/* Private work, then a plain transaction that allocates an object and links it into the rank's own
 * list. */
#include "bench/txdsm/job.h"
#include "bench/workloads/work.h"

#include <stdlib.h>

struct item {
    struct item *next;
    uint64_t number;
};

static struct item *head;
static uint64_t pushed;

static struct item *new_item(void)
{
    return must_have(dsm_new(DSM_TYPE(struct item, next), 1));
}

static void push(void)
{
    pushed++;
    DSM_TX(0) {
        struct item *item = new_item();
        *item = (struct item){head->next, pushed};
        head->next = item;
    }
}

static void check_list(int rank, uint64_t length)
{
    DSM_TX(DSM_READONLY) {
        const struct item *item = must_have(dsm_lookup(path_of_rank(rank)));
        for (uint64_t number = length; number > 0; number--) {
            item = item->next;
            CHECK_ANSWER(item && item->number == number, "rank %d's list lacks an object", rank);
        }
        CHECK_ANSWER(!item->next, "rank %d's list is too long", rank);
    }
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    uint64_t steps = work_setting();
    double duration_s = setting_seconds(1);
    team_start();
    head = new_item();
    must(dsm_bind(path_of_rank(dsm_rank()), head));
    struct meter meter = meter_start();
    uint64_t made = work_measure(steps, duration_s, push);
    meter_report(meter, "operation", team_sum((double)made));
    uint64_t *lengths = team_gather(&made, sizeof made);
    check_list(next_rank(), lengths[next_rank()]);
    free(lengths);
    team_finish();
    return 0;
}
