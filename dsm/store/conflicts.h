/* The places whose changes lately made a rank retry, for tools to read. */
#ifndef DSM_STORE_CONFLICTS_H
#define DSM_STORE_CONFLICTS_H

#include "dsm/base/basics.h"

enum { CONFLICTS_KEPT = 256 };

struct conflict {
    uint64_t theirs; /* the first word that the winning commit changed there */
    uint64_t ours;   /* the word nearest to that which the loser surely touched; 0 if not known */
};

/* A ring with one writer. */
struct conflict_ring {
    _Atomic uint64_t count;
    struct conflict items[CONFLICTS_KEPT];
};

#endif
