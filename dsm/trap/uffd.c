/* Guards by userfaultfd. The mapping is one area whatever its pages allow. A fault arrives as
 * SIGBUS in the thread that made it, which is cheaper than waking a handler thread.
 *
 * A page is open while it is in the page table, so one that the kernel reclaims traps again, and a
 * system call that meets it fails. Pages that are exposed to system calls therefore leave
 * userfaultfd, and mprotect guards them until the next reset. */
#include "dsm/base/error.h"
#include "dsm/base/memory.h"
#include "dsm/trap/trap.h"
#include "net/base/descriptor.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Linux 6.4; older headers lack it. */
#define CONTINUE_WRITE_PROTECTED ((uint64_t)1 << 1)

static int refuse(const char *step)
{
    return fail(DSM_EIO,
                "userfaultfd is not usable here (%s: %s). It needs Linux 5.19 and a sandbox that "
                "allows it; --trap mprotect works everywhere.",
                step, strerror(errno));
}

static bool register_pages(const struct trap *trap, uint64_t offset, uint64_t size)
{
    struct uffdio_register area = {
        .range = {trap->base + offset, size},
        .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_MINOR | UFFDIO_REGISTER_MODE_WP,
    };
    return ioctl(trap->fd, UFFDIO_REGISTER, &area) == 0;
}

static int attach(struct trap *trap)
{
    /* Faults in user mode need no privilege. */
    trap->fd = DESCRIPTOR(syscall(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY));
    if (trap->fd < 0)
        return refuse("opening it");
    struct uffdio_api api = {
        .api = UFFD_API,
        .features =
            UFFD_FEATURE_SIGBUS | UFFD_FEATURE_MINOR_SHMEM | UFFD_FEATURE_WP_HUGETLBFS_SHMEM,
    };
    if (ioctl(trap->fd, UFFDIO_API, &api) != 0)
        return refuse("asking for its features");
    if (mprotect((void *)trap->base, trap->size, PROT_READ | PROT_WRITE) != 0 ||
        !register_pages(trap, 0, trap->size))
        return refuse("registering the heap");
    /* The last page has no bytes, so a kernel that knows the mode says EFAULT. */
    uint64_t page_bytes = (uint64_t)1 << trap->page_shift;
    struct uffdio_continue probe = {.range = {trap->base + trap->size - page_bytes, page_bytes},
                                    .mode = CONTINUE_WRITE_PROTECTED};
    trap->read_open_leaks = ioctl(trap->fd, UFFDIO_CONTINUE, &probe) != 0 && errno == EINVAL;
    trap->exposed = sparse_reserve(trap_exposed_bytes(trap), "the guards");
    return trap->exposed ? DSM_OK : DSM_ENOMEM;
}

static _Noreturn void give_up(const char *call)
{
    die("cannot change the guards of the heap: %s: %s", call, strerrordesc_np(errno));
}

/* After a failed request of `size` bytes, the size to try next. ENOENT means that it spanned two
 * mappings, as after the program's own mlock or madvise on a part of the heap. */
static uint64_t size_to_retry(const struct trap *trap, uint64_t size, const char *call)
{
    uint64_t pages = size >> trap->page_shift;
    if (errno == EAGAIN || errno == EINTR)
        return size;
    if (errno != ENOENT || pages == 1)
        give_up(call);
    return pages / 2 << trap->page_shift;
}

static void write_protect(const struct trap *trap, uint64_t offset, uint64_t size)
{
    for (uint64_t end = offset + size; offset < end;) {
        struct uffdio_writeprotect request = {.range = {trap->base + offset, size},
                                              .mode = UFFDIO_WRITEPROTECT_MODE_WP};
        if (ioctl(trap->fd, UFFDIO_WRITEPROTECT, &request) != 0) {
            size = size_to_retry(trap, size, "UFFDIO_WRITEPROTECT");
            continue;
        }
        offset += size;
        size = end - offset;
    }
}

/* Stops at a page that is mapped already. Returns how many bytes it mapped. */
static uint64_t map_pages(const struct trap *trap, uint64_t offset, uint64_t size,
                          enum access access)
{
    bool protects = access == ACCESS_READ;
    uint64_t mode = protects && !trap->read_open_leaks ? CONTINUE_WRITE_PROTECTED : 0;
    uint64_t done = 0;
    for (uint64_t part = size; done < size;) {
        struct uffdio_continue request = {.range = {trap->base + offset + done, part},
                                          .mode = mode | UFFDIO_CONTINUE_MODE_DONTWAKE};
        if (ioctl(trap->fd, UFFDIO_CONTINUE, &request) == 0 || request.mapped > 0) {
            done += (uint64_t)request.mapped;
            part = size - done;
        } else if (errno == EEXIST) {
            break;
        } else {
            part = size_to_retry(trap, part, "UFFDIO_CONTINUE");
        }
    }
    if (protects && trap->read_open_leaks)
        write_protect(trap, offset, done);
    return done;
}

static void set_registered(const struct trap *trap, uint64_t offset, uint64_t size,
                           enum access from, enum access to)
{
    if (from == ACCESS_WRITE && to == ACCESS_READ) {
        write_protect(trap, offset, size);
        return;
    }
    /* Lifting write protection would leave a second fault to the kernel on each page, so pages
     * that become writable are mapped anew. */
    if (from != ACCESS_NONE)
        sparse_clear((void *)(trap->base + offset), size);
    if (to != ACCESS_NONE && map_pages(trap, offset, size, to) != size)
        give_up("UFFDIO_CONTINUE");
}

static bool is_exposed(const struct trap *trap, uint64_t offset)
{
    uint64_t page = offset >> trap->page_shift;
    return page < trap->exposed_end && (trap->exposed[page / 64] >> page % 64 & 1);
}

/* How many of these bytes, from the first on, are guarded in the same way. */
static uint64_t alike_bytes(const struct trap *trap, uint64_t offset, uint64_t size)
{
    if (offset >> trap->page_shift >= trap->exposed_end)
        return size;
    uint64_t alike = 0;
    while (alike < size && is_exposed(trap, offset + alike) == is_exposed(trap, offset))
        alike += (uint64_t)1 << trap->page_shift;
    return alike;
}

static void mark_exposed(struct trap *trap, uint64_t offset, uint64_t size, bool exposed)
{
    uint64_t end = (offset + size) >> trap->page_shift;
    if (exposed)
        trap->exposed_end = max_u64(trap->exposed_end, end);
    end = min_u64(end, trap->exposed_end);
    for (uint64_t page = offset >> trap->page_shift, count; page < end; page += count) {
        count = min_u64(end - page, 64 - page % 64);
        uint64_t *word = &trap->exposed[page / 64];
        uint64_t bits = bit_range(page % 64, count);
        if (exposed)
            *word |= bits;
        else if (*word) /* a store would give the table memory */
            *word &= ~bits;
    }
}

static bool set(struct trap *trap, uint64_t offset, uint64_t size, enum access from, enum access to)
{
    for (uint64_t end = offset + size, part; offset < end; offset += part) {
        part = alike_bytes(trap, offset, end - offset);
        if (!is_exposed(trap, offset))
            set_registered(trap, offset, part, from, to);
        else if (!trap_try_protect(trap, offset, part, to))
            return false;
    }
    return true;
}

/* In this order no page is ever more open than it was. */
static bool reset(struct trap *trap, uint64_t offset, uint64_t size)
{
    if (!register_pages(trap, offset, size)) {
        if (errno != ENOMEM || size == trap->size)
            give_up("UFFDIO_REGISTER");
        return false;
    }
    sparse_clear((void *)(trap->base + offset), size);
    mark_exposed(trap, offset, size, false);
    return trap_try_protect_uncounted(trap, offset, size, ACCESS_WRITE);
}

static bool remap(struct trap *trap, uint64_t offset, uint64_t size, enum access access)
{
    if (!trap_try_map_view(trap, offset, size, access))
        return false;
    mark_exposed(trap, offset, size, true);
    return access != ACCESS_NONE || reset(trap, offset, size);
}

/* mprotect goes first, since leaving userfaultfd lifts its write protection. */
static bool expose_registered(struct trap *trap, uint64_t offset, uint64_t size, enum access access)
{
    if (access == ACCESS_READ ? !trap_try_protect(trap, offset, size, access)
                              : trap->changes_left == 0)
        return false;
    trap->changes_left -= access != ACCESS_READ;
    struct uffdio_range range = {trap->base + offset, size};
    if (ioctl(trap->fd, UFFDIO_UNREGISTER, &range) != 0) {
        /* It may have stopped half way. For reading, mprotect has made the mappings already. */
        if (errno != ENOMEM || access == ACCESS_READ || !register_pages(trap, offset, size))
            give_up("UFFDIO_UNREGISTER");
        return false;
    }
    mark_exposed(trap, offset, size, true);
    return true;
}

static bool expose(struct trap *trap, uint64_t offset, uint64_t size, enum access access)
{
    for (uint64_t end = offset + size, part; offset < end; offset += part) {
        part = alike_bytes(trap, offset, end - offset);
        if (!is_exposed(trap, offset) && !expose_registered(trap, offset, part, access))
            return false;
    }
    return true;
}

static void restore(struct trap *trap, uint64_t offset, uint64_t size, enum access access)
{
    size = alike_bytes(trap, offset, size);
    if (is_exposed(trap, offset))
        trap_try_protect_uncounted(trap, offset, size, access);
    else
        map_pages(trap, offset, size, access);
}

const struct trap_backend trap_uffd = {.name = "uffd",
                                       .attach = attach,
                                       .set = set,
                                       .remap = remap,
                                       .reset = reset,
                                       .expose = expose,
                                       .restore = restore};
