/* A team is the ranks that share barriers and are numbered together: all those of an ordinary job,
 * or one client of a standing cluster. Each node that has some of them keeps a record of it. */
#ifndef DSM_STORE_TEAM_H
#define DSM_STORE_TEAM_H

#include "dsm/store/control.h"

struct team {
    uint64_t client; /* the same on every node; 0 in an ordinary job */
    uint32_t index;  /* on this node */
    uint32_t size;
    uint32_t first_slot; /* its slots here are among these */
    uint32_t end_slot;
    bool keep_going;
    bool spans_nodes;
    _Atomic uint64_t remote_barriers; /* that all other nodes have reached */
    _Atomic uint64_t told_barriers;   /* that they have been told of this one */
    _Atomic uint64_t gone_barriers;   /* the fewest that a gone rank had reached */
    _Atomic uint32_t gone_early;      /* that rank */
    _Atomic bool gone[JOB_RANKS_MAX];
    uint16_t rank_node[JOB_RANKS_MAX];
};

/* What each of its nodes is told of a team. */
struct booking {
    uint64_t client;
    uint32_t size;
    uint32_t keep_going;
    uint16_t rank_node[JOB_RANKS_MAX];
};

static inline bool team_has_slot(const struct team *team, const struct slot *slot)
{
    return load_relaxed(&slot->team) == team->index;
}

/* The barriers that all of its remaining ranks on this node have reached. */
static inline uint64_t local_barriers(const struct control *control, const struct team *team)
{
    uint64_t fewest = NEVER;
    for (uint32_t i = team->first_slot; i < team->end_slot; i++) {
        const struct slot *slot = &control->slots[i];
        if (team_has_slot(team, slot) && atomic_load(&slot->state) != SLOT_GONE)
            fewest = min_u64(fewest, atomic_load(&slot->barriers));
    }
    return fewest;
}

/* NULL unless that rank of the team is on this node. */
static inline struct slot *team_slot(struct control *control, const struct team *team,
                                     uint32_t member)
{
    for (uint32_t i = team->first_slot; i < team->end_slot; i++)
        if (team_has_slot(team, &control->slots[i]) && control->slots[i].member == member)
            return &control->slots[i];
    return NULL;
}

#endif
