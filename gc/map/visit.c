#include "gc/map/visit.h"

#include "dsm/process/unwind.h"
#include "dsm/rank/lease/lease.h"
#include "dsm/rank/transaction/transaction.h"
#include "dsm/rank/view/snapshot.h"
#include "gc/map/access.h"
#include "gc/map/scan.h"

enum visit_source {
    FROM_TRANSACTION,
    FROM_OWN_SNAPSHOT,
    FROM_CHUNKS /* all the rest is read */
};

struct visit {
    struct visit *next;
    const void *thread;
    uint32_t join;        /* the value of rank.joins */
    uint32_t transaction; /* its number, or 0 outside any */
    enum visit_source source;
    struct scan scan;
    struct chunk *first; /* whose pairs the visiting thread reads without the lock */
    struct chunk *last;
};

/* visits_prune reads it without the lock. */
static struct visit *_Atomic visits;

static bool is_in_job(const struct visit *visit)
{
    return rank.phase == RANK_JOINED && visit->join == rank.joins;
}

/* Once its transaction has ended, what a visit has read may never have been committed. */
static bool may_go_on(const struct visit *visit)
{
    return is_in_job(visit) &&
           (!visit->transaction || (tx_is_open() && visit->transaction == view.transaction));
}

static int refuse_to_go_on(const struct visit *visit)
{
    return fail(DSM_ESTATE,
                "dsm_map_visit: %s ended during the visit. A visitor that ends it must return "
                "non-zero.",
                is_in_job(visit) ? "the transaction that it joined"
                                 : "this rank's part in the job");
}

static void read_ahead(struct visit *visit)
{
    visit->last->next = scan_continue(&visit->scan);
    visit->last = visit->last->next;
}

void visits_before_change(uint64_t map, struct key key)
{
    for (struct visit *visit = load_relaxed(&visits); visit; visit = visit->next)
        while (visit->scan.map == map && may_go_on(visit) && scan_is_before(&visit->scan, key))
            read_ahead(visit);
}

void visits_release_snapshot(void)
{
    ASSERT(!tx_is_open());
    for (struct visit *visit = load_relaxed(&visits); visit; visit = visit->next) {
        if (visit->source != FROM_OWN_SNAPSHOT)
            continue;
        while (!scan_is_over(&visit->scan))
            read_ahead(visit);
        visit->source = FROM_CHUNKS;
    }
    snapshot_drop();
}

/* All such visits belong to one thread, since another's would begin with a transaction. */
static const struct visit *find_snapshot_holder(void)
{
    const struct visit *visit = load_relaxed(&visits);
    while (visit && visit->source != FROM_OWN_SNAPSHOT)
        visit = visit->next;
    return visit;
}

bool visits_hold_my_snapshot(void)
{
    const struct visit *holder = find_snapshot_holder();
    return holder && holder->thread == &tx_this_thread;
}

void visits_roots(void (*keep)(uint64_t offset))
{
    for (const struct visit *visit = load_relaxed(&visits); visit; visit = visit->next) {
        if (!may_go_on(visit))
            continue;
        keep(visit->scan.map);
        for (const struct chunk *chunk = visit->first; chunk; chunk = chunk->next)
            FOR_EACH_PAIR(pair, chunk)
                keep(target_of(pair->object));
    }
}

/* After the rank's pending commits, so that it never has to move. */
static int take_own_snapshot(void)
{
    int result = lease_flush();
    return result == DSM_OK ? snapshot_take() : result;
}

int visit_begin(uint64_t map, struct key first, struct visit **begun)
{
    int result = view.frozen ? DSM_OK : take_own_snapshot();
    if (result != DSM_OK)
        return result;
    struct visit *visit = allocate(sizeof *visit);
    *visit = (struct visit){.next = load_relaxed(&visits),
                            .thread = &tx_this_thread,
                            .join = rank.joins,
                            .transaction = tx_is_open() ? view.transaction : 0,
                            .source = tx_is_open() ? FROM_TRANSACTION : FROM_OWN_SNAPSHOT};
    visit->first = visit->last = scan_start(&visit->scan, map, first);
    store_relaxed(&visits, visit);
    *begun = visit;
    return DSM_OK;
}

static void unlist(const struct visit *visit)
{
    struct visit *before = load_relaxed(&visits);
    if (before == visit) {
        store_relaxed(&visits, visit->next);
        return;
    }
    while (before->next != visit)
        before = before->next;
    before->next = visit->next;
}

/* Runs also when the visitor never returns. */
static void end_visit(void *context, unsigned unused, bool is_late)
{
    struct visit *visit = context;
    (void)unused;
    (void)is_late;
    rank_lock();
    unlist(visit);
    if (visit->source == FROM_OWN_SNAPSHOT && is_in_job(visit) && !find_snapshot_holder())
        snapshot_drop();
    rank_unlock();
    chunks_free(visit->first);
    scan_free(&visit->scan);
    free(visit);
}

void visits_prune(uintptr_t sp)
{
    if (unlikely(load_relaxed(&visits)))
        unwind_prune(NULL, sp);
}

/* With the lock held. At the end it leaves no chunk. */
static int advance(struct visit *visit)
{
    if (!visit->first->next && !scan_is_over(&visit->scan)) {
        if (!may_go_on(visit))
            return refuse_to_go_on(visit);
        read_ahead(visit);
    }
    struct chunk *visited = visit->first;
    visit->first = visited->next;
    free(visited);
    return DSM_OK;
}

static int visit_first_chunk(const struct visit *visit, map_visitor *visitor, void *context)
{
    FOR_EACH_PAIR(pair, visit->first) {
        int result = likely(may_go_on(visit))
                         ? visitor(pair->key, pair->key_size, (void *)pair->object, context)
                         : refuse_to_go_on(visit);
        if (result != 0)
            return result;
    }
    return 0;
}

int visit_run(struct visit *visit, uintptr_t sp, map_visitor *visitor, void *context)
{
    /* Just below the caller, so that its next call finds the visit to be over. */
    unwind_push(visit, sp - 1, end_visit, 0);
    int result = DSM_OK;
    while (result == DSM_OK && visit->first &&
           (result = visit_first_chunk(visit, visitor, context)) == 0) {
        rank_lock();
        result = rank_leave(advance(visit));
    }
    unwind_pop(visit);
    end_visit(visit, 0, false);
    return result;
}
