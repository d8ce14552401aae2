#include "dsm/store/request.h"

#include "dsm/base/diff.h"
#include "dsm/store/lock_operation.h"

#include <stdlib.h>
#include <string.h>

/* Looking up this many pages' versions is quicker than reading the log. */
enum { VERSIONS_LOOKED_AT = 64 };

struct draft draft_open(void *buffer, size_t size_max)
{
    struct draft draft = {.head = buffer, .size = sizeof *draft.head, .size_max = size_max};
    *draft.head = (struct request_head){0};
    return draft;
}

static void *extend(struct draft *draft, size_t size)
{
    draft->is_too_large |= size > draft->size_max - draft->size;
    if (draft->is_too_large)
        return NULL;
    draft->size += size;
    return (uint8_t *)draft->head + draft->size - size;
}

static struct entry *add_entry(struct draft *draft, struct entry head, const void *bytes)
{
    ASSERT(draft->is_too_large || draft->size == sizeof *draft->head + draft->head->entry_bytes);
    struct entry *entry = extend(draft, entry_wire_size(&head));
    if (!entry)
        return NULL;
    draft->head->entry_bytes += (uint32_t)entry_wire_size(&head);
    *entry = head;
    copy_words((uint8_t *)entry + entry_head_size(entry), bytes, head.length);
    return draft->last_entry = entry;
}

void draft_write(struct draft *draft, uint64_t offset, uint32_t length, const uint8_t *masks,
                 const void *bytes)
{
    const struct entry head = {.offset = offset & ENTRY_OFFSET_MASK,
                               .kind = masks ? ENTRY_WRITE : ENTRY_FRESH,
                               .length = length};
    struct entry *entry = add_entry(draft, head, bytes);
    if (entry && masks && length == WORD)
        entry->masks[0] = masks[0];
    else if (entry && masks)
        memcpy((uint8_t *)entry + offsetof(struct entry, masks), masks, length / WORD);
}

void draft_note(struct draft *draft, uint32_t node, const void *bytes, size_t size)
{
    struct entry *last = draft->last_entry;
    if (last && last->kind == ENTRY_NOTE && last->node == node && last->length % WORD == 0 &&
        size % WORD == 0 && last->length + size <= LOG_PAYLOAD_MAX) {
        void *more = extend(draft, size);
        if (!more)
            return;
        memcpy(more, bytes, size);
        last->length += (uint32_t)size;
        draft->head->entry_bytes += (uint32_t)size;
        return;
    }
    for (size_t done = 0; done < size; done += LOG_PAYLOAD_MAX)
        add_entry(draft,
                  (struct entry){.offset = node,
                                 .kind = ENTRY_NOTE,
                                 .length = (uint32_t)min_u64(LOG_PAYLOAD_MAX, size - done)},
                  (const uint8_t *)bytes + done);
}

void draft_operation(struct draft *draft, const struct operation *operation)
{
    ASSERT((draft->head->operation_kind == OPERATION_NONE ||
            draft->head->operation_kind == operation->kind) &&
           operation->size % WORD == 0);
    void *bytes = extend(draft, operation->size);
    if (!bytes)
        return;
    memcpy(bytes, operation->bytes, operation->size);
    draft->head->operation_kind = operation->kind;
    draft->head->operation_bytes += operation->size;
}

void draft_wishes(struct draft *draft, const struct lease_wishes *wishes)
{
    size_t size = wishes->count * sizeof *wishes->items;
    draft->head->begins_term = wishes->begins_term;
    void *items = size > 0 ? extend(draft, size) : NULL;
    if (!items)
        return;
    memcpy(items, wishes->items, size);
    draft->head->wish_count = wishes->count;
}

static size_t reads_start(const struct request_head *head)
{
    return sizeof *head + head->entry_bytes + head->operation_bytes +
           head->wish_count * sizeof(struct lease_wish);
}

void draft_read(struct draft *draft, uint64_t start, uint64_t end)
{
    struct byte_range *range = (struct byte_range *)((uint8_t *)draft->head + draft->size) - 1;
    if (draft->size > reads_start(draft->head) && range->end == start)
        range->end = end;
    else if ((range = extend(draft, sizeof *range)))
        *range = (struct byte_range){start, end};
}

static int by_start(const void *a, const void *b)
{
    uint64_t left = ((const struct byte_range *)a)->start;
    uint64_t right = ((const struct byte_range *)b)->start;
    return (left > right) - (left < right);
}

void draft_close(struct draft *draft)
{
    size_t start = reads_start(draft->head);
    struct byte_range *reads = (struct byte_range *)((uint8_t *)draft->head + start);
    size_t count = (draft->size - start) / sizeof *reads;
    if (draft->is_too_large || count < 2)
        return;
    qsort(reads, count, sizeof *reads, by_start);
    size_t last = 0;
    for (size_t i = 1; i < count; i++) {
        if (reads[i].start <= reads[last].end)
            reads[last].end = max_u64(reads[last].end, reads[i].end);
        else
            reads[++last] = reads[i];
    }
    draft->size = start + (last + 1) * sizeof *reads;
}

static bool entries_are_valid(const struct store *store, struct packed_entries entries)
{
    for (const struct entry *entry; (entry = packed_next(&entries));) {
        bool is_valid =
            entry->kind == ENTRY_NOTE
                ? entry->node < store->geometry.nodes && entry->length <= LOG_PAYLOAD_MAX
                : entry->kind <= ENTRY_FRESH && entry_is_valid(store, entry, 0);
        if (!is_valid || entry->flags != 0)
            return false;
    }
    return entries.bytes_left == 0;
}

static bool reads_are_valid(const struct store *store, const struct commit_request *request)
{
    for (size_t i = 0; i < request->read_count; i++) {
        struct byte_range range = request->reads[i];
        if (range.start >= range.end || range.end > store->geometry.range ||
            (i > 0 && range.start < request->reads[i - 1].end))
            return false;
    }
    return true;
}

static bool wishes_are_valid(const struct store *store, const struct lease_wishes *wishes)
{
    for (size_t i = 0; i < wishes->count; i++)
        if (!lease_wish_is_valid(store, &wishes->items[i]))
            return false;
    return !wishes->begins_term || geometry_has_leases(&store->geometry);
}

struct commit_request request_parts(const void *bytes, size_t size)
{
    const struct request_head *head = bytes;
    const uint8_t *entries = (const uint8_t *)(head + 1);
    const uint8_t *operation = entries + head->entry_bytes;
    return (struct commit_request){
        .head = head,
        .entries = {entries, head->entry_bytes},
        .operation = {head->operation_kind, head->operation_bytes, operation},
        .wishes = {(const struct lease_wish *)(operation + head->operation_bytes), head->wish_count,
                   head->begins_term != 0},
        .reads = (const struct byte_range *)((const uint8_t *)bytes + reads_start(head)),
        .read_count = (size - reads_start(head)) / sizeof(struct byte_range),
    };
}

bool request_decode(const struct store *store, const void *bytes, size_t size,
                    struct commit_request *request)
{
    const struct request_head *head = bytes;
    if (size < sizeof *head || reads_start(head) > size ||
        (head->entry_bytes | head->operation_bytes) % WORD != 0 ||
        (size - reads_start(head)) % sizeof(struct byte_range) != 0 ||
        head->operation_kind >= OPERATION_KINDS)
        return false;
    *request = request_parts(bytes, size);
    return entries_are_valid(store, request->entries) && reads_are_valid(store, request) &&
           wishes_are_valid(store, &request->wishes) &&
           (head->operation_kind == OPERATION_NONE ||
            operation_rules[head->operation_kind]->is_valid(store, &request->operation));
}

/* A range that has every page which was read and has changed since, and is empty if there is none.
 * After `pages_max` pages it takes in all the rest. */
static struct byte_range newer_pages(const struct store *store,
                                     const struct commit_request *request, uint64_t pages_max)
{
    uint32_t shift = store->geometry.page_shift;
    struct byte_range span = {NEVER, 0};
    for (size_t i = 0; i < request->read_count; i++) {
        for (uint64_t page = request->reads[i].start >> shift;
             page <= (request->reads[i].end - 1) >> shift; page++) {
            if (pages_max-- == 0)
                return (struct byte_range){min_u64(span.start, page << shift), NEVER};
            if (load_relaxed(&store->pages[page].version) > request->head->checked_seq)
                span = (struct byte_range){min_u64(span.start, page << shift), (page + 1) << shift};
        }
    }
    return span;
}

static bool changes_range(const struct entry *entry, struct byte_range range)
{
    if (entry->kind != ENTRY_WRITE)
        return true;
    uint64_t end = min_u64(range.end - entry->offset, entry->length);
    for (uint64_t at = max_u64(range.start, entry->offset) - entry->offset; at < end; at++)
        if (entry_masks(entry)[at / WORD] >> at % WORD & 1)
            return true;
    return false;
}

static bool changes_a_read(const struct commit_request *request, const struct entry *entry)
{
    size_t first = 0;
    for (size_t end = request->read_count; first < end;) {
        size_t middle = (first + end) / 2;
        if (request->reads[middle].end <= entry->offset)
            first = middle + 1;
        else
            end = middle;
    }
    uint64_t entry_end = (uint64_t)entry->offset + entry->length;
    for (size_t i = first; i < request->read_count && request->reads[i].start < entry_end; i++)
        if (changes_range(entry, request->reads[i]))
            return true;
    return false;
}

static bool runs_change_a_read(const struct commit_request *request, const struct entry *entry)
{
    const struct changed_run *runs = (const struct changed_run *)entry_bytes(entry);
    size_t count = entry->length / sizeof *runs;
    for (const struct byte_range *read = request->reads;
         read < request->reads + request->read_count; read++) {
        size_t first = 0;
        for (size_t end = count; first < end;) {
            size_t middle = (first + end) / 2;
            if ((uint64_t)runs[middle].offset + runs[middle].length <= read->start)
                first = middle + 1;
            else
                end = middle;
        }
        if (first < count && runs[first].offset < read->end)
            return true;
    }
    return false;
}

bool request_is_outdated(const struct store *store, const struct commit_request *request,
                         struct log_mark from)
{
    ASSERT(latch_is_mine);
    struct log_mark head = log_head_latched(store->control);
    uint64_t checked_seq = request->head->checked_seq;
    if (checked_seq == head.seq)
        return false;
    if (request->head->by_version || from.seq > checked_seq)
        return newer_pages(store, request, NEVER).end > 0;
    const struct byte_range newer = newer_pages(store, request, VERSIONS_LOOKED_AT);
    if (newer.end == 0)
        return false;
    uint64_t seq = from.seq;
    bool needs_runs = false;
    for (struct log_cursor cursor = log_walk(store, from.position, head.position);
         log_next(&cursor);) {
        const struct entry *entry = cursor.entry;
        if (entry->kind == ENTRY_END) {
            seq = entry->seq;
            needs_runs = false;
        } else if (entry->kind == ENTRY_RUNS) {
            if (needs_runs && runs_change_a_read(request, entry))
                return true;
        } else if ((entry->offset < newer.end) &
                       ((uint64_t)entry->offset + entry->length > newer.start) &&
                   entry_may_conflict(entry) && entry_seq(entry, seq) > checked_seq &&
                   changes_a_read(request, entry)) {
            if (!(entry->flags & ENTRY_COARSE))
                return true;
            needs_runs = true;
        }
    }
    return false;
}

void request_find_callees(const struct store *store, const struct commit_request *request,
                          struct callees *callees)
{
    uint32_t shift = store->geometry.page_shift;
    struct packed_entries entries = request->entries;
    for (const struct entry *entry; (entry = packed_next(&entries));)
        if (entry->kind <= ENTRY_FRESH)
            callees_add(store, callees, entry->offset >> shift, true);
    for (size_t i = 0; i < request->read_count; i++)
        for (uint64_t page = request->reads[i].start >> shift;
             page <= (request->reads[i].end - 1) >> shift; page++)
            callees_add(store, callees, page, false);
    const struct lock_operation *call = lock_taken_by(&request->operation);
    if (call)
        callees_add(store, callees, lease_lock_unit(store, call->key), true);
}

/* The operation goes first: a note that is replayed from the disk needs the directory as it left
 * it.
 */
uint64_t request_write_changes(const struct commit_request *request, struct commit *commit,
                               uint32_t seat, uint8_t flags)
{
    const struct operation_rule *rule = operation_rules[request->operation.kind];
    uint64_t result = rule ? rule->run(commit, seat, &request->operation) : 0;
    struct packed_entries entries = request->entries;
    for (const struct entry *entry; (entry = packed_next(&entries));) {
        if (entry->kind == ENTRY_NOTE)
            commit_note(commit, (uint32_t)entry->node, entry_bytes(entry), entry->length);
        else
            commit_write(commit, entry->offset, entry->length,
                         entry->kind == ENTRY_WRITE ? entry_masks(entry) : NULL, entry_bytes(entry),
                         flags);
    }
    return result;
}

uint64_t request_write(const struct commit_request *request, struct commit *commit, uint32_t seat)
{
    uint64_t result = request_write_changes(request, commit, seat, 0);
    leases_grant(commit, seat, &request->wishes);
    return result;
}
