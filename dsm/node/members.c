#include "dsm/node/node.h"
#include "dsm/node/service.h"
#include "dsm/store/lock_table.h"
#include "dsm/store/queue.h"
#include "dsm/store/times.h"

void members_close(struct members *members)
{
    free(members->barriers);
    free(members->early_barriers);
    free(members->departures);
    free(members->group_uses);
    free(members->outgoing);
    array_free(&members->asked_polls);
}

static int join_observer(struct node *node)
{
    for (uint32_t i = seat_slots(&node->store.geometry); i < node->store.geometry.slots; i++) {
        if (atomic_load(&node->control->slots[i].state) == SLOT_UNUSED) {
            atomic_store(&node->control->slots[i].state, SLOT_JOINED);
            return (int)i;
        }
    }
    return fail(DSM_ELIMIT, "%d tools observe this node already, which is the most", OBSERVERS_MAX);
}

int members_join(struct node *node, uint64_t client, uint32_t rank)
{
    if (rank == NO_RANK)
        return join_observer(node);
    const struct rank_group *group = groups_find(node, client);
    if (!group)
        return fail(DSM_ESTATE,
                    "job %s does not expect this process: the dsmrun that started it has ended, "
                    "or " VARIABLE_CLIENT " was not passed on.",
                    node->options.name);
    struct slot *slot = group_slot(node->control, group, rank);
    if (!slot)
        return fail(DSM_EINVAL, "rank %u does not belong to node %u of this job", rank, node->self);
    if (atomic_load(&slot->state) != SLOT_EXPECTED)
        return fail(DSM_ESTATE,
                    "rank %u has joined this job before, and a rank joins only once. To "
                    "run this program as a job of its own, unset " VARIABLE_RANK ".",
                    rank);
    groups_hold(node, group->index);
    idle_ranks_reset(slot);
    atomic_store(&slot->state, SLOT_JOINED);
    return (int)(slot - node->control->slots);
}

static void release_holdings(struct node *node, uint32_t index)
{
    struct control *control = node->control;
    struct slot *slot = &control->slots[index];
    node_latch(node);
    if (atomic_load(&control->token.reserved_by) == index + 1)
        atomic_store(&control->token.reserved_by, 0);
    if (atomic_load(&control->queue.lent_by) == index + 1)
        atomic_store(&control->queue.lent_by, 0);
    queue_forget(control, slot);
    atomic_store(&slot->is_loading, false);
    atomic_store(&slot->snapshot, NO_SNAPSHOT);
    atomic_store(&slot->fetch.state, FETCH_NONE);
    VERIFY(queue_verify(control));
    if (atomic_load(&control->token.is_here))
        VERIFY(lock_table_verify(&node->store));
    node_unlatch(node);
    node_service.slot_silenced(node->service, index);
}

/* A rank keeps its snapshot, roots and locks until the commit that it sent is decided, and its
 * pending ones are numbered. */
static bool postpones(struct node *node, uint32_t index, enum departure_kind kind)
{
    bool waits = forwarding_is_busy(node, index) || !leases_try_dismiss(node, index);
    if (waits)
        node->members.departures[index] = (uint8_t)max_u64(node->members.departures[index], kind);
    return waits;
}

void members_expel(struct node *node, uint32_t index)
{
    struct slot *slot = &node->control->slots[index];
    if (postpones(node, index, DEPARTURE_EXPULSION))
        return;
    release_holdings(node, index);
    if (slot->rank != NO_RANK && atomic_load(&slot->state) != SLOT_GONE)
        groups_announce_gone(node, slot);
    atomic_store(&slot->state, slot->rank == NO_RANK ? SLOT_UNUSED : SLOT_GONE);
    store_wake_all(&node->store);
}

void members_leave(struct node *node, uint32_t index)
{
    struct slot *slot = &node->control->slots[index];
    ASSERT(atomic_load(&slot->state) == SLOT_JOINED || atomic_load(&slot->state) == SLOT_GONE);
    /* Its last flush may need room in the log. */
    atomic_store(&slot->log_pin, NOT_READING);
    if (postpones(node, index, DEPARTURE_EXIT))
        return;
    times_stop(slot, node_now_ns(node));
    members_expel(node, index);
    atomic_store(&slot->request.state, REQUEST_NONE);
    atomic_store(&slot->lease.waits, false);
    atomic_store(&slot->lease.wants_recall, false);
    node_service.slot_left(node->service, index);
    arrays_slot_left(node, index);
    file_discard(&node->store, file_view(&node->store, index),
                 file_view(&node->store, index + 1) - file_view(&node->store, index));
    if (slot->rank != NO_RANK)
        groups_release(node, atomic_load(&slot->group));
}

void members_finish_departure(struct node *node, uint32_t index)
{
    enum departure_kind kind = node->members.departures[index];
    node->members.departures[index] = DEPARTURE_NONE;
    if (kind == DEPARTURE_EXIT)
        members_leave(node, index);
    else if (kind == DEPARTURE_EXPULSION)
        members_expel(node, index);
}

bool members_all_wait(const struct node *node)
{
    bool has_ranks = false;
    for (uint32_t i = 0; i < rank_slots(&node->store.geometry); i++) {
        const struct slot *slot = &node->control->slots[i];
        if (load_relaxed(&slot->state) != SLOT_JOINED)
            continue;
        if (!load_relaxed(&slot->blocked) && !forwarding_is_busy(node, i) &&
            load_relaxed(&slot->fetch.state) != FETCH_SENT && !load_relaxed(&slot->lease.waits) &&
            load_relaxed(&slot->arrays.kind) == ARRAY_NO_REQUEST)
            return false;
        has_ranks = true;
    }
    return has_ranks;
}

static void expel_if_expected(struct node *node, const struct slot *slot)
{
    if (slot && atomic_load(&slot->state) == SLOT_EXPECTED)
        members_expel(node, (uint32_t)(slot - node->control->slots));
}

void members_never_joins(struct node *node, uint32_t group, uint32_t rank)
{
    expel_if_expected(node, group_slot(node->control, &node->store.groups[group], rank));
}

void members_end_booking(struct node *node, uint32_t group)
{
    const struct rank_group *booked = &node->store.groups[group];
    for (uint32_t i = booked->first_slot; i < booked->end_slot; i++)
        if (group_has_slot(booked, &node->control->slots[i]))
            expel_if_expected(node, &node->control->slots[i]);
    groups_release(node, group);
}

void members_fence_all(struct node *node)
{
    node_latch(node);
    for (uint32_t i = 0; i < rank_slots(&node->store.geometry); i++)
        atomic_store(&node->control->slots[i].banned, true);
    node_unlatch(node);
}

static void answer_polls(struct node *node)
{
    for (size_t at = node->members.asked_polls.count; at-- > 0;) {
        const struct asked_poll poll = node->members.asked_polls.items[at];
        if (!leases_fence_is_passed(node, poll.fence))
            continue;
        node->members.asked_polls.items[at] = array_pop(&node->members.asked_polls);
        for (size_t i = 0; poll.kind == POLL_COUNTERS && i < NODE_COUNTERS_MAX; i++)
            store_relaxed(&node->control->cluster.node_counters[i], node->counters[i]);
        node_tell(node, poll.peer, MESSAGE_POLL_ANSWER, poll.kind, node->counters,
                  poll.kind == POLL_COUNTERS ? sizeof node->counters : 0);
    }
}

bool members_on_poll(struct node *node, uint32_t peer, const struct message *message, size_t words)
{
    if (words != 0 || node->members.asked_polls.count == (size_t)node->nodes * POLL_KINDS)
        return false;
    *array_push(&node->members.asked_polls) =
        (struct asked_poll){leases_fence(node), peer, message->poll_kind};
    answer_polls(node);
    return true;
}

bool members_on_poll_answer(struct node *node, uint32_t peer, const struct message *message,
                            size_t words)
{
    struct members *members = &node->members;
    struct control *control = node->control;
    uint32_t kind = message->poll_kind;
    (void)peer;
    if (kind >= POLL_KINDS || members->polls[kind].answers_due == 0 ||
        words != (kind == POLL_COUNTERS ? NODE_COUNTERS_MAX : 0))
        return false;
    raise_to(&control->cluster.remote_seq, message->seq);
    for (size_t i = 0; i < words && node_counter_name(i); i++)
        members->totals[i] = counter_is_maximum(node_counter_name(i))
                                 ? max_u64(members->totals[i], message->words[i])
                                 : members->totals[i] + message->words[i];
    if (--members->polls[kind].answers_due > 0)
        return true;
    for (size_t i = 0; i < words; i++) {
        atomic_store(&control->cluster.counters[i], members->totals[i]);
        members->totals[i] = 0;
    }
    atomic_store(&control->cluster.polls[kind].answered, members->polls[kind].ticket);
    event_notify_after_fence(&control->cluster.event);
    return true;
}

bool members_step(struct node *node)
{
    struct members *members = &node->members;
    bool more = groups_step(node);
    answer_polls(node);
    for (uint32_t kind = 0; kind < POLL_KINDS; kind++) {
        struct poll_progress *poll = &members->polls[kind];
        uint64_t asked = atomic_load(&node->control->cluster.polls[kind].asked);
        if (poll->answers_due > 0 || asked == poll->ticket)
            continue;
        *poll = (struct poll_progress){asked, node->nodes};
        for (uint32_t peer = 0; peer < node->nodes; peer++)
            node_tell(node, peer, MESSAGE_POLL_ASK, kind, NULL, 0);
    }
    return more;
}
