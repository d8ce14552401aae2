/* The node's side of the cache: writing segments out, evicting them, and the places in their file.
 *
 * A segment never overwrites a place that a checkpoint names. So an eviction may run ahead of the
 * log, a torn write harms nothing, and recovery starts from exactly what the checkpoint held. */
#ifndef DSM_STORAGE_PAGER_H
#define DSM_STORAGE_PAGER_H

#include "dsm/node/messages.h"
#include "dsm/storage/disk/volume.h"
#include "dsm/store/log.h"

enum place_state { PLACE_TAKEN, PLACE_LOOSE /* free, and still has its bytes */, PLACE_HOLE };

struct file_place {
    uint32_t segment; /* that last took it */
    uint8_t state;
    bool in_checkpoint; /* the one being made, or else the last */
};

struct pager {
    uint64_t segments_max; /* in the cache; NEVER for no bound */
    uint32_t generation;
    bool has_written; /* since the last checkpoint */
    ARRAY(struct file_place) places;
    u64_array free;  /* the lowest last */
    size_t to_punch; /* the places before this one may be loose */
};

typedef ARRAY(uint8_t) byte_array;

void pager_open(struct node *node, uint64_t cache_size);
void pager_close(struct pager *pager);
/* Takes over the checkpoint's segments, and loads the directory. Fails through fail(). */
int pager_restore(struct node *node, struct checkpoint_head *image);
/* Reads every stored segment. Fails through fail(). */
int pager_verify(struct node *node);
/* Evicts and punches a little. Returns whether there is more to do. */
bool pager_step(struct node *node);
/* Brings a segment into memory. If the latch is held, it is released while the disk is read. */
void pager_load(struct node *node, uint64_t number);
/* As in struct storage_engine. */
void pager_prepare_entry(struct node *node, const struct entry *entry);
void pager_make_room(struct node *node);

/* Of a whole segment's bytes: without the blocks of zeros at their end. */
size_t segment_stored_size(const uint8_t *bytes);
void pager_list_dirty(struct node *node, u64_array *segments);
/* Writes a segment if it differs from the file. Returns whether it is clean now. */
bool pager_write_out(struct node *node, uint64_t number);
/* If much of the file is free, moves up to `count` segments from its end to its start. */
void pager_pack(struct node *node, uint64_t count);
/* Appends the records of a checkpoint, whose places then stay as they are. */
void pager_freeze(struct node *node, byte_array *image);
/* The frozen checkpoint is on the disk, so the places of the one before are free. */
void pager_thaw(struct node *node);

#endif
