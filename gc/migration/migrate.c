#include "gc/migration/migrate.h"

#include "dsm/rank/stored/durable.h"
#include "dsm/rank/transaction/admission.h"
#include "dsm/rank/view/checks.h"
#include "gc/migration/copy.h"
#include "gc/migration/forwards.h"
#include "gc/migration/phases.h"
#include "gc/migration/redirect.h"
#include "gc/migration/users.h"
#include "gc/mutator/define.h"
#include "gc/mutator/outdated.h"

#include <pthread.h>
#include <stdio.h>

#define CALL "DSM_MIGRATE"
/* Programs share the keys of locks, so this is one that none would choose. */
#define MIGRATION_LOCK UINT64_C(0xd3a91f5c7be24860)

/* dsm_lock fails for a thread that calls it during another's transaction. */
static pthread_mutex_t threads = PTHREAD_MUTEX_INITIALIZER;

/* Publishes the rank's stores, and waits until every commit so far is on the disk. */
static int synchronise(void)
{
    int result = dsm_begin(0);
    return result == DSM_OK ? dsm_commit() : result;
}

/* Takes the heap from any phase to none. */
static int end_migration(void)
{
    int result = DSM_OK;
    if (migration_phase(&heap) == MIGRATION_REDIRECTING && (result = redirect_all()) == DSM_OK)
        result = phases_enter(MIGRATION_SEALING);
    /* A rank may have stored an old address that it had kept in private memory. */
    if (result == DSM_OK && migration_phase(&heap) == MIGRATION_SEALING)
        result = redirect_all();
    if (result != DSM_OK || migration_phase(&heap) == MIGRATION_NONE)
        return result;
    result = forwards_discard();
    return result == DSM_OK ? phases_enter(MIGRATION_NONE) : result;
}

/* The first look disturbs no user. One that has started since is found by the second. */
static int copy_and_switch(uint32_t old, const struct type_record *layout, dsm_convert *convert)
{
    struct table successors = {0};
    int result = phases_begin(old);
    if (result == DSM_OK)
        result = users_refuse();
    /* Garbage must be neither converted nor a reason to refuse. */
    if (result == DSM_OK)
        result = dsm_gc_collect();
    if (result == DSM_OK)
        result = phases_add_types(layout, &successors);
    if (result == DSM_OK)
        result = users_refuse();
    if (result == DSM_OK)
        result = copy_all(&successors, convert);
    if (result == DSM_OK)
        result = redirect_check();
    table_free(&successors);
    return result == DSM_OK ? phases_enter(MIGRATION_REDIRECTING) : result;
}

static int migrate(uint32_t old, const struct type_record *layout, dsm_convert *convert)
{
    char cause[ERROR_TEXT_MAX];
    int result = copy_and_switch(old, layout, convert);
    if (result != DSM_OK) {
        snprintf(cause, sizeof cause, "%s", dsm_last_error());
        if (rank.phase == RANK_JOINED)
            end_migration();
        return fail(result, CALL ": %.100s stays as it was: %s", type_name(layout), cause);
    }
    result = end_migration();
    if (result == DSM_OK && (result = synchronise()) == DSM_OK)
        return DSM_OK;
    return fail(result, CALL ": the next program will end the migration of %.100s: %s",
                type_name(layout), dsm_last_error());
}

struct request {
    struct type_record *layout;
    dsm_convert *convert;
};

/* Sets the layout's flags, and `old` to the type that must give way to it or else TYPE_NONE. */
static int compare_with_heap(struct type_record *layout, uint32_t *old)
{
    char difference[TYPE_DIFFERENCE_MAX];
    int result = rank_enter(CALL);
    if (result != DSM_OK)
        return result;
    rank_latch();
    *old = type_find(&heap, type_name(layout));
    struct type_record *known = type_record_copy(type_at(&heap, *old));
    rank_unlatch();
    layout->flags = outdated_declared_flags(layout, known->flags & TYPE_PROGRAM_FLAGS);
    if (!type_differs(known, layout, difference, sizeof difference))
        *old = TYPE_NONE;
    free(known);
    return rank_leave(DSM_OK);
}

static int end_and_migrate(const struct request *request)
{
    uint32_t old = TYPE_NONE;
    int result = end_migration();
    if (result == DSM_OK && request)
        result = compare_with_heap(request->layout, &old);
    return result == DSM_OK && old ? migrate(old, request->layout, request->convert) : result;
}

/* With no request, it only ends what a dead rank has left. */
static int run_alone(const struct request *request)
{
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_mutex_lock(&threads);
    /* dsm_lock would report a bad store and still take the lock. */
    int result = synchronise();
    if (result == DSM_OK && (result = dsm_lock(MIGRATION_LOCK)) >= DSM_OK) {
        is_migrating = true;
        result = end_and_migrate(request);
        is_migrating = false;
        char cause[ERROR_TEXT_MAX];
        snprintf(cause, sizeof cause, "%s", dsm_last_error());
        int unlocked = dsm_unlock(MIGRATION_LOCK);
        result = result == DSM_OK ? unlocked : fail(result, "%s", cause);
    }
    pthread_mutex_unlock(&threads);
    pthread_setcancelstate(cancel_state, NULL);
    rank_lock();
    if (rank.phase == RANK_JOINED && rank.checks)
        checks_close_forbidden();
    return rank_leave(result);
}

int migration_settle(void)
{
    if (migration_phase(&heap) == MIGRATION_NONE || (disk_has_failed() && !obsolete_is_pending()))
        return DSM_OK;
    int result = run_alone(NULL);
    return result == DSM_OK
               ? DSM_OK
               : fail(result,
                      "a " CALL " was interrupted, and must be ended before the heap is used: %s",
                      dsm_last_error());
}

static int migrate_if_changed(const struct request *request)
{
    uint32_t old = TYPE_NONE;
    int result = compare_with_heap(request->layout, &old);
    if (result != DSM_OK || old == TYPE_NONE)
        return result;
    if (tx_is_open() && (is_migrating || tx_is_mine()))
        return fail(DSM_ESTATE,
                    CALL ": the objects of %.200s must be converted, which cannot be done inside a "
                         "transaction. Call it at start-up.",
                    type_name(request->layout));
    return run_alone(request);
}

static bool is_defined(const dsm_type *type)
{
    rank_lock();
    bool is_defined = type && rank.phase == RANK_JOINED && type->defined_in_join == rank.joins;
    rank_unlock();
    return is_defined;
}

const dsm_type *dsm_type_site_migrate(struct dsm_type_site *site, dsm_convert *convert)
{
    if (!convert) {
        fail(DSM_EINVAL, CALL ": the function that converts %.200s is NULL", site->name);
        return NULL;
    }
    const dsm_type *type = __atomic_load_n(&site->defined, __ATOMIC_ACQUIRE);
    if (is_defined(type))
        return type;
    struct request request = {define_record(site->name, site->size, site->refs, site->ref_count, 0),
                              convert};
    type = request.layout && migrate_if_changed(&request) == DSM_OK
               ? dsm_type_define(site->name, site->size, site->refs, site->ref_count,
                                 request.layout->flags)
               : NULL;
    free(request.layout);
    __atomic_store_n(&site->defined, type, __ATOMIC_RELEASE);
    return type;
}
