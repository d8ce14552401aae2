/* A program that is built with two layouts of one struct, by -DLAYOUT=1 or 2. Its arguments are
 * commands. With -DDIES it is linked to the runtime's internals, and can die after any commit. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <txdsm.h>
#include <unistd.h>

#ifndef LAYOUT
#define LAYOUT 2
#endif
enum { ORDERS = 1100, REFUSED = 3 };

struct first_order {
    struct order *next;
    long id;
};

#if LAYOUT == 1
struct order {
    struct order *next;
    long id;
};
#define ORDER DSM_TYPE(struct order, next)
#else
struct order {
    long id;
    struct order *self;
    struct order *next;
};
#define ORDER DSM_TYPE(struct order, self, next)
#endif

static void require(int condition, int code)
{
    if (condition)
        return;
    fprintf(stderr, "%s\n", dsm_last_error());
    exit(code);
}

#if LAYOUT == 2
static struct order *stale_order;
#endif

#ifdef DIES
#include "dsm/rank/commit/token.h"
#include "gc/migration/phases.h"

static long commits_left;

static int count_commit(uint64_t seq_before, int result)
{
    const struct control *control = rank.control;
    uint64_t seq = control->head.seq;
    if (seq == seq_before || --commits_left != 0)
        return result;
    for (; control->geometry.stored && control->durable.seq < seq; usleep(100))
        store_call_node(&rank.store);
    return raise(SIGKILL);
}

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__typeof__(dsm_commit) __real_dsm_commit, __wrap_dsm_commit;
__typeof__(token_run) __real_token_run, __wrap_token_run;
__typeof__(phases_enter) __real_phases_enter, __wrap_phases_enter;

/* As a rank might that kept an old address, after the fields were redirected. */
int __wrap_phases_enter(enum migration_phase phase)
{
    if (phase == MIGRATION_SEALING && stale_order)
        require(dsm_bind("/first", stale_order) == DSM_OK, 1);
    return __real_phases_enter(phase);
}

int __wrap_dsm_commit(void)
{
    uint64_t seq = rank.control->head.seq;
    return count_commit(seq, __real_dsm_commit());
}

int __wrap_token_run(int (*write)(struct commit *commit, void *context), void *context)
{
    uint64_t seq = rank.control->head.seq;
    return count_commit(seq, __real_token_run(write, context));
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
#endif

#if LAYOUT == 2
static void convert(void *to, const void *from, size_t from_size)
{
    const struct first_order *old = from;
    require(from_size == sizeof *old, 1);
    const char *crash_at = getenv("CRASH_AT");
    if (crash_at && old->id == strtol(crash_at, NULL, 10))
        abort();
    if (getenv("KEEPS_ADDRESS") && old->id == 0)
        stale_order = (struct order *)from;
    *(struct order *)to = (struct order){old->id, (struct order *)from, old->next};
}
#endif

/* A ring, and an array that leads to each order too. */
static void make(void)
{
    DSM_TX(0) {
        struct order **all = dsm_new_refs(ORDERS);
        for (long id = 0; id < ORDERS; id++)
            (all[id] = dsm_new(ORDER, 1))->id = id;
        for (long id = 0; id < ORDERS; id++)
            all[id]->next = all[(id + 1) % ORDERS];
        dsm_bind("/all", all);
        dsm_bind("/first", all[0]);
    }
}

/* It finds the orders before it names their type, and in a transaction. */
static __attribute__((noinline)) void walk(void)
{
    DSM_TX(DSM_READONLY) {
        struct order *const *all = dsm_lookup("/all");
        const struct order *order = dsm_lookup_as("/first", ORDER);
        require(all && order, REFUSED);
        for (long id = 0; id < ORDERS; id++, order = order->next) {
            require(order->id == id && order == all[id], 1);
#if LAYOUT == 2
            require(order->self == order, 1);
#endif
        }
    }
}

static void count(void)
{
    uint64_t objects = 0;
    require(dsm_gc_collect() == DSM_OK && dsm_counter("heap.objects", &objects) == DSM_OK, 1);
    printf("%lu\n", (unsigned long)objects);
}

/* Keeps committing to the orders, without ever naming their type. */
static void work(void)
{
    volatile struct order *order = dsm_lookup("/first");
    printf("%d\n", getpid());
    fflush(stdout);
    for (; access("done", F_OK) != 0; usleep(1000)) {
        DSM_TX(DSM_NOSYNC)
            order->id = 1;
        DSM_TX(DSM_NOSYNC)
            order->id = 0;
    }
}

/* It never reaches its DSM_TYPE, and makes its last look-up before the heap has the type. */
static void look_early(void)
{
    require(dsm_bind("/early", dsm_new_refs(1)) == DSM_OK && dsm_lookup("/early"), 1);
    printf("%d\n", (int)getpid());
    fflush(stdout);
    while (access("done", F_OK) != 0)
        usleep(2000);
}

int main(int argc, char **argv)
{
    require(dsm_init() == DSM_OK, 2);
    for (int i = 1; i < argc; i++) {
        if (strcmp(argv[i], "make") == 0)
            make();
        else if (strcmp(argv[i], "walk") == 0)
            walk();
        else if (strcmp(argv[i], "count") == 0)
            count();
        else if (strcmp(argv[i], "work") == 0)
            work();
        else if (strcmp(argv[i], "look-early") == 0)
            look_early();
#if LAYOUT == 2
        else if (strcmp(argv[i], "migrate") == 0)
            require(DSM_MIGRATE(convert, struct order, self, next) != NULL, REFUSED);
#endif
#ifdef DIES
        else
            commits_left = strtol(argv[i], NULL, 10);
#endif
    }
    return dsm_finalize() == DSM_OK ? 0 : 1;
}
