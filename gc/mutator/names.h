/* The name service: a treap of ordinary objects, reached by declared accesses. So names are
 * transactional, conflict only where the tree changes, and keep their objects alive. */
#ifndef GC_MUTATOR_NAMES_H
#define GC_MUTATOR_NAMES_H

#include <stdint.h>

/* The objects of listings in progress. */
void names_roots(void (*keep)(uint64_t offset));

/* A name that does not start with a slash is the runtime's own, and no program can see it. These
 * need a transaction and the rank's lock. An object is known by its header, and 0 is none. */
uint64_t names_get_own(const char *name);
int names_set_own(const char *name, uint64_t object);

#endif
