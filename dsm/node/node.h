/* A node's protocol, as a state machine: messages and requests in the control block come in,
 * messages go out. It has no I/O and no clock but what its driver gives it. */
#ifndef DSM_NODE_NODE_H
#define DSM_NODE_NODE_H

#include "dsm/base/error.h"
#include "dsm/base/memory.h"
#include "dsm/node/arrays/arrays.h"
#include "dsm/node/bans.h"
#include "dsm/node/copysets.h"
#include "dsm/node/deadlock.h"
#include "dsm/node/history.h"
#include "dsm/node/leases.h"
#include "dsm/node/members.h"
#include "dsm/node/messages.h"
#include "dsm/node/ordering.h"
#include "dsm/node/records.h"
#include "dsm/node/shipping.h"
#include "dsm/node/storage_engine.h"
#include "dsm/node/token.h"
#include "dsm/store/commit.h"
#include "net/net.h"

enum process_state { PROCESS_RUNS, PROCESS_STOPPED, PROCESS_DEAD };

struct node_io {
    void *context;
    /* As net_reserve, net_send and net_backlog. */
    void *(*reserve)(void *context, uint32_t peer, size_t size_max);
    void (*send)(void *context, uint32_t peer, size_t size);
    size_t (*backlog)(void *context, uint32_t peer);
    /* Makes a rank look at its root_report and its slot_waits. */
    void (*ask_for_roots)(void *context, uint32_t slot);
    /* PROCESS_DEAD may come before members_leave has been called. */
    enum process_state (*state_of)(void *context, uint32_t slot);
    void (*kill)(void *context, uint32_t slot);
    uint64_t (*clock_ns)(void *context);
    /* As net_access_max and net_read, on the regions of direct_reads.h; NULL where there are none.
     */
    size_t (*read_max)(void *context, uint32_t peer);
    bool (*read)(void *context, uint32_t peer, const struct net_range *steps, size_t count,
                 uint64_t tag);
    /* As net_flush; NULL where nothing is buffered. */
    void (*flush)(void *context);
};

/* A message that waits for a commit, or that the node sent to itself. */
struct held_message {
    struct held_message *next;
    uint32_t peer;
    size_t words;
    uint64_t message[];
};

struct fetch_progress {
    uint16_t serial;
    uint32_t pages_read; /* by one-sided reads */
    uint32_t pages_due;
};

enum node_state { NODE_RUNNING, NODE_STOPPED, NODE_FAILED };

/* Only the node's thread uses this and its parts, so no lock guards them. What it shares with ranks
 * is in `control`. */
struct node {
    struct store store;
    struct control *control;
    struct options options;
    struct node_io io;
    uint32_t self;
    uint32_t nodes;
    enum node_state state;
    uint64_t rank_timeout_ns; /* that a stopped rank may hold others up */
    int failure_code;
    char failure[ERROR_TEXT_MAX];
    uint64_t counters[NODE_COUNTERS_MAX];

    struct held_message *held;
    struct held_message **held_end;
    struct held_message *to_self; /* being written */
    bool held_grew;

    struct token token;
    struct forwarding forwarding;
    struct ordering ordering;
    struct leases leases;
    struct shipping shipping;
    struct pulling pulling;
    struct copysets copysets;
    struct recent_notices recent_notices;
    struct history history;
    struct members members;
    struct bans bans;
    struct idle_ranks idle_ranks;
    struct deadlock deadlock;
    struct arrays arrays;
    struct fetch_progress *fetches; /* by slot */
    uint64_t *peer_seqs;            /* commits that each node is known to have installed */
    struct storage *storage;        /* of a stored heap */
    uint64_t flush_seq; /* its log is due on the disk up to here, says the token's holder */
    bool is_read_only;  /* its files are, or some node's disk has failed */
    void *service;
};

/* For the driver. Failures go through fail(). */
int node_open(struct node *node, const struct options *options, uint32_t self, uint32_t nodes,
              uint32_t ranks, const uint16_t *rank_node, const struct node_io *io);
void node_close(struct node *node);
void node_receive(struct node *node, uint32_t peer, const void *bytes, size_t size);
/* Does what is due. Returns when to call it again if nothing happens, or NEVER. */
uint64_t node_step(struct node *node);
void node_stop(struct node *node);
void node_fail(struct node *node, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* For its parts and its service. */

/* Starts a message with room for `size_max` bytes after its head; `seq` is the node's newest
 * commit. The peer may be this node. node_send finishes it. */
struct message *node_message(struct node *node, uint32_t peer, enum message_type type,
                             uint32_t argument, size_t size_max);
void node_send(struct node *node, uint32_t peer, size_t size);
/* Both at once. */
void node_tell(struct node *node, uint32_t peer, enum message_type type, uint32_t argument,
               const void *bytes, size_t size);
void node_tell_others(struct node *node, enum message_type type, uint32_t argument,
                      const void *bytes, size_t size);

/* Messages otherwise leave after the step. For when something slow comes first. */
static inline void node_flush_messages(const struct node *node)
{
    if (node->io.flush)
        node->io.flush(node->io.context);
}

/* Takes the latch, and finishes the commit of a rank that died holding it. */
void node_latch(struct node *node);
void node_unlatch(struct node *node);

/* For commits that conflict with no transaction, so they ignore reservations. If the token is
 * elsewhere, it asks for it and returns false. */
bool node_open_commit(struct node *node, struct commit *commit);
void node_close_commit(struct node *node, struct commit *commit);

/* The newest commit of which any byte is in the store. Another node's may have come in part. */
uint64_t node_newest_seq(struct node *node);

static inline uint64_t node_now_ns(const struct node *node)
{
    return node->io.clock_ns(node->io.context);
}

static inline uint64_t node_seq(const struct node *node)
{
    return load_acquire(&node->control->head.seq);
}

#endif
