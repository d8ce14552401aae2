/* Stands in for dsm/process and dsm/trap: the guards are a table that each plain access consults,
 * and a rank's roots are the few words in which its program says that it keeps addresses. */
#include "dsm/rank/view/view.h"
#include "tests/sim/machine/cluster.h"
#include "tests/sim/machine/system.h"

#include <string.h>

enum { TRAP_NS = 3000, CALL_NS_MAX = 200000, FEW_MAPPINGS = 12 };

_Thread_local _Atomic uint64_t process_postponed_signals;

void process_deliver_postponed(void)
{
    REQUIRE(false, "signals are not simulated");
}

int process_attach(const struct process_hooks *hooks)
{
    this_rank()->hooks = *hooks;
    return DSM_OK;
}

void process_detach(void)
{
    this_rank()->hooks = (struct process_hooks){0};
}

struct instruction process_faulting_instruction(void)
{
    return (struct instruction){0};
}

bool process_step(void (*after)(void))
{
    (void)after;
    return false;
}

struct helper {
    void *(*run)(void *argument);
    void *argument;
};

static void run_helper(void *context)
{
    const struct helper *helper = context;
    helper->run(helper->argument);
}

int process_spawn(pthread_t *thread, const char *name, void *(*run)(void *), void *argument)
{
    (void)name;
    struct helper *helper = allocate(sizeof *helper);
    *helper = (struct helper){run, argument};
    *thread = (pthread_t)thread_start(this_process(), run_helper, helper);
    return 0;
}

void process_scan(const struct process_scan *scan)
{
    struct sim_rank *self = this_rank();
    self->process.frozen = true;
    for (size_t i = 0; i < ROOTS_MAX; i++)
        if (self->roots[i])
            scan->words(scan->context, &(uintptr_t){(uintptr_t)self->roots[i]}, 1);
    scan->while_stopped(scan->context);
    self->process.frozen = false;
}

/* A rank's program has one thread. */
void process_run_alone(void (*call)(void *context), void *context)
{
    call(context);
}

pid_t process_thread_id(void)
{
    return 1;
}

bool process_is_idle(enum thread_role (*role_of)(pid_t tid), uint64_t *stamp)
{
    *stamp = 0;
    return role_of(process_thread_id()) != THREAD_IS_FREE;
}

intptr_t process_park(intptr_t (*call)(uintptr_t), uintptr_t argument)
{
    return call(argument);
}

/* Pages beyond the table have no guards, and `translate` refuses a plain access to them. */
static size_t count_guarded(uint64_t offset, uint64_t size)
{
    return min_u64(page_at(offset + size), GUARDED_PAGES_MAX) -
           min_u64(page_at(offset), GUARDED_PAGES_MAX);
}

static bool map(uint64_t offset, uint64_t size, bool is_copy, enum access access)
{
    size_t count = count_guarded(offset, size);
    if (count == 0)
        return true;
    memset(this_rank()->guards + page_at(offset), (int)access, count);
    memset(this_rank()->maps_copy + page_at(offset), is_copy, count);
    return true;
}

static bool guard(uint64_t offset, uint64_t size, bool is_copy, enum access access)
{
    size_t count = count_guarded(offset, size);
    REQUIRE(count == 0 || !memchr(this_rank()->maps_copy + page_at(offset), !is_copy, count),
            "takes a page of %s for one of the other", is_copy ? "its view" : "the node's copy");
    return map(offset, size, is_copy, access);
}

static bool set_guards(struct trap *trap, uint64_t offset, uint64_t size, enum access from,
                       enum access to)
{
    (void)trap;
    (void)from;
    return guard(offset, size, false, to);
}

static bool reset_guards(struct trap *trap, uint64_t offset, uint64_t size)
{
    return set_guards(trap, offset, size, ACCESS_WRITE, ACCESS_NONE);
}

static bool map_view(struct trap *trap, uint64_t offset, uint64_t size, enum access access)
{
    (void)trap;
    return map(offset, size, false, access);
}

__typeof__(trap_try_map_other) __wrap_trap_try_map_other;
__typeof__(trap_try_protect_uncounted) __wrap_trap_try_protect_uncounted;

bool __wrap_trap_try_map_other(const struct trap *trap, uint64_t offset, uint64_t size,
                               uint64_t in_file)
{
    (void)trap;
    REQUIRE(in_file == file_array_copies(&rank.store) + offset, "maps another part of the file");
    return map(offset, size, true, ACCESS_NONE);
}

bool __wrap_trap_try_protect_uncounted(const struct trap *trap, uint64_t offset, uint64_t size,
                                       enum access access)
{
    (void)trap;
    spend(SYSTEM_CALL_NS);
    return guard(offset, size, true, access);
}

__typeof__(trap_open) __wrap_trap_open;
__typeof__(trap_close) __wrap_trap_close;

int __wrap_trap_open(struct trap *trap, const char *backend, uintptr_t base, uint64_t size,
                     int file, uint64_t file_offset, char *description, size_t description_size)
{
    static const struct trap_backend simulated = {
        .name = "simulated", .set = set_guards, .remap = map_view, .reset = reset_guards};
    (void)backend;
    (void)file;
    (void)file_offset;
    snprintf(description, description_size, "%s", simulated.name);
    *trap = (struct trap){
        .backend = &simulated, .base = base, .size = size, .fd = -1, .read_open_leaks = one_in(2)};
    trap->changes_max = trap->changes_left =
        !cluster.config.options.keep_going && one_in(8) ? FEW_MAPPINGS : UINT16_MAX;
    return DSM_OK;
}

void __wrap_trap_close(struct trap *trap)
{
    trap->backend = NULL;
}

/* Returns where the bytes from `shared` to the end of its page are. */
static uint8_t *translate(const void *shared, enum access access)
{
    struct sim_rank *self = this_rank();
    uint64_t offset = offset_of_address(shared);
    REQUIRE(page_at(offset) < GUARDED_PAGES_MAX, "the program touches %p", shared);
    while (self->guards[page_at(offset)] < access) {
        spend(TRAP_NS);
        if (self->hooks.fault((uintptr_t)shared, access == ACCESS_WRITE ? FAULT_WRITE : FAULT_READ))
            continue;
        /* Nothing keeps a banned rank's objects alive. */
        REQUIRE(is_banned(self), "the program crashes: %s", self->process.last_words);
        sim_exit(1);
    }
    return self->maps_copy[page_at(offset)]
               ? descriptor_at(rank.store.fd)->bytes + file_array_copies(&rank.store) + offset
               : view.alias + offset;
}

static size_t part_in_page(const void *shared, size_t size)
{
    return min_u64(size, view.page_bytes - within_page((uintptr_t)shared));
}

void shared_load(void *to, const void *shared, size_t size, unsigned flags)
{
    if (flags & DSM_DECLARED) {
        must(dsm_load(to, shared, size));
        return;
    }
    for (size_t done = 0, part; done < size; done += part) {
        const uint8_t *at = (const uint8_t *)shared + done;
        part = part_in_page(at, size - done);
        memcpy((uint8_t *)to + done, translate(at, ACCESS_READ), part);
    }
}

void shared_store(void *shared, const void *from, size_t size, unsigned flags)
{
    if (flags & DSM_DECLARED) {
        must(dsm_store(shared, from, size));
        return;
    }
    for (size_t done = 0, part; done < size; done += part) {
        const uint8_t *at = (const uint8_t *)shared + done;
        part = part_in_page(at, size - done);
        memcpy(translate(at, ACCESS_WRITE), (const uint8_t *)from + done, part);
    }
}

static void run_call(const void *shared, size_t size, enum access access)
{
    const struct sim_rank *self = this_rank();
    uint64_t offset = offset_of_address(shared);
    self->hooks.open((uintptr_t)shared, size, access == ACCESS_WRITE);
    sleep_for(random_duration(CALL_NS_MAX));
    for (uint64_t number = page_at(offset); number <= page_at(offset + size - 1); number++)
        REQUIRE(self->guards[number] >= access, "a system call on %p gets EFAULT", shared);
}

void kernel_load(void *to, const void *shared, size_t size)
{
    run_call(shared, size, ACCESS_READ);
    shared_load(to, shared, size, 0);
    this_rank()->hooks.release(1);
}

void kernel_store(void *shared, const void *from, size_t size)
{
    run_call(shared, size, ACCESS_WRITE);
    shared_store(shared, from, size, 0);
    this_rank()->hooks.release(1);
}
