/* More locks at once than a rank can hold under leases, two of them in one place of the table. */
#ifndef TESTS_SIM_PROGRAM_KEYRING_H
#define TESTS_SIM_PROGRAM_KEYRING_H

#include "tests/sim/scenario.h"

void keyring_begin_run(void);
/* Takes all of that rank's locks, commits, and releases them in any order. */
void keyring_use(uint32_t owner);

#endif
