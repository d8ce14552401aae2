/* The jobs that tests/tools/reshard.sh runs on a heap with every kind of partition. SLABS says how
 * many objects of 1 KiB make up its bulk. */
#include "tests/support/heaps.h"
#include "tests/support/movables.h"
#include "tests/support/processes.h"

#include <stdio.h>
#include <stdlib.h>

/* The hub's backpack takes several segments, and those of the spokes more than one together. */
enum { FANS = 12000, SPOKES = 1500, MOVABLES = 400, RING_CELLS = 3000 };
enum { ARRAY_WORDS = 1 << 17, LARGE_WORDS = 1 << 19 };

static size_t slab_count(void)
{
    return strtoul(MUST(getenv("SLABS")), NULL, 10);
}

static uint64_t live_objects(void)
{
    return slab_count() + 1 + FANS + 1 + SPOKES + MOVABLES + 2;
}

static NOINLINE void bind_fans(void)
{
    CHECK_OK(dsm_begin(DSM_IRREVOCABLE));
    struct cell *hub = cell_new(1), **fans = MUST(dsm_new_refs(FANS));
    for (unsigned i = 0; i < FANS; i++) {
        fans[i] = cell_new(i);
        fans[i]->other = hub;
        fans[i]->next = i < SPOKES ? cell_new(i) : fans[i % SPOKES]->next;
    }
    CHECK_OK(dsm_bind("/fans", fans));
    CHECK_OK(dsm_commit());
}

static NOINLINE void bind_words(const char *path, uint64_t *words, size_t count)
{
    for (size_t i = 0; i < count; i++)
        words[i] = (uintptr_t)&words[i] / sizeof *words;
    CHECK_OK(dsm_bind(path, words));
}

static void check_words(const char *path, size_t count)
{
    const uint64_t *words = MUST(dsm_lookup(path));
    for (size_t i = 0; i < count; i++)
        if (words[i] != (uintptr_t)&words[i] / sizeof *words)
            CHECK_EQ(words[i], (uintptr_t)&words[i] / sizeof *words);
}

/* The ring is garbage that no round has seen yet. */
static void make(void)
{
    slabs_bind("/slabs", RING, slab_count());
    bind_fans();
    movables_bind_sparse("/movables", MOVABLES);
    bind_words("/array", MUST(dsm_alloc_all(ARRAY_WORDS * sizeof(uint64_t))), ARRAY_WORDS);
    bind_words("/large", MUST(dsm_alloc(LARGE_WORDS * sizeof(uint64_t))), LARGE_WORDS);
    cells_bind("/garbage", DOUBLE_RING, RING_CELLS);
    COLLECT(live_objects() + RING_CELLS);
    CHECK_OK(dsm_unbind("/garbage"));
}

static NOINLINE void check_contents(void)
{
    CHECK_OK(dsm_begin(DSM_READONLY));
    slabs_check("/slabs", slab_count());
    struct cell *const *fans = MUST(dsm_lookup("/fans"));
    for (unsigned i = 0; i < FANS; i++)
        CHECK(fans[i]->value == i && fans[i]->other->value == 1 &&
              fans[i]->next->value == i % SPOKES);
    check_words("/array", ARRAY_WORDS);
    check_words("/large", LARGE_WORDS);
    CHECK_OK(dsm_commit());
    movables_check("/movables", MOVABLES);
}

static void check(void)
{
    CHECK(job_passes_dsmctl_check());
    check_contents();
    COLLECT(live_objects());
}

/* New backpacks must not lie over old ones, and every backlink must be found again to be cut. */
static void use_up(void)
{
    compact();
    check_contents();
    bind_fans();
    COLLECT(live_objects());
    CHECK(job_passes_dsmctl_check());
    static const char *const paths[] = {"/slabs", "/fans", "/movables", "/array", "/large"};
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        CHECK_OK(dsm_unbind(paths[i]));
    COLLECT(0);
    CHECK_EQ(counter("gc.backpack_bytes"), 0);
}

static void bind_a_few(void)
{
    cells_bind(dsm_lookup("/first") ? "/second" : "/first", LIST, slab_count());
}

static const struct job_case steps[] = {CASE(bind_a_few, 1), CASE(make, 1), CASE(check, 1),
                                        CASE(use_up, 1)};

JOB_MAIN(steps)
