#include "dsm/store/counters.h"

#include <string.h>

const char *const rank_counter_names[RANK_COUNTERS] = {
    [COUNT_COMMITS] = "tx.commits",
    [COUNT_LATCH_WAITS] = "tx.latch_waits",
    [COUNT_RETRIES] = "tx.retries",
    [COUNT_RESERVATIONS] = "tx.reservations",
    [COUNT_FAULTS] = "trap.faults",
    [COUNT_FETCHES] = "page.fetches",
    [COUNT_FETCHED] = "page.fetched",
    [COUNT_COMPARES] = "page.compares",
    [COUNT_EXCLUSIVE] = "page.exclusive",
    [COUNT_EVICTED] = "page.evicted",
    [COUNT_LATCHES] = "tx.latches",
    [COUNT_LEASED] = "lease.commits",
    [COUNT_LEASED_LOCKS] = "lease.locks",
    [COUNT_CALLBACKS] = "lease.callbacks",
    [COUNT_TIMES + TIME_PROGRAM] = "time.program_ns",
    [COUNT_TIMES + TIME_AWAIT] = "time.await_ns",
    [COUNT_TIMES + TIME_BARRIER] = "time.barrier_ns",
    [COUNT_TIMES + TIME_LOCK] = "time.lock_ns",
    [COUNT_TIMES + TIME_COMMIT] = "time.commit_ns",
    [COUNT_TIMES + TIME_TRAP] = "time.trap_ns",
    [COUNT_TIMES + TIME_FETCH] = "time.fetch_ns",
};

const char *const node_counter_names[NODE_COUNTERS] = {
    [COUNT_MESSAGES] = "net.messages",         [COUNT_BYTES] = "net.bytes",
    [COUNT_TOKEN_MOVES] = "token.moves",       [COUNT_IMAGES] = "history.images",
    [COUNT_ONE_SIDED] = "page.one_sided",      [COUNT_SERVED] = "page.served",
    [COUNT_LOG_FLUSHES] = "disk.flushes",      [COUNT_LOG_BYTES] = "disk.log_bytes",
    [COUNT_CHECKPOINTS] = "disk.checkpoints",  [COUNT_SEGMENTS_READ] = "disk.reads",
    [COUNT_SEGMENTS_WRITTEN] = "disk.writes",  [COUNT_REPLAYED_BYTES] = "disk.replayed_bytes",
    [COUNT_FORWARDED] = "tx.forwarded",        [COUNT_ARRAY_SENT] = "array.sent",
    [COUNT_ARRAY_MOVES] = "array.moves",       [COUNT_ARRAY_DEMOTED] = "array.demoted",
    [COUNT_ARRAY_PROMOTED] = "array.promoted",
};

bool counter_is_maximum(const char *name)
{
    size_t length = strlen(name);
    return length > 4 && strcmp(name + length - 4, "_max") == 0;
}
