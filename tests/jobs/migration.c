/* DSM_MIGRATE within one job. A type's name is its text, so a typedef in a block lets this program
 * have both layouts. tests/tools/migration.sh has several programs, and crashes. */
#include "tests/support/movables.h"
#include "tests/support/processes.h"

#include <signal.h>
#include <stdio.h>
#include <string.h>

struct narrow {
    struct narrow *next;
    void *other;
    uint64_t id;
};

struct wide {
    uint64_t id;
    uint64_t double_id;
    struct cell *note;
    void *other;
    struct wide *next;
    uint64_t unused[4];
};

static uint64_t conversions;

static void widen(void *to, const void *from, size_t from_size)
{
    const struct narrow *old = from;
    CHECK_EQ(from_size, sizeof *old);
    check_bytes(to, sizeof(struct wide), 0);
    *(struct wide *)to = (struct wide){.id = old->id,
                                       .double_id = 2 * old->id,
                                       .other = old->other,
                                       .next = (struct wide *)old->next};
    conversions++;
}

static void widen_with_note(void *to, const void *from, size_t from_size)
{
    widen(to, from, from_size);
    struct wide *wide = to;
    wide->note = cell_new(wide->id);
    wide->note->other = (struct cell *)from;
}

static void shrink(void *to, const void *from, size_t from_size)
{
    const struct wide *old = from;
    CHECK_EQ(from_size, sizeof *old);
    *(struct narrow *)to = (struct narrow){(struct narrow *)old->next, old->other, old->id};
}

static const dsm_type *narrow_type(void)
{
    typedef struct narrow item;
    return DSM_TYPE(item, next, other);
}

static const dsm_type *to_wide(dsm_convert *convert)
{
    typedef struct wide item;
    return DSM_MIGRATE(convert, item, note, other, next);
}

static const dsm_type *to_narrow(void)
{
    typedef struct narrow item;
    return DSM_MIGRATE(shrink, item, next, other);
}

static NOINLINE void bind_ring(const char *path, const dsm_type *type, size_t length)
{
    DSM_TX(DSM_IRREVOCABLE) {
        struct narrow *first = MUST(dsm_new(type, 1)), *last = first;
        for (uint64_t id = 0; id < length; id++, last = last->next)
            *last = (struct narrow){id + 1 < length ? MUST(dsm_new(type, 1)) : first, last, id};
        CHECK_OK(dsm_bind(path, first));
    }
}

static NOINLINE void check_narrow_ring(const char *path, size_t length)
{
    DSM_TX(DSM_READONLY) {
        const struct narrow *first = MUST(dsm_lookup_as(path, narrow_type())), *item = first;
        for (uint64_t id = 0; id < length; id++, item = item->next)
            CHECK(item->id == id && item->other == item);
        CHECK(item == first);
    }
}

static NOINLINE void check_wide_ring(const char *path, const dsm_type *type, size_t length)
{
    DSM_TX(DSM_READONLY) {
        const struct wide *first = MUST(dsm_lookup_as(path, type)), *item = first;
        for (uint64_t id = 0; id < length; id++, item = item->next) {
            CHECK(item->id == id && item->double_id == 2 * id && item->other == item);
            CHECK(!item->note || (item->note->value == id && item->note->other == (void *)item));
        }
        CHECK(item == first);
    }
}

static const char *path_of(unsigned rank)
{
    static char path[32];
    snprintf(path, sizeof path, "/rings/%u", rank);
    return path;
}

static void check_heap(void)
{
    CHECK(my_rank != 0 || job_passes_dsmctl_check());
    barrier();
}

static void every_rank_calls_and_one_converts(void)
{
    const size_t length = scaled(2500);
    bind_ring(path_of(my_rank), narrow_type(), length);
    bind_ring("/garbage", narrow_type(), 1);
    barrier();
    CHECK(my_rank != 0 || dsm_unbind("/garbage") == DSM_OK);
    SETTLE(length * rank_count);
    const dsm_type *type = MUST(to_wide(widen_with_note));
    for (unsigned rank = 0; rank < rank_count; rank++)
        check_wide_ring(path_of(rank), type, length);
    CHECK(conversions == 0 || conversions == length * rank_count);
    board->tally += conversions;
    SETTLE(2 * length * rank_count);
    CHECK_EQ(board->tally, length * rank_count);
    CHECK_EQ(counter("heap.names"), rank_count);
    CHECK_REFUSED(!dsm_new(narrow_type(), 1), "DSM_MIGRATE");
    check_heap();
    MUST(to_narrow());
    check_narrow_ring(path_of(last_rank - my_rank), length);
    SETTLE(length * rank_count);
    check_heap();
}

/* Empty, small, small and then large, and large. */
static const size_t counts[] = {0, 1, 5, 1000, 20000};

static NOINLINE void bind_arrays(void)
{
    DSM_TX(DSM_IRREVOCABLE) {
        struct narrow **ends = MUST(dsm_new_refs(2 * COUNT_OF(counts)));
        for (size_t i = 0; i < COUNT_OF(counts); i++) {
            struct narrow *array = ends[2 * i] = MUST(dsm_new(narrow_type(), counts[i]));
            for (size_t j = 0; j < counts[i]; j++)
                array[j] =
                    (struct narrow){ends[2 * i + 1] = &array[(j + 1) % counts[i]], &array[j], j};
            ends[2 * i + 1] = counts[i] ? &array[counts[i] - 1] : NULL;
        }
        CHECK_OK(dsm_bind("/ends", ends));
        CHECK_OK(dsm_bind("/third", ends[4] + 2));
    }
}

static NOINLINE void check_arrays(void)
{
    struct wide *const *ends = MUST(dsm_lookup("/ends"));
    for (size_t i = 0; i < COUNT_OF(counts); i++) {
        const struct wide *array = MUST(ends[2 * i]);
        CHECK(counts[i] == 0 || ends[2 * i + 1] == &array[counts[i] - 1]);
        for (size_t j = 0; j < counts[i]; j++)
            CHECK(array[j].id == j && array[j].other == &array[j] &&
                  array[j].next == &array[(j + 1) % counts[i]]);
    }
    CHECK(dsm_lookup("/third") == ends[4] + 2);
}

/* The largest array has more backlinks than one answer holds. */
static void references_keep_their_elements(void)
{
    if (my_rank == last_rank)
        bind_arrays();
    barrier();
    CHECK(my_rank != 0 || to_wide(widen));
    barrier();
    MUST(to_wide(widen));
    check_arrays();
    SETTLE(1 + COUNT_OF(counts));
    check_heap();
}

struct tag {
    void *value;
};

enum { TAIL = 3000, TEXT_BYTES = 300000 };

static NOINLINE void bind_flexibles(void)
{
    const dsm_type *tag = DSM_TYPE_WITH(DSM_MIXED, struct tag, value);
    DSM_TX(DSM_IRREVOCABLE) {
        struct narrow *text = MUST(dsm_new_flex(narrow_type(), NULL, TEXT_BYTES));
        struct narrow *tags = MUST(dsm_new_flex(narrow_type(), tag, TAIL));
        struct narrow *both = MUST(dsm_new_flex(narrow_type(), narrow_type(), 2));
        struct tag *items = MUST(dsm_new_flex(tag, narrow_type(), 3));
        memset(text + 1, 'x', TEXT_BYTES);
        *text = (struct narrow){tags, (char *)(text + 1) + 7, 1};
        *tags = (struct narrow){both, items, 2};
        for (uintptr_t i = 0; i < TAIL; i++)
            ((struct tag *)(tags + 1))[i].value = i % 2 ? (void *)i : &both[2];
        for (uint64_t i = 0; i < 3; i++) {
            ((struct narrow *)(items + 1))[i] = (struct narrow){&both[i], NULL, 10 + i};
            both[i] = (struct narrow){(struct narrow *)(items + 1) + i, NULL, 20 + i};
        }
        items->value = (void *)5;
        CHECK_OK(dsm_bind("/text", text));
    }
}

static NOINLINE void check_flexibles(const dsm_type *type)
{
    const struct wide *text = MUST(dsm_lookup_as("/text", type)), *tags = text->next;
    const struct wide *both = tags->next;
    const struct tag *items = tags->other;
    check_bytes(text + 1, TEXT_BYTES, 'x');
    CHECK(text->id == 1 && text->other == (const char *)(text + 1) + 7 && tags->id == 2);
    for (uintptr_t i = 0; i < TAIL; i++)
        CHECK(((const struct tag *)(tags + 1))[i].value == (i % 2 ? (void *)i : &both[2]));
    for (uint64_t i = 0; i < 3; i++) {
        const struct wide *item = (const struct wide *)(items + 1) + i;
        CHECK(item->id == 10 + i && item->next == &both[i]);
        CHECK(both[i].id == 20 + i && both[i].next == item);
    }
    CHECK(items->value == (void *)5);
    CHECK_OK(dsm_bind("/new", dsm_new_flex(type, NULL, 1)));
    CHECK(dsm_lookup_as("/new", type));
}

static void heads_and_tails_are_converted(void)
{
    bind_flexibles();
    check_flexibles(MUST(to_wide(widen)));
    CHECK_EQ(conversions, 8);
    COLLECT(5);
    CHECK(job_passes_dsmctl_check());
}

static void convert_padded(void *to, const void *from, size_t from_size)
{
    struct before {
        uint64_t id;
        uint8_t kind;
        char text[];
    };
    CHECK_EQ(from_size, sizeof(struct before));
    const char *text = ((const struct before *)from)->text;
    memcpy((char *)to + 24, text, strlen(text) + 1);
}

static void convert_sees_the_whole_object(void)
{
    typedef struct {
        uint64_t words[3];
    } padded;
    static const char text[] = "it starts in the padding";
    char *old = MUST(dsm_new_flex(dsm_type_define("padded", 16, NULL, 0, 0), NULL, sizeof text));
    memcpy(old + 9, text, sizeof text);
    CHECK_OK(dsm_bind("/padded", old));
    const char *new = MUST(dsm_lookup_as("/padded", DSM_MIGRATE(convert_padded, padded)));
    CHECK(strcmp(new + sizeof(padded), text) == 0);
}

static void copy_element(void *to, const void *from, size_t from_size)
{
    memcpy(to, from, from_size);
    conversions++;
}

/* The other rank starts to compact once the scan is under way. */
static void convert_beside_compaction(void *to, const void *from, size_t from_size)
{
    static uint64_t moved;
    if (conversions % 100 == 0) {
        moved = conversions ? moved : counter("gc.moved");
        CHECK_EQ(counter("gc.moved"), moved);
        step_post(1);
    }
    copy_element(to, from, from_size);
}

static const dsm_type *define_mover(size_t size)
{
    static const struct dsm_field fields[] = {{"next", 0, 1}, {"other", 8, 1}};
    return dsm_type_define("mover", size, fields, COUNT_OF(fields), DSM_MOVABLE);
}

static NOINLINE void bind_sparse_movers(size_t length)
{
    DSM_TX(DSM_IRREVOCABLE) {
        struct cell *list = NULL;
        for (size_t i = 10 * length; i > 0; i--) {
            struct cell *cell = MUST(dsm_new(define_mover(sizeof *cell), 1));
            if (i % 10)
                continue;
            *cell = (struct cell){list, NULL, i / 10};
            if (list)
                list->other = cell;
            list = cell;
        }
        CHECK_OK(dsm_bind("/movers", list));
    }
}

static void movable_types_stay_movable_beside_compactions(void)
{
    typedef struct {
        struct cell *next, *other;
        uint64_t value, more[3];
    } mover;
    const size_t length = scaled(8000);
    if (my_rank == 0)
        bind_sparse_movers(length);
    barrier();
    if (my_rank == 1)
        for (step_wait(1); !board->done;)
            compact();
    if (my_rank == 0) {
        CHECK(MUST(DSM_MIGRATE(convert_beside_compaction, mover, next, other)) ==
              define_mover(sizeof(mover)));
        CHECK_EQ(conversions, length);
        board->done = true;
    }
    barrier();
    MUST(define_mover(sizeof(mover)));
    movables_check("/movers", length);
    SETTLE(length);
    check_heap();
}

static void flags_come_from_the_programs_own_definition(void)
{
    typedef struct tag label;
    const struct dsm_field field = {"value", 0, 1};
    CHECK_OK(dsm_bind("/label", dsm_new(dsm_type_define("label", 8, &field, 1, 0), 1)));
    CHECK(MUST(DSM_MIGRATE(copy_element, label, value)) == DSM_TYPE_WITH(DSM_MIXED, label, value));
    CHECK_EQ(conversions, 1);
    DSM_TX(0)
        ((label *)MUST(dsm_lookup("/label")))->value = (void *)1;
}

struct owner {
    uint64_t age;
    struct wide *item;
};

static void convert_owner(void *to, const void *from, size_t from_size)
{
    struct wide *item = *(struct wide *const *)from;
    CHECK_EQ(from_size, sizeof(void *));
    *(struct owner *)to = (struct owner){item->double_id, item};
}

static NOINLINE void bind_owners(void)
{
    const dsm_type *type =
        dsm_type_define("struct owner", 8, &(struct dsm_field){"item", 0, 1}, 1, 0);
    DSM_TX(DSM_IRREVOCABLE) {
        struct narrow *list = NULL;
        for (uint64_t id = 0; id < 100; id++) {
            struct narrow *item = MUST(dsm_new(narrow_type(), 1)), **owner = MUST(dsm_new(type, 1));
            *item = (struct narrow){list, owner, id};
            list = *owner = item;
        }
        CHECK_OK(dsm_bind("/items", list));
    }
}

static NOINLINE void check_owners(void)
{
    uint64_t id = 100;
    for (const struct wide *item = dsm_lookup("/items"); item; item = item->next) {
        const struct owner *owner = item->other;
        CHECK(item->id == --id && owner->item == item && owner->age == 2 * id);
    }
    CHECK_EQ(id, 0);
}

static void types_that_refer_to_each_other_go_in_turn(void)
{
    if (my_rank == 0)
        bind_owners();
    barrier();
    MUST(to_wide(widen));
    MUST(DSM_MIGRATE(convert_owner, struct owner, item));
    check_owners();
    SETTLE(200);
}

static void keep_middle(void *to, const void *from, size_t from_size)
{
    widen(to, from, from_size);
    ((struct wide *)to)->other = (char *)from + 8;
}

static void store_a_number(void *to, const void *from, size_t from_size)
{
    widen(to, from, from_size);
    ((struct wide *)to)->other = (void *)1;
}

static void give_up_late(void *to, const void *from, size_t from_size)
{
    if (((const struct narrow *)from)->id == 1400)
        CHECK_OK(dsm_abort());
    widen(to, from, from_size);
}

static void define_itself(void *to, const void *from, size_t from_size)
{
    CHECK_REFUSED(!to_wide(widen), "inside a transaction");
    CHECK_REFUSED(!dsm_new(narrow_type(), 1), "DSM_MIGRATE is replacing");
    widen(to, from, from_size);
}

static NOINLINE void use_first(int (*use)(const void *object))
{
    CHECK_OK(use(dsm_lookup("/ring")));
}

static NOINLINE void point_at_middle(void)
{
    DSM_TX(0) {
        struct cell *holder = cell_new(0);
        holder->other = (struct cell *)&((struct narrow *)dsm_lookup("/ring"))->id;
        CHECK_OK(dsm_bind("/holder", holder));
    }
}

static NOINLINE void check_unchanged(uint64_t address, size_t length)
{
    CHECK_EQ(hidden_address_of("/ring"), address);
    check_narrow_ring("/ring", length);
    DSM_TX(0)
        ((struct narrow *)dsm_lookup("/ring"))->next->id ^= 1;
    DSM_TX(0)
        ((struct narrow *)dsm_lookup("/ring"))->next->id ^= 1;
    MUST(dsm_new(narrow_type(), 1));
}

static void refusals_change_nothing(void)
{
    enum { LENGTH = 1500 };
    bind_ring("/ring", narrow_type(), LENGTH);
    uint64_t address = hidden_address_of("/ring");
    const struct {
        dsm_convert *convert;
        const char *words;
    } mistakes[] = {{NULL, "is NULL"},
                    {keep_middle, "item.other, once converted, points into the middle"},
                    {store_a_number, "item stays as it was: cannot commit: item.other in"},
                    {give_up_late, "refused the element at"}};
    for (size_t i = 0; i < COUNT_OF(mistakes); i++) {
        CHECK_REFUSED(!to_wide(mistakes[i].convert), mistakes[i].words);
        check_unchanged(address, LENGTH);
        COLLECT(LENGTH);
    }
    point_at_middle();
    CHECK_REFUSED(!to_wide(widen), "cell.other points into the middle of an element, at byte 16");
    CHECK_OK(dsm_unbind("/holder"));
    use_first(dsm_pin);
    CHECK_REFUSED(!to_wide(widen), "this rank on node 0 has pinned the object");
    use_first(dsm_unpin);
    DSM_TX(0)
        CHECK_REFUSED(!to_wide(widen), "inside a transaction");
    check_unchanged(address, LENGTH);
    COLLECT(LENGTH);
    check_wide_ring("/ring", MUST(to_wide(define_itself)), LENGTH);
    COLLECT(LENGTH);
    CHECK(job_passes_dsmctl_check());
}

static void full_heap_refuses_and_recovers(void)
{
    enum { LENGTH = 60000 };
    bind_ring("/ring", narrow_type(), LENGTH);
    CHECK_REFUSED(!to_wide(widen), "item stays as it was");
    CHECK(strstr(dsm_last_error(), "heap-size"));
    check_narrow_ring("/ring", LENGTH);
    COLLECT(LENGTH);
}

static void stale_addresses_are_refused(void)
{
    if (my_rank == 0)
        bind_ring("/ring", narrow_type(), 3);
    barrier();
    struct narrow *stale = MUST(dsm_lookup("/ring"));
    void **holder = MUST(dsm_new_refs(1));
    CHECK_OK(dsm_begin(0));
    MUST(dsm_new(narrow_type(), 1));
    CHECK_OK(my_rank == 0 ? dsm_commit() : DSM_OK);
    meet();
    CHECK(my_rank != 0 || to_wide(widen));
    meet();
    if (my_rank != 0)
        CHECK_ERROR(dsm_commit(), DSM_ETYPE, "a DSM_MIGRATE has changed that type");
    barrier();
    CHECK_OK(dsm_begin(DSM_IRREVOCABLE));
    stale->id = 9;
    CHECK_ERROR(dsm_commit(), DSM_ETYPE, "Look it up again");
    CHECK_OK(dsm_begin(DSM_IRREVOCABLE));
    *holder = stale;
    CHECK_ERROR(dsm_commit(), DSM_EBADREF, "an object that DSM_MIGRATE has replaced");
    check_wide_ring("/ring", MUST(to_wide(widen)), 3);
}

static void check_stops_a_load_through_a_stale_address(void)
{
    bind_ring("/ring", narrow_type(), 3);
    const volatile struct narrow *stale = MUST(dsm_lookup("/ring"));
    MUST(to_wide(widen));
    CHECK_EQ(stale->id, 0);
}

static void no_commit_of_a_sibling_is_lost(void)
{
    uint64_t made = 0;
    if (my_rank == 0)
        bind_ring("/ring", narrow_type(), 1);
    barrier();
    struct narrow *first = MUST(dsm_lookup_as("/ring", narrow_type()));
    for (int result = DSM_OK; my_rank == 1 && result >= DSM_OK; step_post(made)) {
        CHECK_OK(dsm_begin(0));
        struct narrow *item = dsm_new(narrow_type(), 1);
        if (item)
            *item = (struct narrow){first->other, NULL, made + 1};
        first->other = item;
        made += (result = dsm_commit()) == DSM_OK;
    }
    step_wait(20);
    const struct wide *item = MUST(dsm_lookup_as("/ring", to_wide(widen)));
    for (item = item->other; made > 0; made--, item = item->next)
        CHECK(item->id == made && item->double_id == 2 * made);
}

enum { SHUFFLED = 6000 };

static NOINLINE void bind_shuffled(void)
{
    DSM_TX(DSM_IRREVOCABLE) {
        struct narrow **items = MUST(dsm_new_refs(2 * SHUFFLED));
        for (uint64_t id = 0; id < SHUFFLED; id++) {
            items[id] = MUST(dsm_new(narrow_type(), 1));
            items[id]->id = id;
        }
        /* Fields in many partitions, so that a chunk takes several commits. */
        void ***boxes = MUST(dsm_new_refs(SHUFFLED));
        for (size_t i = 0; i < SHUFFLED; i++)
            *(boxes[i] = MUST(dsm_new_refs(40))) = items[i * 7 % SHUFFLED];
        CHECK_OK(dsm_bind("/boxes", boxes));
    }
}

static NOINLINE void shuffle(void ***boxes)
{
    size_t a = random_below(SHUFFLED), b = random_below(SHUFFLED);
    DSM_TX(DSM_DECLARED | DSM_NOSYNC) {
        void **first = DSM_GET(boxes[a]), **second = DSM_GET(boxes[b]), *kept = DSM_GET(*first);
        DSM_SET(*first, DSM_GET(*second));
        DSM_SET(*second, kept);
    }
}

static void others_go_on_copying_references(void)
{
    if (my_rank == 0)
        bind_shuffled();
    barrier();
    void ***boxes = MUST(dsm_lookup("/boxes"));
    barrier();
    while (my_rank != 0 && !board->done)
        shuffle(boxes);
    MUST(to_wide(widen));
    board->done = true;
    barrier();
    static bool seen[SHUFFLED];
    for (size_t i = 0; i < SHUFFLED; i++) {
        const struct wide *item = *boxes[i];
        CHECK(item->id < SHUFFLED && item->double_id == 2 * item->id && !seen[item->id]);
        seen[item->id] = true;
    }
    SETTLE(1 + 2 * SHUFFLED);
    check_heap();
}

enum { OWN_ITEMS = 64 };

static NOINLINE void **take_items(void)
{
    void **own = MUST(dsm_new_refs(OWN_ITEMS));
    DSM_TX(0) {
        struct narrow *item = MUST(dsm_lookup("/ring"));
        for (size_t i = 0; i < OWN_ITEMS; i++, item = item->next)
            own[i] = item;
    }
    return own;
}

static NOINLINE void swap_two(void **own)
{
    size_t a = random_below(OWN_ITEMS), b = random_below(OWN_ITEMS);
    DSM_TX(DSM_DECLARED) {
        void *kept = DSM_GET(own[a]);
        DSM_SET(own[a], DSM_GET(own[b]));
        DSM_SET(own[b], kept);
    }
}

/* Their backlinks are not in the log until the migration calls the leases back. */
static void pending_commits_follow_too(void)
{
    if (my_rank == 0)
        bind_ring("/ring", narrow_type(), OWN_ITEMS);
    barrier();
    void **own = take_items();
    barrier();
    if (my_rank == 1) {
        for (; !board->done; step_post(counter("lease.commits") > 0))
            for (int i = 0; i < 1000; i++)
                swap_two(own);
        for (uint64_t before = counter("lease.commits"); counter("lease.commits") == before;)
            for (int i = 0; i < 1000; i++)
                swap_two(own);
    }
    step_wait(1);
    const dsm_type *type = MUST(to_wide(widen));
    board->done = true;
    barrier();
    uint64_t seen = 0;
    for (size_t i = 0; i < OWN_ITEMS; i++) {
        const struct wide *item = own[i];
        CHECK(item->other == item && item->double_id == 2 * item->id);
        seen |= (uint64_t)1 << item->id;
    }
    CHECK_EQ(seen, UINT64_MAX);
    check_wide_ring("/ring", type, OWN_ITEMS);
    check_heap();
}

static void die_half_way(void *to, const void *from, size_t from_size)
{
    if (conversions == 2000)
        raise(SIGKILL);
    step_post(1);
    widen(to, from, from_size);
}

static void waiting_rank_takes_over_from_a_dead_one(void)
{
    if (my_rank == 0)
        bind_ring("/ring", narrow_type(), 3000);
    barrier();
    if (my_rank == 0)
        to_wide(die_half_way);
    step_wait(1);
    check_wide_ring("/ring", MUST(to_wide(widen)), 3000);
    COLLECT(3000);
}

enum { ITEMS = 100, CELLS = 50000, BLOBS = 2000 };

static NOINLINE void bind_few_among_many(void)
{
    cells_bind("/cells", LIST, CELLS);
    DSM_TX(DSM_IRREVOCABLE) {
        void **blobs = MUST(dsm_new_refs(BLOBS));
        for (size_t i = 0; i < BLOBS; i++)
            blobs[i] = MUST(dsm_alloc(100));
        CHECK_OK(dsm_bind("/blobs", blobs));
    }
    bind_ring("/ring", narrow_type(), ITEMS);
}

/* Blocks of plain data are not scanned, and the cells' 800 pages are not fetched. An item has five
 * backlinks, with its copy's and the table's, in the check and the first redirection, and then one.
 */
static void work_is_one_scan_and_then_follows_the_objects(void)
{
    if (my_rank == 0)
        bind_few_among_many();
    barrier();
    if (my_rank == last_rank) {
        uint64_t fetched = counter("page.fetched"), commits = counter("tx.commits");
        MUST(to_wide(widen));
        CHECK_LE(counter("tx.commits") - commits, 30);
        CHECK_LE(counter("page.fetched") - fetched, 100);
    }
    barrier();
    CHECK_EQ(counter("gc.scanned"), CELLS + 1 + ITEMS);
    CHECK_EQ(counter("gc.listed"), 2 * (5 * ITEMS + 1) + ITEMS);
}

enum { FANS = 60000 };

static NOINLINE void bind_fans(void)
{
    DSM_TX(DSM_IRREVOCABLE) {
        void **fans = MUST(dsm_new_refs(FANS)), *hub = MUST(dsm_new(narrow_type(), 1));
        for (size_t i = 0; i < FANS; i++)
            fans[i] = hub;
        CHECK_OK(dsm_bind("/fans", fans));
    }
}

/* A run of 32 slots has 24 fields at most, and those may share their place in a smaller table. */
static void popular_object_costs_a_few_probes_a_field(void)
{
    bind_fans();
    COLLECT(2);
    uint64_t probes = counter("gc.link_probes");
    const dsm_type *type = MUST(to_wide(widen));
    COLLECT(2);
    CHECK_LE(counter("gc.link_probes") - probes, 64 * FANS);
    void *const *fans = MUST(dsm_lookup("/fans"));
    CHECK_OK(dsm_bind("/hub", fans[0]));
    for (size_t i = 0; i < FANS; i++)
        CHECK(fans[i] == fans[0]);
    CHECK(dsm_lookup_as("/hub", type));
}

enum { KEYS = 3000 };

/* Some keys lie in a leaf, and some are objects. */
static size_t key_of(char key[64], uint64_t id)
{
    return (size_t)snprintf(key, 64, "%0*u", id % 2 ? 8 : 40, (unsigned)id);
}

static NOINLINE void bind_map(void)
{
    char key[64];
    DSM_TX(DSM_IRREVOCABLE) {
        dsm_map *map = MUST(dsm_map_new());
        for (uint64_t id = 0; id < KEYS; id++) {
            struct narrow *item = MUST(dsm_new(narrow_type(), 1));
            *item = (struct narrow){NULL, map, id};
            CHECK_OK(dsm_map_put(map, key, key_of(key, id), item));
        }
        CHECK_OK(dsm_bind("/map", map));
    }
}

static void values_of_a_map_follow(void)
{
    char key[64];
    if (my_rank == 0)
        bind_map();
    barrier();
    CHECK(my_rank == 0 || to_wide(widen));
    barrier();
    const dsm_map *map = MUST(dsm_lookup("/map"));
    for (uint64_t id = 0; id < KEYS; id++) {
        const struct wide *item = MUST(dsm_map_get(map, key, key_of(key, id)));
        CHECK(item->double_id == 2 * id && item->other == map);
    }
    check_heap();
}

static void convert_nothing(void *to, const void *from, size_t from_size)
{
    (void)from_size;
    *(uint64_t *)to = *(const uint64_t *)from + 1;
}

/* The records are so large that the type space holds 15, and each turn adds two. */
static void repeated_migrations_use_the_type_table_again(void)
{
    enum { FIELDS = 4000, TIMES = 12 };
    static char names[FIELDS][250];
    static struct dsm_field fields[FIELDS];
    for (size_t i = 0; i < FIELDS; i++) {
        snprintf(names[i], sizeof *names, "%0240zu", i);
        fields[i] = (struct dsm_field){names[i], (i + 1) * sizeof(void *), 1};
    }
    for (size_t turn = 0; turn <= TIMES; turn++) {
        size_t count = FIELDS - TIMES + turn;
        struct dsm_type_site site = {.name = "growing",
                                     .size = (count + 1) * sizeof(void *),
                                     .refs = fields,
                                     .ref_count = count};
        const dsm_type *type = MUST(dsm_type_site_migrate(&site, convert_nothing));
        if (turn == 0)
            CHECK_OK(dsm_bind("/growing", dsm_new_flex(type, NULL, 1)));
        scrub_stack();
    }
    CHECK_EQ(*(uint64_t *)MUST(dsm_lookup("/growing")), TIMES);
    CHECK(job_passes_dsmctl_check());
}

static const struct job_case cases[] = {
    CASE(every_rank_calls_and_one_converts, 3, TRAPS | NODES_1 | NODES_3 | ONE_OF_EACH),
    CASE(references_keep_their_elements, 2, NODES_2, STORED, .options = "--cache-size 1M"),
    CASE(heads_and_tails_are_converted, 1),
    CASE(convert_sees_the_whole_object, 1, .start = NO_LAUNCHER),
    CASE(movable_types_stay_movable_beside_compactions, 2, NODES_2),
    CASE(flags_come_from_the_programs_own_definition, 1),
    CASE(types_that_refer_to_each_other_go_in_turn, 2, NODES_2, .options = "--check"),
    CASE(refusals_change_nothing, 1),
    CASE(full_heap_refuses_and_recovers, 1, .options = "--heap-size 8M"),
    CASE(stale_addresses_are_refused, 2, NODES_2),
    CASE(check_stops_a_load_through_a_stale_address, 1, .options = "--check",
         .exit_code = ANY_FAILURE, .message = "a DSM_MIGRATE replaces this item", .unfinished = 1),
    CASE(no_commit_of_a_sibling_is_lost, 2, UP_TO_2_NODES),
    CASE(others_go_on_copying_references, 3, UP_TO_2_NODES, .options = "--cache-size 2M"),
    CASE(pending_commits_follow_too, 2, NODES_2, OWN_SETTINGS),
    CASE(waiting_rank_takes_over_from_a_dead_one, 2, NODES_2, .options = "--keep-going",
         .exit_code = ANY_FAILURE, .unfinished = 1),
    CASE(work_is_one_scan_and_then_follows_the_objects, 2, NODES_2),
    CASE(popular_object_costs_a_few_probes_a_field, 1),
    CASE(values_of_a_map_follow, 2, NODES_2),
    CASE(repeated_migrations_use_the_type_table_again, 1),
};

JOB_MAIN(cases)
