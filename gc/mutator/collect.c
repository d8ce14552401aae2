#include "gc/mutator/collect.h"

#include "dsm/process/process.h"
#include "dsm/rank/commit/publish.h"
#include "dsm/rank/commit/token.h"
#include "dsm/rank/lease/callback.h"
#include "dsm/rank/sync/barrier.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/view/checks.h"
#include "dsm/rank/wait.h"
#include "gc/mutator/obsolete.h"
#include "gc/mutator/pools.h"

/* How long a collection waits for older transactions, which may be waiting for this rank. */
#define HORIZON_WAIT_NS (3 * SECOND)
#define THROTTLE_WAIT_NS (2 * SECOND)
#define SLOW_ROUND_NS (30 * SECOND)
#define PAUSE_MAX_NS (50 * MILLISECOND)
enum { COMPACT_PASSES_MAX = 6, BACK_OFF_DOUBLINGS_MAX = 8 };

struct request {
    enum collection_level level;
    enum wait_mode mode;
    uint64_t horizon;     /* that the round must reach */
    uint64_t deadline_ns; /* for any one round */
    uint64_t ticket;
};

static bool is_done(void *context)
{
    const struct request *request = context;
    return atomic_load(&heap.local->done[request->level]) >= request->ticket ||
           (request->level == COLLECT_ROUTINE && request->horizon == 0 && !collect_is_overdue(0));
}

static int run_round(struct request *request)
{
    request->ticket = atomic_fetch_add(&heap.local->asked[request->level], 1) + 1;
    atomic_store(&rank.slot->blocked, true);
    store_call_node(&rank.store);
    uint64_t deadline_ns = min_u64(request->deadline_ns, clock_ns() + SLOW_ROUND_NS);
    int result =
        rank_wait(&rank.control->cluster.event, is_done, request, request->mode, deadline_ns);
    if (result == DSM_RETRY && request->deadline_ns == NEVER) {
        warn_user("still waiting for a collection. A rank that is stopped, an irrevocable "
                  "transaction or a dsmctl at work can hold it up.");
        result = rank_wait(&rank.control->cluster.event, is_done, request, request->mode, NEVER);
    }
    rank_set_blocked(false);
    return result;
}

/* The last wait for room that an old transaction outlasted. */
static struct {
    uint64_t horizon;
    uint64_t until_ns;
} timed_out;

/* One allocation may ask for several collections, and should wait for that transaction once. */
static bool has_waited_for(const struct request *request, uint64_t horizon, uint64_t now_ns)
{
    return request->level == COLLECT_DESPERATE && horizon == timed_out.horizon &&
           now_ns < timed_out.until_ns;
}

static intptr_t collect(uintptr_t argument)
{
    struct request *request = (struct request *)argument;
    uint64_t give_up_ns = 0;
    for (uint64_t pause_ns = 50 * MICROSECOND;; pause_ns = min_u64(2 * pause_ns, PAUSE_MAX_NS)) {
        int result = run_round(request);
        if (result != DSM_OK)
            return result == DSM_RETRY ? DSM_OK : result;
        uint64_t now_ns = clock_ns();
        uint64_t horizon = atomic_load(&heap.local->done_horizon);
        give_up_ns = give_up_ns ? give_up_ns : now_ns + HORIZON_WAIT_NS;
        if (horizon >= request->horizon || now_ns >= request->deadline_ns ||
            has_waited_for(request, horizon, now_ns))
            return DSM_OK;
        if (now_ns >= give_up_ns) {
            timed_out.horizon = horizon;
            timed_out.until_ns = now_ns + HORIZON_WAIT_NS / 3;
            return DSM_OK;
        }
        result = rank_pause(pause_ns, request->mode);
        if (result != DSM_OK)
            return result;
    }
}

/* An attempt that collects gives up its reservation, and if it loses, leaves its blocks for the
 * next to collect. So that one collects before it begins, and not in step with another rank that
 * would take the room. */
static struct {
    uint64_t round_ns;
    unsigned losses; /* in a row */
    bool is_due;
} shortage;

void collect_note_attempt(bool has_wasted_room)
{
    shortage.losses = has_wasted_room ? shortage.losses + 1 : 0;
    shortage.is_due = has_wasted_room;
    tx.throttled |= has_wasted_room;
}

static intptr_t collect_before_attempt(uintptr_t unused)
{
    (void)unused;
    uint64_t span_ns = shortage.round_ns << min_u64(shortage.losses, BACK_OFF_DOUBLINGS_MAX);
    uint64_t random = hash_u64(clock_ns() + rank.slot_index);
    uint64_t pause_ns = random % (min_u64(span_ns, THROTTLE_WAIT_NS) + 1);
    int result = shortage.losses > 1 ? rank_pause(pause_ns, WAIT_LEND) : DSM_OK;
    struct request request = {COLLECT_DESPERATE, WAIT_LEND, 0, NEVER, 0};
    return result == DSM_OK ? collect((uintptr_t)&request) : result;
}

/* Other nodes need the token to free anything. An irrevocable transaction cannot give its
 * reservation up, so it lets the token go round with the reservation on it. */
int collect_for_room(void)
{
    if (!(tx.flags & DSM_IRREVOCABLE))
        token_unreserve();
    token_lend(true);
    uint64_t started_ns = clock_ns();
    /* A migration may be holding rounds off until it gets this transaction's token. */
    bool may_deadlock = (tx.flags & DSM_IRREVOCABLE) && migration_phase(&heap) && !is_migrating;
    struct request request = {COLLECT_DESPERATE, WAIT_LEND, view.mark.seq,
                              may_deadlock ? started_ns + SLOW_ROUND_NS : NEVER, 0};
    int result = (int)process_park(collect, (uintptr_t)&request);
    shortage.round_ns = clock_ns() - started_ns;
    token_lend(false);
    return result;
}

bool collect_is_overdue(uint64_t more_bytes)
{
    return heap_bytes_in_use(&heap) + more_bytes > atomic_load(&heap.local->throttle_bytes);
}

int collect_throttle(void)
{
    if (shortage.is_due) {
        shortage.is_due = false;
        return (int)process_park(collect_before_attempt, 0);
    }
    if (!collect_is_overdue(0))
        return DSM_OK;
    /* An older transaction keeps this rank's garbage alive, and may need the room that is left. */
    bool crowded = heap_bytes_in_use(&heap) > load_relaxed(&rank.control->settings.heap_size) / 2;
    struct request request = {COLLECT_ROUTINE, WAIT_LEND, crowded ? view.mark.seq : 0,
                              clock_ns() + THROTTLE_WAIT_NS, 0};
    return (int)process_park(collect, (uintptr_t)&request);
}

/* Stores are published first, since a program that has just cleared a field expects that to count.
 */
static int collect_all(enum collection_level level)
{
    int stored = publish(&(struct sync_point){.age = 1});
    if (!publish_completed(stored))
        return stored;
    int result = await_latest(WAIT_LEND);
    struct request request = {level, WAIT_RELEASE, atomic_load(&rank.control->head.seq), NEVER, 0};
    if (result == DSM_OK)
        result = (int)collect((uintptr_t)&request);
    if (rank.phase == RANK_JOINED)
        checks_synchronise();
    return later_failure(stored, result);
}

intptr_t gc_collect_call(uintptr_t unused);
__attribute__((used)) intptr_t gc_collect_call(uintptr_t unused)
{
    (void)unused;
    int result = tx_enter_outside("dsm_gc_collect");
    return result == DSM_OK ? tx_leave_outside(collect_all(COLLECT_THOROUGH)) : result;
}
PROCESS_PARKED_ENTRY(dsm_gc_collect, gc_collect_call);

/* Each round frees the old copies of the one before, and moves what that had to leave. */
static int run_passes(void)
{
    int result = DSM_OK;
    pools_give_back();
    const struct heap_directory *directory = heap.directory;
    uint64_t most = directory->moved +
                    COMPACT_PASSES_MAX * (directory->allocated.objects - directory->freed.objects);
    for (int passes = 0; passes < COMPACT_PASSES_MAX && directory->moved <= most;) {
        uint64_t moved = directory->moved;
        uint64_t cut_short = heap.local->rounds_cut_short;
        result = later_failure(result, collect_all(COLLECT_COMPACT));
        if (!publish_completed(result) || directory->moved == moved)
            return result;
        passes += heap.local->rounds_cut_short == cut_short;
        result = later_failure(result, tx_wait_to_begin());
        if (!publish_completed(result))
            return result;
    }
    return later_failure(result, collect_all(COLLECT_THOROUGH));
}

/* The view would otherwise go on showing the old addresses. */
static int compact(void)
{
    int result = run_passes();
    return publish_completed(result) ? later_failure(result, sync_point_finish()) : result;
}

intptr_t gc_compact_call(uintptr_t unused);
__attribute__((used)) intptr_t gc_compact_call(uintptr_t unused)
{
    (void)unused;
    int result = tx_enter_outside("dsm_gc_compact");
    return result == DSM_OK ? tx_leave_outside(compact()) : result;
}

PROCESS_PARKED_ENTRY(dsm_gc_compact, gc_compact_call);
