/* The handlers of SIGSEGV and SIGBUS. */
#ifndef DSM_PROCESS_FAULTS_H
#define DSM_PROCESS_FAULTS_H

#include <signal.h>

/* Of the trap whose hook this thread is in. */
extern _Thread_local ucontext_t *faults_context __attribute__((visibility("hidden")));

/* Entered with every signal blocked but the one that stops threads. */
void faults_on_signal(int number, siginfo_t *info, void *context);
/* For a program whose handler has SA_ONSTACK. Entered with every signal blocked. */
void faults_on_signal_stack(int number, siginfo_t *info, void *context);

#endif
