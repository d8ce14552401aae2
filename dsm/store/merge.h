/* Merging the records of many commits into one request, in which each byte stands once, with its
 * last value, and writes are in order of address. Notes and the operation's bytes keep their order.
 * New objects become writes too, so that a rank which read one too early loses. It allocates
 * nothing once open. */
#ifndef DSM_STORE_MERGE_H
#define DSM_STORE_MERGE_H

#include "dsm/store/request.h"

/* In the records, an entry of this kind holds bytes for the operation whose kind is its offset. */
enum { ENTRY_OPERATION = ENTRY_DIRECTORY };

enum { MERGED_RECORDS_MAX = 256 << 10, MERGED_REQUEST_MAX = 2 * MERGED_RECORDS_MAX };

struct merger;

/* Returns NULL through fail(). */
struct merger *merger_open(void);
void merger_close(struct merger *merger);
/* Adds them to an empty draft with room for MERGED_REQUEST_MAX bytes. */
void merge_records(struct merger *merger, struct packed_entries records, struct draft *draft);

#endif
