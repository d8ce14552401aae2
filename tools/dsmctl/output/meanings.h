/* What each counter counts, in a line. */
#ifndef TOOLS_DSMCTL_OUTPUT_MEANINGS_H
#define TOOLS_DSMCTL_OUTPUT_MEANINGS_H

/* Never NULL. */
const char *meaning_of_counter(const char *name);

#endif
