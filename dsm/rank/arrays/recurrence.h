/* Pages that a rank loses at a synchronisation point and needs again some phases later: untracked
 * copies, and those that are write-protected while idle. Once that recurs with a fixed period, they
 * open as the phase begins, with no trap. */
#ifndef DSM_RANK_ARRAYS_RECURRENCE_H
#define DSM_RANK_ARRAYS_RECURRENCE_H

#include "dsm/rank/arrays/arrays.h"

/* The page's partition is going to lose that access to some pages. */
void recurrence_watch(uint64_t number, enum access access);
/* For a partition, with a bit for each of its pages that is losing that access. */
void recurrence_note_loss(uint64_t first, uint64_t pages, enum access access);
void recurrence_note_opening(struct page_span span, enum access access);
/* Whether the two pages lost that access together, and have not got it back. */
bool recurrence_lost_together(uint64_t number, uint64_t other, enum access access);
/* After a barrier's acquire. */
void recurrence_begin_phase(void);

#endif
