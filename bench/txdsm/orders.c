/* Private work, then a transaction of the order-entry mix at the rank's own warehouse. */
#include "bench/txdsm/job.h"
#include "bench/txdsm/warehouse.h"
#include "bench/workloads/work.h"

static struct clerk *clerk;

static void serve(void)
{
    warehouse_serve(clerk);
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    uint64_t steps = work_setting();
    uint32_t remote_percent = (uint32_t)setting_count("remote_percent", 10, 0, 100);
    double duration_s = setting_seconds(1);
    bool spoils = setting_spoil();
    team_start();
    clerk = warehouse_open(remote_percent);
    struct meter meter = meter_start();
    meter_report(meter, "operation", team_sum((double)work_measure(steps, duration_s, serve)));
    if (spoils)
        warehouse_spoil(clerk);
    warehouse_close(clerk);
    team_finish();
    return 0;
}
