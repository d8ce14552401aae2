/* What the launcher does about each event of a job. job.c gathers the events. */
#ifndef TOOLS_DSMRUN_JOB_SUPERVISOR_H
#define TOOLS_DSMRUN_JOB_SUPERVISOR_H

#include "tools/dsmrun/hosts/placement.h"
#include "tools/dsmrun/job/blame.h"
#include "tools/dsmrun/job/member.h"
#include "tools/dsmrun/job/opening.h"
#include "tools/dsmrun/job/output.h"
#include "tools/dsmrun/job/timeout.h"
#include "tools/dsmrun/job/totals.h"

enum phase {
    PHASE_STARTING, /* nodes start and connect */
    PHASE_RUNNING,
    PHASE_ENDING,   /* the ranks have had a signal, and have a moment to act on it */
    PHASE_STOPPING, /* agents kill what is left, and stop their nodes */
};

struct job {
    const struct request *request;
    const struct placement *placement;
    struct job_config config;
    struct member *members;
    struct output *output;
    struct totals totals;
    struct blame blame;
    struct timeout timeout;
    struct opening opening;
    enum phase phase;
    uint32_t members_running;
    uint32_t addresses;
    uint32_t connected;
    uint32_t ranks_running;
    bool wants_input;
    int host_table;  /* where a standing cluster on several hosts tells clients of them, or -1 */
    bool stop_asked; /* a standing cluster has been asked to stop */
    int interrupt;   /* the signal that the user ended the job with */
    uint64_t interrupted_ms;
    bool cut_short; /* by that or by the timeout, so a stalled reader is not waited for */
    bool explained; /* the cause of the end has been printed, and what follows from it is not */
    bool node_blamed;
    bool wants_all_hosts; /* so it ends before it has run anything */
    int exit_code;
    uint64_t phase_deadline_ms;
    uint64_t timeout_deadline_ms;
};

/* The member that has rank 0; NULL for a standing cluster, which has no ranks of its own. */
struct member *supervisor_input_reader(const struct job *job);
void supervisor_begin(struct job *job);
void supervisor_read_member(struct job *job, struct member *member);
void supervisor_member_exited(struct job *job, struct member *member, int status);
void supervisor_signal(struct job *job, int signal_number);
void supervisor_output_failed(struct job *job, int error);
void supervisor_check_deadlines(struct job *job);

#endif
