#include "dsm/storage/disk/files.h"

#include "dsm/base/shortage.h"
#include "dsm/store/latch.h"
#include "net/base/close_on_fork.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

_Static_assert(FILES_NO_FOLDER == AT_FDCWD, "it goes to the kernel as it is");

static int outcome(long result)
{
    return result < 0 ? -errno : (int)result;
}

/* Some file systems accept the flag, and then refuse the calls. Returns whether it was set. */
static bool stop_direct_io(int fd)
{
    int flags = fcntl(fd, F_GETFL);
    return flags >= 0 && (flags & O_DIRECT) && fcntl(fd, F_SETFL, flags & ~O_DIRECT) == 0;
}

/* A direct write is a fifth faster. */
static void try_direct_io(int fd)
{
    _Alignas(DISK_BLOCK) uint8_t block[DISK_BLOCK];
    if (fcntl(fd, F_SETFL, O_DIRECT) == 0 && files_read(fd, block, sizeof block, 0) == -EINVAL)
        stop_direct_io(fd);
}

int files_open(int folder, const char *name, enum files_mode mode)
{
    ASSERT(!latch_is_mine);
    static const int flags_of[] = {
        [FILES_READ] = O_RDONLY,
        [FILES_READ_SHARED] = O_RDONLY,
        [FILES_UPDATE] = O_RDWR | O_CREAT,
        [FILES_REPLACE] = O_RDWR | O_CREAT | O_TRUNC,
        [FILES_LOG] = O_RDWR | O_CREAT | O_DSYNC,
        [FILES_FOLDER] = O_RDONLY | O_DIRECTORY,
    };
    const int flags = flags_of[mode] | O_CLOEXEC;
    int fd = outcome(TEMP_FAILURE_RETRY(
        mode == FILES_READ_SHARED ? DESCRIPTOR(openat(folder, name, flags))
                                  : DESCRIPTOR_CLOSED_ON_FORK(openat(folder, name, flags, 0666))));
    if (fd >= 0 && mode == FILES_LOG)
        try_direct_io(fd);
    return fd;
}

uint64_t files_changed_ns(int fd)
{
    struct stat found;
    if (fstat(fd, &found) != 0)
        return 0;
    return (uint64_t)found.st_ctim.tv_sec * SECOND + (uint64_t)found.st_ctim.tv_nsec;
}

void files_close(int fd)
{
    if (fd < 0)
        return;
    /* A child that is on its way to exec shares the descriptor. */
    flock(fd, LOCK_UN);
    close_on_fork_forget(fd);
    close(fd);
}

/* A raw system call, since libc's is a cancellation point and may be redirected. */
int64_t files_read(int fd, void *to, size_t size, uint64_t at)
{
    ASSERT(!latch_is_mine);
    size_t done = 0;
    unsigned pauses = 0;
    while (done < size) {
        long part = syscall(SYS_pread64, fd, (uint8_t *)to + done, size - done, at + done);
        if (part < 0 && !should_repeat(errno, &pauses))
            return -errno;
        done += part > 0 ? (size_t)part : 0;
        if (part == 0 || (part > 0 && part % DISK_BLOCK != 0))
            break;
    }
    return (int64_t)done;
}

int files_write(int fd, const void *from, size_t size, uint64_t at)
{
    ASSERT(!latch_is_mine);
    unsigned pauses = 0;
    for (size_t done = 0; done < size;) {
        ssize_t part = pwrite(fd, (const uint8_t *)from + done, size - done, (off_t)(at + done));
        int error = part < 0 ? errno : 0;
        if (error && !should_repeat(error, &pauses) && !(error == EINVAL && stop_direct_io(fd)))
            return -error;
        done += part > 0 ? (size_t)part : 0;
    }
    return 0;
}

/* Linux reports a failed write-back once, so a flush is not repeated after ENOMEM. */
int files_sync(int fd)
{
    ASSERT(!latch_is_mine);
    for (unsigned pauses = 0; fsync(fd) != 0;)
        if (errno == ENOMEM || !should_repeat(errno, &pauses))
            return -errno;
    return 0;
}

int files_truncate(int fd, uint64_t size)
{
    ASSERT(!latch_is_mine);
    return outcome(TEMP_FAILURE_RETRY(ftruncate(fd, (off_t)size)));
}

void files_punch(int fd, uint64_t at, uint64_t size)
{
    ASSERT(!latch_is_mine);
    fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)at, (off_t)size);
}

int files_rename(int folder, const char *from, const char *to)
{
    ASSERT(!latch_is_mine);
    for (unsigned pauses = 0; renameat(folder, from, folder, to) != 0;)
        if (!should_repeat(errno, &pauses))
            return -errno;
    return 0;
}

int files_remove(int folder, const char *name)
{
    ASSERT(!latch_is_mine);
    int result = outcome(unlinkat(folder, name, 0));
    if (result != -EISDIR)
        return result;
    return outcome(unlinkat(folder, name, AT_REMOVEDIR));
}

static int make_one_folder(const char *path)
{
    if (files_exist(FILES_NO_FOLDER, path))
        return 0;
    if (mkdir(path, 0777) != 0 && errno != EEXIST)
        return -errno;
    char parent[PATH_MAX + 4];
    snprintf(parent, sizeof parent, "%s/..", path);
    int fd = files_open(FILES_NO_FOLDER, parent, FILES_FOLDER);
    /* A parent that may be written and not read cannot be flushed. */
    int result = fd >= 0 ? files_sync(fd) : fd == -EACCES ? 0 : fd;
    files_close(fd);
    return result;
}

int files_make_folder(const char *path)
{
    char part[PATH_MAX];
    int result = 0;
    for (const char *end = path; result == 0 && *end;) {
        end = strchrnul(end + 1, '/');
        snprintf(part, sizeof part, "%.*s", (int)(end - path), path);
        result = make_one_folder(part);
    }
    return result;
}

int files_try_lock(int fd, bool shared)
{
    return outcome(flock(fd, (shared ? LOCK_SH : LOCK_EX) | LOCK_NB));
}

uint64_t files_new_identity(void)
{
    uint64_t identity = hash_u64(clock_ns() ^ (uint64_t)getpid() << 40);
    (void)!getrandom(&identity, sizeof identity, 0);
    return identity | 1;
}
