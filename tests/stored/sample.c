/* The jobs that make the sample heap, and the one that checks it. Every later release must pass
 * that check on the heap that an earlier one made, so what it expects may never change. */
#include "tests/support/heaps.h"
#include "tests/support/movables.h"
#include "tests/support/processes.h"

#include <stdio.h>
#include <string.h>

enum { FANS = 300, NAMES = 40, MOVABLES = 300, RING_CELLS = 50, LARGE_WORDS = 20000 };
enum { SPREAD_WORDS = 32768, MARK_STRIDE = 500, LOGGED_CELLS = 20 };
enum { LIVE_OBJECTS = 1 + FANS + 1 + NAMES + MOVABLES + 1 + 2 + 2 * RING_CELLS + LOGGED_CELLS };

static const char *name_of(char path[32], unsigned number)
{
    snprintf(path, 32, "/names/%u/%u", number % 3, number);
    return path;
}

static void mark_words(uint64_t *words, size_t count, uint64_t value)
{
    for (size_t i = 0; i < count; i += MARK_STRIDE)
        words[i] = value + i;
}

static void check_marks(const uint64_t *words, size_t count, uint64_t value)
{
    for (size_t i = 0; i < count; i++)
        CHECK_EQ(words[i], i % MARK_STRIDE ? 0 : value + i);
}

/* Each fan points into the middle of the hub, which is on the other node. */
static NOINLINE void bind_fans_and_names(void)
{
    char path[32];
    CHECK_OK(dsm_begin(DSM_IRREVOCABLE));
    struct cell *hub = MUST(dsm_lookup("/hub")), **fans = MUST(dsm_new_refs(FANS));
    for (unsigned i = 0; i < FANS; i++) {
        fans[i] = cell_new(i);
        fans[i]->other = (struct cell *)&hub->other;
    }
    CHECK_OK(dsm_bind("/fans", fans));
    for (unsigned i = 0; i < NAMES; i++)
        CHECK_OK(dsm_bind(name_of(path, i), cell_new(i)));
    CHECK_OK(dsm_commit());
}

static NOINLINE void bind_hub_and_large(void)
{
    CHECK_OK(dsm_bind("/hub", cell_new(1)));
    CHECK_OK(dsm_bind("/large", dsm_alloc(LARGE_WORDS * sizeof(uint64_t))));
    CHECK_OK(dsm_bind("/old address", dsm_alloc(sizeof(uint64_t))));
    mark_words(MUST(dsm_lookup("/large")), LARGE_WORDS, 1);
    movables_bind_sparse("/movables", MOVABLES);
    *(uint64_t *)MUST(dsm_lookup("/old address")) = hidden_address_of("/movables");
}

/* Each rank makes half of a cycle. */
static NOINLINE void bind_cycle(const char *path)
{
    struct cell *half = cells_new(RING, RING_CELLS);
    if (my_rank == 0)
        CHECK_OK(dsm_bind(path, half));
    barrier();
    if (my_rank == 1) {
        DSM_TX(0) {
            half->other = MUST(dsm_lookup(path));
            half->other->other = half;
        }
    }
    barrier();
}

/* Version 2 adds a mixed head with a tail that was migrated, and a map of its elements. */
struct tagged {
    void *tag;
};

struct entry {
    uint64_t key;
    char *text;
};

#define TAGGED DSM_TYPE_WITH(DSM_MIXED, struct tagged, tag)
enum { ENTRIES = 3, TEXT_AT = sizeof(struct tagged), KEYS = 100, KEY_BYTES = 32 };

static void convert(void *to, const void *from, size_t from_size)
{
    *(struct entry *)to = (struct entry){from_size, *(char *const *)from};
}

static size_t key_of(char key[KEY_BYTES], unsigned number)
{
    return (size_t)snprintf(key, KEY_BYTES, "%0*u", number % 10 ? 4 : 30, number);
}

static NOINLINE void bind_flexible(void)
{
    char key[KEY_BYTES];
    const dsm_type *old =
        dsm_type_define("struct entry", 8, &(struct dsm_field){"text", 0, 1}, 1, 0);
    DSM_TX(0) {
        char **words = MUST(dsm_new_flex(TAGGED, old, ENTRIES));
        words[0] = (char *)7;
        for (size_t i = 1; i <= ENTRIES; i++)
            words[i] = memcpy((char *)MUST(dsm_new_flex(TAGGED, NULL, 5)) + TEXT_AT, "text", 5);
        CHECK_OK(dsm_bind("/flexible", words));
        dsm_map *map = MUST(dsm_map_new());
        for (unsigned i = 0; i < KEYS; i++)
            CHECK_OK(dsm_map_put(map, key, key_of(key, i), &words[1 + i % ENTRIES]));
        CHECK_OK(dsm_bind("/map", map));
    }
    MUST(DSM_MIGRATE(convert, struct entry, text));
}

static NOINLINE void check_and_unbind_flexible(void)
{
    MUST(DSM_TYPE(struct entry, text));
    const struct tagged *head = MUST(dsm_lookup_as("/flexible", TAGGED));
    const struct entry *entries = (const void *)(head + 1);
    CHECK(head->tag == (void *)7);
    for (size_t i = 0; i < ENTRIES; i++)
        CHECK(entries[i].key == 8 && strcmp(entries[i].text, "text") == 0);
    char key[KEY_BYTES];
    for (unsigned i = 0; i < KEYS; i++)
        CHECK(dsm_map_get(dsm_lookup("/map"), key, key_of(key, i)) == &entries[i % ENTRIES]);
    CHECK_OK(dsm_unbind("/map"));
    CHECK_OK(dsm_unbind("/flexible"));
}

static void make_checkpoint(void)
{
    if (my_rank == 0)
        bind_flexible();
    uint64_t *spread = MUST(dsm_alloc_all(SPREAD_WORDS * sizeof *spread));
    if (my_rank == 0) {
        CHECK_OK(dsm_bind("/spread", spread));
        mark_words(spread, SPREAD_WORDS, 1);
        bind_hub_and_large();
    }
    barrier();
    if (my_rank == 1)
        bind_fans_and_names();
    bind_cycle("/cycle");
    bind_cycle("/freed in the log");
    bind_cycle("/garbage");
    if (my_rank == 0)
        compact();
    barrier();
}

static void make_log(void)
{
    if (my_rank == 0)
        wait_until_done();
    CHECK_OK(dsm_unbind("/freed in the log"));
    CHECK_OK(dsm_gc_collect());
    cells_bind("/logged", DOUBLE_RING, LOGGED_CELLS);
    DSM_TX(0) {
        mark_words(MUST(dsm_lookup("/spread")), SPREAD_WORDS, 2);
        CHECK_OK(dsm_unbind("/garbage"));
    }
    kill_nodes();
}

static NOINLINE void check_contents(void)
{
    char path[32];
    const struct cell *hub = MUST(dsm_lookup("/hub")), *cycle = MUST(dsm_lookup("/cycle"));
    struct cell *const *fans = MUST(dsm_lookup("/fans"));
    CHECK_EQ(hub->value, 1);
    for (unsigned i = 0; i < FANS; i++)
        CHECK(fans[i]->value == i && fans[i]->other == (const struct cell *)&hub->other);
    for (unsigned i = 0; i < NAMES; i++)
        CHECK_EQ(((struct cell *)MUST(dsm_lookup(name_of(path, i))))->value, i);
    check_marks(MUST(dsm_lookup("/large")), LARGE_WORDS, 1);
    check_marks(MUST(dsm_lookup("/spread")), SPREAD_WORDS, 2);
    cells_check(cycle, RING_CELLS);
    cells_check(cycle->other, RING_CELLS);
    CHECK(cycle->other != cycle && cycle->other->other == cycle);
    cells_check_bound("/logged", LOGGED_CELLS);
    movables_check("/movables", MOVABLES);
    CHECK(hidden_address_of("/movables") != *(uint64_t *)MUST(dsm_lookup("/old address")));
    CHECK(!dsm_lookup("/garbage") && !dsm_lookup("/freed in the log"));
}

/* The backpack alone keeps the hub at the end, and its fans go with new objects in their place. */
static void check_after_recovery(void)
{
    CHECK(job_passes_dsmctl_check());
    if (number_from_environment("SAMPLE_VERSION", 1) >= 2)
        check_and_unbind_flexible();
    check_contents();
    CHECK_REFUSED(!dsm_type_define("struct cell", 8, NULL, 0, 0), "struct cell");
    COLLECT(LIVE_OBJECTS);
    CHECK_LE(FANS * sizeof(uint64_t), counter("gc.backpack_bytes"));
    CHECK_OK(dsm_unbind("/hub"));
    COLLECT(LIVE_OBJECTS);
    CHECK_OK(dsm_unbind("/fans"));
    cells_bind("/new", RING, 10);
    COLLECT(LIVE_OBJECTS - FANS - 2 + 10);
    CHECK(job_passes_dsmctl_check());
}

static void check(void)
{
    CHECK_LE(1, counter("disk.replayed_bytes"));
    check_after_recovery();
}

static const struct job_case steps[] = {CASE(make_checkpoint, 2), CASE(make_log, 2), CASE(check, 1),
                                        CASE(check_after_recovery, 1)};

JOB_MAIN(steps)
