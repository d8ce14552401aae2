/* The launcher's side of a job, from starting its agents to its exit code. */
#ifndef TOOLS_DSMRUN_JOB_JOB_H
#define TOOLS_DSMRUN_JOB_JOB_H

#include "tools/dsmrun/hosts/placement.h"
#include "tools/dsmrun/request.h"

/* In place of an exit code: the stored heap does not fit the nodes, and some hosts of the list have
 * none. Nothing has run. */
enum { JOB_WANTS_ALL_HOSTS = -1 };

int job_run(const struct request *request, const struct placement *placement);

#endif
