#include "tests/sim/sharing.h"

#include "dsm/node/arrays/homes.h"
#include "dsm/node/arrays/verify.h"
#include "dsm/rank/arrays/recurrence.h"
#include "tests/sim/faults.h"

#include <inttypes.h>
#include <string.h>

#define DELAY_NS_MAX (40 * MILLISECOND)
enum { REQUEST_KINDS = ARRAY_LEAVE + 1, MESSAGE_KINDS = ARRAY_SWITCH_DONE + 1 };

/* A step is a rank's request or a message that a node is about to handle. */
enum { STEPS = REQUEST_KINDS + MESSAGE_KINDS };

static struct {
    uint32_t odds[STEPS]; /* against a delay there; 0 for none */
    uint32_t delays_left;
    bool serves_rest[NODES_MAX];
} plan;

/* Common steps would use the delays up, so each run aims at a few. */
void sharing_plan(void)
{
    memset(&plan, 0, sizeof plan);
    if (!scenario.is_shared)
        return;
    plan.delays_left = (uint32_t)random_below(48);
    for (size_t step = 0; step < STEPS; step++)
        plan.odds[step] = one_in(4) ? 1U << random_below(5) : 0;
}

/* What the node sends next to one other is late, or what one other sends it, or the node stalls. */
static void tempt(const struct node *node, size_t step)
{
    if (plan.delays_left == 0 || !plan.odds[step] || !one_in(plan.odds[step]))
        return;
    uint64_t until_ns = now_ns() + (one_in(2) ? random_below : random_duration)(DELAY_NS_MAX);
    uint32_t peer = (uint32_t)random_below(scenario.nodes);
    plan.delays_left--;
    events[EVENT_ARRAY_DELAYS]++;
    if (peer == node->self)
        this_process()->stopped_until_ns = until_ns;
    else if (one_in(3))
        network_hold(peer, node->self, until_ns);
    else
        network_hold(node->self, peer, until_ns);
}

WRAPPED(arrays_step);
uint64_t __wrap_arrays_step(struct node *node, uint64_t now)
{
    for (uint32_t i = 0; scenario.is_shared && i < node->store.geometry.slots; i++) {
        const struct slot *slot = &node->control->slots[i];
        uint32_t kind = atomic_load(&slot->arrays.kind);
        if (kind != ARRAY_NO_REQUEST && !node->arrays.tasks[i].has_begun)
            tempt(node, kind);
        if (kind != ARRAY_NO_REQUEST && slot->rank != NO_RANK)
            faults_strike_asker(slot->rank);
    }
    return __real_arrays_step(node, now);
}

WRAPPED(arrays_on_message);
bool __wrap_arrays_on_message(struct node *node, uint32_t peer, const struct message *message,
                              size_t words)
{
    struct array_parcel parcel;
    uint32_t kind = message->array_kind;
    tempt(node, REQUEST_KINDS + kind);
    if (kind < ARRAY_SWITCH_ASK && wire_parse(node, message, words, &parcel)) {
        REQUIRE(kind != ARRAY_ACK || parcel.head.count == 0 ||
                    !page_is_live(node, parcel.items->page, parcel.seq) ||
                    page_mode(node, parcel.items->page) != ARRAY_FROZEN,
                "arrays: page %u was frozen with a diff in flight", parcel.items->page);
        for (uint32_t i = 0; kind == ARRAY_COPIES && i < parcel.head.count; i++) {
            events[EVENT_ARRAY_UNTRACKED] += parcel.items[i].is_untracked;
            events[EVENT_ARRAY_UNCHANGED] += parcel.items[i].is_held;
        }
        events[EVENT_ARRAY_DROPS] += kind == ARRAY_DROPS;
        events[EVENT_ARRAY_FORWARDED] += kind <= ARRAY_FETCH_TO_WRITE && parcel.head.origin != peer;
        events[EVENT_ARRAY_LATE] +=
            parcel.head.count > 0 &&
            was_reset_after(&node->store, page_offset(node, parcel.items->page), parcel.seq);
    }
    if (kind == ARRAY_SWITCH_DONE)
        events[EVENT_ARRAY_VETOES] +=
            (((const struct array_switch *)message->words)->findings & SWITCH_IS_PUT_OFF) != 0;
    return __real_arrays_on_message(node, peer, message, words);
}

WRAPPED(page_hint);
void __wrap_page_hint(struct node *node, uint64_t number, enum array_hint hint)
{
    if (load_relaxed(&node->store.array_pages[number].hint) < hint)
        events[hint == HINT_CLOSE ? EVENT_ARRAY_PROBES : EVENT_ARRAY_IDLE]++;
    __real_page_hint(node, number, hint);
}

WRAPPED(recurrence_begin_phase);
void __wrap_recurrence_begin_phase(void)
{
    uint64_t fetches = load_relaxed(&rank.slot->counters[COUNT_FETCHES]);
    __real_recurrence_begin_phase();
    events[EVENT_ARRAY_FORESEEN] += load_relaxed(&rank.slot->counters[COUNT_FETCHES]) > fetches;
}

WRAPPED(homes_serve_rest);
uint64_t __wrap_homes_serve_rest(struct node *node, uint32_t slot, uint64_t now)
{
    plan.serves_rest[node->self] = true;
    uint64_t due_ns = __real_homes_serve_rest(node, slot, now);
    plan.serves_rest[node->self] = false;
    return due_ns;
}

WRAPPED(node_close_commit);
void __wrap_node_close_commit(struct node *node, struct commit *commit)
{
    events[EVENT_ARRAY_LEFTOVERS] += plan.serves_rest[node->self];
    __real_node_close_commit(node, commit);
}

static bool owns(const struct node *node, uint64_t number)
{
    const struct array_page *page = &node->store.array_pages[number];
    return load_relaxed(&page->owner) ? page_owner(page) == node->self
                                      : is_home(&node->store, page_offset(node, number));
}

static const struct node *owner_of(uint64_t number)
{
    const struct node *owner = NULL;
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        if (!owns(cluster.nodes[i].node, number))
            continue;
        REQUIRE(!owner, "arrays: page %" PRIu64 " has two owners", number);
        owner = cluster.nodes[i].node;
    }
    REQUIRE(owner, "arrays: page %" PRIu64 " has no owner", number);
    return owner;
}

/* Stores that a dead rank never released are in the copy, and not in the shadow. */
static void check_page(uint64_t number)
{
    const struct node *owner = owner_of(number);
    bool has_sharers = load_relaxed(&owner->store.array_pages[number].owner);
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        const struct node *node = cluster.nodes[i].node;
        const struct array_page *page = &node->store.array_pages[number];
        bool is_sharer = has_sharers && sharers_have(owner, number, i);
        REQUIRE(!page_has(page, ARRAY_FETCHING), "arrays: node %u waits for page %" PRIu64, i,
                number);
        REQUIRE(node == owner || is_sharer == page_has(page, ARRAY_VALID),
                "arrays: node %u and the owner disagree whether it has page %" PRIu64, i, number);
        REQUIRE(!is_sharer || (page_owner(page) == owner->self &&
                               memcmp(page_published(node, number), page_published(owner, number),
                                      node->store.page_bytes) == 0),
                "arrays: node %u has another page %" PRIu64 " than its owner", i, number);
        events[EVENT_ARRAY_COPIES] += is_sharer;
    }
}

static void check_partition(uint64_t index)
{
    const struct node *first = cluster.nodes[0].node;
    enum array_mode mode = array_mode_at(&first->store, index << PARTITION_SHIFT);
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        const struct node *node = cluster.nodes[i].node;
        REQUIRE(array_mode_at(&node->store, index << PARTITION_SHIFT) == mode &&
                    (mode == ARRAY_SHARED || mode == ARRAY_LOGGED),
                "arrays: partition %" PRIu64 " is half way through a switch at node %u", index, i);
        arrays_verify_partition(node, index);
    }
    for (uint64_t i = 0; mode == ARRAY_SHARED && scenario.nodes > 1 && i < partition_pages(first);
         i++)
        check_page(index * partition_pages(first) + i);
}

bool sharing_is_idle(void)
{
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        const struct arrays *arrays = &cluster.nodes[i].node->arrays;
        if (arrays->release.ended != arrays->release.wanted || arrays->switching.is_busy ||
            arrays->switching.queue.count > 0 || arrays->wants_token)
            return false;
    }
    return true;
}

void sharing_check_nodes(void)
{
    const struct node *first = cluster.nodes[0].node;
    /* No node may run while they are compared. */
    this_process()->frozen = true;
    for (uint64_t index = 0; index < GUARDED_PAGES_MAX / partition_pages(first); index++)
        if (is_array(&first->store, index << PARTITION_SHIFT))
            check_partition(index);
    this_process()->frozen = false;
}
