/* Writing a node's staged files from the segments of its image, which may come in any order.
 * Failures go through fail(). */
#ifndef DSM_STORAGE_RESHARD_IMAGE_H
#define DSM_STORAGE_RESHARD_IMAGE_H

#include "dsm/storage/pager.h"

struct staged_image {
    struct volume volume;
    byte_array checkpoint;
    uint8_t *buffer;
};

/* `head` has all but the sizes of the lists. The image must be closed, also after a failure. */
int image_open(struct staged_image *image, const char *heap, const struct checkpoint_head *head);
/* Each segment at most once. The rest of it is zeros. */
int image_put(struct staged_image *image, uint64_t number, const void *bytes, size_t size);
/* Flushes the segments, and then adds the checkpoint. */
int image_finish(struct staged_image *image, const u64_array *service_words);
void image_close(struct staged_image *image);

#endif
