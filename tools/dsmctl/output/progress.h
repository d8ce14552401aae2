/* A line on standard error that shows long work going on. It is silent unless that is a terminal.
 */
#ifndef TOOLS_DSMCTL_OUTPUT_PROGRESS_H
#define TOOLS_DSMCTL_OUTPUT_PROGRESS_H

#include <stdint.h>

/* `activity` lasts until progress_end, which wipes the line and comes before any other output. */
void progress_begin(const char *activity);
/* Adds how many `things` are done, which another thread counts up in the word at `count`. */
void progress_count(const void *count, uint64_t start, uint64_t divisor, const char *things);
void progress_end(void);

#endif
