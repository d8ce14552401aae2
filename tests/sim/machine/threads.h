/* Simulated processes and threads: coroutines that take turns in order of a simulated clock.
 *
 * The runtime is compiled to call in here at every basic block. That is what moves a thread's
 * clock, and where it can be preempted, stopped or killed. */
#ifndef TESTS_SIM_MACHINE_THREADS_H
#define TESTS_SIM_MACHINE_THREADS_H

#include "dsm/base/error.h"
#include "dsm/base/memory.h"
#include "dsm/base/options.h"

#define NO_HOST JOB_NODES_MAX

struct thread;

struct process {
    char name[24];
    uint32_t host;
    uint8_t *globals; /* of the runtime; NULL for a process that uses none */
    bool dead;
    bool was_killed;
    bool frozen; /* must not be preempted */
    uint64_t stopped_until_ns;
    void (*ended)(struct process *process);
    char last_words[ERROR_TEXT_MAX];
};

struct schedule {
    uint64_t seed;
    uint64_t slice_blocks; /* at most */
    uint64_t pause_ns_max; /* of a preempted thread; 0 gives each thread a core of its own */
    uint64_t limit_ns;
    uint64_t limit_blocks; /* of all threads, since spinning takes little simulated time; or 0 */
    /* After each slice. Returns how long the next may be at most. It may end or stop processes. */
    uint64_t (*sliced)(struct process *process);
};

struct ending {
    char failure[1024]; /* "" if there was none */
    uint64_t digest;    /* of who ran when */
    uint64_t elapsed_ns;
};

/* Runs until `direct` returns or something fails, then frees all that the run allocated. */
struct ending simulate(const struct schedule *schedule, void (*direct)(void *unused));
_Noreturn void sim_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
#define REQUIRE(condition, ...) ((condition) ? (void)0 : sim_fail(__VA_ARGS__))

uint64_t random_below(uint64_t limit);
/* As often short as long. */
uint64_t random_duration(uint64_t limit_ns);

static inline bool one_in(uint64_t count)
{
    return random_below(count) == 0;
}

void process_init(struct process *process, const char *role, uint32_t number, uint32_t host,
                  bool has_globals);
/* With a copy of the calling process's globals. */
void process_init_child(struct process *child);
/* Does not return if it is the caller's own. */
void process_end(struct process *process, bool killed);
struct process *this_process(void);

struct thread *thread_start(struct process *process, void (*run)(void *argument), void *argument);
void thread_join(struct thread *thread);

uint64_t now_ns(void);
void spend(uint64_t duration_ns);
void end_slice_within(uint64_t blocks);
void sleep_for(uint64_t duration_ns);
/* Until the deadline, or a wake for that channel. */
void sleep_on(const void *channel, uint64_t deadline_ns);
/* The first `count` of the host's threads that sleep on the channel go on at `at_ns`. */
void wake(uint32_t host, const void *channel, int count, uint64_t at_ns);
/* Until another thread of the host has done something, or for a while. */
void spin(void);

#endif
