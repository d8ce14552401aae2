#include "tools/dsmctl/job/stored.h"

#include "dsm/base/error.h"
#include "dsm/base/limits.h"
#include "dsm/storage/disk/files.h"
#include "dsm/storage/disk/volume.h"
#include "dsm/storage/reshard/switch.h"
#include "tools/dsmctl/job/offline.h"

#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define CACHE_BYTES ((uint64_t)256 << 20) /* in all the nodes together */
#define NODE_CACHE_BYTES_MIN ((uint64_t)8 << 20)

static const char *path_in(const char *heap, uint32_t node, const char *name,
                           char path[FILE_PATH_MAX])
{
    snprintf(path, FILE_PATH_MAX, "%s/node-%u%s%s", heap, node, name[0] ? "/" : "", name);
    return path;
}

static bool has_file(const char *heap, uint32_t node, const char *name)
{
    return files_exist(FILES_NO_FOLDER, path_in(heap, node, name, (char[FILE_PATH_MAX]){0}));
}

/* Names the first folder that is on this host. */
static int find_volume(const char *heap, struct volume *volume)
{
    DIR *directory = opendir(heap);
    if (!directory)
        return fail(DSM_ENOENT, "there is no heap in %s: %s. dsmrun --heap makes one.", heap,
                    strerror(errno));
    closedir(directory);
    for (uint32_t node = 0; node < JOB_NODES_MAX; node++) {
        if (has_file(heap, node, FILE_SEGMENTS) || has_file(heap, node, FILE_CHECKPOINT)) {
            snprintf(volume->folder, sizeof volume->folder, "%s/node-%u", heap, node);
            return DSM_OK;
        }
    }
    return fail(DSM_ENOENT, "there is no heap in %s. Give the directory that holds node-0.", heap);
}

static bool is_being_written(const struct volume *volume)
{
    int fd = files_open(FILES_NO_FOLDER, volume_path(volume, log_file_name(0)), FILES_READ);
    bool locked = fd >= 0 && files_try_lock(fd, true) == -EWOULDBLOCK;
    files_close(fd);
    return locked;
}

/* Asks the kernel, so that a stopped job with another heap holds up nothing. */
static bool holds_heap(const struct job *job, const void *heap)
{
    struct stat wanted;
    char path[FILE_PATH_MAX];
    if (stat(path_in(heap, job->nodes[0], FILE_SEGMENTS, path), &wanted) != 0)
        return false;
    snprintf(path, sizeof path, "/proc/%d/fd", job_node_process(job));
    DIR *descriptors = opendir(path);
    if (!descriptors)
        return false;
    bool holds = false;
    for (const struct dirent *entry; !holds && (entry = readdir(descriptors));) {
        struct stat held;
        holds = fstatat(dirfd(descriptors), entry->d_name, &held, 0) == 0 &&
                held.st_dev == wanted.st_dev && held.st_ino == wanted.st_ino;
    }
    closedir(descriptors);
    return holds;
}

static int read_head(struct volume *volume, struct checkpoint_head *head)
{
    struct checkpoint_head *image = NULL;
    int fd = files_open(FILES_NO_FOLDER, volume_path(volume, FILE_CHECKPOINT), FILES_READ);
    if (fd < 0) {
        volume_fail(volume, "read", FILE_CHECKPOINT, fd);
        return DSM_EIO;
    }
    volume->files[VOLUME_CHECKPOINT].fd = fd;
    int result = volume_read_checkpoint(volume, &image);
    files_close(fd);
    if (result == DSM_OK)
        *head = *image;
    free(image);
    if (result == DSM_OK && (head->nodes == 0 || head->nodes > JOB_NODES_MAX))
        return report_damage(volume_path(volume, FILE_CHECKPOINT),
                             offsetof(struct checkpoint_head, nodes),
                             "no heap has that number of nodes");
    return result == DSM_OK ? DSM_OK : DSM_EIO;
}

static int require_folders(const char *heap, uint32_t nodes)
{
    for (uint32_t node = 0; node < nodes; node++)
        if (!has_file(heap, node, ""))
            return fail(DSM_ENOENT,
                        "%s/node-%u is missing, and the heap has %u nodes. If that folder is on "
                        "another host, start dsmrun --serve --heap on the heap's hosts and run "
                        "this again. Otherwise restore the heap from a backup.",
                        heap, node, nodes);
    return DSM_OK;
}

/* Until then the folders are partly of the old nodes and partly of the new. */
static int finish_switch(const char *heap)
{
    int result = DSM_OK;
    for (uint32_t node = 0; result == DSM_OK && node < JOB_NODES_MAX; node++)
        result = switch_resume(heap, node);
    return result;
}

static int open_offline(struct options *options, const struct checkpoint_head *head,
                        struct job *job)
{
    char variable[OPTION_VARIABLE_MAX];
    options_variable("cache-size", variable);
    const char *cache_size = getenv(variable);
    options->cache_size = max_u64(CACHE_BYTES / head->nodes, NODE_CACHE_BYTES_MIN);
    if (cache_size && *cache_size && options_set(options, "cache-size", cache_size) != DSM_OK)
        return fail(DSM_EINVAL, "%s: %s", variable, dsm_last_error());
    /* What the files hold is mapped in any case. Only compaction needs room beyond that, and a
     * heap takes less than 128 times its size in addresses. */
    uint64_t room = options->read_only ? 0 : min_u64(head->range, limits_address_bytes() / 128);
    options->heap_size = min_u64(max_u64(room, HEAP_SIZE_MIN), HEAP_SIZE_MAX);
    options->rank_timeout_ms = 0; /* a suspended tool must find its place again */
    strcpy(options->transport, "tcp");
    snprintf(options->name, sizeof options->name, "%c%d", OFFLINE_MARK, getpid());
    memcpy(job->name, options->name, sizeof job->name);
    for (; job->node_count < head->nodes; job->node_count++)
        job->nodes[job->node_count] = job->node_count;
    int result = require_folders(options->heap, head->nodes);
    return result == DSM_OK ? offline_open(options, head->nodes) : result;
}

int stored_job(const char *directory, enum heap_use use, struct job *job)
{
    struct options options;
    struct volume volume = {0};
    struct checkpoint_head head = {0};
    options_init(&options);
    int result = options_set(&options, "heap", directory);
    if (result != DSM_OK || (result = find_volume(options.heap, &volume)) != DSM_OK)
        return result;
    bool is_held = is_being_written(&volume);
    if (is_held && job_find_by(holds_heap, options.heap, job))
        return DSM_OK;
    if (is_held && use == HEAP_UNOPENED)
        return fail(DSM_ESTATE,
                    "the heap in %s is in use, and by no job of yours on this host. Run dsmctl "
                    "where that job runs, as its user.",
                    options.heap);
    *job = (struct job){0};
    memcpy(job->offline_heap, options.heap, sizeof job->offline_heap);
    if (use == HEAP_UNOPENED || (result = finish_switch(options.heap)) != DSM_OK ||
        (result = read_head(&volume, &head)) != DSM_OK)
        return result;
    options.read_only = use != HEAP_WRITE;
    options.verify = use == HEAP_VERIFY;
    return open_offline(&options, &head, job);
}
