/* Registers in the heap, and the history of what each attempt saw and wrote in them. It records
 * only what a program can know, so it holds however late a commit gets its number. */
#ifndef TESTS_SIM_PROGRAM_LEDGER_H
#define TESTS_SIM_PROGRAM_LEDGER_H

#include "tests/sim/scenario.h"

/* A rank's registers lie two to a page. Only a holder of its lock writes the guarded one, and only
 * the rank itself writes its signal. */
enum { KEY_SIGNAL = 1, OPEN_KEYS = 6, KEY_GUARDED = OPEN_KEYS, KEYS_A_RANK, TABLE_KEYS = 2 };

static inline uint32_t key_of(uint32_t owner, uint64_t index)
{
    return TABLE_KEYS + owner * KEYS_A_RANK + (uint32_t)index;
}

void ledger_begin_run(void);
void ledger_set_up(void);

/* Words beside the rank's first register, of which the history knows nothing. */
uint64_t *ledger_spare_words(uint32_t owner);

/* An attempt of the calling rank. Its transaction begins and ends here. */
void ledger_begin(unsigned flags);
uint32_t ledger_read(uint32_t key);
void ledger_replace(uint32_t key);
/* Returns what dsm_commit does. After dsm_await, that is DSM_RETRY. */
int ledger_commit(void);
void ledger_abort(void);
/* Values only grow. */
uint32_t ledger_last_value(void);

/* These order the calling rank's later attempts behind those of others. */
void ledger_barrier(void);
void ledger_lock(uint32_t owner);
/* With `stores`, it first replaces the guarded register outside any transaction. */
void ledger_unlock(uint32_t owner, bool stores);

/* For an observer. `is_final` says that no attempt is under way or to come. */
void ledger_read_all(bool is_final);
/* For the director. If the variable SIM_HISTORY names a file, the history is written to it. */
void ledger_check(void);

#endif
