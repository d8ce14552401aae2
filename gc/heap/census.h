/* What nodes tell a tool about their objects, as of one commit. */
#ifndef GC_HEAP_CENSUS_H
#define GC_HEAP_CENSUS_H

#include "gc/heap/map.h"

/* Records have the form of link operations. An object's own comes before its backlinks, but those
 * of different nodes are mixed. */
enum census_kind {
    CENSUS_OBJECT,   /* `detail` is its shape */
    CENSUS_INLINE,   /* `detail` is a field that refers to it */
    CENSUS_BACKPACK, /* likewise */
    CENSUS_TOUCHED,  /* `detail` is the low half of the commit that made it or last cut a link */
    /* Of the rank in `detail`. Here `object` is any offset. */
    CENSUS_PIN,
    CENSUS_ROOT,     /* from a stack, a register, a global or an unpublished store */
    CENSUS_SNAPSHOT, /* `object` is the commit that its open transaction sees */
    CENSUS_USER,     /* `object` is a piece of its struct type_user, or a marked pin */
    CENSUS_CURSOR,   /* a LINK_LIST of `object` goes on from the cursor in `detail` */
};

/* A rank that uses the type of a migration adds this to its roots, in pieces. Each has the mark,
 * its index and some bytes, and so lies past the heap. */
struct type_user {
    uint64_t client;
    uint16_t member;
    uint16_t is_committing;
    uint32_t pid;
    char program[32];
};
enum { USER_PIECE_BYTES = 6, USER_PIECES = sizeof(struct type_user) / USER_PIECE_BYTES };
_Static_assert(sizeof(struct type_user) % USER_PIECE_BYTES == 0, "whole pieces");
#define USER_PIECE_MARK ((uint64_t)1 << 55)
/* Every rank repeats its pins with this mark, since CENSUS_PIN has passing roots too. */
#define USER_PIN_MARK (USER_PIECE_MARK | (uint64_t)1 << 54)

/* What one commit's queries may ask of one node, and the backlinks that it gives in reply. */
enum { QUERY_OBJECTS_MAX = 16384, QUERY_BACKLINKS_MAX = 4096 };

/* In place of an object, these ask for the ranks' roots, and for the answers to the queries earlier
 * in the commit. No header starts there. */
enum { CENSUS_OF_ROOTS = 1, CENSUS_OF_QUERIES };

/* Where in its mailbox a slot gets the records. A rank reports its own roots at the start. */
static inline uint64_t census_records_at(const struct store *store, uint32_t slot)
{
    return slot < seat_slots(&store->geometry) ? store->geometry.range / 2 : 0;
}

/* The value of heap_local.census. */
static inline uint64_t census_word(uint32_t slot, enum census_state state)
{
    return (uint64_t)(slot + 1) << 32 | state;
}

#endif
