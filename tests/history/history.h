/* A recorded history of transactions on lists, and the search for what no serial order explains.
 *
 * One line is one attempt: its rank, its outcome, then its steps in order.
 *
 *     3 + r5:11,14 a5:27 r6:
 *
 * Rank 3 committed. It read 11 and 14 from list 5, appended 27 to it, and found list 6 empty. Each
 * rank's lines are in order, and no value is appended twice.
 *
 *     4 + <17 v2:11 v3:0>28
 *
 * Rank 4 came after line 17, as a barrier or a lock may demand. It found 11 in register 2, and
 * replaced the first value of register 3 with 28. Registers are no lists, and suit long histories.
 */
#ifndef TESTS_HISTORY_HISTORY_H
#define TESTS_HISTORY_HISTORY_H

#include "dsm/base/memory.h"

enum outcome {
    COMMITTED = '+',
    DISCARDED = '-', /* its reads must be of one snapshot all the same */
    IN_DOUBT = '?',  /* the rank died, or lost its node, inside the commit */
    FINAL = '!',     /* reads made after every other attempt had ended */
};

struct attempt {
    uint32_t rank;
    enum outcome outcome;
};

struct step {
    uint32_t attempt; /* its line, from 0 */
    uint32_t key;
    bool appends;
    uint32_t first; /* in `values` */
    uint32_t count;
};

struct register_access {
    uint32_t attempt;
    uint32_t key;
    uint32_t seen;
    uint32_t written; /* 0 for a read */
};

struct order {
    uint32_t earlier;
    uint32_t later;
};

enum { VERDICT_BYTES = 512, HISTORY_KEYS_MAX = 1 << 20, HISTORY_RANKS_MAX = 1 << 13 };

struct history_record {
    ARRAY(struct attempt) attempts;
    ARRAY(struct step) steps;
    ARRAY(uint32_t) values;
    ARRAY(struct register_access) accesses;
    ARRAY(struct order) orders;
    uint32_t keys;
    char verdict[VERDICT_BYTES];
};

/* These return false with the cause in `verdict`. A zeroed record is empty. */

/* Adds the whole lines of a text. A last line with no end was cut short by a kill. */
bool history_parse(struct history_record *history, const char *text);
bool history_check(struct history_record *history);
bool history_refuse(struct history_record *history, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

size_t history_count(const struct history_record *history, enum outcome outcome);
void history_free(struct history_record *history);

#endif
