/* What a stored heap's files hold. docs/format.md describes it. Integers are little-endian. */
#ifndef DSM_STORAGE_DISK_FORMAT_H
#define DSM_STORAGE_DISK_FORMAT_H

#include "dsm/base/basics.h"

#define FORMAT_MAGIC "txdsm\r\n"
enum { FORMAT_VERSION = 2 };

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "files hold integers as memory does");

/* The file "checkpoint": this, the segments' records, and the words of the node's service. */
struct checkpoint_head {
    char magic[8];
    uint32_t version;
    uint32_t page_shift;
    uint64_t checksum; /* of all that follows it */
    uint64_t identity; /* of the heap */
    uint64_t base;
    uint64_t range;
    uint32_t node;
    uint32_t nodes;
    uint64_t generation; /* of the first log to read */
    uint64_t redo_seq;   /* the segments hold every commit up to this one */
    uint64_t floor_seq;  /* and nothing of any after this one, which every node had flushed */
    uint64_t segments;
    uint64_t service_words;
};

/* Where the file "segments" holds one segment. Its blocks past `blocks` are zero. */
struct segment_record {
    uint32_t segment;
    uint32_t place; /* from 1 */
    uint32_t blocks;
    uint32_t unused;
    uint64_t checksum;
};

/* The files "log-0" and "log-1" hold even and odd generations. A record starts on a block: this,
 * and entries as they go between nodes. */
struct record_head {
    uint64_t checksum; /* of all that follows it */
    uint64_t generation;
    uint64_t after_seq;   /* its first entry belongs to the commit after this one */
    uint64_t through_seq; /* the last commit that ends in it, or else after_seq */
    uint64_t durable_seq; /* that every node was known to have flushed */
    uint32_t bytes;       /* of the entries */
    uint32_t block;       /* where it starts, modulo 2^32 */
};

enum { RECORD_BYTES_MAX = 1 << 20 }; /* with its head */

_Static_assert(sizeof(struct checkpoint_head) == 96 && sizeof(struct segment_record) == 24 &&
                   sizeof(struct record_head) == 48,
               "a change needs a new version");

enum { SEGMENT_SHIFT = 16, SEGMENT_BYTES = 1 << SEGMENT_SHIFT };

static inline uint64_t place_in_file(uint32_t place)
{
    return (uint64_t)(place - 1) << SEGMENT_SHIFT;
}

/* Copies the stored blocks of a segment. Returns NULL, or what is wrong with them. */
const char *segment_read(int fd, const struct segment_record *record, uint8_t *to);

/* XXH3, 64 bits. */
uint64_t format_checksum(const void *bytes, size_t size, uint64_t seed);

static inline uint64_t record_checksum(const struct record_head *head, uint64_t identity)
{
    return format_checksum(&head->generation, sizeof *head - WORD + head->bytes, identity);
}

#endif
