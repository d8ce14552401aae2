/* An object: a header, then the program's bytes. It is known by the heap offset of its header. */
#ifndef GC_HEAP_OBJECT_H
#define GC_HEAP_OBJECT_H

#include "dsm/base/basics.h"

enum { INLINE_BACKLINKS = 3, TYPE_BITS = 20 };

/* Only `shape` is ever committed. The rest belongs to the home's collector, which changes it in
 * place: a view's copy is stale, conflicts with nothing, and is never read. */
struct header {
    uint64_t shape; /* the type, and above it the number of elements */
    /* A backlink is the word index of the field that refers to the object, in 42 bits. */
    uint32_t link_low[INLINE_BACKLINKS];
    uint32_t link_high; /* ten bits for each, and HEADER_SUSPECT */
    uint32_t touched;   /* for a suspect, the commit that made it or last cut a link to it */
    uint32_t backpack;  /* holds the other backlinks; 0 for none */
} __attribute__((may_alias));

enum { HEADER_BYTES = 32, OBJECT_ALIGNMENT = 16, SLOT_BYTES_MIN = HEADER_BYTES + OBJECT_ALIGNMENT };
_Static_assert(sizeof(struct header) == HEADER_BYTES, "the header keeps objects aligned");
#define HEADER_SUSPECT ((uint32_t)1 << 31)

/* The first object holds the root of the names. It is never freed. */
enum { ANCHOR_OBJECT = 0, ANCHOR_FIELD = HEADER_BYTES };

static inline uint64_t shape_of(uint32_t type, uint64_t count)
{
    return count << TYPE_BITS | type;
}

static inline uint32_t shape_type(uint64_t shape)
{
    return (uint32_t)shape & ((1U << TYPE_BITS) - 1);
}

static inline uint64_t shape_count(uint64_t shape)
{
    return shape >> TYPE_BITS;
}

/* What a commit tells an object's home, in a note. Each names the member of link_op that it uses.
 */
enum link_kind {
    LINK_NEW,    /* `run` of objects, from this one on */
    LINK_ADD,    /* `field` now refers to the object */
    LINK_CUT,    /* `field` no longer does */
    LINK_CENSUS, /* list the object, or all for ANCHOR_OBJECT, to `node` */
    LINK_TOUCH,  /* a movable object was pinned, or a field now points elsewhere inside it */
    LINK_USED,   /* a sample: `node` wrote to a movable object */
    LINK_FIND,   /* a query: the objects of leaving or retired types in the block at `object` */
    LINK_LIST,   /* a query: the object's backlinks, from the cursor in `detail` on */
    /* The rest are a stored heap's journal; see gc/storage/journal.h. */
    LINK_DROP = 16, /* the holder of `field` is garbage */
    LINK_DEAD,      /* `slots` of one word; `object` is a block's offset plus that word's index */
    LINK_VERDICT,
    LINK_SWEPT, /* the dead objects of the block at `object` are freed */
    LINK_SUSPECT,
    LINK_GAVE_UP,
    LINK_SHADE,
    LINK_MARKING_BEGINS,
    LINK_MARKING_ENDS,
};

/* Recovery ignores these. */
static inline bool link_is_for_this_job(unsigned kind)
{
    return kind == LINK_CENSUS || kind == LINK_USED || kind == LINK_FIND || kind == LINK_LIST;
}

struct link_op {
    uint64_t object : 56;
    uint64_t kind : 8;
    union {
        uint64_t detail; /* whichever it is */
        uint64_t field;
        uint64_t node;
        uint64_t slots;
        struct {
            uint32_t count;
            uint32_t stride;
        } run;
    };
};

static inline struct link_op link_op(uint8_t kind, uint64_t object, uint64_t detail)
{
    return (struct link_op){object & 0xffffffffffffffU, kind, {detail}};
}

static inline struct link_op link_op_new(uint64_t first, uint32_t count, uint32_t stride)
{
    return (struct link_op){first & 0xffffffffffffffU, LINK_NEW, .run = {count, stride}};
}

#endif
