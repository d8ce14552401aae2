/* The collector, the mover and dsmctl beside commits that are still pending. */
#include "tests/support/leases.h"
#include "tests/support/maps.h"
#include "tests/support/movables.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

enum { HOLDER = 1 };

static struct cell *anchor;

static void share_anchor(void)
{
    use_leases(DSM_DECLARED);
    anchor = share_from(HOLDER, my_rank == HOLDER ? cell_new(0) : NULL);
    barrier();
    leased_word = &anchor->value;
}

static NOINLINE void bind_target(void)
{
    cells_bind("/target", RING, 5);
    board->addresses[0] = MUST(dsm_lookup("/target"));
}

static NOINLINE void link_target(void)
{
    DSM_TX(DSM_DECLARED)
        DSM_SET(anchor->next, (struct cell *)board->addresses[0]);
}

static NOINLINE void link_new_cell(void)
{
    DSM_TX(DSM_DECLARED)
        DSM_SET(anchor->other, cell_new(1));
}

static NOINLINE void drop_links(void)
{
    DSM_TX(DSM_DECLARED) {
        DSM_SET(anchor->next, NULL);
        DSM_SET(anchor->other, NULL);
    }
}

static NOINLINE void check_links(void)
{
    cells_check(anchor->next, 5);
    cells_check(anchor->other, 1);
}

/* Rank 0 acts while the holder's last step is pending. */
static void beside_pending_commit(void (*step)(void), void (*act)(void))
{
    if (my_rank == HOLDER) {
        earn("lease.commits", link_new_cell);
        stop_own_node();
        step_leased(link_new_cell);
        step_leased(step);
    }
    scrub_stack();
    meet();
    if (my_rank == HOLDER)
        resume_nodes();
    if (my_rank == 0)
        act();
    meet();
}

static void unbind_target_and_collect(void)
{
    CHECK_OK(dsm_unbind("/target"));
    COLLECT(1 + 5 + 1);
}

static void collect_all_but_the_anchor(void)
{
    COLLECT(1);
}

static void collector_follows_pending_references(void)
{
    share_anchor();
    if (my_rank == 0)
        bind_target();
    barrier();
    beside_pending_commit(link_target, unbind_target_and_collect);
    barrier();
    check_links();
    barrier();
    beside_pending_commit(drop_links, collect_all_but_the_anchor);
}

static void link_and_post_new_cell(void)
{
    DSM_TX(DSM_DECLARED) {
        board->addresses[0] = cell_new(1);
        DSM_SET(anchor->next, (struct cell *)board->addresses[0]);
    }
}

static void show_posted_cell(void)
{
    char dsmctl[PATH_MAX], address[32];
    build_tree_path(dsmctl, sizeof dsmctl, "bin/dsmctl");
    snprintf(address, sizeof address, "%p", board->addresses[0]);
    CHECK(
        run_quietly((const char *[]){dsmctl, "show", "--job", getenv("TXDSM_JOB"), address, NULL}));
    CHECK(job_passes_dsmctl_check());
}

static void dsmctl_finds_an_object_of_a_pending_commit(void)
{
    share_anchor();
    beside_pending_commit(link_and_post_new_cell, show_posted_cell);
}

static void collection_calls_no_lease_back(void)
{
    share_anchor();
    if (my_rank == HOLDER)
        earn("lease.commits", link_new_cell);
    uint64_t callbacks = counter("lease.callbacks");
    for (unsigned round = 0; round < 5; round++) {
        meet();
        if (my_rank == 0)
            COLLECT(2);
        meet();
        for (unsigned i = 0; my_rank == HOLDER && i < 20; i++)
            step_leased(link_new_cell);
        scrub_stack();
    }
    CHECK_EQ(counter("lease.callbacks") - callbacks, 0);
    barrier();
}

enum { MOVABLES = 500, BUMP = 1 << 20 };

static NOINLINE void bump_a_movable(void)
{
    uint64_t place = random_below(8);
    DSM_TX(DSM_DECLARED) {
        struct cell *cell = DSM_GET(anchor->next);
        for (uint64_t i = 0; i < place; i++)
            cell = DSM_GET(cell->next);
        DSM_SET(cell->value, DSM_GET(cell->value) + BUMP);
    }
    steps_made++;
}

static NOINLINE void link_movables(void)
{
    movables_bind_sparse("/movables", MOVABLES);
    DSM_TX(0)
        anchor->next = dsm_lookup("/movables");
}

static NOINLINE void take_bumps_back(void)
{
    uint64_t bumps = 0;
    DSM_TX(0) {
        bumps = 0;
        for (struct cell *cell = anchor->next; cell; cell = cell->next) {
            bumps += cell->value / BUMP;
            cell->value %= BUMP;
        }
    }
    CHECK_EQ(bumps, steps_made);
}

static void move_loses_no_pending_commit(void)
{
    share_anchor();
    if (my_rank == HOLDER) {
        link_movables();
        earn("lease.commits", bump_a_movable);
    }
    meet();
    if (my_rank == 0) {
        compact();
        EVENTUALLY(counter("gc.moved") >= MOVABLES / 2);
        board->done = true;
    }
    if (my_rank == HOLDER) {
        while (!board->done) {
            for (unsigned i = 0; i < 100; i++)
                bump_a_movable();
            scrub_stack();
            sleep_ms(1);
        }
        earn("lease.commits", bump_a_movable);
        CHECK_LE(1, counter("lease.callbacks"));
        take_bumps_back();
    }
    barrier();
    movables_check("/movables", MOVABLES);
}

enum { BY_THE_HOLDER, BY_ANOTHER };

static NOINLINE void fill_most_of_the_heap(struct cell *owner)
{
    /* In slots of 32 KiB, they take 10 of the heap's 16 MiB. */
    enum { OBJECTS = 320, CELLS_AN_OBJECT = 1300 };
    for (size_t i = 0; i < OBJECTS; i++) {
        DSM_TX(DSM_DECLARED) {
            struct cell *cells = MUST(dsm_new(DSM_TYPE(struct cell, next, other), CELLS_AN_OBJECT));
            cells->next = DSM_GET(owner->next);
            DSM_SET(owner->next, cells);
        }
    }
}

static void heap_dropped_under_lease_is_free_at_once(void)
{
    share_anchor();
    struct cell *own = cell_new(0);
    if (my_rank == HOLDER) {
        fill_most_of_the_heap(anchor);
        earn("lease.commits", add_one);
        step_leased(drop_links);
        scrub_stack();
    }
    if (variant == BY_ANOTHER)
        meet();
    if (my_rank == (variant == BY_ANOTHER ? 0 : HOLDER))
        fill_most_of_the_heap(own);
    barrier();
}

enum { IS_LINKED, IS_STORED_TO, IS_READ };

static void use_posted_cell(void)
{
    struct cell *posted = board->addresses[0];
    struct cell *own = board->addresses[1];
    DSM_TX(DSM_DECLARED) {
        if (variant == IS_LINKED)
            DSM_SET(own->next, posted);
        else if (variant == IS_STORED_TO)
            DSM_SET(posted->other, own);
        else
            DSM_SET(own->value, DSM_GET(posted->value) + 1);
    }
    DSM_TX(DSM_DECLARED | DSM_READONLY | DSM_LATEST)
        CHECK(variant == IS_LINKED      ? DSM_GET(own->next) == posted
              : variant == IS_STORED_TO ? DSM_GET(posted->other) == own
                                        : DSM_GET(own->value) == DSM_GET(posted->value) + 1);
}

/* A program may pass an address by its own means, as by MPI. */
static void address_outruns_its_pending_commit(void)
{
    share_anchor();
    if (my_rank == 0) {
        board->addresses[1] = cell_new(0);
        CHECK_OK(dsm_pin(board->addresses[1]));
    }
    barrier();
    beside_pending_commit(link_and_post_new_cell, use_posted_cell);
}

static NOINLINE void link_and_post_new_map(void)
{
    DSM_TX(DSM_DECLARED) {
        dsm_map *map = MUST(dsm_map_new());
        CHECK_OK(map_put(map, 1, anchor));
        DSM_SET(anchor->next, (struct cell *)map);
        board->addresses[0] = map;
    }
}

static void use_posted_map(void)
{
    CHECK(map_get(board->addresses[0], 1) == anchor);
}

static void map_outruns_its_pending_commit(void)
{
    share_anchor();
    if (my_rank == HOLDER)
        earn("lease.commits", link_and_post_new_map);
    beside_pending_commit(link_and_post_new_map, use_posted_map);
}

static const struct job_case cases[] = {
    CASE(map_outruns_its_pending_commit, 2, UP_TO_2_NODES),
    VARIANT(address_outruns_its_pending_commit, IS_LINKED, 2, UP_TO_2_NODES),
    VARIANT(address_outruns_its_pending_commit, IS_STORED_TO, 2, UP_TO_2_NODES),
    VARIANT(address_outruns_its_pending_commit, IS_READ, 2, UP_TO_2_NODES),
    CASE(collector_follows_pending_references, 3, UP_TO_3_NODES),
    CASE(dsmctl_finds_an_object_of_a_pending_commit, 2, UP_TO_2_NODES),
    CASE(collection_calls_no_lease_back, 2, UP_TO_2_NODES),
    CASE(move_loses_no_pending_commit, 3, UP_TO_3_NODES),
    VARIANT(heap_dropped_under_lease_is_free_at_once, BY_THE_HOLDER, 2, UP_TO_2_NODES,
            .options = "--heap-size 16M"),
    VARIANT(heap_dropped_under_lease_is_free_at_once, BY_ANOTHER, 2, UP_TO_2_NODES,
            .options = "--heap-size 16M"),
};

JOB_MAIN(cases)
