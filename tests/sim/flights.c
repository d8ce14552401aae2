#include "tests/sim/flights.h"

#include "dsm/node/kept_flush.h"
#include "dsm/store/request.h"
#include "gc/collector/service.h"
#include "gc/heap/operations.h"
#include "tests/sim/faults.h"
#include "tests/sim/machine/system.h"
#include "tests/sim/terms.h"

#include <inttypes.h>
#include <string.h>

/* Long enough for an idle or a busy holder to pass the token on. */
#define MOVE_NS (4 * MILLISECOND)
#define STALL_NS_MAX (100 * MILLISECOND)
enum { DISTURBANCES_MAX = 4, COMMITS_BETWEEN_MAX = 24, FLUSHES_BEFORE_MAX = 16 };

struct flight {
    uint64_t serial;   /* of its last sending */
    uint64_t snapshot; /* of its rank, when it was first sent */
    uint64_t seq;      /* that a holder has given it, or 0 */
    uint32_t moves_left;
};

static struct {
    struct flight flights[RANKS_MAX];
    uint64_t disturbances_left;
    uint64_t commits_to_next;
    uint64_t flushes_to_strike; /* 0 if there is no such aim */
    uint64_t flushes_to_miss;   /* likewise */
    uint32_t missing_seat;
    uint32_t misses_left;
} plan;

void flights_plan(void)
{
    memset(&plan, 0, sizeof plan);
    plan.disturbances_left = one_in(2) ? 1 + random_below(DISTURBANCES_MAX) : 0;
    plan.commits_to_next =
        random_below((uint64_t)(scenario.operations + 4 * scenario.rounds) * scenario.ranks);
    if (scenario.is_leased && scenario.victims > 0 && one_in(3))
        plan.flushes_to_strike = 1 + random_below(FLUSHES_BEFORE_MAX);
    if (scenario.is_leased && scenario.nodes > 2)
        plan.flushes_to_miss = 1 + random_below(FLUSHES_BEFORE_MAX);
}

static enum errand errand_of(const struct slot *slot, const struct forward *forward)
{
    const struct slot_request *request = &slot->request;
    uint32_t kind = forward->phase != FORWARD_IDLE ? forward->operation_kind
                    : request->size <= REQUEST_INLINE_BYTES
                        ? ((const struct request_head *)request->words)->operation_kind
                        : OPERATION_NONE;
    return request->barrier          ? ERRAND_BARRIER
           : kind == OPERATION_LOCK  ? ERRAND_LOCK
           : kind == OPERATION_CLAIM ? ERRAND_CLAIM
                                     : ERRAND_ANY;
}

/* The commit is then held up, so that the node learns of the fault first. If it has not left yet,
 * the node goes on hearing that others wait for its rank. */
static void tempt(const struct node *node, uint32_t index, enum moment moment)
{
    const struct slot *slot = &node->control->slots[index];
    enum errand errand = errand_of(slot, &node->forwarding.slots[index]);
    uint64_t noticed_ns = faults_strike_in_flight(slot->rank, moment, errand);
    if (noticed_ns && moment == DECIDED)
        network_deafen(node->self, noticed_ns);
    else if (noticed_ns)
        network_hold(node->self, node->token.known.holder, noticed_ns);
}

/* A third node takes the token while the commit is on the wire. */
static void move_token(const struct node *node, uint32_t holder)
{
    uint32_t third = (uint32_t)random_below(scenario.nodes);
    while (third == node->self || third == holder)
        third = (third + 1) % scenario.nodes;
    struct node *taker = cluster.nodes[third].node;
    if (!taker)
        return;
    network_hold(node->self, holder,
                 now_ns() + MOVE_NS + 4 * scenario.network.jitter_ns +
                     4 * scenario.schedule.pause_ns_max);
    taker->token.is_wanted = true;
    descriptor_signal(descriptor_at(taker->store.wake_fd));
}

static void disturb_if_due(struct flight *flight, uint32_t holder)
{
    if (plan.disturbances_left == 0 || plan.commits_to_next-- > 0)
        return;
    plan.disturbances_left--;
    plan.commits_to_next = random_below(COMMITS_BETWEEN_MAX);
    if (scenario.nodes > 2 && !one_in(3)) {
        flight->moves_left = one_in(2) ? 1 : MISSES_MAX;
        return;
    }
    events[EVENT_STALLS]++;
    cluster.nodes[holder].process.stopped_until_ns = now_ns() + random_below(STALL_NS_MAX);
}

static void see_sent(const struct node *node, uint32_t index)
{
    const struct slot *slot = &node->control->slots[index];
    struct flight *flight = &plan.flights[slot->rank];
    uint32_t holder = node->token.known.holder;
    if (flight->serial == 0) {
        flight->snapshot = atomic_load(&slot->snapshot);
        disturb_if_due(flight, holder);
    }
    flight->serial = node->forwarding.slots[index].serial;
    if (flight->moves_left > 0 && holder != node->self) {
        flight->moves_left--;
        move_token(node, holder);
    }
    tempt(node, index, SENT);
}

static void see_settled(const struct node *node, uint32_t index)
{
    const struct forward *forward = &node->forwarding.slots[index];
    const struct commit_verdict *verdict = &forward->verdict;
    uint32_t number = node->control->slots[index].rank;
    uint64_t seq = plan.flights[number].seq;
    /* One that changes nothing leaves its number to the next. */
    REQUIRE(verdict->outcome == REQUEST_COMMITTED ? seq > 0 && seq - verdict->seq <= 1 : seq == 0,
            "a commit of rank %u was numbered %" PRIu64 ", and its verdict is %u at %" PRIu64,
            number, seq, verdict->outcome, verdict->seq);
    plan.flights[number] = (struct flight){0};
    events[EVENT_FORWARDED]++;
    events[EVENT_OUTDATED] += verdict->outcome == REQUEST_OUTDATED;
    events[EVENT_MISSED] += forward->misses > 0;
    events[EVENT_GAVE_UP] += forward->misses == MISSES_MAX;
    events[EVENT_REFUSED] += verdict->outcome == REQUEST_REFUSED && forward->misses < MISSES_MAX;
    events[EVENT_RELAYED] += verdict->has_relayed;
    events[EVENT_DEAD_IN_FLIGHT] += node->members.departures[index] == DEPARTURE_EXIT;
    events[EVENT_BANNED_IN_FLIGHT] += node->members.departures[index] == DEPARTURE_EXPULSION;
}

/* A rank's locks pass on only once its slot is gone. */
static void check_holdings(const struct slot *slot)
{
    REQUIRE(atomic_load(&slot->state) == SLOT_JOINED &&
                atomic_load(&slot->snapshot) == plan.flights[slot->rank].snapshot,
            "rank %u loses its locks or its snapshot while its commit is undecided", slot->rank);
}

WRAPPED(collector_slot_silenced);
void __wrap_collector_slot_silenced(void *service, uint32_t slot)
{
    const struct node *node = cluster.nodes[this_process()->host].node;
    REQUIRE(node->forwarding.slots[slot].phase == FORWARD_IDLE,
            "rank %u loses its roots while its commit is undecided",
            node->control->slots[slot].rank);
    terms_check_departure(node, slot);
    __real_collector_slot_silenced(service, slot);
}

/* Only the daemon changes a phase, or adds to the log of a node that lacks a commit. So the step
 * finishes exactly the commits that are settled here. */
WRAPPED(forwarding_step);
void __wrap_forwarding_step(struct node *node)
{
    uint32_t slots = rank_slots(&node->store.geometry);
    for (uint32_t i = 0; i < slots; i++) {
        const struct slot *slot = &node->control->slots[i];
        const struct forward *forward = &node->forwarding.slots[i];
        if (forward->phase != FORWARD_IDLE)
            check_holdings(slot);
        if (forward->phase == FORWARD_IDLE && atomic_load(&slot->request.state) == REQUEST_ASKED)
            tempt(node, i, ASKED);
        else if (forward->phase == FORWARD_DECIDED && forward->verdict.seq > node_seq(node))
            tempt(node, i, DECIDED);
        else if (forward->phase == FORWARD_DECIDED)
            see_settled(node, i);
    }
    __real_forwarding_step(node);
    for (uint32_t i = 0; i < slots; i++)
        if (node->forwarding.slots[i].phase == FORWARD_SENT &&
            node->forwarding.slots[i].serial != plan.flights[node->control->slots[i].rank].serial)
            see_sent(node, i);
}

WRAPPED(request_write);
uint64_t __wrap_request_write(const struct commit_request *request, struct commit *commit,
                              uint32_t seat)
{
    REQUIRE(log_has_room(commit->store->control), "serves a commit though its log is full");
    REQUIRE(plan.flights[seat].seq == 0, "a commit of rank %u was numbered twice", seat);
    plan.flights[seat].seq = commit->seq;
    terms_note_author(seat);
    return __real_request_write(request, commit, seat);
}

static void count_flush(const struct node *node, const struct flush_head *head)
{
    uint32_t slot = head->seat / scenario.nodes;
    events[EVENT_DEAD_FLUSHING] += node->members.departures[slot] == DEPARTURE_EXIT;
    events[EVENT_BANNED_FLUSHING] += node->members.departures[slot] == DEPARTURE_EXPULSION;
    events[EVENT_GONE_LOCKING] += node->members.departures[slot] && head->locks[0].thread;
    events[EVENT_FLUSHES_MISSED] += node->leases.rings[slot].misses == 1;
    events[EVENT_FLUSHES_GAVE_UP] += node->leases.rings[slot].misses == MISSES_MAX;
}

WRAPPED(kept_flush_send);
void __wrap_kept_flush_send(struct node *node, const struct flush_space *space)
{
    uint32_t seat = space->head->seat;
    uint32_t holder = node->token.known.holder;
    count_flush(node, space->head);
    if (plan.flushes_to_miss > 0 && --plan.flushes_to_miss == 0) {
        plan.missing_seat = seat;
        plan.misses_left = one_in(2) ? 1 : MISSES_MAX + 1;
    }
    if (plan.misses_left > 0 && seat == plan.missing_seat) {
        plan.misses_left--;
        move_token(node, holder);
    }
    if (plan.flushes_to_strike > 0 && faults_may_strike(seat) && --plan.flushes_to_strike == 0) {
        events[EVENT_STRUCK_FLUSH]++;
        faults_strike_now(seat, one_in(2));
        network_hold(node->self, holder, now_ns() + random_below(STALL_NS_MAX));
    }
    __real_kept_flush_send(node, space);
}
