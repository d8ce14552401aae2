/* What the ranks of sim_scaling do between stretches of computing. Each has a node to itself. */
#ifndef TESTS_SIM_LOADS_H
#define TESTS_SIM_LOADS_H

#include <stdint.h>

struct load {
    /* `remote_percent` of the operations are to touch another rank's data. */
    void (*set_up)(uint32_t remote_percent);
    /* One transaction, with its retries. */
    void (*operate)(void);
    /* Of the answer, once all ranks have stopped. It may be NULL. */
    void (*check)(void);
};

/* No two commits conflict, and each rank keeps to one page. */
extern const struct load load_two_words;

/* NULL if there is none. */
const struct load *load_named(const char *name);

#endif
