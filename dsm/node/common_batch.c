#include "dsm/node/common_batch.h"

#include <string.h>

/* Of writes in one commit. Their notices would be about as large. */
enum { WRITTEN_BYTES_MAX = 256 };

struct packing {
    const struct store *store;
    struct common_commit *commit;
    uint8_t *bytes;
    struct entry *notice; /* the last entry, if it is one */
    uint32_t written_bytes;
};

static bool try_append(struct packing *packing, const struct entry *entry)
{
    size_t size = entry_wire_size(entry);
    if (packing->commit->size + size > COMMON_COMMIT_BYTES_MAX)
        return false;
    struct entry *copy = memcpy(packing->bytes + packing->commit->size, entry, size);
    copy->flags = 0;
    packing->commit->size += (uint32_t)size;
    packing->notice = entry->kind == ENTRY_NOTICE ? copy : NULL;
    return true;
}

static bool try_add_notice(struct packing *packing, const struct entry *entry)
{
    uint64_t page_bytes = packing->store->page_bytes;
    uint64_t start = entry->offset & ~(page_bytes - 1);
    struct entry *last = packing->notice;
    if (!last || start - last->offset > last->length)
        return try_append(packing, &(struct entry){.offset = start & ENTRY_OFFSET_MASK,
                                                   .kind = ENTRY_NOTICE,
                                                   .length = (uint32_t)page_bytes});
    last->length = (uint32_t)max_u64(last->length, start + page_bytes - last->offset);
    return true;
}

static bool try_add(struct packing *packing, const struct entry *entry)
{
    if (entry->kind == ENTRY_RUNS)
        return true;
    if (entry->kind == ENTRY_NOTE) {
        packing->commit->excepted |= (uint64_t)1 << entry->node % 64;
        return true;
    }
    if (entry->kind > ENTRY_FRESH)
        return entry->kind != ENTRY_FILLED && entry->kind != ENTRY_RESET &&
               try_append(packing, entry);
    if (!(entry->flags & ENTRY_BULK))
        return (packing->written_bytes += entry->length) <= WRITTEN_BYTES_MAX &&
               try_append(packing, entry);
    packing->commit->excepted |= (uint64_t)1 << home_of(packing->store, entry->offset) % 64;
    return try_add_notice(packing, entry);
}

void common_batch_add(struct common_batch *common, struct common_commit *commit,
                      struct log_cursor cursor)
{
    if (common->end % COMMON_BYTES + COMMON_COMMIT_BYTES_MAX > COMMON_BYTES)
        common->end = round_up(common->end, COMMON_BYTES);
    *commit = (struct common_commit){.start = cursor.next, .at = common->end};
    struct packing packing = {cursor.store, commit, common->bytes + common->end % COMMON_BYTES,
                              NULL, 0};
    cursor.end = load_acquire(&cursor.store->control->head.position);
    while (log_next(&cursor) && try_add(&packing, cursor.entry)) {
        if (cursor.entry->kind != ENTRY_END)
            continue;
        commit->end = cursor.next;
        common->end += commit->size;
        return;
    }
    commit->excepted = UINT64_MAX;
}
