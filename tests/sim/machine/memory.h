/* A run's memory. Killed processes free nothing, so everything goes when the run ends. */
#ifndef TESTS_SIM_MACHINE_MEMORY_H
#define TESTS_SIM_MACHINE_MEMORY_H

#include "dsm/base/basics.h"

/* Page faults would cost more than the rest of a run, so with `recycles` the pages that runs touch
 * stay mapped and are zeroed in between. That takes a SIGSEGV for each, which is a bother in a
 * debugger. `crashed` is called for any other, before the process ends. */
void memory_init(bool recycles, void (*crashed)(const void *address));

/* Sparse and zeroed. */
void *memory_map(uint64_t size);
/* From the start of a page, inside one mapping. */
void memory_clear(void *start, uint64_t size);
/* Compares page-aligned sparse ranges. Returns the first offset that differs, or `size`. */
uint64_t memory_compare(const uint8_t *a, const uint8_t *b, uint64_t size);
void memory_unmap_all(void);
/* Releases the mappings, and all that came from malloc. */
void memory_end_run(void);

#endif
