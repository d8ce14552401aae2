/* What nodes say to each other. All nodes of a job run one version on one kind of machine. */
#ifndef DSM_NODE_MESSAGES_H
#define DSM_NODE_MESSAGES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* To add a message, add its type here and its handler to `handlers` in node.c. "Waits" means that
 * the receiver holds the message back until it has commit `seq`. */
enum message_type {
    MESSAGE_RECORDS,       /* waits; see records.h. Its entries are from commit seq + 1 on */
    MESSAGE_PULL,          /* send the records that I lack; with `is_eager`, the next ones too */
    MESSAGE_COMMIT,        /* for the token's holder, from `slot`; see forwarding.h */
    MESSAGE_REFUSAL,       /* that commit was not looked at; a struct refusal */
    MESSAGE_HOLDS,         /* waits; partitions of which the sender holds pages */
    MESSAGE_TOKEN_REQUEST, /* from `requester`, perhaps by way of other nodes */
    MESSAGE_TOKEN,         /* waits; has a `lender` */
    MESSAGE_FETCH,         /* waits; a struct page_range for `slot` */
    MESSAGE_PAGES,         /* a struct page_range and its bytes, as of `seq`, for `slot` */
    MESSAGE_TRIM_ASK,      /* waits for the service too: which snapshots are older than `seq`? */
    MESSAGE_TRIM_ANSWER,   /* those snapshots */
    MESSAGE_ARRIVED,       /* the barriers that a group's ranks at the sender have all reached */
    MESSAGE_GONE,          /* the rank in `seat` has left; how far it had come */
    MESSAGE_POLL_ASK,      /* of `poll_kind` */
    MESSAGE_POLL_ANSWER,   /* likewise; the sender's counters, for POLL_COUNTERS */
    MESSAGE_SERVICE, /* waits for the service too, which defines `service_kind` and the bytes */
    MESSAGE_WAITS,   /* one `waits_step` of the search for deadlocks; see idle_ranks.h */
    MESSAGE_GOODBYE, /* the job is over */
    /* The next four go to the storage engine. */
    MESSAGE_RECOVERY,    /* the sender has reached `recovery_stage`; its offer, for the first */
    MESSAGE_FLUSHED,     /* the last commit that is on the sender's disk */
    MESSAGE_DISK_FAILED, /* why, as text */
    MESSAGE_BACKUP,      /* one `backup_step` */
    /* These two go to arrays/. */
    MESSAGE_ARRAY,     /* of `array_kind`; see arrays/wire.h */
    MESSAGE_ARRAY_ASK, /* waits; the same, where the receiver may not know the array yet */
    /* These two go to leases.c. */
    MESSAGE_FLUSH,    /* waits for the token of `epoch`; see dsm/store/pending.h */
    MESSAGE_CALLBACK, /* waits; ends the term of `seat` that commit `seq` began */
    MESSAGE_TYPES
};

struct message {
    uint32_t type;
    union {
        uint32_t argument; /* whichever of these the type has, as node_message sets it */
        uint32_t is_eager;
        uint32_t asks_flush; /* of a stored heap's log, up to the end of these records */
        uint32_t requester;
        uint32_t lender; /* the node + 1 whose rank has the token reserved, or 0 */
        uint32_t slot;
        uint32_t seat;
        uint32_t epoch;
        uint32_t poll_kind;
        uint32_t service_kind;
        uint32_t recovery_stage;
        uint32_t backup_step;
        uint32_t waits_step;
        uint32_t array_kind;
    };
    uint64_t seq; /* a commit that the sender has: its newest, unless the type says otherwise */
    uint64_t words[];
};

struct node;
/* `words` follow the head. Returns false if the message is malformed. */
typedef bool message_handler(struct node *node, uint32_t peer, const struct message *message,
                             size_t words);

enum { RANGE_EXACT = 1 << 0, RANGE_BLANK = 1 << 1, RANGE_LAST = 1 << 2, RANGE_TOO_OLD = 1 << 3 };

struct page_range {
    uint64_t first;
    uint32_t count;
    uint16_t flags;
    uint16_t serial; /* of the request, in case its slot is used again */
    uint64_t seq;    /* that the pages are as of; without RANGE_EXACT, a later one will do */
};

#endif
