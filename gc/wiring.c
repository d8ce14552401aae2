/* The one place where the page layer's hooks meet the object layer. */
#include "dsm/node/service.h"
#include "dsm/rank/hooks.h"
#include "gc/collector/service.h"
#include "gc/mutator/collect.h"
#include "gc/mutator/mutator.h"
#include "gc/mutator/references.h"
#include "gc/mutator/tenants.h"
#include "gc/stored/keeping.h"

const struct rank_hooks rank_hooks = {
    .join = mutator_join,
    .leave = mutator_leave,
    .throttle = collect_throttle,
    .check = references_check,
    .merging = references_merging,
    .report_race = references_report_race,
    .plain_until = references_plain_until,
    .roots = mutator_roots,
    .tenancy = tenants_at,
    .describe = tenants_describe,
    .freed = tenants_freed,
    .prepare = fresh_prepare,
    .write = mutator_write,
    .finish = mutator_finish,
};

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
    .keeping =
        {
            .restore = keeping_restore,
            .replay = keeping_replay,
            .resume = keeping_resume,
            .is_tidy = keeping_is_tidy,
            .is_busy = keeping_is_busy,
            .rest = keeping_rest,
            .save = keeping_save,
        },
};
