/* Memory: growing arrays, and address ranges that cost nothing until touched. */
#ifndef DSM_BASE_MEMORY_H
#define DSM_BASE_MEMORY_H

#include "dsm/base/basics.h"

#include <stdlib.h>

/* Zeroed. Returns NULL through fail(). */
void *sparse_reserve(size_t size, const char *purpose);
/* Maps part of a file, shared, at exactly `address` unless that is NULL. Returns NULL through
 * fail(), with errno EEXIST if something is there. */
void *sparse_map_file(void *address, size_t size, int protection, int fd, uint64_t offset,
                      const char *purpose);
/* Replaces a part of such a range by another part of a file. Returns false if the process is short
 * of mappings. */
bool sparse_try_remap(void *address, size_t size, int protection, int fd, uint64_t offset);
/* Whether the few pages before this address all have memory. */
bool sparse_is_filled_before(const void *address);
#define HUGE_PAGE_BYTES (2 * MIB)
/* For a part that is filled from its start: past the first MiB it gets huge pages, whose first
 * touch costs far less than that of as many small ones. */
void sparse_fill_in_order(void *start, size_t size);
/* Gives the pages of an aligned part back, even if they are locked. Private ones are zero again,
 * and those of a file are merely unmapped. */
void sparse_clear(void *start, size_t size);
void sparse_release(void *start, size_t size);

/* The ranges above are in no core file, and mlockall must pass them over: it would fill them. */
struct sparse_range {
    uintptr_t start;
    uintptr_t end;
};
/* The lowest that ends after `address`; both fields are UINTPTR_MAX if there is none. */
struct sparse_range sparse_range_after(uintptr_t address);
uint64_t sparse_bytes(void);
/* From now on, memory that is allocated and never touched has a cost. */
void memory_be_frugal(void);

/* The allocators below end the process if memory runs out. */
void *allocate(size_t size);
void *allocate_zeroed(size_t size);
void *array_grow(void *items, size_t *capacity, size_t needed, size_t item_size)
    __attribute__((returns_nonnull));

#define ARRAY(type)                                                                                \
    struct {                                                                                       \
        type *items;                                                                               \
        size_t count;                                                                              \
        size_t capacity;                                                                           \
    }

/* Adds `more` items, not initialised, and yields the first. */
#define array_extend(array, more)                                                                  \
    ({                                                                                             \
        __auto_type array_ = (array);                                                              \
        size_t more_ = (more);                                                                     \
        if (unlikely(array_->count + more_ > array_->capacity))                                    \
            array_->items = array_grow(array_->items, &array_->capacity, array_->count + more_,    \
                                       sizeof(__typeof__(*array_->items)));                        \
        array_->count += more_;                                                                    \
        array_->items + array_->count - more_;                                                     \
    })
#define array_bytes(array) ((array)->count * sizeof *(array)->items)
#define array_push(array) array_extend(array, 1)
#define array_last(array) (&(array)->items[(array)->count - 1])
#define array_pop(array) ((array)->items[--(array)->count])
#define array_free(array)                                                                          \
    (free((array)->items), (array)->items = NULL, (array)->count = (array)->capacity = 0)
/* Empties it, and keeps its memory unless one large job blew it up. */
#define array_reset(array)                                                                         \
    ((array)->capacity * sizeof(__typeof__(*(array)->items)) > 16 * MIB ? array_free(array)        \
                                                                        : ((array)->count = 0))

/* Unlike qsort, it takes an array that was never grown. */
#define array_sort(array, order)                                                                   \
    ((array)->count                                                                                \
         ? qsort((array)->items, (array)->count, sizeof(__typeof__(*(array)->items)), order)       \
         : (void)0)

/* Orders items that start with a uint64_t. */
static inline int by_first_word(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a;
    uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

typedef ARRAY(uint64_t) u64_array;

#endif
