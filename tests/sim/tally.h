#ifndef TESTS_SIM_TALLY_H
#define TESTS_SIM_TALLY_H

#include "tests/sim/scenario.h"

/* Adds the counters of a node and its ranks to the events. Once in its life. */
void tally_node(const struct node *node);

#endif
