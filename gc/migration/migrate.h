/* DSM_MIGRATE: replacing every object of a type whose layout has changed.
 *
 * One rank does it, in many small commits, so its memory does not grow with the heap. It copies
 * each old object and notes the pair in a table in the heap. One commit then makes the new type
 * current, and the fields in the old objects' backlinks are redirected. That needs no `convert`, so
 * whoever finds a migration whose rank has died undoes it before that commit, and finishes it
 * afterwards. The directory has the phase, and a lock tells a dead rank from a busy one.
 *
 * Programs that have the type wait meanwhile. Others go on, and may copy references to old objects.
 * Rounds of the collector go on too, but nothing moves. */
#ifndef GC_MIGRATION_MIGRATE_H
#define GC_MIGRATION_MIGRATE_H

/* See struct rank_hooks. */
int migration_settle(void);

#endif
