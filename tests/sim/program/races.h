/* The rounds of a leased seed. In each the ranks keep to their own data for a while, and then aim
 * at one of the moments when a commit that has no number yet must show. */
#ifndef TESTS_SIM_PROGRAM_RACES_H
#define TESTS_SIM_PROGRAM_RACES_H

#include <stdbool.h>

void races_begin_run(void);
/* `operate` does any other work. It returns straight after a commit on the rank's own data. */
void races_run_rounds(void (*operate)(void));
/* Whether a tool that a rank has started is still attached. */
bool races_have_tool(void);

#endif
