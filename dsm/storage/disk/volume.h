/* One node's folder of a stored heap: its lock, its open files and its checkpoint. The folder is
 * found by its path once, and by its descriptor from then on, so it may be renamed. Failures go
 * through fail(). */
#ifndef DSM_STORAGE_DISK_VOLUME_H
#define DSM_STORAGE_DISK_VOLUME_H

#include "dsm/base/memory.h"
#include "dsm/base/options.h"
#include "dsm/storage/disk/files.h"
#include "dsm/storage/disk/format.h"

#define FILE_CHECKPOINT "checkpoint"
#define FILE_NEW_CHECKPOINT "checkpoint.new"
#define FILE_SEGMENTS "segments"
/* In a node's folder: the files that are to replace its own; see dsm/storage/reshard/. */
#define FOLDER_STAGED "next"
enum { LOG_FILES = 2, FOLDER_PATH_MAX = HEAP_PATH_MAX + 16, FILE_PATH_MAX = FOLDER_PATH_MAX + 24 };
/* In place of a job's number of nodes, to take a folder as it is. */
enum { ANY_NODES = 0 };

/* The logs come first. */
enum volume_file {
    VOLUME_SEGMENTS = LOG_FILES,
    VOLUME_CHECKPOINT,
    VOLUME_NEW_CHECKPOINT,
    VOLUME_FILES
};

/* Up to one block of a file, by which to know its contents again. */
struct file_sample {
    uint64_t at;
    uint64_t size; /* 0 if there is none */
    uint64_t checksum;
};

struct open_file {
    int fd;                  /* negative while it is not open */
    struct file_status left; /* as this process left it */
    uint64_t changed_ns;     /* the file's own time then; 0 if that was not asked for */
    uint64_t busy_until_ns;  /* a moment after this process last changed it */
    struct file_sample sample;
    bool is_being_written;
    struct file_sample next_sample; /* from that write */
};

struct volume {
    char heap[HEAP_PATH_MAX]; /* these two paths are as they were at the start */
    char folder[FOLDER_PATH_MAX];
    bool read_only;
    int write_error; /* the negated errno that made it read-only unasked, or 0 */
    bool exists;
    bool is_copy;
    bool is_staged;     /* a copy too */
    bool was_disturbed; /* another process removed or changed a file */
    int folder_fd;
    struct open_file files[VOLUME_FILES];
    struct checkpoint_head head;
    struct checkpoint_head *image; /* the whole checkpoint as it was found, until it is let go */
};

/* Locks the folder and reads its checkpoint. It may not exist, and then nothing is created. If its
 * files may not be written, it is opened read-only. */
int volume_open(struct volume *volume, const char *heap, uint32_t node, uint32_t nodes,
                bool read_only);
/* Makes an empty volume, with the identity and geometry in `volume->head`. */
int volume_create(struct volume *volume);
/* For a copy: makes and locks the files, which must not exist. It has no checkpoint yet. */
int volume_open_new(struct volume *volume, const char *heap, uint32_t node, uint32_t nodes);
/* The same, in the node's FOLDER_STAGED. */
int volume_open_staged(struct volume *volume, const char *heap, uint32_t node);
/* A zeroed volume is closed already. */
void volume_close(struct volume *volume);

/* The result lasts until the end of the caller's block. */
#define volume_path(volume, name) volume_write_path(volume, name, (char[FILE_PATH_MAX]){0})
const char *volume_write_path(const struct volume *volume, const char *name,
                              char path[FILE_PATH_MAX]);
const char *volume_file_name(enum volume_file which);

static inline enum volume_file log_file(uint64_t generation)
{
    return (enum volume_file)(generation % LOG_FILES);
}

static inline const char *log_file_name(uint64_t generation)
{
    return volume_file_name(log_file(generation));
}

/* Fails with DSM_EIO, as in "cannot VERB PATH: CAUSE". `error` is a negated errno. */
int volume_fail(const struct volume *volume, const char *verb, const char *name, int error);
int report_damage(const char *path, uint64_t offset, const char *what);

static inline size_t checkpoint_size(const struct checkpoint_head *head)
{
    return sizeof *head + head->segments * sizeof(struct segment_record) +
           head->service_words * WORD;
}

static inline struct segment_record *checkpoint_segments(struct checkpoint_head *image)
{
    return (struct segment_record *)(image + 1);
}

static inline uint64_t *checkpoint_words(struct checkpoint_head *image)
{
    return (uint64_t *)(checkpoint_segments(image) + image->segments);
}

/* The caller frees the image, also after a failure. */
int volume_read_checkpoint(const struct volume *volume, struct checkpoint_head **image);
/* Makes the new checkpoint's file. Returns DSM_RETRY, with the cause recorded, for a shortage. */
int volume_begin_checkpoint(struct volume *volume);
/* Sets the image's checksum and writes it to that file, not flushed yet. */
int volume_write_checkpoint(struct volume *volume, struct checkpoint_head *image);
/* Begins and writes the new checkpoint, and waits for its flush. */
int volume_flush_checkpoint(struct volume *volume, struct checkpoint_head *image);
/* Puts the flushed checkpoint in the old one's place. The folder must be flushed next. */
int volume_replace_checkpoint(struct volume *volume);
/* Does the last two, and flushes the folder. */
int volume_install_checkpoint(struct volume *volume, struct checkpoint_head *image);

#endif
