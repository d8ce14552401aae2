#include "dsm/storage/reshard/choice.h"

#include <stdio.h>
#include <string.h>

enum { WHERE_MAX = 80, LISTED_MAX = 6 };

struct chooser {
    const struct choice_job *job;
    const struct survey_findings *findings;
    const struct sighting *first;
    const struct sighting *end;
    struct choice *choice;
};

static bool is_live(const lineage *known, const struct sighting *sighting)
{
    return sighting->offer.identity && !sighting_is_replaced(sighting, known);
}

static bool has_commits(const lineage *known, const struct sighting *sighting)
{
    return is_live(known, sighting) && sighting->offer.through_seq > 0;
}

static bool awaits_install(const lineage *known, const struct sighting *sighting)
{
    return sighting->staged && sighting->staged != sighting->offer.identity &&
           lineage_origin(known, sighting->staged) && !lineage_successor(known, sighting->staged);
}

/* Half way through an installation, the folder's own files are those of the staged set. */
bool choice_is_stale(const struct choice *choice, const lineage *known,
                     const struct sighting *sighting)
{
    return sighting->offer.identity && sighting->offer.identity != choice->identity &&
           !has_commits(known, sighting) &&
           (!sighting->staged || choice_is_abandoned(choice, known, sighting));
}

/* The chosen set is whole without them, and staged files hold no commit that their parent lacks. */
bool choice_is_abandoned(const struct choice *choice, const lineage *known,
                         const struct sighting *sighting)
{
    if (!sighting->staged || sighting->staged == choice->identity)
        return sighting->has_staged;
    const struct succession *origin = lineage_origin(known, sighting->staged);
    uint64_t parent = origin ? origin->old_identity : sighting->staged_parent;
    if (parent == choice->identity)
        return choice->identity && !origin;
    /* Another heap's switch was decided, so these files are that heap. */
    if (awaits_install(known, sighting) && !lineage_descends(known, choice->identity, parent))
        return false;
    return choice->identity && lineage_successor(known, parent);
}

static const char *where(const struct chooser *chooser, uint32_t node, char text[WHERE_MAX])
{
    const char *const *hosts = chooser->job->hosts;
    snprintf(text, WHERE_MAX, "%s%s", hosts ? " on " : "", hosts ? hosts[node] : "");
    return text;
}

#define WHERE(chooser, node) where(chooser, node, (char[WHERE_MAX]){0})

static bool choose_own_folders(const struct chooser *chooser)
{
    struct choice *choice = chooser->choice;
    uint32_t in_place = 0;
    for (const struct sighting *each = chooser->first; each < chooser->end; each++) {
        if (each->node != each->observer || each->nodes != chooser->job->nodes ||
            each->is_emptied || !is_live(&chooser->findings->known, each))
            continue;
        choice->identity = in_place == 0 ? each->offer.identity : choice->identity;
        in_place += each->offer.identity == choice->identity;
    }
    choice->identity = in_place == chooser->job->nodes ? choice->identity : 0;
    return choice->identity;
}

/* The set of the folder with the lowest number, of those installed or else of those staged. Returns
 * that folder, or NULL. */
static const struct sighting *choose_set(const struct chooser *chooser, bool is_staged)
{
    const lineage *known = &chooser->findings->known;
    const struct sighting *lowest = NULL;
    for (const struct sighting *each = chooser->first; each < chooser->end; each++) {
        if ((lowest && lowest->node <= each->node) ||
            !(is_staged ? awaits_install(known, each) : has_commits(known, each)))
            continue;
        lowest = each;
        chooser->choice->identity = is_staged ? each->staged : each->offer.identity;
        chooser->choice->nodes = is_staged ? each->staged_nodes : each->nodes;
    }
    return lowest;
}

/* A new heap must not be made where an old one has only gone out of sight. */
static int choose_new_heap(const struct chooser *chooser)
{
    const struct choice_job *job = chooser->job;
    for (const struct sighting *each = chooser->first; each < chooser->end; each++) {
        if (each->staged || each->offer.through_seq > 0)
            return fail(DSM_ENOENT,
                        "%s/node-%u%s is left from a change of the heap's nodes, and no host of "
                        "this job has the current folders. List the hosts that have them, or copy "
                        "them here. To begin a new heap, remove that folder.",
                        job->heap, each->node, WHERE(chooser, each->observer));
        if (!job->may_reshard && !each->is_emptied && each->nodes > job->nodes)
            chooser->choice->action = CHOICE_REFUSE;
    }
    return DSM_OK;
}

static int check_strangers(const struct chooser *chooser, const struct sighting *lowest)
{
    const struct choice *choice = chooser->choice;
    const lineage *known = &chooser->findings->known;
    for (const struct sighting *each = chooser->first; each < chooser->end; each++) {
        bool is_stranger = has_commits(known, each) && each->offer.identity != choice->identity;
        if (each->node >= max_u64(choice->nodes, chooser->job->nodes) ||
            (!is_stranger && (!each->staged || choice_is_abandoned(choice, known, each))))
            continue;
        const struct sighting *older =
            is_stranger && lineage_successor(known, each->offer.identity) ? each : lowest;
        if (has_commits(known, older) && lineage_successor(known, older->offer.identity))
            return fail(DSM_EINVAL,
                        "%s/node-%u%s is from before the heap's nodes changed, and has been used "
                        "since. Move it away, or else the folders that replaced it.",
                        chooser->job->heap, older->node, WHERE(chooser, older->observer));
        return fail(
            DSM_EINVAL,
            "%s/node-%u%s%s is from another heap than node-%u%s. Put the right folder back, "
            "or move the wrong one away.",
            chooser->job->heap, each->node, is_stranger ? "" : "/" FOLDER_STAGED,
            WHERE(chooser, each->observer), lowest->node, WHERE(chooser, lowest->observer));
    }
    return DSM_OK;
}

/* Of two copies of a folder, the one that was recovered later counts, even with a shorter log: the
 * other's last commits were dropped then. Equal ones go to the nodes in turn. */
static bool is_better(const struct chooser *chooser, const struct sighting *one,
                      const struct sighting *other)
{
    bool is_staged = one->staged == chooser->choice->identity;
    if (is_staged != (other->staged == chooser->choice->identity))
        return is_staged;
    if (!is_staged && one->generation != other->generation)
        return one->generation > other->generation;
    if (!is_staged && one->offer.through_seq != other->offer.through_seq)
        return one->offer.through_seq > other->offer.through_seq;
    return one->observer == one->node % chooser->job->nodes;
}

static void choose_members(const struct chooser *chooser)
{
    struct choice *choice = chooser->choice;
    const lineage *known = &chooser->findings->known;
    choice->action = CHOICE_RESHARD;
    for (const struct sighting *each = chooser->first; each < chooser->end; each++) {
        bool is_staged = each->staged == choice->identity && awaits_install(known, each);
        if (!is_staged && (each->offer.identity != choice->identity || each->is_emptied))
            continue;
        const struct sighting **member = &choice->members[each->node];
        *member = !*member || is_better(chooser, each, *member) ? each : *member;
        choice->action = is_staged ? CHOICE_INSTALL : choice->action;
        choice->end_seq = max_u64(choice->end_seq, each->offer.through_seq);
    }
}

static bool has_stale_folder(const struct chooser *chooser, uint32_t observer, uint32_t node)
{
    for (const struct sighting *each = chooser->first; each < chooser->end; each++)
        if (each->observer == observer && each->node == node && each->offer.identity)
            return true;
    return false;
}

static int report_missing(const struct chooser *chooser, uint32_t first)
{
    const struct choice *choice = chooser->choice;
    const struct choice_job *job = chooser->job;
    char others[128] = "";
    size_t used = 0;
    for (uint32_t node = first + 1, listed = 0; node < choice->nodes; node++) {
        if (choice->members[node] || listed++ > LISTED_MAX)
            continue;
        if (listed > LISTED_MAX)
            used += (size_t)snprintf(others + used, sizeof others - used, " and more");
        else
            used += (size_t)snprintf(others + used, sizeof others - used, "%s node-%u",
                                     listed == 1 ? " Do the same for" : ",", node);
    }
    uint32_t target = first % job->nodes;
    return fail(DSM_ENOENT,
                "%s/node-%u is missing%s, and the heap has %u nodes. Copy that folder from the "
                "host that ran node %u to the same path on %s%s.%s%s If it is lost, restore the "
                "heap from a backup.",
                job->heap, first, job->hosts ? " on every host of this job" : "", choice->nodes,
                first, job->hosts ? job->hosts[target] : "this host",
                has_stale_folder(chooser, target, first) ? ", in place of the stale one there" : "",
                others, used ? "." : "");
}

/* No recovery drops a commit up to the floor, so such a copy is not merely an older one. */
static int check_copies(const struct chooser *chooser)
{
    const struct choice *choice = chooser->choice;
    for (const struct sighting *each = chooser->first; each < chooser->end; each++)
        if (each->offer.identity == choice->identity && each->offer.floor_seq > choice->last_seq)
            return fail(DSM_EINVAL,
                        "%s/node-%u%s has commits that the copy%s lacks, so both have been used. "
                        "Move the one that should not count away.",
                        chooser->job->heap, each->node, WHERE(chooser, each->observer),
                        WHERE(chooser, choice->members[each->node % choice->nodes]->observer));
    return DSM_OK;
}

static int check_members(const struct chooser *chooser)
{
    struct choice *choice = chooser->choice;
    struct recovery_offer offers[JOB_NODES_MAX];
    for (uint32_t node = 0; node < choice->nodes; node++) {
        if (!choice->members[node])
            return report_missing(chooser, node);
        offers[node] = choice->members[node]->offer;
    }
    if (choice->action == CHOICE_INSTALL)
        return DSM_OK;
    int result =
        recovery_find_last_commit(chooser->job->heap, offers, choice->nodes, &choice->last_seq);
    return result == DSM_OK ? check_copies(chooser)
                            : fail(result, "%s If it was copied from another host, copy it again.",
                                   dsm_last_error());
}

int choice_make(const struct choice_job *job, const struct survey_findings *findings,
                struct choice *choice)
{
    const struct sighting *first = findings->sightings.items;
    const struct chooser chooser = {job, findings, first,
                                    first ? first + findings->sightings.count : NULL, choice};
    *choice = (struct choice){.action = CHOICE_OPEN};
    if (choose_own_folders(&chooser))
        return DSM_OK;
    if (findings->fault != DSM_OK)
        return fail(findings->fault, "%s", findings->fault_text);
    const struct sighting *lowest = choose_set(&chooser, false);
    if (!lowest && !(lowest = choose_set(&chooser, true)))
        return choose_new_heap(&chooser);
    int result = check_strangers(&chooser, lowest);
    if (result != DSM_OK)
        return result;
    choose_members(&chooser);
    if (choice->action == CHOICE_RESHARD && !job->may_reshard && choice->members[0]) {
        choice->action = CHOICE_REFUSE;
        return DSM_OK;
    }
    return check_members(&chooser);
}
