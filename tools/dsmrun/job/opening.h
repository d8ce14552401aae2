/* The launcher's part in opening a stored heap: whether the nodes must first put its folders in
 * order, and showing how far a reshard has come. */
#ifndef TOOLS_DSMRUN_JOB_OPENING_H
#define TOOLS_DSMRUN_JOB_OPENING_H

#include "tools/dsmrun/job/member.h"
#include "tools/dsmrun/job/output.h"

enum opening_stage {
    OPENING_LOOKING,
    OPENING_MEETING, /* the next addresses are for work on the folders */
    OPENING_WORKING,
    OPENING_OVER,
};

struct opening {
    const struct job_config *config;
    struct member *members;
    struct output *output;
    enum opening_stage stage;
    struct {
        bool has_looked;
        bool is_connected;
        uint32_t fit;
        uint64_t identity;
        uint64_t sent_bytes;
    } nodes[JOB_NODES_MAX];
    uint32_t looks;
    uint64_t heap_bytes;
    uint64_t began_ms; /* the copying; 0 if there is none */
    uint64_t shown_ms;
    uint64_t shown_percent;
};

/* Takes a FRAME_FOLDER. Returns whether it was the last one, and then the next three apply. */
bool opening_note_folder(struct opening *opening, uint32_t node, const struct frame *frame);
/* Whether the nodes can open their own folders, or make a new heap. */
bool opening_fits(const struct opening *opening);
/* Refuses to make a new heap on other hosts if this one has it. Fails through fail(). */
int opening_check_elsewhere(const struct opening *opening);
/* `is_asked` says whether the user chose the nodes. */
void opening_begin(struct opening *opening, bool is_asked);

/* Every node has sent an address. Returns whether those are for the job itself. */
bool opening_note_addresses(struct opening *opening);
void opening_note_progress(struct opening *opening, uint32_t node, const struct frame *frame);

static inline bool opening_awaits_others(const struct opening *opening, uint32_t node)
{
    return opening->stage == OPENING_LOOKING && opening->nodes[node].has_looked;
}

static inline bool opening_is_copying(const struct opening *opening)
{
    return opening->stage == OPENING_WORKING && opening->began_ms != 0;
}

/* Whether a failure of that member is all nodes' verdict, which names its own host. */
static inline bool opening_is_shared(const struct opening *opening, const struct member *member)
{
    return opening->nodes[member - opening->members].is_connected && !member->address &&
           opening->stage == OPENING_WORKING;
}

#endif
