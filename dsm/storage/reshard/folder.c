#include "dsm/storage/reshard/folder.h"

#include "dsm/base/error.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

bool folder_open(struct folder *folder, const char *heap, uint32_t node)
{
    snprintf(folder->path, sizeof folder->path, "%s/node-%u", heap, node);
    folder->node = node;
    folder->fd = files_open(FILES_NO_FOLDER, folder->path, FILES_FOLDER);
    return folder->fd >= 0;
}

void folder_close(const struct folder *folder)
{
    files_close(folder->fd);
}

int folder_outcome(const struct folder *folder, const char *verb, const char *name, int error)
{
    if (error == 0)
        return DSM_OK;
    struct volume named = {0};
    memcpy(named.folder, folder->path, sizeof named.folder);
    return volume_fail(&named, verb, name, error);
}

int folder_sync(const struct folder *folder)
{
    int staged = files_open(folder->fd, FOLDER_STAGED, FILES_FOLDER);
    int error = staged >= 0 ? files_sync(staged) : staged == -ENOENT ? 0 : staged;
    files_close(staged);
    return folder_outcome(folder, "flush", "", error ? error : files_sync(folder->fd));
}

int folder_write(const struct folder *folder, const char *name, const void *bytes, size_t size)
{
    /* It is not emptied first, since the same bytes may be there already, and be relied on. */
    int fd = files_open(folder->fd, name, FILES_UPDATE);
    int error = fd < 0 ? fd : files_write(fd, bytes, size, 0);
    if (error == 0)
        error = files_sync(fd);
    files_close(fd);
    return error ? folder_outcome(folder, "write", name, error) : folder_sync(folder);
}

int64_t folder_read(const struct folder *folder, const char *name, void *to, size_t size)
{
    int fd = files_open(folder->fd, name, FILES_READ);
    if (fd == -ENOENT)
        return 0;
    int64_t found = fd < 0 ? fd : files_read(fd, to, size, 0);
    int error = found < 0 ? (int)found : files_sync(fd);
    files_close(fd);
    if (error == 0)
        error = files_sync(folder->fd);
    /* Some file systems that cannot be written cannot be flushed either. */
    if (found >= 0 && (error == 0 || error == -EINVAL || error == -EROFS))
        return found;
    return folder_outcome(folder, "read", name, error);
}

struct checkpoint_head folder_peek(const struct folder *folder, const char *name)
{
    struct checkpoint_head head = {0};
    int fd = files_open(folder->fd, name, FILES_READ);
    bool is_whole = fd >= 0 && files_read(fd, &head, sizeof head, 0) == sizeof head;
    files_close(fd);
    return is_whole && memcmp(head.magic, FORMAT_MAGIC, sizeof head.magic) == 0
               ? head
               : (struct checkpoint_head){0};
}

bool folder_has(const struct folder *folder, const char *name)
{
    return files_exist(folder->fd, name);
}

bool folder_lacks(const struct folder *folder, const char *name)
{
    return files_status(folder->fd, name, &(struct file_status){0}) == -ENOENT;
}

bool folder_is_emptied(const struct folder *folder)
{
    for (uint64_t generation = 0; generation < LOG_FILES; generation++) {
        struct file_status status;
        int error = files_status(folder->fd, log_file_name(generation), &status);
        if (error == 0 ? status.size > 0 : error != -ENOENT)
            return false;
    }
    return folder_lacks(folder, FILE_SEGMENTS);
}
