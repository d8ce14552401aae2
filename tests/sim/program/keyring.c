#include "tests/sim/program/keyring.h"

#include "dsm/rank/rank.h"
#include "dsm/store/lock_table.h"
#include "tests/sim/faults.h"
#include "tests/sim/program/program.h"
#include "tests/sim/program/runs.h"

#include <string.h>

enum { KEYS = THIN_LOCKS_MAX + 2, TWIN = 1, FIRST_KEY = 1000, FIRST_TWIN = 1 << 20 };

static struct {
    const struct sim_rank *holders[RANKS_MAX][KEYS];
} board;

void keyring_begin_run(void)
{
    memset(&board, 0, sizeof board);
}

static uint64_t lock_key(uint32_t owner, uint32_t index)
{
    static uint64_t twins[RANKS_MAX];
    uint64_t first = FIRST_KEY + (uint64_t)owner * KEYS;
    for (uint64_t key = FIRST_TWIN; !twins[owner]; key++)
        if (((hash_u64(key) ^ hash_u64(first)) & LOCK_MASK) == 0)
            twins[owner] = key;
    return index == TWIN ? twins[owner] : first + index;
}

static void take(uint32_t owner, uint32_t index)
{
    uint64_t leased = atomic_load(&rank.slot->lease.gate) & GATE_LOCKS;
    events[EVENT_NINTH_LOCKS] += leased == GATE_LOCKS;
    events[EVENT_TWIN_LOCKS] += index == TWIN && leased;
    bool inherited = must(dsm_lock(lock_key(owner, index))) == DSM_OWNER_DIED;
    end_if_banned();
    const struct sim_rank *holder = board.holders[owner][index];
    REQUIRE(!holder || (is_struck(holder) && inherited), "gets lock %u of rank %u, which %s holds",
            index, owner, holder->process.name);
    board.holders[owner][index] = this_rank();
}

void keyring_use(uint32_t owner)
{
    uint32_t first = owner == this_rank()->number ? 0 : (uint32_t)random_below(KEYS);
    for (uint32_t index = first; index < KEYS; index++)
        take(owner, index);
    runs_replace(runs_open_key(owner), runs_open_key(owner), seed_access());
    faults_tempt_stop();
    dawdle();
    uint64_t turn = random_below(KEYS);
    for (uint32_t i = 0; i < KEYS - first; i++) {
        uint32_t index = first + (uint32_t)((turn + i) % (KEYS - first));
        end_if_banned();
        board.holders[owner][index] = NULL;
        must(dsm_unlock(lock_key(owner, index)));
    }
}
