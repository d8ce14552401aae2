/* All ranks fill the heap at once, drop what they hold, and must then find room again. */
#ifndef TESTS_SIM_PROGRAM_BALLAST_H
#define TESTS_SIM_PROGRAM_BALLAST_H

#include "dsm/base/basics.h"

/* Enough for all other work. */
#define SMALL_HEAP_SIZE (12 * MIB)

void ballast_fill_heap(void);
/* Whether that is why an allocation has just failed. */
bool ballast_has_refused(void);

#endif
