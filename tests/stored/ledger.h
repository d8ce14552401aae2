/* What the jobs on one heap have been promised, in a file outside it that outlasts a kill. */
#ifndef TESTS_STORED_LEDGER_H
#define TESTS_STORED_LEDGER_H

#include <stdatomic.h>
#include <stdint.h>

enum { WORLDS = 3 };
enum job_stage { STAGE_OPENING, STAGE_CHECKING, STAGE_WORKING };
enum activity { IN_COMMIT, IN_BARRIER, IN_COLLECTION, IN_COMPACTION, ACTIVITIES };

struct ledger {
    uint64_t seed;
    _Atomic uint64_t steps[WORLDS];    /* that are durable */
    _Atomic uint64_t returned[WORLDS]; /* also with DSM_NOSYNC */
    _Atomic uint64_t generation;       /* of the plain stores that a barrier has published */
    /* Over all jobs. */
    _Atomic uint64_t commits;
    _Atomic uint64_t lost_unsynced;
    _Atomic uint64_t moved;
    _Atomic uint64_t replays;
    /* Of the present job. */
    _Atomic uint32_t stage;
    _Atomic uint32_t is_doomed; /* so calls may fail */
    _Atomic uint32_t ranks_in[ACTIVITIES];
};

/* Creates it if need be. */
__attribute__((returns_nonnull)) struct ledger *ledger_open(const char *path);
void ledger_close(struct ledger *ledger);

#endif
