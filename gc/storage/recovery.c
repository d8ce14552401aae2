#include "gc/storage/recovery.h"

#include "dsm/storage/segments.h"
#include "gc/heap/blocks.h"
#include "gc/storage/deltas.h"

#include <string.h>

/* The words of a checkpoint: these, then lists that each start with their length. */
enum {
    WORD_EPOCH,
    WORD_MARKING_WANTED,
    WORD_MARKING_ACTIVE,
    WORD_BACKPACK_UNITS,
    WORD_BACKPACK_SERIAL,
    WORD_BACKPACK_BYTES,
    FIXED_WORDS
};
enum { DELTA_WORDS = 3, DEAD_BLOCK_WORDS = 1 + sizeof(struct slot_bits) / WORD };

static void put_list(u64_array *words, const u64_array *list)
{
    *array_push(words) = list->count;
    if (list->count > 0)
        memcpy(array_extend(words, list->count), list->items, list->count * WORD);
}

static void put_delta(const struct delta *delta, void *context)
{
    uint64_t *words = array_extend((u64_array *)context, DELTA_WORDS);
    memcpy(words, &delta->op, sizeof delta->op);
    words[2] = delta->seq;
}

void recovery_save_state(void *service, u64_array *words)
{
    const struct collector *collector = service;
    const struct collector_storage *storage = storage_of(collector);
    const uint64_t fixed[FIXED_WORDS] = {
        [WORD_EPOCH] = collector->round.epoch,
        [WORD_MARKING_WANTED] = storage->marking.wanted,
        [WORD_MARKING_ACTIVE] = storage->marking.active,
        [WORD_BACKPACK_UNITS] = collector->backpacks.units_used,
        [WORD_BACKPACK_SERIAL] = collector->backpacks.last_serial,
        [WORD_BACKPACK_BYTES] = collector->backpacks.bytes,
    };
    memcpy(array_extend(words, FIXED_WORDS), fixed, sizeof fixed);
    for (size_t i = 0; i < BACKPACK_SIZES; i++)
        put_list(words, &collector->backpacks.spare[i]);
    put_list(words, &collector->suspects.recent);
    put_list(words, &collector->suspects.rooted);
    put_list(words, &storage->marking.blocks);
    *array_push(words) = storage->delta_count * DELTA_WORDS;
    deltas_visit(storage, put_delta, words);
    *array_push(words) = collector->garbage.dead_blocks.count * DEAD_BLOCK_WORDS;
    for (size_t i = 0; i < collector->garbage.dead_blocks.count; i++) {
        uint64_t block = *array_push(words) = collector->garbage.dead_blocks.items[i];
        memcpy(array_extend(words, DEAD_BLOCK_WORDS - 1), &collector->garbage.dead_slots[block],
               sizeof(struct slot_bits));
    }
}

void recovery_save_fresh_state(const struct fresh_state *state, u64_array *words)
{
    const u64_array none = {0};
    const uint64_t fixed[FIXED_WORDS] = {
        [WORD_MARKING_WANTED] = state->wants_marking,
        [WORD_BACKPACK_UNITS] = state->backpack_units,
        [WORD_BACKPACK_SERIAL] = state->backpack_serial,
        [WORD_BACKPACK_BYTES] = state->backpack_bytes,
    };
    memcpy(array_extend(words, FIXED_WORDS), fixed, sizeof fixed);
    for (size_t i = 0; i < BACKPACK_SIZES; i++)
        put_list(words, &none);
    put_list(words, &state->suspects);
    put_list(words, &none);
    put_list(words, &none);
    put_list(words, &state->deltas);
    put_list(words, &state->dead_blocks);
}

struct words {
    const uint64_t *at;
    size_t left;
    bool is_bad;
};

/* Returns the list's length, which is a multiple of `unit`. */
static size_t take_list(struct words *words, size_t unit, const uint64_t **items)
{
    words->is_bad |= words->left == 0 || words->at[0] >= words->left || words->at[0] % unit != 0;
    if (words->is_bad)
        return 0;
    size_t count = words->at[0];
    *items = words->at + 1;
    words->at += 1 + count;
    words->left -= 1 + count;
    return count;
}

static void take_numbers(struct words *words, uint64_t limit, u64_array *list)
{
    const uint64_t *items = NULL;
    for (size_t i = 0, count = take_list(words, 1, &items); i < count; i++) {
        words->is_bad |= items[i] >= limit;
        *array_push(list) = items[i];
    }
}

static void take_deltas(struct words *words, struct collector_storage *storage)
{
    const uint64_t *items = NULL;
    for (size_t i = 0, count = take_list(words, DELTA_WORDS, &items); i < count; i += DELTA_WORDS) {
        struct link_op op;
        memcpy(&op, items + i, sizeof op);
        words->is_bad |= op.object >= storage->collector->node->store.geometry.range;
        if (!words->is_bad)
            deltas_append(storage, op, (uint32_t)items[i + 2]);
    }
}

static void take_dead_blocks(struct words *words, struct collector *collector)
{
    const uint64_t *items = NULL;
    size_t count = take_list(words, DEAD_BLOCK_WORDS, &items);
    for (size_t i = 0; i < count && !(words->is_bad |= items[i] >= collector->heap.block_count);
         i += DEAD_BLOCK_WORDS) {
        *array_push(&collector->garbage.dead_blocks) = items[i];
        memcpy(&collector->garbage.dead_slots[items[i]], items + i + 1, sizeof(struct slot_bits));
    }
}

static void start_heap(struct collector *collector)
{
    const struct heap *heap = &collector->heap;
    heap_initialise(heap);
    node_latch(collector->node);
    const struct heap_directory *directory = heap->directory;
    segments_touch(heap->store, heap->store->directory->homes, sizeof(uint16_t));
    segments_touch(heap->store, heap->blocks, sizeof *heap->blocks);
    segments_touch(heap->store, directory, offsetof(struct heap_directory, type_at) + WORD);
    segments_touch(heap->store, directory->type_space, directory->type_bytes);
    node_unlatch(collector->node);
}

bool recovery_restore_state(void *service, const uint64_t *fixed, size_t count)
{
    struct collector *collector = service;
    struct collector_storage *storage = storage_of(collector);
    uint64_t range = collector->node->store.geometry.range;
    storage->replaying = true;
    if (count == 0)
        start_heap(collector);
    if (count < FIXED_WORDS)
        return count == 0;
    collector->round.epoch = fixed[WORD_EPOCH];
    storage->marking.wanted = fixed[WORD_MARKING_WANTED];
    storage->marking.active = fixed[WORD_MARKING_ACTIVE];
    collector->backpacks.units_used = fixed[WORD_BACKPACK_UNITS];
    collector->backpacks.last_serial = (uint32_t)fixed[WORD_BACKPACK_SERIAL];
    collector->backpacks.bytes = fixed[WORD_BACKPACK_BYTES];
    struct words words = {fixed + FIXED_WORDS, count - FIXED_WORDS, false};
    for (size_t i = 0; i < BACKPACK_SIZES; i++)
        take_numbers(&words, collector->backpacks.units_used, &collector->backpacks.spare[i]);
    take_numbers(&words, range, &collector->suspects.recent);
    /* The roots that spared these went with their ranks. */
    take_numbers(&words, range, &collector->suspects.recent);
    take_numbers(&words, collector->heap.block_count, &storage->marking.blocks);
    take_deltas(&words, storage);
    take_dead_blocks(&words, collector);
    return !words.is_bad && words.left == 0;
}

void recovery_replay_note(void *service, const void *note, size_t size, uint64_t seq)
{
    struct collector *collector = service;
    const struct link_op *ops = note;
    collector->log.progress.seq = seq - 1;
    for (size_t i = 0; i < size / sizeof *ops; i++) {
        if (!link_is_for_this_job(ops[i].kind))
            links_apply(collector, &ops[i]);
        collector_make_room(collector);
    }
}

/* A block that was swept and got more dead objects is listed again, so flags tell what is left. */
static void keep_unswept_blocks(struct collector *collector)
{
    u64_array *blocks = &collector->garbage.dead_blocks;
    size_t kept = 0;
    for (size_t i = 0; i < blocks->count; i++) {
        uint64_t *listed = &collector->garbage.dead_slots[blocks->items[i]].is_listed;
        if (*listed)
            blocks->items[kept++] = blocks->items[i];
        *listed = 0;
    }
    blocks->count = kept;
    for (size_t i = 0; i < kept; i++)
        collector->garbage.dead_slots[blocks->items[i]].is_listed = 1;
}

/* The partitions in use, all before `end`, are not blank. */
static void inherit_pages(const struct store *store, uint64_t end)
{
    store->control->settings.inherited_end = end;
    for (uint64_t partition = 0; partition < end; partition++)
        store_relaxed(&store->reset_seqs[partition], store->directory->homes[partition] == 0);
}

void recovery_resume(void *service)
{
    struct collector *collector = service;
    const struct heap *heap = &collector->heap;
    storage_of(collector)->replaying = false;
    /* The round that it belongs to reached no verdict. */
    array_free(&storage_of(collector)->journal);
    storage_of(collector)->cuts_wait = storage_of(collector)->pending.count > 0;
    collector->log.progress.seq = node_seq(collector->node);
    keep_unswept_blocks(collector);
    inherit_pages(heap->store, heap->directory->blocks_end);
    for (uint64_t block = heap->directory->blocks_end; block-- > 1;)
        if (is_home(heap->store, block << PARTITION_SHIFT) &&
            heap->blocks[block].kind != BLOCK_TAIL)
            blocks_disown(heap, block);
    heap->local->freed_before = heap->directory->freed.objects;
    heap->local->moved_before = heap->directory->moved;
    pace_open(collector);
}

bool recovery_is_finished(const void *service)
{
    const struct collector *collector = service;
    return collector->round.phase == ROUND_IDLE ? collector->garbage.dead_blocks.count == 0
                                                : collector->round.phase == ROUND_SWEPT;
}

/* Until its search begins, a round has changed nothing. */
bool recovery_is_busy(const void *service)
{
    const struct collector *collector = service;
    enum round_phase phase = collector->round.phase;
    return collector->census.listing ||
           (phase != ROUND_IDLE && (phase > ROUND_GATHERED || collector->global.received > 0));
}

bool recovery_quiesce(void *service, uint64_t seq)
{
    struct collector *collector = service;
    if (collector->log.progress.seq < seq || links_are_inside_commit(&collector->log))
        links_step(collector, max_u64(seq, collector->log.progress.seq + 1));
    return collector->log.progress.seq >= seq && !links_are_inside_commit(&collector->log) &&
           !recovery_is_busy(service);
}
