/* What the command line asks for. */
#ifndef TOOLS_DSMCTL_REQUEST_H
#define TOOLS_DSMCTL_REQUEST_H

#include "tools/dsmctl/job/stored.h"

#include <stdbool.h>
#include <stddef.h>

enum flag {
    FLAG_JOB = 1 << 0,
    FLAG_HEAP = 1 << 1,
    FLAG_JSON = 1 << 2,
    FLAG_HELP = 1 << 3,
    FLAG_VERSION = 1 << 4,
    FLAG_ALL = 1 << 5,
    FLAG_PROMETHEUS = 1 << 6,
    FLAG_LIMIT = 1 << 7,
};

struct request;

struct command {
    const char *name;
    const char *arguments; /* as the help shows them */
    const char *summary;
    enum { OPERAND_NONE, OPERAND_OPTIONAL, OPERAND_NEEDED } operand;
    unsigned own_flags; /* besides those that every command takes */
    /* Returns an exit code, or a negative code through fail(). */
    int (*run)(const struct request *request, const struct job *job);
    enum heap_use heap_use;
};

struct request {
    const struct command *command; /* NULL only with FLAG_HELP or FLAG_VERSION */
    unsigned flags;
    const char *job;
    const char *heap;
    const char *operand;
    size_t limit; /* 0 if none was given */
};

/* Failures go through fail(), and are all usage errors. */
int request_parse(struct request *request, char *const *words);
void request_print_help(const struct request *request);

#endif
