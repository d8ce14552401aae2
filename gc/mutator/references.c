#include "gc/mutator/references.h"

#include "dsm/rank/lease/callback.h"
#include "dsm/rank/view/fetch.h"
#include "gc/heap/types.h"
#include "gc/mutator/outdated.h"
#include "gc/mutator/warnings.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

link_ops pending_links;
static link_ops sorted_links;

enum { FIELD_TEXT_MAX = 200, STORES_A_SAMPLE = TUNABLE(STORES_A_SAMPLE, 64) };

static bool is_movable(uint64_t object)
{
    return heap.blocks[object >> PARTITION_SHIFT].kind == BLOCK_CAR;
}

bool references_is_old_copy(uint64_t object)
{
    struct place place = heap_locate(&heap, object);
    bool is_old = is_old_copy(&heap, &place);
    changes.may_be_stale |= is_old;
    return is_old;
}

bool references_is_replaced(uint64_t object)
{
    bool is_replaced = object && obsolete.may_hold_addresses &&
                       type_is_replaced(shape_type(references_shape_of(object)));
    changes.may_be_stale |= is_replaced;
    return is_replaced;
}

uint64_t references_resolve_latest(uint64_t address)
{
    uint64_t object = references_resolve(address);
    if (object || !in_heap(offset_of_address((const void *)address)))
        return object;
    await_latest(WAIT_KEEP);
    return references_resolve(address);
}

static bool has_references(const struct place *place)
{
    if (kind_is_small(place->kind))
        return place->kind != BLOCK_PLAIN;
    return place->kind == BLOCK_LARGE &&
           type_at(&heap, heap.blocks[place->block].type)->field_count > 0;
}

static uint64_t shape_at(const struct place *place)
{
    return kind_is_small(place->kind) ? view_published_word(place->object)
                                      : large_shape(&heap, &heap.blocks[place->block]);
}

uint64_t references_shape_of(uint64_t object)
{
    struct place place = heap_locate(&heap, object);
    if (!kind_is_small(place.kind))
        return large_shape(&heap, &heap.blocks[place.block]);
    /* Not the published word, which a new object lacks. */
    page_fetched(object);
    return *(const word_t *)view_bytes(object, ACCESS_READ);
}

/* A later job may map more of a stored heap's range than this one does. */
static bool is_outside_heap(uint64_t value)
{
    return offset_of_address((const void *)value) >= rank.store.geometry.image_range;
}

bool references_may_hold(uint64_t shape, uint64_t at, uint64_t value)
{
    return is_outside_heap(value) && type_is_mixed_at(type_at(&heap, shape_type(shape)), at);
}

static const char *name_field(uint64_t shape, uint64_t at, char text[FIELD_TEXT_MAX])
{
    const struct type_record *type = type_at(&heap, shape_type(shape));
    bool by_element =
        shape_count(shape) > 1 && shape_type(shape) >= BUILT_IN_TYPES && !type_parts(type);
    type_describe_field(type, by_element ? 1 : shape_count(shape), at, text, FIELD_TEXT_MAX);
    if (by_element)
        snprintf(text + strlen(text), FIELD_TEXT_MAX - strlen(text), " of element %" PRIu64,
                 at / type->size);
    return text;
}

int references_refuse(uint64_t object, uint64_t shape, uint64_t at, uint64_t address)
{
    char field[FIELD_TEXT_MAX];
    return fail(DSM_EBADREF,
                "%s in %p holds %p, %s. Reference fields take NULL or an address from "
                "dsm_new or dsm_alloc.%s",
                name_field(shape, at, field), address_at(object + HEADER_BYTES), (void *)address,
                mutator_describe_stray(address),
                is_outside_heap(address) ? " Those of a DSM_MIXED type take this value too." : "");
}

int references_refuse_stray(uint64_t offset)
{
    struct place place = heap_locate(&heap, offset);
    if (is_old_copy(&heap, &place))
        return fail(DSM_EBADREF,
                    "a store to %p is in " MOVED_OBJECT
                    ". Look it up again in each transaction, or pin it.",
                    address_at(offset));
    if (place.kind != BLOCK_UNUSED && offset - place.object < HEADER_BYTES)
        return fail(DSM_EBADREF,
                    "a store to %p overran into the header of the object slot at %p. "
                    "Look for a write past the end of the object before it, or before "
                    "the start of this one.",
                    address_at(offset), address_at(place.object + HEADER_BYTES));
    return fail(DSM_EBADREF,
                "a store to %p is in no live object. Look for an overrun, or for an "
                "address that was kept without dsm_pin until its object was freed.",
                address_at(offset));
}

int references_report_race(uint64_t offset)
{
    char field[FIELD_TEXT_MAX];
    struct place place = heap_locate(&heap, offset);
    return fail(DSM_ERACE,
                "%s in %p was also stored to by another rank, with nothing to order the "
                "two, so this rank's store was dropped. Use a transaction or a lock.",
                name_field(shape_at(&place), offset - place.object - HEADER_BYTES, field),
                address_at(place.object + HEADER_BYTES));
}

struct check {
    struct change *change;
    const uint8_t *old;
    uint64_t object;
    uint64_t shape;
    int check_result;
};

static inline void check_reference(void *context, uint64_t at)
{
    struct check *check = context;
    struct change *change = check->change;
    uint64_t field = check->object + HEADER_BYTES + at;
    size_t word = (field - change->offset) / WORD;
    if (!change->masks[word])
        return;
    /* References are merged whole. */
    change->masks[word] = 0xff;
    uint64_t address = ((const word_t *)change->bytes)[word];
    uint64_t target = references_resolve_stored(address);
    if (unlikely(address && !target) && !references_may_hold(check->shape, at, address)) {
        check->check_result = references_refuse(check->object, check->shape, at, address);
        change_reject(change, check->old, word);
        return;
    }
    uint64_t former = references_resolve(((const word_t *)check->old)[word]);
    /* Even with no link to change, the store must be ordered against other ranks'. */
    changes.needs_hooks = true;
    if (former && former != target)
        references_add(LINK_CUT, former, field);
    if (target && former != target)
        references_add(LINK_ADD, target, field);
    else if (target && is_movable(target))
        references_add(LINK_TOUCH, target, 0);
}

static void reject_stray(struct check *check, uint64_t from, uint64_t to)
{
    for (uint64_t at = from; at < to; at += WORD) {
        size_t word = (at - check->change->offset) / WORD;
        if (!check->change->masks[word])
            continue;
        if (check->check_result == DSM_OK)
            check->check_result = references_refuse_stray(at);
        change_reject(check->change, check->old, word);
    }
}

/* The object's home learns who uses it. Chance picks the samples, since stores come in patterns. */
static void sample_use(uint64_t object)
{
    static uint64_t stores;
    if (rank.store.geometry.nodes > 1 && hash_u64(++stores) % STORES_A_SAMPLE == 0)
        references_add(LINK_USED, object, rank.store.geometry.node);
}

static void reject_outdated(struct check *check, uint32_t type, uint64_t from, uint64_t to)
{
    char difference[TYPE_DIFFERENCE_MAX];
    outdated_describe(type, difference, sizeof difference);
    for (uint64_t at = from; at < to; at += WORD) {
        size_t word = (at - check->change->offset) / WORD;
        if (!check->change->masks[word])
            continue;
        check->check_result =
            fail(DSM_ETYPE, "a store to %p was dropped: %s. %s", address_at(at), difference,
                 type_is_obsolete(type) ? OBSOLETE_ADVICE : TYPE_ADVICE);
        change_reject(check->change, check->old, word);
    }
}

/* Only for --check or a changed struct. The range lies within the object's own bytes. */
static __attribute__((cold)) void check_outdated_and_unlisted(struct check *check,
                                                              const struct place *place,
                                                              uint64_t from, uint64_t to)
{
    const struct change *change = check->change;
    uint64_t shape = shape_at(place);
    if (type_is_outdated(shape_type(shape)))
        reject_outdated(check, shape_type(shape), from, to);
    if (!rank.checks)
        return;
    /* A store that meets another rank's is then merged before its commit, where the race shows. */
    changes.needs_hooks = true;
    for (uint64_t at = from; at < to; at += WORD) {
        size_t word = (at - change->offset) / WORD;
        if (change->masks[word])
            warn_if_unlisted_pointer(place->object, shape, at - place->object - HEADER_BYTES,
                                     ((const word_t *)change->bytes)[word]);
    }
}

/* Checks the part of the change from `at` on that lies in one place. Returns where that ends. */
static inline uint64_t check_place(struct check *check, uint64_t at, uint64_t end)
{
    struct place place = heap_locate(&heap, at);
    uint64_t start = place.object + HEADER_BYTES;
    uint64_t until = min_u64(end, round_up(place.end, WORD));
    if (unlikely(at >= until)) {
        reject_stray(check, at, end);
        return end;
    }
    if (unlikely(!place.taken)) {
        if (!fresh_has(&place)) {
            /* Another rank's pending commit may have made an object there. */
            changes.may_be_stale |= references_resolve_latest((uintptr_t)address_at(start)) != 0;
            reject_stray(check, at, until);
            return until;
        }
        /* A new small object is committed whole. */
        if (kind_is_small(place.kind)) {
            memset(check->change->masks + (at - check->change->offset) / WORD, 0,
                   (until - at) / WORD);
            return until;
        }
    }
    if (unlikely(place.kind == BLOCK_CAR)) {
        if (references_is_old_copy(place.object)) {
            reject_stray(check, at, until);
            return until;
        }
        sample_use(place.object);
    }
    if (unlikely(at < start))
        reject_stray(check, at, min_u64(start, until));
    if (unlikely(rank.checks || outdated_may_be_met()) && until > start)
        check_outdated_and_unlisted(check, &place, max_u64(at, start), until);
    if (until > start && has_references(&place)) {
        check->object = place.object;
        check->shape = shape_at(&place);
        type_each_reference(type_at(&heap, shape_type(check->shape)), shape_count(check->shape),
                            max_u64(at, start) - start, until - start, check_reference, check);
    }
    return until;
}

static __attribute__((noinline)) int check_places(struct change *change, const uint8_t *old)
{
    struct check check = {.change = change, .old = old};
    uint64_t end = change->offset + change->length;
    for (uint64_t at = change->offset; at < end;)
        at = check_place(&check, at, end);
    return check.check_result;
}

/* A change within one small, committed object of plain bytes needs no closer look. */
int references_check(struct change *change, const uint8_t *old)
{
    if (heap.blocks[change->offset >> PARTITION_SHIFT].kind == BLOCK_PLAIN && !rank.checks &&
        !outdated_may_be_met()) {
        struct place place = heap_locate(&heap, change->offset);
        if (likely(place.taken && change->offset >= place.object + HEADER_BYTES &&
                   change->offset + change->length <= place.end))
            return DSM_OK;
    }
    return check_places(change, old);
}

static bool is_field(uint64_t offset)
{
    struct place place = heap_locate(&heap, offset);
    if (!place.taken || !place_holds(&place, offset) || !has_references(&place))
        return false;
    uint64_t shape = shape_at(&place);
    const struct type_record *type = type_at(&heap, shape_type(shape));
    uint64_t at = offset - place.object - HEADER_BYTES;
    return at < type_object_bytes(type, shape_count(shape)) && type_has_reference_at(type, at);
}

enum merging references_merging(uint64_t offset, uint64_t before, uint64_t theirs)
{
    if (!is_field(offset)) {
        if (unlikely(rank.checks))
            warn_if_same_bytes(offset, before, *(const word_t *)view_bytes(offset, ACCESS_WRITE),
                               theirs);
        return MERGE_BYTES;
    }
    /* By now either copy may be freed and its slot used again, so this errs towards a move. */
    uint64_t target = offset_of_address((const void *)theirs);
    bool may_be_copy = in_heap(target) &&
                       (is_movable(target) || was_reset_after(&rank.store, target, view.mark.seq));
    return before && may_be_copy && heap.directory->moved_seq > view.mark.seq ? MERGE_OURS
                                                                              : MERGE_NOTHING;
}

uint64_t references_plain_until(uint64_t offset)
{
    struct place place = heap_locate(&heap, offset);
    return place_holds(&place, offset) && !has_references(&place) ? round_up(place.end, WORD)
                                                                  : offset + WORD;
}

/* Into the commit, or else the draft. */
static void write_by_home(struct commit *commit, struct draft *draft)
{
    size_t ends[JOB_NODES_MAX + 1] = {0};
    uint32_t nodes = rank.store.geometry.nodes;
    /* A program that stores an address which nothing keeps alive can lose its target meanwhile. */
    for (size_t i = 0; i < pending_links.count; i++)
        ends[min_u64(home_of(&rank.store, pending_links.items[i].object), nodes - 1) + 1]++;
    for (uint32_t node = 0; node < nodes; node++)
        ends[node + 1] += ends[node];
    array_extend(&sorted_links, pending_links.count);
    for (size_t i = 0; i < pending_links.count; i++) {
        uint64_t node = min_u64(home_of(&rank.store, pending_links.items[i].object), nodes - 1);
        sorted_links.items[ends[node]++] = pending_links.items[i];
    }
    for (uint32_t node = 0; node < nodes; node++) {
        size_t start = node ? ends[node - 1] : 0;
        size_t size = (ends[node] - start) * sizeof(struct link_op);
        if (commit)
            commit_note(commit, node, sorted_links.items + start, size);
        else
            draft_note(draft, node, sorted_links.items + start, size);
    }
    array_reset(&sorted_links);
}

void references_write(struct commit *commit)
{
    if (rank.store.geometry.nodes == 1)
        commit_note(commit, 0, pending_links.items, pending_links.count * sizeof(struct link_op));
    else if (pending_links.count > 0)
        write_by_home(commit, NULL);
}

void references_draft(struct draft *draft)
{
    if (pending_links.count > 0)
        write_by_home(NULL, draft);
}

void references_forget(void)
{
    array_reset(&pending_links);
}

void references_destroy(void)
{
    array_free(&pending_links);
    array_free(&sorted_links);
}
