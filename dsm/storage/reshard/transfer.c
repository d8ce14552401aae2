#include "dsm/storage/reshard/transfer.h"

#include "dsm/storage/reshard/old_node.h"
#include "dsm/storage/reshard/service.h"
#include "dsm/storage/reshard/switch.h"

#include <stdio.h>
#include <string.h>

#define REPORT_EVERY_NS (100 * MILLISECOND)

/* What node 0 of the old set gives the new one. */
struct inheritance {
    uint64_t identity;
    uint64_t base;
    uint64_t range;
    uint64_t page_shift;
};

struct transfer {
    const struct reshard *reshard;
    const struct choice *choice;
    const lineage *known;
    ARRAY(struct old_node) sources;
    struct succession succession;
    struct staged_image image;
    void *receiver;
    struct reshard_progress progress;
    uint64_t reported_ns;
};

static void report(struct transfer *transfer)
{
    transfer->reported_ns = clock_ns();
    transfer->reshard->report(transfer->reshard->context, &transfer->progress);
}

static int end_step(const struct transfer *transfer, int result)
{
    return mesh_gather(transfer->reshard->mesh, result, NULL);
}

static int lock_sources(struct transfer *transfer)
{
    const struct reshard *reshard = transfer->reshard;
    u64_array answer = {0};
    int result = DSM_OK;
    for (uint32_t node = 0; result == DSM_OK && node < transfer->choice->nodes; node++) {
        const struct sighting *member = transfer->choice->members[node];
        if (member->observer != reshard->node)
            continue;
        struct old_node *old = array_push(&transfer->sources);
        result = old_node_lock(old, reshard->options->heap, member);
        const struct checkpoint_head *head = &old->volume.head;
        if (node == 0)
            *(struct inheritance *)array_extend(&answer, sizeof(struct inheritance) / WORD) =
                (struct inheritance){files_new_identity(), head->base, head->range,
                                     head->page_shift};
    }
    result = mesh_gather(reshard->mesh, result, &answer);
    array_free(&answer);
    return result;
}

static int stage_lineage(const struct transfer *transfer)
{
    struct folder folder;
    int result = folder_open(&folder, transfer->reshard->options->heap, transfer->reshard->node)
                     ? lineage_stage(&folder, transfer->known, &transfer->succession)
                     : folder_outcome(&folder, "open", "", folder.fd);
    folder_close(&folder);
    return result;
}

static int open_image(struct transfer *transfer)
{
    const struct reshard *reshard = transfer->reshard;
    const struct choice *choice = transfer->choice;
    const u64_array *answer = mesh_answer(reshard->mesh, choice->members[0]->observer);
    struct inheritance given;
    if (array_bytes(answer) != sizeof given)
        return fail(DSM_EINVAL, "node %u sent a malformed message", choice->members[0]->observer);
    memcpy(&given, answer->items, sizeof given);
    transfer->succession = (struct succession){.old_identity = choice->identity,
                                               .new_identity = given.identity,
                                               .last_seq = choice->last_seq,
                                               .end_seq = choice->end_seq};
    succession_seal(&transfer->succession);
    const struct checkpoint_head head = {
        .page_shift = (uint32_t)given.page_shift,
        .identity = given.identity,
        .base = given.base,
        .range = given.range,
        .node = reshard->node,
        .nodes = reshard->nodes,
        .generation = 1,
        .redo_seq = choice->last_seq,
        .floor_seq = choice->last_seq,
    };
    int result = image_open(&transfer->image, reshard->options->heap, &head);
    if (result != DSM_OK)
        return result;
    transfer->receiver = reshard_service.open(&transfer->image);
    mesh_set_receiver(reshard->mesh, reshard_service.receive, transfer->receiver);
    return stage_lineage(transfer);
}

/* A step of its own, since a node reads no messages meanwhile. */
static int recover_sources(struct transfer *transfer)
{
    int result = DSM_OK;
    for (size_t i = 0; result == DSM_OK && i < transfer->sources.count; i++) {
        struct old_node *old = &transfer->sources.items[i];
        if (old->extent.has_records)
            result = old_node_open(old, transfer->reshard->options, transfer->choice->last_seq);
        old_node_close(old);
    }
    return result;
}

static void note_sent(void *context, uint64_t partitions)
{
    struct transfer *transfer = context;
    transfer->progress.sent_bytes += PARTITION_BYTES;
    transfer->progress.heap_bytes = partitions * PARTITION_BYTES;
    if (clock_ns() - transfer->reported_ns >= REPORT_EVERY_NS)
        report(transfer);
}

static int send_sources(struct transfer *transfer)
{
    const struct reshard *reshard = transfer->reshard;
    const struct reshard_sender sender = {reshard->mesh, reshard->nodes, note_sent, transfer};
    int result = DSM_OK;
    for (size_t i = 0; result == DSM_OK && i < transfer->sources.count; i++) {
        struct old_node *old = &transfer->sources.items[i];
        mesh_drain(reshard->mesh);
        result = old_node_open(old, reshard->options, transfer->choice->last_seq);
        if (result == DSM_OK)
            reshard_service.send(old->node, &sender);
        old_node_close(old);
    }
    report(transfer);
    return result;
}

static int finish_image(struct transfer *transfer)
{
    u64_array words = {0};
    int result = reshard_service.finish(transfer->receiver, &words);
    if (result == DSM_OK)
        result = image_finish(&transfer->image, &words);
    array_free(&words);
    return result;
}

/* A node whose receiver fails stops the senders, and may have ended that step already. So a step
 * with no work follows: nobody finishes an image that lacks records. */
static int stage(struct transfer *transfer)
{
    int result = end_step(transfer, open_image(transfer));
    if (result == DSM_OK)
        result = end_step(transfer, recover_sources(transfer));
    if (result == DSM_OK)
        result = end_step(transfer, send_sources(transfer));
    if (result == DSM_OK)
        result = end_step(transfer, DSM_OK);
    return result == DSM_OK ? end_step(transfer, finish_image(transfer)) : result;
}

static int decide(const struct transfer *transfer)
{
    int result = DSM_OK;
    for (size_t i = 0; result == DSM_OK && i < transfer->sources.count; i++)
        result = switch_decide(transfer->reshard->options->heap,
                               transfer->sources.items[i].volume.head.node, &transfer->succession);
    return result;
}

static void close_image(struct transfer *transfer)
{
    mesh_set_receiver(transfer->reshard->mesh, NULL, NULL);
    if (transfer->receiver)
        reshard_service.close(transfer->receiver);
    transfer->receiver = NULL;
    image_close(&transfer->image);
}

/* Only when every node knows of the failure. After a loss, the others may have gone on to decide.
 */
static int give_up(struct transfer *transfer, int result)
{
    char cause[ERROR_TEXT_MAX];
    snprintf(cause, sizeof cause, "%s", dsm_last_error());
    close_image(transfer);
    switch_discard(transfer->reshard->options->heap, transfer->reshard->node,
                   transfer->succession.new_identity);
    /* The launcher ends all nodes when the first one fails. */
    end_step(transfer, DSM_OK);
    return fail(result, "%s The heap still has %u node%s, and all its data.", cause,
                transfer->choice->nodes, transfer->choice->nodes == 1 ? "" : "s");
}

int transfer_run(const struct reshard *reshard, const struct choice *choice, const lineage *known)
{
    struct transfer transfer = {reshard, choice, known, .progress.old_nodes = choice->nodes};
    int result = lock_sources(&transfer);
    if (result == DSM_OK) {
        report(&transfer);
        result = stage(&transfer);
        if (result == DSM_OK)
            result = end_step(&transfer, decide(&transfer));
        else if (result != DSM_EPEER)
            result = give_up(&transfer, result);
    }
    close_image(&transfer);
    for (size_t i = 0; i < transfer.sources.count; i++)
        old_node_release(&transfer.sources.items[i]);
    array_free(&transfer.sources);
    return result;
}
