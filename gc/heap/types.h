/* Types, as the directory keeps them: where an element's references are, and what they are called.
 */
#ifndef GC_HEAP_TYPES_H
#define GC_HEAP_TYPES_H

#include "dsm/store/commit.h"
#include "dsm/txdsm.h"
#include "gc/heap/map.h"

enum { TYPE_NONE, TYPE_BYTES, TYPE_REFERENCES, TYPE_NAME, TYPE_ANCHOR, BUILT_IN_TYPES };
enum { TYPE_NAME_MAX = 255, PATH_BYTES_MAX = 4095 };

/* A binding. The entries form a treap: a search tree by path, and a heap by its hash. */
struct name_entry {
    uint64_t left;
    uint64_t right;
    uint64_t object;
    uint32_t priority;
    uint32_t length;
    char path[]; /* with no NUL */
};

struct type_field {
    uint64_t offset;
    uint64_t count;
    uint64_t name_at; /* from the start of the record */
};

/* A record's flags, beside the program's. */
enum {
    TYPE_PROGRAM_FLAGS = DSM_MOVABLE | DSM_MIXED,
    TYPE_FLEXIBLE = 1 << 8, /* a head and a tail; the program's flags are the head's */
    TYPE_MIXED_TAIL = 1 << 9,
    TYPE_LEAVING = 1 << 10,  /* the migration under way replaces its objects */
    TYPE_ARRIVING = 1 << 11, /* that makes objects of it, which do not count yet */
    TYPE_RETIRED = 1 << 12,  /* only garbage has it, once it is no longer leaving */
    TYPE_OBSOLETE = TYPE_LEAVING | TYPE_RETIRED,
};

struct type_record {
    uint64_t size; /* of an element, which in a flexible type is the tail's */
    uint32_t flags;
    uint32_t field_count;
    uint32_t name_at;
    uint32_t record_bytes;
    struct type_field fields[]; /* by offset; the names follow */
};

/* Between a flexible type's fields and its names. The head's fields come first, and each field's
 * offset counts from its own element. The type has the head's name. */
struct type_parts {
    uint64_t head_size;
    uint32_t head_fields;
    uint32_t head; /* the types that it was made of */
    uint32_t tail;
    uint32_t tail_name_at;
};

/* From malloc. The fields are copied and sorted, but not checked. */
struct type_record *type_record_make(const char *name, uint64_t size,
                                     const struct dsm_field *fields, size_t field_count,
                                     unsigned flags);
/* Both from malloc. */
struct type_record *type_record_copy(const struct type_record *record);
struct type_record *type_record_join(const struct heap *heap, uint32_t head, uint32_t tail);

enum { TYPE_DIFFERENCE_MAX = 320 };
/* Whether objects made as `known` cannot be used as `ours`. If so, the text names the type and the
 * first difference. A reference field may have a new name, but not that of another. */
bool type_differs(const struct type_record *known, const struct type_record *ours, char *text,
                  size_t size);
#define TYPE_ADVICE "Build with the heap's definition, or convert its objects with DSM_MIGRATE."
/* In these two, `at` counts from the start of the object's bytes. */
bool type_has_reference_at(const struct type_record *type, uint64_t at);
bool type_is_mixed_at(const struct type_record *type, uint64_t at);

void types_initialise(const struct heap *heap);
/* Whether programs may have objects of that type. This and the rest need the latch. */
bool type_is_current(const struct heap *heap, uint32_t id);
/* Of the program's current types; TYPE_NONE if the heap has none of that name. */
uint32_t type_find(const struct heap *heap, const char *name);
uint32_t type_find_flexible(const struct heap *heap, uint32_t head, uint32_t tail);
/* TYPE_NONE if the table is full. */
uint32_t type_add(const struct heap *heap, struct commit *commit, const struct type_record *record);
/* No object may have the type. Its number and its space are used again. */
void type_remove(const struct heap *heap, struct commit *commit, uint32_t id);

static inline const struct type_record *type_at(const struct heap *heap, uint32_t id)
{
    return (const struct type_record *)(heap->directory->type_space +
                                        heap->directory->type_at[id % TYPES_MAX]);
}

static inline const char *type_name(const struct type_record *type)
{
    return (const char *)type + type->name_at;
}

/* NULL unless the type is flexible. */
static inline const struct type_parts *type_parts(const struct type_record *type)
{
    return unlikely(type->flags & TYPE_FLEXIBLE)
               ? (const struct type_parts *)(type->fields + type->field_count)
               : NULL;
}

/* Where an object's first element starts. */
static inline uint64_t type_head_size(const struct type_record *type)
{
    return type_parts(type) ? type_parts(type)->head_size : 0;
}

static inline uint64_t type_object_bytes(const struct type_record *type, uint64_t count)
{
    return type_head_size(type) + count * type->size;
}

/* Whether the references of a flexible type's tail, if it has any, are aligned. */
static inline bool type_tail_fits(uint64_t head_size, const struct type_record *tail)
{
    return tail->field_count == 0 || head_size % WORD == 0;
}

/* The kind of block for its small objects. */
static inline uint8_t type_block_kind(const struct type_record *type)
{
    return type->flags & DSM_MOVABLE ? BLOCK_CAR : type->field_count ? BLOCK_TYPED : BLOCK_PLAIN;
}

/* The type that the program knows an object by. */
static inline uint32_t type_head(const struct heap *heap, uint32_t id)
{
    const struct type_parts *parts = type_parts(type_at(heap, id));
    return parts ? parts->head : id;
}

/* From the allocation map, since the header may be on a page that is not here. */
static inline uint64_t large_shape(const struct heap *heap, const struct block *block)
{
    const struct type_record *type = type_at(heap, block->type);
    return shape_of(block->type, (block->bytes - type_head_size(type)) / type->size);
}

/* Both without a leading "struct ". */
const char *type_short_name(const struct type_record *type);
const char *type_tail_name(const struct type_record *flexible);
/* Such as "tree.left", "bucket[7].chain[2]" or "row.tail[3].key", for the reference `at` bytes into
 * an object. */
void type_describe_field(const struct type_record *type, uint64_t count, uint64_t at, char *text,
                         size_t size);

/* The head of a flexible object, or the elements of any. */
struct type_span {
    uint64_t start; /* in the object's bytes */
    uint64_t size;  /* of an element */
    const struct type_field *fields;
    uint32_t field_count;
    bool is_head;
};

static inline struct type_span type_span_at(const struct type_record *type, uint64_t at)
{
    const struct type_parts *parts = type_parts(type);
    if (likely(!parts))
        return (struct type_span){0, type->size, type->fields, type->field_count, false};
    if (at < parts->head_size)
        return (struct type_span){0, parts->head_size, type->fields, parts->head_fields, true};
    return (struct type_span){parts->head_size, type->size, type->fields + parts->head_fields,
                              type->field_count - parts->head_fields, false};
}

/* `to` is within the span's elements, and `from` is not before them. */
__attribute__((always_inline)) static inline void
span_each_reference(struct type_span span, uint64_t from, uint64_t to,
                    void (*visit)(void *context, uint64_t at), void *context)
{
    uint64_t into = from - span.start;
    uint64_t element = likely(into < span.size) ? span.start : from - into % span.size;
    for (; span.field_count && element < to; element += span.size) {
        for (uint32_t i = 0; i < span.field_count; i++) {
            uint64_t first = element + span.fields[i].offset;
            uint64_t end = min_u64(first + span.fields[i].count * WORD, to);
            for (uint64_t at = max_u64(first, from); at < end; at += WORD)
                visit(context, at);
        }
    }
}

void type_each_flexible_reference(const struct type_record *type, uint64_t from, uint64_t to,
                                  void (*visit)(void *context, uint64_t at), void *context);

/* Visits the references among bytes `from` to `to` of an object with `count` elements. */
__attribute__((always_inline)) static inline void
type_each_reference(const struct type_record *type, uint64_t count, uint64_t from, uint64_t to,
                    void (*visit)(void *context, uint64_t at), void *context)
{
    if (type_parts(type))
        type_each_flexible_reference(type, from, min_u64(to, type_object_bytes(type, count)), visit,
                                     context);
    else
        span_each_reference(type_span_at(type, 0), from, min_u64(to, count * type->size), visit,
                            context);
}

#endif
