/* Joining a job and leaving it. */
#include "dsm/rank/membership/join.h"

#include "dsm/launch/client.h"
#include "dsm/launch/environment.h"
#include "dsm/launch/foreign.h"
#include "dsm/node/embedded.h"
#include "dsm/process/unwind.h"
#include "dsm/rank/arrays/arrays.h"
#include "dsm/rank/commit/forward.h"
#include "dsm/rank/commit/publish.h"
#include "dsm/rank/hooks.h"
#include "dsm/rank/lease/callback.h"
#include "dsm/rank/membership/finalize.h"
#include "dsm/rank/membership/roots.h"
#include "dsm/rank/stored/durable.h"
#include "dsm/rank/sync/barrier.h"
#include "dsm/rank/timing.h"
#include "dsm/rank/transaction/transaction.h"
#include "dsm/rank/view/cache.h"
#include "dsm/rank/view/fault.h"
#include "dsm/rank/view/read_pages.h"
#include "dsm/rank/wait.h"
#include "dsm/store/control_socket.h"
#include "net/base/descriptor.h"

#include <pthread.h>
#include <string.h>
#include <unistd.h>

struct setting {
    char *name;
    char *value;
};

static pthread_mutex_t joining = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static ARRAY(struct setting) settings;
static struct embedded_node *own_node;
/* A client with no launcher keeps its booking open for the sake of --stats. */
static int own_booking = -1;
static uint64_t socket_identity;

static void abandon_joining(void *key, unsigned value, bool is_late)
{
    (void)key, (void)value, (void)is_late;
    rank_die_interrupted();
}

/* A thread that was cancelled or jumped out half way would leave a job half joined, and the lock
 * held. */
static int lock_joining(void)
{
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    if (pthread_mutex_lock(&joining) != 0)
        rank_die_interrupted(); /* a signal handler has come back in, as through exit */
    unwind_push(&joining, CALLER_SP() - 1, abandon_joining, 0);
    return cancel_state;
}

static void unlock_joining(int cancel_state)
{
    unwind_pop(&joining);
    pthread_mutex_unlock(&joining);
    pthread_setcancelstate(cancel_state, NULL);
}

static char *copy_of(const char *text)
{
    return memcpy(allocate(strlen(text) + 1), text, strlen(text) + 1);
}

int dsm_set_option(const char *name, const char *value)
{
    if (!name || !value)
        return fail(DSM_EINVAL, "dsm_set_option: the name or the value is NULL");
    struct options trial;
    options_init(&trial);
    int cancel_state = lock_joining();
    int result = rank.phase == RANK_OUTSIDE
                     ? options_set(&trial, name, value)
                     : fail(DSM_ESTATE, "dsm_set_option: options are set before dsm_init");
    if (result == DSM_OK) {
        *array_push(&settings) = (struct setting){copy_of(name), copy_of(value)};
    }
    unlock_joining(cancel_state);
    return result;
}

/* `heap_size` is what the program itself set, or 0. */
static int gather_options(struct options *options, uint64_t *heap_size)
{
    options_init(options);
    int result = options_read_environment(options);
    uint64_t inherited = options->heap_size;
    options->heap_size = 0;
    for (size_t i = 0; result == DSM_OK && i < settings.count; i++)
        result = options_set(options, settings.items[i].name, settings.items[i].value);
    if (result == DSM_OK)
        result = options_check(options);
    *heap_size = options->heap_size;
    options->heap_size = *heap_size ? *heap_size : inherited;
    /* The module opens pages with no signal, so nothing could look at the access. */
    if (result == DSM_OK && options->check && strcmp(options->trap, "kmod") == 0)
        return fail(DSM_EINVAL, "dsm_init: --check does not work with --trap kmod. Leave one out.");
    if (options->check && strcmp(options->trap, "auto") == 0)
        strcpy(options->trap, "mprotect");
    return result;
}

static void detach(void)
{
    time_start(false);
    read_pages_destroy();
    lease_destroy();
    forward_destroy();
    changes_destroy();
    view_destroy();
    tx_reset();
    close(rank.socket_fd);
    store_close(&rank.store);
}

static int attach(const char *trap_backend)
{
    int result = view_create(trap_backend);
    if (result == DSM_OK)
        result = changes_create();
    if (result == DSM_OK)
        result = forward_create();
    if (result == DSM_OK)
        result = lease_create();
    if (result != DSM_OK)
        return result;
    result = rank_hooks.join();
    if (result == DSM_OK)
        result = fault_attach();
    if (result == DSM_OK && (result = roots_start()) != DSM_OK)
        fault_detach();
    if (result != DSM_OK)
        rank_hooks.leave();
    return result;
}

static int enter_group(const char *job, uint32_t node, uint64_t client, uint32_t number,
                       const char *trap_backend)
{
    rank.socket_fd = client ? control_socket_join_as_client(job, node, client, number, &rank.store,
                                                            &rank.slot_index)
                            : control_socket_join(job, node, number, &rank.store, &rank.slot_index);
    if (rank.socket_fd < 0)
        return rank.socket_fd;
    socket_identity = files_identity(rank.socket_fd);
    rank.number = number;
    durability = (struct durability){0};
    rank.control = rank.store.control;
    rank.slot = &rank.control->slots[rank.slot_index];
    rank.store.own_group =
        &rank.store.groups[number == NO_RANK ? 0 : atomic_load(&rank.slot->group)];
    rank.joins++;
    int result = attach(trap_backend);
    if (result != DSM_OK) {
        detach();
        return result;
    }
    if (number != NO_RANK)
        error_set_speaker("rank", number);
    rank.phase = RANK_JOINED;
    return DSM_OK;
}

static int enter(const char *job, uint32_t node, uint32_t number, const char *trap_backend)
{
    return enter_group(job, node, 0, number, trap_backend);
}

static int join_cluster_alone(const struct options *options)
{
    uint32_t node = 0;
    uint64_t client = 0;
    int booking = client_book_alone(options->attach, &node, &client);
    if (booking < 0)
        return booking;
    int result = enter_group(options->attach, node, client, 0, options->trap);
    if (result == DSM_OK && options->stats)
        own_booking = booking;
    else
        client_end_booking(booking, false);
    return result;
}

static int read_number(const char *variable, uint32_t limit, uint32_t *number)
{
    const char *text = getenv(variable);
    char *end = NULL;
    unsigned long value = text ? strtoul(text, &end, 10) : 0;
    if (!text || end == text || *end || value >= limit)
        return fail(DSM_EINVAL,
                    "dsm_init: %s is set and %s is not a number below %u. Start the "
                    "program with dsmrun, or unset both.",
                    VARIABLE_RANK, variable, limit);
    *number = (uint32_t)value;
    return DSM_OK;
}

static int join_launched_job(const struct options *options)
{
    uint32_t number = 0;
    uint32_t node = 0;
    const char *job = getenv(VARIABLE_JOB);
    const char *size = getenv(VARIABLE_SIZE);
    const char *client = getenv(VARIABLE_CLIENT);
    job = job ? job : "";
    if (options->attach[0] && (!client || strcmp(job, options->attach) != 0))
        return size && strcmp(size, "1") == 0
                   ? join_cluster_alone(options)
                   : fail(DSM_EINVAL,
                          "dsm_init: this rank asks to attach to %s, and was started as part of "
                          "job %s. Give --attach to dsmrun.",
                          options->attach, job);
    int result = read_number(VARIABLE_RANK, JOB_RANKS_MAX, &number);
    if (result == DSM_OK)
        result = read_number(VARIABLE_NODE, JOB_NODES_MAX, &node);
    if (result != DSM_OK)
        return result;
    return enter_group(job, node, client ? strtoull(client, NULL, 16) : 0, number, options->trap);
}

static int join_own_job(struct options *options)
{
    int result = embedded_start(options, &own_node);
    if (result == DSM_OK)
        result = enter(options->name, 0, 0, options->trap);
    if (result != DSM_OK) {
        embedded_stop(own_node);
        own_node = NULL;
    }
    return result;
}

static void leave(void)
{
    /* With descriptors that the program closed, leaving would wait for threads that cannot be
     * woken, and close the program's files. */
    store_require_descriptors(&rank.store);
    store_require_descriptor(rank.socket_fd, socket_identity);
    roots_stop();
    fault_detach();
    rank_hooks.leave();
    detach();
    embedded_stop(own_node);
    own_node = NULL;
    if (own_booking >= 0)
        client_end_booking(own_booking, true);
    own_booking = -1;
}

/* A program starts with every commit of those that ended before it, on whichever node they ran. */
static int catch_up_with_cluster(void)
{
    rank_lock();
    int result = await_latest(WAIT_LEND);
    if (rank_leave(result == DSM_OK ? sync_point_finish() : result) == DSM_OK)
        return DSM_OK;
    rank.phase = RANK_OUTSIDE;
    leave();
    return last_error_code();
}

static int apply_options(const struct options *options)
{
    bool inherits = rank.store.geometry.standing && !options->cache_size;
    cache_set_size(inherits ? rank.control->settings.cache_size : options->cache_size);
    rank.checks = options->check;
    if (rank.checks || cache_is_bounded())
        arrays_disable();
    /* A page with pending commits must stay in the view. */
    lease.is_possible &= !cache_is_bounded() && !rank.checks && !options->no_leases;
    time_start(options->stats || rank.control->settings.has_stats);
    if (!options->heap[0] || heap_is_stored())
        return DSM_OK;
    rank.phase = RANK_OUTSIDE;
    leave();
    return fail(DSM_EINVAL,
                "dsm_init: this rank asks for the heap in %s, and its job was started with a heap "
                "in memory. Give --heap to the launcher.",
                options->heap);
}

/* The node is older than the program's setting, but only its addresses are fixed. */
static void bound_heap(uint64_t heap_size)
{
    uint64_t most = rank.store.geometry.growth_range;
    if (heap_size > most)
        warn_user("the program asks for a heap of %lu MiB, and its job was started with addresses "
                  "for %lu MiB. Give the larger --heap-size to the launcher, or none.",
                  heap_size / MIB, most / MIB);
    atomic_store(&rank.control->settings.heap_size, min_u64(heap_size, most));
}

static int join(void)
{
    if (rank.phase == RANK_JOINED)
        return fail(DSM_ESTATE, "dsm_init: this process is in a job already");
    if (rank.phase == RANK_FORKED)
        return fail(DSM_ESTATE, "dsm_init: this process was forked from a rank. Exec first.");
    if (environment_is_ancestors())
        environment_leave_job();
    struct options options;
    uint64_t heap_size;
    int result = gather_options(&options, &heap_size);
    if (result == DSM_OK)
        result =
            getenv(VARIABLE_RANK) ? join_launched_job(&options) : foreign_join(&options, enter);
    if (result == FOREIGN_ALONE)
        result = options.attach[0] ? join_cluster_alone(&options) : join_own_job(&options);
    if (result == DSM_OK)
        result = apply_options(&options);
    if (result == DSM_OK && rank.store.geometry.standing)
        return rank.store.geometry.nodes > 1 || !node_has_latest() ? catch_up_with_cluster()
                                                                   : DSM_OK;
    if (result == DSM_OK && heap_size)
        bound_heap(heap_size);
    return result;
}

int dsm_init(void)
{
    int cancel_state = lock_joining();
    /* For the descriptors that libc and libpmix make. */
    descriptor_guard_begin();
    int result = join();
    descriptor_guard_end();
    if (result == DSM_OK && (result = rank_hooks.settle()) != DSM_OK) {
        rank.phase = RANK_OUTSIDE;
        leave();
    }
    if (result == DSM_OK) {
        environment_note_join();
        foreign_note_join();
    }
    unlock_joining(cancel_state);
    return result;
}

int join_as_observer(const char *job, uint32_t node)
{
    int cancel_state = lock_joining();
    int result = enter(job, node, NO_RANK, "auto");
    unlock_joining(cancel_state);
    return result;
}

static int finalize(void)
{
    int result = rank_enter("dsm_finalize");
    if (result != DSM_OK)
        return result;
    result = finalize_await_transaction();
    if (result != DSM_OK)
        return rank_leave(result);
    enum time_kind outer = time_enter(TIME_COMMIT);
    result = publish(&(struct sync_point){.age = 0});
    result = later_failure(result, durable_end_job());
    time_leave(outer);
    finalize_dismiss_threads();
    rank_unlock();
    leave();
    return result;
}

int dsm_finalize(void)
{
    int cancel_state = lock_joining();
    int result = finalize();
    unlock_joining(cancel_state);
    return result;
}

static int require_membership(const char *call)
{
    if (rank.phase == RANK_JOINED)
        return DSM_OK;
    int result = rank_enter(call);
    return result != DSM_OK ? result : rank_leave(DSM_OK);
}

int dsm_rank(void)
{
    int result = require_membership("dsm_rank");
    return result != DSM_OK ? result : (int)rank.number;
}

int dsm_size(void)
{
    int result = require_membership("dsm_size");
    return result != DSM_OK ? result : (int)rank.store.own_group->size;
}
