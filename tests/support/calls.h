/* Counting the system calls of one thread. */
#ifndef TESTS_SUPPORT_CALLS_H
#define TESTS_SUPPORT_CALLS_H

#include <stdint.h>

enum { EVERY_CALL = -1 };

/* Runs `step` in a new thread, first `warm_ups` times and then `steps` times. Returns how many
 * system calls the later steps made: EVERY_CALL, or only SYS_write. */
uint64_t calls_in_steps(long number, void (*step)(void), uint64_t warm_ups, uint64_t steps);

#endif
