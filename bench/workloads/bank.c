#include "bench/workloads/bank.h"

#include "bench/common/team.h"

#include <inttypes.h>
#include <stdlib.h>

enum { BATCH_MAX = 256 };

struct order {
    uint32_t from;
    uint32_t to;
    int64_t amount;
};

struct bank bank_start(bank_transfer *transfer)
{
    struct bank bank = {.transfer = transfer};
    bank.accounts = (uint32_t)setting_count("accounts", 100000, 2, 1 << 28);
    bank.own_accounts = (uint32_t)setting_count("own", 0, 2, 1 << 16);
    bank.crossing_percent = (uint32_t)setting_count("crossing_percent", 0, 0, 100);
    bank.duration_s = setting_seconds(1);
    team_start();
    if (bank.own_accounts)
        bank.accounts = bank.own_accounts * (uint32_t)team_size();
    bank.random = random_seed(team_rank());
    return bank;
}

static inline struct order next_order(const struct bank *bank, int rank, uint64_t *random)
{
    uint32_t first = bank->own_accounts * (uint32_t)rank;
    uint32_t count = bank->own_accounts ? bank->own_accounts : bank->accounts;
    uint32_t from = random_below(random, count), to = random_below(random, count - 1);
    struct order order = {first + from, first + to + (to >= from), 1 + (int64_t)(*random >> 58)};
    if (bank->crossing_percent && count < bank->accounts &&
        random_below(random, 100) < bank->crossing_percent)
        order.to = (first + count + random_below(random, bank->accounts - count)) % bank->accounts;
    return order;
}

uint64_t bank_run(struct bank *bank, double duration_s)
{
    int rank = team_rank();
    uint64_t made = 0, batch = 1;
    double start_s = now_s(), last_s = start_s;
    do {
        for (uint64_t i = 0; i < batch; i++) {
            struct order order = next_order(bank, rank, &bank->random);
            bank->transfer(order.from, order.to, order.amount);
        }
        made += batch;
        /* The clock costs as much as a fast transfer, and a long batch of slow ones overruns. */
        double time_s = now_s();
        if (time_s - last_s > 1e-3)
            batch = 1;
        else if (batch < BATCH_MAX)
            batch *= 2;
        last_s = time_s;
    } while (last_s - start_s < duration_s);
    bank->transfers += made;
    return made;
}

void bank_run_one(struct bank *bank)
{
    struct order order = next_order(bank, team_rank(), &bank->random);
    bank->transfer(order.from, order.to, order.amount);
    bank->transfers++;
}

void bank_warm_up(struct bank *bank)
{
    team_barrier();
    bank_run(bank, bank->duration_s / 4);
    team_barrier();
}

double bank_measure(struct bank *bank)
{
    double start_s = team_now_s();
    double mine = (double)bank_run(bank, bank->duration_s);
    double elapsed_s = team_max(now_s() - start_s), commits = team_sum(mine);
    team_report("commits_per_s", commits / elapsed_s);
    team_report("least_share", -team_max(-mine) / commits);
    return commits;
}

void bank_check(const struct bank *bank, const int64_t *balances)
{
    uint64_t *transfers = team_gather(&bank->transfers, sizeof bank->transfers);
    if (team_rank() == 0) {
        int64_t *gains = allocate(bank->accounts, sizeof *gains);
        for (int rank = 0; rank < team_size(); rank++) {
            uint64_t random = random_seed(rank);
            for (uint64_t i = 0; i < transfers[rank]; i++) {
                struct order order = next_order(bank, rank, &random);
                gains[order.from] -= order.amount;
                gains[order.to] += order.amount;
            }
        }
        for (uint32_t i = 0; i < bank->accounts; i++)
            CHECK_ANSWER(balances[i] == BANK_OPENING_BALANCE + gains[i],
                         "account %u holds %" PRId64 ", not %" PRId64, i, balances[i],
                         BANK_OPENING_BALANCE + gains[i]);
        free(gains);
    }
    free(transfers);
}
