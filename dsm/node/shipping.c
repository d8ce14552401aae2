#include "dsm/node/node.h"

#include <string.h>

#define BACKLOG_BYTES_MAX (4096 * LOG_UNIT_BYTES)
#define UNSENT_BYTES_MAX (BATCH_BYTES / 4)
#define UNSENT_BYTES_A_NODE (BATCH_BYTES / 64)
/* With many nodes, sending to all more often would leave no time for commits. */
#define INTERVAL_MIN_NS (500 * MICROSECOND)
#define INTERVAL_A_NODE_NS (32 * MICROSECOND)
/* Ranks wait while the node packs more than this for its second and further peers. */
#define PACKED_BESIDE_COMMITS_MAX (1024 * LOG_UNIT_BYTES)
/* About what a message of its own would cost the reply. */
#define REPLY_WAIT_NS (20 * MICROSECOND)
/* After so many waits in vain, verdicts go at once for many times as long as the last one took. */
enum { REPLIES_MISSED_MAX = 3, PAUSE_A_MISSED_REPLY = 64 };
enum { BATCHES_A_STEP = 4 };

void shipping_open(struct node *node)
{
    node->shipping =
        (struct shipping){.peers = allocate_zeroed(node->nodes * sizeof(struct recipient))};
    batch_open(node);
    atomic_store(&node->control->daemon.shipped, NEVER);
    if (node->self == 0)
        shipping_start(node);
}

void shipping_close(struct node *node)
{
    for (uint32_t peer = 0; peer < node->nodes; peer++) {
        array_free(&node->shipping.peers[peer].verdicts);
        array_free(&node->shipping.peers[peer].arrivals);
    }
    batch_close(node);
    free(node->shipping.peers);
}

void shipping_start(struct node *node)
{
    struct log_mark head = log_head(&node->store);
    for (uint32_t peer = 0; peer < node->nodes; peer++)
        node->shipping.peers[peer].next = (struct batch_start){head.position, head.seq, false};
    node->shipping.end = NEVER;
    node->shipping.is_active = node->nodes > 1;
}

void shipping_end(struct node *node)
{
    node->shipping.end = load_relaxed(&node->control->head.position);
    for (uint32_t peer = 0; peer < node->nodes; peer++)
        node->shipping.peers[peer].is_urgent = true;
    if (node->storage)
        shipping_ask_flush(node);
}

void shipping_ask_flush(struct node *node)
{
    node->flush_seq = log_head(&node->store).seq;
    for (uint32_t peer = 0; peer < node->nodes; peer++)
        node->shipping.peers[peer].is_urgent = node->shipping.peers[peer].must_flush = true;
}

static uint64_t own_commits_end(const struct node *node)
{
    return min_u64(node->shipping.end, load_acquire(&node->control->head.position));
}

void shipping_hurry(struct node *node, uint32_t peer)
{
    struct recipient *to = &node->shipping.peers[peer];
    if (node->shipping.is_active)
        to->is_urgent |= to->next.position < own_commits_end(node) || to->verdicts.count > 0 ||
                         to->arrivals.count > 0;
}

void shipping_hurry_with_reply(struct node *node, uint32_t peer)
{
    struct shipping *shipping = &node->shipping;
    struct recipient *to = &shipping->peers[peer];
    if (node->storage || to->reply_after || !members_all_wait(node) ||
        node_now_ns(node) < shipping->unreplied_until_ns) {
        shipping_hurry(node, peer);
        return;
    }
    to->reply_after = own_commits_end(node);
    to->due_ns = node_now_ns(node) + REPLY_WAIT_NS;
    store_relaxed(&node->control->daemon.shipped, to->reply_after);
}

static bool awaits_reply(struct shipping *shipping, struct recipient *to, uint64_t end,
                         uint64_t now_ns)
{
    bool is_late = now_ns >= to->due_ns;
    if (!is_late && end <= to->reply_after && !to->is_urgent)
        return true;
    if (is_late && ++shipping->replies_missed >= REPLIES_MISSED_MAX) {
        uint64_t waited_ns = now_ns - to->due_ns + REPLY_WAIT_NS;
        shipping->unreplied_until_ns = now_ns + min_u64(waited_ns * PAUSE_A_MISSED_REPLY, SECOND);
    } else if (!is_late && end > to->reply_after) {
        shipping->replies_missed = 0;
    }
    to->reply_after = 0;
    to->is_urgent = true;
    return false;
}

static uint8_t *put(uint8_t *at, const void *bytes, size_t size)
{
    return size > 0 ? (uint8_t *)memcpy(at, bytes, size) + size : at;
}

static void ship_batch(struct node *node, uint32_t peer, uint64_t end)
{
    struct recipient *to = &node->shipping.peers[peer];
    const struct records_head head = {node->token.known, (uint32_t)to->verdicts.count,
                                      (uint32_t)array_bytes(&to->arrivals)};
    size_t news_bytes = sizeof head + array_bytes(&to->verdicts) + array_bytes(&to->arrivals);
    struct message *message = node_message(node, peer, MESSAGE_RECORDS, to->must_flush,
                                           news_bytes + batch_size_max(to->next.position, end));
    message->seq = to->next.seq;
    uint8_t *at = put((uint8_t *)message->words, &head, sizeof head);
    at = put(at, to->verdicts.items, array_bytes(&to->verdicts));
    at = put(at, to->arrivals.items, array_bytes(&to->arrivals));
    to->verdicts.count = to->arrivals.count = 0;
    if (!to->next.is_inside_commit && to->next.position < end) {
        memmove(to->marks + 1, to->marks, sizeof to->marks - sizeof *to->marks);
        to->marks[0] = (struct log_mark){to->next.position, to->next.seq};
    }
    node_send(node, peer, news_bytes + batch_pack(node, peer, &to->next, end, at));
    to->must_flush &= to->next.seq < node->flush_seq;
}

/* A rank can commit faster than its node packs for many peers. Each step would then be longer than
 * the last, and other nodes' commits are served only between steps. Peers lack about the same. */
static void hold_commits_if_far_behind(struct node *node, uint64_t unsent)
{
    struct shipping *shipping = &node->shipping;
    if (unsent * (node->nodes - 2) <= PACKED_BESIDE_COMMITS_MAX || shipping->holds_commits ||
        shipping->end != NEVER)
        return;
    shipping->holds_commits = true;
    atomic_fetch_or(&node->control->queue.commits_held, HELD_FOR_SHIPPING);
}

static void release_commits(struct node *node)
{
    if (!node->shipping.holds_commits)
        return;
    node->shipping.holds_commits = false;
    atomic_fetch_and(&node->control->queue.commits_held, ~(uint32_t)HELD_FOR_SHIPPING);
    event_notify_after_fence(&node->control->queue.event);
}

/* Returns when to go on. A congested link says by itself when it has drained. */
static uint64_t ship(struct node *node, uint32_t peer, uint64_t end, uint64_t now_ns)
{
    struct recipient *to = &node->shipping.peers[peer];
    to->is_urgent = true;
    for (int batches = 0; to->is_urgent; batches++) {
        if (node->io.backlog(node->io.context, peer) > BACKLOG_BYTES_MAX)
            return NEVER;
        if (batches == BATCHES_A_STEP)
            return now_ns;
        hold_commits_if_far_behind(node, end - to->next.position);
        ship_batch(node, peer, end);
        to->is_urgent = to->next.position < end;
    }
    to->due_ns = now_ns + max_u64(INTERVAL_MIN_NS, node->nodes * INTERVAL_A_NODE_NS);
    return NEVER;
}

static void hurry_woken_nodes(struct node *node)
{
    for (uint32_t first = 0; first < node->nodes; first += 64) {
        _Atomic uint64_t *word = &node->control->daemon.woken_nodes[first / 64];
        for (uint64_t bits = load_relaxed(word) ? atomic_exchange(word, 0) : 0; bits;
             bits &= bits - 1)
            shipping_hurry(node, first + (uint32_t)__builtin_ctzll(bits));
    }
}

uint64_t shipping_step(struct node *node, uint64_t now_ns)
{
    struct shipping *shipping = &node->shipping;
    if (!shipping->is_active)
        return NEVER;
    hurry_woken_nodes(node);
    uint64_t end = own_commits_end(node);
    uint64_t unsent_max = max_u64(UNSENT_BYTES_MAX, node->nodes * UNSENT_BYTES_A_NODE);
    uint64_t due_ns = NEVER;
    bool is_awaited = false;
    bool is_behind = false;
    for (uint32_t peer = 0; peer < node->nodes; peer++) {
        struct recipient *to = &shipping->peers[peer];
        uint64_t unsent = end - to->next.position;
        bool is_eager = now_ns < to->eager_until_ns;
        is_awaited |= is_eager;
        if (peer == node->self ||
            !(unsent || to->is_urgent || to->verdicts.count || to->arrivals.count))
            continue;
        if (unlikely(to->reply_after) && awaits_reply(shipping, to, end, now_ns)) {
            is_awaited = true;
            due_ns = min_u64(due_ns, to->due_ns);
            continue;
        }
        if (to->is_urgent || is_eager || unsent > unsent_max || now_ns >= to->due_ns)
            due_ns = min_u64(due_ns, ship(node, peer, end, now_ns));
        else
            due_ns = min_u64(due_ns, to->due_ns);
        is_behind |= to->is_urgent;
    }
    release_commits(node);
    shipping->is_active = shipping->end == NEVER || is_behind;
    store_relaxed(&node->control->daemon.shipped,
                  shipping->end == NEVER && is_awaited ? end : NEVER);
    return due_ns;
}

struct log_mark shipping_mark_until(const struct node *node, uint32_t peer, uint64_t seq)
{
    const struct recipient *to = &node->shipping.peers[peer];
    uint64_t tail = load_relaxed(&node->control->tail.position);
    if (!to->next.is_inside_commit && to->next.seq <= seq && to->next.position >= tail &&
        peer != node->self)
        return (struct log_mark){to->next.position, to->next.seq};
    for (size_t i = 0; i < SHIPPED_MARKS; i++)
        if (to->marks[i].seq <= seq && to->marks[i].position >= tail)
            return to->marks[i];
    return history_mark_until(node, seq);
}

bool shipping_on_pull(struct node *node, uint32_t peer, const struct message *message, size_t words)
{
    if (message->is_eager)
        node->shipping.peers[peer].eager_until_ns = node_now_ns(node) + EAGER_NS;
    shipping_hurry(node, peer);
    return words == 0;
}
