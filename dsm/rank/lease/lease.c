#include "dsm/rank/lease/lease.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/commit/record.h"
#include "dsm/rank/lease/open_pages.h"
#include "dsm/rank/lease/policy.h"
#include "dsm/rank/view/catch_up.h"
#include "dsm/rank/wait.h"
#include "dsm/store/thin_locks.h"

#include <string.h>

struct lease lease;

/* A larger commit takes far longer than a round trip anyway. */
enum { RECORD_BYTES_MAX = RING_BYTES / 4 };
/* A ring is flushed before its time when it holds this much. */
#define RING_FILL_BYTES TUNABLE(RING_FILL_BYTES, RING_BYTES / 2)
#define RING_USED_MAX TUNABLE(RING_USED_MAX, RING_BYTES)

static size_t list_bytes(void)
{
    return page_at(rank.store.geometry.range) * sizeof *lease.ahead.items;
}

/* The lock table has those that were held as the term ended. */
static void forget_locks(void)
{
    atomic_fetch_and(&rank.slot->lease.gate, ~(uint64_t)GATE_LOCKS);
    if (!geometry_has_thin_locks(&rank.store.geometry))
        memset(rank.slot->thin_locks, 0, sizeof rank.slot->thin_locks);
}

int lease_create(void)
{
    if (!geometry_has_leases(&rank.store.geometry))
        return DSM_OK;
    /* A tool calls leases back too. */
    if (pending_open(&lease.space) != DSM_OK || open_pages_create() != DSM_OK)
        return DSM_ENOMEM;
    if (rank.slot_index >= ring_count(&rank.store.geometry))
        return DSM_OK;
    lease.is_possible = true;
    lease.holder = rank.slot->rank + 1;
    lease.lessee = lessee_of(&rank.store, rank.slot_index);
    lease.sealed = pending_end(&rank.store, rank.slot_index);
    /* The seat's last rank may have died with some. */
    forget_locks();
    lease.ahead.items = sparse_reserve(list_bytes(), "the list of leased pages");
    lease.record = sparse_reserve(RECORD_BYTES_MAX, "a pending commit");
    return lease.ahead.items && lease.record ? policy_create() : DSM_ENOMEM;
}

void lease_destroy(void)
{
    policy_destroy();
    open_pages_destroy();
    pending_close(&lease.space);
    sparse_release(lease.ahead.items, list_bytes());
    sparse_release(lease.record, RECORD_BYTES_MAX);
    lease = (struct lease){0};
}

static bool covers_reads(const struct footprint *footprint)
{
    const struct lines *lines = footprint->lines;
    for (size_t i = 0; lines && i < lines->list.count; i++)
        if (!lease_covers_read(page_at(lines->list.items[i].offset)))
            return false;
    if (lines && unlikely(lines->whole_pages.count))
        for (struct whole_pages pages = {.lines = lines}; lines_next_page(&pages);)
            if (!lease_covers_read(pages.number))
                return false;
    return !footprint->open_pages || open_pages_are_leased();
}

static bool covers_changes(void)
{
    for (size_t i = 0; i < changes.list.count; i++) {
        uint64_t number = page_at(changes.list.items[i].offset);
        if (!lease_is_mine(number) || !lease_covers_read(number))
            return false;
    }
    return true;
}

/* Returns false, with nothing done, unless the token is here and the log has room. */
static bool try_flush_here(void)
{
    struct control *control = rank.control;
    if (!load_relaxed(&control->token.is_here) || !log_has_room(control))
        return false;
    rank_latch();
    bool has_any = pending_take(&rank.store, rank.slot_index, &lease.space);
    rank_unlatch();
    if (!has_any)
        return true;
    pending_merge(&lease.space);
    rank_latch();
    struct commit commit = commit_open(&rank.store);
    if (load_relaxed(&control->token.is_here) && !rank_is_banned()) {
        pending_write(&lease.space, &commit);
        commit_close(&commit);
    }
    rank_unlatch();
    commit_announce(&commit);
    return true;
}

static void ask_for_flush(void)
{
    atomic_store(&rank.slot->lease.asks_flush, true);
    store_call_node(&rank.store);
}

static bool is_flushed(void *unused)
{
    (void)unused;
    return lease_is_numbered(lease.sealed) && !term_is_ending(&rank.store, rank.slot_index) &&
           load_acquire(&lease.lessee->changed_seq) <= load_acquire(&rank.control->head.seq);
}

int lease_flush(void)
{
    if (!lease.is_open || is_flushed(NULL) || (try_flush_here() && is_flushed(NULL)))
        return DSM_OK;
    atomic_store(&rank.slot->lease.waits, true);
    ask_for_flush();
    int result = rank_wait(&rank.control->log_event, is_flushed, NULL, WAIT_KEEP, NEVER);
    atomic_store(&rank.slot->lease.waits, false);
    return result;
}

static void release_pages(void)
{
    uint64_t seq = load_acquire(&lease.lessee->numbered_seq);
    while (lease.ahead.count > 0) {
        struct page *page = &view.pages[lease.ahead.items[--lease.ahead.count]];
        page->lease_flags &= (uint8_t)~PAGE_LISTED_AHEAD;
        if (page->fetched_seq == FETCHED_AHEAD)
            page->fetched_seq = seq;
    }
}

int lease_settle_slowly(void)
{
    bool has_ended = lease_was_called_back();
    int result = lease_flush();
    if (result != DSM_OK)
        return result;
    release_pages();
    if (!has_ended)
        return DSM_OK;
    forget_locks();
    lease.is_open = false;
    lease.has_asked = load_relaxed(&rank.slot->lease.would_resume);
    rank_count(COUNT_CALLBACKS, 1);
    policy_note_end_of_term();
    return DSM_OK;
}

/* The latch waits out the batch that brought the flush, which may have the next term too. */
int lease_resume(void)
{
    int result = lease_settle();
    if (result != DSM_OK || !lease.has_asked)
        return result;
    rank_latch();
    rank_unlatch();
    result = catch_up();
    lease_begin_term();
    return result;
}

int lease_end_term(void)
{
    if (!lease.is_open)
        return DSM_OK;
    rank_latch();
    pending_end_term(&rank.store, rank.slot_index);
    rank_unlatch();
    return lease_settle_slowly();
}

void lease_begin_term(void)
{
    ASSERT(!lease.is_open && lease.ahead.count == 0);
    lease.has_asked = false;
    rank_latch();
    uint64_t term = load_relaxed(&lease.lessee->term);
    lease.is_open = term && term <= view.mark.seq && !term_is_ending(&rank.store, rank.slot_index);
    if (lease.is_open)
        atomic_fetch_or(&rank.slot->lease.gate, GATE_OPEN);
    rank_unlatch();
    lease.term_uses = 0;
    store_relaxed(&rank.slot->lease.would_resume, policy_terms_pay());
}

static inline void ring_put(uint32_t *position, const void *bytes, size_t size)
{
    uint8_t *ring = ring_of(&rank.store, rank.slot_index);
    size_t at = *position % RING_BYTES;
    size_t first = min_u64(size, RING_BYTES - at);
    memcpy(ring + at, bytes, first);
    if (unlikely(first < size))
        memcpy(ring, (const uint8_t *)bytes + first, size - first);
    *position += (uint32_t)size;
}

/* Returns the position after it. */
static uint32_t write_record(const struct request_head *head)
{
    uint32_t position = lease.sealed;
    ring_put(&position, head + 1, head->entry_bytes);
    if (head->operation_bytes == 0)
        return position;
    const struct entry entry = {
        .offset = head->operation_kind, .kind = ENTRY_OPERATION, .length = head->operation_bytes};
    ring_put(&position, &entry, sizeof entry);
    ring_put(&position, (const uint8_t *)(head + 1) + head->entry_bytes, head->operation_bytes);
    return position;
}

/* Returns the gate as it was. It is unchanged if it was closed. */
static inline uint64_t pass_gate(uint64_t addend, uint64_t flipped, uint64_t set)
{
    _Atomic uint64_t *word = &rank.slot->lease.gate;
    uint64_t gate = load_relaxed(word);
    while ((gate & GATE_OPEN) &&
           !atomic_compare_exchange_weak(word, &gate, ((gate + addend) ^ flipped) | set))
        ;
    lease.term_uses += gate & GATE_OPEN;
    return gate;
}

bool lease_try_flip_lock(uint32_t record)
{
    return !rank_is_banned() &&
           (pass_gate(0, (uint64_t)1 << (GATE_LOCKS_SHIFT + record), 0) & GATE_OPEN);
}

static inline void keep_pages_ahead(void)
{
    for (size_t i = 0; i < changes.list.count; i++) {
        uint64_t number = page_at(changes.list.items[i].offset);
        struct page *page = &view.pages[number];
        page->fetched_seq = FETCHED_AHEAD;
        if (unlikely(!(page->lease_flags & PAGE_LISTED_AHEAD)))
            lease.ahead.items[lease.ahead.count++] = (uint32_t)number;
        page->lease_flags |= PAGE_LISTED_AHEAD;
    }
}

static inline uint32_t ring_used(void)
{
    return lease.sealed - load_acquire(&lease.lessee->numbered);
}

/* A thread in dsm_await learns of commits from the log. */
bool lease_try_commit(const struct footprint *footprint)
{
    if (changes.must_commit || changes.list.count == 0 || !covers_changes() ||
        !(lease.is_confined || covers_reads(footprint)) || rank_has_sleepers() || rank_is_banned())
        return false;
    struct draft draft = draft_open(lease.record, RECORD_BYTES_MAX);
    changes_draft(&draft);
    uint32_t used = ring_used();
    if (draft.is_too_large ||
        (unlikely(used > 0 && used + draft.size > RING_USED_MAX) && lease_flush() != DSM_OK))
        return false;
    uint32_t size = write_record(draft.head) - lease.sealed;
    uint64_t gate = pass_gate((uint64_t)size << GATE_SEALED_SHIFT, 0, GATE_WATCHED);
    if (unlikely(!(gate & GATE_OPEN)))
        return false;
    lease.sealed += size;
    keep_pages_ahead();
    changes.is_pending = true;
    record_accept();
    policy_note_leased();
    rank_count(COUNT_LEASED, 1);
    if (unlikely(!(gate & GATE_WATCHED)))
        store_call_node(&rank.store);
    if (unlikely(used <= RING_FILL_BYTES && used + size > RING_FILL_BYTES) && !try_flush_here())
        ask_for_flush();
    return true;
}
