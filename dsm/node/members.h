/* Who is in the job, and questions put to every node. */
#ifndef DSM_NODE_MEMBERS_H
#define DSM_NODE_MEMBERS_H

#include "dsm/base/memory.h"
#include "dsm/node/rank_groups.h"

struct poll_progress {
    uint64_t ticket;
    uint32_t answers_due;
};

/* A question whose answer waits until this node's pending commits are numbered. */
struct asked_poll {
    uint64_t fence;
    uint32_t peer;
    uint32_t kind;
};

enum departure_kind { DEPARTURE_NONE, DEPARTURE_EXPULSION, DEPARTURE_EXIT };

struct members {
    uint8_t *departures;      /* by slot, what waits until its commits are decided */
    uint64_t relayed_barrier; /* the last at which another node's arrival came with its stores */
    uint64_t own_relayed_barrier;      /* the last at which this node relayed its own arrival */
    struct small_arrival last_relayed; /* this node's last arrival that any holder relayed */
    uint64_t unsent_barrier;           /* whose relayed arrivals wait for the last one, or 0 */
    uint64_t *barriers;                /* by group and node, as last told */
    uint64_t *early_barriers;          /* by node, a relayed arrival that came before the last */
    struct group_use *group_uses;      /* by group */
    uint8_t *outgoing;                 /* room for MESSAGE_ARRIVED */
    uint32_t groups_end;
    uint32_t inquiries;
    struct poll_progress polls[POLL_KINDS];
    ARRAY(struct asked_poll) asked_polls; /* one of each kind for each node, at most */
    uint64_t totals[NODE_COUNTERS_MAX];
};

void members_close(struct members *members);
/* Returns whether it needs another step at once. */
bool members_step(struct node *node);

/* Returns the slot of a rank, or of an observer for NO_RANK, or else a code through fail(). */
int members_join(struct node *node, uint64_t client, uint32_t rank);
/* The job goes on without that slot, though its process may still be there. */
void members_expel(struct node *node, uint32_t index);
/* The process in that slot has left or died. */
void members_leave(struct node *node, uint32_t index);
/* The slot's commits may all be decided. */
void members_finish_departure(struct node *node, uint32_t index);
/* Whether it has ranks, and each waits for a commit or a page of another node, or for other ranks.
 */
bool members_all_wait(const struct node *node);
/* A rank's process has ended. If it had joined, members_leave follows anyway. */
void members_never_joins(struct node *node, uint32_t group, uint32_t rank);
/* No more ranks of that client will join. */
void members_end_booking(struct node *node, uint32_t group);
/* No rank commits any more. */
void members_fence_all(struct node *node);

message_handler members_on_poll;
message_handler members_on_poll_answer;

#endif
