#include "dsm/storage/disk/volume.h"

#include "dsm/base/error.h"
#include "dsm/base/event_count.h"
#include "dsm/base/shortage.h"
#include "dsm/storage/disk/access.h"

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

const char *volume_file_name(enum volume_file which)
{
    static const char *const names[VOLUME_FILES] = {"log-0", "log-1", FILE_SEGMENTS,
                                                    FILE_CHECKPOINT, FILE_NEW_CHECKPOINT};
    return names[which];
}

static const char *advice_for(int cause, const char *name)
{
    if (cause == ENOSPC || cause == EDQUOT)
        return "Make room on that disk";
    if (cause == EMFILE)
        return "Close some descriptors, or raise `ulimit -n`";
    if (is_shortage(cause))
        return "The host is short of memory or descriptors, so try again";
    if (cause == ENOENT && *name)
        return "Restore the heap from a backup";
    return "Check the path, its permissions and its disk";
}

int volume_fail(const struct volume *volume, const char *verb, const char *name, int error)
{
    return fail(DSM_EIO, "cannot %s %s: %s. %s.", verb, volume_path(volume, name), strerror(-error),
                advice_for(-error, name));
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

static int open_file(struct volume *volume, enum volume_file which, enum files_mode mode)
{
    const char *name = volume_file_name(which);
    /* A file that a heap has lost must not come back empty. */
    int fd = volume->exists ? files_status(volume->folder_fd, name, &(struct file_status){0}) : 0;
    if (fd == 0)
        fd = files_open(volume->folder_fd, name, volume->read_only ? FILES_READ : mode);
    if (fd >= 0)
        return volume_adopt(volume, which, fd);
    if (mode != FILES_READ && (fd == -EROFS || fd == -EACCES || fd == -EPERM))
        volume->write_error = fd;
    return volume_fail(volume, "open", name, fd);
}

static int open_files(struct volume *volume)
{
    int result = DSM_OK;
    for (enum volume_file log = 0; result == DSM_OK && log < VOLUME_SEGMENTS; log++) {
        /* A copy is flushed once, when it is whole. */
        result = open_file(volume, log, volume->is_copy ? FILES_UPDATE : FILES_LOG);
        if (result == DSM_OK)
            result = lock(volume, volume->files[log].fd);
        /* The job that had the lock may have written until now. */
        if (result == DSM_OK)
            result = volume_adopt(volume, log, volume->files[log].fd);
    }
    return result == DSM_OK ? open_file(volume, VOLUME_SEGMENTS, FILES_UPDATE) : result;
}

static void close_files(struct volume *volume)
{
    for (enum volume_file which = VOLUME_FILES; which-- > 0;) {
        files_close(volume->files[which].fd);
        volume->files[which] = (struct open_file){.fd = -1};
    }
}

/* After a kill, what the files show may not have reached the disk. */
static int sync_files(const struct volume *volume)
{
    const int fds[] = {volume->files[0].fd, volume->files[1].fd, volume->folder_fd};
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
    int fd = volume->files[VOLUME_CHECKPOINT].fd;
    struct file_status status;
    int64_t size = files_status(fd, "", &status);
    if (size == 0) {
        *image = allocate(status.size + 1);
        size = files_read(fd, *image, status.size, 0);
    }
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
    if (head->node >= head->nodes || head->nodes > JOB_NODES_MAX)
        return report_damage(volume_path(volume, FILE_CHECKPOINT),
                             offsetof(struct checkpoint_head, nodes),
                             "no heap has that number of nodes");
    if (nodes != ANY_NODES && head->nodes != nodes)
        return fail(DSM_EINVAL,
                    "the heap in %s was made by %u node%s, and this job has %u. Give --nodes %u, "
                    "or that many hosts. To change the heap's number, open it once with dsmrun "
                    "--nodes %u, or with that many hosts.",
                    volume->heap, head->nodes, head->nodes == 1 ? "" : "s", nodes, head->nodes,
                    nodes);
    if (head->node != node)
        return fail(DSM_EINVAL, "%s holds the files of node %u. Move it back to node-%u.",
                    volume->folder, head->node, head->node);
    return DSM_OK;
}

static bool holds_bytes(const struct volume *volume, enum volume_file which)
{
    struct file_status status;
    int error = files_status(volume->folder_fd, volume_file_name(which), &status);
    return error == 0 ? status.size > 0 : error != -ENOENT;
}

/* A new heap must not be made over the remains of an old one. */
static int check_absence(const struct volume *volume, uint32_t nodes)
{
    for (enum volume_file which = 0; volume->folder_fd >= 0 && which <= VOLUME_SEGMENTS; which++)
        if (holds_bytes(volume, which))
            return volume_fail(volume, "open", FILE_CHECKPOINT, -ENOENT);
    for (uint32_t other = nodes; nodes != ANY_NODES && other < JOB_NODES_MAX; other++) {
        char path[FILE_PATH_MAX];
        snprintf(path, sizeof path, "%s/node-%u/" FILE_CHECKPOINT, volume->heap, other);
        if (files_exist(FILES_NO_FOLDER, path))
            return fail(DSM_EINVAL,
                        "%s is missing, and node-%u beside it belongs to a heap of more than this "
                        "job's %u nodes. Restore the folder, and give the heap's number of nodes.",
                        volume->folder, other, nodes);
    }
    return DSM_OK;
}

/* Finds out whether the folder holds a heap. Without a folder, folder_fd stays negative. */
static int open_folder(struct volume *volume, const char *heap, uint32_t node, bool is_staged)
{
    *volume = (struct volume){.is_staged = is_staged};
    for (enum volume_file which = 0; which < VOLUME_FILES; which++)
        volume->files[which].fd = -1;
    snprintf(volume->heap, sizeof volume->heap, "%s", heap);
    snprintf(volume->folder, sizeof volume->folder, "%s/node-%u%s", volume->heap, node,
             is_staged ? "/" FOLDER_STAGED : "");
    volume->folder_fd = files_open(FILES_NO_FOLDER, volume->folder, FILES_FOLDER);
    int error = volume->folder_fd < 0
                    ? volume->folder_fd
                    : files_status(volume->folder_fd, FILE_CHECKPOINT, &(struct file_status){0});
    volume->exists = error == 0;
    return error == 0 || error == -ENOENT || error == -ENOTDIR
               ? DSM_OK
               : volume_fail(volume, "open", "", error);
}

static int open_heap(struct volume *volume)
{
    int result = open_files(volume);
    if (volume->write_error && !volume->read_only) {
        close_files(volume);
        volume->read_only = true;
        result = open_files(volume);
    }
    if (result == DSM_OK)
        result = open_file(volume, VOLUME_CHECKPOINT, FILES_READ);
    if (result == DSM_OK)
        result = volume_check(volume, VOLUME_CHECKPOINT);
    return result == DSM_OK ? volume_read_checkpoint(volume, &volume->image) : result;
}

int volume_open(struct volume *volume, const char *heap, uint32_t node, uint32_t nodes,
                bool read_only)
{
    int result = open_folder(volume, heap, node, false);
    volume->read_only = read_only;
    if (result != DSM_OK)
        return result;
    if (!volume->exists)
        return check_absence(volume, nodes);
    if ((result = open_heap(volume)) != DSM_OK)
        return result;
    volume->head = *volume->image;
    result = check_fit(volume, node, nodes);
    return result == DSM_OK ? sync_files(volume) : result;
}

int volume_begin_checkpoint(struct volume *volume)
{
    int result = volume_check(volume, VOLUME_SEGMENTS);
    if (result != DSM_OK)
        return result;
    int fd = files_open(volume->folder_fd, FILE_NEW_CHECKPOINT, FILES_REPLACE);
    if (fd >= 0)
        return volume_adopt(volume, VOLUME_NEW_CHECKPOINT, fd);
    result = volume_fail(volume, "write", FILE_NEW_CHECKPOINT, fd);
    return is_shortage(-fd) ? DSM_RETRY : result;
}

int volume_write_checkpoint(struct volume *volume, struct checkpoint_head *image)
{
    memcpy(image->magic, FORMAT_MAGIC, sizeof image->magic);
    image->version = FORMAT_VERSION;
    image->checksum = image_checksum(image, checkpoint_size(image));
    return volume_write(volume, VOLUME_NEW_CHECKPOINT, image, checkpoint_size(image), 0);
}

int volume_replace_checkpoint(struct volume *volume)
{
    int result = volume_check(volume, VOLUME_NEW_CHECKPOINT);
    if (result != DSM_OK)
        return result;
    int error = files_rename(volume->folder_fd, FILE_NEW_CHECKPOINT, FILE_CHECKPOINT);
    if (error != 0)
        return volume_fail(volume, "replace", FILE_CHECKPOINT, error);
    files_close(volume->files[VOLUME_CHECKPOINT].fd);
    volume->files[VOLUME_CHECKPOINT] = volume->files[VOLUME_NEW_CHECKPOINT];
    volume->files[VOLUME_NEW_CHECKPOINT] = (struct open_file){.fd = -1};
    return DSM_OK;
}

int volume_flush_checkpoint(struct volume *volume, struct checkpoint_head *image)
{
    if (volume_begin_checkpoint(volume) != DSM_OK ||
        volume_write_checkpoint(volume, image) != DSM_OK)
        return DSM_EIO;
    return volume_sync(volume, VOLUME_NEW_CHECKPOINT);
}

int volume_install_checkpoint(struct volume *volume, struct checkpoint_head *image)
{
    int result = volume_flush_checkpoint(volume, image);
    if (result == DSM_OK)
        result = volume_replace_checkpoint(volume);
    return result == DSM_OK ? sync_files(volume) : result;
}

static int make_folder(struct volume *volume)
{
    int error = files_make_folder(volume->folder);
    if (error == 0)
        error = volume->folder_fd = files_open(FILES_NO_FOLDER, volume->folder, FILES_FOLDER);
    return error >= 0 ? DSM_OK : volume_fail(volume, "create", "", error);
}

static int make_files(struct volume *volume)
{
    int result = volume->folder_fd < 0 ? make_folder(volume) : DSM_OK;
    if (result != DSM_OK || (result = open_files(volume)) != DSM_OK)
        return result;
    if (files_exist(volume->folder_fd, FILE_CHECKPOINT))
        return fail(DSM_ESTATE,
                    "another job made the heap in %s while this one started. Run again.",
                    volume->heap);
    volume->exists = true;
    return sync_files(volume);
}

int volume_create(struct volume *volume)
{
    int result = make_files(volume);
    return result == DSM_OK ? volume_install_checkpoint(volume, &volume->head) : result;
}

int volume_open_new(struct volume *volume, const char *heap, uint32_t node, uint32_t nodes)
{
    int result = open_folder(volume, heap, node, false);
    volume->is_copy = true;
    if (result != DSM_OK)
        return result;
    if (volume->exists || check_absence(volume, nodes) != DSM_OK)
        return fail(DSM_ESTATE, "%s holds a heap already, or part of one. Give a new directory.",
                    heap);
    return make_files(volume);
}

int volume_open_staged(struct volume *volume, const char *heap, uint32_t node)
{
    int result = open_folder(volume, heap, node, true);
    volume->is_copy = true;
    return result == DSM_OK ? make_files(volume) : result;
}

void volume_close(struct volume *volume)
{
    if (!volume->heap[0])
        return;
    close_files(volume);
    files_close(volume->folder_fd);
    free(volume->image);
    *volume = (struct volume){0};
}
