#include "gc/mutator/allocate.h"

#include "dsm/rank/arrays/follow.h"
#include "dsm/rank/commit/changes.h"
#include "dsm/rank/lease/confinement.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/transaction/declared.h"
#include "dsm/rank/view/checks.h"
#include "dsm/rank/view/view.h"
#include "gc/heap/types.h"
#include "gc/mutator/define.h"
#include "gc/mutator/fresh.h"
#include "gc/mutator/pools.h"

#include <string.h>

/* Pages opened for allocation in this transaction, and in the one just before. */
static struct {
    uint32_t transaction;
    uint64_t pages_now;
    uint64_t pages_before;
} fill_rate;

enum { FAST_FILL_PAGES = 3 };

/* A rank that fills pages fast gets the rest of the block at once, and will not be back soon. */
static void open_for_allocation(struct pool *pool, uint64_t object, uint64_t bytes)
{
    uint64_t first = page_at(object);
    uint64_t count = page_at(object + bytes - 1) - first + 1;
    if (fill_rate.transaction != view.transaction) {
        fill_rate.pages_before =
            view.transaction - fill_rate.transaction == 1 ? fill_rate.pages_now : 0;
        fill_rate.transaction = view.transaction;
        fill_rate.pages_now = 0;
    }
    bool is_fast = max_u64(fill_rate.pages_now, fill_rate.pages_before) >= FAST_FILL_PAGES;
    if (is_fast)
        count = round_up(first + 1, pages_per_partition()) - first;
    fill_rate.pages_now += count;
    view_open(first, count, ACCESS_WRITE, is_fast ? IDLE_MAX_SWEEP : IDLE_MAX_RUN);
    /* The page that the next object goes to is worth keeping open, however slowly it fills. */
    if (pool->open_page && view.pages[pool->open_page].idle_max == IDLE_MAX_LIMIT)
        view.pages[pool->open_page].idle_max = IDLE_MAX_RUN;
    pool->open_page = is_fast ? 0 : page_at(object + bytes - 1);
    if (!is_fast)
        view.pages[pool->open_page].idle_max = IDLE_MAX_LIMIT;
}

static inline bool is_ready(uint64_t offset)
{
    const struct page *page = &view.pages[page_at(offset)];
    return page->access == ACCESS_WRITE && page->shadow;
}

static inline void start_object(uint64_t object, uint64_t bytes, uint64_t shape)
{
    word_t *words = view_pointer(object);
    if (bytes == CACHE_LINE)
        memset(words, 0, CACHE_LINE);
    else
        memset(words, 0, bytes);
    words[0] = shape;
}

static inline int allocate_small(struct allocation *allocation, uint64_t shape)
{
    uint8_t size_class = (uint8_t)class_for(HEADER_BYTES + allocation->bytes);
    struct pool *pool = &pools[allocation->kind][size_class];
    if (unlikely(pool->slot >= pool->end)) {
        int result = pool_refill(allocation->kind, size_class);
        if (result != DSM_OK)
            return result;
    }
    uint32_t stride = size_classes[size_class].slot_bytes;
    allocation->object = (pool->block << PARTITION_SHIFT) + (uint64_t)pool->slot * stride;
    confinement_look_at(allocation->object, stride);
    if (unlikely(!is_ready(allocation->object) || !is_ready(allocation->object + stride - 1) ||
                 stride > view.page_bytes))
        open_for_allocation(pool, allocation->object, stride);
    start_object(allocation->object, stride, shape);
    fresh_add(allocation->object, pool->slot++, stride, shape);
    return DSM_OK;
}

static int allocate_large(struct allocation *allocation, uint64_t shape)
{
    int result = pools_claim_large(allocation->type, allocation->bytes, &allocation->object);
    if (result != DSM_OK)
        return result;
    changes.must_commit = true;
    /* The rank may still map an array that was freed there since it last synchronised. */
    arrays_follow_switches();
    /* Only the pages that the program touches are ever committed. */
    if (!tx_is_implicit())
        tx_store_by_pages();
    view_open(page_at(allocation->object), 1, ACCESS_WRITE, IDLE_MAX_RUN);
    start_object(allocation->object, HEADER_BYTES, shape);
    fresh_add(allocation->object, 0, 0, shape);
    return DSM_OK;
}

static inline int allocate_now(struct allocation *allocation)
{
    uint64_t shape = shape_of(allocation->type, allocation->count);
    if (likely(allocation->bytes <= SLOT_BYTES_MAX - HEADER_BYTES))
        return allocate_small(allocation, shape);
    return allocate_large(allocation, shape);
}

int allocate_object(void *allocation)
{
    return allocate_now(allocation);
}

/* With the lock held, which it releases. `allocation.bytes` is what precedes the elements. */
static inline void *allocate_and_leave(struct allocation allocation, uint64_t element_bytes)
{
    int result;
    uint64_t bytes;
    if (unlikely(__builtin_mul_overflow(allocation.count, element_bytes, &bytes) ||
                 __builtin_add_overflow(allocation.bytes, bytes, &allocation.bytes)))
        result =
            fail(DSM_ENOMEM, "%s: %zu elements of %zu bytes overflow any size. Check the count.",
                 allocation.call, allocation.count, element_bytes);
    else if (unlikely(!tx_is_open())) /* nothing stored can refer to it yet */
        result = tx_run(DSM_NOSYNC, allocate_object, &allocation);
    else if (unlikely(tx.flags & DSM_READONLY))
        result = tx_require_writable(allocation.call);
    else
        result = allocate_now(&allocation);
    if (unlikely(rank.checks) && result == DSM_OK)
        checks_after_allocation(allocation.object);
    return rank_leave_with(likely(result == DSM_OK) ? address_at(allocation.object + HEADER_BYTES)
                                                    : NULL);
}

void *dsm_new(const dsm_type *type, size_t count)
{
    if (unlikely(rank_enter("dsm_new") != DSM_OK))
        return NULL;
    if (unlikely(define_if_needed("dsm_new", type) != DSM_OK))
        return rank_leave_with(NULL);
    return allocate_and_leave(
        (struct allocation){
            .call = "dsm_new", .kind = type->kind, .type = type->id, .count = count},
        type->size);
}

void *dsm_new_flex(const dsm_type *head, const dsm_type *tail, size_t count)
{
    const struct flexible_type *type;
    if (rank_enter("dsm_new_flex") != DSM_OK)
        return NULL;
    if (unlikely(!(type = define_flexible(head, tail))))
        return rank_leave_with(NULL);
    return allocate_and_leave(
        (struct allocation){"dsm_new_flex", type->kind, type->id, count, head->size, 0},
        tail ? tail->size : 1);
}

void *dsm_new_refs(size_t count)
{
    if (rank_enter("dsm_new_refs") != DSM_OK)
        return NULL;
    return allocate_and_leave(
        (struct allocation){
            .call = "dsm_new_refs", .kind = BLOCK_TYPED, .type = TYPE_REFERENCES, .count = count},
        WORD);
}

void *dsm_alloc(size_t size)
{
    if (rank_enter("dsm_alloc") != DSM_OK)
        return NULL;
    return allocate_and_leave(
        (struct allocation){
            .call = "dsm_alloc", .kind = BLOCK_PLAIN, .type = TYPE_BYTES, .count = size},
        1);
}
