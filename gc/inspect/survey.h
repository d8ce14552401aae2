/* A private copy of a running job's objects and links as of one commit. It outlives the job. */
#ifndef GC_INSPECT_SURVEY_H
#define GC_INSPECT_SURVEY_H

#include "dsm/base/memory.h"
#include "gc/heap/types.h"
#include "gc/map/scan.h"

/* Objects are known by the offsets of their headers, as everywhere in the runtime. */
struct survey_object {
    uint64_t offset;
    uint64_t end; /* of its slot */
    uint64_t shape;
    char *path; /* of a name entry, or else NULL */
    uint32_t home;
    bool in_map;
    bool is_spread;
    bool is_old_copy; /* of an object that has moved */
};

struct survey_link {
    uint64_t object;
    uint64_t field : 63;
    uint64_t in_backpack : 1;
};

/* A reference field that holds neither NULL nor what a DSM_MIXED type lets it hold besides. */
struct survey_reference {
    uint64_t field;
    uint64_t address;
};

enum { SURVEY_KEY_BYTES = 64 };

/* A field that holds the object of a map's key. */
struct survey_key {
    uint64_t field;
    size_t at;   /* in `key_bytes`, which has the first SURVEY_KEY_BYTES */
    size_t size; /* of the whole key */
};

/* What a rank reported, and what may have slipped past the reports. */
struct survey_root {
    uint64_t offset; /* in an object, just past one, or by chance in none */
    uint32_t rank;
    bool is_pin;
};

struct survey_change {
    uint64_t object; /* was made or lost a link after the horizon */
    uint64_t commit;
};

enum survey_part {
    SURVEY_REFERENCES = 1 << 0, /* read the reference fields, as well as the backlinks */
    SURVEY_MAP = 1 << 1,        /* list what the allocation map holds */
    SURVEY_ROOTS = 1 << 2,      /* ask the ranks what they hold */
    SURVEY_WHOLE = 1 << 3,      /* take the whole heap even with an address */
};

struct survey {
    uint64_t base;
    uint64_t commit;
    uint64_t subject; /* the one object that was asked for, or 0 */
    uint32_t nodes;
    ARRAY(struct type_record *) types; /* NULL for a number that is free */
    const struct type_record
        *migrating; /* the old type of a migration that has not ended, or NULL */
    ARRAY(struct survey_object) objects;       /* by offset */
    ARRAY(struct survey_link) backlinks;       /* by object, then field */
    ARRAY(struct survey_reference) references; /* by field */
    ARRAY(struct survey_key) keys;             /* by field; none with SURVEY_MAP */
    ARRAY(uint8_t) key_bytes;
    struct chunk *pairs; /* with SURVEY_REFERENCES, all that the subject holds if it is a dsm_map */
    /* The map has no history. It held these just before the commit, and nothing is freed since. */
    u64_array mapped;
    uint64_t tally; /* the objects that the map counted at the commit, without the anchor */
    ARRAY(struct survey_root) roots;
    ARRAY(struct survey_change) changes;
    uint64_t roots_commit; /* after which the ranks reported */
    uint64_t horizon;      /* that, or the oldest commit that one of them was looking at */
    uint32_t horizon_rank; /* that rank, or NO_RANK */
};

/* Call it outside a transaction. With an address it takes that object, its backlinks and its
 * neighbours; with NULL, the whole heap. `parts` are of enum survey_part. */
int survey_take(const void *address, unsigned parts, struct survey *survey);
/* In a transaction: takes only the objects that those offsets are in, with no links. */
void survey_take_places(const u64_array *offsets, struct survey *survey);
void survey_free(struct survey *survey);

/* The object whose slot the offset is in, header included; NULL if there is none. */
const struct survey_object *survey_object_at(const struct survey *survey, uint64_t offset);
/* The object that a reference with this value keeps alive; NULL if there is none. */
const struct survey_object *survey_target(const struct survey *survey, uint64_t address);
/* The object's backlinks are those from this index on that name it. */
size_t survey_first_backlink(const struct survey *survey, uint64_t object);
/* NULL unless the field holds the object of a map's key. */
const struct survey_key *survey_key_of(const struct survey *survey, uint64_t field);
/* Orders two of struct survey_link. */
int survey_link_order(const void *a, const void *b);

static inline const struct type_record *survey_type(const struct survey *survey,
                                                    const struct survey_object *object)
{
    uint32_t id = shape_type(object->shape);
    return survey->types
        .items[id < survey->types.count && survey->types.items[id] ? id : TYPE_NONE];
}

/* The address by which the program knows it. */
static inline uint64_t survey_address(const struct survey *survey, uint64_t object)
{
    return survey->base + object + HEADER_BYTES;
}

/* Whether it is the name service's own rather than the program's. */
static inline bool survey_is_internal(const struct survey_object *object)
{
    return shape_type(object->shape) == TYPE_NAME || shape_type(object->shape) == TYPE_ANCHOR;
}

#endif
