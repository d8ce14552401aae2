#include "dsm/node/kept_flush.h"

#include "dsm/node/node.h"

#include <string.h>

/* A notice spans so many unchanged pages of the same rank, which is less than a partition. */
#define GAP_BYTES_MAX (PARTITION_BYTES / 2)

static bool is_kept(const struct store *store, const struct entry *entry)
{
    return entry->kind == ENTRY_NOTE ? entry->node == store->geometry.node
                                     : is_home(store, entry->offset);
}

static bool can_span(const struct store *store, uint32_t seat, uint64_t start, uint64_t end)
{
    for (uint64_t at = start; at < end; at += store->page_bytes)
        if (end - start > GAP_BYTES_MAX ||
            lease_holder(lease_at(store, at >> store->geometry.page_shift)) != seat + 1)
            return false;
    return true;
}

/* Writes come in order of address. */
static uint32_t list_pages(const struct store *store, uint32_t seat, struct packed_entries entries,
                           struct byte_range *ranges)
{
    uint32_t count = 0;
    for (const struct entry *entry; (entry = packed_next(&entries));) {
        if (entry->kind == ENTRY_NOTE || !is_kept(store, entry))
            continue;
        uint64_t start = entry->offset & ~(store->page_bytes - 1);
        if (count == 0 || !can_span(store, seat, ranges[count - 1].end, start))
            ranges[count++].start = start;
        ranges[count - 1].end = start + store->page_bytes;
    }
    return count;
}

/* Returns 0 if they are too many, and then the pages count as changed whole. */
static uint32_t list_runs(const struct store *store, struct packed_entries entries,
                          struct changed_run *runs)
{
    uint32_t count = 0;
    for (const struct entry *entry; (entry = packed_next(&entries));) {
        if (entry->kind == ENTRY_NOTE || !is_kept(store, entry))
            continue;
        if (count == CHANGED_RUNS_MAX)
            return 0;
        runs[count++] = (struct changed_run){entry->offset, (uint16_t)entry->length};
    }
    return count;
}

static size_t copy_rest(const struct store *store, const struct commit_request *request, void *to)
{
    struct draft draft = draft_open(to, MERGED_REQUEST_MAX);
    struct packed_entries entries = request->entries;
    for (const struct entry *entry; (entry = packed_next(&entries));) {
        if (is_kept(store, entry))
            continue;
        if (entry->kind == ENTRY_NOTE)
            draft_note(&draft, (uint32_t)entry->node, entry_bytes(entry), entry->length);
        else
            draft_write(&draft, entry->offset, entry->length, entry_masks(entry),
                        entry_bytes(entry));
    }
    if (request->operation.kind != OPERATION_NONE)
        draft_operation(&draft, &request->operation);
    return draft.size;
}

void kept_flush_send(struct node *node, const struct flush_space *space)
{
    const struct store *store = &node->store;
    const struct token_place token = node->token.known;
    const struct commit_request request = pending_request(space);
    if (!flush_is_large(store, request.entries)) {
        node_tell(node, token.holder, MESSAGE_FLUSH, token.epoch, space->head, space->size);
        return;
    }
    /* An entry is no smaller than its range and its run together. */
    struct flush_head *head =
        (void *)node_message(node, token.holder, MESSAGE_FLUSH, token.epoch, space->size)->words;
    *head = *space->head;
    head->is_kept = true;
    struct byte_range *ranges = (struct byte_range *)(head + 1);
    head->range_count = list_pages(store, head->seat, request.entries, ranges);
    struct changed_run *runs = (struct changed_run *)(ranges + head->range_count);
    head->run_count = list_runs(store, request.entries, runs);
    uint8_t *rest = (uint8_t *)(runs + head->run_count);
    size_t size = (size_t)(rest - (uint8_t *)head) + copy_rest(store, &request, rest);
    ASSERT(size <= space->size);
    node_send(node, token.holder, size);
}

bool kept_flush_restore(struct node *node, struct commit *commit, const struct entry *lessee)
{
    const struct store *store = &node->store;
    uint32_t slot = slot_of_seat(store, (uint32_t)lessee->offset);
    if (slot == NO_SLOT)
        return true;
    if (lessee->position != load_relaxed(&lessee_of(store, slot)->numbered) &&
        !pending_lacks(store, slot, lessee->position))
        return false;
    if (!(lessee->term_change & FLUSH_WAS_KEPT))
        return true;
    pending_copy(store, slot, lessee->position, &node->leases.space);
    pending_merge(&node->leases.space);
    struct packed_entries entries = pending_request(&node->leases.space).entries;
    for (const struct entry *entry; (entry = packed_next(&entries));)
        if (is_kept(store, entry))
            commit_receive(commit, entry);
    return true;
}
