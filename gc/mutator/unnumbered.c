#include "gc/mutator/unnumbered.h"

#include "dsm/rank/lease/lease.h"
#include "gc/mutator/fresh.h"

int unnumbered_create(void)
{
    if (!lease.is_possible)
        return DSM_OK;
    heap.unnumbered = sparse_reserve(heap.block_count * sizeof *heap.unnumbered, "the allocator");
    return heap.unnumbered ? DSM_OK : DSM_ENOMEM;
}

void unnumbered_destroy(void)
{
    sparse_release(heap.unnumbered, heap.block_count * sizeof *heap.unnumbered);
    heap.unnumbered = NULL;
}

void unnumbered_add_fresh(void)
{
    for (size_t i = 0; i < fresh.blocks.count; i++) {
        const struct fresh_block *entry = &fresh.blocks.items[i];
        struct slot_bits *slots = &heap.unnumbered[entry->block];
        for (size_t word = 0; word < SLOT_WORDS; word++)
            slots->words[word] |= entry->slots.words[word];
        slots->pending.is_any = true;
        slots->pending.position = lease.sealed;
    }
}

bool unnumbered_try_forget(uint64_t block)
{
    if (!heap.unnumbered || !heap.unnumbered[block].pending.is_any)
        return true;
    if (!lease_is_numbered(heap.unnumbered[block].pending.position))
        return false;
    heap.unnumbered[block] = (struct slot_bits){0};
    return true;
}
