/* The token's holder validates and numbers the commits that nodes send it, in the order in which
 * they come. One that meets leases stands aside until they are called back. One that cannot be
 * served soon is refused, and its rank then waits for the token. */
#ifndef DSM_NODE_ORDERING_H
#define DSM_NODE_ORDERING_H

#include "dsm/node/forwarding.h"

/* The body of MESSAGE_REFUSAL. */
struct refusal {
    struct token_place token;
    uint32_t slot;
    uint32_t outcome;
};

struct waiting_request {
    struct waiting_request *next;
    uint64_t until_ns;
    uint32_t peer;
    uint32_t slot;
    bool awaits_several; /* terms, or did */
    size_t size;
    uint64_t words[]; /* a commit_head and a request */
};

/* A node's requests that were committed here, with none refused or sent elsewhere in between. */
struct serial_run {
    uint64_t first;
    uint64_t last;
};

struct ordering {
    struct waiting_request *waiting; /* at most one for each rank */
    struct waiting_request **waiting_end;
    uint32_t waiting_count;
    bool is_blocked;         /* one of them waits for no callback, so later ones queue behind it */
    struct serial_run *runs; /* by node */
    uint32_t streak_peer;    /* has made the last `streak` commits, up to `streak_seq` */
    uint32_t streak;
    uint64_t streak_seq;
};

void ordering_open(struct node *node);
void ordering_close(struct node *node);
/* Returns when to call it again. */
uint64_t ordering_step(struct node *node, uint64_t now_ns);
message_handler ordering_on_commit;

#endif
