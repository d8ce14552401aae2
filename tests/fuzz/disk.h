/* Stands in for dsm/storage/disk/files.c and flusher.c, with a few files in memory. Include it
 * once. */
#ifndef TESTS_FUZZ_DISK_H
#define TESTS_FUZZ_DISK_H

#include "dsm/base/memory.h"
#include "dsm/storage/disk/files.h"
#include "dsm/storage/disk/flusher.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

enum { DISK_FILES_MAX = 12, DISK_PATH_BYTES = 48 };

static struct disk_file {
    char path[DISK_PATH_BYTES];
    ARRAY(uint8_t) bytes;
} disk[DISK_FILES_MAX];

static inline int disk_find(const char *path)
{
    for (int fd = 0; fd < DISK_FILES_MAX; fd++)
        if (strcmp(disk[fd].path, path) == 0)
            return fd;
    return -ENOENT;
}

static inline void disk_remove(int fd)
{
    array_free(&disk[fd].bytes);
    disk[fd] = (struct disk_file){0};
}

static inline void disk_erase(void)
{
    for (int fd = 0; fd < DISK_FILES_MAX; fd++)
        disk_remove(fd);
}

/* The result lasts until the next call. */
static inline const char *disk_path(int folder, const char *name)
{
    static char path[2 * DISK_PATH_BYTES];
    if (folder == FILES_NO_FOLDER)
        return name;
    snprintf(path, sizeof path, "%s%s%s", disk[folder].path, name[0] ? "/" : "", name);
    return path;
}

static inline int disk_create(const char *path)
{
    int fd = disk_find(path);
    if (fd < 0 && (fd = disk_find("")) >= 0)
        snprintf(disk[fd].path, DISK_PATH_BYTES, "%.*s", DISK_PATH_BYTES - 1, path);
    return fd;
}

/* NOLINTBEGIN(misc-definitions-in-headers) */
int files_open(int folder, const char *name, enum files_mode mode)
{
    bool creates = mode == FILES_UPDATE || mode == FILES_REPLACE || mode == FILES_LOG;
    int fd = creates ? disk_create(disk_path(folder, name)) : disk_find(disk_path(folder, name));
    if (fd >= 0 && mode == FILES_REPLACE)
        disk[fd].bytes.count = 0;
    return fd;
}

void files_close(int fd)
{
    (void)fd;
}

int64_t files_read(int fd, void *to, size_t size, uint64_t at)
{
    size = min_u64(size, disk[fd].bytes.count - min_u64(at, disk[fd].bytes.count));
    if (size > 0)
        memcpy(to, disk[fd].bytes.items + at, size);
    return (int64_t)size;
}

int files_truncate(int fd, uint64_t size)
{
    size_t more = size - min_u64(size, disk[fd].bytes.count);
    if (more > 0)
        memset(array_extend(&disk[fd].bytes, more), 0, more);
    disk[fd].bytes.count = size;
    return 0;
}

int files_write(int fd, const void *from, size_t size, uint64_t at)
{
    files_truncate(fd, max_u64(disk[fd].bytes.count, at + size));
    if (size > 0)
        memcpy(disk[fd].bytes.items + at, from, size);
    return 0;
}

int files_sync(int fd)
{
    return fd < 0 ? -EBADF : 0;
}

int files_status(int folder, const char *name, struct file_status *status)
{
    int fd = name[0] ? disk_find(disk_path(folder, name)) : folder;
    if (fd < 0)
        return fd;
    *status = (struct file_status){.identity = (uint64_t)fd, .size = disk[fd].bytes.count};
    return 0;
}

uint64_t files_changed_ns(int fd)
{
    (void)fd;
    return 1;
}

void files_punch(int fd, uint64_t at, uint64_t size)
{
    if (at < disk[fd].bytes.count)
        memset(disk[fd].bytes.items + at, 0, min_u64(size, disk[fd].bytes.count - at));
}

int files_rename(int folder, const char *from, const char *to)
{
    int moved = disk_find(disk_path(folder, from));
    if (files_exist(folder, to))
        disk_remove(disk_find(disk_path(folder, to)));
    snprintf(disk[moved].path, DISK_PATH_BYTES, "%.*s", DISK_PATH_BYTES - 1, disk_path(folder, to));
    return 0;
}

int files_remove(int folder, const char *name)
{
    int fd = disk_find(disk_path(folder, name));
    if (fd >= 0)
        disk_remove(fd);
    return fd < 0 ? fd : 0;
}

int files_make_folder(const char *path)
{
    return files_sync(disk_create(path));
}

int files_try_lock(int fd, bool shared)
{
    (void)shared;
    return files_sync(fd);
}

uint64_t files_new_identity(void)
{
    return 1;
}

/* Each call has ended when it returns. */
struct flusher *flusher_open(int wake_fd)
{
    (void)wake_fd;
    return NULL;
}

void flusher_close(struct flusher *flusher)
{
    (void)flusher;
}

void flusher_write(struct flusher *flusher, enum flusher_lane lane, int fd, const void *from,
                   size_t size, uint64_t at)
{
    flusher_sync(flusher, lane, fd);
    files_write(fd, from, size, at);
}

void flusher_sync(struct flusher *flusher, enum flusher_lane lane, int fd)
{
    flusher_result(flusher, lane, files_sync(fd));
}

int flusher_result(struct flusher *flusher, enum flusher_lane lane, bool wait)
{
    (void)flusher;
    (void)lane;
    (void)wait;
    return 0;
}
/* NOLINTEND(misc-definitions-in-headers) */

#endif
