/* Between two lives of a stored job: a change in its number of nodes, under crashes. */
#ifndef TESTS_SIM_RESHARDS_H
#define TESTS_SIM_RESHARDS_H

#include "dsm/base/options.h"

/* For the director. */
void reshards_begin_run(void);
/* Each attempt has a number of its own, and the last is left in the scenario. */
void reshards_change_nodes(const struct options *options);

#endif
