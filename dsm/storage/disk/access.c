#include "dsm/storage/disk/access.h"

#include "dsm/base/error.h"

#include <errno.h>

/* Changes that follow each other this closely are a burst. Within one, a file's time is not asked
 * for, which would slow each flush. Its contents are compared afterwards instead. */
#define BURST_GAP_NS MILLISECOND

static bool is_in_burst(const struct open_file *file)
{
    return clock_ns() < file->busy_until_ns;
}

static int report_change(struct volume *volume, enum volume_file which, const char *how)
{
    volume->was_disturbed = true;
    return fail(DSM_EIO, "%s was %s while the job used it. %s",
                volume_path(volume, volume_file_name(which)), how,
                volume->is_copy && !volume->is_staged
                    ? "Make the backup again."
                    : "Stop a job before you restore or remove its heap.");
}

static int report_lost_descriptor(const struct volume *volume)
{
    return fail(DSM_EIO,
                "the program closed or replaced the runtime's descriptors for %s. Close only your "
                "own after dsm_init.",
                volume->folder);
}

static int check_size(struct volume *volume, enum volume_file which, struct file_status now)
{
    const struct open_file *file = &volume->files[which];
    return now.size == file->left.size || file->is_being_written
               ? DSM_OK
               : report_change(volume, which, "overwritten");
}

static int check_descriptor(struct volume *volume, enum volume_file which)
{
    const struct open_file *file = &volume->files[which];
    struct file_status now;
    int error = files_status(file->fd, "", &now);
    if (error == -EBADF || (error == 0 && now.identity != file->left.identity))
        return report_lost_descriptor(volume);
    return error == 0 ? check_size(volume, which, now)
                      : volume_fail(volume, "examine", volume_file_name(which), error);
}

static int check_name(struct volume *volume, enum volume_file which)
{
    const char *name = volume_file_name(which);
    struct file_status now;
    int error = files_status(volume->folder_fd, name, &now);
    if (error == -EBADF || error == -ENOTDIR)
        return report_lost_descriptor(volume);
    if (error == -ENOENT)
        return report_change(volume, which, "removed or renamed");
    if (error != 0)
        return volume_fail(volume, "examine", name, error);
    return now.identity == volume->files[which].left.identity
               ? check_size(volume, which, now)
               : report_change(volume, which, "replaced");
}

static struct file_sample sample_of(const void *bytes, size_t size, uint64_t at)
{
    size = min_u64(size, DISK_BLOCK);
    return (struct file_sample){at, size, format_checksum(bytes, size, 0)};
}

static int read_sample(const struct volume *volume, enum volume_file which, uint64_t at,
                       struct file_sample *sample)
{
    _Alignas(DISK_BLOCK) uint8_t block[DISK_BLOCK];
    int64_t size = files_read(volume->files[which].fd, block, sizeof block, at);
    if (size < 0)
        return volume_fail(volume, "read", volume_file_name(which), (int)size);
    *sample = sample_of(block, (size_t)size, at);
    return DSM_OK;
}

/* A new time alone proves nothing: touch sets one, and a network file system may do so late. */
static int compare_samples(struct volume *volume)
{
    int result = DSM_OK;
    for (enum volume_file which = 0; result == DSM_OK && which < VOLUME_FILES; which++) {
        const struct file_sample *kept = &volume->files[which].sample;
        struct file_sample found = {0};
        if (kept->size == 0)
            continue;
        result = check_descriptor(volume, which);
        if (result == DSM_OK)
            result = read_sample(volume, which, kept->at, &found);
        if (result == DSM_OK && found.checksum != kept->checksum)
            result = report_change(volume, which, "overwritten");
    }
    return result;
}

int volume_adopt(struct volume *volume, enum volume_file which, int fd)
{
    struct open_file *file = &volume->files[which];
    ASSERT(fd >= 0 && (file->fd < 0 || file->fd == fd));
    *file = (struct open_file){.fd = fd};
    int error = files_status(fd, "", &file->left);
    if (error != 0)
        return volume_fail(volume, "examine", volume_file_name(which), error);
    file->changed_ns = files_changed_ns(fd);
    return file->left.size > 0 ? read_sample(volume, which, 0, &file->sample) : DSM_OK;
}

static bool take_new_time(struct open_file *file)
{
    if (file->is_being_written || is_in_burst(file))
        return false;
    uint64_t before_ns = file->changed_ns;
    file->changed_ns = files_changed_ns(file->fd);
    return file->changed_ns != before_ns;
}

int volume_check(struct volume *volume, enum volume_file which)
{
    bool has_new_time = false;
    int result = check_descriptor(volume, which);
    for (enum volume_file each = 0; result == DSM_OK && each < VOLUME_FILES; each++) {
        if (volume->files[each].fd < 0)
            continue;
        result = check_name(volume, each);
        has_new_time |= take_new_time(&volume->files[each]);
    }
    return result == DSM_OK && has_new_time ? compare_samples(volume) : result;
}

static void drop_sample_within(struct open_file *file, uint64_t at, uint64_t end)
{
    if (at < file->sample.at + DISK_BLOCK && end > file->sample.at)
        file->sample.size = 0;
}

static int begin_change(struct volume *volume, enum volume_file which)
{
    struct open_file *file = &volume->files[which];
    ASSERT(!volume->read_only && !file->is_being_written);
    if (!is_in_burst(file))
        return volume_check(volume, which);
    file->changed_ns = 0;
    return check_descriptor(volume, which);
}

static int end_change(struct volume *volume, enum volume_file which)
{
    struct open_file *file = &volume->files[which];
    if (file->changed_ns != 0)
        file->changed_ns = files_changed_ns(file->fd);
    file->busy_until_ns = clock_ns() + BURST_GAP_NS;
    return check_name(volume, which);
}

int volume_begin_write(struct volume *volume, enum volume_file which, const void *from, size_t size,
                       uint64_t at)
{
    struct open_file *file = &volume->files[which];
    ASSERT(at % DISK_BLOCK == 0);
    int result = begin_change(volume, which);
    if (result != DSM_OK)
        return result;
    drop_sample_within(file, at, at + size);
    file->is_being_written = true;
    file->next_sample = sample_of(from, size, at);
    file->left.size = max_u64(file->left.size, at + size);
    return DSM_OK;
}

int volume_end_write(struct volume *volume, enum volume_file which, int error)
{
    struct open_file *file = &volume->files[which];
    ASSERT(file->is_being_written);
    if (error != 0)
        return volume_fail(volume, "write", volume_file_name(which), error);
    file->is_being_written = false;
    file->sample = file->next_sample;
    return end_change(volume, which);
}

int volume_write(struct volume *volume, enum volume_file which, const void *from, size_t size,
                 uint64_t at)
{
    int result = volume_begin_write(volume, which, from, size, at);
    if (result != DSM_OK)
        return result;
    return volume_end_write(volume, which, files_write(volume->files[which].fd, from, size, at));
}

int volume_sync(struct volume *volume, enum volume_file which)
{
    int result = volume_check(volume, which);
    int error = result == DSM_OK ? files_sync(volume->files[which].fd) : 0;
    return error == 0 ? result : volume_fail(volume, "flush", volume_file_name(which), error);
}

int volume_shorten(struct volume *volume, enum volume_file which, uint64_t size)
{
    struct open_file *file = &volume->files[which];
    int result = begin_change(volume, which);
    if (result != DSM_OK || files_truncate(file->fd, size) != 0)
        return result;
    drop_sample_within(file, size, NEVER);
    file->left.size = size;
    return end_change(volume, which);
}

int volume_punch(struct volume *volume, enum volume_file which, uint64_t at, uint64_t size)
{
    struct open_file *file = &volume->files[which];
    int result = begin_change(volume, which);
    if (result != DSM_OK)
        return result;
    drop_sample_within(file, at, at + size);
    files_punch(file->fd, at, size);
    return end_change(volume, which);
}
