/* From the findings of all nodes: which set of folders is the heap, and what must happen before the
 * job can open it. Every node comes to the same answer. No I/O. */
#ifndef DSM_STORAGE_RESHARD_CHOICE_H
#define DSM_STORAGE_RESHARD_CHOICE_H

#include "dsm/storage/reshard/survey.h"

struct choice_job {
    const char *heap;
    uint32_t nodes;
    const char *const *hosts; /* their names, by node; NULL if all are on this one */
    bool may_reshard;
};

enum choice_action {
    CHOICE_OPEN,    /* the folders are in place, or hold no commit; leftovers may go */
    CHOICE_REFUSE,  /* the nodes will, and will say why */
    CHOICE_INSTALL, /* a switch was decided and is not finished */
    CHOICE_RESHARD,
};

struct choice {
    enum choice_action action;
    uint64_t identity; /* 0 if no folder holds a commit */
    uint32_t nodes;
    /* By the set's nodes: the folder to read, or to install if it is staged. */
    const struct sighting *members[JOB_NODES_MAX];
    uint64_t last_seq;
    uint64_t end_seq;
};

/* Fails through fail(), with what the user must do. */
int choice_make(const struct choice_job *job, const struct survey_findings *findings,
                struct choice *choice);

/* With CHOICE_OPEN or CHOICE_RESHARD: whether the folder's own files are of no more use, and
 * whether its staged ones are. */
bool choice_is_stale(const struct choice *choice, const lineage *known,
                     const struct sighting *sighting);
bool choice_is_abandoned(const struct choice *choice, const lineage *known,
                         const struct sighting *sighting);

#endif
