/* What a seed stands for: the job's shape, its work, its network and what goes wrong. */
#ifndef TESTS_SIM_SCENARIO_H
#define TESTS_SIM_SCENARIO_H

#include "tests/sim/machine/cluster.h"

enum { NODES_MAX = 5, RANKS_MAX = 6, LIVES_MAX = 4, LAPS_MAX = 4, PHASES_MAX = 7, ROUNDS_MAX = 6 };

enum work {
    WORK_LISTS,
    WORK_GRAPH,
    WORK_SHEET,
    WORK_LOCK,
    WORK_COLLECT,
    WORK_ACCOUNTS,
    WORK_KINDS
};

/* What a rank of a leased seed does with its own data. */
enum own_work { OWN_REGISTERS, OWN_LOCK, OWN_NOTE, OWN_GRAPH, OWN_KINDS };

enum mishap {
    MISHAP_NONE,
    MISHAP_PARTITION_HEALS,
    MISHAP_PARTITION, /* from here on the job ends */
    MISHAP_LINK_CUT,
    MISHAP_NODE_DIES,
    MISHAP_HOST_DIES,
    MISHAPS
};

struct scenario {
    uint32_t nodes;
    uint32_t ranks;
    uint32_t operations; /* of each rank */
    uint32_t phases;     /* of the stencil */
    uint32_t laps;       /* of the baton */
    uint32_t weights[WORK_KINDS];
    uint32_t victims;
    enum mishap mishap;
    uint64_t sheet_bytes;
    uint64_t dawdle_ns_max;
    uint64_t log_kib;
    uint64_t spin_ns;
    bool has_short_log;
    bool fills_heap;
    bool verifies;
    bool collects_by_itself;
    uint64_t collector_wait_ns;
    uint32_t movable_quarters; /* of the cells */
    bool is_stored;
    bool keeps_going;   /* without --keep-going, the ranks share the pages of arrays */
    int score_to_ask;   /* for leases */
    uint64_t pause_max; /* between terms, in commits */
    bool is_leased;
    uint32_t rounds;
    uint32_t first_run; /* operations of each rank before the first round's race */
    uint32_t later_run;
    uint32_t own_weights[OWN_KINDS];
    uint32_t own_keys;          /* of a rank's registers, those in use */
    uint32_t declared_quarters; /* of the transactions */
    uint32_t table_quarters;    /* likewise, that read the table */
    uint32_t crosses_one_in;    /* 0 for never */
    uint32_t thinks_one_in;
    uint32_t large_one_in; /* of the notes; 0 for never */
    bool registers_in_array;
    bool is_shared;
    uint32_t array_phases;
    uint32_t array_transactions; /* these three happen in so many phases of 16 */
    uint32_t array_locks;
    uint32_t array_drops;
    uint32_t leaving_phase; /* in which a rank finalizes, or 0 */
    bool is_watched;        /* by a tool */
    uint32_t lives;         /* of the job, on one heap */
    uint64_t cache_bytes;
    uint64_t view_bytes; /* a rank's cache */
    uint64_t checkpoint_bytes;
    uint64_t delta_bytes;
    uint64_t flush_ns_max;
    struct network_model network;
    struct schedule schedule;
};

/* What runs have come across, so that a test can tell that they still do. */
enum event {
    EVENT_COMMITS,
    EVENT_RETRIES,
    EVENT_TRAPS,
    EVENT_TOKEN_MOVES,
    EVENT_MESSAGES,
    EVENT_FORWARDED,
    EVENT_OUTDATED,
    EVENT_MISSED,
    EVENT_GAVE_UP,
    EVENT_REFUSED,
    EVENT_RELAYED,
    EVENT_REDUCED_WITHOUT,
    EVENT_ADDRESSES_PASSED,
    EVENT_MERGED,
    EVENT_STALLS,
    EVENT_STRUCK_ASKED, /* in the order of enum moment */
    EVENT_STRUCK_SENT,
    EVENT_STRUCK_DECIDED,
    EVENT_STRUCK_LOCKING, /* in the order of enum errand */
    EVENT_STRUCK_ARRIVING,
    EVENT_STRUCK_CLAIMING,
    EVENT_DEAD_IN_FLIGHT,
    EVENT_BANNED_IN_FLIGHT,
    EVENT_AWAITS,
    EVENT_FULL_HEAPS,
    EVENT_FULL_LOGS,
    EVENT_ONE_SIDED,
    EVENT_TRIMMED_LOGS,
    EVENT_FOLDED_IMAGES,
    EVENT_FREED_BY_COUNT,
    EVENT_FREED_BY_LOCAL,
    EVENT_FREED_BY_GLOBAL,
    EVENT_BACKPACK_LINKS,
    EVENT_KILLS,
    EVENT_KILLS_RESERVING,
    EVENT_KILLS_WRITING,
    EVENT_KILLS_INSTALLING,
    EVENT_STOPS,
    EVENT_BANS,
    EVENT_LOCKS_INHERITED,
    EVENT_HEALED_PARTITIONS,
    EVENT_LOST_NODES,
    EVENT_CLEAN_STOPS,
    EVENT_MOVED,
    EVENT_MIGRATED,
    EVENT_SEPARATED,
    EVENT_PINS,
    EVENT_OLD_COPIES_READ,
    EVENT_FREED_BY_TRAIN,
    EVENT_CHECKPOINTS,
    EVENT_SEGMENTS_READ,
    EVENT_PAGES_EVICTED,
    EVENT_DEFERRED,
    EVENT_MERGES,
    EVENT_PARTITION_TRACES,
    EVENT_FREED_BY_PARTITION,
    EVENT_MARKINGS,
    EVENT_FREED_BY_MARKING,
    EVENT_CRASHES_ANYWHERE, /* these are also what crashes are aimed at */
    EVENT_CRASHES_RECOVERING,
    EVENT_CRASHES_CHECKPOINTING,
    EVENT_CRASHES_JOURNALED,
    EVENT_CRASHES_SWEEPING,
    EVENT_CRASHES_MARKING,
    EVENT_CRASHES_MOVING,
    EVENT_BACKUPS,
    EVENT_RESHARDS,
    EVENT_CRASHES_RESHARDING,
    EVENT_CRASHES_SWITCHING,
    EVENT_DISK_FAILURES,
    EVENT_HARMED_WRITES,
    EVENT_LOST_COMMITS,
    EVENT_UNDONE_READS,
    EVENT_ARRAY_MOVES,
    EVENT_ARRAY_DROPS,
    EVENT_ARRAY_UNTRACKED,
    EVENT_ARRAY_UNCHANGED,
    EVENT_ARRAY_FORESEEN,
    EVENT_ARRAY_PROBES,
    EVENT_ARRAY_IDLE,
    EVENT_ARRAY_FORWARDED,
    EVENT_ARRAY_DEMOTED,
    EVENT_ARRAY_PROMOTED,
    EVENT_ARRAY_LEFTOVERS,
    EVENT_ARRAY_LATE,
    EVENT_ARRAY_AWAITS,
    EVENT_ARRAY_LOOKS,
    EVENT_ARRAY_CHILDREN,
    EVENT_ARRAY_VETOES,
    EVENT_ARRAY_DELAYS,
    EVENT_ARRAY_STRUCK,
    EVENT_ARRAY_COPIES,
    EVENT_RACES,
    EVENT_BROKEN_JOBS,
    EVENT_LEASED,
    EVENT_LEASED_LOCKS,
    EVENT_CALLBACKS,
    EVENT_KILLED_UNSEALED, /* in the order of enum target */
    EVENT_KILLED_SEALED,
    EVENT_KILLED_LOCKING,
    EVENT_KILLED_FLUSHING,
    EVENT_KILLED_CALLING_BACK,
    EVENT_KILLED_LEASING,
    EVENT_STOPPED_UNSEALED, /* in the order of enum target */
    EVENT_STOPPED_SEALED,
    EVENT_STOPPED_LOCKING,
    EVENT_STOPPED_FLUSHING,
    EVENT_STOPPED_CALLING_BACK,
    EVENT_STOPPED_LEASING,
    EVENT_DEAD_FLUSHING,
    EVENT_BANNED_FLUSHING,
    EVENT_GONE_LOCKING,
    EVENT_STRUCK_FLUSH,
    EVENT_FLUSHES_MISSED,
    EVENT_FLUSHES_GAVE_UP,
    EVENT_FLUSHES_HELD,
    EVENT_KEPT_FLUSHES,
    EVENT_COMMON_COMMITS,
    EVENT_CALLED_BACK_OPEN,
    EVENT_RESUMED,
    EVENT_ESCAPES,
    EVENT_LATE_ESCAPES,
    EVENT_FULL_RINGS,
    EVENT_RINGS_WRAPPED,
    EVENT_LEASED_FREED,
    EVENT_AHEAD_REUSED,
    EVENT_LEASED_WHEN_FULL,
    EVENT_LARGE_NOTES,
    EVENT_LEASED_PROMOTED,
    EVENT_LEASED_DEMOTED,
    EVENT_NINTH_LOCKS,
    EVENT_TWIN_LOCKS,
    EVENT_OWN_OPERATIONS,
    EVENT_NOTES_COLLECTED,
    EVENT_RACED_FORK, /* in the order of the table in program/races.c */
    EVENT_RACED_CROSSING,
    EVENT_RACED_TABLE,
    EVENT_RACED_BARRIER,
    EVENT_RACED_LOCK,
    EVENT_RACED_LATEST,
    EVENT_RACED_COLLECT,
    EVENT_RACED_TOOL,
    EVENT_RACED_POLL,
    EVENT_RACED_AWAIT,
    EVENT_RACED_IRREVOCABLE,
    EVENT_RACED_OPEN,
    EVENT_RACED_MOVE,
    EVENT_RACED_REFERENCE,
    EVENT_RACED_FAULT,
    EVENT_RACED_ESCAPE,
    EVENT_RACED_REUSE,
    EVENT_RACED_PHASES,
    EVENT_RACED_MANY_LOCKS,
    EVENT_RACED_OTHER_WORK,
    EVENTS
};

extern struct scenario scenario;
extern uint64_t events[EVENTS];
extern const char *const event_names[EVENTS];

void scenario_choose(uint64_t seed);
void scenario_print(FILE *out);

#endif
