/* Movable objects for the tests of compaction. Their addresses stay inside NOINLINE functions. */
#ifndef TESTS_SUPPORT_MOVABLES_H
#define TESTS_SUPPORT_MOVABLES_H

#include "tests/support/cells.h"

enum { CAR_BYTES = 64 << 10, CELL_SLOT_BYTES = 64 };

/* A struct cell that may move, followed by `bytes` - sizeof(struct cell) of plain data. */
__attribute__((returns_nonnull)) struct cell *movable_new(size_t bytes, uint64_t value);
/* Binds a list of `length` movable cells with the values from 1 on, linked through `next` in random
 * order and back through `other`. They are a random tenth of those that it allocates. */
void movables_bind_sparse(const char *path, size_t length);
void movables_check(const char *path, size_t length);
/* The address as a number that no root scan takes for one. */
uint64_t hidden(const void *address);
uint64_t hidden_address_of(const char *path);
void compact(void);

#endif
