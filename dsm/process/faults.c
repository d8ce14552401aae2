#include "dsm/process/faults.h"

#include "dsm/process/actions.h"
#include "dsm/process/guarded.h"
#include "dsm/process/machine.h"
#include "dsm/process/masks.h"
#include "dsm/process/park.h"

#include <errno.h>

_Thread_local ucontext_t *faults_context;

struct trap {
    struct task *task;
    ucontext_t *context;
    uintptr_t address;
    enum fault_access access;
    bool handled;
};

static bool is_trap(struct trap *trap, const siginfo_t *info, ucontext_t *context)
{
    *trap = (struct trap){.context = context, .address = (uintptr_t)info->si_addr};
    if (info->si_code <= 0 || !guarded_contains(trap->address) ||
        !machine_data_access(context, trap->address, &trap->access))
        return false;
    trap->task = park_self_in_handler(context);
    return true;
}

static void call_hook(struct trap *trap)
{
    const int saved_errno = errno;
    struct task *task = trap->task;
    const uintptr_t frame = park_suspend(task);
    faults_context = trap->context;
    trap->handled = guarded_fault(trap->address, trap->access);
    park_resume(task, frame);
    errno = saved_errno;
}

static void call_hook_stoppably(void *argument)
{
    struct trap *trap = argument;
    struct task *task = trap->task;
    task->trap_context = trap->context;
    masks_change_real(SIG_UNBLOCK, SIGNAL_BIT(STOP_SIGNAL));
    call_hook(trap);
    masks_change_real(SIG_BLOCK, SIGNAL_BIT(STOP_SIGNAL));
    task->trap_context = NULL;
}

static void decline(int number, siginfo_t *info, ucontext_t *context)
{
    if (info->si_code <= 0 || !machine_fail_peek(context))
        actions_pass_on(number, info, context);
}

void faults_on_signal(int number, siginfo_t *info, void *context)
{
    struct trap trap;
    if (is_trap(&trap, info, context)) {
        const uint64_t believed = masks_put_off_urgent();
        call_hook(&trap);
        masks_believe(believed);
    }
    if (!trap.handled)
        decline(number, info, context);
}

static bool is_on_signal_stack(const ucontext_t *context, uintptr_t address)
{
    return address - (uintptr_t)context->uc_stack.ss_sp < context->uc_stack.ss_size;
}

/* The program sized its signal stack for its own handler, not for the hook and a scan's signal
 * frame on top. So a trap goes back to the stack that it came from. */
void faults_on_signal_stack(int number, siginfo_t *info, void *context)
{
    struct trap trap;
    if (is_trap(&trap, info, context)) {
        const uint64_t believed = masks_put_off_urgent();
        const uintptr_t sp = machine_sp(context);
        if (is_on_signal_stack(context, (uintptr_t)context) && !is_on_signal_stack(context, sp))
            machine_call_on_stack(call_hook_stoppably, &trap, sp - RED_ZONE_BYTES);
        else
            call_hook_stoppably(&trap);
        masks_believe(believed);
    }
    if (!trap.handled)
        decline(number, info, context);
}
