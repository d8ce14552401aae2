#include "dsm/storage/reshard/switch.h"

#include "dsm/storage/reshard/survey.h"

#include <errno.h>
#include <stdio.h>

#define STAGED_NAME_MAX sizeof STAGED(FILE_NEW_CHECKPOINT)

static const char *staged_name(const char *name, char text[STAGED_NAME_MAX])
{
    snprintf(text, STAGED_NAME_MAX, STAGED("%s"), name);
    return text;
}

static int open_existing(struct folder *folder, const char *heap, uint32_t node)
{
    return folder_open(folder, heap, node) ? DSM_OK
                                           : folder_outcome(folder, "open", "", folder->fd);
}

int switch_decide(const char *heap, uint32_t node, const struct succession *succession)
{
    struct folder folder;
    int result = open_existing(&folder, heap, node);
    if (result == DSM_OK)
        result = folder_write(&folder, FILE_SUCCESSOR, succession, sizeof *succession);
    folder_close(&folder);
    return result;
}

/* One that is not there has been moved already. */
static int move_up(const struct folder *folder, const char *name)
{
    int error = files_rename(folder->fd, staged_name(name, (char[STAGED_NAME_MAX]){0}), name);
    return folder_outcome(folder, "replace", name, error == -ENOENT ? 0 : error);
}

/* The successor goes first, so that the folder itself shows the decision. The checkpoint goes last,
 * so a staged one shows that the rest may be in either place. */
static int install(const struct folder *folder, uint64_t identity)
{
    if (folder_peek(folder, STAGED(FILE_CHECKPOINT)).identity != identity)
        return DSM_OK;
    int result = move_up(folder, FILE_SUCCESSOR);
    if (result == DSM_OK)
        result = folder_sync(folder);
    for (enum volume_file which = 0; result == DSM_OK && which <= VOLUME_SEGMENTS; which++)
        result = move_up(folder, volume_file_name(which));
    if (result != DSM_OK || (result = move_up(folder, FILE_ANCESTORS)) != DSM_OK ||
        (result = folder_sync(folder)) != DSM_OK ||
        (result = move_up(folder, FILE_CHECKPOINT)) != DSM_OK)
        return result;
    return folder_sync(folder);
}

int switch_install(const char *heap, uint32_t node, uint64_t identity)
{
    struct folder folder;
    int result = open_existing(&folder, heap, node);
    if (result == DSM_OK)
        result = install(&folder, identity);
    folder_close(&folder);
    if (result == DSM_OK)
        switch_tidy(heap, node);
    return result;
}

static int read_all_lineage(const char *heap, lineage *known)
{
    int result = DSM_OK;
    for (uint32_t node = 0; result == DSM_OK && node < JOB_NODES_MAX; node++) {
        struct folder folder;
        if (!folder_open(&folder, heap, node))
            continue;
        result = lineage_read(&folder, known);
        folder_close(&folder);
    }
    return result;
}

/* Files that have not been replaced are for dsmrun to judge. */
static int install_if_replaced(const char *heap, const struct folder *folder, const lineage *known)
{
    struct sighting found = {.node = folder->node};
    int result = survey_look_at(heap, folder, &found);
    if (result != DSM_OK || !lineage_origin(known, found.staged) ||
        (found.offer.identity && !sighting_is_replaced(&found, known)))
        return result;
    return switch_install(heap, folder->node, found.staged);
}

int switch_resume(const char *heap, uint32_t node)
{
    struct folder folder;
    if (!folder_open(&folder, heap, node))
        return DSM_OK;
    uint64_t staged = folder_peek(&folder, STAGED(FILE_CHECKPOINT)).identity;
    lineage known = {0};
    int result = staged ? read_all_lineage(heap, &known) : DSM_OK;
    if (result == DSM_OK && lineage_origin(&known, staged))
        result = install_if_replaced(heap, &folder, &known);
    array_free(&known);
    folder_close(&folder);
    return result;
}

int switch_check_current(const struct volume *volume)
{
    if (volume->folder_fd < 0)
        return DSM_OK;
    struct folder folder = {.fd = volume->folder_fd};
    snprintf(folder.path, sizeof folder.path, "%s", volume->folder);
    int result = volume->exists ? lineage_is_replaced(&folder, volume->head.identity)
                                : folder_has(&folder, STAGED(FILE_CHECKPOINT));
    if (result <= 0)
        return result;
    return fail(
        DSM_ESTATE,
        "%s is in the middle of a change of the heap's nodes. Open the heap with dsmrun and "
        "--nodes, or a list of hosts, to finish that.",
        volume->folder);
}

/* Returns the log's descriptor with its lock, or a negated errno. */
static int take_lock(const struct folder *folder, const char *log)
{
    int fd = files_open(folder->fd, log, FILES_UPDATE);
    int error = fd < 0 ? fd : files_try_lock(fd, false);
    if (error != 0)
        files_close(fd);
    return error ? error : fd;
}

static bool remove_durably(const struct folder *folder, const char *name)
{
    int error = files_remove(folder->fd, name);
    return (error == 0 || error == -ENOENT) && folder_sync(folder) == DSM_OK;
}

static bool empty_log(const struct folder *folder, uint64_t generation)
{
    int fd = files_open(folder->fd, log_file_name(generation), FILES_UPDATE);
    bool is_empty = fd >= 0 && files_truncate(fd, 0) == 0 && files_sync(fd) == 0;
    files_close(fd);
    return is_empty;
}

/* The later log goes first. Without the earlier one it would look damaged, and stay for ever. */
static bool empty_files(const struct folder *folder)
{
    uint64_t generation = folder_peek(folder, FILE_CHECKPOINT).generation;
    return empty_log(folder, generation + 1) && empty_log(folder, generation) &&
           remove_durably(folder, FILE_SEGMENTS);
}

/* Of the staged files the checkpoint goes first, so that what is left never looks whole. */
static void discard(const struct folder *folder)
{
    /* A copy of a folder may have been made half way through its installation. */
    if (folder_lacks(folder, FILE_CHECKPOINT) && folder_has(folder, FILE_SUCCESSOR) &&
        !empty_files(folder))
        return;
    if (!remove_durably(folder, STAGED(FILE_CHECKPOINT)))
        return;
    files_remove(folder->fd, STAGED(FILE_ANCESTORS));
    files_remove(folder->fd, STAGED(FILE_SUCCESSOR));
    for (enum volume_file which = VOLUME_FILES; which-- > 0;)
        files_remove(folder->fd, staged_name(volume_file_name(which), (char[STAGED_NAME_MAX]){0}));
}

void switch_discard(const char *heap, uint32_t node, uint64_t identity)
{
    struct folder folder;
    if (!folder_open(&folder, heap, node))
        return;
    int lock = take_lock(&folder, staged_name(log_file_name(0), (char[STAGED_NAME_MAX]){0}));
    if (lock >= 0 && (folder_lacks(&folder, STAGED(FILE_CHECKPOINT)) ||
                      folder_peek(&folder, STAGED(FILE_CHECKPOINT)).identity == identity))
        discard(&folder);
    files_close(lock);
    folder_close(&folder);
    switch_tidy(heap, node);
}

void switch_remove(const char *heap, uint32_t node, uint64_t identity)
{
    struct folder folder;
    if (!folder_open(&folder, heap, node))
        return;
    int lock = take_lock(&folder, log_file_name(0));
    /* The checkpoint says that the files are stale, so it goes only when the rest are empty. */
    if (lock >= 0 && folder_peek(&folder, FILE_CHECKPOINT).identity == identity &&
        empty_files(&folder))
        remove_durably(&folder, FILE_CHECKPOINT);
    files_close(lock);
    folder_close(&folder);
    switch_tidy(heap, node);
}

static void remove_bare_folder(const struct folder *folder)
{
    for (uint64_t generation = 0; generation < LOG_FILES; generation++)
        files_remove(folder->fd, log_file_name(generation));
    files_remove(folder->fd, FILE_NEW_CHECKPOINT);
    files_remove(folder->fd, FILE_ANCESTORS);
    files_remove(folder->fd, FILE_SUCCESSOR);
    /* With the slash, a symbolic link to another disk stays. */
    char path[FILE_PATH_MAX];
    snprintf(path, sizeof path, "%s/", folder->path);
    files_remove(FILES_NO_FOLDER, path);
}

void switch_tidy(const char *heap, uint32_t node)
{
    struct folder folder;
    if (!folder_open(&folder, heap, node))
        return;
    int error = files_remove(folder.fd, FOLDER_STAGED);
    if (error == 0 || error == -ENOENT) {
        uint64_t identity = folder_peek(&folder, FILE_CHECKPOINT).identity;
        if (identity && lineage_is_replaced(&folder, identity) == 0)
            files_remove(folder.fd, FILE_SUCCESSOR);
        else if (folder_lacks(&folder, FILE_CHECKPOINT) && folder_is_emptied(&folder))
            remove_bare_folder(&folder);
    }
    folder_close(&folder);
}
