/* Every call on a stored heap's files, so that the simulator can stand in for the disk.
 * Like system calls, they return 0 or a size, or else a negated errno. A call that is interrupted,
 * or short of memory, is repeated for a while. None may be made under the latch. The fault path
 * may use files_read. */
#ifndef DSM_STORAGE_DISK_FILES_H
#define DSM_STORAGE_DISK_FILES_H

#include "dsm/base/basics.h"
#include "dsm/base/file_status.h"

/* Of the buffers, sizes and offsets of a FILES_LOG file. */
enum { DISK_BLOCK = 4096 };

enum files_mode {
    FILES_READ,
    FILES_READ_SHARED, /* with ranks and their children, so it is never locked */
    FILES_UPDATE,      /* creates it if need be */
    FILES_REPLACE,     /* creates or empties it */
    FILES_LOG,         /* as FILES_UPDATE; a write returns once it is on the disk */
    FILES_FOLDER,      /* for files_sync, and for naming the files in it */
};

/* In place of a folder's descriptor, when the name is a whole path. */
enum { FILES_NO_FOLDER = -100 };

/* A forked child does not get the descriptor, unless it is one of FILES_READ_SHARED. */
int files_open(int folder, const char *name, enum files_mode mode);
/* When its bytes or attributes last changed, or 0. From Linux 6.13, asking makes the next write
 * store a new time, which makes a flush a third slower. */
uint64_t files_changed_ns(int fd);
/* Also unlocks it. A negative descriptor is allowed. */
void files_close(int fd);
/* Fewer than `size` only at the file's end. */
int64_t files_read(int fd, void *to, size_t size, uint64_t at);
int files_write(int fd, const void *from, size_t size, uint64_t at);
int files_sync(int fd);
int files_truncate(int fd, uint64_t size);
/* Gives the space back, if the file system can. */
void files_punch(int fd, uint64_t at, uint64_t size);
int files_rename(int folder, const char *from, const char *to);
/* A file, or a folder that is empty. */
int files_remove(int folder, const char *name);
/* With its parents, durably. One that exists is fine. */
int files_make_folder(const char *path);
/* -EWOULDBLOCK if another holds it. The lock lasts while any write through it is in flight. */
int files_try_lock(int fd, bool shared);
/* Random, and never 0. */
uint64_t files_new_identity(void);

static inline bool files_exist(int folder, const char *name)
{
    return files_status(folder, name, &(struct file_status){0}) == 0;
}

#endif
