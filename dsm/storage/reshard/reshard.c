#include "dsm/storage/reshard/reshard.h"

#include "dsm/storage/reshard/switch.h"
#include "dsm/storage/reshard/transfer.h"

#include <stdio.h>
#include <string.h>

/* The sightings and the successions follow. */
struct findings_head {
    uint64_t sightings;
    uint64_t successions;
    int64_t fault;
    char fault_text[ERROR_TEXT_MAX];
};

static void put(u64_array *words, const void *bytes, size_t size)
{
    if (size > 0)
        memcpy(array_extend(words, size / WORD), bytes, size);
}

static void pack(const struct survey_findings *findings, u64_array *words)
{
    struct findings_head head = {findings->sightings.count, findings->known.count, findings->fault,
                                 ""};
    memcpy(head.fault_text, findings->fault_text, sizeof head.fault_text);
    put(words, &head, sizeof head);
    put(words, findings->sightings.items, array_bytes(&findings->sightings));
    put(words, findings->known.items, array_bytes(&findings->known));
}

static bool unpack(const struct reshard *reshard, uint32_t peer, struct survey_findings *findings)
{
    const u64_array *words = mesh_answer(reshard->mesh, peer);
    const struct findings_head *head = (const struct findings_head *)words->items;
    size_t size = array_bytes(words);
    if (size < sizeof *head || head->sightings > size || head->successions > size ||
        size != sizeof *head + head->sightings * sizeof(struct sighting) +
                    head->successions * sizeof(struct succession))
        return false;
    const struct sighting *sightings = (const struct sighting *)(head + 1);
    for (const struct sighting *each = sightings; each < sightings + head->sightings; each++) {
        if (each->observer != peer || each->node >= JOB_NODES_MAX || each->nodes > JOB_NODES_MAX ||
            each->staged_nodes > JOB_NODES_MAX)
            return false;
        *array_push(&findings->sightings) = *each;
    }
    const struct succession *successions = (const struct succession *)(sightings + head->sightings);
    for (uint64_t i = 0; i < head->successions; i++)
        lineage_add(&findings->known, &successions[i]);
    if (head->fault != DSM_OK && findings->fault == DSM_OK) {
        findings->fault = mesh_fail_on(reshard->mesh, peer, (int)head->fault, head->fault_text,
                                       sizeof head->fault_text);
        snprintf(findings->fault_text, sizeof findings->fault_text, "%s", dsm_last_error());
    }
    return true;
}

static int pool_findings(const struct reshard *reshard, struct survey_findings *findings)
{
    u64_array words = {0};
    survey_folders(reshard->options->heap, reshard->node, findings);
    pack(findings, &words);
    survey_findings_free(findings);
    int result = mesh_gather(reshard->mesh, DSM_OK, &words);
    array_free(&words);
    for (uint32_t peer = 0; result == DSM_OK && peer < reshard->nodes; peer++)
        if (!unpack(reshard, peer, findings))
            result = fail(DSM_EINVAL, "node %u sent a malformed message", peer);
    return result;
}

static int install(const struct reshard *reshard, const struct choice *choice)
{
    int result = DSM_OK;
    for (uint32_t node = 0; result == DSM_OK && node < choice->nodes; node++) {
        const struct sighting *member = choice->members[node];
        if (member->observer == reshard->node && member->staged == choice->identity)
            result = switch_install(reshard->options->heap, node, choice->identity);
    }
    return result;
}

/* A folder that could not be read may hold a decision, so nothing is judged without it. */
static void clear_up(const struct reshard *reshard, const struct choice *choice,
                     const struct survey_findings *findings)
{
    const char *heap = reshard->options->heap;
    for (size_t i = 0; findings->fault == DSM_OK && i < findings->sightings.count; i++) {
        const struct sighting *each = &findings->sightings.items[i];
        if (each->observer != reshard->node)
            continue;
        if (choice_is_abandoned(choice, &findings->known, each))
            switch_discard(heap, each->node, each->staged);
        if (choice_is_stale(choice, &findings->known, each))
            switch_remove(heap, each->node, each->offer.identity);
        else
            switch_tidy(heap, each->node);
    }
}

/* Returns DSM_RETRY if the folders have changed, and must be looked at again. */
static int take_turn(const struct reshard *reshard, struct survey_findings *findings)
{
    const struct choice_job job = {reshard->options->heap, reshard->nodes, reshard->hosts,
                                   reshard->is_asked};
    struct choice choice;
    int result = pool_findings(reshard, findings);
    if (result != DSM_OK || (result = choice_make(&job, findings, &choice)) != DSM_OK ||
        choice.action == CHOICE_REFUSE)
        return result;
    if (choice.action == CHOICE_INSTALL)
        result = install(reshard, &choice);
    else
        clear_up(reshard, &choice, findings);
    if ((result = mesh_gather(reshard->mesh, result, NULL)) != DSM_OK ||
        choice.action == CHOICE_OPEN)
        return result;
    /* A folder is looked at again only when all have let go of their locks. */
    if (choice.action == CHOICE_RESHARD &&
        (result = transfer_run(reshard, &choice, &findings->known)) == DSM_OK)
        result = mesh_gather(reshard->mesh, DSM_OK, NULL);
    return result == DSM_OK ? DSM_RETRY : result;
}

int reshard_run(const struct reshard *reshard)
{
    /* An earlier switch may have left a copy of a staged folder on each host. */
    for (uint32_t turns = reshard->nodes + 3; turns > 0; turns--) {
        struct survey_findings findings = {0};
        int result = take_turn(reshard, &findings);
        survey_findings_free(&findings);
        if (result != DSM_RETRY)
            return result;
    }
    return fail(DSM_ESTATE, "another job keeps changing the folders in %s. Stop it, and run again.",
                reshard->options->heap);
}
