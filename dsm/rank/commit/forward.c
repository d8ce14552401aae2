#include "dsm/rank/commit/forward.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/commit/record.h"
#include "dsm/rank/commit/token.h"
#include "dsm/rank/lease/policy.h"
#include "dsm/rank/stored/durable.h"
#include "dsm/rank/wait.h"

#include <string.h>

/* A rank asks for the token after so many commits in a row that came much sooner after the one
 * before than a round trip takes. */
enum { HASTY_COMMITS = 4, TRIPS_A_PAUSE = 3 };
/* That number doubles, up to this many times, whenever the token did not make the rank faster. */
enum { VAIN_VISITS_MAX = 5 };
/* A longer trip is mostly a queue at the holder, which moving the token would only lengthen. */
#define TRIP_MAX_NS (120 * MICROSECOND)

static struct {
    void *buffer;
    bool has_stores; /* in the buffer */
    uint64_t answered_ns;
    uint64_t trip_ns; /* leans towards the shortest, since some verdicts wait for a barrier */
    uint64_t commits; /* the rank's count when it last sent one */
    unsigned hasty;
    unsigned vain_visits;
} forwarder;

int forward_create(void)
{
    if (rank.store.geometry.nodes == 1)
        return DSM_OK;
    forwarder.buffer = sparse_reserve(REQUEST_BYTES_MAX, "a commit on its way to another node");
    return forwarder.buffer ? DSM_OK : DSM_ENOMEM;
}

void forward_destroy(void)
{
    sparse_release(forwarder.buffer, REQUEST_BYTES_MAX);
    memset(&forwarder, 0, sizeof forwarder);
}

struct draft forward_open(bool with_changes)
{
    struct draft draft = draft_open(forwarder.buffer, REQUEST_BYTES_MAX);
    forwarder.has_stores = with_changes && changes.list.count > 0;
    if (!with_changes)
        return draft;
    draft.is_too_large = changes.bytes > BULK_BYTES;
    changes_draft(&draft);
    return draft;
}

static bool is_decided(void *unused)
{
    (void)unused;
    return atomic_load(&rank.slot->request.state) == REQUEST_DECIDED || rank_node_is_lost();
}

/* A rank whose commits each wait for another node's is as slow with the token as without. */
static void judge_visit(uint64_t since_answer_ns)
{
    uint64_t commits = load_relaxed(&rank.slot->counters[COUNT_COMMITS]);
    uint64_t made_here = commits - min_u64(forwarder.commits + 1, commits);
    forwarder.commits = commits;
    if (made_here == 0 || !rank.slot->request.wants_token)
        return;
    bool has_paid = made_here * forwarder.trip_ns > TRIPS_A_PAUSE * since_answer_ns;
    forwarder.vain_visits =
        has_paid ? 0 : (unsigned)min_u64(forwarder.vain_visits + 1, VAIN_VISITS_MAX);
    forwarder.hasty = 0;
}

int forward_send(struct draft *draft, uint64_t barrier)
{
    struct slot_request *request = &rank.slot->request;
    draft_close(draft);
    if (draft->is_too_large)
        return REQUEST_REFUSED;
    if (draft->size <= REQUEST_INLINE_BYTES)
        memcpy(request->words, draft->head, draft->size);
    else
        file_write(&rank.store, file_request(&rank.store, rank.slot_index), draft->head,
                   draft->size);
    uint64_t asked_ns = clock_ns();
    judge_visit(asked_ns - forwarder.answered_ns);
    bool is_hasty = !barrier && !policy_expects_leases() &&
                    (asked_ns - forwarder.answered_ns) * TRIPS_A_PAUSE < forwarder.trip_ns;
    forwarder.hasty = is_hasty ? forwarder.hasty + 1 : 0;
    request->size = (uint32_t)draft->size;
    request->barrier = barrier;
    request->wants_token = forwarder.hasty >= (unsigned)HASTY_COMMITS << forwarder.vain_visits;
    store_release(&request->state, REQUEST_ASKED);
    store_call_node(&rank.store);

    /* Neither a ban nor dsm_finalize may end this wait, since the commit may have been made. */
    rank_lock_lend();
    /* Stores wait for the disk next, so spinning would only keep the nodes from their cores. */
    if (forwarder.has_stores && heap_is_stored())
        event_sleep(&rank.slot->event, is_decided, NULL, NEVER);
    else
        event_wait(&rank.slot->event, is_decided, NULL, NEVER);
    rank_lock_reclaim();
    if (atomic_load(&request->state) != REQUEST_DECIDED)
        return rank_report_ban();
    store_relaxed(&request->state, REQUEST_NONE);
    forwarder.answered_ns = clock_ns();
    uint64_t trip_ns = min_u64(forwarder.answered_ns - asked_ns, TRIP_MAX_NS);
    forwarder.trip_ns =
        forwarder.trip_ns ? min_u64(trip_ns, forwarder.trip_ns + forwarder.trip_ns / 8) : trip_ns;
    return (int)request->outcome;
}

int operation_commit(const struct operation *operation, bool may_forward, uint64_t *result)
{
    int status = may_forward ? token_take_if_here() : token_take();
    if (status == TOKEN_IS_ELSEWHERE) {
        struct draft draft = forward_open(false);
        draft_operation(&draft, operation);
        status = forward_send(&draft, 0);
        if (status == REQUEST_COMMITTED)
            *result = forward_result();
        if (status <= REQUEST_COMMITTED)
            return status < 0 ? status : DSM_OK;
        status = token_take();
    }
    if (status != DSM_OK)
        return status;
    struct commit commit = commit_open(&rank.store);
    *result = operation_run_here(&commit, rank.slot_index, operation);
    token_close_commit(&commit);
    return DSM_OK;
}
