#include "tests/sim/program/ballast.h"

#include "dsm/rank/rank.h"
#include "gc/heap/map.h"
#include "tests/sim/faults.h"
#include "tests/sim/program/program.h"
#include "tests/sim/program/runs.h"

#include <string.h>

enum { LOADS_MAX = 16, LOAD_BYTES_MAX = 4 << 20, LOAD_BYTES_MIN = 4 << 10, SHRINKING = 8 };
enum { ROOT = ROOTS_MAX - 1, LATER_BYTES = 256 << 10, FLAGS = DSM_DECLARED };

static uint64_t tag_of(size_t index)
{
    return (uint64_t)(this_rank()->number + 1) * LOADS_MAX + index;
}

/* A banned rank has no roots, so anything may have become of its objects. */
static void require_whole(bool is_whole)
{
    REQUIRE(is_whole || is_banned(this_rank()), "a full heap gives out memory that is in use");
}

bool ballast_has_refused(void)
{
    return strstr(dsm_last_error(), "Give a larger --heap-size") ||
           strstr(dsm_last_error(), "the heap is full");
}

/* Returns whether the heap had room. */
static bool add_load(uint64_t **loads, size_t index, size_t size)
{
    do {
        must(dsm_begin(FLAGS));
        uint64_t *load = dsm_alloc(size);
        if (!load && !ballast_has_refused())
            must_have(load);
        if (!load) {
            events[EVENT_FULL_HEAPS]++;
            must(dsm_abort());
            return false;
        }
        require_whole(load_word(load, FLAGS) == 0);
        store_word(load, tag_of(index), FLAGS);
        shared_store(&loads[index], &load, sizeof load, FLAGS);
    } while (must(dsm_commit()) == DSM_RETRY);
    REQUIRE(heap_of(&rank.store).directory->charged_bytes <= SMALL_HEAP_SIZE,
            "the heap is larger than its bound");
    return true;
}

static void check_loads(uint64_t **loads, size_t count)
{
    must(dsm_begin(FLAGS | DSM_READONLY));
    for (size_t i = 0; i < count; i++) {
        uint64_t *load;
        shared_load(&load, &loads[i], sizeof load, FLAGS);
        require_whole(load && load_word(load, FLAGS) == tag_of(i));
    }
    must(dsm_commit());
}

void ballast_fill_heap(void)
{
    uint64_t **loads = this_rank()->roots[ROOT] = must_have(dsm_new_refs(LOADS_MAX));
    must(dsm_barrier());
    size_t count = 0;
    for (size_t size = LOAD_BYTES_MAX; size >= LOAD_BYTES_MIN && count < LOADS_MAX;) {
        if (add_load(loads, count, size))
            count++;
        else
            size /= SHRINKING;
        if (one_in(4))
            faults_tempt();
    }
    if (scenario.is_leased)
        runs_allocate_in_full_heap();
    check_loads(loads, count);
    this_rank()->roots[ROOT] = NULL;
    must(dsm_barrier());
    must_have(dsm_alloc(LATER_BYTES));
}
