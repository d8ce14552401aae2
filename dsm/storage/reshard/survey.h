/* What one node finds in the heap's directory on its host. */
#ifndef DSM_STORAGE_RESHARD_SURVEY_H
#define DSM_STORAGE_RESHARD_SURVEY_H

#include "dsm/base/error.h"
#include "dsm/storage/recovery.h"
#include "dsm/storage/reshard/lineage.h"

enum folder_fit {
    FIT_NO_HEAP, /* the host has no part of one */
    FIT_EXACT,
    FIT_UNTIDY, /* as FIT_EXACT, with leftovers of a reshard beside it */
    FIT_WRONG,
};

/* A quick look, which takes no lock and checks no checksum. Sets the identity of a folder that
 * fits, and otherwise 0. */
enum folder_fit survey_fit(const char *heap, uint32_t node, uint32_t nodes, uint64_t *identity);

/* One folder, as one node sees it. Nodes that share a directory each see all of its folders. */
struct sighting {
    struct recovery_offer offer; /* its identity is 0 without a checkpoint that can be read */
    uint64_t checksum;           /* of the checkpoint */
    uint64_t generation;         /* likewise */
    uint64_t redo_seq;           /* likewise */
    uint64_t staged;             /* the identity of a staged checkpoint, or 0 */
    uint64_t staged_parent;
    uint32_t observer;
    uint32_t node;
    uint32_t nodes;
    uint32_t staged_nodes;
    uint32_t has_staged; /* files, perhaps with no checkpoint */
    uint32_t is_emptied;
};

/* Fills in a sighting that has its node. Fails through fail(). */
int survey_look_at(const char *heap, const struct folder *folder, struct sighting *sighting);
/* A copy of an old folder that has been used since is not, for its commits are nowhere else. */
bool sighting_is_replaced(const struct sighting *sighting, const lineage *known);

struct survey_findings {
    ARRAY(struct sighting) sightings;
    lineage known;
    int fault; /* the first failure to read a folder, or DSM_OK */
    char fault_text[ERROR_TEXT_MAX];
};

/* Adds every folder of this host. Each is locked only while it is read. */
void survey_folders(const char *heap, uint32_t observer, struct survey_findings *findings);
void survey_findings_free(struct survey_findings *findings);

#endif
