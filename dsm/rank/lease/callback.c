#include "dsm/rank/lease/callback.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/lease/open_pages.h"
#include "dsm/store/lock_operation.h"

static void find_callees(const struct footprint *footprint, struct callees *callees)
{
    const struct store *store = &rank.store;
    const struct lines *lines = footprint->lines;
    for (size_t i = 0; i < changes.list.count; i++)
        callees_add(store, callees, page_at(changes.list.items[i].offset), true);
    for (size_t i = 0; lines && i < lines->list.count; i++)
        callees_add(store, callees, page_at(lines->list.items[i].offset), false);
    for (struct whole_pages pages = {.lines = lines}; lines && lines_next_page(&pages);)
        callees_add(store, callees, pages.number, false);
    if (footprint->open_pages)
        open_pages_find_callees(callees);
    const struct lock_operation *call =
        footprint->operation ? lock_taken_by(footprint->operation) : NULL;
    if (call)
        callees_add(store, callees, lease_lock_unit(store, call->key), true);
}

/* With the token and the latch. Returns how many of the seats are at other nodes. */
static uint32_t flush_local(const struct callees *callees, bool ends_terms)
{
    uint32_t remote = callees->count;
    for (uint32_t i = 0; remote > 0 && i < rank_slots(&rank.control->geometry); i++) {
        if (!seat_set_has(&callees->set, rank.control->slots[i].rank))
            continue;
        remote--;
        if (ends_terms)
            pending_end_term(&rank.store, i);
        if (!pending_take(&rank.store, i, &lease.space))
            continue;
        pending_merge(&lease.space);
        struct commit commit = commit_open(&rank.store);
        pending_write(&lease.space, &commit);
        commit_close(&commit);
    }
    return remote;
}

static void announce_flushes(void)
{
    atomic_thread_fence(memory_order_seq_cst);
    commit_announce(&(struct commit){.store = &rank.store, .wake_rank = NO_RANK});
}

static bool has_no_terms(void *unused)
{
    (void)unused;
    return no_seat_has_term(rank.control);
}

int callback_all(void)
{
    if (has_no_terms(NULL))
        return DSM_OK;
    struct callees all = {.seat = NO_RANK};
    rank_latch();
    bool is_reserved = token_is_reserved_by_me() && !rank_is_banned();
    uint64_t until_ns = load_relaxed(&rank.control->token.reserved_until_ns);
    if (is_reserved) {
        callees_add_all(&rank.store, &all);
        flush_local(&all, true);
    }
    rank_unlatch();
    announce_flushes();
    if (!is_reserved || has_no_terms(NULL))
        return rank_is_banned() ? rank_report_ban() : DSM_OK;
    atomic_store(&rank.slot->lease.wants_recall, true);
    store_call_node(&rank.store);
    int result = rank_wait(&rank.control->log_event, has_no_terms, NULL, WAIT_LEND, until_ns);
    atomic_store(&rank.slot->lease.wants_recall, false);
    return result == DSM_RETRY ? DSM_OK : result;
}

enum { MUST_LOOK_AGAIN = TOKEN_IS_ELSEWHERE + 1 };

static int call_back(const struct footprint *footprint, bool may_forward)
{
    struct callees callees = {.seat = rank.slot->rank};
    find_callees(footprint, &callees);
    if (likely(callees.count == 0))
        return DSM_OK;
    if (flush_local(&callees, true) == 0) {
        /* The commit may yet lose, and then nothing else would wake those who wait. */
        announce_flushes();
        if (log_has_room(rank.control))
            return DSM_OK;
        int result = token_take_slowly(false);
        return result == DSM_OK ? MUST_LOOK_AGAIN : result;
    }
    bool forwards = may_forward && !token_is_reserved_by_me() && rank.number != NO_RANK;
    if (forwards)
        token_give_back(NULL);
    else
        token_keep(NEVER);
    announce_flushes();
    if (forwards)
        return TOKEN_IS_ELSEWHERE;
    int result = callback_all();
    if (result == DSM_OK)
        result = token_take();
    return result == DSM_OK ? MUST_LOOK_AGAIN : result;
}

int callback_clear_way(const struct footprint *footprint, bool may_forward)
{
    int result;
    while ((result = call_back(footprint, may_forward)) == MUST_LOOK_AGAIN)
        continue;
    return result;
}

int await_latest_slowly(enum wait_mode mode)
{
    struct control *control = rank.control;
    bool has_latest = false;
    if (load_relaxed(&control->token.is_here)) {
        struct callees all = {.seat = NO_RANK};
        rank_latch();
        callees_add_all(&rank.store, &all);
        has_latest = load_relaxed(&control->token.is_here) && log_has_room(control) &&
                     !rank_is_banned() && flush_local(&all, false) == 0;
        rank_unlatch();
        announce_flushes();
    }
    return has_latest ? DSM_OK : rank_poll_cluster(POLL_LATEST, mode);
}
