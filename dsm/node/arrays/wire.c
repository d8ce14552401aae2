#include "dsm/node/arrays/wire.h"

#include <string.h>

size_t wire_item_bytes(const struct node *node, enum array_message kind, uint64_t lines)
{
    if (kind <= ARRAY_FETCH_TO_WRITE)
        return 0;
    size_t size = (size_t)__builtin_popcountll(lines) * line_bytes(node);
    return kind == ARRAY_DIFFS ? size + size / WORD : size;
}

bool wire_parse(const struct node *node, const struct message *message, size_t words,
                struct array_parcel *parcel)
{
    const struct geometry *geometry = &node->store.geometry;
    const struct array_head *head = (const struct array_head *)message->words;
    if (words * WORD < sizeof *head || head->count > BATCH_PAGES || head->origin >= node->nodes ||
        head->depth >= RELEASE_DEPTHS)
        return false;
    const struct array_item *items = (const struct array_item *)(head + 1);
    size_t size = sizeof *head + head->count * sizeof *items;
    if (size > words * WORD)
        return false;
    for (uint32_t i = 0; i < head->count; i++) {
        if (items[i].page >= geometry->range >> geometry->page_shift || items[i].moves > MOVES_MAX)
            return false;
        size += wire_item_bytes(node, message->array_kind, items[i].lines);
    }
    *parcel = (struct array_parcel){message->array_kind, message->seq, *head, items,
                                    (const uint8_t *)(items + head->count)};
    return size == words * WORD;
}

static uint8_t *put(uint8_t *at, const void *bytes, size_t size)
{
    return (uint8_t *)memcpy(at, bytes, size) + size;
}

void wire_send(struct node *node, uint32_t peer, enum array_message kind, struct array_head head,
               const struct array_batch *batch)
{
    head.count = (uint16_t)batch->count;
    size_t size = sizeof head + batch->count * sizeof *batch->items;
    for (uint32_t i = 0; i < batch->count; i++)
        size += wire_item_bytes(node, kind, batch->items[i].lines);
    /* Only a fetch can be the first that its receiver hears of an array. */
    struct message *message = node_message(
        node, peer, kind <= ARRAY_FETCH_TO_WRITE ? MESSAGE_ARRAY_ASK : MESSAGE_ARRAY, kind, size);
    uint8_t *at = put((uint8_t *)message->words, &head, sizeof head);
    at = put(at, batch->items, batch->count * sizeof *batch->items);
    for (const struct array_item *item = batch->items;
         kind > ARRAY_FETCH_TO_WRITE && item < batch->items + batch->count; item++) {
        const struct array_page *page = &node->store.array_pages[item->page];
        for (struct line_run run = {.lines_left = item->lines}; line_run_next(node, &run);) {
            if (kind == ARRAY_DIFFS)
                at = put(at, sent_masks_of(node, page) + run.start / 64, run.size / WORD);
            at = put(at, page_published(node, item->page) + run.start, run.size);
        }
    }
    node_send(node, peer, size);
    if (kind == ARRAY_DIFFS || kind == ARRAY_UPDATES)
        node->counters[COUNT_ARRAY_SENT] += batch->count;
}

uint16_t wire_send_to_owners(struct node *node, enum array_message kind, struct array_head head,
                             const struct array_batch *batch)
{
    const struct array_page *pages = node->store.array_pages;
    uint16_t messages = 0;
    for (uint64_t left = batch->count ? bit_range(0, batch->count) : 0; left; messages++) {
        uint32_t owner = page_owner(&pages[batch->items[__builtin_ctzll(left)].page]);
        struct array_batch part;
        part.count = 0;
        for (uint32_t i = 0; i < batch->count; i++) {
            if (page_owner(&pages[batch->items[i].page]) != owner)
                continue;
            part.items[part.count++] = batch->items[i];
            left &= ~((uint64_t)1 << i);
        }
        wire_send(node, owner, kind, head, &part);
    }
    return messages;
}

static void send_updates(struct node *node, uint32_t peer, struct array_head head,
                         const struct array_batch *batch)
{
    struct array_batch part;
    part.count = 0;
    for (uint32_t i = 0; i < batch->count; i++)
        if (sharers_have(node, batch->items[i].page, peer))
            part.items[part.count++] = batch->items[i];
    wire_send(node, peer, ARRAY_UPDATES, head, &part);
}

uint16_t wire_send_to_sharers(struct node *node, struct array_head head,
                              const struct array_batch *batch)
{
    uint16_t messages = 0;
    for (uint32_t word = 0; word < node->arrays.set_words; word++) {
        uint64_t peers = 0;
        for (uint32_t i = 0; i < batch->count; i++)
            peers |= page_sharers(node, batch->items[i].page)[word];
        for (; peers; peers &= peers - 1) {
            uint32_t peer = word * 64 + (uint32_t)__builtin_ctzll(peers);
            if (peer == head.origin)
                continue;
            send_updates(node, peer, head, batch);
            messages++;
        }
    }
    return messages;
}
