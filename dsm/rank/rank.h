/* This process as a member of a job: who it is, and how it enters a call and its node's latch. */
#ifndef DSM_RANK_RANK_H
#define DSM_RANK_RANK_H

#include "dsm/base/error.h"
#include "dsm/rank/lock.h"
#include "dsm/store/latch.h"
#include "dsm/store/log.h"

enum rank_phase { RANK_OUTSIDE, RANK_JOINED, RANK_FORKED };
/* dsm_init sets these before the phase becomes RANK_JOINED, and they stay until it ends, which it
 * does under the rank's lock. */
struct rank {
    enum rank_phase phase;
    uint32_t number; /* in its group; NO_RANK for an observer */
    uint32_t slot_index;
    uint32_t joins; /* how often this process has entered a job */
    struct control *control;
    struct slot *slot;
    struct store store;
    int socket_fd;
    bool checks; /* --check */
};

RANK_STATE struct rank rank;

int rank_refuse(const char *call);

/* Starts a public call: takes the lock, unless it fails. */
static inline int rank_enter(const char *call)
{
    rank_lock();
    return likely(rank.phase == RANK_JOINED) ? DSM_OK : rank_refuse(call);
}

/* Ends a public call, and passes its result through. */
static inline int rank_leave(int result)
{
    rank_unlock();
    return result;
}

static inline void rank_count(enum rank_counter counter, uint64_t amount)
{
    counter_add(&rank.slot->counters[counter], amount);
}

static inline void *address_at(uint64_t offset)
{
    return (void *)(rank.store.geometry.base + offset);
}

/* Ends a call that returns an address. The address must be in a register before a scan for roots
 * can run. */
static inline void *rank_leave_with(void *address)
{
    __asm__ volatile("" : "+r"(address) : : "memory");
    rank_unlock();
    return address;
}

/* Past the heap's range if the address is not in it. */
static inline uint64_t offset_of_address(const volatile void *address)
{
    return (uintptr_t)address - rank.store.geometry.base;
}

static inline bool in_heap(uint64_t offset)
{
    return offset < rank.store.geometry.range;
}

static inline bool rank_is_banned(void)
{
    return load_acquire(&rank.slot->banned);
}

void rank_latch_slowly(void);

static inline void rank_latch(void)
{
    if (unlikely(!latch_try(&rank.control->latch, rank.slot_index)))
        rank_latch_slowly();
    rank_count(COUNT_LATCHES, 1);
}

static inline void rank_unlatch(void)
{
    latch_release(&rank.control->latch);
}

#endif
