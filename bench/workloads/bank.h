/* Random transfers between accounts. Each system supplies one function, the transfer itself.
 *
 * A transfer reads both balances, tests the funds and writes both. The funds always suffice, so
 * transfers commute, and replaying each rank's stream gives every final balance exactly. */
#ifndef BENCH_WORKLOADS_BANK_H
#define BENCH_WORKLOADS_BANK_H

#include <stdint.h>

#define BANK_OPENING_BALANCE INT64_C(1000000000)

typedef void bank_transfer(uint32_t from, uint32_t to, int64_t amount);

struct bank {
    uint32_t accounts;
    uint32_t own_accounts;     /* if not 0, each rank keeps to so many of its own */
    uint32_t crossing_percent; /* of its transfers then pay another rank */
    double duration_s;
    bank_transfer *transfer;
    uint64_t random;
    uint64_t transfers; /* by this rank so far */
};

/* Reads the settings accounts, own, crossing_percent and seconds, and starts the team. */
struct bank bank_start(bank_transfer *transfer);
/* This rank alone transfers for a while. Returns how many it made. */
uint64_t bank_run(struct bank *bank, double duration_s);
/* This rank alone makes its next transfer. */
void bank_run_one(struct bank *bank);
void bank_warm_up(struct bank *bank);
/* The timed run. Returns the team's commits. */
double bank_measure(struct bank *bank);
/* Collective; only rank 0's balances are read. */
void bank_check(const struct bank *bank, const int64_t *balances);

#endif
