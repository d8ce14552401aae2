/* Ranks' terms and pending commits: faults that are aimed at them, and what must hold of them. The
 * linker sends the runtime's calls through here. */
#ifndef TESTS_SIM_TERMS_H
#define TESTS_SIM_TERMS_H

#include "tests/sim/scenario.h"

/* For each life of the job. */
void terms_plan(void);
/* As schedule.sliced, for the calling process. */
uint64_t terms_strike(void);
/* The calling daemon's open commit is that seat's. */
void terms_note_author(uint32_t seat);
/* For a slot that is about to lose its roots. */
void terms_check_departure(const struct node *node, uint32_t slot);
/* For two nodes that have the same commits. */
void terms_compare(const struct node *node, const struct node *other);

#endif
