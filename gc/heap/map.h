/* The allocation map, in the directory: what each partition holds and which slots are taken. With
 * it any process finds the object around an address without fetching that object's page. */
#ifndef GC_HEAP_MAP_H
#define GC_HEAP_MAP_H

#include "gc/heap/classes.h"

enum block_kind {
    BLOCK_UNUSED,
    BLOCK_PLAIN, /* slots with no references */
    BLOCK_TYPED,
    BLOCK_CAR,    /* movable objects */
    BLOCK_NAMES,  /* the name service's own objects */
    BLOCK_LARGE,  /* one object, from the partition's start */
    BLOCK_SPREAD, /* one object, whose header ends this partition so that its bytes start the next
                   */
    BLOCK_TAIL,   /* more of one of those */
};
enum { SMALL_KINDS = BLOCK_NAMES + 1 };

struct block {
    uint8_t kind;
    uint8_t size_class;
    uint16_t objects;
    union {
        uint32_t type;       /* of a large object */
        uint32_t distance;   /* from a tail to its first block */
        uint32_t old_copies; /* of a car: which map has them, or 0; see copies.h */
    };
    uint64_t bytes; /* of a large object, without its header */
};

enum { SLOT_WORDS = 23 };
struct slot_bits {
    uint64_t words[SLOT_WORDS];
    union {
        uint64_t is_listed;   /* in a table by block: whether its owner's list has the block */
        uint64_t next_unused; /* in an unused map of old copies */
        struct {
            uint32_t is_any;
            uint32_t position; /* in the rank's ring, after the last */
        } pending;
    };
};
_Static_assert(SLOT_WORDS * 64 > SLOTS_MAX, "a bit for each slot and the space after them");
_Static_assert(sizeof(struct block) + sizeof(struct slot_bits) <= SERVICE_PARTITION_BYTES, "room");

struct heap_tally {
    uint64_t bytes;
    uint64_t objects; /* the program's */
    uint64_t names;
};

enum { TYPES_MAX = 1 << 16, TYPE_SPACE_BYTES = 16 << 20, OLD_COPY_MAPS = 1 << 16 };

struct spread_offer {
    uint64_t barrier; /* that it precedes */
    uint64_t object;
    uint64_t bytes;
};

/* See gc/migration/migrate.h. */
enum migration_phase {
    MIGRATION_NONE,
    MIGRATION_ASKING,      /* who uses the type; nothing else heeds this phase */
    MIGRATION_COPYING,     /* the old objects count */
    MIGRATION_REDIRECTING, /* the new ones count */
    MIGRATION_SEALING,     /* no address of an old one may be stored any more */
};

struct migration_state {
    uint32_t phase;
    uint32_t type;    /* the old one */
    uint64_t changes; /* of the phase or of what a type's number means, ever */
};

/* A stored heap keeps it by offset, so its layout is part of the format. */
struct heap_directory {
    struct heap_tally allocated; /* ever */
    struct heap_tally freed;
    uint64_t charged_bytes;    /* what counts against the heap's size */
    uint64_t lowest_unused;    /* no block before it is unused */
    uint64_t blocks_end;       /* no block from it on was ever used */
    struct spread_offer offer; /* no longer used; see offers.h */
    uint64_t moved;            /* ever; a move counts in `allocated` only with its bytes */
    uint64_t moved_seq;        /* the last commit that moved any */
    uint64_t old_copies;       /* not freed yet */
    uint32_t old_copy_maps_held;
    uint32_t unused_old_copy_map;
    uint32_t type_count;
    uint32_t type_bytes;
    uint32_t type_at[TYPES_MAX]; /* 0 for a number that is free again */
    _Alignas(WORD) uint8_t type_space[TYPE_SPACE_BYTES];
    struct slot_bits old_copy_maps[OLD_COPY_MAPS];
    struct migration_state migration;
};
_Static_assert(sizeof(struct heap_directory) <= SERVICE_FIXED_BYTES, "room");

/* The rest is one node's own: its ranks allocate in its blocks, and in those that it borrows. The
 * latch guards it. */
struct block_use {
    uint32_t next;  /* in its list */
    uint16_t owner; /* slot + 1 of the rank that allocates in it */
    bool listed;
};

enum collection_level {
    COLLECT_ROUTINE,
    COLLECT_THOROUGH,  /* also gives back every empty block */
    COLLECT_DESPERATE, /* also offers blocks with a single free slot */
    COLLECT_COMPACT,   /* also empties the sparse cars */
    COLLECTION_LEVELS
};

enum census_state { CENSUS_WANTED = 1, CENSUS_GRANTED, CENSUS_COMPLETE, CENSUS_OVER };

/* Other nodes' blocks, for a heap that is full. See gc/collector/room.h. */
struct borrowing {
    _Atomic uint64_t asked;
    _Atomic uint64_t answered;
    _Atomic uint64_t blocks_received; /* ever */
    _Atomic bool wanted[SMALL_KINDS][SIZE_CLASSES];
    uint32_t with_room[SMALL_KINDS][SIZE_CLASSES];
    uint32_t finished; /* a list of those that a rank has used */
};

/* Whose transaction was the oldest, when the heap was last full. */
struct reader {
    uint64_t snapshot;
    uint32_t member; /* NO_RANK for a tool */
    uint16_t node;
    uint16_t is_known;
};

struct heap_local {
    uint32_t with_room[SMALL_KINDS][SIZE_CLASSES]; /* lists of blocks; 0 ends one */
    uint32_t abandoned; /* large blocks whose object was never committed */
    /* A round that began after a ticket was drawn has ended once `done` reaches it. */
    _Atomic uint64_t asked[COLLECTION_LEVELS];
    _Atomic uint64_t done[COLLECTION_LEVELS];
    _Atomic uint64_t done_horizon;
    _Atomic uint64_t rounds_cut_short; /* for a checkpoint */
    _Atomic uint64_t throttle_bytes;   /* ranks that allocate past this much wait for a round */
    _Atomic bool wants_blocks_back;    /* ranks give up their own as they report their roots */
    struct borrowing borrowing;
    struct reader oldest_reader;
    uint64_t freed_before; /* objects, by earlier jobs on a stored heap */
    uint64_t moved_before;
    /* One tool at a time takes a census: its slot + 1 in the top half, and a census_state. */
    _Atomic uint64_t census;
    _Atomic uint64_t census_asked; /* the commit of its last request */
    _Atomic uint64_t census_records;
};
_Static_assert(sizeof(struct heap_local) <= SERVICE_LOCAL_BYTES, "room");

struct heap {
    const struct store *store;
    struct heap_directory *directory;
    struct block *blocks;
    struct slot_bits *taken;
    struct slot_bits *unnumbered; /* in a rank, or NULL: taken by its pending commits */
    struct heap_local *local;
    struct block_use *uses;
    uint64_t block_count;
};

static inline struct heap heap_of(const struct store *store)
{
    uint64_t count = store->geometry.range >> PARTITION_SHIFT;
    struct block *blocks =
        (struct block *)((uint8_t *)store->service_directory + SERVICE_FIXED_BYTES);
    return (struct heap){
        .store = store,
        .directory = store->service_directory,
        .blocks = blocks,
        .taken = (struct slot_bits *)(blocks + (store->geometry.image_range >> PARTITION_SHIFT)),
        .local = store->service_area,
        .uses = (struct block_use *)((uint8_t *)store->service_area + SERVICE_LOCAL_BYTES),
        .block_count = count,
    };
}

static inline uint64_t heap_bytes_in_use(const struct heap *heap)
{
    uint64_t freed = __atomic_load_n(&heap->directory->freed.bytes, __ATOMIC_ACQUIRE);
    return __atomic_load_n(&heap->directory->allocated.bytes, __ATOMIC_ACQUIRE) - freed;
}

static inline enum migration_phase migration_phase(const struct heap *heap)
{
    return __atomic_load_n(&heap->directory->migration.phase, __ATOMIC_ACQUIRE);
}

static inline bool slot_bit(const struct slot_bits *bits, uint32_t slot)
{
    return bits->words[slot / 64] >> (slot % 64) & 1;
}

static inline void set_slot_bit(struct slot_bits *bits, uint32_t slot)
{
    bits->words[slot / 64] |= (uint64_t)1 << (slot % 64);
}

static inline void clear_slot_bit(struct slot_bits *bits, uint32_t slot)
{
    bits->words[slot / 64] &= ~((uint64_t)1 << (slot % 64));
}

static inline bool kind_is_small(uint8_t kind)
{
    return (unsigned)kind - BLOCK_PLAIN <= BLOCK_NAMES - BLOCK_PLAIN;
}

static inline uint64_t large_object(uint64_t block, uint8_t kind)
{
    return (block << PARTITION_SHIFT) + (kind == BLOCK_SPREAD ? PARTITION_BYTES - HEADER_BYTES : 0);
}

/* The slot, or large object, that an offset falls in or next to. */
struct place {
    uint64_t object;
    uint64_t end;
    uint64_t block; /* the first, for a large object */
    uint32_t slot;
    uint8_t kind; /* BLOCK_UNUSED if there is no such thing */
    bool taken;
};

/* `offset` is in the heap's range. */
static inline struct place heap_locate(const struct heap *heap, uint64_t offset)
{
    uint64_t index = offset >> PARTITION_SHIFT;
    const struct block *block = &heap->blocks[index];
    uint8_t kind = block->kind;
    if (likely(kind_is_small(kind))) {
        const struct size_class *sizes = &size_classes[block->size_class];
        uint32_t slot = slot_at(sizes, offset);
        uint64_t object = (index << PARTITION_SHIFT) + (uint64_t)slot * sizes->slot_bytes;
        bool taken = slot_bit(&heap->taken[index], slot) ||
                     (heap->unnumbered && slot_bit(&heap->unnumbered[index], slot));
        return (struct place){object, object + sizes->slot_bytes, index, slot, kind, taken};
    }
    if (kind == BLOCK_TAIL) {
        index -= min_u64(block->distance, index);
        block = &heap->blocks[index];
        kind = block->kind;
    }
    if (kind != BLOCK_LARGE && kind != BLOCK_SPREAD)
        return (struct place){.block = index};
    uint64_t object = large_object(index, kind);
    return (struct place){
        object, object + HEADER_BYTES + block->bytes, index, 0, kind, block->objects > 0};
}

/* Whether the offset is among the program's bytes of that place. */
static inline bool place_holds(const struct place *place, uint64_t offset)
{
    return offset >= place->object + HEADER_BYTES && offset < place->end;
}

#endif
