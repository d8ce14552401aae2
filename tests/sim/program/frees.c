#include "tests/sim/program/frees.h"

#include "dsm/rank/rank.h"
#include "gc/heap/blocks.h"
#include "gc/heap/copies.h"
#include "tests/sim/machine/cluster.h"

#include <inttypes.h>
#include <string.h>

struct watch {
    uint64_t offset;
    const struct sim_rank *author;
    bool is_forbidden;
    bool was_freed;
};

static struct {
    ARRAY(struct watch) watches;
} board;

void frees_begin_run(void)
{
    memset(&board, 0, sizeof board);
}

size_t frees_watch(const void *object)
{
    *array_push(&board.watches) =
        (struct watch){.offset = offset_of_address(object), .author = this_rank()};
    return board.watches.count - 1;
}

void frees_forbid(size_t watch, bool is_forbidden)
{
    board.watches.items[watch].is_forbidden = is_forbidden;
}

bool frees_has_seen(size_t watch)
{
    return board.watches.items[watch].was_freed;
}

bool frees_is_own_and_live(size_t watch, const void *object)
{
    const struct watch *about = &board.watches.items[watch];
    return about->author == this_rank() && about->offset == offset_of_address(object) &&
           !about->was_freed;
}

/* Without `slots`, all that the blocks hold. */
static void see_freed(const struct heap *heap, uint64_t first, uint64_t count,
                      const struct slot_bits *slots)
{
    for (size_t i = 0; i < board.watches.count; i++) {
        struct watch *watch = &board.watches.items[i];
        if (watch->was_freed || (watch->offset >> PARTITION_SHIFT) - first >= count)
            continue;
        uint32_t slot = slots ? heap_locate(heap, watch->offset).slot : 0;
        watch->was_freed = !slots || (slots->words[slot / 64] >> slot % 64 & 1);
        REQUIRE(!watch->was_freed || !watch->is_forbidden,
                "collector safety: frees the object at %#" PRIx64
                ", which a commit that returned has linked",
                watch->offset);
    }
}

WRAPPED(copies_remove);
uint64_t __wrap_copies_remove(const struct heap *heap, struct commit *commit, uint64_t block,
                              const struct slot_bits *dead)
{
    see_freed(heap, block, 1, dead);
    return __real_copies_remove(heap, commit, block, dead);
}

WRAPPED(blocks_release);
void __wrap_blocks_release(const struct heap *heap, struct commit *commit, uint64_t first,
                           uint64_t count)
{
    see_freed(heap, first, count, NULL);
    __real_blocks_release(heap, commit, first, count);
}
