/* What the user asked of dsmrun, by flags and variables. Failures go through fail(). */
#ifndef TOOLS_DSMRUN_REQUEST_H
#define TOOLS_DSMRUN_REQUEST_H

#include "dsm/base/options.h"
#include "tools/common/allocate.h"
#include "tools/dsmrun/hosts/hostfile.h"

enum { RSH_BYTES_MAX = 4096 };

enum action { ACTION_RUN, ACTION_DRY_RUN, ACTION_DOCTOR, ACTION_HELP, ACTION_VERSION };

struct request {
    enum action action;
    struct options options; /* also left in the environment, for nodes and ranks to read */
    uint32_t ranks;         /* 0 if not given */
    uint32_t nodes;         /* likewise */
    uint32_t seats;         /* likewise */
    struct host_list hosts;
    const char *rsh;    /* NULL for ssh */
    const char *prefix; /* of txdsm on other hosts; NULL for the same as here */
    const char *directory;
    struct words variables; /* NAME=VALUE, from -x */
    bool tag_output;
    uint64_t timeout_ms; /* 0 for none */
    uint64_t launch_timeout_ms;
    char **command;
};

int request_parse(struct request *request, char **arguments);
void request_free(struct request *request);
extern const char request_help[];

#endif
