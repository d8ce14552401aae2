#include "dsm/storage/reshard/survey.h"

#include <errno.h>
#include <stdio.h>

static bool has_leftovers(const struct folder *folder, const lineage *known)
{
    return folder_has(folder, FOLDER_STAGED) || folder_has(folder, FILE_SUCCESSOR) ||
           (known->count > 0 &&
            lineage_successor(known, folder_peek(folder, FILE_CHECKPOINT).identity));
}

/* Returns the folder's identity if it fits. */
static uint64_t look_at_own(const char *heap, uint32_t node, uint32_t nodes, lineage *known)
{
    struct folder folder;
    if (!folder_open(&folder, heap, node))
        return 0;
    const struct checkpoint_head head = folder_peek(&folder, FILE_CHECKPOINT);
    bool fits = head.node == node && head.nodes == nodes && !folder_is_emptied(&folder) &&
                lineage_read(&folder, known) == DSM_OK && !lineage_successor(known, head.identity);
    folder_close(&folder);
    return fits ? head.identity : 0;
}

enum folder_fit survey_fit(const char *heap, uint32_t node, uint32_t nodes, uint64_t *identity)
{
    lineage known = {0};
    bool has_heap = false, is_untidy = false;
    *identity = look_at_own(heap, node, nodes, &known);
    for (uint32_t each = 0; each < JOB_NODES_MAX; each++) {
        struct folder folder;
        if (!folder_open(&folder, heap, each))
            continue;
        has_heap |= folder_has(&folder, FILE_CHECKPOINT) || folder_has(&folder, FOLDER_STAGED);
        is_untidy |= has_leftovers(&folder, &known);
        folder_close(&folder);
    }
    array_free(&known);
    if (*identity)
        return is_untidy ? FIT_UNTIDY : FIT_EXACT;
    return has_heap ? FIT_WRONG : FIT_NO_HEAP;
}

static int read_volume(const char *heap, struct sighting *sighting)
{
    struct volume volume;
    struct log_extent extent;
    int result = volume_open(&volume, heap, sighting->node, ANY_NODES, true);
    if (result == DSM_OK && volume.exists &&
        (result = replay_log(&volume, NULL, NULL, &extent)) == DSM_OK) {
        sighting->offer = recovery_offer_of(&volume, &extent);
        sighting->checksum = volume.head.checksum;
        sighting->generation = volume.head.generation;
        sighting->redo_seq = volume.head.redo_seq;
        sighting->nodes = volume.head.nodes;
    }
    volume_close(&volume);
    return result;
}

int survey_look_at(const char *heap, const struct folder *folder, struct sighting *sighting)
{
    const struct checkpoint_head staged = folder_peek(folder, STAGED(FILE_CHECKPOINT));
    sighting->has_staged = folder_has(folder, FOLDER_STAGED);
    if (staged.node == folder->node && staged.node < staged.nodes &&
        staged.nodes <= JOB_NODES_MAX) {
        sighting->staged = staged.identity;
        sighting->staged_nodes = staged.nodes;
        sighting->staged_parent = lineage_staged_parent(folder);
    }
    /* An installation may have brought the other files. */
    if (sighting->staged && folder_lacks(folder, FILE_CHECKPOINT))
        return DSM_OK;
    if (!folder_is_emptied(folder))
        return read_volume(heap, sighting);
    const struct checkpoint_head head = folder_peek(folder, FILE_CHECKPOINT);
    sighting->is_emptied = true;
    sighting->offer = (struct recovery_offer){
        .identity = head.identity, .through_seq = head.redo_seq, .floor_seq = head.floor_seq};
    sighting->nodes = (uint32_t)min_u64(head.nodes, JOB_NODES_MAX);
    return DSM_OK;
}

static int survey_folder(const char *heap, uint32_t observer, uint32_t node,
                         struct survey_findings *findings)
{
    struct folder folder;
    if (!folder_open(&folder, heap, node))
        return folder.fd == -ENOENT || folder.fd == -ENOTDIR
                   ? DSM_OK
                   : folder_outcome(&folder, "open", "", folder.fd);
    struct sighting sighting = {.observer = observer, .node = node};
    int result = survey_look_at(heap, &folder, &sighting);
    /* This comes second, so that staged files are never seen without a decision that was made. */
    if (result == DSM_OK)
        result = lineage_read(&folder, &findings->known);
    if (result == DSM_OK)
        *array_push(&findings->sightings) = sighting;
    folder_close(&folder);
    return result;
}

void survey_folders(const char *heap, uint32_t observer, struct survey_findings *findings)
{
    /* After a wait for one lock, the others are not worth waiting for. */
    for (int node = 0, result = DSM_OK; node < JOB_NODES_MAX && result != DSM_ESTATE; node++) {
        result = survey_folder(heap, observer, (uint32_t)node, findings);
        if (result == DSM_OK || findings->fault != DSM_OK)
            continue;
        findings->fault = result;
        snprintf(findings->fault_text, sizeof findings->fault_text, "%s", dsm_last_error());
    }
}

void survey_findings_free(struct survey_findings *findings)
{
    array_free(&findings->sightings);
    array_free(&findings->known);
    findings->fault = DSM_OK;
}

bool sighting_is_replaced(const struct sighting *sighting, const lineage *known)
{
    const struct recovery_offer *offer = &sighting->offer;
    for (size_t i = 0; i < known->count; i++) {
        const struct succession *succession = &known->items[i];
        /* A log that was never recovered that far may end in commits that were dropped. */
        bool has_later_commits =
            offer->floor_seq > succession->last_seq || (offer->through_seq > succession->end_seq &&
                                                        sighting->redo_seq == succession->last_seq);
        if (succession->old_identity == offer->identity && !has_later_commits)
            return true;
    }
    return false;
}
