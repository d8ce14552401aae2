#include "dsm/storage/reshard/image.h"

#include "dsm/base/error.h"
#include "dsm/storage/disk/access.h"

#include <string.h>

static struct checkpoint_head *head_of(const struct staged_image *image)
{
    return (struct checkpoint_head *)image->checkpoint.items;
}

int image_open(struct staged_image *image, const char *heap, const struct checkpoint_head *head)
{
    *image = (struct staged_image){.buffer = allocate(SEGMENT_BYTES)};
    array_extend(&image->checkpoint, sizeof *head);
    *head_of(image) = *head;
    int result = volume_open_staged(&image->volume, heap, head->node);
    image->volume.head = *head;
    return result;
}

int image_put(struct staged_image *image, uint64_t number, const void *bytes, size_t size)
{
    ASSERT(size <= SEGMENT_BYTES && number <= UINT32_MAX);
    memset(mempcpy(image->buffer, bytes, size), 0, SEGMENT_BYTES - size);
    size = segment_stored_size(image->buffer);
    if (size == 0)
        return DSM_OK;
    const struct segment_record record = {
        .segment = (uint32_t)number,
        .place = (uint32_t)++head_of(image)->segments,
        .blocks = (uint32_t)(size / DISK_BLOCK),
        .checksum = format_checksum(image->buffer, size, number),
    };
    memcpy(array_extend(&image->checkpoint, sizeof record), &record, sizeof record);
    return volume_write(&image->volume, VOLUME_SEGMENTS, image->buffer, size,
                        place_in_file(record.place));
}

int image_finish(struct staged_image *image, const u64_array *service_words)
{
    memcpy(array_extend(&image->checkpoint, array_bytes(service_words)), service_words->items,
           array_bytes(service_words));
    head_of(image)->service_words = service_words->count;
    int result = volume_sync(&image->volume, VOLUME_SEGMENTS);
    return result == DSM_OK ? volume_install_checkpoint(&image->volume, head_of(image)) : result;
}

void image_close(struct staged_image *image)
{
    volume_close(&image->volume);
    array_free(&image->checkpoint);
    free(image->buffer);
    image->buffer = NULL;
}
