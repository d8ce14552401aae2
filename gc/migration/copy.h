/* The one scan of a migration, and the new copy of each object that it finds. */
#ifndef GC_MIGRATION_COPY_H
#define GC_MIGRATION_COPY_H

#include "dsm/base/table.h"
#include "dsm/txdsm.h"

/* Fills the forwarding table. `successors` has the new type for each that is leaving. The scan also
 * frees the types that earlier migrations retired, if it finds no object of theirs. */
int copy_all(const struct table *successors, dsm_convert *convert);

#endif
