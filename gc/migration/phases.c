#include "gc/migration/phases.h"

#include "dsm/rank/commit/token.h"
#include "gc/mutator/define.h"
#include "gc/mutator/mutator.h"

static int run(int (*write)(struct commit *commit, void *context), void *context)
{
    int result = rank_enter("DSM_MIGRATE");
    return result == DSM_OK ? rank_leave(token_run(write, context)) : result;
}

static void set_state(struct commit *commit, enum migration_phase phase, uint32_t type)
{
    struct migration_state *state = &heap.directory->migration;
    COMMIT_SET(commit, *state, ((struct migration_state){phase, type, state->changes + 1}));
}

static void change_flags(struct commit *commit, uint32_t id, uint32_t set, uint32_t clear)
{
    struct type_record *type = (struct type_record *)type_at(&heap, id);
    COMMIT_SET(commit, type->flags, (type->flags | set) & ~clear);
}

static void change_flags_of_all(struct commit *commit, uint32_t having, uint32_t set,
                                uint32_t clear)
{
    for (uint32_t id = BUILT_IN_TYPES; id < heap.directory->type_count; id++)
        if (type_at(&heap, id)->flags & having)
            change_flags(commit, id, set, clear);
}

static int write_beginning(struct commit *commit, void *old)
{
    ASSERT(migration_phase(&heap) == MIGRATION_NONE);
    set_state(commit, MIGRATION_ASKING, *(const uint32_t *)old);
    return DSM_OK;
}

int phases_begin(uint32_t old)
{
    return run(write_beginning, &old);
}

struct succession {
    const struct type_record *layout;
    struct table *successors;
};

/* Takes over the record. Returns its type, or TYPE_NONE if the table is full. */
static uint32_t add_successor(struct commit *commit, const struct succession *succession,
                              uint32_t old, struct type_record *record)
{
    record->flags |= TYPE_ARRIVING;
    uint32_t id = type_add(&heap, commit, record);
    free(record);
    change_flags(commit, old, TYPE_LEAVING, 0);
    *table_insert(succession->successors, old) = id;
    return id;
}

/* Another node may see a commit in parts. So the phase, which holds programs back, comes first here
 * and last at the end. */
static int write_types(struct commit *commit, void *context)
{
    const struct succession *succession = context;
    uint32_t old = heap.directory->migration.type;
    set_state(commit, MIGRATION_COPYING, old);
    uint32_t successor =
        add_successor(commit, succession, old, type_record_copy(succession->layout));
    bool fits = successor != TYPE_NONE;
    for (uint32_t id = BUILT_IN_TYPES; fits && id < heap.directory->type_count; id++) {
        const struct type_parts *parts = type_parts(type_at(&heap, id));
        if (!parts || !type_is_current(&heap, id) || (parts->head != old && parts->tail != old))
            continue;
        struct type_record *record =
            type_record_join(&heap, parts->head == old ? successor : parts->head,
                             parts->tail == old ? successor : parts->tail);
        fits = add_successor(commit, succession, id, record) != TYPE_NONE;
    }
    return fits ? DSM_OK : define_refuse_more("DSM_MIGRATE");
}

int phases_add_types(const struct type_record *layout, struct table *successors)
{
    return run(write_types, &(struct succession){layout, successors});
}

static int write_phase(struct commit *commit, void *context)
{
    enum migration_phase phase = *(const enum migration_phase *)context;
    if (phase == MIGRATION_REDIRECTING) {
        change_flags_of_all(commit, TYPE_ARRIVING, 0, TYPE_ARRIVING);
        change_flags_of_all(commit, TYPE_LEAVING, TYPE_RETIRED, 0);
    } else if (phase == MIGRATION_NONE) {
        change_flags_of_all(commit, TYPE_ARRIVING, TYPE_RETIRED, TYPE_ARRIVING);
        change_flags_of_all(commit, TYPE_LEAVING, 0, TYPE_LEAVING);
    }
    set_state(commit, phase, phase == MIGRATION_NONE ? TYPE_NONE : heap.directory->migration.type);
    return DSM_OK;
}

int phases_enter(enum migration_phase phase)
{
    ASSERT(phase == MIGRATION_NONE ||
           (phase == migration_phase(&heap) + 1 && phase > MIGRATION_COPYING));
    return run(write_phase, &phase);
}

static int write_removals(struct commit *commit, void *found)
{
    for (uint32_t id = BUILT_IN_TYPES; id < heap.directory->type_count; id++)
        if ((type_at(&heap, id)->flags & TYPE_RETIRED) && !table_find(found, id))
            type_remove(&heap, commit, id);
    return DSM_OK;
}

int phases_remove_unused_types(const struct table *found)
{
    return run(write_removals, (void *)found);
}
