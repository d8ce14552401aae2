/* The messages about shared array pages: a head, an item for each page, and then for each run of an
 * item's lines their bytes, after their masks if it is a diff. A line is a 64th of a page. */
#ifndef DSM_NODE_ARRAYS_WIRE_H
#define DSM_NODE_ARRAYS_WIRE_H

#include "dsm/node/arrays/pages.h"

enum array_message {
    ARRAY_FETCH,          /* towards the owner, by way of past ones */
    ARRAY_FETCH_TO_WRITE, /* the same; it may bring the ownership */
    ARRAY_COPIES,         /* their answer; a page of zeros has no lines */
    ARRAY_DIFFS,          /* from a sharer to the owner */
    ARRAY_UPDATES,        /* from the owner to a sharer */
    ARRAY_DROPS,          /* the sender is a sharer no more */
    ARRAY_ACK,            /* of those three, to the node whose release caused them */
    ARRAY_HOME_PAGES,     /* in a demotion, from the owner to the home */
    ARRAY_HOME_ACK,
    /* The rest are one struct array_switch. */
    ARRAY_SWITCH_ASK,
    ARRAY_SWITCH_PHASE,
    ARRAY_SWITCH_ACK,
    ARRAY_SWITCH_DONE,
};

enum { BATCH_PAGES = 64, MOVES_MAX = 4 };
#define ALL_LINES UINT64_MAX

struct array_head {
    uint16_t origin; /* the node that is fetching or releasing */
    uint16_t depth;  /* in the chain of messages that a release causes */
    uint16_t caused; /* in an acknowledgement: messages that its subject has caused */
    uint16_t count;
};

struct array_item {
    uint32_t page;
    uint8_t passes_ownership;
    uint8_t moves;        /* that it has made, if so */
    uint8_t is_untracked; /* in a fetch: it may be */
    uint8_t is_held;      /* the origin has an untracked copy; in the answer: that is up to date */
    union {
        uint64_t lines;
        uint64_t fingerprint; /* in a fetch: of the origin's old copy, or 0 */
    };
};

struct array_batch {
    uint32_t count;
    struct array_item items[BATCH_PAGES];
};

/* A message whose sizes and numbers are in range. */
struct array_parcel {
    enum array_message kind;
    uint64_t seq;
    struct array_head head;
    const struct array_item *items;
    const uint8_t *bytes;
};

/* Returns false if the message is malformed. */
typedef bool array_handler(struct node *node, uint32_t peer, const struct array_parcel *parcel);

bool wire_parse(const struct node *node, const struct message *message, size_t words,
                struct array_parcel *parcel);
/* Of what follows the items. */
size_t wire_item_bytes(const struct node *node, enum array_message kind, uint64_t lines);

static inline struct array_item *batch_add(struct array_batch *batch, uint64_t page, uint64_t lines)
{
    ASSERT(batch->count < BATCH_PAGES);
    batch->items[batch->count] = (struct array_item){.page = (uint32_t)page, .lines = lines};
    return &batch->items[batch->count++];
}

static inline size_t line_bytes(const struct node *node)
{
    return node->store.page_bytes / 64;
}

/* Steps through the runs of an item's lines, as bytes of the page. */
struct line_run {
    uint64_t lines_left;
    size_t start;
    size_t size;
};

static inline bool line_run_next(const struct node *node, struct line_run *run)
{
    uint64_t lines = run->lines_left;
    if (!lines)
        return false;
    /* The carry runs through the lowest run of ones, and clears it. */
    run->lines_left = lines & (lines + (lines & -lines));
    run->start = (size_t)__builtin_ctzll(lines) * line_bytes(node);
    run->size = (size_t)__builtin_popcountll(lines ^ run->lines_left) * line_bytes(node);
    return true;
}

static inline uint64_t *sent_masks_of(const struct node *node, const struct array_page *page)
{
    return node->arrays.release.masks.items + (page->sent_masks - 1) * line_bytes(node);
}

/* These take the bytes from page_published. The last two return how many messages they sent. */
void wire_send(struct node *node, uint32_t peer, enum array_message kind, struct array_head head,
               const struct array_batch *batch);
uint16_t wire_send_to_owners(struct node *node, enum array_message kind, struct array_head head,
                             const struct array_batch *batch);
/* Updates for every sharer but the origin. */
uint16_t wire_send_to_sharers(struct node *node, struct array_head head,
                              const struct array_batch *batch);

#endif
