/* Private work, then a declared transfer. Each of two nodes is home to half of the accounts, so
 * half of the transfers go from one node to the other, unless the setting own confines them. */
#include "bench/txdsm/accounts.h"
#include "bench/txdsm/job.h"
#include "bench/workloads/work.h"

static struct bank bank;

static void transfer(void)
{
    bank_run_one(&bank);
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    uint64_t steps = work_setting();
    bank = bank_start(transfer_declared);
    const int64_t *balances = accounts_open(&bank);
    struct meter meter = meter_start();
    uint64_t made = work_measure(steps, bank.duration_s, transfer);
    meter_report(meter, "operation", team_sum((double)made));
    bank_check(&bank, balances);
    team_finish();
    return 0;
}
