/* A node's folder by its descriptor, for work on its names. Nothing here takes the heap's lock.
 * Failures go through fail(). */
#ifndef DSM_STORAGE_RESHARD_FOLDER_H
#define DSM_STORAGE_RESHARD_FOLDER_H

#include "dsm/storage/disk/volume.h"

#define FILE_SUCCESSOR "successor"
#define FILE_ANCESTORS "ancestors"
#define STAGED(name) FOLDER_STAGED "/" name

struct folder {
    int fd;
    uint32_t node;
    char path[FOLDER_PATH_MAX];
};

/* Returns whether it could be opened. If so, it must be closed. */
bool folder_open(struct folder *folder, const char *heap, uint32_t node);
void folder_close(const struct folder *folder);

/* As volume_fail. With no error it returns DSM_OK. */
int folder_outcome(const struct folder *folder, const char *verb, const char *name, int error);
int folder_sync(const struct folder *folder);
/* Replaces a file's bytes, and flushes it and the folder that has its name. */
int folder_write(const struct folder *folder, const char *name, const void *bytes, size_t size);
/* Returns how many bytes it read, or 0 if there is no such file. They are on the disk by then. */
int64_t folder_read(const struct folder *folder, const char *name, void *to, size_t size);
/* The start of a checkpoint, not checked against its checksum. All zeros if there is none. */
struct checkpoint_head folder_peek(const struct folder *folder, const char *name);

/* If the disk gives no answer, both are false. */
bool folder_has(const struct folder *folder, const char *name);
bool folder_lacks(const struct folder *folder, const char *name);
/* Whether it has no segments and no log, as near the end of its removal. */
bool folder_is_emptied(const struct folder *folder);

#endif
