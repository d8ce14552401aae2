#include "gc/inspect/census.h"

#include "dsm/rank/commit/token.h"
#include "dsm/rank/transaction/transaction.h"
#include "dsm/rank/wait.h"
#include "gc/mutator/mutator.h"

#define WAIT_NS (30 * SECOND)

static void (*token_watch)(bool waiting);

void census_watch_token_waits(void (*watch)(bool waiting))
{
    token_watch = watch;
}

static void tell_watch(bool waiting)
{
    if (token_watch)
        token_watch(waiting);
}

static bool is_claimed(void *context)
{
    (void)context;
    uint64_t unclaimed = 0;
    uint64_t mine = census_word(rank.slot_index, CENSUS_WANTED);
    return atomic_compare_exchange_strong(&heap.local->census, &unclaimed, mine) ||
           unclaimed == mine || unclaimed == census_word(rank.slot_index, CENSUS_GRANTED);
}

static bool has_state(void *state)
{
    return atomic_load(&heap.local->census) ==
           census_word(rank.slot_index, *(const enum census_state *)state);
}

/* Only a rank or another tool can take for ever, so what nodes alone do has no time limit. */
static int wait_until(bool (*ready)(void *), enum census_state state, bool limited)
{
    int result = rank_wait(&rank.control->cluster.event, ready, &state, WAIT_LEND,
                           limited ? clock_ns() + WAIT_NS : NEVER);
    if (result == DSM_RETRY)
        return fail(DSM_ELIMIT, "the job's collector has been busy for 30 seconds. A rank that is "
                                "stopped, or another dsmctl, can hold it up.");
    return result;
}

static int get_grant(bool limited)
{
    int result = wait_until(is_claimed, CENSUS_WANTED, limited);
    if (result != DSM_OK)
        return result;
    store_call_node(&rank.store);
    return wait_until(has_state, CENSUS_GRANTED, limited);
}

/* Commits go on meanwhile, but only add. A block is described before anything in it is taken. */
static void list_block(uint64_t index, u64_array *mapped)
{
    const struct block *block = &heap.blocks[index];
    struct slot_bits taken = heap.taken[index];
    bool has_objects = block->objects > 0;
    atomic_thread_fence(memory_order_acquire);
    if (has_objects && (block->kind == BLOCK_LARGE || block->kind == BLOCK_SPREAD))
        *array_push(mapped) = large_object(index, block->kind);
    if (!kind_is_small(block->kind))
        return;
    const struct size_class *sizes = &size_classes[block->size_class];
    for (uint32_t slot = 0; slot < sizes->slots; slot++)
        if (slot_bit(&taken, slot))
            *array_push(mapped) = (index << PARTITION_SHIFT) + (uint64_t)slot * sizes->slot_bytes;
}

/* Until this node has the last round's commits, its map still holds what they freed. */
static int list_map(u64_array *mapped)
{
    int result = rank_poll_cluster(POLL_LATEST, WAIT_LEND);
    uint64_t end = heap.directory->blocks_end;
    for (uint64_t index = 0; result == DSM_OK && index < end; index++)
        list_block(index, mapped);
    return result;
}

/* Returns the commit's number. */
static uint64_t tell_nodes(struct commit *commit, uint64_t object)
{
    uint64_t seq = atomic_load(&rank.control->head.seq) + 1;
    struct link_op op = link_op(LINK_CENSUS, object, rank.store.geometry.node);
    atomic_store(&heap.local->census_asked, seq);
    for (uint32_t node = 0; node < rank.store.geometry.nodes; node++)
        commit_note(commit, node, &op, sizeof op);
    return seq;
}

static int write_roots_request(struct commit *commit, void *census)
{
    ((struct census *)census)->roots_seq = tell_nodes(commit, CENSUS_OF_ROOTS);
    return DSM_OK;
}

/* Another request may follow. */
static int await_records(bool limited, uint64_t *count)
{
    store_call_node(&rank.store);
    int result = wait_until(has_state, CENSUS_COMPLETE, limited);
    if (result != DSM_OK)
        return result;
    atomic_store(&heap.local->census, census_word(rank.slot_index, CENSUS_GRANTED));
    *count = atomic_load(&heap.local->census_records);
    if (!in_heap(census_records_at(&rank.store, rank.slot_index) + *count * sizeof(struct link_op)))
        return fail(DSM_ELIMIT,
                    "the list of backlinks is larger than the heap's range of addresses");
    return DSM_OK;
}

static int request_roots(struct census *census)
{
    tell_watch(true);
    int result = token_run(write_roots_request, census);
    tell_watch(false);
    return result == DSM_OK ? await_records(true, &census->record_count) : result;
}

int census_hold(void)
{
    int result = rank_enter("DSM_MIGRATE");
    if (result != DSM_OK)
        return result;
    result = get_grant(true);
    if (result == DSM_ELIMIT) {
        warn_user("a migration still waits: %s", dsm_last_error());
        result = get_grant(false);
    }
    return rank_leave(result);
}

struct question {
    uint64_t subject;
    void (*write)(struct commit *commit, void *context);
    void *context;
};

static int write_question(struct commit *commit, void *context)
{
    const struct question *question = context;
    if (question->write)
        question->write(commit, question->context);
    tell_nodes(commit, question->subject);
    return DSM_OK;
}

int census_ask(uint64_t subject, void (*write)(struct commit *commit, void *context), void *context,
               uint64_t *record_count)
{
    ASSERT(has_state(&(enum census_state){CENSUS_GRANTED}));
    atomic_store(&heap.local->census_records, 0);
    int result = token_run(write_question, &(struct question){subject, write, context});
    return result == DSM_OK ? await_records(subject == CENSUS_OF_ROOTS, record_count) : result;
}

static int write_request(struct commit *commit, void *context)
{
    struct census *census = context;
    const struct heap_directory *directory = heap.directory;
    tell_nodes(commit, census->object);
    census->objects = directory->allocated.objects + directory->allocated.names +
                      directory->old_copies - directory->freed.objects - directory->freed.names;
    return DSM_OK;
}

int census_refuse_address(const void *address)
{
    return fail(DSM_ENOENT, "%p is in no object of this job. %s", address,
                in_heap(offset_of_address(address))
                    ? "It was freed or never allocated, or it is just outside one."
                    : "It is not in the shared heap.");
}

/* The transaction has the token, so the request is the very next commit after its snapshot. */
static int request_lists(const void *address, struct census *census)
{
    census->object = address ? mutator_object_at(address) : ANCHOR_OBJECT;
    int result = address && !census->object ? census_refuse_address(address)
                                            : token_run(write_request, census);
    tx_become_read_only();
    return result == DSM_OK ? await_records(false, &census->record_count) : result;
}

int census_begin(const void *object, struct census *census)
{
    int result = rank_enter("census_begin");
    if (result != DSM_OK)
        return result;
    result = get_grant(true);
    if (result == DSM_OK && census->mapped)
        result = list_map(census->mapped);
    if (result == DSM_OK && census->with_roots)
        result = request_roots(census);
    rank_unlock();
    if (result == DSM_OK) {
        tell_watch(true);
        result = dsm_begin(DSM_IRREVOCABLE);
        tell_watch(false);
    }
    if (result == DSM_OK) {
        rank_lock();
        result = rank_leave(request_lists(object, census));
    }
    if (result != DSM_OK)
        census_end();
    return result;
}

void census_read(uint64_t first, uint64_t count, struct link_op *records)
{
    file_read(&rank.store, records,
              file_mailbox(&rank.store, rank.slot_index) +
                  census_records_at(&rank.store, rank.slot_index) + first * sizeof *records,
              count * sizeof *records);
}

void census_end(void)
{
    if (tx_is_mine())
        dsm_abort();
    if (atomic_load(&heap.local->census) >> 32 != rank.slot_index + 1)
        return;
    atomic_store(&heap.local->census, census_word(rank.slot_index, CENSUS_OVER));
    store_call_node(&rank.store);
}
