#include "dsm/node/arrays/changes.h"

#include "dsm/base/diff.h"
#include "dsm/node/arrays/copies.h"

#include <string.h>

/* Closing a run of pages and opening it again costs about as much as so many updates of a page. */
enum { UPDATES_A_RUN = TUNABLE(UPDATES_A_RUN, 32) };
enum { SAMPLED_ONE_IN = 8, LONG_USE_UPDATES = 4, BULK_LINES = BATCH_PAGES * 64 * 3 / 4 };

static void merge(struct node *node, uint64_t number, const struct line_run *run,
                  const uint8_t *bytes, const uint64_t *masks)
{
    diff.merge_bytes(page_copy(node, number) + run->start, bytes, masks, run->size);
    if (page_has(&node->store.array_pages[number], ARRAY_SHADOWED))
        diff.merge(page_shadow(node, number) + run->start, bytes, (const uint8_t *)masks,
                   run->size / WORD);
}

static bool has_unsent_stores(const struct node *node, uint64_t number)
{
    const struct array_page *page = &node->store.array_pages[number];
    return page_has(page, ARRAY_SHADOWED) && load_relaxed(&page->writer_bits) &&
           !diff.equal(page_copy(node, number), page_shadow(node, number), node->store.page_bytes);
}

/* A page that no rank may write gets a new shadow when one does. */
static void prepare_for_change(struct array_page *page)
{
    page_set(page, ARRAY_NONZERO);
    if (!load_relaxed(&page->writer_bits) && !page->sent_masks)
        page_clear(page, ARRAY_SHADOWED);
}

static void acknowledge(struct node *node, const struct array_parcel *parcel, uint16_t caused,
                        const struct array_batch *pages)
{
    struct array_head head = parcel->head;
    head.caused = caused;
    wire_send(node, head.origin, ARRAY_ACK, head, pages);
}

static struct array_head head_caused_by(const struct array_parcel *parcel)
{
    return (struct array_head){.origin = parcel->head.origin,
                               .depth = (uint16_t)(parcel->head.depth + 1)};
}

/* A page that has long been in use may have changed in several phases between two uses. */
static void probe(struct node *node, uint64_t number)
{
    struct array_page *page = &node->store.array_pages[number];
    if (load_relaxed(&page->hint) != HINT_CLOSE)
        page->grace = page->updates >= LONG_USE_UPDATES ? (uint8_t)(1 + page->probes / 2) : 0;
    page_hint(node, number, HINT_CLOSE);
}

/* Loads take no trap, so the only way to learn whether these pages are still read is to have them
 * closed now and then. A page that stays closed is dropped. Short runs are dear to close, so a
 * sample of them goes first, and the rest follow if `some_were_dropped`. Many pages that change all
 * over are dearer still to update, so their first probe does not wait. */
static void probe_if_due(struct node *node, const struct array_batch *changed,
                         bool some_were_dropped)
{
    const struct array_item *items = changed->items;
    uint32_t lines = 0;
    for (uint32_t i = 0; i < changed->count; i++)
        lines += (uint32_t)__builtin_popcountll(items[i].lines);
    for (uint32_t first = 0, run; first < changed->count; first += run) {
        for (run = 1;
             first + run < changed->count && items[first + run].page == items[first].page + run;)
            run++;
        bool is_sample = items[first].page / partition_pages(node) % SAMPLED_ONE_IN == 0;
        uint32_t delay =
            UPDATES_A_RUN / run * (is_sample || changed->count < BATCH_PAGES / 2 ? 1 : 4);
        for (uint32_t i = first; i < first + run; i++) {
            struct array_page *page = &node->store.array_pages[items[i].page];
            page->updates = (uint16_t)min_u64(page->updates + 1U, UINT16_MAX);
            bool is_urgent = some_were_dropped || (lines >= BULK_LINES && page->probes == 0);
            if (page->updates >= (page->probes ? 2U << page->probes : 1) + (is_urgent ? 0 : delay))
                probe(node, items[i].page);
        }
    }
}

/* A page moves to a node that alone keeps writing it, ever more reluctantly. With a third node
 * among its sharers it stays, so that all of that node's updates come over one link. */
static bool should_move(struct node *node, uint64_t number)
{
    struct array_page *page = &node->store.array_pages[number];
    bool is_written_here = page_has(page, ARRAY_CHANGED) || has_unsent_stores(node, number);
    page_clear(page, ARRAY_CHANGED);
    page->diffs = is_written_here ? 0 : (uint8_t)min_u64(page->diffs + 1U, UINT8_MAX);
    return page->diffs >= min_u64(1U << 2 * page->moves, UINT8_MAX) &&
           sharers_count(node, number) == 1;
}

static void pass_ownership(struct node *node, uint32_t peer, struct array_item *item)
{
    struct array_page *page = &node->store.array_pages[item->page];
    item->passes_ownership = true;
    item->moves = (uint8_t)min_u64(page->moves + 1U, MOVES_MAX);
    page_set_owner(page, peer);
    sharers_remove(node, item->page, peer);
    page->diffs = 0;
    page->updates = 0;
    node->counters[COUNT_ARRAY_MOVES]++;
}

static void apply_diff(struct node *node, const struct array_item *item, const uint8_t *bytes)
{
    prepare_for_change(&node->store.array_pages[item->page]);
    holders_clear(node, item->page);
    for (struct line_run run = {.lines_left = item->lines}; line_run_next(node, &run);
         bytes += run.size / WORD + run.size)
        merge(node, item->page, &run, bytes + run.size / WORD, (const uint64_t *)bytes);
}

bool changes_on_diffs(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    struct array_batch changed = {0};
    struct array_batch answers = {0};
    struct array_batch moved = {0};
    const uint8_t *bytes = parcel->bytes;
    if (parcel->head.origin != peer || parcel->head.depth != 0)
        return false;
    for (const struct array_item *item = parcel->items; item < parcel->items + parcel->head.count;
         bytes += wire_item_bytes(node, ARRAY_DIFFS, item++->lines)) {
        if (!page_is_live(node, item->page, parcel->seq))
            continue;
        if (page_owner(page_record_of(node, item->page)) != node->self ||
            !sharers_have(node, item->page, peer))
            return false;
        apply_diff(node, item, bytes);
        struct array_item *answer = batch_add(&answers, item->page, 0);
        bool moves = should_move(node, item->page);
        batch_add(moves ? &moved : &changed, item->page, item->lines);
        if (moves)
            pass_ownership(node, peer, answer);
    }
    acknowledge(node, parcel, wire_send_to_sharers(node, head_caused_by(parcel), &changed),
                &answers);
    probe_if_due(node, &moved, false);
    return true;
}

/* An update has whole lines as the owner has them, without this node's diff that is on its way. */
static void apply_update(struct node *node, const struct array_item *item, const uint8_t *bytes)
{
    struct array_page *page = &node->store.array_pages[item->page];
    uint64_t *masks = (uint64_t *)node->arrays.scratch;
    prepare_for_change(page);
    for (struct line_run run = {.lines_left = item->lines}; line_run_next(node, &run);
         bytes += run.size) {
        if (!page_has(page, ARRAY_SHADOWED)) {
            memcpy(page_copy(node, item->page) + run.start, bytes, run.size);
            continue;
        }
        diff.masks(masks, bytes, page_shadow(node, item->page) + run.start, run.size);
        for (size_t i = 0; page->sent_masks && i < run.size / 64; i++)
            masks[i] &= ~sent_masks_of(node, page)[run.start / 64 + i];
        merge(node, item->page, &run, bytes, masks);
    }
}

static bool is_unused(const struct node *node, uint64_t number)
{
    const struct array_page *page = &node->store.array_pages[number];
    return atomic_load(&page->openers) == 0 && !page->sent_masks &&
           !has_unsent_stores(node, number);
}

bool changes_on_updates(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    struct array_batch changed = {0};
    struct array_batch dropped = {0};
    const uint8_t *bytes = parcel->bytes;
    if (parcel->head.depth + 1 == RELEASE_DEPTHS)
        return false;
    for (const struct array_item *item = parcel->items; item < parcel->items + parcel->head.count;
         bytes += wire_item_bytes(node, ARRAY_UPDATES, item++->lines)) {
        struct array_page *page = &node->store.array_pages[item->page];
        /* It may have crossed a drop, and the page may have come anew from a later owner. */
        if (!page_is_live(node, item->page, parcel->seq) || !page_has(page, ARRAY_VALID) ||
            page_owner(page) != peer)
            continue;
        bool drops = is_unused(node, item->page);
        if (drops && page->grace > 0) {
            page->grace--;
            drops = false;
        }
        if (drops)
            copies_drop(node, page);
        else
            apply_update(node, item, bytes);
        batch_add(drops ? &dropped : &changed, item->page, drops ? 0 : item->lines);
    }
    acknowledge(node, parcel,
                wire_send_to_owners(node, ARRAY_DROPS, head_caused_by(parcel), &dropped),
                &(struct array_batch){0});
    probe_if_due(node, &changed, dropped.count > 0);
    return true;
}

bool changes_on_drops(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    for (uint32_t i = 0; i < parcel->head.count; i++) {
        uint64_t number = parcel->items[i].page;
        if (!page_is_live(node, number, parcel->seq))
            continue;
        struct array_page *page = page_record_of(node, number);
        if (page_owner(page) != node->self)
            return false;
        sharers_remove(node, number, peer);
        /* The next sharer must get the stores that are made from now on, with no release. */
        if (sharers_count(node, number) == 0)
            page_clear(page, ARRAY_SHADOWED);
    }
    acknowledge(node, parcel, 0, &(struct array_batch){0});
    return true;
}
