#include "dsm/node/arrays/copies.h"

#include <string.h>

/* A copy that is needed again within so many barriers was dropped too soon. */
enum { EARLY_DROP_BARRIERS = 2 };
/* A fingerprint takes cache misses at both ends, so a page that keeps changing gets few. */
enum { FINGERPRINTS_AT_FIRST = 3, FINGERPRINT_ONE_IN = 7 };

static uint8_t barrier_now(const struct node *node)
{
    return (uint8_t)load_relaxed(&node->control->slots[0].barriers);
}

void copies_drop(struct node *node, struct array_page *page)
{
    page_clear(page, ARRAY_VALID | ARRAY_SHADOWED);
    page_set(page, ARRAY_DROPPED);
    store_relaxed(&page->writer_bits, 0);
    page->dropped_at = barrier_now(node);
}

static void send_fetches(struct node *node, enum array_message kind, struct array_batch *batch)
{
    wire_send_to_owners(node, kind, (struct array_head){.origin = (uint16_t)node->self}, batch);
    batch->count = 0;
}

static bool can_open(const struct array_request *request, const struct array_page *page)
{
    return page_has(page, ARRAY_VALID) ||
           (request->tracking != ARRAY_ALWAYS_TRACK && page_has(page, ARRAY_UNTRACKED) &&
            !page_has(page, ARRAY_FETCHING) && page->fetched_at >= request->fresh_from);
}

static void add_fetch(struct node *node, const struct array_request *request, uint64_t number,
                      struct array_batch *batch)
{
    struct array_page *page = &node->store.array_pages[number];
    struct array_item *item = batch_add(batch, number, 0);
    bool is_new = !page_has(page, ARRAY_UNTRACKED | ARRAY_DROPPED);
    if (page_has(page, ARRAY_UNTRACKED) && load_relaxed(&request->kind) == ARRAY_OPEN_TO_WRITE)
        page_set(page, ARRAY_UPGRADED);
    item->is_held = page_has(page, ARRAY_UNTRACKED);
    item->is_untracked =
        !page_has(page, ARRAY_UPGRADED) &&
        request->tracking >= (is_new ? ARRAY_TRACK_UNLESS_NEW : ARRAY_TRACK_UNLESS_REWRITTEN);
    page->refetches = item->is_held ? (uint8_t)(page->refetches + 1) : 0;
    if (item->is_untracked && !is_new &&
        (page->refetches < FINGERPRINTS_AT_FIRST || page->refetches % FINGERPRINT_ONE_IN == 0))
        item->fingerprint = page_fingerprint(node, page_copy(node, number));
    page->fetched_at = atomic_load(&node->control->arrays.clock);
    page_set(page, ARRAY_FETCHING);
}

/* Returns how many pages it has asked for, or added to the batch. */
static uint64_t fetch_span(struct node *node, const struct array_request *request,
                           struct page_span span, enum array_message kind,
                           struct array_batch *batch)
{
    uint64_t fetched = 0;
    for (uint64_t number = span.first; number < span.first + span.count; number++) {
        if (page_mode(node, number) != ARRAY_SHARED)
            break;
        struct array_page *page = page_record_of(node, number);
        if (page_has(page, ARRAY_FETCHING) || can_open(request, page))
            continue;
        add_fetch(node, request, number, batch);
        if (batch->count == BATCH_PAGES)
            send_fetches(node, kind, batch);
        fetched++;
    }
    if (page_offset(node, fetched) == HUGE_PAGE_BYTES &&
        page_offset(node, span.first) % HUGE_PAGE_BYTES == 0)
        store_make_huge(&node->store, page_copy(node, span.first));
    return fetched;
}

static void fetch_missing(struct node *node, struct array_request *request, bool to_write)
{
    enum array_message kind = to_write ? ARRAY_FETCH_TO_WRITE : ARRAY_FETCH;
    struct array_batch batch;
    batch.count = 0;
    for (uint32_t i = 0; i < request->span_count; i++)
        request->pages += fetch_span(node, request, request->spans[i], kind, &batch);
    send_fetches(node, kind, &batch);
    request->pages += fetch_span(node, request, request->ahead, ARRAY_FETCH, &batch);
    send_fetches(node, ARRAY_FETCH, &batch);
}

/* A page that was closed or dropped to see whether it is still used, and is, gets more updates
 * before the next probe. */
static void note_use(struct node *node, struct array_page *page, bool to_write)
{
    bool was_probed = load_relaxed(&page->hint) == HINT_CLOSE;
    if (page_has(page, ARRAY_DROPPED) &&
        (uint8_t)(barrier_now(node) - page->dropped_at) > EARLY_DROP_BARRIERS)
        page->probes = 0;
    else if (was_probed && page->probes < PROBES_MAX)
        page->probes++;
    page_clear(page, ARRAY_DROPPED);
    page->updates = page->grace = 0;
    if (was_probed || to_write)
        store_relaxed(&page->hint, HINT_NONE);
}

static void grant(struct node *node, uint32_t slot, uint64_t number, bool to_write)
{
    struct array_page *page = &node->store.array_pages[number];
    note_use(node, page, to_write);
    if (!to_write)
        return;
    page_set(page, ARRAY_NONZERO);
    store_relaxed(&page->writer_bits, load_relaxed(&page->writer_bits) | array_writer_bit(slot));
    holders_clear(node, number);
    if (page_owner(page) != node->self || sharers_count(node, number) > 0)
        page_watch(node, number);
    else
        page_set(page, ARRAY_PRIVATE);
}

/* Returns whether the request can be answered, and sets `was_refused`. */
static bool is_decided(struct node *node, struct array_request *request)
{
    for (const struct page_span *span = request->spans; span < request->spans + request->span_count;
         span++) {
        for (uint64_t number = span->first; number < span->first + span->count; number++) {
            const struct array_page *page = &node->store.array_pages[number];
            bool is_here = can_open(request, page);
            /* It may have been freed meanwhile, or an earlier fetch brought an untracked copy. */
            request->was_refused = page_mode(node, number) != ARRAY_SHARED ||
                                   (!is_here && !page_has(page, ARRAY_FETCHING));
            if (request->was_refused || !is_here)
                return request->was_refused;
        }
    }
    return true;
}

void copies_serve_open(struct node *node, uint32_t slot, bool is_new)
{
    struct array_request *request = &node->control->slots[slot].arrays;
    bool to_write = load_relaxed(&request->kind) == ARRAY_OPEN_TO_WRITE;
    if (is_new)
        fetch_missing(node, request, to_write);
    if (!is_decided(node, request))
        return;
    for (uint32_t i = 0; !request->was_refused && i < request->span_count; i++)
        for (uint64_t j = 0; j < request->spans[i].count; j++)
            grant(node, slot, request->spans[i].first + j, to_write);
    arrays_answer(node, slot);
}

/* A page that is read once needs no updates, and those of one that changes all over would be no
 * smaller than the page. */
static bool is_worth_tracking(const struct node *node, const struct array_item *asked)
{
    return asked->fingerprint &&
           !fingerprints_mostly_differ(asked->fingerprint,
                                       page_fingerprint(node, page_published(node, asked->page)));
}

/* From now on its ranks ask before they open the page, unless they are counted already. */
static void end_privacy(struct array_page *page)
{
    if (!page_has(page, ARRAY_PRIVATE))
        return;
    page_clear(page, ARRAY_PRIVATE);
    atomic_thread_fence(memory_order_seq_cst);
}

static void give_untracked(struct node *node, uint32_t peer, struct array_item *item)
{
    struct array_page *page = &node->store.array_pages[item->page];
    item->is_untracked = true;
    if (atomic_load(&page->writers) > 0)
        return;
    end_privacy(page);
    /* A shadow may lack stores that were made before the page was protected. */
    if (atomic_load(&page->writers) == 0 && !page_has(page, ARRAY_SHADOWED))
        holders_add(node, item->page, peer);
}

/* A page that nobody else uses goes to the node that will write it. */
static void give_tracked(struct node *node, const struct array_parcel *parcel,
                         struct array_item *item)
{
    struct array_page *page = &node->store.array_pages[item->page];
    end_privacy(page);
    if (parcel->kind == ARRAY_FETCH_TO_WRITE && atomic_load(&page->openers) == 0 &&
        sharers_count(node, item->page) == 0) {
        item->passes_ownership = true;
        item->moves = page->moves;
        page_set_owner(page, parcel->head.origin);
        page_clear(page, ARRAY_VALID);
        store_relaxed(&page->writer_bits, 0);
        holders_clear(node, item->page);
        return;
    }
    sharers_add(node, item->page, parcel->head.origin);
    if (!page_has(page, ARRAY_SHADOWED) && atomic_load(&page->writers) > 0)
        page_watch(node, item->page);
}

static void give_copy(struct node *node, const struct array_parcel *parcel,
                      const struct array_item *asked, struct array_item *item)
{
    item->is_held = asked->is_held && holders_have(node, item->page, parcel->head.origin);
    if (asked->is_untracked && !item->is_held && !is_worth_tracking(node, asked))
        give_untracked(node, parcel->head.origin, item);
    else
        give_tracked(node, parcel, item);
    if (!item->is_held && page_has(&node->store.array_pages[item->page], ARRAY_NONZERO) &&
        !page_is_zero(node, page_published(node, item->page)))
        item->lines = ALL_LINES;
}

bool copies_on_fetch(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    struct array_batch copies = {0};
    struct array_batch elsewhere = {0};
    (void)peer;
    if (parcel->head.origin == node->self)
        return false;
    for (uint32_t i = 0; i < parcel->head.count; i++) {
        uint64_t number = parcel->items[i].page;
        if (!page_is_live(node, number, parcel->seq))
            continue;
        if (page_owner(page_record_of(node, number)) == node->self)
            give_copy(node, parcel, &parcel->items[i], batch_add(&copies, number, 0));
        else
            *batch_add(&elsewhere, number, 0) = parcel->items[i];
    }
    node->counters[COUNT_SERVED] += copies.count;
    if (copies.count > 0)
        wire_send(node, parcel->head.origin, ARRAY_COPIES, parcel->head, &copies);
    wire_send_to_owners(node, parcel->kind, parcel->head, &elsewhere);
    return true;
}

/* Writing to the file gives pages their memory in half the time that faults take. Returns how many
 * of the items, which follow each other in the message and the heap, it has written. */
static uint32_t write_new_pages(struct node *node, const struct array_parcel *parcel,
                                const struct array_item *items, const uint8_t *bytes)
{
    uint32_t count = 0;
    for (const struct array_item *item = items; item < parcel->items + parcel->head.count;
         item++, count++) {
        const struct array_page *page = &node->store.array_pages[item->page];
        if (item->page != items->page + count || item->lines != ALL_LINES ||
            !page_is_live(node, item->page, parcel->seq) || !page_has(page, ARRAY_FETCHING) ||
            page_has(page, ARRAY_NONZERO))
            break;
    }
    if (count > 0)
        file_write(&node->store, file_array_copies(&node->store) + page_offset(node, items->page),
                   bytes, page_offset(node, count));
    return count;
}

static void write_page(struct node *node, const struct array_item *item, const uint8_t *bytes)
{
    if (item->is_held)
        return;
    if (item->lines)
        memcpy(page_copy(node, item->page), bytes, node->store.page_bytes);
    else if (page_has(&node->store.array_pages[item->page], ARRAY_NONZERO))
        memset(page_copy(node, item->page), 0, node->store.page_bytes);
}

static void note_copy(struct node *node, uint32_t peer, const struct array_item *item)
{
    struct array_page *page = &node->store.array_pages[item->page];
    page_set_owner(page, item->passes_ownership ? node->self : peer);
    page->moves = item->moves;
    page_clear(page, ARRAY_FETCHING | ARRAY_UNTRACKED);
    page_set(page, (item->is_untracked ? ARRAY_UNTRACKED : ARRAY_VALID) |
                       (item->lines ? ARRAY_NONZERO : 0));
}

bool copies_on_copies(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    const uint8_t *bytes = parcel->bytes;
    const struct array_item *written_end = parcel->items;
    for (const struct array_item *item = parcel->items; item < parcel->items + parcel->head.count;
         bytes += wire_item_bytes(node, ARRAY_COPIES, item++->lines)) {
        if (!page_is_live(node, item->page, parcel->seq))
            continue;
        if (!page_has(&node->store.array_pages[item->page], ARRAY_FETCHING) ||
            (item->lines && item->lines != ALL_LINES) ||
            (item->is_untracked && item->passes_ownership) ||
            (item->is_held &&
             (item->lines || !page_has(&node->store.array_pages[item->page], ARRAY_UNTRACKED))))
            return false;
        if (item >= written_end)
            written_end = item + write_new_pages(node, parcel, item, bytes);
        if (item >= written_end)
            write_page(node, item, bytes);
        note_copy(node, peer, item);
    }
    return true;
}
