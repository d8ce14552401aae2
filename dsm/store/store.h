/* A node's memory: one sparse file that the node and its ranks map.
 *
 *   control | groups | parts | service area | page records | leases | rings | log |
 *   segment lists and records | directory | service pages | home pages | array copies | array
 * shadows | for each slot: view, mailbox, request, scratch page
 *
 * The directory is the same on every node, since only commits write it. It has no history: a
 * reader sees the newest state. The parts after the home pages are not mapped here but read and
 * written through the file, which for bulk data is cheaper than the page faults of a mapping. */
#ifndef DSM_STORE_STORE_H
#define DSM_STORE_STORE_H

#include "dsm/base/file_status.h"
#include "dsm/base/memory.h"
#include "dsm/store/rank_group.h"
#include "dsm/store/source.h"

enum {
    PARTITION_SHIFT = 16, /* the unit that has a home */
    PARTITION_BYTES = 1 << PARTITION_SHIFT,
    PAGE_BYTES_MAX = PARTITION_BYTES,
    /* The layer above gets a fixed part of the directory and one of the service area, and in both a
     * part for each partition. */
    SERVICE_FIXED_BYTES = 32 << 20,
    SERVICE_LOCAL_BYTES = 64 << 10,
    SERVICE_PARTITION_BYTES = 256,
    /* What a partition takes in the tables of a stored heap's image, at most. */
    BLOCK_RECORD_BYTES = 16,
    MARKS_PARTITION_BYTES = 5464,
    MARKING_PARTITION_BYTES = 384,
    SERVICE_PAGES_RANGES = 2, /* the size of the service pages, in multiples of image_range */
    LOCK_TABLE_ENTRIES = 1 << 17,
};

/* A partition's entry in the directory: 0 while unused, else its node + 1 and these flags. */
enum {
    HOME_NODE_MASK = 0x7fff,
    HOME_SPREAD = 0x8000 /* of an array that may be shared; see arrays.h */
};
#define NO_HOME UINT32_MAX

struct held_lock {
    uint64_t key;
    uint16_t owner; /* seat + 1; 0 in an unused entry */
    uint16_t waiters;
    uint32_t thread;
};

struct lock_wait {
    uint64_t key;
    uint64_t ticket;      /* the commit that queued it; 0 when the rank does not wait */
    uint64_t granted_seq; /* the commit that ended the wait */
    uint32_t thread;
    uint32_t owner_died;
};

/* A stored heap keeps it by offset, so its layout is part of the format. */
struct directory {
    uint64_t locks_held;
    struct lock_wait waits[JOB_RANKS_MAX];
    struct held_lock locks[LOCK_TABLE_ENTRIES];
    uint16_t homes[];
};

_Static_assert(offsetof(struct directory, homes) == 2228232, "a change needs a new format version");

/* Every node knows every page's version; only the home has undo records. Commits write them,
 * with the latch held. */
struct page_record {
    _Atomic uint64_t version; /* the last commit that changed it */
    uint64_t undo;            /* the log position of that change, or 0 */
};

/* What a node's files hold of a stored heap. */
struct heap_extent {
    uint64_t image_range; /* 0 for a new heap */
    uint64_t used_bytes;  /* no address from here on was ever used */
    uint64_t backpack_bytes;
};

/* In order, and with gaps between them. */
struct store_parts {
    size_t count;
    struct store_part {
        uint64_t start;
        uint64_t end;
    } items[16];
};

/* One process's handle on the memory. Only `geometry.rank_slots` changes once it is open. */
struct store {
    struct geometry geometry;
    uint64_t page_bytes;
    struct control *control;
    struct rank_group *groups;
    struct rank_group *own_group; /* in a rank */
    uint8_t *parts;               /* see parts.h */
    struct directory *directory;
    void *service_directory; /* inside the directory */
    void *service_area;      /* shared on this node alone */
    struct page_record *pages;
    struct array_page *array_pages;
    struct array_partition *array_partitions;
    _Atomic uint32_t *thin_words;
    _Atomic uint16_t *leases;     /* see leases.h */
    struct lessee *lessees;       /* by seat */
    uint8_t *rings;               /* see pending.h */
    _Atomic uint64_t *reset_seqs; /* the last commit that freed each partition */
    uint32_t *chunk_at;           /* the chunk of the log that holds each position */
    uint32_t *free_chunks;
    uint8_t *log;
    uint8_t *home_pages; /* at their heap offsets */
    size_t directory_bytes;
    size_t mapped_bytes; /* from the first part to the end of the last */
    bool is_in_rank;
    bool shares_mapping; /* with the node, in this process */
    /* These three are only for a stored heap. */
    const struct page_source *source;
    struct segment_cache cache;
    uint8_t *service_pages; /* the service's own, and stored with the heap */
    int fd;
    uint64_t identity; /* of that file, and of the eventfd */
    uint64_t wake_identity;
    /* In the node: whether a device reads these home pages, which must then keep their memory. */
    bool (*is_pinned)(void *context, uint64_t offset, uint64_t size);
    void *pinned_context;
    int wake_fd;                    /* an eventfd that the node watches */
    struct store_parts image_parts; /* that are mapped, as offsets from the directory */
};

/* Failures go through fail(). In a standing cluster the ranks are its seats. store_create is for a
 * new heap. */
int store_create(struct store *store, const struct options *options, uint32_t node, uint32_t nodes,
                 uint32_t ranks, const uint16_t *rank_node);
int store_create_around(struct store *store, const struct options *options,
                        const struct heap_extent *extent, uint32_t node, uint32_t nodes,
                        uint32_t ranks, const uint16_t *rank_node);
/* Takes over both descriptors, also when it fails. */
int store_attach(struct store *store, int fd, int wake_fd);
/* These end the process if the program has closed or replaced that descriptor, or one of the
 * store's own. */
void store_require_descriptor(int fd, uint64_t identity);
void store_require_descriptors(const struct store *store);
void store_close(struct store *store);

/* Whether these bytes, at an offset from the directory, are mapped. */
bool store_maps_image(const struct store *store, uint64_t offset, uint64_t size);

/* Places in the file. */
static inline uint64_t file_at(const struct store *store, const void *mapped)
{
    return (uint64_t)((const uint8_t *)mapped - (const uint8_t *)store->control);
}

static inline uint64_t file_array_copies(const struct store *store)
{
    return store->mapped_bytes;
}

static inline uint64_t file_array_shadows(const struct store *store)
{
    return store->mapped_bytes + store->geometry.range;
}

static inline uint64_t file_view(const struct store *store, uint32_t slot)
{
    return store->mapped_bytes + 2 * store->geometry.range +
           (2 * store->geometry.range + HUGE_PAGE_BYTES) * slot;
}

static inline uint64_t file_mailbox(const struct store *store, uint32_t slot)
{
    return file_view(store, slot) + store->geometry.range;
}

/* With the scratch page it has a huge page's room, so that the views stay aligned. */
static inline uint64_t file_request(const struct store *store, uint32_t slot)
{
    return file_view(store, slot) + 2 * store->geometry.range;
}

static inline uint64_t file_scratch(const struct store *store, uint32_t slot)
{
    return file_request(store, slot) + REQUEST_BYTES_MAX;
}

/* These end the process if the host is out of memory. */
void file_read(const struct store *store, void *to, uint64_t at, size_t size);
void file_write(const struct store *store, uint64_t at, const void *from, size_t size);
void file_write_zeros(const struct store *store, uint64_t at, size_t size);
void file_copy(const struct store *store, uint64_t to, uint64_t from, size_t size);
/* Gives the memory back. It reads as zeros afterwards. */
void file_discard(const struct store *store, uint64_t at, uint64_t size);

/* Puts the 2 MiB around a mapped place on a huge page, if the kernel will. Every process then maps
 * them with one fault. It may take milliseconds. */
void store_make_huge(const struct store *store, const void *mapped);

static inline uint32_t home_of(const struct store *store, uint64_t offset)
{
    return (uint32_t)(store->directory->homes[offset >> PARTITION_SHIFT] & HOME_NODE_MASK) - 1;
}

static inline bool was_reset_after(const struct store *store, uint64_t offset, uint64_t seq)
{
    return load_acquire(&store->reset_seqs[offset >> PARTITION_SHIFT]) > seq;
}

static inline bool is_home(const struct store *store, uint64_t offset)
{
    return home_of(store, offset) == store->geometry.node;
}

/* A rank has put a request in the control block. */
void store_call_node(const struct store *store);
void store_wake_node(const struct store *store);
/* Something happened that any waiting rank may care about. */
void store_wake_all(const struct store *store);

#endif
