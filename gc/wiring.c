/* The one place where the page layer's hooks meet the object layer. */
#include "dsm/node/service.h"
#include "dsm/rank/hooks.h"
#include "dsm/storage/storage.h"
#include "dsm/store/lock_operation.h"
#include "gc/collector/service.h"
#include "gc/compaction/mover.h"
#include "gc/heap/operations.h"
#include "gc/map/visit.h"
#include "gc/migration/migrate.h"
#include "gc/mutator/collect.h"
#include "gc/mutator/mutator.h"
#include "gc/mutator/occupants.h"
#include "gc/mutator/references.h"
#include "gc/storage/recovery.h"
#include "gc/storage/reshard/records.h"
#include "gc/storage/storage.h"

static void report_roots(void (*keep)(uint64_t offset))
{
    mutator_roots(keep);
    visits_roots(keep);
}

const struct rank_hooks rank_hooks = {
    .join = mutator_join,
    .leave = mutator_leave,
    .settle = migration_settle,
    .throttle = collect_throttle,
    .check = references_check,
    .merging = references_merging,
    .report_race = references_report_race,
    .plain_until = references_plain_until,
    .roots = report_roots,
    .release_snapshot = visits_release_snapshot,
    .verify = mutator_verify,
    .occupant = occupants_at,
    .describe = occupants_describe,
    .freed = occupants_freed,
    .prepare = fresh_prepare,
    .write = mutator_write,
    .draft = mutator_draft,
    .finish = mutator_finish,
};

const struct operation_rule *const operation_rules[OPERATION_KINDS] = {
    [OPERATION_LOCK] = &lock_rule,
    [OPERATION_TAKE_SLOTS] = &take_slots_rule,
    [OPERATION_CLAIM] = &claim_rule,
    [OPERATION_SPREAD] = &spread_rule,
};

const struct stage *const collector_stages[STAGES] = {
    [STAGE_COMPACTION] = &compaction_stage,
    [STAGE_STORAGE] = &storage_stage,
};

const struct log_reader *const log_readers[] = {&wal_reader, &service_reader, NULL};

const struct node_service node_service = {
    .counter_names = collector_counter_names,
    .gauge_names = heap_gauge_names,
    .gauge = heap_gauge,
    .open = collector_open,
    .close = collector_close,
    .message = collector_message,
    .step = collector_step,
    .progress = collector_progress,
    .slot_silenced = collector_slot_silenced,
    .slot_left = collector_slot_left,
    .recovery =
        {
            .restore = recovery_restore_state,
            .replay = recovery_replay_note,
            .resume = recovery_resume,
            .is_recovered = recovery_is_finished,
            .is_busy = recovery_is_busy,
            .quiesce = recovery_quiesce,
            .save = recovery_save_state,
        },
};

const struct reshard_service reshard_service = {
    .send = reshard_send,
    .open = reshard_open_receiver,
    .receive = reshard_receive,
    .finish = reshard_finish_receiver,
    .close = reshard_close_receiver,
};
