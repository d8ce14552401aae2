#include "gc/migration/users.h"

#include "gc/heap/types.h"
#include "gc/inspect/census.h"
#include "gc/migration/steps.h"

#include <errno.h>
#include <string.h>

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
        *c = (unsigned char)*c < ' ' || *c == '\177' ? '?' : *c;
    return fail(DSM_ESTATE,
                "the program %s still uses the old layout, in its rank %u (process %u on node %u). "
                "Let it end first.",
                user->program, user->member, user->pid, rank.control->settings.rank_node[seat]);
}

/* A rank's pieces come in order, but those of several nodes are mixed. */
static int check_programs(const census_records *records)
{
    struct type_user *users = allocate_zeroed(JOB_RANKS_MAX * sizeof *users);
    int result = DSM_OK;
    for (size_t i = 0; result == DSM_OK && i < records->count; i++) {
        if (records->items[i].kind != CENSUS_USER)
            continue;
        uint64_t piece = records->items[i].object;
        uint64_t seat = records->items[i].detail % JOB_RANKS_MAX;
        uint64_t index = (piece >> 8 * USER_PIECE_BYTES) % USER_PIECES;
        memcpy((char *)&users[seat] + index * USER_PIECE_BYTES, &piece, USER_PIECE_BYTES);
        if (index == USER_PIECES - 1 && !is_this_program(&users[seat]))
            result = refuse_user(&users[seat], seat);
    }
    free(users);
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
        if (record->kind != CENSUS_PIN || !in_heap(record->object))
            continue;
        struct place place = heap_locate(&heap, record->object);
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

int users_refuse(void)
{
    census_records records = {0};
    int result = step_hold_rounds();
    if (result == DSM_OK)
        result = step_ask_for_roots(&records);
    if (result == DSM_OK)
        result = check_programs(&records);
    if (result == DSM_OK && (result = step_begin(DSM_DECLARED)) == DSM_OK)
        result = step_end(check_pins(&records));
    census_end();
    array_free(&records);
    return result;
}
