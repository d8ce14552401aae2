/* The log of commits, in order, as every node keeps it. It is at once the notices that patch views
 * and validate transactions, the undo records of old snapshots, and what nodes send each other.
 *
 * A position only grows. Its memory comes in chunks, which no entry straddles. An entry belongs to
 * the commit after the last ENTRY_END, unless it is a notice: see entry_seq. */
#ifndef DSM_STORE_LOG_H
#define DSM_STORE_LOG_H

#include "dsm/store/store.h"

enum {
    LOG_CHUNK_SHIFT = 18,
    LOG_CHUNK_BYTES = 1 << LOG_CHUNK_SHIFT,
    LOG_START = LOG_CHUNK_BYTES, /* so that 0 is no position */
    LOG_PAYLOAD_MAX = 32 << 10,  /* of a note or a write to the directory */
    COMMITS_MERGED_MAX = 1 << 16,
};
/* The bounds of log_tail.log_bytes_max, which follows the cache's size. */
#define LOG_BYTES_MIN (4 * MIB)
#define LOG_BYTES_MAX (128 * MIB)
/* Of the sizes at which the log is shipped, trimmed and folded. */
#define LOG_UNIT_BYTES TUNABLE(LOG_UNIT_BYTES, KIB)

/* A stored heap's log has these numbers. */
enum entry_kind {
    ENTRY_WRITE,     /* masks, then words, inside one page */
    ENTRY_FRESH,     /* words that no snapshot can reach, inside one page: no conflict, no undo */
    ENTRY_NOTICE,    /* this range changed, and only its home has the bytes */
    ENTRY_FILLED,    /* these blank home pages took their bytes from the view of slot `owner` */
    ENTRY_STALE,     /* as ENTRY_NOTICE, for a range of ENTRY_FRESH */
    ENTRY_RESET = 6, /* nothing can reach these partitions; they are zero from now on */
    ENTRY_DIRECTORY, /* bytes for the directory */
    ENTRY_NOTE,      /* bytes for the service of `node` */
    ENTRY_END,       /* ends commit `seq` */
    ENTRY_SKIP,      /* the rest of the chunk is unused */
    /* No stored heap has these. */
    ENTRY_LEASE,  /* `length` units from `offset` on get `lease`; see leases.h */
    ENTRY_LESSEE, /* the ring of seat `offset` is numbered up to `position` */
    ENTRY_RUNS,   /* what the ENTRY_COARSE notices before it stand for; it stays on this node */
    ENTRY_KINDS
};

/* Of ENTRY_LESSEE. For the last, see dsm/node/kept_flush.h. */
enum { TERM_BEGINS = 1 << 0, TERM_ENDS = 1 << 1, FLUSH_WAS_KEPT = 1 << 2 };

/* ENTRY_RUNS has these, in order. */
struct changed_run {
    uint64_t offset : 48;
    uint64_t length : 16;
};
enum { CHANGED_RUNS_MAX = LOG_PAYLOAD_MAX / sizeof(struct changed_run) };

enum {
    ENTRY_HAS_UNDO = 1 << 0, /* a struct undo follows the bytes */
    ENTRY_BULK = 1 << 1,     /* other nodes than the home get a notice instead */
    ENTRY_AT_HOME = 1 << 2,  /* its bytes went to this node's home pages */
    ENTRY_COARSE = 1 << 3,   /* a notice of whole pages, with ENTRY_RUNS to follow */
};

#define ENTRY_OFFSET_MASK 0xffffffffffffU

struct entry {
    union {
        struct {
            uint64_t offset : 48; /* in the heap, or for ENTRY_DIRECTORY in the directory */
            uint64_t kind : 8;
            uint64_t flags : 8;
        };
        uint64_t node : 48; /* of ENTRY_NOTE */
        uint64_t seq : 48;  /* of ENTRY_END */
    };
    union {
        uint32_t length;
        uint32_t wake_rank; /* of ENTRY_END; may be NO_RANK */
        uint32_t position;
    };
    union {
        uint8_t masks[4]; /* runs on for a longer write */
        uint32_t owner;
        uint32_t lease;
        uint32_t term_change;
        uint32_t later; /* of a notice: how many commits of a merged one come before its own */
    };
};
_Static_assert(sizeof(struct entry) == 16, "entries go on the wire");

struct undo {
    uint64_t seq;
    uint64_t previous; /* the position of the page's change before this one */
    uint8_t bytes[];
};

static inline const uint8_t *entry_masks(const struct entry *entry)
{
    return (const uint8_t *)entry + offsetof(struct entry, masks);
}

static inline size_t write_head_size(uint32_t length)
{
    return round_up(offsetof(struct entry, masks) + length / WORD, WORD);
}

static inline size_t entry_head_size(const struct entry *entry)
{
    return entry->kind == ENTRY_WRITE ? write_head_size(entry->length) : sizeof *entry;
}

static inline bool entry_has_bytes(const struct entry *entry)
{
    return (1U << entry->kind) & (1U << ENTRY_WRITE | 1U << ENTRY_FRESH | 1U << ENTRY_DIRECTORY |
                                  1U << ENTRY_NOTE | 1U << ENTRY_RUNS);
}

static inline bool entry_changes_pages(const struct entry *entry)
{
    return entry->kind <= ENTRY_RESET;
}

static inline bool entry_is_notice(const struct entry *entry)
{
    return entry->kind == ENTRY_NOTICE || entry->kind == ENTRY_STALE;
}

/* Whether a transaction that read the entry's bytes earlier has lost. */
static inline bool entry_may_conflict(const struct entry *entry)
{
    return entry->kind == ENTRY_WRITE || entry->kind == ENTRY_NOTICE || entry->kind == ENTRY_FILLED;
}

/* The commit of an entry that follows the ENTRY_END of `ended_seq`. Commits of which a node gets
 * only notices are merged, and share the last one's ENTRY_END. */
static inline uint64_t entry_seq(const struct entry *entry, uint64_t ended_seq)
{
    return ended_seq + 1 + (entry_is_notice(entry) ? entry->later : 0);
}

static inline const uint8_t *entry_bytes(const struct entry *entry)
{
    return (const uint8_t *)entry + entry_head_size(entry);
}

/* Undo records stay on their node. */
static inline size_t entry_wire_size(const struct entry *entry)
{
    return entry_head_size(entry) + (entry_has_bytes(entry) ? round_up(entry->length, WORD) : 0);
}

static inline size_t undo_size(uint32_t length)
{
    return sizeof(struct undo) + round_up(length, WORD);
}

static inline size_t entry_size(const struct entry *entry)
{
    if (!(entry->flags & ENTRY_HAS_UNDO))
        return entry_wire_size(entry);
    return entry_wire_size(entry) + undo_size(entry->kind == ENTRY_FILLED ? 0 : entry->length);
}

static inline struct undo *entry_undo(struct entry *entry)
{
    return (struct undo *)((uint8_t *)entry + entry_wire_size(entry));
}

static inline uint32_t log_chunk_at(const struct store *store, uint64_t position)
{
    return store->chunk_at[(position >> LOG_CHUNK_SHIFT) & (store->geometry.log_chunks - 1)];
}

static inline struct entry *log_at(const struct store *store, uint64_t position)
{
    return (struct entry *)(store->log + (uint64_t)log_chunk_at(store, position) * LOG_CHUNK_BYTES +
                            (position & (LOG_CHUNK_BYTES - 1)));
}

/* The one way to walk the log:
 *     for (struct log_cursor cursor = log_walk(store, from, to); log_next(&cursor);)
 *         use(cursor.entry);
 * It passes over ENTRY_SKIP. The caller keeps that part of the log from being trimmed. */
struct log_cursor {
    const struct store *store;
    struct entry *entry;
    uint64_t at;   /* the position of `entry` */
    uint64_t next; /* the position after it */
    uint64_t end;
};

static inline struct log_cursor log_walk(const struct store *store, uint64_t from, uint64_t to)
{
    return (struct log_cursor){store, NULL, from, from, to};
}

static inline bool log_next(struct log_cursor *cursor)
{
    for (; cursor->next < cursor->end; cursor->next = round_up(cursor->next, LOG_CHUNK_BYTES)) {
        cursor->at = cursor->next;
        cursor->entry = log_at(cursor->store, cursor->at);
        if (likely(cursor->entry->kind != ENTRY_SKIP)) {
            cursor->next += entry_size(cursor->entry);
            return true;
        }
    }
    return false;
}

/* Entries as they travel in a message or lie in a file: back to back, and not to be trusted. */
struct packed_entries {
    const uint8_t *at;
    size_t bytes_left;
};

/* NULL at the end, and also where the rest is no whole entry, which leaves `bytes_left` above 0. */
static inline const struct entry *packed_next(struct packed_entries *entries)
{
    const struct entry *entry = (const struct entry *)entries->at;
    if (entries->bytes_left < sizeof *entry || entry->kind >= ENTRY_KINDS ||
        entry->kind == ENTRY_SKIP || entry_wire_size(entry) > entries->bytes_left)
        return NULL;
    entries->at += entry_wire_size(entry);
    entries->bytes_left -= entry_wire_size(entry);
    return entry;
}

/* Whether such an entry stays inside the store. `seq` is its commit. */
bool entry_is_valid(const struct store *store, const struct entry *entry, uint64_t seq);

static inline bool log_has_room(struct control *control)
{
    return load_relaxed(&control->head.position) - load_relaxed(&control->tail.position) <=
           control->tail.log_bytes_max;
}

static inline bool node_takes_commits(struct control *control)
{
    return log_has_room(control) && !load_relaxed(&control->queue.commits_held);
}

/* A place between two commits. */
struct log_mark {
    uint64_t position;
    uint64_t seq;
};

/* For the node, which alone frees chunks and so needs no pin. */
struct log_mark log_head(const struct store *store);

/* The rest need the latch. */
static inline struct log_mark log_head_latched(struct control *control)
{
    ASSERT(latch_is_mine);
    return (struct log_mark){load_relaxed(&control->head.position),
                             load_relaxed(&control->head.seq)};
}

/* Checks the log from its tail up to `until`, and the counts of its chunks. */
void log_verify(const struct store *store, struct log_mark until);

void log_add_chunk(const struct store *store);

/* Room for an entry at log_end, which the caller advances once the entry is whole. */
static inline struct entry *log_room(const struct store *store, size_t size)
{
    struct control *control = store->control;
    /* Space for an ENTRY_SKIP always remains. */
    if (unlikely(control->head.end + size + sizeof(struct entry) > control->chunks.end))
        log_add_chunk(store);
    return log_at(store, control->head.end);
}

/* Recycles the chunk that starts at `position`, unless enough are spare. Then it returns false,
 * and the caller discards the chunk's memory, without the latch, and calls log_add_cold_chunk. */
bool log_recycle_chunk(const struct store *store, uint64_t position);
void log_add_cold_chunk(const struct store *store, uint32_t chunk);

#endif
