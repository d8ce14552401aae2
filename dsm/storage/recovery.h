/* Opening a stored heap. The nodes go through stages together, and ranks come in after the last.
 *
 * They keep the longest run of commits that each holds whole. Each replays its log that far and
 * takes a checkpoint, which discards the rest for good. Only when all have done so is a commit's
 * number used again. */
#ifndef DSM_STORAGE_RECOVERY_H
#define DSM_STORAGE_RECOVERY_H

#include "dsm/node/messages.h"
#include "dsm/storage/disk/replay.h"

enum recovery_stage {
    RECOVERY_STARTING,
    RECOVERY_AGREED,   /* on which heap it is, and on its last commit */
    RECOVERY_REPLAYED, /* so the node may commit */
    RECOVERY_SWEPT,    /* the service has finished what a crash cut short */
    RECOVERY_STAGES
};

/* What a node found in its folder. */
struct recovery_offer {
    uint64_t identity; /* 0 if there is none */
    uint64_t new_identity;
    uint64_t base;
    uint64_t through_seq;
    uint64_t floor_seq;  /* that every node once held */
    uint64_t generation; /* with the offset, where its log ends */
    uint64_t offset;
};

struct recovery {
    enum recovery_stage reached; /* by this node */
    enum recovery_stage passed;  /* by all */
    uint32_t arrivals[RECOVERY_STAGES];
    struct recovery_offer *offers; /* by node */
    struct log_extent extent;
    uint64_t last_seq;
    bool verifies; /* reads every segment first */
};

/* Without what only a new heap needs. */
struct recovery_offer recovery_offer_of(const struct volume *volume,
                                        const struct log_extent *extent);
/* Reads the log, to make this node's offer. Fails through fail(). */
int recovery_start(struct node *node);
void recovery_close(struct recovery *recovery);
/* Returns whether it did anything. A failure stops the node. */
bool recovery_step(struct node *node);
message_handler recovery_on_stage;

/* These fail through fail(). */

/* Of the heap whose nodes made these offers. */
int recovery_find_last_commit(const char *heap, const struct recovery_offer *offers, uint32_t nodes,
                              uint64_t *last_seq);
/* In place of the steps, for a node that has no peers and will never commit. Every node's log must
 * be on its disk up to that commit. */
int recovery_replay_alone(struct node *node, uint64_t last_seq);

#endif
