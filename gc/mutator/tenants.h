/* For --check: what lives, or once lived, at a place in the heap. None of it allocates. */
#ifndef GC_MUTATOR_TENANTS_H
#define GC_MUTATOR_TENANTS_H

#include "gc/mutator/mutator.h"

struct tenancy tenants_at(uint64_t offset);
void tenants_describe(uint64_t offset, char *text, size_t size);
uint64_t tenants_freed(void);
/* A large object's pages go when it is freed, so this rank remembers the last that it made. */
void tenants_note_large(uint64_t object, uint32_t type, uint64_t bytes);
void tenants_forget(void);

#endif
