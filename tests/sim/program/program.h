/* What the simulated ranks run. It checks what it can as it goes, and keeps models for the rest.
 * Like any program it uses txdsm.h; what the ranks know of each other it keeps outside the heap. */
#ifndef TESTS_SIM_PROGRAM_PROGRAM_H
#define TESTS_SIM_PROGRAM_PROGRAM_H

#include "tests/sim/scenario.h"

void program_begin_run(void);
/* Returns whether an earlier life has left anything in the heap. */
bool program_begin_life(void);
/* For an observer, before the ranks start: what has that life left? */
void program_audit_recovery(void);
void program_run(void);
/* Whether each rank is dead, has left, or sits on its roots until program_dismiss. */
bool program_is_done(void);
void program_dismiss(void);
uint32_t program_lives(void);
/* Once it is done: the ranks that are left commit a little more. */
void program_keep_busy(void);
/* The next life has every commit that has returned by now, and need not have later ones. */
void program_note_backup(void);
/* For an observer, once it is done: collects, and compares the heap with the models. */
void program_audit(void);
/* For the director, at the end. */
void program_check_history(void);

/* For its parts. */

/* Now and then, computes for a while. */
void dawdle(void);
/* DSM_DECLARED or 0, in the proportion of a leased seed. */
unsigned seed_access(void);
/* An index, with chances in proportion to the weights. */
size_t pick_by_weight(const uint32_t *weights, size_t count);
/* A banned rank has no roots, pins or locks, so anything may have become of what they kept. */
void end_if_banned(void);
/* Gives the object a name, which keeps it whoever dies. */
void *keep(const char *kind, uint32_t number, void *object);
uint64_t load_word(const uint64_t *shared, unsigned flags);
void store_word(uint64_t *shared, uint64_t value, unsigned flags);

#endif
