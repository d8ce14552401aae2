/* Order entry in the manner of TPC-C, with a warehouse for each rank. Every access is declared, and
 * all private state is in the clerk, so that the simulator can run it too. */
#ifndef BENCH_TXDSM_WAREHOUSE_H
#define BENCH_TXDSM_WAREHOUSE_H

#include <stdint.h>

struct clerk;

/* Collective. `remote_percent` of the orders have a line that another warehouse supplies, and as
 * many of the payments are by another warehouse's customer. */
struct clerk *warehouse_open(uint32_t remote_percent);
/* One transaction of the mix, with its retries. */
void warehouse_serve(struct clerk *clerk);
/* Takes a unit from the stock with no order for it, to show that the check notices. */
void warehouse_spoil(const struct clerk *clerk);
/* Collective. Quits unless the consistency conditions hold, and frees the clerk. */
void warehouse_close(struct clerk *clerk);

#endif
