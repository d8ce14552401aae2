/* Untracked copies of shared array pages: their owner sends no updates, so the rank closes them at
 * its next acquire. They are only ever read, and never held. */
#ifndef DSM_RANK_ARRAYS_UNTRACKED_H
#define DSM_RANK_ARRAYS_UNTRACKED_H

#include "dsm/rank/arrays/arrays.h"

/* For fewer pages in a phase, updates cost less than the round trip of a fetch. */
enum { BULK_PAGES = TUNABLE(BULK_PAGES, 64) };

/* A time on the node's clock that is later than every release which this rank has acquired. */
uint64_t untracked_fresh_from(void);
/* For pages that were just granted for reading. */
void untracked_note_opening(struct page_span span);
/* Closes those among the pages. */
void untracked_close(uint64_t first, uint64_t count);
void untracked_close_all(void);
/* Before a fork: the child can read only what the node keeps up to date or the rank has open. */
void untracked_track_closed(void);

#endif
