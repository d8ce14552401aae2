/* Keeping the nodes' copies of shared array pages alike. Each page has an owner, which knows the
 * other nodes that have a copy, its sharers. docs/arrays.md has the protocol. */
#ifndef DSM_NODE_ARRAYS_ARRAYS_H
#define DSM_NODE_ARRAYS_ARRAYS_H

#include "dsm/base/memory.h"
#include "dsm/node/messages.h"
#include "dsm/store/arrays.h"

/* A diff causes updates, and an update may cause a drop. */
enum { RELEASE_DEPTHS = 3 };

/* A node has one under way at a time, which serves every rank that asked before it began. */
struct array_release {
    uint64_t begun;
    uint64_t ended;
    uint64_t wanted; /* it goes on until so many have ended */
    uint32_t wanted_bits;
    uint32_t writer_bits; /* whose pages this one compares */
    size_t cursor;        /* in `compared` */
    size_t end;
    uint64_t compares;
    /* An acknowledgement may overtake the one that announces it, so each depth has a count. */
    int64_t unacknowledged[RELEASE_DEPTHS];
    u64_array masks; /* a page's worth for each diff in flight */
    ARRAY(uint32_t) free_masks;
};

enum switch_phase { SWITCH_FREEZE, SWITCH_MOVE, SWITCH_FINISH, SWITCH_PHASES };

enum {
    SWITCH_HAS_BYTES = 1 << 0,  /* some page was not all zeros */
    SWITCH_IS_PUT_OFF = 1 << 1, /* a promotion would take pages from an older snapshot */
};

/* A promotion or a demotion, as it also goes on the wire. */
struct array_switch {
    uint64_t seq; /* partitions that were freed after this commit are left out */
    uint32_t first;
    uint32_t count;
    uint16_t node; /* that asked */
    uint16_t slot;
    uint8_t serial;
    uint8_t to_mode;
    uint8_t phase;
    uint8_t findings; /* of all nodes, in the phases so far */
};

struct array_switching {
    /* This node's part in the phase under way. */
    struct array_switch current;
    bool is_busy;
    uint64_t cursor;
    uint64_t release; /* that must end before the partitions are frozen */
    uint32_t unacknowledged;
    /* Node 0 runs one switch at a time, the first of these. */
    ARRAY(struct array_switch) queue;
    uint32_t answers_due;
};

/* How far a slot's request has come. */
struct array_task {
    bool has_begun;
    uint8_t serial;
    uint64_t progress; /* the release that it waits for, or the partitions done */
};

struct arrays {
    uint8_t *copies; /* these three are mapped only if there are other nodes */
    uint8_t *shadows;
    uint64_t *node_sets; /* for each page that this node owns, its sharers and then its holders */
    size_t set_words;
    uint8_t *scratch; /* two partitions */
    ARRAY(uint32_t) compared;
    bool is_sorted;
    bool wants_token; /* in the last step, to commit stores that followed a demotion */
    struct array_release release;
    struct array_switching switching;
    struct array_task *tasks; /* by slot */
};

/* Failures go through fail(). */
int arrays_open(struct node *node);
void arrays_close(struct node *node);
/* Returns when to call it again. */
uint64_t arrays_step(struct node *node, uint64_t now_ns);
void arrays_slot_left(struct node *node, uint32_t slot);
message_handler arrays_on_message;

/* For its parts: ends the slot's request. */
void arrays_answer(struct node *node, uint32_t slot);

#endif
