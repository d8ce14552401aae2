/* Nothing here takes the loader's lock, or any of libc's: a stopped thread may hold it. */
#include "dsm/process/scan.h"

#include "dsm/base/error.h"
#include "dsm/process/actions.h"
#include "dsm/process/masks.h"
#include "dsm/process/procfs.h"
#include "dsm/process/stacks.h"
#include "dsm/process/stop.h"
#include "dsm/process/threads.h"
#include "dsm/process/variables.h"
#include "dsm/process/words.h"

#include <unistd.h>

static pthread_mutex_t scan_lock = PTHREAD_MUTEX_INITIALIZER;

void scan_after_fork(void)
{
    pthread_mutex_init(&scan_lock, NULL);
}

void scan_register_threads(void)
{
    size_t registered = 0, count;
    for (size_t i = 0; i < tasks_count(); i++) {
        const pid_t tid = tasks_at(i)->tid;
        registered += tid != 0 && tasks_is_alive(tid);
    }
    if (procfs_thread_count() <= registered)
        return;
    pthread_mutex_lock(&scan_lock);
    /* A handler would wait for the end of this very scan. */
    const uint64_t mask = masks_change_real(SIG_BLOCK, ~RESERVED_SIGNALS);
    stop_threads(&count);
    stop_release();
    pthread_mutex_unlock(&scan_lock);
    masks_change_real(SIG_SETMASK, mask);
}

/* The kernel tells a sleeping thread's stack pointer and the arguments of its system call. */
static void scan_unresponsive(struct stop_entry *entry)
{
    const pid_t tid = stop_tid(entry);
    struct kernel_call call;
    const uintptr_t sp = procfs_kernel_call(tid, &call) ? call.sp : 0;
    words_scan((uintptr_t)call.arguments, (uintptr_t)&call.sp);
    if (entry->task) {
        stacks_scan(entry->task, sp, RED_ZONE_BYTES);
        return;
    }
    entry->thread_pointer = procfs_thread_pointer(tid);
    struct task unregistered = {.is_initial = tid == getpid(),
                                .thread_pointer = entry->thread_pointer,
                                .stack_floor = UINTPTR_MAX};
    if (unregistered.thread_pointer)
        stacks_scan(&unregistered, sp, RED_ZONE_BYTES);
    else if (sp)
        stacks_scan_foreign(sp);
}

static void scan_thread(struct stop_entry *entry)
{
    struct task *task = entry->task;
    const enum stop_state state = stop_state(entry);
    entry->thread_pointer = task && state != STOP_IGNORED ? task->thread_pointer : 0;
    if (state == STOP_UNRESPONSIVE) {
        scan_unresponsive(entry);
    } else if (task && state != STOP_IGNORED) {
        words_set_fake_stack(task->fake_stack);
        if (state == STOP_PARKED) {
            stacks_scan(task, entry->park_frame, 0);
        } else {
            machine_scan_registers(entry->context, words_scan);
            stacks_scan(task, machine_sp(entry->context), RED_ZONE_BYTES);
        }
        words_set_fake_stack(NULL);
    }
}

static void warn_if_unresponsive(const struct stop_entry *entries, size_t count)
{
    static bool has_warned;
    for (size_t i = 0; i < count && !has_warned; i++) {
        has_warned = stop_state(&entries[i]) == STOP_UNRESPONSIVE;
        if (has_warned)
            warn_user(
                "thread %d does not answer signal %d, so its registers are not roots. Do not block "
                "that signal by a raw system call, or else pin the objects that the thread uses.",
                stop_tid(&entries[i]), STOP_SIGNAL);
    }
}

void process_scan(const struct process_scan *scan)
{
    actions_adopt_faults(); /* machine_peek must find our handlers there */
    pthread_mutex_lock(&scan_lock);
    words_begin(scan);
    size_t count;
    struct stop_entry *entries = stop_threads(&count);
    threads_scan_in_flight(words_scan);
    for (size_t i = 0; i < count; i++)
        scan_thread(&entries[i]);
    variables_scan(entries, count);
    if (scan->while_stopped)
        scan->while_stopped(scan->context);
    stop_release();
    warn_if_unresponsive(entries, count);
    pthread_mutex_unlock(&scan_lock);
}

struct lone_call {
    void (*call)(void *context);
    void *context;
};

static intptr_t run_alone(uintptr_t argument)
{
    const struct lone_call *lone = (const struct lone_call *)argument;
    actions_adopt_faults();
    pthread_mutex_lock(&scan_lock);
    size_t count;
    stop_threads(&count);
    lone->call(lone->context);
    stop_release();
    pthread_mutex_unlock(&scan_lock);
    return 0;
}

/* It parks first, or else each redirected call in it would wait for the stop to end. */
void process_run_alone(void (*call)(void *context), void *context)
{
    process_park(run_alone, (uintptr_t) & (struct lone_call){call, context});
}
