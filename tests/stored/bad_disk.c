/* For LD_PRELOAD: a disk that fails once. The call BAD_CALL, fsync or pwrite, gives EIO on the
 * BAD_COUNT-th file whose path holds BAD_PATH. Later calls succeed, as they do on Linux after the
 * data is lost. io_uring would go around this, so it is refused. */
#include "tests/support/filters.h"

#include <errno.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

__attribute__((constructor)) static void refuse_io_uring(void)
{
    if (!filter_refuse_io_uring())
        abort();
}

static bool fails(const char *call, int fd)
{
    static _Atomic long calls;
    const char *bad_call = getenv("BAD_CALL"), *bad_path = getenv("BAD_PATH");
    const char *bad_count = getenv("BAD_COUNT");
    char link[64], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (!bad_call || !bad_path || !bad_count || strcmp(call, bad_call) != 0 ||
        readlink(link, path, sizeof path - 1) < 0 || !strstr(path, bad_path) ||
        ++calls != strtol(bad_count, NULL, 10))
        return false;
    errno = EIO;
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
