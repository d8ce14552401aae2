/* Short transactions on data of the rank's own, such as earn a lease. */
#ifndef TESTS_SIM_PROGRAM_RUNS_H
#define TESTS_SIM_PROGRAM_RUNS_H

#include "tests/sim/program/ledger.h"

void runs_begin_run(void);
void runs_set_up(void);
/* Any register of that rank that all may write. */
uint32_t runs_open_key(uint32_t owner);
/* Another rank. */
uint32_t runs_stranger(void);

void runs_operate(uint64_t count);
/* One transaction, with its retries. */
void runs_replace(uint32_t key, uint32_t other_key, unsigned flags);
void runs_read(uint32_t key, uint32_t other_key, unsigned flags);
void runs_take_lock(uint32_t owner);
void runs_allocate_in_full_heap(void);
/* Calls dsm_gc_collect, which must free what the commits that have returned let go. */
void runs_collect(void);

#endif
