/* Making a new set of folders from the old one, up to the decision to switch. */
#ifndef DSM_STORAGE_RESHARD_TRANSFER_H
#define DSM_STORAGE_RESHARD_TRANSFER_H

#include "dsm/storage/reshard/choice.h"
#include "dsm/storage/reshard/reshard.h"

/* Every node calls it. Fails through fail(), with the heap as it was or else the switch decided. */
int transfer_run(const struct reshard *reshard, const struct choice *choice, const lineage *known);

#endif
