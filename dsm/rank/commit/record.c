#include "dsm/rank/commit/record.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/commit/token.h"
#include "dsm/rank/hooks.h"
#include "dsm/rank/lease/lease.h"
#include "dsm/rank/stored/durable.h"
#include "dsm/rank/view/catch_up.h"

#define FILL_BYTES_MAX MIB

/* A page that is blank at its home goes there whole, and so holds this commit from then on. */
static void write_bulk(struct commit *commit)
{
    uint64_t start = 0;
    uint64_t end = 0;
    for (size_t i = 0; i < changes.list.count; i++) {
        const struct change *change = &changes.list.items[i];
        struct page *page = &view.pages[page_at(change->offset)];
        uint64_t at = change->offset - within_page(change->offset);
        if (!commit_can_fill(&rank.store, at)) {
            commit_write(commit, change->offset, change->length, change->masks, change->bytes,
                         ENTRY_BULK);
        } else if (page->fetched_seq != commit->seq) {
            page->fetched_seq = commit->seq;
            if (at != end || end - start == FILL_BYTES_MAX) {
                if (end > start)
                    commit_fill(commit, start, (uint32_t)(end - start), rank.slot_index);
                start = at;
            }
            end = at + view.page_bytes;
        }
    }
    if (end > start)
        commit_fill(commit, start, (uint32_t)(end - start), rank.slot_index);
}

static inline void write_changes(struct commit *commit)
{
    if (unlikely(changes.bytes > BULK_BYTES)) {
        write_bulk(commit);
        return;
    }
    for (size_t i = 0; i < changes.list.count; i++) {
        const struct change *change = &changes.list.items[i];
        commit_write(commit, change->offset, change->length, change->masks, change->bytes, 0);
    }
}

void record_append(struct receipt *receipt, const struct lease_wishes *wishes,
                   void (*extra)(struct commit *commit, void *context), void *context)
{
    struct control *control = rank.control;
    ASSERT(latch_is_mine && load_relaxed(&control->token.is_here));
    struct commit commit = commit_open(&rank.store);
    receipt->start = load_relaxed(&control->head.position);
    write_changes(&commit);
    if (changes.needs_hooks)
        rank_hooks.write(&commit);
    if (extra)
        extra(&commit, context);
    if (unlikely(wishes->count || wishes->begins_term))
        leases_grant(&commit, rank.slot->rank, wishes);
    commit_close(&commit);
    receipt->end = log_head_latched(control);
    receipt->view_is_in_log = view.mark.position >= load_relaxed(&control->tail.position);
    store_relaxed(&rank.slot->log_pin, view.mark.position);
    token_give_back(&commit);
}

void record_accept(void)
{
    if (shadows.pages.count > 0)
        changes_update_shadows();
    changes_forget(true);
}

static inline void accept_changes(uint64_t seq)
{
    ASSERT(!view.frozen && seq >= view.mark.seq && lease.ahead.count == 0);
    if (changes.list.count > 0) {
        durable_note_stores(seq);
        view.own_seq = seq;
    }
    record_accept();
}

void record_apply_forwarded(uint64_t seq)
{
    accept_changes(seq);
    catch_up();
    if (unlikely(lease.has_asked))
        lease_begin_term();
}

void record_apply(const struct receipt *receipt, bool validated)
{
    /* Commits in between may have stored where ours did: in a race, or in a slot's earlier life. */
    bool replay = !validated || changes.has_fresh;
    accept_changes(receipt->end.seq);
    if (likely(receipt->view_is_in_log)) {
        if (view.mark.position < receipt->start)
            catch_up_to(replay ? receipt->end.position : receipt->start);
        view.mark = receipt->end;
    } else {
        catch_up();
    }
    log_unpin();
    if (unlikely(lease.has_asked))
        lease_begin_term();
}
