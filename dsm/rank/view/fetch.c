#include "dsm/rank/view/fetch.h"

#include "dsm/rank/arrays/follow.h"
#include "dsm/rank/timing.h"
#include "dsm/rank/wait.h"
#include "dsm/store/pages.h"

struct fetcher fetcher;

static bool is_answered(void *context)
{
    (void)context;
    return atomic_load(&rank.slot->fetch.state) >= FETCH_DONE;
}

/* A frozen view is behind its pages only in catch_up_frozen. */
static uint64_t wanted_seq(void)
{
    return max_u64(view.mark.seq,
                   view.frozen ? view.ahead_seq : load_acquire(&rank.control->head.seq));
}

static void ask_node(uint32_t home, uint64_t first, uint64_t count, uint64_t destination)
{
    ASSERT(!fetcher.is_pending);
    struct fetch_request *request = &rank.slot->fetch;
    request->home = home;
    request->first_page = first;
    request->count = (uint32_t)count;
    request->destination = destination;
    request->seq = wanted_seq();
    request->exact = view.frozen;
    request->blank = true;
    store_release(&request->state, FETCH_ASKED);
    store_call_node(&rank.store);
}

static _Noreturn void give_up(uint64_t number)
{
    die("cannot fetch the page at %p: %s", address_at(page_start(number)), dsm_last_error());
}

static uint64_t await_answer(void)
{
    struct fetch_request *request = &rank.slot->fetch;
    if (rank_wait(&rank.slot->event, is_answered, NULL, WAIT_KEEP, NEVER) != DSM_OK)
        give_up(request->first_page);
    if (load_relaxed(&request->state) == FETCH_TOO_OLD)
        die("this transaction has been open so long that node %u ran out of room for the old "
            "pages that it sees. Keep transactions shorter, or raise --history-size.",
            request->home);
    store_relaxed(&request->state, FETCH_NONE);
    return request->seq;
}

static uint64_t in_view(uint64_t number)
{
    return file_view(&rank.store, rank.slot_index) + page_start(number);
}

/* A promotion empties the home's pages. Only a tool can be fetching then, and it tries again. */
static void mark_fetched(uint64_t first, uint64_t count, uint64_t seq, bool blank)
{
    if (likely(atomic_load(&rank.control->arrays.promotions) == fetcher.promotions))
        view_mark_present(first, count, seq, blank);
}

void fetch_finish(void)
{
    TIME_BLOCK(TIME_FETCH);
    const struct fetch_request *request = &rank.slot->fetch;
    uint64_t seq = await_answer();
    fetcher.is_pending = false;
    mark_fetched(request->first_page, request->count, seq, request->blank);
}

static void start_fetch(uint32_t home, uint64_t first, uint64_t count)
{
    ask_node(home, first, count, in_view(first));
    fetcher.is_pending = true;
}

/* Reads into the scratch pages, and returns false if the history needed has left the log. */
static bool try_read_home_pages(uint64_t first, uint64_t count, uint64_t seq)
{
    uint64_t wrong = pages_read(&rank.store, first, count, seq, fetcher.scratch);
    for (; wrong; wrong &= wrong - 1) {
        uint64_t i = (uint64_t)__builtin_ctzll(wrong);
        rank_latch();
        bool in_log = seq >= load_relaxed(&rank.control->tail.seq);
        if (in_log)
            pages_read_old(&rank.store, first + i, seq, fetcher.scratch + page_start(i));
        rank_unlatch();
        if (!in_log)
            return false;
    }
    return true;
}

static void fetch_run(uint32_t home, uint64_t first, uint64_t count, uint64_t seq)
{
    TIME_BLOCK(TIME_FETCH);
    bool local = home == rank.store.geometry.node;
    if (home == NO_HOME || pages_are_blank(&rank.store, first, count)) {
        file_write_zeros(&rank.store, in_view(first), page_start(count));
        mark_fetched(first, count, seq, true);
    } else if (local && try_read_home_pages(first, count, seq)) {
        file_write(&rank.store, in_view(first), fetcher.scratch, page_start(count));
        mark_fetched(first, count, seq, false);
    } else {
        start_fetch(home, first, count);
        fetch_finish();
    }
    /* Nothing keeps its objects alive any more, so those bytes may be anything. */
    if (rank_is_banned()) {
        rank_report_ban();
        give_up(first);
    }
}

/* The absent pages from `first` on that one request can bring. */
static uint64_t absent_run(uint64_t first, uint64_t count, uint32_t home)
{
    uint64_t most = home == rank.store.geometry.node ? SCRATCH_PAGES : page_at(FETCH_BYTES_MAX);
    uint64_t run = 0;
    fetcher.promotions = atomic_load(&rank.control->arrays.promotions);
    while (run < min_u64(count, most) && !(view.pages[first + run].flags & PAGE_PRESENT) &&
           home_of(&rank.store, page_start(first + run)) == home && page_is_logged(first + run))
        run++;
    if (run > 0) {
        rank_count(COUNT_FETCHES, 1);
        rank_count(COUNT_FETCHED, run);
    }
    return run;
}

/* A round trip costs as much as a partition's bytes, and a disk reads them all, so the rest of the
 * partition comes along. */
static void fetch_neighbours(uint32_t home, uint64_t *first, uint64_t *end)
{
    if ((home == rank.store.geometry.node && !page_is_on_disk(&rank.store, *first)) ||
        home == NO_HOME)
        return;
    while (*first % pages_per_partition() && !(view.pages[*first - 1].flags & PAGE_PRESENT))
        --*first;
    *end = round_up(*end, pages_per_partition());
}

void fetch_pages(uint64_t first, uint64_t count)
{
    ASSERT(rank_lock_is_mine);
    for (uint64_t number = first; number < first + count; number++) {
        if (view.pages[number].flags & PAGE_PRESENT)
            continue;
        fetch_await_pending();
        /* The home may change under us if nothing can reach the page, so it is read after the
         * commit that the pages will be taken for. */
        while (!(view.pages[number].flags & PAGE_PRESENT)) {
            if (unlikely(!page_is_logged(number))) {
                arrays_demote(number, first + count - number);
                continue;
            }
            uint64_t seq = wanted_seq();
            uint32_t home = home_of(&rank.store, page_start(number));
            uint64_t from = number;
            uint64_t end = first + count;
            fetch_neighbours(home, &from, &end);
            uint64_t run = absent_run(from, end - from, home);
            if (run > 0)
                fetch_run(home, from, run, seq);
        }
    }
}

void fetch_ahead(uint64_t first, uint64_t count)
{
    uint32_t home = home_of(&rank.store, page_start(first));
    if (fetcher.is_pending || home == NO_HOME || home == rank.store.geometry.node ||
        pages_are_blank(&rank.store, first, count))
        return;
    uint64_t run = absent_run(first, count, home);
    if (run > 0)
        start_fetch(home, first, run);
}

const uint8_t *fetch_to_scratch(uint64_t number, uint64_t *seq)
{
    TIME_BLOCK(TIME_FETCH);
    fetch_await_pending();
    rank_count(COUNT_FETCHES, 1);
    rank_count(COUNT_FETCHED, 1);
    *seq = wanted_seq();
    uint32_t home = home_of(&rank.store, page_start(number));
    if (home != NO_HOME && home != rank.store.geometry.node)
        ask_node(home, number, 1, file_scratch(&rank.store, rank.slot_index));
    else if (!try_read_home_pages(number, 1, *seq))
        ask_node(rank.store.geometry.node, number, 1, file_scratch(&rank.store, rank.slot_index));
    else
        return fetcher.scratch;
    *seq = await_answer();
    file_read(&rank.store, fetcher.scratch, file_scratch(&rank.store, rank.slot_index),
              view.page_bytes);
    return fetcher.scratch;
}
