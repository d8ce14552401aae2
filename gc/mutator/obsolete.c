#include "gc/mutator/obsolete.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/stored/durable.h"
#include "dsm/rank/transaction/admission.h"
#include "gc/heap/census.h"
#include "gc/mutator/define.h"
#include "gc/mutator/fresh.h"
#include "gc/mutator/outdated.h"
#include "gc/mutator/pins.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

struct obsolete obsolete;
_Thread_local bool is_migrating;

static bool is_used(uint32_t type)
{
    return obsolete.used_types[type / 64] >> type % 64 & 1;
}

static void report_use(void (*keep)(uint64_t offset))
{
    struct type_user user = {rank.store.own_group->client, (uint16_t)rank.number,
                             changes.list.count > 0, (uint32_t)getpid(), ""};
    const char *program = program_invocation_short_name;
    memcpy(user.program, program, strnlen(program, sizeof user.program - 1));
    for (uint64_t i = 0; i < USER_PIECES; i++) {
        uint64_t piece = USER_PIECE_MARK | i << 8 * USER_PIECE_BYTES;
        memcpy(&piece, (const char *)&user + i * USER_PIECE_BYTES, USER_PIECE_BYTES);
        keep(piece);
    }
}

static void (*keep_root)(uint64_t offset);

static void report_pin(uint64_t offset)
{
    keep_root(USER_PIN_MARK | offset);
}

int obsolete_refuse_new(uint32_t type)
{
    return fail(DSM_ETYPE, "it made a %.200s, and a DSM_MIGRATE has changed that type since",
                type_name(type_at(&heap, type)));
}

/* This migration may give their numbers to other types, and a commit would then see nothing wrong.
 */
static void forget_retired_types(void)
{
    for (size_t i = 0; i < fresh.runs.count; i++)
        if (type_at(&heap, shape_type(fresh.runs.items[i].shape))->flags & TYPE_RETIRED)
            tx_set_error(obsolete_refuse_new(shape_type(fresh.runs.items[i].shape)));
    for (uint32_t id = BUILT_IN_TYPES; id < heap.directory->type_count; id++)
        if (is_used(id) && (type_at(&heap, id)->flags & TYPE_OBSOLETE) == TYPE_RETIRED)
            obsolete.used_types[id / 64] &= ~((uint64_t)1 << id % 64);
}

void obsolete_roots(void (*keep)(uint64_t offset))
{
    enum migration_phase phase = migration_phase(&heap);
    if (likely(phase == MIGRATION_NONE) || rank.number == NO_RANK)
        return;
    forget_retired_types();
    uint32_t type = heap.directory->migration.type % TYPES_MAX;
    bool uses_type = is_used(type) || outdated_may_read(type);
    if (uses_type)
        report_use(keep);
    keep_root = keep;
    pins_roots(report_pin);
    if (phase == MIGRATION_ASKING)
        return;
    /* A collective call may have brought an address too. */
    obsolete.may_hold_addresses |=
        uses_type || obsolete.has_found_objects || atomic_load(&rank.slot->barriers) > 0;
    define_withdraw_obsolete();
}

void obsolete_forget(void)
{
    memset(&obsolete, 0, sizeof obsolete);
}

/* A heap that cannot be written stays in its phase, and only one of those mixes the layouts. */
bool obsolete_is_pending(void)
{
    enum migration_phase phase = migration_phase(&heap);
    return unlikely(phase >= MIGRATION_COPYING) && !is_migrating && rank.number != NO_RANK &&
           (phase == MIGRATION_REDIRECTING || !disk_has_failed());
}

int obsolete_refuse(const char *call)
{
    return fail(DSM_ESTATE,
                "%s: a DSM_MIGRATE is replacing the objects of a type that this program has too. "
                "Call DSM_MIGRATE or DSM_TYPE outside a transaction first, which waits for that.",
                call);
}

int obsolete_await(const char *call)
{
    return tx_is_open() ? obsolete_refuse(call) : rank_hooks.settle();
}

bool type_is_replaced(uint32_t type)
{
    uint32_t flags = type_is_obsolete(type) ? type_at(&heap, type)->flags : 0;
    return (flags & TYPE_RETIRED) &&
           (!(flags & TYPE_LEAVING) || migration_phase(&heap) == MIGRATION_SEALING);
}
