#include "dsm/rank/commit/publish.h"

#include "dsm/base/diff.h"
#include "dsm/rank/arrays/follow.h"
#include "dsm/rank/arrays/promotion.h"
#include "dsm/rank/commit/forward.h"
#include "dsm/rank/commit/record.h"
#include "dsm/rank/commit/token.h"
#include "dsm/rank/lease/callback.h"
#include "dsm/rank/lease/policy.h"
#include "dsm/rank/stored/durable.h"
#include "dsm/rank/verify.h"
#include "dsm/rank/view/cache.h"
#include "dsm/rank/view/catch_up.h"
#include "dsm/rank/view/fetch.h"
#include "dsm/rank/view/ranges.h"
#include "dsm/rank/wait.h"

/* Stores to shared pages go first, since the commit may pass a lock or be an arrival. Then it waits
 * for the newest commit in any fetched page, so that the allocation map knows its objects. */
static int prepare(const struct sync_point *point)
{
    fetch_await_pending();
    int result = arrays_release(point->barrier);
    if (result == DSM_OK && !point->may_stay_pending)
        result = lease_settle();
    if (result != DSM_OK)
        return result;
    return view.ahead_seq > view.mark.seq ? rank_wait_for_seq(view.ahead_seq, WAIT_KEEP) : DSM_OK;
}

/* Returns whether there is anything to commit. */
static bool collect(const struct sync_point *point)
{
    changes_collect_pages(point->age);
    for (size_t i = 0; i < changes.list.count; i++)
        promotion_note_store(changes.list.items[i].offset);
    return changes.list.count || changes.needs_hooks || point->operation;
}

/* Plain bytes merge in any order. A store to a reference must know the value that it replaces. */
static bool needs_newer_view(void)
{
    for (size_t i = 0; changes.needs_hooks && i < changes.list.count; i++)
        if (page_is_behind(page_at(changes.list.items[i].offset)))
            return true;
    return false;
}

static void run_operation(struct commit *commit, void *context)
{
    const struct sync_point *point = context;
    if (point->operation)
        *point->result = operation_run_here(commit, rank.slot_index, point->operation);
}

/* With the token and the latch held. */
static void append_and_apply(const struct sync_point *point, const struct lease_wishes *wishes)
{
    struct receipt receipt;
    record_append(&receipt, wishes, run_operation, (void *)point);
    record_apply(&receipt, false);
}

/* The holder checks what needs_newer_view does here. Returns an enum request_outcome, or an error.
 */
static int forward(const struct sync_point *point, const struct lease_wishes *wishes)
{
    if (needs_newer_view())
        return REQUEST_OUTDATED;
    struct draft draft = forward_open(true);
    if (point->operation)
        draft_operation(&draft, point->operation);
    draft_wishes(&draft, wishes);
    draft.head->checked_seq = view.mark.seq;
    draft.head->by_version = true;
    for (size_t i = 0; changes.needs_hooks && i < changes.list.count; i++)
        draft_read(&draft, changes.list.items[i].offset, changes.list.items[i].offset + 1);
    int outcome = forward_send(&draft, point->barrier);
    if (outcome != REQUEST_COMMITTED)
        return outcome;
    if (point->operation)
        *point->result = forward_result();
    record_apply_forwarded(forward_seq());
    return outcome;
}

/* Returns DSM_RETRY if the view must catch up first. */
static int commit_changes(const struct sync_point *point, unsigned attempt)
{
    const struct footprint footprint = {.operation = point->operation};
    if (point->may_stay_pending && lease.is_open && lease_try_commit(&footprint))
        return DSM_OK;
    int result = lease_settle();
    if (result != DSM_OK)
        return result;
    /* Stores that a barrier publishes are for other ranks to read. */
    const struct lease_wishes wishes = policy_wishes(point->barrier ? NULL : &footprint);
    result = callback_take_token(&footprint, attempt < FORWARD_ATTEMPTS);
    if (result == TOKEN_IS_ELSEWHERE) {
        int outcome = forward(point, &wishes);
        if (outcome != REQUEST_REFUSED)
            return outcome < 0 ? outcome : outcome == REQUEST_OUTDATED ? DSM_RETRY : DSM_OK;
        result = callback_take_token(&footprint, false);
    }
    if (result != DSM_OK)
        return result;
    if (needs_newer_view()) {
        token_keep(NEVER);
        return DSM_RETRY;
    }
    append_and_apply(point, &wishes);
    return DSM_OK;
}

/* Stores that can never be published would make every later synchronisation point fail. */
static void drop_stores(void)
{
    if (changes.list.count > 0)
        durable_note_drop();
    shadows_undo_stores();
}

static void clean_up(void)
{
    token_unreserve();
    changes_forget(false);
    shadows_drop_idle();
    ranges_release();
    arrays_acquire();
    evict_after_commit();
    diff.scrub();
}

int publish(const struct sync_point *point)
{
    view_unfreeze();
    ASSERT(rank_lock_is_mine && !view.frozen && changes.list.count == 0);
    ASSERT(!point->may_stay_pending || (!point->barrier && !point->operation));
    bool committed_stores = false;
    int result = prepare(point);
    for (unsigned attempt = 0; publish_completed(result); attempt++) {
        bool has_work = collect(point);
        result = later_failure(result, changes.check_result);
        if (!has_work)
            break;
        bool has_stores = changes.list.count > 0;
        int status = commit_changes(point, attempt);
        committed_stores = has_stores && status == DSM_OK;
        if (status != DSM_RETRY) {
            result = later_failure(result, status);
            break;
        }
        changes_forget(false);
        result = later_failure(result, catch_up());
    }
    if (unlikely(result == DSM_EIO))
        drop_stores();
    clean_up();
    VERIFY(verify_rank(NULL));
    return later_failure(result, durable_end_publish(committed_stores, point->barrier));
}
