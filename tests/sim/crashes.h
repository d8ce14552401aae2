/* How a life of a job on a stored heap is cut short: by a stop, a death, a power cut or its disk.
 */
#ifndef TESTS_SIM_CRASHES_H
#define TESTS_SIM_CRASHES_H

#include "tests/sim/scenario.h"

/* For the director, once the nodes are open. Returns whether this life is to be cut short. */
bool crashes_plan(bool may_crash);
/* A crash that was aimed at recovery and has missed it waits for the ranks, like any other. */
void crashes_end_recovery(void);
void crashes_count_operation(void);
/* As schedule.sliced. */
uint64_t crashes_strike(struct process *process);
/* For the director, if the moment has not come. */
void crashes_strike_now(void);
bool crashes_have_struck(void);
/* Once every process has ended. The disks get well, and more hosts may lose their power. */
void crashes_end_life(void);

#endif
