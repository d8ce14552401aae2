/* A transaction from its beginning to its end; finish() lists the steps of a commit. With the token
 * here and nobody in the way, those take no system call and no other process. */
#include "dsm/rank/transaction/transaction.h"

#include "dsm/base/diff.h"
#include "dsm/base/probes.h"
#include "dsm/rank/arrays/follow.h"
#include "dsm/rank/commit/forward.h"
#include "dsm/rank/commit/publish.h"
#include "dsm/rank/commit/record.h"
#include "dsm/rank/commit/token.h"
#include "dsm/rank/hooks.h"
#include "dsm/rank/lease/callback.h"
#include "dsm/rank/lease/confinement.h"
#include "dsm/rank/lease/policy.h"
#include "dsm/rank/stored/durable.h"
#include "dsm/rank/timing.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/transaction/await.h"
#include "dsm/rank/transaction/conflict.h"
#include "dsm/rank/transaction/contention.h"
#include "dsm/rank/transaction/declared.h"
#include "dsm/rank/verify.h"
#include "dsm/rank/view/cache.h"
#include "dsm/rank/view/checks.h"
#include "dsm/rank/view/ranges.h"
#include "dsm/rank/view/read_pages.h"
#include "dsm/rank/view/snapshot.h"
#include "dsm/rank/wait.h"

#include <stdio.h>

struct transaction tx;
static struct contention contention;
_Thread_local char tx_this_thread;

enum {
    ALL_FLAGS = DSM_READONLY | DSM_DECLARED | DSM_IRREVOCABLE | DSM_LATEST | DSM_NOSYNC,
    /* A program that declares its accesses is unlikely to go back to its writable pages. */
    AGE_BEFORE_DECLARED = 16,
    /* More log than this is checked before the latch is taken. */
    LATCHED_CHECK_BYTES = 2048,
    /* With this many pages to compare, a lost attempt costs more than a wait. */
    COSTLY_PAGES = 16,
};

void tx_reset(void)
{
    lines_free(&tx.lines);
    tx = (struct transaction){0};
    admission = (struct admission){0};
    contention = (struct contention){0};
}

static inline bool needs_to_synchronise(void)
{
    return shadows.pages.count || tx.throttled || arrays_need_release();
}

/* Publishes the stores that were made outside transactions. */
static int synchronise(unsigned flags)
{
    if (tx.throttled) {
        tx.throttled = false;
        int result = rank_hooks.throttle();
        if (result != DSM_OK)
            return result;
    }
    bool declared = (flags & (DSM_DECLARED | TX_IMPLICIT)) == DSM_DECLARED;
    int result = publish(
        &(struct sync_point){.age = declared ? AGE_BEFORE_DECLARED : 1, .may_stay_pending = true});
    /* Reading goes on when a failed disk has refused the plain stores. */
    return result == DSM_EIO && (flags & DSM_READONLY) ? DSM_OK : result;
}

/* Pending commits need no token, so a reservation keeps others out only once no rank has a term. */
static int reserve(uint64_t hold_ns)
{
    int result = token_reserve(hold_ns);
    if (result == DSM_OK)
        result = callback_all();
    if (result == DSM_OK)
        result = lease_settle();
    return result == DSM_OK ? await_latest(WAIT_LEND) : result;
}

/* Reserves the token, or waits for the newest commit, if the transaction needs either. */
static inline int reserve_or_poll(unsigned flags)
{
    if (!(flags & DSM_READONLY)) {
        uint64_t hold_ns =
            flags & DSM_IRREVOCABLE
                ? NEVER
                : contention_hold_ns(&contention, load_relaxed(&rank.control->leases.active_count));
        if (unlikely(hold_ns)) {
            rank_count(COUNT_RESERVATIONS, 1);
            return reserve(hold_ns);
        }
    }
    return unlikely(flags & (DSM_LATEST | DSM_IRREVOCABLE)) ? await_latest(WAIT_LEND) : DSM_OK;
}

static inline int start(unsigned flags)
{
    TIME_BLOCK(TIME_COMMIT);
    ASSERT(!tx_is_open());
    if (unlikely(rank_is_banned()))
        return rank_report_ban();
    view_unfreeze();
    int result = DSM_OK;
    /* Guarding may bring pages into the view, and their stores must be in the snapshot. */
    if (!(flags & DSM_DECLARED))
        arrays_guard();
    if (needs_to_synchronise())
        result = synchronise(flags);
    else if (unlikely(view_cache.pages > view_cache.pages_max))
        evict_after_commit();
    if (likely(result == DSM_OK))
        result = lease_follow_callback();
    if (likely(result == DSM_OK))
        result = reserve_or_poll(flags);
    if (likely(result == DSM_OK))
        result = snapshot_take();
    if (unlikely(result != DSM_OK)) {
        token_unreserve();
        return result;
    }
    arrays_acquire();
    lease.is_confined = lease_is_ahead();
    if (!(flags & DSM_DECLARED)) {
        arrays_guard();
        confinement_look_at_open_pages();
    }
    if (unlikely(contention.losses))
        contention.started_ns = clock_ns();
    view.transaction++;
    admission.has_threads |= tx.owner && tx.owner != &tx_this_thread;
    tx.owner = &tx_this_thread;
    tx.scope = NULL;
    tx.is_remainder = tx.has_inner_commit = false;
    tx.flags = flags;
    tx.depth = 1;
    tx.by_lines = flags & DSM_DECLARED;
    tx.awaits = false;
    tx.error = DSM_OK;
    store_relaxed(&tx.open, true);
    checks_synchronise();
    return DSM_OK;
}

static inline void close_transaction(void)
{
    lease.is_confined = false;
    diff.scrub();
    ranges_release();
    lines_clear(&tx.lines);
    store_release(&tx.open, false);
    if (unlikely(admission.has_threads))
        event_notify(&admission.ended);
}

static void roll_back(void)
{
    changes_undo_lines(&tx.lines);
    /* Even a declared transaction writes plainly to what it allocated. */
    if (!tx.by_lines || changes.needs_hooks)
        shadows_undo_stores();
    changes_forget(false);
    snapshot_drop();
    token_unreserve();
}

static int abandon(int result)
{
    roll_back();
    contention_ended(&contention);
    close_transaction();
    return result;
}

static int lose(const struct read_set *reads)
{
    PROBE(retry, reads->found.theirs, reads->found.ours);
    conflict_record(reads);
    roll_back();
    if (reads->open_pages)
        conflict_close_pages(reads);
    contention_lost(&contention, clock_ns(), shadows.pages.count >= COSTLY_PAGES && !tx.by_lines);
    rank_count(COUNT_RETRIES, 1);
    close_transaction();
    return DSM_RETRY;
}

static inline void close_committed(void)
{
    PROBE(commit, view.mark.seq, tx.flags);
    rank_count(COUNT_COMMITS, 1);
    close_transaction();
}

/* `seq` is the commit that it made, or else the one that it saw. */
static inline int succeed(uint64_t seq)
{
    contention_ended(&contention);
    close_committed();
    if (tx.flags & DSM_NOSYNC)
        return DSM_OK;
    /* An implicit transaction's caller may hold a new object by its offset, which is no root. */
    return durable_end_transaction(seq, tx_is_implicit() ? WAIT_KEEP : WAIT_RELEASE);
}

static int finish_reading(void)
{
    if (!tx.by_lines && shadows.pages.count > 0 && shadows_show_stores(1))
        return abandon(fail(DSM_ESTATE, "cannot commit: the transaction is read-only, and it wrote "
                                        "to shared memory. Begin it without DSM_READONLY."));
    if (changes.needs_hooks)
        changes_forget(true);
    snapshot_drop();
    close_committed();
    return DSM_OK;
}

static inline struct read_set read_set_now(void)
{
    return (struct read_set){
        .lines = &tx.lines, .open_pages = tx_tracks_pages(), .checked = view.mark};
}

/* Before the transaction is checked against the log, where its rank's pending commits must not
 * look like later ones. */
static int leave_leases(void)
{
    int result = lease.is_confined ? lease_flush() : DSM_OK;
    if (result == DSM_OK)
        confinement_end();
    return result == DSM_OK ? lease_settle() : result;
}

static int sleep_until_changed(void)
{
    int result = leave_leases();
    if (result != DSM_OK)
        return abandon(result);
    const struct read_set reads = read_set_now();
    roll_back();
    struct lines lines = tx.lines;
    tx.lines = (struct lines){0};
    contention_ended(&contention);
    rank_count(COUNT_RETRIES, 1);
    close_transaction();
    return await_change(&reads, lines);
}

/* A commit that is still being written counts too. */
static bool log_has_grown(void)
{
    return __atomic_load_n(&rank.control->head.end, __ATOMIC_ACQUIRE) != view.mark.position;
}

static int result_of_verdict(int check_result)
{
    if (changes.may_be_stale && tx_may_retry() && log_has_grown())
        return DSM_RETRY;
    if (check_result == DSM_OK)
        return DSM_OK;
    /* What a banned rank refers to may have been freed, which is no fault of the program's. */
    int cause = rank_is_banned() ? rank_report_ban() : check_result;
    return fail(cause, "cannot commit: %s", dsm_last_error());
}

/* Finds the transaction's stores, and has the object layer check them. */
static inline int collect(void)
{
    int check_result = changes.needs_hooks ? rank_hooks.prepare() : DSM_OK;
    if (likely(check_result == DSM_OK)) {
        if (tx.by_lines)
            changes_collect_lines(&tx.lines);
        else
            changes_collect_pages(1);
        check_result = changes.check_result;
    }
    return likely(check_result == DSM_OK && !changes.may_be_stale)
               ? DSM_OK
               : result_of_verdict(check_result);
}

static inline int succeed_with_no_record(void)
{
    changes_forget(true);
    snapshot_drop();
    token_unreserve();
    return succeed(view.mark.seq);
}

/* The token's holder may know better than a notice does. */
static bool has_surely_lost(struct read_set *reads)
{
    return conflict_without_latch(reads) && !reads->is_unsure;
}

/* Sends the commit to the token's holder. If that finds it outdated, the log tells whether it lost.
 * Returns TOKEN_IS_ELSEWHERE if the commit is not made yet. */
static int forward(struct read_set *reads, const struct lease_wishes *wishes,
                   unsigned *attempts_left)
{
    if (has_surely_lost(reads))
        return DSM_RETRY;
    struct draft draft = forward_open(true);
    draft_wishes(&draft, wishes);
    draft.head->checked_seq = reads->checked.seq;
    lines_draft_reads(reads->lines, &draft, view.page_shift);
    if (reads->open_pages)
        read_pages_draft(&draft);
    int outcome = forward_send(&draft, 0);
    if (outcome == REQUEST_COMMITTED) {
        snapshot_drop();
        record_apply_forwarded(forward_seq());
        return DSM_OK;
    }
    if (outcome < 0)
        return outcome;
    read_pages_forget();
    *attempts_left = outcome == REQUEST_OUTDATED ? *attempts_left - 1 : 0;
    return conflict_without_latch(reads) ? DSM_RETRY : TOKEN_IS_ELSEWHERE;
}

/* Gives the changes their place among the commits, as commit `*seq`, or returns DSM_RETRY. */
static inline int validate_and_append(struct read_set *reads, const struct footprint *footprint,
                                      uint64_t *seq)
{
    bool validates = !(tx.flags & DSM_IRREVOCABLE);
    uint64_t unchecked_bytes = load_relaxed(&rank.control->head.position) - view.mark.position;
    if (unlikely(unchecked_bytes > LATCHED_CHECK_BYTES) && validates && has_surely_lost(reads))
        return DSM_RETRY;
    fetch_await_pending();
    const struct lease_wishes wishes = policy_wishes(validates ? footprint : NULL);
    int result;
    for (unsigned attempts_left = validates ? FORWARD_ATTEMPTS : 0; unlikely(
             (result = callback_take_token(footprint, attempts_left > 0)) == TOKEN_IS_ELSEWHERE);) {
        result = forward(reads, &wishes, &attempts_left);
        *seq = forward_seq();
        if (result != TOKEN_IS_ELSEWHERE)
            return result;
    }
    if (unlikely(result != DSM_OK))
        return result;
    if (validates && conflict_with_latch(reads)) {
        token_give_back(NULL);
        return DSM_RETRY;
    }
    snapshot_drop();
    struct receipt receipt;
    record_append(&receipt, &wishes, NULL, NULL);
    record_apply(&receipt, validates);
    *seq = receipt.end.seq;
    return DSM_OK;
}

static int fail_commit(int result, const struct read_set *reads)
{
    return result == DSM_RETRY ? lose(reads) : abandon(result);
}

static inline int finish(void)
{
    TIME_BLOCK(TIME_COMMIT);
    VERIFY(verify_rank(&tx.lines));
    if (unlikely(tx.error != DSM_OK))
        return abandon(fail(tx.error, "%s", tx.error_text));
    if (tx.flags & DSM_READONLY)
        return finish_reading();
    if (unlikely(tx.awaits))
        return sleep_until_changed();

    const struct footprint footprint = {.lines = &tx.lines, .open_pages = tx_tracks_pages()};
    int result = collect();
    if (likely(result == DSM_OK) && changes.list.count == 0 && !changes.must_commit)
        return succeed_with_no_record();
    if (lease.is_open && result == DSM_OK) {
        if (lease_try_commit(&footprint))
            return succeed_with_no_record();
        result = leave_leases();
    }
    struct read_set reads = read_set_now();
    uint64_t seq = 0;
    if (likely(result == DSM_OK))
        result = validate_and_append(&reads, &footprint, &seq);
    return likely(result == DSM_OK) ? succeed(seq) : fail_commit(result, &reads);
}

static int nest(unsigned flags)
{
    const char *flag = NULL;
    if ((flags & DSM_IRREVOCABLE) && tx_may_retry())
        flag = "DSM_IRREVOCABLE";
    else if ((flags & DSM_LATEST) && !(tx.flags & (DSM_LATEST | DSM_IRREVOCABLE)))
        flag = "DSM_LATEST";
    if (flag && !tx.is_remainder)
        return fail(DSM_ESTATE,
                    "dsm_begin: a nested transaction cannot be %s unless the outermost "
                    "is. Give that one the flag.",
                    flag);
    if (!(flags & DSM_DECLARED)) {
        tx_store_by_pages();
        arrays_guard();
        confinement_look_at_open_pages();
        tx.flags &= ~(unsigned)DSM_DECLARED;
    }
    tx.flags &= flags | ~(unsigned)DSM_NOSYNC;
    tx.depth++;
    return DSM_OK;
}

int tx_begin(unsigned flags)
{
    if (unlikely(flags & ~(unsigned)ALL_FLAGS))
        return fail(DSM_EINVAL, "dsm_begin: %#x is no flag. Combine the DSM_ flags of txdsm.h.",
                    flags & ~(unsigned)ALL_FLAGS);
    if (unlikely(tx_others_come_first())) {
        if (tx_is_mine())
            return nest(flags);
        int result = tx_wait_to_begin();
        if (result != DSM_OK)
            return result;
    }
    return start(flags);
}

int tx_begin_remainder(const struct dsm_scope *scope)
{
    int result = start(0);
    if (result == DSM_OK) {
        tx.scope = scope;
        tx.is_remainder = true;
    }
    return result;
}

int tx_commit(void)
{
    if (likely(--tx.depth == 0))
        return finish();
    tx.has_inner_commit = true;
    return DSM_OK;
}

void tx_abort_level(void)
{
    ASSERT(tx_is_mine() && tx.depth > 0);
    if (--tx.depth == 0) {
        abandon(DSM_OK);
    } else if (tx.error == DSM_OK) {
        tx.error = DSM_EABORTED;
        snprintf(tx.error_text, sizeof tx.error_text,
                 "cannot commit: an inner transaction aborted, so the outer one was discarded");
    }
}

void tx_become_read_only(void)
{
    ASSERT(tx_is_mine() && (tx.flags & DSM_IRREVOCABLE));
    token_unreserve();
    arrays_guard();
    tx.flags = DSM_READONLY;
}

int tx_run(unsigned flags, int (*body)(void *context), void *context)
{
    if (tx_is_open())
        return body(context);
    int result;
    bool found_full = false;
    do {
        result = start(flags | DSM_DECLARED | TX_IMPLICIT);
        if (result != DSM_OK)
            return result;
        result = body(context);
        result = result == DSM_OK ? finish() : abandon(result);
        /* The attempt's own snapshot may have kept garbage alive. */
        if (result == DSM_ENOMEM && !found_full) {
            found_full = true;
            result = DSM_RETRY;
        }
    } while (result == DSM_RETRY);
    return result;
}
