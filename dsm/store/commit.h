/* Writing one commit, with the latch and the token held.
 *
 * The whole record goes into the log before a byte of it reaches the home pages, and installing it
 * twice does no harm. So whenever its writer dies, commit_recover leaves it whole or absent. */
#ifndef DSM_STORE_COMMIT_H
#define DSM_STORE_COMMIT_H

#include "dsm/store/log.h"

struct commit {
    const struct store *store;
    uint64_t seq;
    uint32_t wake_rank;
};

static inline struct commit commit_open(const struct store *store)
{
    ASSERT(latch_is_mine);
    return (struct commit){store, load_relaxed(&store->control->head.seq) + 1, NO_RANK};
}

/* Whole words inside one page; no `masks` makes it ENTRY_FRESH. The writes of one commit do not
 * overlap. The page must not be on the disk; see source.h. */
void commit_write(struct commit *commit, uint64_t offset, uint32_t length, const uint8_t *masks,
                  const void *bytes, uint8_t flags);
/* Starts loading the home's bytes that these writes will replace, since many are far apart. */
void commit_prefetch(const struct store *store, struct packed_entries entries);
/* An entry with no bytes, such as ENTRY_RESET, of any length. */
void commit_range(struct commit *commit, enum entry_kind kind, uint64_t offset, uint64_t length,
                  uint32_t owner);
/* The same for one that is not a range of the heap. */
void commit_add(struct commit *commit, struct entry entry);
/* Commits whole pages, for which commit_can_fill holds, straight from a rank's view. A first write
 * of much memory then passes through neither the log nor a mapping, whose first touches are slow.
 * The node holds the view too, so it can still finish the commit if the rank dies. */
void commit_fill(struct commit *commit, uint64_t offset, uint32_t length, uint32_t slot);
bool commit_can_fill(const struct store *store, uint64_t offset);
/* Long notes are cut at multiples of LOG_PAYLOAD_MAX. */
void commit_note(struct commit *commit, uint32_t node, const void *bytes, size_t size);
void commit_runs(struct commit *commit, const struct changed_run *runs, size_t count);
/* A write to the directory. It takes effect on this node at once, so that the commit reads its own
 * writes. */
void commit_set(struct commit *commit, void *place, const void *bytes, size_t size);
#define COMMIT_SET(commit, lvalue, value)                                                          \
    do {                                                                                           \
        __typeof__(lvalue) value_ = (value);                                                       \
        commit_set(commit, &(lvalue), &value_, sizeof value_);                                     \
    } while (0)

/* Installs and publishes the commit. A commit with no entry takes no number. */
void commit_close(struct commit *commit);
/* After the latch is released: wakes those who wait for commits. */
void commit_announce(const struct commit *commit);

/* Wakes the rank to which the commit passes a lock, if it is on this node. */
void commit_wake_rank(const struct commit *commit);

/* Adds an entry that another node wrote, as it came. ENTRY_END publishes its commit. */
void commit_receive(struct commit *commit, const struct entry *entry);

/* Finishes or rolls back the commit of the latch's dead holder. */
void commit_recover(const struct store *store);

#endif
