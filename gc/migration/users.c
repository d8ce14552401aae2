#include "gc/migration/users.h"

#include "gc/heap/types.h"
#include "gc/inspect/census.h"
#include "gc/migration/steps.h"

#include <errno.h>
#include <string.h>

enum { ASKS_MAX = 10000 };

/* The ranks that run this very program may all be on their way to the same call. */
static bool is_this_program(const struct type_user *user)
{
    return user->client == rank.store.own_group->client &&
           strncmp(user->program, program_invocation_short_name, sizeof user->program - 1) == 0;
}

static int refuse_user(struct type_user *user, uint64_t seat)
{
    user->program[sizeof user->program - 1] = '\0';
    for (char *c = user->program; *c; c++)
        if ((unsigned char)*c < ' ' || *c == '\177')
            *c = '?';
    return fail(DSM_ESTATE,
                "the program %s still uses the old layout, in its rank %u (process %u on node %u). "
                "Let it end first.",
                user->program, user->member, user->pid, rank.control->settings.rank_node[seat]);
}

static bool is_pin(const struct link_op *record)
{
    return record->kind == CENSUS_USER && (record->object & USER_PIN_MARK) == USER_PIN_MARK;
}

/* What the reports so far have said of one seat. */
struct seat_report {
    struct type_user user;
    bool was_committing; /* in each of them */
};

/* A rank's pieces come in order, but those of several nodes are mixed. Gives DSM_RETRY while a
 * commit may be under way that was checked before its rank knew of the migration. */
static int check_programs(const census_records *records, struct seat_report *seats, unsigned ask)
{
    int result = DSM_OK;
    for (size_t i = 0; result >= DSM_OK && i < records->count; i++) {
        if (records->items[i].kind != CENSUS_USER || is_pin(&records->items[i]))
            continue;
        uint64_t piece = records->items[i].object;
        uint64_t number = records->items[i].detail % JOB_RANKS_MAX;
        uint64_t index = (piece >> 8 * USER_PIECE_BYTES) % USER_PIECES;
        struct seat_report *seat = &seats[number];
        memcpy((char *)&seat->user + index * USER_PIECE_BYTES, &piece, USER_PIECE_BYTES);
        if (index < USER_PIECES - 1)
            continue;
        seat->was_committing = (ask == 0 || seat->was_committing) && seat->user.is_committing &&
                               migration_phase(&heap) == MIGRATION_COPYING;
        if (!is_this_program(&seat->user) || (seat->was_committing && ask == ASKS_MAX))
            result = refuse_user(&seat->user, number);
        else if (seat->was_committing)
            result = DSM_RETRY;
    }
    return result;
}

static bool has_old_type(uint64_t object)
{
    uint32_t old = heap.directory->migration.type;
    uint32_t id = shape_type(step_shape_of(object));
    const struct type_parts *parts = type_parts(type_at(&heap, id));
    return parts ? type_is_current(&heap, id) && (parts->head == old || parts->tail == old)
                 : id == old;
}

static int check_pins(const census_records *records)
{
    for (size_t i = 0; i < records->count; i++) {
        const struct link_op *record = &records->items[i];
        uint64_t offset = record->object & ~USER_PIN_MARK;
        if (!is_pin(record) || !in_heap(offset))
            continue;
        struct place place = heap_locate(&heap, offset);
        if (place.taken && has_old_type(place.object))
            return fail(DSM_ESTATE,
                        "%s on node %u has pinned the object at %p, and a pinned address cannot "
                        "follow. Unpin it first.",
                        record->detail == rank.slot->rank ? "this rank" : "another rank",
                        rank.control->settings.rank_node[record->detail % JOB_RANKS_MAX],
                        address_at(place.object + HEADER_BYTES));
    }
    return DSM_OK;
}

static int ask_once(struct seat_report *seats, unsigned ask)
{
    census_records records = {0};
    int result = step_hold_rounds();
    if (result == DSM_OK)
        result = step_ask_for_roots(&records);
    if (result == DSM_OK)
        result = check_programs(&records, seats, ask);
    /* The step also comes after every commit that has returned on any rank. */
    if (result == DSM_OK && (result = step_begin(DSM_DECLARED)) == DSM_OK)
        result = step_end(check_pins(&records));
    census_end();
    array_free(&records);
    return result;
}

int users_refuse(void)
{
    struct seat_report *seats = allocate_zeroed(JOB_RANKS_MAX * sizeof *seats);
    int result = DSM_RETRY;
    for (unsigned ask = 0; result == DSM_RETRY; ask++)
        result = ask_once(seats, ask);
    free(seats);
    return result;
}
