/* Guards by the kernel module. Their states lie in a touch log that it shares with this process, so
 * giving access is a store, and only taking it away is a call. */
#include "dsm/trap/kmod.h"

#include "dsm/base/error.h"
#include "dsm/base/event_count.h"
#include "dsm/base/memory.h"
#include "net/base/descriptor.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

enum { BUSY_SPINS = 1000 };

static const _Atomic uint32_t always_closed = 1;
static const _Atomic uint32_t *gate = &always_closed;

void kmod_set_gate(const _Atomic uint32_t *word)
{
    gate = word;
}

static int refuse(const char *step)
{
    const char *advice = "--trap auto works without it";
    if (errno == EPROTO)
        advice = "Build and load the module of this version of txdsm";
    else if (errno == ENOENT)
        advice = "Load txdsm.ko, or use --trap auto";
    else if (errno == EACCES)
        advice = "Join the group that owns it, or use --trap auto";
    else if (errno == EAGAIN)
        advice =
            "After mlockall with MCL_FUTURE it needs a larger `ulimit -l`; --trap auto does not";
    return fail(DSM_EIO, "the kernel module's " TXDSM_DEVICE " is not usable here (%s: %s). %s.",
                step, strerror(errno), advice);
}

static int attach_touch_log(struct trap *trap, int touch_log_file)
{
    uint64_t touch_log_bytes = TXDSM_STATES_AT + (trap->size >> trap->page_shift);
    if (ftruncate(touch_log_file, (off_t)touch_log_bytes) != 0)
        return refuse("sizing its touch log");
    void *touch_log = sparse_map_file(NULL, touch_log_bytes, PROT_READ | PROT_WRITE, touch_log_file,
                                      0, "the kernel module's touch log");
    if (!touch_log)
        return DSM_ENOMEM;
    trap->touch_log = touch_log;
    trap->touch_log_bytes = touch_log_bytes;
    madvise(touch_log, touch_log_bytes, MADV_DONTFORK);
    /* They are sealed so already, unless vm.memfd_noexec is set. */
    fcntl(touch_log_file, F_ADD_SEALS, F_SEAL_SEAL);
    fcntl(trap->file, F_ADD_SEALS, F_SEAL_SEAL);
    const struct txdsm_attach request = {.version = TXDSM_ABI_VERSION,
                                         .view_fd = trap->file,
                                         .touch_log_fd = touch_log_file,
                                         .view_offset = trap->file_offset,
                                         .view_bytes = trap->size,
                                         .gate = (uintptr_t)gate};
    if (ioctl(trap->fd, TXDSM_ATTACH, &request) != 0)
        return refuse("attaching the heap");
    if (mmap((void *)trap->base, trap->size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED,
             trap->fd, 0) == MAP_FAILED)
        return refuse("mapping the heap");
    return DSM_OK;
}

static int attach(struct trap *trap)
{
    trap->fd = DESCRIPTOR(open(TXDSM_DEVICE, O_RDWR | O_CLOEXEC));
    if (trap->fd < 0)
        return refuse("opening it");
    int touch_log_file = DESCRIPTOR(memfd_create("txdsm-touch-log", MFD_CLOEXEC));
    if (touch_log_file < 0)
        return refuse("making its touch log");
    int result = attach_touch_log(trap, touch_log_file);
    close(touch_log_file);
    return result;
}

static struct txdsm_run *runs_of(const struct trap *trap)
{
    return (struct txdsm_run *)(trap->touch_log + TXDSM_RUNS_AT);
}

static void rearm_queued(struct trap *trap)
{
    const struct txdsm_rearm request = {.runs = (uintptr_t)runs_of(trap),
                                        .count = trap->runs_queued};
    while (trap->runs_queued > 0 && ioctl(trap->fd, TXDSM_REARM, &request) != 0)
        if (errno != EINTR)
            die("cannot change the guards of the heap: " TXDSM_DEVICE ": %s",
                strerrordesc_np(errno));
    trap->runs_queued = 0;
}

/* The module's own runs have been taken, so their place is free for the queue. */
static bool set(struct trap *trap, uint64_t offset, uint64_t size, enum access from, enum access to)
{
    static const uint8_t states[] = {TXDSM_ARMED, TXDSM_READABLE, TXDSM_WRITABLE};
    uint32_t first = (uint32_t)(offset >> trap->page_shift);
    uint32_t count = (uint32_t)(size >> trap->page_shift);
    if (from > to) {
        runs_of(trap)[trap->runs_queued++] =
            (struct txdsm_run){.first = first, .count = count, .before = states[to]};
        if (!trap->batching || trap->runs_queued == TXDSM_RUNS_MAX)
            rearm_queued(trap);
    } else {
        rearm_queued(trap);
    }
    atomic_thread_fence(memory_order_release); /* shadows come first */
    if (to != ACCESS_NONE)
        memset(trap->touch_log + TXDSM_STATES_AT + first, states[to], count);
    /* This only spares the faults, so it may fail. */
    if (from < to)
        madvise((void *)(trap->base + offset), size,
                to == ACCESS_WRITE ? MADV_POPULATE_WRITE : MADV_POPULATE_READ);
    return true;
}

/* Pages that are open stay so, since their states are in the touch log. */
static bool remap(struct trap *trap, uint64_t offset, uint64_t size, enum access access)
{
    trap->changes_left -= trap->changes_left > 0;
    if (access != ACCESS_NONE)
        set(trap, offset, size, ACCESS_NONE, access);
    return sparse_try_remap((void *)(trap->base + offset), size, PROT_READ | PROT_WRITE, trap->fd,
                            offset);
}

const struct trap_backend trap_kmod = {
    .name = "kmod", .attach = attach, .set = set, .remap = remap, .mappings_never_merge = true};

void kmod_arm(const struct trap *trap, uint64_t first, uint64_t count, bool armed)
{
    uint8_t *states = trap->touch_log + TXDSM_STATES_AT;
    for (uint64_t number = first; number < first + count; number++)
        if (!armed || states[number] == TXDSM_MISSING)
            states[number] = armed ? TXDSM_ARMED : TXDSM_MISSING;
}

uint32_t kmod_take_runs(const struct trap *trap, const struct txdsm_run **runs)
{
    struct txdsm_tally *tally = (struct txdsm_tally *)trap->touch_log;
    for (unsigned spins = 0; __atomic_load_n(&tally->busy, __ATOMIC_ACQUIRE); spins++) {
        if (spins < BUSY_SPINS)
            cpu_relax();
        else
            pause_for(20 * MICROSECOND);
    }
    uint32_t count = tally->runs;
    tally->runs = tally->images = 0;
    *runs = runs_of(trap);
    return count;
}

const uint8_t *kmod_image(const struct trap *trap, const struct txdsm_run *run, uint32_t index)
{
    return trap->touch_log + TXDSM_IMAGES_AT + ((uint64_t)(run->image + index) << trap->page_shift);
}

void kmod_begin_batch(struct trap *trap)
{
    trap->batching = true;
}

void kmod_end_batch(struct trap *trap)
{
    trap->batching = false;
    rearm_queued(trap);
}
