#include "dsm/rank/arrays/request.h"

#include "dsm/rank/arrays/follow.h"
#include "dsm/rank/arrays/mappings.h"
#include "dsm/rank/arrays/recurrence.h"
#include "dsm/rank/arrays/untracked.h"

/* A rank that sleeps through a large fetch is often woken on the core of another rank. */
#define BULK_AWAKE_NS TUNABLE(BULK_AWAKE_NS, 8 * MILLISECOND)

/* The pages of the request that is being put together, which are in its spans. */
static struct {
    enum access access;
    uint64_t pages;
} wanted;

void request_start(enum access access)
{
    wanted.access = access;
    wanted.pages = 0;
    rank.slot->arrays.span_count = 0;
    rank.slot->arrays.ahead = (struct page_span){0};
}

bool request_add(uint64_t number)
{
    struct array_request *request = &rank.slot->arrays;
    struct array_grant *grant = &arrays.grants[number];
    if (!mappings_add(number))
        return false;
    if (grant->access >= wanted.access || grant->is_wanted)
        return true;
    struct page_span *last = request->span_count ? &request->spans[request->span_count - 1] : NULL;
    bool extends = last && last->first + last->count == number;
    if (wanted.pages == page_at(REGION_BYTES) ||
        (!extends && request->span_count == ARRAY_SPANS_MAX))
        return false;
    if (extends)
        last->count++;
    else
        request->spans[request->span_count++] = (struct page_span){(uint32_t)number, 1};
    grant->is_wanted = true;
    wanted.pages++;
    return true;
}

/* With no other node, all that the node needs to know is which pages may be written. It changes a
 * partition's mode before it looks. */
static bool try_grant_alone(const struct array_request *request)
{
    for (const struct page_span *span = request->spans; span < request->spans + request->span_count;
         span++)
        for (uint64_t number = span->first; number < span->first + span->count; number++)
            store_relaxed(&rank.store.array_pages[number].writer_bits, UINT32_MAX);
    atomic_thread_fence(memory_order_seq_cst);
    for (const struct page_span *span = request->spans; span < request->spans + request->span_count;
         span++)
        for (uint64_t number = span->first; number < span->first + span->count; number++)
            if (array_mode_at(&rank.store, page_start(number)) != ARRAY_SHARED)
                return false;
    return true;
}

static bool are_private(const struct array_request *request)
{
    for (const struct page_span *span = request->spans; span < request->spans + request->span_count;
         span++)
        for (uint64_t number = span->first; number < span->first + span->count; number++)
            if (!array_page_is_private(&rank.store, number, rank.slot_index))
                return false;
    return true;
}

uint64_t request_pages(void)
{
    return wanted.pages;
}

static int ask(struct array_request *request, enum array_tracking tracking)
{
    for (uint32_t i = 0; i < request->span_count; i++)
        for (uint64_t j = 0; j < request->spans[i].count; j++)
            arrays.grants[request->spans[i].first + j].is_wanted = false;
    if (request->span_count == 0)
        return DSM_OK;
    if (rank.store.geometry.nodes == 1)
        return try_grant_alone(request) ? DSM_OK : DSM_RETRY;
    if (wanted.access == ACCESS_WRITE && are_private(request))
        return DSM_OK;
    request->tracking = (uint8_t)tracking;
    request->fresh_from = tracking == ARRAY_ALWAYS_TRACK ? NEVER : untracked_fresh_from();
    int result =
        arrays_ask(wanted.access == ACCESS_WRITE ? ARRAY_OPEN_TO_WRITE : ARRAY_OPEN_TO_READ,
                   wanted.pages >= BULK_PAGES ? BULK_AWAKE_NS : 0);
    if (result != DSM_OK)
        return result;
    rank_count(COUNT_FETCHES, request->pages > 0);
    rank_count(COUNT_FETCHED, request->pages);
    return request->was_refused ? DSM_RETRY : DSM_OK;
}

int request_fetch(void)
{
    ASSERT(wanted.access == ACCESS_READ);
    return ask(&rank.slot->arrays, ARRAY_ALWAYS_TRACK);
}

int request_open(enum array_tracking tracking)
{
    struct array_request *request = &rank.slot->arrays;
    if (wanted.access == ACCESS_WRITE)
        tracking = ARRAY_ALWAYS_TRACK;
    for (uint32_t i = 0; i < request->span_count; i++)
        grants_count(request->spans[i], wanted.access, 1);
    int result = ask(request, tracking);
    for (uint32_t i = 0; i < request->span_count; i++) {
        if (result != DSM_OK) {
            grants_count(request->spans[i], wanted.access, -1);
            continue;
        }
        grants_raise(request->spans[i], wanted.access);
        if (tracking != ARRAY_ALWAYS_TRACK)
            untracked_note_opening(request->spans[i]);
        recurrence_note_opening(request->spans[i], wanted.access);
    }
    if (result == DSM_RETRY)
        arrays_follow_switches();
    return result;
}
