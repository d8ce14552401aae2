/* What shared array pages need at a synchronisation point: releasing this rank's stores, and
 * following the node as partitions are demoted, promoted or freed. Also demoting them. */
#ifndef DSM_RANK_ARRAYS_FOLLOW_H
#define DSM_RANK_ARRAYS_FOLLOW_H

#include "dsm/rank/arrays/arrays.h"

/* Call it after a full fence. The node sets the bit before it copies a page, and changes a mode
 * before it collects the last stores. */
static inline bool arrays_have_stores_to_send(void)
{
    const struct array_state *state = &rank.control->arrays;
    return atomic_load(&state->switches) != arrays.seen_switches ||
           (atomic_load(&state->writer_bits) & array_writer_bit(rank.slot_index));
}

static inline bool arrays_need_release(void)
{
    if (likely(!arrays.need_following))
        return false;
    atomic_thread_fence(memory_order_seq_cst);
    return arrays_have_stores_to_send();
}

/* Returns once every copy of every page has this rank's stores, or a commit has. */
int arrays_release(bool at_barrier);

void arrays_follow_switches(void);
/* Between synchronisation points, where the kernel and other threads may be using held pages. */
void arrays_follow_unheld_switches(void);
void arrays_follow(void);

/* After the rank has learnt of others' releases. Tracked pages are up to date already, but their
 * later changes may be in the log. */
static inline void arrays_acquire(void)
{
    arrays.acquires++;
    if (unlikely(arrays.need_following))
        arrays_follow();
}

/* After a barrier's acquire, with the count of acquires as the rank arrived. */
void arrays_pass_barrier(uint64_t number, uint64_t acquires_before);

void arrays_guard_slowly(void);

/* Makes every shared page trap, for a plain transaction. */
static inline void arrays_guard(void)
{
    if (unlikely(arrays.may_be_open))
        arrays_guard_slowly();
}

/* Makes the first page logged, and perhaps others of these and around them. Like a fetch, it ends
 * the process if that cannot be done. */
void arrays_demote(uint64_t first, uint64_t count);
/* Ends the process, after a wait that failed where no error can be returned. */
_Noreturn void arrays_give_up(void);

#endif
