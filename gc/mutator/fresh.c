#include "gc/mutator/fresh.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/view/fetch.h"
#include "gc/heap/blocks.h"
#include "gc/heap/types.h"
#include "gc/mutator/references.h"
#include "gc/mutator/warnings.h"

struct fresh fresh;

int fresh_create(void)
{
    fresh.place_of_block = sparse_reserve(heap.block_count * sizeof(uint32_t), "the allocator");
    return fresh.place_of_block ? DSM_OK : DSM_ENOMEM;
}

void fresh_destroy(void)
{
    sparse_release(fresh.place_of_block, heap.block_count * sizeof(uint32_t));
    array_free(&fresh.runs);
    array_free(&fresh.blocks);
    fresh.place_of_block = NULL;
}

void fresh_add_block(uint64_t block)
{
    ASSERT(block < heap.block_count);
    *array_push(&fresh.blocks) = (struct fresh_block){.block = block};
    fresh.place_of_block[block] = (uint32_t)fresh.blocks.count;
    changes.needs_hooks = true;
}

struct scan {
    uint64_t object;
    uint64_t shape;
    const word_t *words; /* NULL if it crosses pages */
    int check_result;
};

static inline uint64_t word_of(const struct scan *scan, uint64_t at)
{
    return likely(scan->words) ? scan->words[at / WORD] : view_published_word(scan->object + at);
}

static inline void link_reference(void *context, uint64_t at)
{
    struct scan *scan = context;
    uint64_t address = word_of(scan, HEADER_BYTES + at);
    if (address == 0)
        return;
    uint64_t target = references_resolve_stored(address);
    if (likely(target))
        references_add(LINK_ADD, target, scan->object + HEADER_BYTES + at);
    else if (!references_may_hold(scan->shape, at, address))
        scan->check_result = references_refuse(scan->object, scan->shape, at, address);
}

/* The fields of a large object are found by comparing its pages, most of which stay untouched. */
static int prepare_run(const struct fresh_run *run)
{
    const struct type_record *type = type_at(&heap, shape_type(run->shape));
    uint64_t bytes = run->stride ? run->stride : HEADER_BYTES;
    struct scan scan = {.object = run->object, .shape = run->shape};
    if (type_is_obsolete(shape_type(run->shape)))
        return obsolete_refuse_new(shape_type(run->shape));
    changes_add_fresh(run->object, bytes * run->count);
    for (uint32_t i = 0; i < run->count && scan.check_result == DSM_OK; i++, scan.object += bytes) {
        uint64_t within = within_page(scan.object);
        scan.words =
            within + bytes <= view.page_bytes
                ? (const word_t *)(shadow_bytes(&view.pages[page_at(scan.object)]) + within)
                : NULL;
        if (unlikely((word_of(&scan, 0) ^ run->shape) | word_of(&scan, 8) | word_of(&scan, 16) |
                     word_of(&scan, 24)))
            return references_refuse_stray(scan.object);
        type_each_reference(type, shape_count(run->shape), 0, bytes - HEADER_BYTES, link_reference,
                            &scan);
        for (uint64_t at = HEADER_BYTES; unlikely(rank.checks) && at < bytes; at += WORD)
            warn_if_unlisted_pointer(scan.object, run->shape, at - HEADER_BYTES,
                                     word_of(&scan, at));
    }
    return scan.check_result;
}

/* Asks for a huge page as a growing heap comes to one, before the node has touched it. With several
 * nodes, this node must have claimed a good part of it. */
static void make_home_huge(uint64_t block)
{
    enum { REGION_BLOCKS = HUGE_PAGE_BYTES / PARTITION_BYTES };
    if (block % REGION_BLOCKS != 0 || block < 2 * (uint64_t)REGION_BLOCKS ||
        heap.blocks[block].objects > 0)
        return;
    bool is_ours = true;
    for (uint64_t i = block; rank.store.geometry.nodes > 1 && i < block + REGION_BLOCKS / 4; i++)
        is_ours = is_ours && is_home(&rank.store, i << PARTITION_SHIFT);
    if (is_ours && kind_is_small(heap.blocks[block].kind))
        store_make_huge(&rank.store, rank.store.home_pages + (block << PARTITION_SHIFT));
}

/* The node applies an operation in one step, and may be the first to touch these pages. */
#define NOTED_BYTES_MAX (16 * KIB)

int fresh_prepare(void)
{
    for (size_t i = 0; i < fresh.blocks.count; i++)
        make_home_huge(fresh.blocks.items[i].block);
    for (size_t i = 0; i < fresh.runs.count; i++) {
        const struct fresh_run *run = &fresh.runs.items[i];
        uint64_t most = max_u64(NOTED_BYTES_MAX / max_u64(run->stride, 1), 1);
        for (uint64_t done = 0; done < run->count; done += most)
            *array_push(&pending_links) =
                link_op_new(run->object + done * run->stride,
                            (uint32_t)min_u64(most, run->count - done), run->stride);
    }
    int result = DSM_OK;
    for (size_t i = 0; i < fresh.runs.count && result == DSM_OK; i++)
        result = prepare_run(&fresh.runs.items[i]);
    return result;
}

void fresh_write(struct commit *commit)
{
    if (fresh.blocks.count > 0)
        heap_take_slots(&heap, commit, fresh.blocks.items, fresh.blocks.count);
}

void fresh_draft(struct draft *draft)
{
    for (size_t i = 0; i < fresh.runs.count && !draft->is_too_large; i++) {
        const struct slot_run run = {fresh.runs.items[i].object & ENTRY_OFFSET_MASK,
                                     (uint16_t)fresh.runs.items[i].count};
        draft_operation(draft, &(struct operation){OPERATION_TAKE_SLOTS, sizeof run, &run});
    }
}

void fresh_forget(void)
{
    for (size_t i = 0; i < fresh.blocks.count; i++)
        fresh.place_of_block[fresh.blocks.items[i].block] = 0;
    array_reset(&fresh.blocks);
    array_reset(&fresh.runs);
}

struct root_scan {
    uint64_t object;
    void (*keep)(uint64_t offset);
};

static inline void keep_reference(void *context, uint64_t at)
{
    const struct root_scan *scan = context;
    uint64_t address = *(const word_t *)view_bytes(scan->object + HEADER_BYTES + at, ACCESS_READ);
    uint64_t offset = offset_of_address((const void *)address);
    if (in_heap(offset))
        scan->keep(offset);
}

/* A compare would miss a field that holds what the slot held in its earlier life. */
void fresh_roots(void (*keep)(uint64_t offset))
{
    for (size_t i = 0; i < fresh.runs.count; i++) {
        const struct fresh_run *run = &fresh.runs.items[i];
        const struct type_record *type = type_at(&heap, shape_type(run->shape));
        struct root_scan scan = {run->object, keep};
        for (uint32_t j = 0; run->stride && j < run->count; j++, scan.object += run->stride)
            type_each_reference(type, shape_count(run->shape), 0, run->stride - HEADER_BYTES,
                                keep_reference, &scan);
    }
}
