/* One node's folder of a stored heap: its lock, its open files and its checkpoint.
 * Failures go through fail(). */
#ifndef DSM_DISK_VOLUME_H
#define DSM_DISK_VOLUME_H

#include "dsm/base/memory.h"
#include "dsm/base/options.h"
#include "dsm/disk/format.h"

#define FILE_CHECKPOINT "checkpoint"
#define FILE_NEW_CHECKPOINT "checkpoint.new"
#define FILE_SEGMENTS "segments"
enum { LOG_FILES = 2, FOLDER_PATH_MAX = HEAP_PATH_MAX + 16, FILE_PATH_MAX = FOLDER_PATH_MAX + 16 };

struct volume {
    char heap[HEAP_PATH_MAX];
    char folder[FOLDER_PATH_MAX];
    bool read_only;
    bool exists;
    int logs[LOG_FILES];
    int segments;
    int folder_fd;
    struct checkpoint_head head;
    struct checkpoint_head *image; /* the whole checkpoint as it was found, until it is let go */
};

/* Locks the folder and reads its checkpoint. It may not exist, and then nothing is created. */
int volume_open(struct volume *volume, const char *heap, uint32_t node, uint32_t nodes,
                bool read_only);
/* An empty one, with the identity and geometry in `volume->head`. */
int volume_create(struct volume *volume);
/* For a copy: makes and locks the files, which must not exist. It has no checkpoint yet. */
int volume_open_new(struct volume *volume, const char *heap, uint32_t node, uint32_t nodes);
/* Zeroed, it is closed already. */
void volume_close(struct volume *volume);

/* The result lasts until the end of the caller's block. */
#define volume_path(volume, name) volume_write_path(volume, name, (char[FILE_PATH_MAX]){0})
const char *volume_write_path(const struct volume *volume, const char *name,
                              char path[FILE_PATH_MAX]);
static inline const char *log_file_name(uint64_t generation)
{
    return generation % LOG_FILES ? "log-1" : "log-0";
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
/* Sets the image's checksum and writes it as the new checkpoint, not flushed yet. Returns the
 * file's descriptor. */
int volume_write_checkpoint(const struct volume *volume, struct checkpoint_head *image);
/* The same, but it waits for the flush and closes the file. */
int volume_flush_checkpoint(const struct volume *volume, struct checkpoint_head *image);
/* Once that is flushed, puts it in the old one's place. The folder must be flushed next. */
int volume_replace_checkpoint(const struct volume *volume);

#endif
