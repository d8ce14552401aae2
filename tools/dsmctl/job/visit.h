/* Short stays in a job as an observer. Each has left again before anything is printed, so that a
 * slow reader of the output holds up nobody. Failures go through fail(). */
#ifndef TOOLS_DSMCTL_JOB_VISIT_H
#define TOOLS_DSMCTL_JOB_VISIT_H

#include "gc/inspect/reach.h"
#include "tools/dsmctl/job/find.h"

struct binding {
    char *path;
    uint64_t address;
};
typedef ARRAY(struct binding) bindings;

/* `object` is as the user typed it, or NULL for the whole heap. Free the survey in any case. */
int visit_survey(const struct job *job, const char *object, unsigned parts, struct survey *survey);
/* The whole heap, and what keeps each object. With `names_suffice` the ranks are asked for their
 * roots only if no name leads to the object. Free both in any case. */
int visit_reach(const struct job *job, const char *object, bool names_suffice,
                struct survey *survey, struct reach *reach);
/* The names below a directory, and the directory's own if it is a name too. */
int visit_names(const struct job *job, const char *directory, bindings *found);
/* The objects that those offsets are in, and every name. It holds up nobody. */
int visit_places(const struct job *job, const u64_array *offsets, struct survey *survey,
                 bindings *names);
void bindings_free(bindings *list);

struct collection {
    uint64_t freed; /* objects, also those that the job would have freed anyway */
    uint64_t moved;
    uint64_t objects; /* that are left */
    uint64_t bytes;
    uint64_t pages;
    uint64_t pages_before;
};
int visit_collect(const struct job *job, bool compacts, struct collection *outcome);
/* `commit` gets the last that the copy holds. */
int visit_backup(const struct job *job, const char *directory, uint64_t *commit);

#endif
