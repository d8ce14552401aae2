#include "dsm/store/pending.h"

#include "dsm/store/lock_operation.h"

#include <string.h>

enum { SPACE_BYTES = RING_BYTES + sizeof(struct flush_head) + MERGED_REQUEST_MAX };
/* With more entries than this for all of the holder's further peers, only homes get the bytes. */
#define SHIPPED_ENTRIES_MAX TUNABLE(SHIPPED_ENTRIES_MAX, 64)

int pending_open(struct flush_space *space)
{
    *space = (struct flush_space){.merger = merger_open()};
    space->records = space->merger ? sparse_reserve(SPACE_BYTES, "pending commits") : NULL;
    if (!space->records)
        return DSM_ENOMEM;
    space->head = (struct flush_head *)(space->records + RING_BYTES);
    return DSM_OK;
}

void pending_close(struct flush_space *space)
{
    merger_close(space->merger);
    sparse_release(space->records, SPACE_BYTES);
    *space = (struct flush_space){0};
}

void pending_end_term(const struct store *store, uint32_t slot)
{
    ASSERT(latch_is_mine);
    struct slot_lease *lease = &store->control->slots[slot].lease;
    uint64_t term = load_relaxed(&lessee_of(store, slot)->term);
    if (term && !term_is_ending(store, slot)) {
        lease->resumes = false;
        atomic_store(&lease->ended_term, term);
    }
    atomic_fetch_and(&lease->gate, ~(uint64_t)GATE_OPEN);
}

/* A rank that has not opened its gate is idle. One with locks must see them enter the table. */
void pending_interrupt_term(const struct store *store, uint32_t slot)
{
    struct slot_lease *lease = &store->control->slots[slot].lease;
    bool was_open = atomic_load(&lease->gate) & GATE_OPEN;
    pending_end_term(store, slot);
    lease->resumes |=
        was_open && atomic_load(&lease->would_resume) && !(atomic_load(&lease->gate) & GATE_LOCKS);
}

uint32_t slot_of_seat(const struct store *store, uint32_t seat)
{
    if (store->control->settings.rank_node[seat] != store->geometry.node)
        return NO_SLOT;
    for (uint32_t slot = 0; slot < ring_count(&store->geometry); slot++)
        if (store->control->slots[slot].rank == seat)
            return slot;
    return NO_SLOT;
}

void pending_copy(const struct store *store, uint32_t slot, uint32_t position,
                  struct flush_space *space)
{
    uint32_t from = load_relaxed(&lessee_of(store, slot)->numbered);
    size_t size = space->record_bytes = position - from;
    ASSERT(latch_is_mine && size <= RING_BYTES);
    size_t first = min_u64(size, RING_BYTES - from % RING_BYTES);
    memcpy(space->records, ring_of(store, slot) + from % RING_BYTES, first);
    memcpy(space->records + first, ring_of(store, slot), size - first);
}

bool pending_take(const struct store *store, uint32_t slot, struct flush_space *space)
{
    ASSERT(latch_is_mine);
    const struct slot *owner = &store->control->slots[slot];
    const struct lessee *lessee = lessee_of(store, slot);
    /* Whoever ended it may have died before closing the gate. */
    if (term_is_ending(store, slot))
        pending_end_term(store, slot);
    uint64_t gate = atomic_load(&owner->lease.gate);
    struct flush_head *head = space->head;
    *head = (struct flush_head){.changed_seq = load_relaxed(&lessee->changed_seq),
                                .seat = owner->rank,
                                .position = gate_sealed(gate),
                                .ends_term = term_is_ending(store, slot)};
    head->resumes = head->ends_term && owner->lease.resumes;
    for (uint32_t i = 0; head->ends_term && i < THIN_LOCKS_MAX; i++)
        if (gate >> (GATE_LOCKS_SHIFT + i) & 1)
            head->locks[i] = owner->thin_locks[i];
    pending_copy(store, slot, head->position, space);
    ASSERT(space->record_bytes == 0 || seat_has_term(store, owner->rank));
    return space->record_bytes > 0 || head->ends_term;
}

void pending_merge(struct flush_space *space)
{
    struct draft draft = draft_open(space->head + 1, MERGED_REQUEST_MAX);
    merge_records(space->merger, (struct packed_entries){space->records, space->record_bytes},
                  &draft);
    space->size = sizeof *space->head + draft.size;
}

static bool ranges_are_valid(const struct store *store, const struct flush *flush)
{
    bool is_valid = true;
    for (uint32_t i = 0; i < flush->head->run_count; i++)
        is_valid &=
            (flush->runs[i].length > 0) &
            ((uint64_t)flush->runs[i].offset + flush->runs[i].length <= store->geometry.range);
    if (!is_valid)
        return false;
    for (uint32_t i = 0; i < flush->head->range_count; i++)
        if (flush->ranges[i].start >= flush->ranges[i].end ||
            flush->ranges[i].end > min_u64(store->geometry.range, flush->ranges[i].start + GIB))
            return false;
    return true;
}

bool flush_decode(const struct store *store, const void *bytes, size_t size, struct flush *flush)
{
    const struct flush_head *head = flush->head = bytes;
    if (!geometry_has_leases(&store->geometry) || size < sizeof *head ||
        size - sizeof *head > MERGED_REQUEST_MAX)
        return false;
    size_t lists_end = sizeof *head + head->range_count * sizeof *flush->ranges +
                       head->run_count * sizeof *flush->runs;
    if (lists_end > size || head->run_count > CHANGED_RUNS_MAX ||
        head->seat >= store->geometry.ranks)
        return false;
    flush->ranges = (const struct byte_range *)(head + 1);
    flush->runs = (const struct changed_run *)(flush->ranges + head->range_count);
    return ranges_are_valid(store, flush) &&
           request_decode(store, (const uint8_t *)bytes + lists_end, size - lists_end,
                          &flush->request);
}

bool flush_is_large(const struct store *store, struct packed_entries entries)
{
    uint64_t further_peers = max_u64(store->geometry.nodes, 2) - 2;
    uint64_t count = 0;
    for (const struct entry *entry;
         further_peers && count <= SHIPPED_ENTRIES_MAX && (entry = packed_next(&entries));)
        count += further_peers * (1 + entry->length / (4 * CACHE_LINE));
    return count > SHIPPED_ENTRIES_MAX;
}

void flush_write(const struct flush *flush, struct commit *commit)
{
    const struct store *store = commit->store;
    const struct flush_head *head = flush->head;
    if (load_relaxed(&store->lessees[head->seat].changed_seq) != head->changed_seq)
        return;
    commit_prefetch(store, flush->request.entries);
    request_write_changes(&flush->request, commit, head->seat,
                          flush_is_large(store, flush->request.entries) ? ENTRY_BULK : 0);
    for (uint32_t i = 0; i < head->range_count; i++)
        commit_add(commit, (struct entry){.offset = flush->ranges[i].start & ENTRY_OFFSET_MASK,
                                          .kind = ENTRY_NOTICE,
                                          .flags = head->run_count ? ENTRY_COARSE : 0,
                                          .length = (uint32_t)(flush->ranges[i].end -
                                                               flush->ranges[i].start)});
    if (head->run_count > 0)
        commit_runs(commit, flush->runs, head->run_count);
    for (uint32_t i = 0; i < THIN_LOCKS_MAX; i++)
        if (head->locks[i].thread)
            lock_enter_leased(commit, head->seat, head->locks[i]);
    leases_note_flush(commit, head->seat, head->position,
                      (head->ends_term ? TERM_ENDS : 0U) | (head->is_kept ? FLUSH_WAS_KEPT : 0U));
}

void pending_write(const struct flush_space *space, struct commit *commit)
{
    ASSERT(space->head->range_count == 0 && space->head->run_count == 0);
    const struct flush flush = {.head = space->head,
                                .ranges = (const struct byte_range *)(space->head + 1),
                                .request = pending_request(space)};
    flush_write(&flush, commit);
}
