#include "tests/sim/program/model.h"

#include "dsm/rank/stored/durable.h"
#include "gc/heap/types.h"
#include "gc/inspect/census.h"
#include "tests/sim/program/frees.h"
#include "tests/sim/program/program.h"

#include <inttypes.h>
#include <string.h>

/* What an audit finds. */
struct sighting {
    struct cell *address;
    bool is_in_heap;
    bool has_backlink[FIELDS]; /* at the field's target */
    int names;                 /* that no backlink has been found for */
};

struct model_cell {
    uint64_t stamps[FIELDS];
    uint64_t stores[FIELDS];
    bool is_watched;
    size_t watch;
    struct sighting seen;
};

struct model_store {
    uint64_t commit; /* among its author's, from 1 */
    uint64_t id;
    size_t field;
    uint64_t stamp;
};

struct author {
    struct held_cell named;
    struct held_cell held[HELD];
    ARRAY(struct model_store) stores; /* since the last audit */
    u64_array seqs;                   /* of the commits that returned */
    uint64_t flushed;                 /* of those */
};

static struct {
    ARRAY(struct model_cell) cells; /* by id */
    struct author authors[RANKS_MAX];
    u64_array reached;
} model;

void model_begin_run(void)
{
    memset(&model, 0, sizeof model);
    model_add_cell(NULL);
}

uint64_t model_add_cell(const struct cell *fresh)
{
    bool is_watched = fresh && !scenario.is_stored;
    *array_push(&model.cells) =
        (struct model_cell){.is_watched = is_watched, .watch = is_watched ? frees_watch(fresh) : 0};
    return model.cells.count - 1;
}

bool model_is_own_and_live(uint64_t id, const struct cell *cell)
{
    return id < model.cells.count && model.cells.items[id].is_watched &&
           frees_is_own_and_live(model.cells.items[id].watch, cell);
}

static struct author *this_author(void)
{
    return &model.authors[this_rank()->number];
}

void model_name_cell(struct cell *cell, uint64_t id)
{
    this_author()->named = (struct held_cell){cell, id, false};
}

struct cell *model_named_cell(uint64_t number)
{
    return model.authors[number].named.address;
}

struct held_cell *model_held_cell(size_t index)
{
    return &this_author()->held[index];
}

void model_store(uint64_t id, size_t field, uint64_t stamp)
{
    struct author *author = this_author();
    *array_push(&author->stores) = (struct model_store){author->seqs.count + 1, id, field, stamp};
}

/* No cell has that id. The store puts an attempt that changes no field in doubt too. */
void model_count_commit(void)
{
    model_store(0, 0, 0);
}

static bool is_in_doubt(const struct author *author)
{
    return author->stores.count > 0 && array_last(&author->stores)->commit > author->seqs.count;
}

void model_end_attempt(bool committed, bool is_flushed)
{
    struct author *author = this_author();
    if (committed)
        *array_push(&author->seqs) = durability.needed_seq;
    if (committed && is_flushed)
        author->flushed = author->seqs.count;
    while (is_in_doubt(author))
        author->stores.count--;
}

void model_note_backup(void)
{
    for (uint32_t number = 0; number < scenario.ranks; number++)
        model.authors[number].flushed = model.authors[number].seqs.count;
}

/* Commits may return in another order than they took effect, so the highest stamp counts. */
static void keep_commits(struct author *author, uint64_t commits)
{
    for (size_t i = 0; i < author->stores.count && author->stores.items[i].commit <= commits; i++) {
        const struct model_store *store = &author->stores.items[i];
        struct model_cell *cell = &model.cells.items[store->id];
        cell->stamps[store->field] = max_u64(cell->stamps[store->field], store->stamp);
        cell->stores[store->field]++;
    }
    author->stores.count = 0;
    while (author->seqs.count < commits)
        *array_push(&author->seqs) = 0;
    author->seqs.count = author->flushed = commits;
}

static uint64_t count_commits(uint32_t number, uint64_t least)
{
    const struct author *author = &model.authors[number];
    uint64_t commits = load_word(&author->named.address->commits, DSM_DECLARED);
    REQUIRE(commits >= least && commits <= author->seqs.count + is_in_doubt(author),
            "durability: %" PRIu64 " commits of rank %u took effect, and %" PRIu64
            " were acknowledged",
            commits, number, least);
    return commits;
}

/* Each store read the stamp of the one before, so none may be missing or stand beside another. */
static void check_stamps(void)
{
    for (size_t id = 1; id < model.cells.count; id++) {
        const struct model_cell *cell = &model.cells.items[id];
        for (size_t field = 0; field < FIELDS; field++)
            REQUIRE(cell->stamps[field] >> 32 == cell->stores[field],
                    "the stores to field %zu of cell %zu are in no serial order", field, id);
    }
}

void model_recover(void)
{
    uint64_t last_kept = 0;
    uint64_t first_lost = NEVER;
    for (uint32_t number = 0; number < scenario.ranks; number++) {
        struct author *author = &model.authors[number];
        uint64_t commits = count_commits(number, author->flushed);
        uint64_t kept = min_u64(commits, author->seqs.count);
        last_kept = max_u64(last_kept, kept > 0 ? author->seqs.items[kept - 1] : 0);
        if (kept < author->seqs.count)
            first_lost = min_u64(first_lost, author->seqs.items[kept]);
        events[EVENT_LOST_COMMITS] += author->seqs.count - kept;
        keep_commits(author, commits);
        memset(author->held, 0, sizeof author->held);
    }
    REQUIRE(last_kept < first_lost,
            "durability: commit %" PRIu64 " is lost, and %" PRIu64 " is not", first_lost,
            last_kept);
    check_stamps();
}

static void reach(uint64_t id, struct cell *address)
{
    struct sighting *seen = &model.cells.items[id].seen;
    REQUIRE(!id == !address && (!seen->address || seen->address == address),
            "collector safety: cell %" PRIu64 " is at %p and at %p", id, (void *)seen->address,
            (void *)address);
    if (id && !seen->address)
        *array_push(&model.reached) = id;
    seen->address = address;
}

static void reach_from(uint64_t id)
{
    const struct heap heap = heap_of(&rank.store);
    const struct model_cell *cell = &model.cells.items[id];
    struct cell found = {0};
    if (heap_locate(&heap, offset_of_address(cell->seen.address)).taken)
        shared_load(&found, cell->seen.address, sizeof found, DSM_DECLARED);
    REQUIRE(found.id == id, "collector safety: cell %" PRIu64 " is reachable and was freed", id);
    for (size_t field = 0; field < FIELDS; field++) {
        uint64_t stamp = cell->stamps[field];
        REQUIRE(found.stamps[field] == stamp,
                "field %zu of cell %" PRIu64 " is not what the commits left", field, id);
        reach(stamp_id(stamp), (struct cell *)((uintptr_t)found.refs[field] - stamp_depth(stamp)));
    }
}

static void search(void)
{
    model.reached.count = 0;
    for (size_t id = 0; id < model.cells.count; id++)
        model.cells.items[id].seen = (struct sighting){0};
    for (uint32_t number = 0; number < scenario.ranks; number++) {
        const struct sim_rank *holder = &cluster.ranks[number];
        const struct author *author = &model.authors[number];
        model.cells.items[author->named.id].seen.names = 1;
        reach(author->named.id, author->named.address);
        for (size_t i = 0; !holder->process.dead && !is_banned(holder) && i < HELD; i++)
            reach(author->held[i].id, author->held[i].address);
    }
    for (size_t i = 0; i < model.reached.count; i++)
        reach_from(model.reached.items[i]);
}

/* The reached cell whose first `size` bytes hold the offset, or NULL. */
static struct model_cell *reached_at(uint64_t offset, size_t size)
{
    for (size_t i = 0; i < model.reached.count; i++) {
        struct model_cell *cell = &model.cells.items[model.reached.items[i]];
        if (offset - offset_of_address(cell->seen.address) < size)
            return cell;
    }
    return NULL;
}

static void match_backlink(struct model_cell *target, uint64_t offset)
{
    struct model_cell *holder = reached_at(offset, sizeof(struct cell *[FIELDS]));
    size_t field = holder ? (offset - offset_of_address(holder->seen.address)) / WORD : 0;
    REQUIRE(holder ? &model.cells.items[stamp_id(holder->stamps[field])] == target &&
                         !holder->seen.has_backlink[field]
                   : target->seen.names-- > 0,
            "backlinks: cell %td has one too many, from offset %#" PRIx64,
            target - model.cells.items, offset);
    if (holder)
        holder->seen.has_backlink[field] = true;
}

static void match_census(const struct link_op *records, uint64_t count)
{
    const struct heap heap = heap_of(&rank.store);
    for (const struct link_op *record = records; record < records + count; record++) {
        uint64_t start = (uint64_t)record->object + HEADER_BYTES;
        struct model_cell *cell = reached_at(start, 1);
        if (record->kind == CENSUS_OBJECT && cell)
            cell->seen.is_in_heap = true;
        else if (record->kind == CENSUS_OBJECT)
            REQUIRE(!strstr(type_name(type_at(&heap, shape_type(record->detail))), "cell") &&
                        heap_locate(&heap, start).kind != BLOCK_CAR,
                    "collector completeness: cell %" PRIu64 " at %#" PRIx64
                    " is garbage and was not freed",
                    load_word(&((struct cell *)address_at(start))->id, DSM_DECLARED), start);
        else if (cell && (record->kind == CENSUS_INLINE || record->kind == CENSUS_BACKPACK))
            match_backlink(cell, record->detail);
        events[EVENT_BACKPACK_LINKS] += cell && record->kind == CENSUS_BACKPACK;
    }
}

static void match_cell(uint64_t id)
{
    const struct model_cell *cell = &model.cells.items[id];
    REQUIRE(cell->seen.is_in_heap, "collector safety: cell %" PRIu64 " is reachable and was freed",
            id);
    REQUIRE(cell->seen.names == 0, "backlinks: cell %" PRIu64 " has none from its name", id);
    for (size_t field = 0; field < FIELDS; field++) {
        uint64_t target = stamp_id(cell->stamps[field]);

        REQUIRE(!target || cell->seen.has_backlink[field],
                "backlinks: cell %" PRIu64 " has none from field %zu of cell %" PRIu64, target,
                field, id);
    }
}

bool model_audit(void)
{
    struct census census = {0};
    must(census_begin(NULL, &census));
    if (heap_of(&rank.store).directory->old_copies > 0) {
        census_end();
        return false;
    }
    struct link_op *records = allocate((census.record_count + 1) * sizeof *records);
    census_read(0, census.record_count, records);
    uint64_t listed = 0;
    for (uint64_t i = 0; i < census.record_count; i++)
        listed += records[i].kind == CENSUS_OBJECT;
    REQUIRE(listed == census.objects,
            "the homes know %" PRIu64 " objects and the allocation map %" PRIu64, listed,
            census.objects);
    for (uint32_t number = 0; number < scenario.ranks; number++)
        keep_commits(&model.authors[number],
                     count_commits(number, model.authors[number].seqs.count));
    check_stamps();
    search();
    match_census(records, census.record_count);
    for (size_t i = 0; i < model.reached.count; i++)
        match_cell(model.reached.items[i]);
    census_end();
    return true;
}
