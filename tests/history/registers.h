/* The dependencies between the attempts that read and replace registers. */
#ifndef TESTS_HISTORY_REGISTERS_H
#define TESTS_HISTORY_REGISTERS_H

#include "tests/history/cycles.h"

/* Adds them to the graph, and marks in `took_effect` each attempt whose value another one saw.
 * Returns false, with a verdict, for what is wrong even without a cycle. */
bool registers_order(struct history_record *history, bool *took_effect, struct dependencies *graph);

#endif
