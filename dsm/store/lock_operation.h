/* Taking and releasing the directory's locks. */
#ifndef DSM_STORE_LOCK_OPERATION_H
#define DSM_STORE_LOCK_OPERATION_H

#include "dsm/store/operation.h"

enum lock_action {
    LOCK_TAKE_OR_QUEUE,
    LOCK_TAKE, /* another thread of the rank has its one place in a queue */
    LOCK_RELEASE,
    LOCK_RESCUE, /* passes it on if its holder is dead */
};

struct lock_operation {
    uint64_t key;
    uint32_t action;
    uint32_t thread;
};

enum lock_outcome {
    LOCK_TAKEN,
    LOCK_TAKEN_FROM_DEAD,
    LOCK_QUEUED,
    LOCK_BUSY_HERE, /* the thread must wait for another of its rank, and try again */
    LOCK_HELD_ALREADY,
    LOCK_TOO_MANY,
    LOCK_RELEASED,
    LOCK_NOT_HELD
};

extern const struct operation_rule lock_rule;

/* The call, if the operation takes a lock; else NULL. */
static inline const struct lock_operation *lock_taken_by(const struct operation *operation)
{
    const struct lock_operation *call = operation->bytes;
    return operation->kind == OPERATION_LOCK && call->action <= LOCK_TAKE ? call : NULL;
}

/* Enters a lock that the seat took under a lease. */
void lock_enter_leased(struct commit *commit, uint32_t seat, struct thin_lock lock);

#endif
