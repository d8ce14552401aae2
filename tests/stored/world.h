/* A graph whose state follows from a seed and from how many steps it has taken. The same steps run
 * on the heap and on a model in private memory, so one number says what a recovered heap must hold.
 */
#ifndef TESTS_STORED_WORLD_H
#define TESTS_STORED_WORLD_H

#include "tests/stored/ledger.h"

/* Takes the world's next step, inside the caller's transaction, and returns its number from 1.
 * `earlier` has, for each world, a step that was committed before. */
uint64_t world_step(uint64_t seed, unsigned world, const uint64_t earlier[WORLDS]);

/* Compares every world with its model, inside the caller's transaction, and finds how many steps
 * each has taken. Returns the number of objects that they reach. */
uint64_t worlds_check(uint64_t seed, uint64_t steps[WORLDS]);

#endif
