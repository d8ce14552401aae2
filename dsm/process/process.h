/* What the runtime needs from the process that it lives in: its faults, its calls into libc, and
 * the words that its threads hold. Knows nothing of pages or transactions. */
#ifndef DSM_PROCESS_PROCESS_H
#define DSM_PROCESS_PROCESS_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

enum fault_access { FAULT_UNKNOWN, FAULT_READ, FAULT_WRITE };

struct process_hooks {
    uintptr_t start;
    size_t size;
    /* A SIGSEGV or SIGBUS on data inside the range. Returns false to pass it on to the program.
     * The hook runs with errno saved, and every signal blocked but the one that stops threads. */
    bool (*fault)(uintptr_t address, enum fault_access access);
    /* The kernel is about to read or write this part of the range. The program's signal handlers
     * wait until the hook returns. No hook can be cancelled. */
    void (*open)(uintptr_t address, size_t size, bool for_writing);
    /* The same for an object on which a thread may sleep. The kernel finds a process-shared futex
     * by its page, so that must stay the same memory. May be NULL, and then `open` serves. */
    void (*open_futex)(uintptr_t address, size_t size, bool for_writing);
    /* The kernel is done with the last `count` parts that this thread had opened. May be NULL. */
    void (*release)(size_t count);
    /* Whether the calling thread is at work in the runtime. If so, the program's signal handlers
     * wait until the thread calls process_deliver_signals. Nor is a redirected call a
     * cancellation point then. Runs in a handler. May be NULL. */
    bool (*is_busy)(void);
    /* The most that should be open for one call, where the call can be split. May be NULL. */
    size_t (*part_bytes)(void);
};

extern _Thread_local _Atomic uint64_t process_postponed_signals
    __attribute__((visibility("hidden")));
void process_deliver_postponed(void);

/* For a thread that has just ceased to be busy. Handlers may run in it, and may jump out of it. */
static inline void process_deliver_signals(void)
{
    atomic_signal_fence(memory_order_seq_cst);
    if (__builtin_expect(
            atomic_load_explicit(&process_postponed_signals, memory_order_relaxed) != 0, 0))
        process_deliver_postponed();
}

/* Takes over the signals and redirects libc calls. Handlers that the program installed before, or
 * installs later, still get what is not ours. Failures go through fail(). Most of the work is done
 * when the library is loaded, so that threads started before this call are covered too. */
int process_attach(const struct process_hooks *hooks);
/* The hooks are called no more. Attaching again is allowed. */
void process_detach(void);

struct instruction {
    uintptr_t address;
    bool is_in_libc;
};

/* In the fault hook: the instruction that trapped. */
struct instruction process_faulting_instruction(void);
/* In the fault hook: asks for `after` to run, like that hook, once the instruction is done. Returns
 * whether this thread can be stepped. */
bool process_step(void (*after)(void));

/* Starts a thread of the runtime: it gets no signals, and is neither stopped nor scanned.
 * Works before process_attach too. */
int process_spawn(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);

struct process_scan {
    void *context;
    /* Neither callback may allocate or take a lock that a stopped thread could hold. `words` gets
     * only the words that point into the range or at its end. */
    void (*words)(void *context, const uintptr_t *words, size_t count);
    void (*while_stopped)(void *context);
};

/* From a thread of the runtime: stops the program's threads, passes their registers, stacks and
 * thread-locals and the globals to `words`, calls `while_stopped`, and lets them go on. The
 * program notices nothing: no sleep ends early and no call fails with EINTR. */
void process_scan(const struct process_scan *scan);

/* Runs `call` while the program's other threads are stopped as in a scan, and under its rules.
 * Those that are parked or wait in a redirected call go on. */
void process_run_alone(void (*call)(void *context), void *context);

pid_t process_thread_id(void);

enum thread_role {
    THREAD_IS_FREE,
    THREAD_WAITS,    /* in the runtime, for something that the caller knows */
    THREAD_MAY_JUMP, /* likewise, but a signal handler may end the wait */
};

/* From one thread of the runtime: whether each of the program's threads sleeps in the runtime, or
 * where only another of them can wake it, with no timer set whose handler could. If `*stamp` is the
 * same after two calls, no free thread has run between them. */
bool process_is_idle(enum thread_role (*role_of)(pid_t tid), uint64_t *stamp);

/* Runs `call(argument)`. Meanwhile a scan does not interrupt this thread, and takes only its
 * callee-saved registers and the stack above this call. The return waits for a scan in progress.
 * Calls may nest; the outermost counts. */
intptr_t process_park(intptr_t (*call)(uintptr_t), uintptr_t argument);

/* Defines the exported function `name`, of at most one integer argument, as process_park of
 * `call` with no frame of its own, so that no stale word of the runtime's is taken for a root.
 * `call` is a hidden global function of the type that process_park takes. */
#if defined(__x86_64__)
#define PROCESS_PARKED_ENTRY(name, call)                                                           \
    __asm__(".pushsection .text\n.globl " #name "\n.type " #name ", @function\n" #name ":\n"       \
            ".cfi_startproc\nendbr64\nmov %rdi, %rsi\nlea " #call "(%rip), %rdi\n"                 \
            "jmp process_park\n.cfi_endproc\n.size " #name ", .-" #name "\n.popsection")
#elif defined(__aarch64__)
#define PROCESS_PARKED_ENTRY(name, call)                                                           \
    __asm__(".pushsection .text\n.globl " #name "\n.type " #name ", %function\n" #name ":\n"       \
            ".cfi_startproc\nmov x1, x0\nadrp x0, " #call "\nadd x0, x0, :lo12:" #call "\n"        \
            "b process_park\n.cfi_endproc\n.size " #name ", .-" #name "\n.popsection")
#else
#error "txdsm runs on x86-64 and AArch64"
#endif

#endif
