#include "tests/support/calls.h"

#include "tests/support/filters.h"
#include "tests/support/job.h"

#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

/* Shared with the process that counts. */
static struct watch {
    long number;
    void (*step)(void);
    uint64_t warm_ups;
    uint64_t steps;
    _Atomic int listener;
    _Atomic bool is_counting;
    _Atomic uint64_t calls;
} * watch;

static void *step_under_watch(void *unused)
{
    int listener = filter_report_every_call();
    if (listener < 0)
        skip_case("this kernel cannot report system calls through seccomp");
    watch->listener = listener;
    for (uint64_t i = 0; i < watch->warm_ups + watch->steps; i++) {
        watch->is_counting = i >= watch->warm_ups;
        watch->step();
    }
    /* One call of the test's own shows that they are counted. */
    syscall(SYS_write, -1, "", 0);
    watch->is_counting = false;
    return unused;
}

static void count_call(int number)
{
    bool counts = watch->number == EVERY_CALL || number == watch->number;
    if (counts && watch->is_counting && watch->calls++ < 10)
        dprintf(STDERR_FILENO, "counted system call %d\n", number);
}

/* A process, not a thread, because the collector may stop every thread at once. */
static pid_t start_counting(void)
{
    pid_t pid = (pid_t)syscall(SYS_clone, CLONE_FILES | SIGCHLD, 0, 0, 0, 0);
    CHECK(pid >= 0);
    if (pid > 0)
        return pid;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    while (!watch->listener)
        usleep(1000);
    for (;;)
        filter_pass_call(watch->listener, count_call);
}

uint64_t calls_in_steps(long number, void (*step)(void), uint64_t warm_ups, uint64_t steps)
{
    CHECK(number == EVERY_CALL || number == SYS_write);
    watch = mmap(NULL, sizeof *watch, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(watch != MAP_FAILED);
    *watch = (struct watch){.number = number, .step = step, .warm_ups = warm_ups, .steps = steps};
    pid_t counting = start_counting();
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, step_under_watch, NULL));
    CHECK_OK(pthread_join(thread, NULL));
    CHECK_OK(kill(counting, SIGKILL));
    CHECK_EQ(waitpid(counting, NULL, 0), counting);
    uint64_t calls = watch->calls;
    CHECK_OK(munmap(watch, sizeof *watch));
    CHECK_LE(1, calls);
    return calls - 1;
}
