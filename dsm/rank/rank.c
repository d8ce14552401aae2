#include "dsm/rank/rank.h"

#include "dsm/process/process.h"

#include <sched.h>

struct rank rank;
_Thread_local bool rank_lock_is_mine;

/* A report takes a fraction of this, and spinning through it needs no system call. */
#define REPORT_SPIN_NS (500 * MICROSECOND)
enum { LOCK_SPINS = 200, LOCK_YIELDS = 50 };

static bool node_is_lost(void)
{
    return atomic_load(&rank.door_is_shut) || atomic_load(&rank.control->lost);
}

void rank_back_off(unsigned attempt)
{
    if (attempt < LOCK_SPINS)
        cpu_relax();
    else if (attempt < LOCK_SPINS + LOCK_YIELDS)
        sched_yield();
    else
        pause_for(min_u64(attempt * MICROSECOND / 4, 2 * MILLISECOND));
}

static intptr_t stand_back(uintptr_t unused)
{
    (void)unused;
    uint64_t until_ns = clock_ns() + REPORT_SPIN_NS;
    atomic_fetch_add(&rank.yielders, 1);
    for (unsigned attempt = 0; atomic_load(&rank.report_due);)
        rank_back_off(clock_ns() < until_ns ? 0 : LOCK_SPINS + attempt++);
    atomic_fetch_sub(&rank.yielders, 1);
    return 0;
}

void rank_lock_slowly(void)
{
    if (rank_lock_is_mine)
        die("a signal handler called the runtime while it was at work. Handlers must not call "
            "dsm_ functions or touch the shared heap.");
    for (unsigned attempt = 0;; attempt++) {
        if (load_relaxed(&rank.report_due))
            process_park(stand_back, 0);
        if (load_relaxed(&rank.lock) == 0 && rank_try_lock())
            return;
        rank_back_off(attempt);
    }
}

void rank_lock_unparked(void)
{
    for (unsigned attempt = 0; !rank_try_lock(); attempt++)
        rank_back_off(attempt);
    rank_lock_is_mine = true;
}

int rank_refuse(const char *call)
{
    bool forked = rank.phase == RANK_FORKED;
    rank_unlock();
    if (forked)
        return fail(DSM_ESTATE,
                    "%s: this process was forked from a rank and is not one itself. "
                    "Make the call in the parent, or exec first.",
                    call);
    return fail(DSM_ESTATE, "%s: this process is in no job. Call dsm_init first.", call);
}

static int report_loss(void)
{
    if (rank.store.geometry.standing)
        return fail(DSM_EPEER, "the cluster has stopped, so this program cannot go on");
    return fail(DSM_EPEER, "a node of the job is gone, so the job cannot go on");
}

int rank_report_ban(void)
{
    if (node_is_lost())
        return report_loss();
    return fail(DSM_EPEER,
                "this rank is banned: it was stopped for too long while others waited for "
                "it, and the job went on without it. To debug a rank, give --rank-timeout 0.");
}

struct condition {
    bool (*ready)(void *context);
    void *context;
};

static bool ready_or_lost(void *context)
{
    const struct condition *condition = context;
    return condition->ready(condition->context) || node_is_lost() || rank_is_banned();
}

static void end_loan(void)
{
    for (unsigned attempt = 0;; attempt++) {
        uint32_t offered = LOAN_OFFERED;
        if (atomic_compare_exchange_strong(&rank.loan, &offered, LOAN_NONE))
            return;
        rank_back_off(attempt);
    }
}

int rank_wait(struct bell *bell, bool (*ready)(void *context), void *context, enum wait_mode mode,
              uint64_t deadline_ns)
{
    if (rank_is_banned())
        return rank_report_ban();
    if (ready(context))
        return DSM_OK;
    if (mode == WAIT_LEND)
        atomic_store(&rank.loan, LOAN_OFFERED);
    if (mode == WAIT_RELEASE)
        rank_unlock();
    bool woken = bell_wait(bell, ready_or_lost, &(struct condition){ready, context}, deadline_ns);
    if (mode == WAIT_LEND)
        end_loan();
    if (mode == WAIT_RELEASE)
        rank_lock();
    if (node_is_lost())
        return report_loss();
    if (rank_is_banned())
        return rank_report_ban();
    return woken ? DSM_OK : DSM_RETRY;
}

struct threshold {
    _Atomic uint64_t *value;
    uint64_t at_least;
};

static bool is_reached(void *context)
{
    const struct threshold *threshold = context;
    return atomic_load(threshold->value) >= threshold->at_least;
}

int rank_wait_for_seq(uint64_t seq, enum wait_mode mode)
{
    return rank_wait(&rank.control->log_bell, is_reached,
                     &(struct threshold){&rank.control->head_seq, seq}, mode, NEVER);
}

int rank_poll_cluster(enum poll_kind kind, enum wait_mode mode)
{
    struct cluster_poll *poll = &rank.control->polls[kind];
    struct threshold answer = {&poll->answered, atomic_fetch_add(&poll->asked, 1) + 1};
    store_call_node(&rank.store);
    int result = rank_wait(&rank.control->sync_bell, is_reached, &answer, mode, NEVER);
    if (result != DSM_OK)
        return result;
    return rank_wait_for_seq(atomic_load(&rank.control->remote_seq), mode);
}

void rank_set_blocked(bool blocked)
{
    atomic_store(&rank.slot->blocked, blocked);
    if (blocked && (atomic_load(&rank.control->token_contested) ||
                    atomic_load(&rank.control->shipped) < atomic_load(&rank.control->head)))
        store_call_node(&rank.store);
}

void rank_latch_slowly(void)
{
    while (!latch_wait(rank.control, rank.slot_index)) {
        if (node_is_lost())
            die("this rank's node is gone, so the job cannot go on");
        atomic_store(&rank.control->latch_stuck, true);
        store_call_node(&rank.store);
    }
}
