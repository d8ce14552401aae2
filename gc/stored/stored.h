/* What a node's collector adds for a stored heap, whose objects may not be in memory.
 *
 * Its marking table and backpacks lie in the kept area, so they are paged and checkpointed like the
 * objects. Every access to any of these goes through stored_reach first. Nothing is evicted during
 * a step of the collector, so the pointers last that long. */
#ifndef GC_STORED_STORED_H
#define GC_STORED_STORED_H

#include "gc/collector/collector.h"

struct delta {
    struct link_op op;
    uint32_t seq;  /* the low half of its commit */
    uint32_t next; /* + 1 */
};

struct partition_state {
    uint32_t first; /* of its deltas, + 1 */
    uint32_t last;
    uint32_t deltas;
    uint16_t cuts; /* since it was last traced */
    uint8_t rounds_waited;
    bool listed : 1; /* in `pending` */
    bool chosen : 1; /* in `to_trace` */
};

/* A slot is white, grey (reached, and its fields not scanned yet) or black. */
struct marking_bits {
    struct slot_bits reached;
    struct slot_bits grey; /* its spare last word says whether the block is listed */
};

enum marking_leg { LEG_NONE, LEG_MARKING, LEG_REAPING };

typedef ARRAY(struct link_op) link_op_array;

struct stored {
    struct collector *collector;
    uint64_t cache_segments; /* NEVER for no bound */
    uint64_t loads;
    uint64_t loads_before_step;
    uint64_t trace_loads; /* in this round */
    bool replaying;

    struct partition_state *partitions;
    u64_array pending; /* partitions that have deltas or cuts */
    u64_array to_trace;
    size_t merge_cursor;
    bool cuts_wait; /* for a later round */
    ARRAY(struct delta) deltas;
    uint32_t free_delta; /* + 1 */
    uint64_t delta_count;
    uint64_t deltas_max;

    link_op_array journal;
    bool verdict_due;

    struct {
        struct marking_bits *bits;
        bool wanted; /* a trace gave up since the last one began */
        bool active;
        bool announces; /* the leader has its beginning to commit */
        bool completed; /* in this round */
        enum marking_leg leg;
        u64_array blocks; /* with grey slots */
        u64_array roots;  /* of this round */
        uint64_t scans_left;
        uint64_t large; /* one that takes several steps */
        uint64_t large_scanned;
        uint64_t seen_seq; /* the newest commit that a scan may have seen */
        uint64_t reap_block;
        uint64_t began_ns;
        uint64_t due_ns; /* for the next to begin by itself */
    } marking;
};

/* Also sets the collector's marking table and backpacks. Fails through fail(). */
bool stored_open(struct collector *collector);
void stored_close(struct stored *stored);

/* Whole segments of the kept area become zero. */
void stored_clear(struct stored *stored, void *start, size_t size);
/* Nothing reads the headers of a block whose objects are all dead, so they need not be written. */
void stored_abandon_if_dead(const struct stored *stored, uint64_t block);
bool stored_is_cold(const struct stored *stored, uint64_t offset);

/* Whether the step has read enough from the disk. */
static inline bool stored_is_tired(const struct stored *stored)
{
    enum { LOADS_A_STEP = 8 };
    return stored && stored->loads - stored->loads_before_step >= LOADS_A_STEP;
}

#endif
