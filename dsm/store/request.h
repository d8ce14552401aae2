/* A commit as it travels to the token's holder:
 *
 *   head | entries: writes and notes | the operation's bytes | wishes | the ranges that it read
 *
 * The holder commits it unless a commit after `checked_seq` changed a byte in those ranges. */
#ifndef DSM_STORE_REQUEST_H
#define DSM_STORE_REQUEST_H

#include "dsm/store/leases.h"
#include "dsm/store/operation.h"

struct request_head {
    uint64_t checked_seq;
    uint32_t entry_bytes;
    uint32_t operation_kind;
    uint32_t operation_bytes;
    uint32_t by_version; /* any change to a page of the ranges counts, even a new object */
    uint32_t wish_count;
    uint32_t begins_term;
};

/* A request's are in order, and do not overlap. */
struct byte_range {
    uint64_t start;
    uint64_t end;
};

/* One that is being written, part by part in the order above. */
struct draft {
    struct request_head *head;
    size_t size;
    size_t size_max;
    struct entry *last_entry;
    bool is_too_large;
};

struct draft draft_open(void *buffer, size_t size_max);
/* As commit_write and commit_note. */
void draft_write(struct draft *draft, uint64_t offset, uint32_t length, const uint8_t *masks,
                 const void *bytes);
void draft_note(struct draft *draft, uint32_t node, const void *bytes, size_t size);
/* A second one must be of the same kind, and its bytes are appended. */
void draft_operation(struct draft *draft, const struct operation *operation);
void draft_wishes(struct draft *draft, const struct lease_wishes *wishes);
/* Ranges may come in any order, and overlap, until draft_close. */
void draft_read(struct draft *draft, uint64_t start, uint64_t end);
void draft_close(struct draft *draft);

struct commit_request {
    const struct request_head *head;
    struct packed_entries entries;
    struct operation operation;
    struct lease_wishes wishes;
    const struct byte_range *reads;
    size_t read_count;
};

/* For one that this process wrote. */
struct commit_request request_parts(const void *bytes, size_t size);
/* Returns whether the bytes are a request that stays inside the store. */
bool request_decode(const struct store *store, const void *bytes, size_t size,
                    struct commit_request *request);

/* The rest need the latch and the token. */

/* `from` is in the log and not after `checked_seq`, unless the log begins later than that. The
 * answer may be yes for a commit of which this node has only a notice. */
bool request_is_outdated(const struct store *store, const struct commit_request *request,
                         struct log_mark from);
/* Adds those whose leases it meets. */
void request_find_callees(const struct store *store, const struct commit_request *request,
                          struct callees *callees);
/* Returns the result of its operation. */
uint64_t request_write(const struct commit_request *request, struct commit *commit, uint32_t seat);
/* The same without its wishes. `flags` are for commit_write. */
uint64_t request_write_changes(const struct commit_request *request, struct commit *commit,
                               uint32_t seat, uint8_t flags);

#endif
