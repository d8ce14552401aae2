/* Switching a heap from one set of folders to the next, and clearing up after that.
 *
 * The new set is first staged whole, inside the folders where it will lie. The switch is decided
 * once any old folder names it as its successor: the old set cannot open without that folder. All
 * later steps need no room on the disk, and whoever opens the heap can repeat them.
 * Failures go through fail(). */
#ifndef DSM_STORAGE_RESHARD_SWITCH_H
#define DSM_STORAGE_RESHARD_SWITCH_H

#include "dsm/storage/reshard/lineage.h"

/* For each folder of the old set, once every new one is staged and flushed. */
int switch_decide(const char *heap, uint32_t node, const struct succession *succession);
/* After the decision: puts the staged files of that set in the place of the folder's own. */
int switch_install(const char *heap, uint32_t node, uint64_t identity);
/* Installs the node's staged files, if any folder in `heap` shows that the switch was decided. */
int switch_resume(const char *heap, uint32_t node);
/* Refuses a volume that has been replaced, and a new heap in the place of a staged one. */
int switch_check_current(const struct volume *volume);

/* These leave files that are in use, or whose checkpoint no longer has that identity. */

/* Removes staged files that will never be installed. Without a checkpoint their identity is 0. */
void switch_discard(const char *heap, uint32_t node, uint64_t identity);
/* Removes a folder that has been replaced, or that holds no commit. */
void switch_remove(const char *heap, uint32_t node, uint64_t identity);
/* Removes what an installation or a removal has left after its last step that matters. */
void switch_tidy(const char *heap, uint32_t node);

#endif
