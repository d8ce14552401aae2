/* Calls that may fail because a node was killed or a disk failed. The rank then prints the error
 * and exits, which is no failed check. */
#ifndef TESTS_STORED_CALLS_H
#define TESTS_STORED_CALLS_H

#include "tests/support/job.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* Less the error's code. */
enum { EXIT_FOR_ERRORS = 100 };

static inline void succeed(int result)
{
    if (result == DSM_OK)
        return;
    fprintf(stderr, "%s: %s\n", dsm_strerror(result), dsm_last_error());
    _exit(EXIT_FOR_ERRORS - result);
}

static inline void *made(const void *pointer)
{
    /* NULL has no code. */
    if (!pointer)
        succeed(strstr(dsm_last_error(), "takes no more commits") ? DSM_EIO : DSM_EPEER);
    return (void *)pointer;
}

#endif
