#include "dsm/disk/volume.h"

#include "dsm/base/bell.h"
#include "dsm/base/error.h"
#include "dsm/disk/files.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { LOCK_WAIT_S = 5, LOCK_LOOKS = 500 };

const char *volume_write_path(const struct volume *volume, const char *name,
                              char path[FILE_PATH_MAX])
{
    snprintf(path, FILE_PATH_MAX, "%s%s%s", volume->folder, name[0] ? "/" : "", name);
    return path;
}

int volume_fail(const struct volume *volume, const char *verb, const char *name, int error)
{
    const char *advice = error == -ENOSPC || error == -EDQUOT ? "Make room on that disk"
                         : error == -ENOENT && *name
                             ? "Restore the heap from a backup"
                             : "Check the path, its permissions and its disk";
    return fail(DSM_EIO, "cannot %s %s: %s. %s.", verb, volume_path(volume, name), strerror(-error),
                advice);
}

int report_damage(const char *path, uint64_t offset, const char *what)
{
    return fail(DSM_EIO, "%s is damaged at offset %" PRIu64 ": %s. Restore the heap from a backup.",
                path, offset, what);
}

static int lock(const struct volume *volume, int fd)
{
    int result = files_try_lock(fd, volume->read_only);
    for (int looks = 0; result == -EWOULDBLOCK && looks < LOCK_LOOKS; looks++) {
        pause_for(LOCK_WAIT_S * SECOND / LOCK_LOOKS);
        result = files_try_lock(fd, volume->read_only);
    }
    if (result == -EWOULDBLOCK)
        return fail(DSM_ESTATE,
                    "the heap in %s is in use by another job, which did not end within %d seconds. "
                    "Stop that job, or join it with --attach or dsmctl --job.",
                    volume->heap, LOCK_WAIT_S);
    return result == 0 ? DSM_OK : volume_fail(volume, "lock", "", result);
}

/* A file that a heap has lost must not come back empty. */
static int open_file(const struct volume *volume, const char *name, enum files_mode mode, int *fd)
{
    bool is_lost = volume->exists && !files_exist(volume_path(volume, name));
    *fd = is_lost ? -ENOENT
                  : files_open(volume_path(volume, name), volume->read_only ? FILES_READ : mode);
    return *fd >= 0 ? DSM_OK : volume_fail(volume, "open", name, *fd);
}

static int open_files(struct volume *volume)
{
    int result = DSM_OK;
    for (size_t i = 0; result == DSM_OK && i < LOG_FILES; i++) {
        result = open_file(volume, log_file_name(i), FILES_LOG, &volume->logs[i]);
        if (result == DSM_OK)
            result = lock(volume, volume->logs[i]);
    }
    if (result == DSM_OK)
        result = open_file(volume, FILE_SEGMENTS, FILES_UPDATE, &volume->segments);
    return result == DSM_OK ? open_file(volume, "", FILES_FOLDER, &volume->folder_fd) : result;
}

/* After a kill, what the files show may not have reached the disk. */
static int sync_files(const struct volume *volume)
{
    const int fds[] = {volume->logs[0], volume->logs[1], volume->folder_fd};
    int error = 0;
    for (size_t i = 0; error == 0 && !volume->read_only && i < COUNT_OF(fds); i++)
        error = files_sync(fds[i]);
    return error == 0 ? DSM_OK : volume_fail(volume, "flush", "", error);
}

static uint64_t image_checksum(const struct checkpoint_head *image, size_t size)
{
    return format_checksum(&image->identity, size - offsetof(struct checkpoint_head, identity),
                           (uint64_t)image->page_shift << 32 | image->version);
}

static int check_image(const struct volume *volume, const struct checkpoint_head *image,
                       uint64_t size)
{
    const char *path = volume_path(volume, FILE_CHECKPOINT);
    if (size < offsetof(struct checkpoint_head, checksum) ||
        memcmp(image->magic, FORMAT_MAGIC, sizeof image->magic) != 0)
        return report_damage(path, 0, "it does not start as a checkpoint does");
    if (image->version > FORMAT_VERSION)
        return fail(DSM_EINVAL,
                    "%s has format version %u at offset 8, and txdsm " TXDSM_VERSION " reads up to "
                    "version %d. Use the newer txdsm that wrote it.",
                    path, image->version, FORMAT_VERSION);
    if (size < sizeof *image || image->segments > size || image->service_words > size ||
        checkpoint_size(image) != size)
        return report_damage(path, size, "it does not end where its head says");
    if (image->checksum != image_checksum(image, size))
        return report_damage(path, offsetof(struct checkpoint_head, checksum),
                             "the checksum there does not fit the file");
    return DSM_OK;
}

int volume_read_checkpoint(const struct volume *volume, struct checkpoint_head **image)
{
    int fd = files_open(volume_path(volume, FILE_CHECKPOINT), FILES_READ);
    int64_t size = fd >= 0 ? files_size(fd) : fd;
    if (size >= 0) {
        *image = allocate((size_t)size + 1);
        size = files_read(fd, *image, (size_t)size, 0);
    }
    files_close(fd);
    if (size < 0)
        return volume_fail(volume, "read", FILE_CHECKPOINT, (int)size);
    return check_image(volume, *image, (uint64_t)size);
}

static int check_fit(const struct volume *volume, uint32_t node, uint32_t nodes)
{
    const struct checkpoint_head *head = &volume->head;
    long page_bytes = sysconf(_SC_PAGESIZE);
    if (head->page_shift != (uint32_t)__builtin_ctzl((unsigned long)page_bytes))
        return fail(DSM_EINVAL,
                    "the heap in %s has a page size of %lu bytes, and this host's is %ld. Open it "
                    "on a host like the one that made it.",
                    volume->heap, 1UL << head->page_shift % 64, page_bytes);
    if (head->nodes != nodes)
        return fail(
            DSM_EINVAL,
            "the heap in %s was made by %u node%s, and this job has %u. Give --nodes %u, or "
            "that many hosts.",
            volume->heap, head->nodes, head->nodes == 1 ? "" : "s", nodes, head->nodes);
    if (head->node != node)
        return fail(DSM_EINVAL, "%s holds the files of node %u. Move it back to node-%u.",
                    volume->folder, head->node, head->node);
    return DSM_OK;
}

static bool holds_bytes(const struct volume *volume, const char *name)
{
    int fd = files_open(volume_path(volume, name), FILES_READ);
    bool holds = fd >= 0 && files_size(fd) > 0;
    files_close(fd);
    return holds;
}

/* A new heap must not be made over the remains of an old one. */
static int check_absence(const struct volume *volume, uint32_t nodes)
{
    if (holds_bytes(volume, FILE_SEGMENTS) || holds_bytes(volume, log_file_name(0)) ||
        holds_bytes(volume, log_file_name(1)))
        return volume_fail(volume, "open", FILE_CHECKPOINT, -ENOENT);
    for (uint32_t other = nodes; other < JOB_NODES_MAX; other++) {
        char path[FILE_PATH_MAX];
        snprintf(path, sizeof path, "%s/node-%u/" FILE_CHECKPOINT, volume->heap, other);
        if (files_exist(path))
            return fail(DSM_EINVAL,
                        "%s is missing, and node-%u beside it belongs to a heap of more than this "
                        "job's %u nodes. Restore the folder, and give the heap's number of nodes.",
                        volume->folder, other, nodes);
    }
    return DSM_OK;
}

static void name_volume(struct volume *volume, const char *heap, uint32_t node)
{
    *volume = (struct volume){.logs = {-1, -1}, .segments = -1, .folder_fd = -1};
    snprintf(volume->heap, sizeof volume->heap, "%s", heap);
    snprintf(volume->folder, sizeof volume->folder, "%s/node-%u", volume->heap, node);
}

int volume_open(struct volume *volume, const char *heap, uint32_t node, uint32_t nodes,
                bool read_only)
{
    name_volume(volume, heap, node);
    volume->read_only = read_only;
    volume->exists = files_exist(volume_path(volume, FILE_CHECKPOINT));
    if (!volume->exists)
        return check_absence(volume, nodes);
    int result = open_files(volume);
    if (result == DSM_OK)
        result = volume_read_checkpoint(volume, &volume->image);
    if (result != DSM_OK)
        return result;
    volume->head = *volume->image;
    result = check_fit(volume, node, nodes);
    return result == DSM_OK ? sync_files(volume) : result;
}

int volume_write_checkpoint(const struct volume *volume, struct checkpoint_head *image)
{
    memcpy(image->magic, FORMAT_MAGIC, sizeof image->magic);
    image->version = FORMAT_VERSION;
    image->checksum = image_checksum(image, checkpoint_size(image));
    int fd = files_open(volume_path(volume, FILE_NEW_CHECKPOINT), FILES_REPLACE);
    int error = fd >= 0 ? files_write(fd, image, checkpoint_size(image), 0) : fd;
    if (error == 0)
        return fd;
    files_close(fd);
    return volume_fail(volume, "write", FILE_NEW_CHECKPOINT, error);
}

int volume_replace_checkpoint(const struct volume *volume)
{
    int error = files_rename(volume_path(volume, FILE_NEW_CHECKPOINT),
                             volume_path(volume, FILE_CHECKPOINT));
    return error == 0 ? DSM_OK : volume_fail(volume, "replace", FILE_CHECKPOINT, error);
}

int volume_flush_checkpoint(const struct volume *volume, struct checkpoint_head *image)
{
    int fd = volume_write_checkpoint(volume, image);
    if (fd < 0)
        return fd;
    int error = files_sync(fd);
    files_close(fd);
    return error == 0 ? DSM_OK : volume_fail(volume, "flush", FILE_NEW_CHECKPOINT, error);
}

static int install_checkpoint(const struct volume *volume, struct checkpoint_head *image)
{
    int result = volume_flush_checkpoint(volume, image);
    if (result == DSM_OK)
        result = volume_replace_checkpoint(volume);
    return result == DSM_OK ? sync_files(volume) : result;
}

static int make_files(struct volume *volume)
{
    int error = files_make_folder(volume->folder);
    if (error != 0)
        return volume_fail(volume, "create", "", error);
    int result = open_files(volume);
    if (result != DSM_OK)
        return result;
    if (files_exist(volume_path(volume, FILE_CHECKPOINT)))
        return fail(DSM_ESTATE,
                    "another job made the heap in %s while this one started. Run again.",
                    volume->heap);
    volume->exists = true;
    return sync_files(volume);
}

int volume_create(struct volume *volume)
{
    int result = make_files(volume);
    return result == DSM_OK ? install_checkpoint(volume, &volume->head) : result;
}

int volume_open_new(struct volume *volume, const char *heap, uint32_t node, uint32_t nodes)
{
    name_volume(volume, heap, node);
    if (files_exist(volume_path(volume, FILE_CHECKPOINT)) || check_absence(volume, nodes) != DSM_OK)
        return fail(DSM_ESTATE, "%s holds a heap already, or part of one. Give a new directory.",
                    heap);
    return make_files(volume);
}

void volume_close(struct volume *volume)
{
    if (!volume->heap[0])
        return;
    files_close(volume->segments);
    files_close(volume->folder_fd);
    for (size_t i = LOG_FILES; i-- > 0;)
        files_close(volume->logs[i]);
    free(volume->image);
    *volume = (struct volume){0};
}
