#include "dsm/node/fetches.h"

#include "dsm/node/direct_reads.h"
#include "dsm/node/node.h"
#include "dsm/store/pages.h"

#define PIECE_BYTES (256 * KIB)
enum { RANGE_WORDS = sizeof(struct page_range) / WORD };

/* The home need not wait for commits that left these pages alone. A stored heap's versions begin
 * anew with each job. */
static uint64_t last_change(const struct node *node, const struct fetch_request *request)
{
    uint64_t seq = node->storage ? request->seq : 0;
    for (uint64_t i = 0; i < request->count && seq < request->seq; i++)
        seq = max_u64(seq, load_relaxed(&node->store.pages[request->first_page + i].version));
    return min_u64(seq, request->seq);
}

void fetches_ask_home(struct node *node, uint32_t slot)
{
    const struct fetch_request *request = &node->control->slots[slot].fetch;
    struct message *message =
        node_message(node, request->home, MESSAGE_FETCH, slot, sizeof(struct page_range));
    message->seq = last_change(node, request);
    *(struct page_range *)message->words =
        (struct page_range){request->first_page, request->count, request->exact ? RANGE_EXACT : 0,
                            node->fetches[slot].serial, request->seq};
    node_send(node, request->home, sizeof(struct page_range));
}

void fetches_answer(struct node *node, uint32_t slot, enum fetch_state state)
{
    atomic_store(&node->control->slots[slot].fetch.state, state);
    event_notify_after_fence(&node->control->slots[slot].event);
}

void fetches_step(struct node *node)
{
    for (uint32_t slot = 0; slot < node->store.geometry.slots;
         slot = slot_after(node->control, slot)) {
        struct fetch_request *request = &node->control->slots[slot].fetch;
        if (load_acquire(&request->state) != FETCH_ASKED)
            continue;
        store_relaxed(&request->state, FETCH_SENT);
        node->fetches[slot] =
            (struct fetch_progress){.serial = (uint16_t)(node->fetches[slot].serial + 1)};
        uint32_t shift = node->store.geometry.page_shift;
        if (request->home != node->self)
            copysets_add(node, request->first_page << shift,
                         (request->first_page + request->count) << shift, node->self);
        copysets_step(node);
        if (!direct_read_start(node, slot))
            fetches_ask_home(node, slot);
    }
}

static void read_pages(struct node *node, uint64_t first, uint64_t count, uint64_t seq, uint8_t *to)
{
    uint64_t wrong = pages_read(&node->store, first, count, seq, to);
    for (; wrong; wrong &= wrong - 1) {
        uint64_t i = (uint64_t)__builtin_ctzll(wrong);
        history_read(node, first + i, seq, to + i * node->store.page_bytes);
    }
}

static void send_piece(struct node *node, uint32_t peer, uint32_t slot, struct page_range piece,
                       uint64_t seq)
{
    node->counters[COUNT_SERVED] += piece.count;
    if (pages_are_blank(&node->store, piece.first, piece.count))
        piece.flags |= RANGE_BLANK;
    size_t size =
        piece.flags & (RANGE_BLANK | RANGE_TOO_OLD) ? 0 : piece.count * node->store.page_bytes;
    struct message *message = node_message(node, peer, MESSAGE_PAGES, slot, sizeof piece + size);
    message->seq = piece.seq;
    *(struct page_range *)message->words = piece;
    if (size > 0)
        read_pages(node, piece.first, piece.count, seq, (uint8_t *)(message->words + RANGE_WORDS));
    node_send(node, peer, sizeof piece + size);
}

bool fetches_on_request(struct node *node, uint32_t peer, const struct message *message,
                        size_t words)
{
    if (words != RANGE_WORDS)
        return false;
    const struct page_range *asked = (const struct page_range *)message->words;
    uint32_t shift = node->store.geometry.page_shift;
    uint64_t pages = node->store.geometry.range >> shift;
    if (asked->count == 0 || asked->count > (uint32_t)FETCH_BYTES_MAX >> shift ||
        asked->first > pages - asked->count)
        return false;
    uint64_t seq =
        asked->flags & RANGE_EXACT ? min_u64(asked->seq, node_seq(node)) : node_seq(node);
    uint16_t flags = history_reaches(node, seq) ? 0 : RANGE_TOO_OLD;
    for (uint32_t done = 0, count; done < asked->count; done += count) {
        count = (uint32_t)min_u64(asked->count - done, PIECE_BYTES >> shift);
        flags |= done + count == asked->count ? RANGE_LAST : 0;
        send_piece(node, peer, message->slot,
                   (struct page_range){asked->first + done, count, flags, asked->serial,
                                       max_u64(seq, asked->seq)},
                   seq);
    }
    return true;
}

bool fetches_on_pages(struct node *node, uint32_t peer, const struct message *message, size_t words)
{
    (void)peer;
    const struct store *store = &node->store;
    if (words < RANGE_WORDS || message->slot >= store->geometry.slots)
        return false;
    const struct page_range *piece = (const struct page_range *)message->words;
    struct fetch_request *request = &node->control->slots[message->slot].fetch;
    /* The rank has gone. */
    if (load_acquire(&request->state) != FETCH_SENT ||
        piece->serial != node->fetches[message->slot].serial)
        return true;
    uint64_t index = piece->first - request->first_page;
    size_t size = piece->count * store->page_bytes;
    bool has_bytes = !(piece->flags & (RANGE_BLANK | RANGE_TOO_OLD));
    if (index >= request->count || piece->count > request->count - index ||
        (words - RANGE_WORDS) * WORD != (has_bytes ? size : 0))
        return false;
    uint64_t destination = request->destination + index * store->page_bytes;
    if (has_bytes)
        file_write(store, destination, message->words + RANGE_WORDS, size);
    else
        file_write_zeros(store, destination, size);
    request->blank = request->blank && !has_bytes;
    if (piece->flags & RANGE_LAST) {
        request->seq = message->seq;
        fetches_answer(node, message->slot,
                       piece->flags & RANGE_TOO_OLD ? FETCH_TOO_OLD : FETCH_DONE);
    }
    return true;
}
