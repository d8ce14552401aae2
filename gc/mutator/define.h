/* The types that this process has defined. A handle lasts as long as the process. */
#ifndef GC_MUTATOR_DEFINE_H
#define GC_MUTATOR_DEFINE_H

#include "dsm/rank/rank.h"
#include "gc/heap/types.h"

/* The flexible type that a head makes with one tail. */
struct flexible_type {
    const struct dsm_type *tail; /* NULL for plain bytes */
    uint32_t defined_in_join;
    uint32_t id;
    uint8_t kind;
    struct flexible_type *next;
};

struct dsm_type {
    uint64_t size;
    uint32_t defined_in_join; /* the value of rank.joins for which `id` holds */
    uint32_t tried_in_join;   /* the last in which the heap accepted or refused it */
    uint32_t id;
    uint8_t kind; /* of its blocks */
    struct type_record *record;
    struct flexible_type *flexibles;
    struct dsm_type *next;
};

/* For a handle from an earlier job of this process; or NULL, which it explains. */
int define_again(const char *call, const dsm_type *type);

static inline int define_if_needed(const char *call, const dsm_type *type)
{
    return likely(type && type->defined_in_join == rank.joins) ? DSM_OK : define_again(call, type);
}

/* Fails with DSM_ELIMIT, for a table of types that is full. */
int define_refuse_more(const char *call);
/* NULL on failure. */
const struct flexible_type *define_flexible(const dsm_type *head, const dsm_type *tail);
/* Whether this process has defined a type of that name in this job, or been refused. */
bool define_was_tried(const char *name);
/* Whether it ever had a handle with that name. */
bool define_has_name(const char *name);
/* The handles of obsolete types must be registered anew. It does not allocate. */
void define_withdraw_obsolete(void);
/* From malloc; NULL, with DSM_EINVAL or DSM_ELIMIT, if the arguments describe no type. */
struct type_record *define_record(const char *name, size_t size, const struct dsm_field *refs,
                                  size_t ref_count, unsigned flags);

#endif
