#include "tests/sim/faults.h"

#include "dsm/rank/commit/token.h"
#include "tests/sim/crashes.h"

#include <string.h>

enum { AIMING_BLOCKS = 48, AIMING_LOOKS = 2000 };
#define STOP_NS_MAX (200 * MILLISECOND)

struct victim {
    bool has_begun; /* its operations, so that others need nothing more from it */
    bool is_marked;
    bool stops; /* for a while, in which its node may kill it */
    uint64_t operations_left;
    uint64_t chances_left;
    enum moment moment;
};

/* It strikes whichever rank comes to that. */
struct flight_aim {
    enum moment moment;
    enum errand errand;
    uint64_t operations_left; /* of all ranks */
    uint64_t chances_left;    /* 0 if there is no aim */
};

static struct {
    struct victim victims[RANKS_MAX];
    struct flight_aim aim;
    uint64_t operations_to_mishap;
    uint64_t askers_to_strike; /* 0 if none is struck */
} plan;

/* That each rank makes at least. */
static uint64_t operations(void)
{
    return (uint64_t)scenario.operations + scenario.array_phases + scenario.first_run +
           (uint64_t)(scenario.rounds - scenario.is_leased) * scenario.later_run;
}

static struct flight_aim choose_flight_aim(void)
{
    struct flight_aim aim = {.moment = ASKED + (enum moment)random_below(MOMENTS - ASKED),
                             .chances_left = 1 + random_below(3)};
    aim.errand = scenario.phases && aim.moment != DECIDED && !one_in(4) ? ERRAND_BARRIER
                 : scenario.weights[WORK_LOCK] && one_in(2)             ? ERRAND_LOCK
                 : one_in(4)                                            ? ERRAND_CLAIM
                                                                        : ERRAND_ANY;
    /* Claims come early, and few commits trail their verdicts. */
    bool is_rare = aim.errand == ERRAND_CLAIM || aim.moment == DECIDED;
    aim.operations_left =
        scenario.ranks + (is_rare ? 0 : random_below(operations() * scenario.ranks / 2));
    return aim;
}

void faults_plan(void)
{
    memset(&plan, 0, sizeof plan);
    for (uint32_t i = 0; i < scenario.victims; i++) {
        struct victim *victim = &plan.victims[random_below(scenario.ranks)];
        victim->is_marked = true;
        victim->stops = one_in(4);
        victim->operations_left = 1 + random_below(operations() + scenario.phases);
        /* A commit within leases comes to none of the other moments. */
        victim->moment =
            scenario.is_leased && !one_in(4) ? ANYWHERE : (enum moment)random_below(ASKED);
        victim->chances_left = 1 + random_below(victim->moment == ANYWHERE ? 64 : 4);
    }
    if (scenario.victims > 0)
        plan.aim = choose_flight_aim();
    plan.operations_to_mishap = 1 + random_below(operations() * scenario.ranks);
    if (scenario.is_shared && scenario.victims > 0)
        plan.askers_to_strike = 1 + random_below(16 * operations() * scenario.ranks);
}

void faults_end(void)
{
    memset(plan.victims, 0, sizeof plan.victims);
    plan.aim.chances_left = plan.askers_to_strike = 0;
}

void faults_count_operation(void)
{
    struct victim *victim = &plan.victims[this_rank()->number];
    crashes_count_operation();
    victim->has_begun = true;
    plan.aim.operations_left -= plan.aim.operations_left > 0;
    victim->operations_left -= victim->operations_left > 0;
    if (plan.operations_to_mishap > 0 && --plan.operations_to_mishap == 0)
        cluster_notify();
}

void faults_tempt(void)
{
    if (!plan.victims[this_rank()->number].is_marked || !one_in(4))
        return;
    events[EVENT_KILLS]++;
    process_end(this_process(), true);
}

void faults_tempt_stop(void)
{
    struct victim *victim = &plan.victims[this_rank()->number];
    if (!victim->is_marked || !victim->stops || !one_in(4))
        return;
    victim->is_marked = false;
    events[EVENT_STOPS]++;
    this_process()->stopped_until_ns = now_ns() + 2 * STOP_NS_MAX;
    sleep_for(0);
}

static enum moment moment_of_rank(void)
{
    struct control *control = rank.control;
    if (latch_holder(&control->latch) != rank.slot_index)
        return token_is_reserved_by_me() ? RESERVING : ANYWHERE;
    uint64_t head = atomic_load(&control->head.position);
    if (!atomic_load(&control->token.is_here) || control->head.end == head)
        return LATCHED;
    return control->head.sealed > head ? INSTALLING : WRITING;
}

uint64_t faults_strike(struct process *process)
{
    if (!process->globals || this_rank()->number == NO_RANK || rank.phase != RANK_JOINED)
        return NEVER;
    struct victim *victim = &plan.victims[this_rank()->number];
    if (!victim->is_marked || victim->operations_left > 0)
        return NEVER;
    enum moment moment = moment_of_rank();
    if ((victim->moment != ANYWHERE && moment != victim->moment) || --victim->chances_left > 0)
        return AIMING_BLOCKS;
    victim->is_marked = false;
    if (victim->stops) {
        events[EVENT_STOPS]++;
        process->stopped_until_ns = now_ns() + random_below(STOP_NS_MAX);
        return NEVER;
    }
    events[EVENT_KILLS]++;
    events[EVENT_KILLS_RESERVING] += token_is_reserved_by_me();
    events[EVENT_KILLS_WRITING] += moment == WRITING;
    events[EVENT_KILLS_INSTALLING] += moment == INSTALLING;
    process_end(process, true);
    return NEVER;
}

uint64_t faults_strike_in_flight(uint32_t number, enum moment moment, enum errand errand)
{
    struct flight_aim *aim = &plan.aim;
    struct process *process = &cluster.ranks[number].process;
    if (aim->chances_left == 0 || aim->operations_left > 0 || moment != aim->moment ||
        (aim->errand != ERRAND_ANY && errand != aim->errand) || !plan.victims[number].has_begun ||
        process->dead || --aim->chances_left > 0)
        return 0;
    bool stops = one_in(2);
    events[EVENT_STRUCK_ASKED + moment - ASKED]++;
    if (errand != ERRAND_ANY)
        events[EVENT_STRUCK_LOCKING + errand - ERRAND_LOCK]++;
    events[stops ? EVENT_STOPS : EVENT_KILLS]++;
    if (!stops) {
        process_end(process, true);
        return now_ns() + MILLISECOND + random_duration(STOP_NS_MAX);
    }
    process->stopped_until_ns = now_ns() + STOP_NS_MAX + random_below(STOP_NS_MAX);
    return now_ns() + STOP_NS_MAX;
}

bool faults_may_strike(uint32_t number)
{
    return plan.victims[number].has_begun && !cluster.ranks[number].process.dead;
}

void faults_strike_now(uint32_t number, bool stops)
{
    struct process *process = &cluster.ranks[number].process;
    events[stops ? EVENT_STOPS : EVENT_KILLS]++;
    if (stops)
        process->stopped_until_ns = now_ns() + random_below(STOP_NS_MAX);
    else
        process_end(process, true);
}

void faults_strike_asker(uint32_t number)
{
    if (plan.askers_to_strike == 0 || !faults_may_strike(number) || --plan.askers_to_strike > 0)
        return;
    events[EVENT_ARRAY_STRUCK]++;
    faults_strike_now(number, one_in(2));
}

/* Between the nodes in the two sets, both ways. */
static void separate(uint32_t these, uint32_t those, uint64_t at_ns,
                     void (*how)(uint32_t from, uint32_t to, uint64_t at_ns))
{
    for (uint32_t a = 0; a < scenario.nodes; a++) {
        for (uint32_t b = 0; b < scenario.nodes; b++) {
            if (!(these >> a & 1) || !(those >> b & 1))
                continue;
            how(a, b, at_ns + random_duration(MILLISECOND));
            how(b, a, at_ns + random_duration(MILLISECOND));
        }
    }
}

static void kill_last_if_own(struct process *process, bool *dies)
{
    if (process == this_process())
        *dies = true;
    else
        process_end(process, true);
}

void faults_kill_nodes(uint32_t nodes, bool with_hosts)
{
    bool dies = false;
    separate(nodes, ~nodes, now_ns() + (with_hosts ? SILENCE_NS : 0), network_cut);
    for (uint32_t i = 0; i < scenario.nodes; i++) {
        if (!(nodes >> i & 1))
            continue;
        kill_last_if_own(&cluster.nodes[i].process, &dies);
        for (uint32_t rank = i; with_hosts && rank < scenario.ranks; rank += scenario.nodes)
            kill_last_if_own(&cluster.ranks[rank].process, &dies);
    }
    if (dies)
        process_end(this_process(), true);
}

static bool a_rank_has_died(void)
{
    for (uint32_t i = 0; i < scenario.ranks; i++)
        if (cluster.ranks[i].process.dead)
            return true;
    return false;
}

/* A node whose rank owes it a report and waits for its pages, if there soon is one. */
static uint32_t choose_node(void)
{
    for (int looks = 0; scenario.mishap == MISHAP_NODE_DIES && looks < AIMING_LOOKS; looks++) {
        for (uint32_t i = 0; i < scenario.ranks; i++) {
            const struct node *node = cluster.nodes[i % scenario.nodes].node;
            struct slot *slot = &node->control->slots[i / scenario.nodes];
            if (atomic_load(&slot->roots.asked) != atomic_load(&slot->roots.answered) &&
                atomic_load(&slot->fetch.state) == FETCH_SENT)
                return node->self;
        }
        sleep_for(20 * MICROSECOND);
    }
    return (uint32_t)random_below(scenario.nodes);
}

void faults_cause_mishap(void)
{
    if (scenario.mishap == MISHAP_NONE)
        return;
    while (plan.operations_to_mishap > 0 && !a_rank_has_died())
        cluster_wait(NEVER);
    sleep_for(random_duration(MILLISECOND));
    uint32_t side = 1 + (uint32_t)random_below((1U << scenario.nodes) - 2);
    uint32_t node = choose_node();
    cluster.node_was_lost = scenario.mishap != MISHAP_PARTITION_HEALS;
    events[cluster.node_was_lost ? EVENT_LOST_NODES : EVENT_HEALED_PARTITIONS]++;
    if (scenario.mishap == MISHAP_PARTITION_HEALS)
        separate(side, ~side, now_ns() + random_below(SILENCE_NS), network_hold);
    else if (scenario.mishap == MISHAP_PARTITION)
        separate(side, ~side, now_ns() + SILENCE_NS, network_cut);
    else if (scenario.mishap == MISHAP_LINK_CUT)
        separate(1U << node, 1U << (node + 1) % scenario.nodes, now_ns() + SILENCE_NS, network_cut);
    else
        faults_kill_nodes(1U << node, scenario.mishap == MISHAP_HOST_DIES);
}
