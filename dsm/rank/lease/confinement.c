#include "dsm/rank/lease/confinement.h"

#include "dsm/rank/lease/open_pages.h"
#include "dsm/rank/view/catch_up.h"
#include "dsm/rank/view/guards.h"

/* The node keeps old pages for that commit too; see history_on_question. */
void confinement_end(void)
{
    if (!lease.is_confined)
        return;
    lease.is_confined = false;
    fetch_await_pending();
    if (lease_flush() != DSM_OK)
        die("cannot go on with the transaction: %s", dsm_last_error());
    catch_up_frozen(load_acquire(&lease.lessee->numbered_seq));
    atomic_store(&rank.slot->snapshot, view.mark.seq);
}

void confinement_check(uint64_t first, uint64_t count)
{
    for (uint64_t number = first; lease.is_confined && number < first + count; number++)
        if (!lease_covers_read(number))
            confinement_end();
}

/* The kernel module opens pages without telling. */
void confinement_check_open_pages(void)
{
    if (module_is_used() || !open_pages_are_leased())
        confinement_end();
}
