#include "dsm/node/node.h"
#include "dsm/store/lock_table.h"

/* Checks are counted instead of time, so that suspending the whole job bans nobody. */
enum { LOOKS_A_TIMEOUT = 4 };

static bool others_are_further(const struct node *node, const struct slot *slot)
{
    const struct rank_group *group = &node->store.groups[atomic_load(&slot->group)];
    const uint64_t *told = groups_barriers(node, group->index);
    uint64_t barriers = atomic_load(&slot->barriers);
    for (uint32_t peer = 0; peer < node->nodes; peer++)
        if (told[peer] > barriers && told[peer] != NEVER)
            return true;
    for (uint32_t i = group->first_slot; i < group->end_slot; i++)
        if (group_has_slot(group, &node->control->slots[i]) &&
            atomic_load(&node->control->slots[i].barriers) > barriers)
            return true;
    return false;
}

static bool holds_wanted_lock(const struct node *node, const struct slot *slot)
{
    const struct store *store = &node->store;
    for (uint32_t seat = 0; seat < store->geometry.ranks; seat++) {
        if (!seat_waits_for_lock(store, seat))
            continue;
        const struct held_lock *lock = lock_find(store, store->directory->waits[seat].key);
        if (lock->owner == slot->rank + 1 && !lock_is_orphaned(store, lock))
            return true;
    }
    return false;
}

static bool is_waited_for(const struct node *node, uint32_t index)
{
    struct control *control = node->control;
    const struct slot *slot = &control->slots[index];
    bool is_rank = slot->rank != NO_RANK;
    if (is_rank && !node->store.geometry.standing &&
        atomic_load(&control->cluster.gone_count) + 1 == node->store.geometry.ranks)
        return false;
    bool blocks_token =
        atomic_load(&control->token.reserved_by) == index + 1 || atomic_load(&slot->token_ticket);
    bool token_wanted =
        atomic_load(&control->queue.is_contested) ||
        atomic_load(&control->queue.waiters) > (atomic_load(&slot->token_ticket) ? 1U : 0U);
    /* A tool may hold up the collector in ways that do not show here. */
    return !is_rank || (blocks_token && token_wanted) ||
           atomic_load(&slot->roots.asked) != atomic_load(&slot->roots.answered) ||
           others_are_further(node, slot) || holds_wanted_lock(node, slot);
}

/* A rank that is reading the log would come back to memory that has been used again. One that
 * can write its node's copy of an array cannot be shut out. */
static void ban(struct node *node, uint32_t index)
{
    struct slot *slot = &node->control->slots[index];
    if (slot->rank == NO_RANK || atomic_load(&slot->log_pin) != NOT_READING ||
        atomic_load(&slot->may_write_arrays)) {
        node->io.kill(node->io.context, index);
        return;
    }
    node_latch(node);
    atomic_store(&slot->banned, true);
    node_unlatch(node);
    warn_user(
        "rank %u%s is banned: it has been stopped for %.1f s, and others wait for it. To debug "
        "a rank, give --rank-timeout 0.",
        slot->member, node->store.geometry.standing ? " of a client" : "",
        (double)node->rank_timeout_ns / (double)SECOND);
    members_expel(node, index);
}

uint64_t bans_step(struct node *node, uint64_t now_ns)
{
    struct bans *bans = &node->bans;
    if (node->rank_timeout_ns == NEVER)
        return NEVER;
    if (now_ns < bans->look_ns)
        return bans->look_ns;
    bool banned = false;
    for (uint32_t i = 0; bans->look_ns && i < node->store.geometry.slots; i++) {
        if (atomic_load(&node->control->slots[i].state) != SLOT_JOINED ||
            atomic_load(&node->control->slots[i].banned) ||
            node->io.state_of(node->io.context, i) != PROCESS_STOPPED) {
            bans->stopped_looks[i] = 0;
        } else if (bans->stopped_looks[i] < LOOKS_A_TIMEOUT) {
            bans->stopped_looks[i]++;
        } else if (is_waited_for(node, i)) {
            ban(node, i);
            banned = true;
        }
    }
    bans->look_ns = now_ns + node->rank_timeout_ns / LOOKS_A_TIMEOUT;
    return banned ? now_ns : bans->look_ns;
}
