/* For LD_PRELOAD: a disk that fails once. The call BAD_CALL, fsync or pwrite, gives BAD_ERROR or
 * EIO on the BAD_COUNT-th file whose path holds BAD_PATH. Later calls succeed, as they do on Linux
 * after the data is lost. With BAD_DELAY_MS, each such call is slow instead, and BAD_COMMAND runs
 * before that call in place of its failure. io_uring would go around
 * these two, so it is refused, unless BAD_CALL is ring-fsync or ring-write. With BAD_CALL
 * as any, renames, removals and truncations count too. */
#include "tests/support/filters.h"

#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>
#ifndef TXDSM_WITHOUT_LIBURING
#include <liburing.h>
#endif

__attribute__((constructor)) static void refuse_io_uring(void)
{
    const char *call = getenv("BAD_CALL");
    if (!(call && strstr(call, "ring-")) && !filter_refuse_io_uring())
        abort();
}

static long number_in(const char *variable)
{
    const char *text = getenv(variable);
    return text ? strtol(text, NULL, 10) : 0;
}

static int chosen_error(void)
{
    const char *name = getenv("BAD_ERROR");
    for (int error = 1; name && strerrorname_np(error); error++)
        if (strcmp(strerrorname_np(error), name) == 0)
            return error;
    return EIO;
}

static bool fails(const char *call, int fd)
{
    static _Atomic long calls;
    const char *bad_call = getenv("BAD_CALL"), *bad_path = getenv("BAD_PATH");
    char link[64], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (!bad_call || !bad_path || (strcmp(call, bad_call) != 0 && strcmp(bad_call, "any") != 0) ||
        readlink(link, path, sizeof path - 1) < 0 || !strstr(path, bad_path))
        return false;
    usleep((useconds_t)number_in("BAD_DELAY_MS") * 1000);
    if (++calls != number_in("BAD_COUNT"))
        return false;
    if (getenv("BAD_COMMAND")) {
        if (system(getenv("BAD_COMMAND")) != 0) /* NOLINT(cert-env33-c) */
            abort();
        return false;
    }
    dprintf(STDERR_FILENO, "bad disk: %s\n", strerrorname_np(chosen_error()));
    errno = chosen_error();
    return true;
}

int fsync(int fd)
{
    return fails("fsync", fd) ? -1 : (int)syscall(SYS_fsync, fd);
}

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name) */
ssize_t pwrite(int fd, const void *from, size_t size, off_t at)
{
    return fails("pwrite", fd) ? -1 : syscall(SYS_pwrite64, fd, from, size, at);
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */
int renameat(int folder, const char *from, int other, const char *to)
{
    return fails("renameat", folder) ? -1 : (int)syscall(SYS_renameat2, folder, from, other, to, 0);
}

int unlinkat(int folder, const char *name, int flags)
{
    return fails("unlinkat", folder) ? -1 : (int)syscall(SYS_unlinkat, folder, name, flags);
}

int ftruncate(int fd, off_t size)
{
    return fails("ftruncate", fd) ? -1 : (int)syscall(SYS_ftruncate, fd, size);
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

#ifndef TXDSM_WITHOUT_LIBURING
/* The kernel itself then completes the entry with an error, EBADF. */
int io_uring_submit(struct io_uring *ring)
{
    int (*submit)(struct io_uring *) = dlsym(RTLD_NEXT, "io_uring_submit");
    for (unsigned at = ring->sq.sqe_head; at != ring->sq.sqe_tail; at++) {
        struct io_uring_sqe *entry = &ring->sq.sqes[at & ring->sq.ring_mask];
        if ((entry->opcode == IORING_OP_FSYNC && fails("ring-fsync", entry->fd)) ||
            (entry->opcode == IORING_OP_WRITE && fails("ring-write", entry->fd)))
            entry->fd = -1;
    }
    return submit(ring);
}
#endif
