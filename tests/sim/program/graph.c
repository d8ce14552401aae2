#include "tests/sim/program/graph.h"

#include "dsm/rank/rank.h"
#include "gc/heap/copies.h"
#include "tests/sim/faults.h"
#include "tests/sim/program/model.h"
#include "tests/sim/program/program.h"

#include <inttypes.h>

/* Places among a rank's roots. */
enum { HERE, THERE, NEWEST, FIRST_HELD, PLACES = FIRST_HELD + HELD };
enum { WALK_STEPS_MAX = 6, EDITS_MAX = 3, CHAIN_CELLS_MAX = 3, LARGE_COUNT = 700 };
enum { RING_CELLS = 4, RING_COUNT = 7, TAIL_BYTES = sizeof(struct cell) - WORD };

/* A flexible cell has its first field in the head, and the rest in the tail's first element. */
struct cell_types {
    const dsm_type *whole;
    const dsm_type *head;
};

struct walker {
    struct cell_types fixed;
    struct cell_types movable;
    const dsm_type *tail;
    unsigned flags;
    bool stays_home; /* starts at its own cells, and does not dawdle */
    bool must_hold;
    uint64_t ids[PLACES];
    u64_array fresh_ids;
};

static struct walker walkers[RANKS_MAX];

static struct walker *this_walker(void)
{
    return &walkers[this_rank()->number];
}

static struct cell *cell_in(size_t place)
{
    return this_rank()->roots[place];
}

static void put(size_t place, struct cell *cell, uint64_t id)
{
    this_rank()->roots[place] = cell;
    this_walker()->ids[place] = id;
}

static bool is_fresh(uint64_t id)
{
    const u64_array *fresh = &this_walker()->fresh_ids;
    for (size_t i = 0; i < fresh->count; i++)
        if (fresh->items[i] == id)
            return true;
    return false;
}

static struct place locate(size_t place)
{
    const struct heap heap = heap_of(&rank.store);
    return heap_locate(&heap, offset_of_address(cell_in(place)));
}

/* A freed cell keeps its bytes for a while, so the allocation map is asked too. That lacks the
 * rank's own cells until the commits that made them are numbered. */
static void check(size_t place)
{
    const struct walker *walker = this_walker();
    const struct heap heap = heap_of(&rank.store);
    uint64_t id = walker->ids[place];
    struct place found = locate(place);
    bool is_whole = (is_fresh(id) || found.taken || model_is_own_and_live(id, cell_in(place))) &&
                    load_word(&cell_in(place)->id, walker->flags) == id;
    events[EVENT_OLD_COPIES_READ] += is_old_copy(&heap, &found);
    if (!is_whole)
        end_if_banned();
    REQUIRE(is_whole, "collector safety: cell %" PRIu64 " was freed while this rank could reach it",
            id);
}

static void walk(size_t place)
{
    const struct walker *walker = this_walker();
    const struct held_cell *held = model_held_cell(random_below(HELD));
    if (held->address && one_in(3)) {
        put(place, held->address, held->id);
    } else {
        struct cell *named = model_named_cell(walker->stays_home ? this_rank()->number
                                                                 : random_below(scenario.ranks));
        put(place, named, load_word(&named->id, walker->flags));
    }
    for (uint64_t steps = random_below(WALK_STEPS_MAX); check(place), steps > 0; steps--) {
        size_t field = random_below(FIELDS);
        struct cell *next;
        if (!walker->stays_home)
            dawdle();
        uint64_t stamp = load_word(&cell_in(place)->stamps[field], walker->flags);
        shared_load(&next, &cell_in(place)->refs[field], sizeof(void *), walker->flags);
        next = (struct cell *)((uintptr_t)next - stamp_depth(stamp));
        REQUIRE(!next == !stamp_id(stamp), "a torn snapshot: a field and its stamp disagree");
        if (next)
            put(place, next, stamp_id(stamp));
    }
}

/* Makes a field of the cell in one place refer to the cell in another, or to none. */
static void link_cells(size_t from, size_t field, size_t to)
{
    const struct walker *walker = this_walker();
    struct cell *holder = cell_in(from);
    struct cell *target = to < PLACES ? cell_in(to) : NULL;
    uint64_t stamp =
        next_stamp(load_word(&holder->stamps[field], walker->flags), target ? walker->ids[to] : 0);
    uintptr_t inside = (uintptr_t)target + stamp_depth(stamp);
    shared_store(&holder->refs[field], &inside, sizeof inside, walker->flags);
    store_word(&holder->stamps[field], stamp, walker->flags);
    model_store(walker->ids[from], field, stamp);
}

static void make_cells(size_t place, struct cell_types types, size_t count, bool is_flexible)
{
    struct walker *walker = this_walker();
    /* Either way it takes as many bytes, or a few more. */
    size_t tails = (count * sizeof(struct cell) - WORD + TAIL_BYTES - 1) / TAIL_BYTES;
    struct cell *cell = must_have(is_flexible ? dsm_new_flex(types.head, walker->tail, tails)
                                              : dsm_new(types.whole, count));
    put(place, cell, model_add_cell(cell));
    *array_push(&walker->fresh_ids) = walker->ids[place];
    store_word(&cell->id, walker->ids[place], walker->flags);
}

/* Each size has partitions of its own. */
static void make_cell(size_t place)
{
    const struct walker *walker = this_walker();
    size_t count = one_in(24) ? LARGE_COUNT : one_in(6) ? 2 + random_below(3) : 1;
    bool moves = random_below(4) < scenario.movable_quarters;
    make_cells(place, moves ? walker->movable : walker->fixed, count, one_in(3));
}

/* The chain may lead back to where it starts, or on to THERE. */
static void grow_chain(void)
{
    struct walker *walker = this_walker();
    if (one_in(2))
        put(THERE, cell_in(HERE), walker->ids[HERE]);
    for (uint64_t cells = 1 + random_below(CHAIN_CELLS_MAX); cells > 0; cells--) {
        make_cell(NEWEST);
        link_cells(HERE, random_below(FIELDS), NEWEST);
        put(HERE, cell_in(NEWEST), walker->ids[NEWEST]);
        if (one_in(2))
            link_cells(HERE, random_below(FIELDS), THERE);
    }
}

static void start_at_own_name(void)
{
    struct cell *named = model_named_cell(this_rank()->number);
    put(HERE, named, load_word(&named->id, this_walker()->flags));
}

static void hang_ring(void)
{
    struct walker *walker = this_walker();
    start_at_own_name();
    make_cells(THERE, walker->movable, RING_COUNT, false);
    link_cells(HERE, 0, THERE);
    put(HERE, cell_in(THERE), walker->ids[THERE]);
    for (int i = 1; i < RING_CELLS; i++) {
        make_cells(NEWEST, walker->movable, RING_COUNT, false);
        link_cells(HERE, 0, NEWEST);
        put(HERE, cell_in(NEWEST), walker->ids[NEWEST]);
    }
    link_cells(HERE, 0, THERE);
}

static void cut_ring(void)
{
    start_at_own_name();
    link_cells(HERE, 0, PLACES);
}

static void edit_at_random(void)
{
    walk(HERE);
    walk(THERE);
    /* A store that no other rank needs, for false sharing. */
    if (locate(THERE).kind == BLOCK_CAR)
        store_word(&cell_in(THERE)->commits, random_below(NEVER), this_walker()->flags);
    if (one_in(2))
        grow_chain();
    else
        link_cells(HERE, random_below(FIELDS), one_in(3) ? PLACES : THERE);
}

static void must_pin(int result)
{
    if (result < 0)
        end_if_banned();
    must(result);
}

/* Only its pin keeps a movable cell. */
static void hold_at(size_t index, struct held_cell cell)
{
    struct held_cell old = *model_held_cell(index);
    *model_held_cell(index) = cell;
    put(FIRST_HELD + index, cell.is_pinned ? NULL : cell.address, cell.id);
    events[EVENT_PINS] += cell.is_pinned;
    if (old.is_pinned)
        must_pin(dsm_unpin(old.address));
}

static void hold(struct held_cell cell)
{
    hold_at(random_below(HELD), cell);
}

static int attempt(void (*edit)(void), bool aborts)
{
    struct walker *walker = this_walker();
    bool writes = edit != NULL;
    must(dsm_begin(walker->flags));
    /* With no address in hand, only the horizon protects what the snapshot holds. */
    if (!writes && !walker->stays_home && one_in(2))
        sleep_for(random_below(scenario.dawdle_ns_max));
    walk(HERE);
    for (uint64_t edits = writes ? 1 + random_below(EDITS_MAX) : 0; edits > 0; edits--)
        edit();
    if (writes) {
        uint64_t *commits = &model_named_cell(this_rank()->number)->commits;
        store_word(commits, load_word(commits, walker->flags) + 1, walker->flags);
        model_count_commit();
    }
    bool moves = locate(HERE).kind == BLOCK_CAR;
    bool holds = walker->must_hold || one_in(walker->stays_home ? 16 : 3);
    if (holds && moves && writes)
        must_pin(dsm_pin(cell_in(HERE)));
    if (writes && !walker->stays_home)
        faults_tempt_stop();
    bool was_banned = is_banned(this_rank());
    int result = must(aborts ? dsm_abort() : dsm_commit());
    bool committed = writes && !aborts && result == DSM_OK;
    REQUIRE(!was_banned || !committed, "is banned, and commits");
    model_end_attempt(committed, !(walker->flags & DSM_NOSYNC));
    if (holds && (committed || (!moves && !is_fresh(walker->ids[HERE]))))
        hold((struct held_cell){cell_in(HERE), walker->ids[HERE], moves});
    for (size_t place = 0; place < FIRST_HELD; place++)
        put(place, NULL, 0);
    walker->fresh_ids.count = 0;
    return result;
}

void graph_operate(void)
{
    bool writes = !one_in(3);
    bool aborts = one_in(16);
    this_walker()->flags = (writes ? 0 : DSM_READONLY) | (one_in(2) ? DSM_DECLARED : 0);
    this_walker()->flags |= writes && one_in(2) ? DSM_NOSYNC : 0;
    while (attempt(writes ? edit_at_random : NULL, aborts) == DSM_RETRY)
        ;
    if (one_in(6))
        hold((struct held_cell){0});
}

void graph_pack_ring(void)
{
    this_walker()->flags = DSM_NOSYNC;
    while (attempt(hang_ring, false) == DSM_RETRY)
        ;
    must(dsm_gc_compact());
    while (attempt(cut_ring, false) == DSM_RETRY)
        ;
}

static void commit_at_home(void (*edit)(void))
{
    struct walker *walker = this_walker();
    walker->stays_home = true;
    walker->flags = (edit ? 0 : DSM_READONLY) | seed_access();
    while (attempt(edit, false) == DSM_RETRY)
        ;
    walker->stays_home = false;
}

void graph_operate_at_home(void)
{
    commit_at_home(one_in(4) ? NULL : edit_at_random);
}

static void make_loose_cell(void)
{
    make_cell(HERE);
}

static void link_held_cells(void)
{
    start_at_own_name();
    for (size_t i = 0; i < HELD; i++) {
        put(THERE, model_held_cell(i)->address, model_held_cell(i)->id);
        if (cell_in(THERE))
            link_cells(HERE, i % FIELDS, THERE);
    }
}

void graph_hand_over(void)
{
    this_walker()->must_hold = true;
    commit_at_home(make_loose_cell);
    this_walker()->must_hold = false;
    sleep_for(random_duration(2 * scenario.collector_wait_ns));
    graph_operate_at_home();
    commit_at_home(link_held_cells);
    for (size_t i = 0; i < HELD; i++)
        hold_at(i, (struct held_cell){0});
    sleep_for(random_duration(4 * scenario.collector_wait_ns));
    commit_at_home(NULL);
}

static const dsm_type *define_type(const char *name, size_t size, size_t fields, unsigned flags)
{
    const struct dsm_field refs = {"refs", 0, fields};
    return must_have((void *)dsm_type_define(name, size, &refs, 1, flags | DSM_MIXED));
}

void graph_join(void)
{
    struct walker *walker = this_walker();
    *walker = (struct walker){0};
    walker->fixed.whole = define_type("cell", sizeof(struct cell), FIELDS, 0);
    walker->fixed.head = define_type("cell head", WORD, 1, 0);
    walker->tail = define_type("cell tail", TAIL_BYTES, FIELDS - 1, 0);
    if (!scenario.movable_quarters)
        return;
    walker->movable.whole = define_type("movable cell", sizeof(struct cell), FIELDS, DSM_MOVABLE);
    walker->movable.head = define_type("movable cell head", WORD, 1, DSM_MOVABLE);
}

void graph_set_up(void)
{
    struct cell *cell = keep("cells", this_rank()->number, dsm_new(this_walker()->fixed.whole, 1));
    uint64_t id = model_add_cell(NULL);
    do {
        must(dsm_begin(0));
        store_word(&cell->id, id, 0);
    } while (must(dsm_commit()) == DSM_RETRY);
    model_name_cell(cell, id);
}
