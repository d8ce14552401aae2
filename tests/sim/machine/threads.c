#include "tests/sim/machine/threads.h"

#include "dsm/rank/rank.h"
#include "tests/sim/machine/agenda.h"
#include "tests/sim/machine/coroutine.h"
#include "tests/sim/machine/memory.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

/* The linker gathers the rank's globals and all thread-locals here, and each switch swaps them. */
extern uint8_t __start_sim_globals[], __stop_sim_globals[];
extern uint8_t __start_sim_locals[], __stop_sim_locals[];
#define GLOBALS_BYTES ((size_t)(__stop_sim_globals - __start_sim_globals))
#define LOCALS_BYTES ((size_t)(__stop_sim_locals - __start_sim_locals))

enum { BLOCK_NS = 1, RELAX_NS = 30, RELAXES_A_SPIN = 96, IDLE_SPIN_BLOCKS = 600 };
/* What a switch of threads costs the simulator. */
enum { SWITCH_BLOCKS = 200 };
#define START_NS SECOND
#define SPIN_NS (40 * MICROSECOND)

struct thread {
    struct process *process;
    struct coroutine coroutine;
    void (*run)(void *argument);
    void *argument;
    uint8_t *locals;
    const void *channel;
    uint64_t clock_ns;
    uint64_t due_ns;
    uint64_t appointment; /* its number; earlier ones are void */
    uint64_t blocks;      /* since it last slept */
    unsigned relaxes;
    bool finished;
};

struct host {
    ARRAY(struct thread *) threads;
};

static struct machine {
    struct schedule schedule;
    struct ending ending;
    struct agenda agenda;
    struct host hosts[NO_HOST + 1];
    struct thread *running;
    struct process *loaded; /* whose globals are in place */
    uint8_t *first_globals;
    size_t threads;
    uint64_t random_state;
    uint64_t granted;
    uint64_t blocks; /* that the run has cost */
} machine;

static uint64_t fuel = NEVER; /* blocks left in this slice */

uint64_t random_below(uint64_t limit)
{
    return hash_u64(++machine.random_state) % limit;
}

uint64_t random_duration(uint64_t limit_ns)
{
    return random_below((limit_ns >> random_below(12)) + 1);
}

struct process *this_process(void)
{
    return machine.running->process;
}

uint64_t now_ns(void)
{
    return machine.running->clock_ns + (machine.granted - fuel) * BLOCK_NS;
}

void spend(uint64_t duration_ns)
{
    machine.running->clock_ns += duration_ns;
}

static void grant(uint64_t blocks)
{
    machine.running->clock_ns = now_ns();
    machine.running->blocks += machine.granted - fuel;
    machine.blocks += machine.granted - fuel;
    machine.granted = fuel = blocks;
}

void end_slice_within(uint64_t blocks)
{
    grant(min_u64(fuel, 1 + random_below(blocks)));
}

static bool has_spun(void)
{
    return machine.schedule.limit_blocks && machine.blocks > machine.schedule.limit_blocks;
}

static void book(struct thread *thread, uint64_t at_ns)
{
    thread->due_ns = max_u64(at_ns, thread->clock_ns);
    thread->appointment = at_ns == NEVER ? 0 : agenda_add(&machine.agenda, thread->due_ns, thread);
}

void sleep_on(const void *channel, uint64_t deadline_ns)
{
    struct thread *thread = machine.running;
    int cause = errno;
    grant(fuel);
    thread->channel = channel;
    book(thread, deadline_ns);
    coroutine_leave(&thread->coroutine);
    errno = cause;
}

void sleep_for(uint64_t duration_ns)
{
    sleep_on(NULL, now_ns() + duration_ns);
}

void wake(uint32_t host, const void *channel, int count, uint64_t at_ns)
{
    for (size_t i = 0; count > 0 && i < machine.hosts[host].threads.count; i++) {
        struct thread *thread = machine.hosts[host].threads.items[i];
        if (thread->channel != channel || thread->process->dead)
            continue;
        if (at_ns < thread->due_ns)
            book(thread, at_ns);
        /* Whoever asks for a few means a few that nobody has woken yet. */
        if (count < INT32_MAX)
            thread->channel = NULL;
        count -= count < INT32_MAX;
    }
}

void spin(void)
{
    sleep_on(&machine.hosts[this_process()->host], now_ns() + SPIN_NS);
}

void sim_relax(void); /* prelude.h puts it in place of cpu_relax */
void sim_relax(void)
{
    spend(RELAX_NS);
    if (++machine.running->relaxes == RELAXES_A_SPIN)
        spin();
}

static _Noreturn void leave_for_good(void)
{
    for (;;)
        sleep_on(NULL, NEVER);
}

void sim_fail(const char *format, ...)
{
    char *failure = machine.ending.failure;
    int used = snprintf(failure, sizeof machine.ending.failure,
                        "%s at %" PRIu64 " us: ", this_process()->name,
                        (uint64_t)((now_ns() - START_NS) / MICROSECOND));
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(failure + used, sizeof machine.ending.failure - (size_t)used, format, arguments);
    va_end(arguments);
    leave_for_good();
}

/* Outside the rank's lock, a program's addresses may be in registers, where no scan looks here. */
__attribute__((noinline)) static void end_slice(void)
{
    const struct schedule *schedule = &machine.schedule;
    struct process *process = this_process();
    grant(NEVER);
    REQUIRE(!has_spun(), "no progress: the job spins");
    uint64_t most = schedule->sliced ? schedule->sliced(process) : NEVER;
    grant(1 + random_below(min_u64(most, schedule->slice_blocks)));
    if (process->frozen || (process->globals && !rank_lock_is_mine))
        return;
    bool pauses = schedule->pause_ns_max > 0 && most == NEVER && one_in(4);
    if (pauses || agenda_next_ns(&machine.agenda) < now_ns() ||
        process->stopped_until_ns > now_ns())
        sleep_for(pauses ? random_duration(schedule->pause_ns_max) : 0);
}

void __sanitizer_cov_trace_pc(void);
void __sanitizer_cov_trace_pc(void)
{
    if (unlikely(--fuel == 0))
        end_slice();
}

void process_init(struct process *process, const char *role, uint32_t number, uint32_t host,
                  bool has_globals)
{
    *process = (struct process){.host = host};
    snprintf(process->name, sizeof process->name, "%s %u", role, number);
    if (has_globals)
        process->globals = memcpy(allocate(GLOBALS_BYTES), machine.first_globals, GLOBALS_BYTES);
}

void process_init_child(struct process *child)
{
    process_init(child, "child", 0, this_process()->host, true);
    memcpy(child->globals, __start_sim_globals, GLOBALS_BYTES);
}

void process_end(struct process *process, bool killed)
{
    if (!process->dead) {
        process->dead = true;
        process->was_killed = killed;
        if (process->ended)
            process->ended(process);
    }
    if (process == this_process())
        leave_for_good();
}

static void run_thread(void)
{
    struct thread *thread = machine.running;
    thread->run(thread->argument);
    thread->finished = true;
    wake(thread->process->host, thread, INT32_MAX, now_ns());
    leave_for_good();
}

struct thread *thread_start(struct process *process, void (*run)(void *argument), void *argument)
{
    struct thread *thread = allocate(sizeof *thread);
    *thread = (struct thread){.process = process,
                              .run = run,
                              .argument = argument,
                              .locals = allocate_zeroed(LOCALS_BYTES)};
    coroutine_init(&thread->coroutine, machine.threads++, run_thread);
    *array_push(&machine.hosts[process->host].threads) = thread;
    book(thread, machine.running ? now_ns() : START_NS);
    return thread;
}

void thread_join(struct thread *thread)
{
    while (!thread->finished)
        sleep_on(thread, NEVER);
}

static void load_globals(struct process *process)
{
    if (!process->globals || process == machine.loaded)
        return;
    if (machine.loaded)
        memcpy(machine.loaded->globals, __start_sim_globals, GLOBALS_BYTES);
    memcpy(__start_sim_globals, process->globals, GLOBALS_BYTES);
    machine.loaded = process;
}

static void resume(struct thread *thread)
{
    struct process *process = thread->process;
    const struct host *host = &machine.hosts[process->host];
    bool was_spinning = thread->channel == host;
    thread->clock_ns = thread->due_ns;
    thread->channel = NULL;
    thread->blocks = thread->relaxes = 0;
    machine.ending.digest = hash_u64(machine.ending.digest + thread->clock_ns + process->host);
    machine.running = thread;
    machine.blocks += SWITCH_BLOCKS;
    load_globals(process);
    memcpy(__start_sim_locals, thread->locals, LOCALS_BYTES);
    coroutine_enter(&thread->coroutine);
    memcpy(thread->locals, __start_sim_locals, LOCALS_BYTES);
    /* Two idle spinners must not keep each other awake. */
    if (!was_spinning || thread->channel != host || thread->blocks > IDLE_SPIN_BLOCKS) {
        const void *channel = thread->channel;
        thread->channel = NULL;
        wake(process->host, host, INT32_MAX, thread->clock_ns);
        thread->channel = channel;
    }
}

static void run_until_over(const struct thread *director)
{
    struct ending *ending = &machine.ending;
    while (!director->finished && !ending->failure[0]) {
        if (agenda_next_ns(&machine.agenda) > START_NS + machine.schedule.limit_ns) {
            snprintf(ending->failure, sizeof ending->failure, "no progress: %s",
                     machine.agenda.heap.count ? "the time is up" : "every thread sleeps");
            return;
        }
        struct appointment next = agenda_take(&machine.agenda);
        struct thread *thread = next.subject;
        if (next.number != thread->appointment || thread->process->dead)
            continue;
        if (next.at_ns < thread->process->stopped_until_ns)
            book(thread, thread->process->stopped_until_ns);
        else
            resume(thread);
        ending->elapsed_ns = next.at_ns - START_NS;
    }
}

struct ending simulate(const struct schedule *schedule, void (*direct)(void *unused))
{
    machine = (struct machine){.schedule = *schedule, .random_state = hash_u64(~schedule->seed)};
    machine.granted = fuel = schedule->slice_blocks;
    machine.first_globals = memcpy(allocate(GLOBALS_BYTES), __start_sim_globals, GLOBALS_BYTES);
    struct process director;
    process_init(&director, "director", 0, NO_HOST, false);
    run_until_over(thread_start(&director, direct, NULL));
    memcpy(__start_sim_globals, machine.first_globals, GLOBALS_BYTES);
    machine.running = NULL;
    fuel = NEVER;
    memory_end_run();
    return machine.ending;
}
