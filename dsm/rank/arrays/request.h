/* Putting a request for shared array pages together, and opening those that the node grants. */
#ifndef DSM_RANK_ARRAYS_REQUEST_H
#define DSM_RANK_ARRAYS_REQUEST_H

#include "dsm/rank/arrays/arrays.h"

/* A rank that is banned must not start one, since the node may still have its last. */
void request_start(enum access access);
/* Returns false if the page is not shared, or the request is full. */
bool request_add(uint64_t number);
uint64_t request_pages(void);
/* These return DSM_RETRY if the node refuses, as it does once a page is no longer shared. The
 * second only brings tracked copies to the node. */
int request_open(enum array_tracking tracking);
int request_fetch(void);

#endif
