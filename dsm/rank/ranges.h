/* Opening a whole range at once: for dsm_prefetch, and for a system call, which takes no trap. */
#ifndef DSM_RANK_RANGES_H
#define DSM_RANK_RANGES_H

#include "dsm/rank/view.h"

void ranges_open_for_kernel(uintptr_t address, size_t size, bool for_writing);
void ranges_release_slowly(void);

/* A bounded view keeps such ranges until this call, or until newer ones fill half of it. */
static inline void ranges_release(void)
{
    if (unlikely(view.cache.held_pages))
        ranges_release_slowly();
}

#endif
