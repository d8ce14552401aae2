#include "tests/sim/tally.h"

#include "dsm/node/common_batch.h"
#include "dsm/rank/commit/token.h"
#include "gc/collector/collector.h"

struct tally {
    enum event event;
    unsigned counter;
};

static const struct tally rank_counters[] = {
    {EVENT_COMMITS, COUNT_COMMITS},       {EVENT_RETRIES, COUNT_RETRIES},
    {EVENT_LEASED, COUNT_LEASED},         {EVENT_LEASED_LOCKS, COUNT_LEASED_LOCKS},
    {EVENT_CALLBACKS, COUNT_CALLBACKS},   {EVENT_TRAPS, COUNT_FAULTS},
    {EVENT_PAGES_EVICTED, COUNT_EVICTED},
};

static const struct tally node_counters[] = {
    {EVENT_TOKEN_MOVES, COUNT_TOKEN_MOVES},
    {EVENT_MESSAGES, COUNT_MESSAGES},
    {EVENT_ONE_SIDED, COUNT_ONE_SIDED},
    {EVENT_FOLDED_IMAGES, COUNT_IMAGES},
    {EVENT_FREED_BY_COUNT, COUNT_FREED_BY_COUNT},
    {EVENT_FREED_BY_LOCAL, COUNT_FREED_BY_LOCAL},
    {EVENT_FREED_BY_GLOBAL, COUNT_FREED_BY_GLOBAL},
    {EVENT_FREED_BY_PARTITION, COUNT_FREED_BY_PARTITION},
    {EVENT_FREED_BY_MARKING, COUNT_FREED_BY_MARKING},
    {EVENT_FREED_BY_TRAIN, COUNT_FREED_BY_TRAIN},
    {EVENT_CLEAN_STOPS, COUNT_CLEAN_STOPS},
    {EVENT_MIGRATED, COUNT_MIGRATED},
    {EVENT_SEPARATED, COUNT_SEPARATED},
    {EVENT_CHECKPOINTS, COUNT_CHECKPOINTS},
    {EVENT_SEGMENTS_READ, COUNT_SEGMENTS_READ},
    {EVENT_DEFERRED, COUNT_DEFERRED},
    {EVENT_MERGES, COUNT_MERGES},
    {EVENT_PARTITION_TRACES, COUNT_PARTITION_TRACES},
    {EVENT_MARKINGS, COUNT_MARKINGS},
    {EVENT_ARRAY_MOVES, COUNT_ARRAY_MOVES},
    {EVENT_ARRAY_DEMOTED, COUNT_ARRAY_DEMOTED},
    {EVENT_ARRAY_PROMOTED, COUNT_ARRAY_PROMOTED},
};

void tally_node(const struct node *node)
{
    struct control *control = node->control;
    const struct heap heap = heap_of(&node->store);
    for (uint32_t i = 0; i < node->store.geometry.slots; i++) {
        events[EVENT_BANS] += atomic_load(&control->slots[i].banned);
        for (size_t j = 0; j < COUNT_OF(rank_counters); j++)
            events[rank_counters[j].event] +=
                atomic_load(&control->slots[i].counters[rank_counters[j].counter]);
    }
    for (size_t i = 0; i < COUNT_OF(node_counters); i++)
        events[node_counters[i].event] += node->counters[node_counters[i].counter];
    if (scenario.is_leased) {
        events[EVENT_LEASED_PROMOTED] += node->counters[COUNT_ARRAY_PROMOTED];
        events[EVENT_LEASED_DEMOTED] += node->counters[COUNT_ARRAY_DEMOTED];
    }
    events[EVENT_TRIMMED_LOGS] += atomic_load(&control->tail.position) > LOG_START;
    if (node->self == 0 && heap.local->moved_before <= heap.directory->moved)
        events[EVENT_MOVED] += heap.directory->moved - heap.local->moved_before;
}

WRAPPED(batch_pack);
size_t __wrap_batch_pack(struct node *node, uint32_t peer, struct batch_start *from, uint64_t to,
                         uint8_t *bytes)
{
    uint64_t merged = -from->seq;
    size_t size = __real_batch_pack(node, peer, from, to, bytes);
    for (size_t at = 0; at < size; at += entry_wire_size((const struct entry *)(bytes + at)))
        merged -= ((const struct entry *)(bytes + at))->kind == ENTRY_END;
    events[EVENT_MERGED] += merged + from->seq;
    return size;
}

WRAPPED(token_take_slowly);
int __wrap_token_take_slowly(bool in_order)
{
    events[EVENT_FULL_LOGS] += !log_has_room(rank.control);
    return __real_token_take_slowly(in_order);
}

WRAPPED(common_batch_add);
void __wrap_common_batch_add(struct common_batch *common, struct common_commit *commit,
                             struct log_cursor cursor)
{
    events[EVENT_COMMON_COMMITS]++;
    __real_common_batch_add(common, commit, cursor);
}
