/* Comes before every source file of the runtime when it is compiled for the simulator. */
#ifndef TESTS_SIM_MACHINE_PRELUDE_H
#define TESTS_SIM_MACHINE_PRELUDE_H

/* Each TUNABLE of the runtime needs a value here, or it does not compile. */
#define TUNABLE(name, value) SIM_##name
/* A short run must trim and fold its log, and split its commits. */
#define SIM_LOG_UNIT_BYTES sim_log_kib
/* Commits and messages must be able to come in the middle of a small search. */
#define SIM_SEARCH_BUDGET 12
/* A heap of a hundred objects must overflow its cache, outgrow a trace and be worth compacting. */
#define SIM_SLACK_SEGMENTS 4
#define SIM_GROWTH_BYTES_MIN (8 << 10)
#define SIM_DROPPED_PLACES_MIN 2
#define SIM_TRACE_ENTRIES_A_SEGMENT 1
#define SIM_SCANS_A_ROUND_MIN 2
#define SIM_BLOCKS_A_COMMIT 2
#define SIM_BATCH_WORK 96
#define SIM_VOTES_TO_MOVE 1
#define SIM_STORES_A_SAMPLE 4
#define SIM_VERDICTS_BEFORE_MIGRATING 2
#define SIM_WASTE_WORTH_MOVING 256
#define SIM_NEW_SUSPECTS_WAIT_NS sim_collector_wait_ns
#define SIM_PAUSE_MIN_NS sim_collector_wait_ns
/* Ordinary waits must set off the search for deadlocks, which must find none. */
#define SIM_LONG_WAIT_NS sim_long_wait_ns
#define SIM_WAITERS_MAX 1
/* A few hundred numbers must take several barriers. */
#define SIM_PART_BYTES_MAX 1024
/* Arrays of a few partitions must reach every bound and rule of their protocol. */
#define SIM_ARRAY_HINTS 8
#define SIM_WINDOW_MESSAGES 2
#define SIM_RELEASE_BATCH_PAGES 3
#define SIM_IDLE_A_RUN 2
#define SIM_UPDATES_A_RUN 2
#define SIM_BULK_PAGES 2
#define SIM_BULK_AWAKE_NS 0
#define SIM_EVIDENCE_PHASES_MIN 1
#define SIM_MOVES_A_STEP 2
#define SIM_REGION_BYTES (128 << 10)
#define SIM_SINGLE_DEMOTIONS 2
#define SIM_FIRST_WAIT_BARRIERS 1
/* A few dozen commits must earn a lease, fill a ring and outlast a pause. */
#define SIM_SCORE_TO_ASK sim_score_to_ask
#define SIM_STREAK_TO_OWN_LOCK 2
#define SIM_PAID_USES_WITH_TOKEN 4
#define SIM_PAUSE_MAX sim_pause_max
#define SIM_RING_FILL_BYTES (sim_log_kib * 128)
#define SIM_RING_USED_MAX (sim_log_kib * 256)
#define SIM_SHIPPED_ENTRIES_MAX (sim_log_kib / 16)
/* A forked child must come to pages that were not saved for it. */
#define SIM_SAVED_BYTES_MAX (16 << 10)
/* Polling costs the simulator as much as work does. */
#define SIM_SPIN_NS sim_spin_ns
#define SIM_YIELD_NS (4 * sim_spin_ns)
#define SIM_CONFLICT_LOOK_NS (200 * MICROSECOND)

#include "dsm/base/basics.h"

extern int sim_score_to_ask;
extern uint64_t sim_pause_max;
extern bool sim_verifies;
extern uint64_t sim_log_kib;
extern uint64_t sim_spin_ns;
extern uint64_t sim_long_wait_ns;
extern uint64_t sim_collector_wait_ns;

void sim_relax(void);
#define cpu_relax sim_relax

#if defined(SIM_RANK)
/* All ranks live in one address space, so none can have its view at the heap's address. */
#include "dsm/rank/rank.h"
#define address_at(offset) ((void *)(view.alias + (offset)))
#include "dsm/rank/view/view.h"
#undef address_at
#endif

#endif
