/* Work on plain data: large commits, a counter under a lock, and a stencil between barriers. */
#ifndef TESTS_SIM_PROGRAM_PLAIN_H
#define TESTS_SIM_PROGRAM_PLAIN_H

void plain_begin_run(void);
void plain_set_up(void);
/* Reads the sheet, whose words are all equal in any snapshot, or raises them all in one commit. */
void plain_sheet(void);
void plain_lock(void);
void plain_phase(unsigned phase);
/* In a declared transaction. */
void plain_recover(void);
void plain_audit(void);

#endif
