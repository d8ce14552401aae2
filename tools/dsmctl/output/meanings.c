#include "tools/dsmctl/output/meanings.h"

#include "dsm/base/basics.h"

#include <string.h>

static const struct {
    const char *name;
    const char *meaning;
} meanings[] = {
    {"heap.objects", "The program's objects, with garbage that is not freed yet"},
    {"heap.names", "Bindings"},
    {"heap.bytes", "What objects and bindings take, with headers and rounding"},
    {"heap.pages", "Pages that count against the heap's size"},
    {"gc.freed", "Objects freed"},
    {"gc.freed_count", "Objects freed when their last backlink went"},
    {"gc.freed_local", "Objects freed by reverse traces inside a node"},
    {"gc.freed_global", "Objects freed by reverse traces across nodes"},
    {"gc.freed_partition", "Objects freed by partition traces"},
    {"gc.freed_marking", "Objects freed by global marking"},
    {"gc.freed_train", "Objects freed with their whole train"},
    {"gc.moved", "Objects moved"},
    {"gc.migrated", "Objects moved to another node"},
    {"gc.separated", "Objects moved to a page of their own, against false sharing"},
    {"gc.rounds", "Rounds of collection begun"},
    {"gc.visits", "Objects visited by traces"},
    {"gc.backpack_bytes", "Memory in backpacks"},
    {"gc.link_probes", "Slots of backpacks examined"},
    {"gc.busy_ns", "Time in collector steps"},
    {"gc.count_ns", "Time searching in the count stage"},
    {"gc.trace_ns", "Time searching in traces"},
    {"gc.step_ns_max", "The longest collector step"},
    {"gc.move_ns_max", "The longest step of moving objects"},
    {"gc.scanned", "Objects whose type a migration looked at"},
    {"gc.listed", "Backlinks that a migration asked for"},
    {"gc.partition_traces", "Partitions traced"},
    {"gc.markings", "Global markings completed"},
    {"gc.deferred_links", "Link operations put on delta lists"},
    {"gc.merges", "Delta lists merged into their partitions"},
    {"gc.trace_sent", "Messages sent for traces across nodes"},
    {"gc.trace_received", "Messages received for traces across nodes"},
    {"gc.clean_stops", "Traces that stopped at a reference near a root"},
    {"net.messages", "Messages between nodes"},
    {"net.bytes", "Bytes in messages between nodes"},
    {"token.moves", "Times that the commit token changed node"},
    {"tx.forwarded", "Commits sent to the token's holder on another node"},
    {"history.images", "Page images made for old snapshots"},
    {"disk.flushes", "Flushes of the log"},
    {"disk.log_bytes", "Bytes written to the log"},
    {"disk.checkpoints", "Checkpoints taken"},
    {"disk.reads", "Segments read from the disk"},
    {"disk.writes", "Segments written to the disk"},
    {"disk.replayed_bytes", "Bytes of log read by recovery"},
    {"page.one_sided", "Pages fetched by RDMA read"},
    {"page.served", "Pages fetched by message"},
    {"page.fetches", "Requests for pages"},
    {"page.fetched", "Pages brought into a rank's view"},
    {"page.evicted", "Pages dropped from a rank's view to keep within its cache"},
    {"page.compares", "Pages compared with their shadows"},
    {"page.exclusive", "Array pages that a rank may now write with no trap or shadow of its own"},
    {"array.sent", "Array pages whose changes were sent to another node"},
    {"array.moves", "Array pages that passed to a node that alone kept writing them"},
    {"array.demoted", "Array partitions that went to the log for a transaction or a tool"},
    {"array.promoted", "Array partitions that were shared again"},
    {"tx.commits", "Transactions committed"},
    {"tx.retries", "Transactions that had to run again"},
    {"tx.reservations", "Transactions that reserved the token first"},
    {"lease.commits", "Commits made under a rank's leases"},
    {"lease.locks", "Locks taken under a rank's leases"},
    {"lease.callbacks", "Times that a rank's leases were called back"},
    {"tx.latches", "Times that a rank took its node's latch"},
    {"tx.latch_waits", "Waits for the node's latch"},
    {"trap.faults", "Traps that reached the runtime's handler"},
    {"time.program_ns", "With --stats, nanoseconds in none of the other kinds of time"},
    {"time.await_ns", "With --stats, nanoseconds asleep for dsm_await"},
    {"time.barrier_ns", "With --stats, nanoseconds in barriers"},
    {"time.lock_ns", "With --stats, nanoseconds taking and releasing locks"},
    {"time.commit_ns", "With --stats, nanoseconds beginning and committing transactions"},
    {"time.trap_ns", "With --stats, nanoseconds in the handler of traps"},
    {"time.fetch_ns", "With --stats, nanoseconds fetching pages"},
};

const char *meaning_of_counter(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(meanings); i++)
        if (strcmp(name, meanings[i].name) == 0)
            return meanings[i].meaning;
    return "A counter of txdsm";
}
