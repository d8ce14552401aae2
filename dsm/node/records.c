#include "dsm/node/kept_flush.h"
#include "dsm/node/node.h"

static void follow_token(struct node *node)
{
    if (node->pulling.epoch == node->token.known.epoch)
        return;
    node->pulling.epoch = node->token.known.epoch;
    node->pulling.asked_seq = 0;
    atomic_store(&node->control->daemon.eager_until_ns, 0);
}

void records_want(struct node *node, uint32_t peer, uint64_t seq)
{
    struct pulling *pulling = &node->pulling;
    follow_token(node);
    pulling->wanted_seq = max_u64(pulling->wanted_seq, seq);
    /* The holder's records leave along with such a message. */
    if (peer == node->token.known.holder)
        pulling->asked_seq = max_u64(pulling->asked_seq, seq);
}

void records_pull_step(struct node *node, uint64_t now_ns)
{
    struct pulling *pulling = &node->pulling;
    struct daemon_state *daemon = &node->control->daemon;
    uint32_t holder = node->token.known.holder;
    follow_token(node);
    bool awaits =
        load_relaxed(&daemon->rank_awaits) && atomic_exchange(&daemon->rank_awaits, false);
    if (holder == node->self ||
        (!awaits && pulling->wanted_seq <= max_u64(pulling->asked_seq, node_seq(node))))
        return;
    node_tell(node, holder, MESSAGE_PULL, awaits, NULL, 0);
    pulling->asked_seq = pulling->wanted_seq;
    if (awaits)
        atomic_store(&daemon->eager_until_ns, now_ns + EAGER_NS / 2);
}

/* What the entries since the last ENTRY_END hold. */
struct open_commit {
    bool has_bytes;
    uint32_t later_max;
};

/* Only notices may stand in a commit that skips numbers, and none may name a number past its end.
 */
static bool fits_commit(const struct node *node, const struct entry *entry, uint64_t seq,
                        struct open_commit *open)
{
    uint64_t skipped = entry->kind == ENTRY_END ? entry->seq - seq
                       : entry_is_notice(entry) ? entry->later
                                                : 0;
    bool ends_early = entry->kind == ENTRY_END && skipped < open->later_max;
    open->has_bytes |= entry->kind != ENTRY_END && !entry_is_notice(entry);
    uint64_t skipped_max = node->storage || open->has_bytes ? 0 : COMMITS_MERGED_MAX;
    if (ends_early || max_u64(skipped, open->later_max) > skipped_max)
        return false;
    open->later_max = (uint32_t)max_u64(skipped, open->later_max);
    if (entry->kind == ENTRY_END)
        *open = (struct open_commit){0};
    return true;
}

static bool take_entries(struct node *node, struct packed_entries entries)
{
    const struct entry *entry;
    struct open_commit open = {0};
    if (load_relaxed(&node->control->leases.active_count) > 0)
        commit_prefetch(&node->store, entries);
    node_latch(node);
    struct commit commit = commit_open(&node->store);
    while ((entry = packed_next(&entries)) && entry->flags == 0 &&
           fits_commit(node, entry, commit.seq, &open) &&
           entry_is_valid(&node->store, entry, entry->seq)) {
        if (unlikely(node->storage))
            storage_engine.prepare_entry(node, entry);
        if (unlikely(entry->kind == ENTRY_RESET))
            copysets_reset(node, entry);
        if (unlikely(entry->kind == ENTRY_LESSEE) && !kept_flush_restore(node, &commit, entry))
            break;
        /* A home gets a notice only of its own flush, which has the bytes. */
        if (entry->kind != ENTRY_NOTICE || !is_home(&node->store, entry->offset))
            commit_receive(&commit, entry);
        if (commit.wake_rank != NO_RANK)
            commit_wake_rank(&commit);
        commit.wake_rank = NO_RANK;
    }
    node_unlatch(node);
    commit_announce(&commit);
    /* A merged commit is never split between batches. */
    return !entry && entries.bytes_left == 0 && open.later_max == 0;
}

bool records_receive(struct node *node, uint32_t peer, const struct message *message, size_t words)
{
    const struct records_head *head = (const struct records_head *)message->words;
    size_t size = words * WORD;
    if (size < sizeof *head || !token_note_place(node, head->token))
        return false;
    const struct commit_verdict *verdicts = (const struct commit_verdict *)(head + 1);
    size_t news_bytes = sizeof *head + head->verdicts * sizeof *verdicts + head->arrival_bytes;
    if (news_bytes > size || news_bytes % WORD != 0)
        return false;
    const struct packed_entries entries = {(const uint8_t *)head + news_bytes, size - news_bytes};
    /* A batch with no entries may have been overtaken by the next holder's. */
    bool is_valid = entries.bytes_left == 0 || (message->seq == node_seq(node) &&
                                                !load_relaxed(&node->control->token.is_here));
    for (size_t i = 0; is_valid && i < head->verdicts; i++)
        is_valid = forwarding_on_verdict(node, &verdicts[i]);
    if (is_valid && entries.bytes_left > 0) {
        is_valid = take_entries(node, entries);
        node->peer_seqs[peer] = max_u64(node->peer_seqs[peer], node_seq(node));
    }
    /* This node may have the token by now, and must still ask the others for its own commits. */
    if (message->asks_flush)
        node->flush_seq =
            max_u64(node->flush_seq, entries.bytes_left ? node_seq(node) : message->seq);
    return is_valid && groups_on_relayed(node, verdicts + head->verdicts, head->arrival_bytes);
}
