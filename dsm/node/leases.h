/* A node's part in leases. It flushes its ranks' pending commits, whether they are busy, stopped or
 * dead. With the token, it numbers other nodes' flushes and calls leases back.
 *
 * A flush has no verdict: its sender sees it in the log. It is for one stay of the token, so it is
 * sent again when the token has moved. */
#ifndef DSM_NODE_LEASES_H
#define DSM_NODE_LEASES_H

#include "dsm/base/memory.h"
#include "dsm/node/messages.h"
#include "dsm/store/pending.h"

/* Pending commits are flushed after so long, or so long for each node of the job. */
#define FLUSH_INTERVAL_MIN_NS (2 * MILLISECOND)
#define FLUSH_INTERVAL_A_NODE_NS (250 * MICROSECOND)

/* One local rank's ring. */
struct ring_watch {
    uint32_t wanted;   /* it is to be numbered up to here */
    uint32_t fenced;   /* and the fence under way waits for this much */
    uint64_t taken_ns; /* when the node last flushed it, or found it empty */
    uint32_t sent_epoch;
    uint64_t sent_after; /* the seat's changed_seq + 1, as the last flush was sent */
    uint8_t misses;      /* of the token, in a row */
    uint8_t idle_looks;
    bool is_watched;
};

struct leases {
    struct flush_space space;
    struct ring_watch *rings; /* by slot */
    uint64_t *called_terms;   /* by seat */
    u64_array interrupted; /* seats whose next terms begin once the waiting requests are served */
    uint64_t fence_asked;
    uint64_t fence_begun;
    uint64_t fence_passed;
    bool is_due;
    uint64_t recalls_until_ns; /* a commit of the node's own waits for terms to end; 0 if none */
};

int leases_open(struct node *node);
void leases_close(struct node *node);
/* Returns when to call it again. */
uint64_t leases_step(struct node *node, uint64_t now_ns);

/* After ordering_step. */
void leases_resume(struct node *node);

/* A fence is passed once this node's log has every commit that had returned on it by now. */
uint64_t leases_fence(struct node *node);
bool leases_fence_is_passed(const struct node *node, uint64_t fence);

/* With the token: has those seats end their terms. It releases the latch. */
void leases_call_back(struct node *node, const struct callees *callees);
/* For a commit of the node's own that meets leases: all terms end, and for a while none begins. */
void leases_recall(struct node *node);
/* For a rank that leaves. Returns false until the log says that its term has ended. */
bool leases_try_dismiss(struct node *node, uint32_t slot);

/* Whether a MESSAGE_FLUSH can be numbered now, or never will be. */
bool leases_flush_is_ready(const struct node *node, const struct message *message);
message_handler leases_on_flush;
message_handler leases_on_callback;

#endif
