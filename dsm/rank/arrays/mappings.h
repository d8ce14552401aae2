/* Mapping the node's copy of shared partitions, and guarding it. A page's grant is the access that
 * the node knows of. The kernel may allow less, and the next trap then puts that right. */
#ifndef DSM_RANK_ARRAYS_MAPPINGS_H
#define DSM_RANK_ARRAYS_MAPPINGS_H

#include "dsm/rank/arrays/arrays.h"

static inline uint64_t region_first_page(uint64_t number)
{
    return number & ~(page_at(REGION_BYTES) - 1);
}

/* Maps the shared partitions around the page in its region. Returns whether the page is mapped. */
bool mappings_add(uint64_t number);
/* The mapped pages around a mapped one, in its region. */
struct page_span mappings_extent(uint64_t number);
/* For whole partitions that are no longer mapped. The node's count of mappers is the caller's. */
void mappings_forget(uint64_t first, uint64_t count);
/* Lets the program use whole mapped partitions as their grants allow. */
void mappings_apply(uint64_t first, uint64_t count);
/* Makes every mapped page trap. */
void mappings_guard(bool spares_held_pages);

/* For open pages that are closed and opened again and again. Their mapping then never merges with
 * its neighbours, which makes that five times cheaper. It lasts until they are guarded. */
void mappings_keep_apart(uint64_t first, uint64_t count);

/* These three may close any page that is not held, the view's included. They ask nothing of the
 * node. The first keeps the rank within its share of the kernel's mappings. */
void mappings_make_room(void);
/* After the kernel has refused one. It ends the process if earlier attempts did not help. */
void mappings_free(int attempt);
void mappings_free_all(void);

/* The node counts openers and writers: a rank counts itself in before it asks, and out again if it
 * is refused. */
void grants_count(struct page_span span, enum access access, int change);
void grants_raise(struct page_span span, enum access access);
/* For pages that the kernel allows no more than that already. */
void grants_lower(uint64_t first, uint64_t count, enum access access);
/* Both at once, for pages whose grants are higher. */
void mappings_close(uint64_t first, uint64_t count);
void mappings_protect(uint64_t first, uint64_t count);

#endif
