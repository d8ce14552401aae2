/* What goes wrong in a run: ranks are killed or stopped, and nodes and links are lost. */
#ifndef TESTS_SIM_FAULTS_H
#define TESTS_SIM_FAULTS_H

#include "tests/sim/scenario.h"

/* How long the simulated network takes to call a silent host lost. */
#define SILENCE_NS (100 * MILLISECOND)

/* Where a rank is, from the least to the most delicate, and then where its commit is. */
enum moment { ANYWHERE, RESERVING, LATCHED, WRITING, INSTALLING, ASKED, SENT, DECIDED, MOMENTS };
/* What a commit in flight is for. */
enum errand { ERRAND_ANY, ERRAND_LOCK, ERRAND_BARRIER, ERRAND_CLAIM };

void faults_plan(void);
/* A rank starts its next operation. */
void faults_count_operation(void);
/* The calling rank is at a point where its death is of special interest. */
void faults_tempt(void);
/* The same for a stop, long enough for its objects to be freed if it is banned. */
void faults_tempt_stop(void);
/* As schedule.sliced. */
uint64_t faults_strike(struct process *process);
/* For the rank's daemon. Returns by when it has noticed the fault, or 0 if there is none. */
uint64_t faults_strike_in_flight(uint32_t number, enum moment moment, enum errand errand);
/* Whether the others could go on without it. */
bool faults_may_strike(uint32_t number);
/* A stop is often long enough for a ban. */
void faults_strike_now(uint32_t number, bool stops);
/* For the daemon of a rank that waits for its answer about an array. */
void faults_strike_asker(uint32_t number);
/* For the director. Returns once the mishap of the scenario has happened. */
void faults_cause_mishap(void);
/* A bit for each node. It does not return if the caller is among the dead. */
void faults_kill_nodes(uint32_t nodes, bool with_hosts);
/* No rank is struck from here on. */
void faults_end(void);

#endif
