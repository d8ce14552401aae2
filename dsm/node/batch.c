#include "dsm/node/node.h"

#include <string.h>

/* A commit's further changes to a page widen its last notice there. */
enum { NOTICES_A_PAGE = 16 };
/* A write of up to so many bytes gets a notice for each run of changed bytes. */
enum { EXACT_BYTES_MAX = 64, RUNS_MAX = EXACT_BYTES_MAX / 2 };

struct batch {
    struct node *node;
    uint32_t peer;
    uint8_t *bytes;
    size_t size;
    size_t size_max;       /* for the log that has been read so far */
    size_t merge_from;     /* notices from here on follow the last ENTRY_END */
    uint64_t ended_seq;    /* of that ENTRY_END */
    uint64_t seq;          /* the last whole commit that was read */
    struct entry *notice;  /* the newest, if the commit being read made it */
    unsigned page_notices; /* that this commit has made in that page */
};

void batch_open(struct node *node)
{
    if (node->nodes <= 2)
        return;
    node->recent_notices.commits = allocate_zeroed(SMALL_COMMITS * sizeof(struct small_commit));
}

void batch_close(struct node *node)
{
    free(node->recent_notices.commits);
    free(node->recent_notices.common);
}

static inline bool gets_bytes(const struct batch *batch, const struct entry *entry)
{
    return home_of(&batch->node->store, entry->offset) == batch->peer ||
           (!(entry->flags & ENTRY_BULK) &&
            copyset_has(&batch->node->copysets, entry->offset, batch->peer));
}

static bool is_for_others(const struct batch *batch, const struct entry *entry)
{
    return entry->kind == ENTRY_RUNS || (entry->kind == ENTRY_NOTE && entry->node != batch->peer);
}

/* Whether the commit at the cursor ends before `end`, and has only small notices for the peer. */
static bool can_merge(const struct batch *batch, struct log_cursor cursor)
{
    while (log_next(&cursor)) {
        const struct entry *entry = cursor.entry;
        if (entry->kind == ENTRY_END)
            return true;
        if (!is_for_others(batch, entry) &&
            (entry->kind > ENTRY_FRESH || (entry->flags & ENTRY_BULK) || gets_bytes(batch, entry)))
            return false;
    }
    return false;
}

static struct entry *append(struct batch *batch, const struct entry *entry)
{
    struct entry *copy = memcpy(batch->bytes + batch->size, entry, entry_wire_size(entry));
    copy->flags = 0;
    batch->size += entry_wire_size(entry);
    return copy;
}

static void end_commit(struct batch *batch, uint32_t wake_rank)
{
    append(batch, &(struct entry){.offset = batch->seq & ENTRY_OFFSET_MASK,
                                  .kind = ENTRY_END,
                                  .wake_rank = wake_rank});
    batch->ended_seq = batch->seq;
    batch->merge_from = batch->size;
}

/* From the first changed byte to the last. */
static struct entry notice_of(const struct batch *batch, const struct entry *entry)
{
    uint32_t start = 0;
    uint32_t end = entry->length;
    if (entry->kind == ENTRY_WRITE) {
        start = (uint32_t)__builtin_ctz(entry_masks(entry)[0] | 0x80U);
        end -= (uint32_t)__builtin_clz(entry_masks(entry)[end / WORD - 1] | 1U) - 24;
    }
    return (struct entry){.offset = ((uint64_t)entry->offset + start) & ENTRY_OFFSET_MASK,
                          .kind = entry->kind == ENTRY_FRESH ? ENTRY_STALE : ENTRY_NOTICE,
                          .length = end > start ? end - start : 1,
                          .later = (uint32_t)(batch->seq - batch->ended_seq)};
}

/* Returns how many notices stand for an entry that is not of a large commit. */
static uint32_t notices_of(const struct batch *batch, const struct entry *entry,
                           struct entry notices[RUNS_MAX])
{
    const struct entry whole = notices[0] = notice_of(batch, entry);
    if (entry->kind != ENTRY_WRITE || entry->length > EXACT_BYTES_MAX ||
        batch->size + RUNS_MAX * sizeof whole > batch->size_max)
        return 1;
    uint64_t changed = 0;
    for (uint32_t word = 0; word < entry->length / WORD; word++)
        changed |= (uint64_t)entry_masks(entry)[word] << word * WORD;
    uint32_t count = 0;
    for (uint64_t rest; changed; changed = rest) {
        /* The carry runs through the lowest run of ones, and clears it. */
        rest = changed & (changed + (changed & -changed));
        notices[count] = whole;
        notices[count].offset =
            ((uint64_t)entry->offset + (uint32_t)__builtin_ctzll(changed)) & ENTRY_OFFSET_MASK;
        notices[count++].length = (uint32_t)__builtin_popcountll(changed ^ rest);
    }
    return count > 0 ? count : 1;
}

static uint64_t end_of(const struct entry *entry)
{
    return (uint64_t)entry->offset + entry->length;
}

static void widen(struct entry *notice, const struct entry *other)
{
    uint64_t end = max_u64(end_of(notice), end_of(other));
    notice->offset = min_u64(notice->offset, other->offset) & ENTRY_OFFSET_MASK;
    notice->length = (uint32_t)(end - notice->offset);
    notice->later = other->later;
}

static uint64_t page_of(const struct batch *batch, uint64_t offset)
{
    return offset >> batch->node->store.geometry.page_shift;
}

/* A large commit's notices for neighbouring pages become one. */
static void add_bulk_notice(struct batch *batch, const struct entry *notice)
{
    struct entry *last = batch->notice;
    if (last && last->kind == notice->kind && notice->offset >= end_of(last) &&
        last->length < GIB &&
        page_of(batch, notice->offset) - page_of(batch, end_of(last) - 1) <= 1)
        widen(last, notice);
    else
        batch->notice = append(batch, notice);
}

/* The table is never cleared, so what it names is used only if it is a notice that fits. */
static struct entry *find_earlier(const struct batch *batch, const struct entry *notice,
                                  uint32_t at)
{
    struct entry *earlier = (struct entry *)(batch->bytes + at);
    bool fits = at >= batch->merge_from && at < batch->size &&
                (at - batch->merge_from) % sizeof *earlier == 0 && earlier->kind == notice->kind &&
                page_of(batch, earlier->offset) == page_of(batch, notice->offset) &&
                earlier->offset <= end_of(notice) && notice->offset <= end_of(earlier);
    return fits ? earlier : NULL;
}

static inline void place_notice(struct batch *batch, const struct entry *notice, bool merges)
{
    uint32_t *at = &batch->node->recent_notices.at[hash_u64(notice->offset) % RECENT_NOTICES];
    batch->notice = merges ? find_earlier(batch, notice, *at) : NULL;
    if (batch->notice) {
        widen(batch->notice, notice);
        return;
    }
    *at = (uint32_t)batch->size;
    batch->notice = memcpy(batch->bytes + batch->size, notice, sizeof *notice);
    batch->size += sizeof *notice;
}

static void add_notice(struct batch *batch, const struct entry *notice, bool merges)
{
    struct entry *last = batch->notice;
    bool same_page = last && last->kind == notice->kind &&
                     page_of(batch, last->offset) == page_of(batch, notice->offset);
    batch->page_notices = same_page ? batch->page_notices + 1 : 1;
    if (batch->page_notices > NOTICES_A_PAGE)
        widen(last, notice);
    else
        place_notice(batch, notice, merges);
}

/* For a commit that can merge. */
static void remember_if_small(const struct batch *batch, struct small_commit *commit,
                              struct log_cursor cursor)
{
    uint64_t start = cursor.next;
    commit->start = commit->count = commit->deciding = 0;
    while (log_next(&cursor) && cursor.entry->kind != ENTRY_END) {
        if (cursor.entry->kind == ENTRY_NOTE)
            return;
        struct entry notices[RUNS_MAX];
        uint32_t count = notices_of(batch, cursor.entry, notices);
        if (commit->count + count > SMALL_COMMIT_NOTICES)
            return;
        memcpy(commit->notices + commit->count, notices, count * sizeof *notices);
        commit->count += (uint16_t)count;
        if (commit->deciding == 0 ||
            notices[0].offset >> PARTITION_SHIFT != commit->notices[0].offset >> PARTITION_SHIFT)
            commit->deciding = commit->count;
    }
    commit->size = (uint32_t)(cursor.next - start);
    commit->start = (commit->count + 1) * sizeof(struct entry) <= commit->size ? start : 0;
}

/* Returns whether it is the commit at the cursor and could merge. The cursor is then past it. */
static bool merge_small(struct batch *batch, const struct small_commit *commit,
                        struct log_cursor *cursor)
{
    if (commit->start != cursor->next || commit->start + commit->size > cursor->end)
        return false;
    for (uint32_t i = 0; i < commit->deciding; i++)
        if (gets_bytes(batch, &commit->notices[i]))
            return false;
    for (uint32_t i = 0; i < commit->count; i++) {
        struct entry notice = commit->notices[i];
        notice.later = (uint32_t)(batch->seq - batch->ended_seq);
        place_notice(batch, &notice, true);
    }
    cursor->next += commit->size;
    batch->seq++;
    return true;
}

static void add_entry(struct batch *batch, const struct entry *entry, bool merges)
{
    bool is_bulk = entry->flags & ENTRY_BULK;
    if (is_for_others(batch, entry))
        return;
    if (merges || ((entry->kind <= ENTRY_FRESH || is_bulk) && !gets_bytes(batch, entry))) {
        struct entry notices[RUNS_MAX];
        if (is_bulk) {
            notices[0] = notice_of(batch, entry);
            add_bulk_notice(batch, notices);
            return;
        }
        for (uint32_t i = 0, count = notices_of(batch, entry, notices); i < count; i++)
            add_notice(batch, &notices[i], merges);
        return;
    }
    if (unlikely(entry->kind == ENTRY_RESET)) {
        copysets_remove(batch->node, entry, batch->peer);
        copysets_remove(batch->node, entry, batch->node->self);
    }
    append(batch, entry);
    batch->notice = NULL;
}

/* Most nodes must be at work under leases, or else merging notices saves more. */
static struct common_batch *common_batch_of(struct node *node)
{
    if (node->nodes <= 2 || 2 * load_relaxed(&node->control->leases.active_count) < node->nodes)
        return NULL;
    if (!node->recent_notices.common)
        node->recent_notices.common = allocate_zeroed(sizeof(struct common_batch));
    return node->recent_notices.common;
}

/* Takes as many commits from the cursor on as are the same for all peers. */
static void add_common(struct batch *batch, struct common_batch *common, struct log_cursor *cursor)
{
    for (const struct common_commit *commit;
         cursor->next < cursor->end &&
         (commit = common_batch_find(common, cursor, batch->seq, batch->peer));) {
        if (unlikely(batch->ended_seq != batch->seq))
            end_commit(batch, NO_RANK);
        memcpy(batch->bytes + batch->size, common->bytes + commit->at % COMMON_BYTES, commit->size);
        batch->merge_from = batch->size += commit->size;
        batch->ended_seq = ++batch->seq;
        cursor->next = commit->end;
    }
}

size_t batch_pack(struct node *node, uint32_t peer, struct batch_start *from, uint64_t to,
                  uint8_t *bytes)
{
    struct batch batch = {node, peer, bytes, .ended_seq = from->seq, .seq = from->seq};
    struct log_cursor cursor =
        log_walk(&node->store, from->position, min_u64(to, from->position + BATCH_BYTES));
    struct small_commit *small = node->recent_notices.commits;
    struct common_batch *common = common_batch_of(node);
    while (cursor.next < cursor.end) {
        if (common && !from->is_inside_commit)
            add_common(&batch, common, &cursor);
        while (small && merge_small(&batch, &small[batch.seq % SMALL_COMMITS], &cursor))
            continue;
        if (cursor.next == cursor.end)
            break;
        batch.size_max = cursor.next - from->position + BATCH_SPARE_BYTES;
        bool merges = !node->storage && !from->is_inside_commit && can_merge(&batch, cursor);
        if (merges && small)
            remember_if_small(&batch, &small[batch.seq % SMALL_COMMITS], cursor);
        if (!merges && batch.ended_seq != batch.seq)
            end_commit(&batch, NO_RANK);
        batch.notice = NULL;
        bool is_whole = false;
        while (!is_whole && log_next(&cursor)) {
            batch.size_max = cursor.at - from->position + BATCH_SPARE_BYTES;
            is_whole = cursor.entry->kind == ENTRY_END;
            if (!is_whole)
                add_entry(&batch, cursor.entry, merges);
        }
        batch.seq += is_whole;
        from->is_inside_commit = !is_whole;
        if (is_whole && !merges)
            end_commit(&batch, cursor.entry->wake_rank);
    }
    if (batch.ended_seq != batch.seq)
        end_commit(&batch, NO_RANK);
    from->position = cursor.next;
    from->seq = batch.seq;
    return batch.size;
}
