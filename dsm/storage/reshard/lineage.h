/* Which sets of folders have replaced which. Each set has an identity of its own, and a succession
 * says that one has taken another's place for good. docs/format.md describes the two files. */
#ifndef DSM_STORAGE_RESHARD_LINEAGE_H
#define DSM_STORAGE_RESHARD_LINEAGE_H

#include "dsm/storage/reshard/folder.h"

/* A set remembers this many. An older leftover counts as another heap's. */
enum { ANCESTORS_MAX = 256 };

struct succession {
    uint64_t checksum; /* of all that follows it */
    uint64_t old_identity;
    uint64_t new_identity;
    uint64_t last_seq; /* the old set's last commit */
    uint64_t end_seq;  /* none of its logs went further */
};

typedef ARRAY(struct succession) lineage;

void succession_seal(struct succession *succession);
/* Unless it is there already. */
void lineage_add(lineage *known, const struct succession *succession);
/* The first that replaced that set, or that made it; NULL if there is none. */
const struct succession *lineage_successor(const lineage *known, uint64_t identity);
const struct succession *lineage_origin(const lineage *known, uint64_t identity);
bool lineage_descends(const lineage *known, uint64_t identity, uint64_t ancestor);

/* These fail through fail(). */

/* Adds what the folder's files say. A checkpoint that was restored from a backup has no ancestors,
 * whatever file lies beside it. */
int lineage_read(const struct folder *folder, lineage *known);
/* Returns 1 if the folder names a successor to that set, 0 if not, or else a code. */
int lineage_is_replaced(const struct folder *folder, uint64_t identity);
/* The set from which the staged files were made, or 0 if they do not say. */
uint64_t lineage_staged_parent(const struct folder *folder);
/* Stages both files, for a succession that is yet to be decided. There they decide nothing. */
int lineage_stage(const struct folder *folder, const lineage *known, const struct succession *next);

#endif
