/* A test program whose cases are real jobs. Run plainly, it starts dsmrun on itself once for each
 * case and setting; run with `--rank CASE`, it is a rank of that job. See docs/testing.md. */
#ifndef TESTS_SUPPORT_JOB_H
#define TESTS_SUPPORT_JOB_H

#include "tests/support/board.h"
#include "tests/support/check.h"
#include "tests/support/rank.h"

#include <txdsm.h>

/* The settings that a case runs under. With no NODES_ bit it runs on one node. */
enum {
    NODES_1 = 1 << 0,
    NODES_2 = 1 << 1,
    NODES_3 = 1 << 2,
    TRAPS = 1 << 3,      /* each trap back end */
    ENGINES = 1 << 4,    /* each TCP engine, where there are several nodes */
    ONE_OF_EACH = 1 << 5 /* every value at least once, instead of every combination */
};
enum {
    UP_TO_2_NODES = NODES_1 | NODES_2,
    UP_TO_3_NODES = NODES_1 | NODES_2 | NODES_3,
    EVERY_SETTING = TRAPS | UP_TO_3_NODES | ENGINES | ONE_OF_EACH,
    PAIR_SETTINGS = TRAPS | UP_TO_2_NODES
};

/* How the job starts. */
enum {
    OWN_INIT = 1 << 0,    /* the scenario calls dsm_init and dsm_finalize */
    NO_LAUNCHER = 1 << 1, /* the program starts without dsmrun */
    PLAIN_USER = 1 << 2,
    REFUSE_USERFAULTFD = 1 << 3,
    REFUSE_IO_URING = 1 << 4,
    NEEDS_USERFAULTFD = 1 << 5,
    OWN_SETTINGS = 1 << 6, /* the environment adds no option */
    STORED = 1 << 7        /* on a new heap with files */
};

enum { ANY_FAILURE = -1 };

struct job_case {
    const char *name;
    void (*scenario)(void); /* runs on every rank */
    unsigned ranks;
    unsigned matrix;
    unsigned start;
    int variant;         /* the scenario finds it in `variant` */
    const char *options; /* for dsmrun, with spaces between them */
    int exit_code;       /* of the job */
    const char *message; /* that the job's output must hold */
    unsigned unfinished; /* ranks that need not reach the scenario's end */
};

/* CASE(function, ranks, .field = ...) and VARIANT(function, constant, ranks, .field = ...) */
/* clang-format off */
#define CASE(function, ...) {.name = #function, .scenario = function, .ranks = __VA_ARGS__}
#define VARIANT(function, value, ...)                                                              \
    {.name = #function "." #value, .scenario = function, .variant = value, .ranks = __VA_ARGS__}
/* clang-format on */

int job_main(int argc, char **argv, const struct job_case *cases, size_t count);

#define JOB_MAIN(cases)                                                                            \
    int main(int argc, char **argv)                                                                \
    {                                                                                              \
        return job_main(argc, argv, cases, COUNT_OF(cases));                                       \
    }

#endif
