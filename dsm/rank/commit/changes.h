/* What a rank has stored and not committed: finding it, checking it, and taking it back. */
#ifndef DSM_RANK_COMMIT_CHANGES_H
#define DSM_RANK_COMMIT_CHANGES_H

#include "dsm/rank/transaction/lines.h"
#include "dsm/rank/view/shadows.h"

/* Whole words inside one page. */
struct change {
    uint64_t offset;
    uint32_t length;
    uint8_t *masks; /* NULL for newly allocated memory */
    const uint8_t *bytes;
};

/* Empty between commits. The hooks write the flags and `check_result` too. */
struct changes {
    ARRAY(struct change) list;
    uint64_t bytes;
    uint64_t pages;   /* that were found changed */
    bool needs_hooks; /* the object layer has something of its own to commit or undo */
    bool has_fresh;
    bool must_commit;  /* even with no store, and at once: it has a note that must be ordered */
    bool is_pending;   /* it was committed under leases */
    bool may_be_stale; /* the check's result may be the fault of a later commit */
    int check_result;  /* DSM_OK, or why a store was rejected */
    uint8_t *masks;
    size_t masks_used;
    uint8_t *copies;
    size_t copies_used;
};
RANK_STATE struct changes changes;

int changes_create(void);
void changes_destroy(void);

/* Newly allocated memory is committed whole, with no compare. Its pages have shadows. */
void changes_add_fresh(uint64_t offset, uint64_t length);
/* Compares every shadowed page. An unchanged one grows older by `age`. */
void changes_collect_pages(uint16_t age);
void changes_collect_lines(const struct lines *lines);
/* Drops the store to one word. */
void change_reject(struct change *change, const uint8_t *old, size_t word);

/* Adds them, and the object layer's part. */
void changes_draft(struct draft *draft);
/* Makes the shadows show the changes, once those are committed. */
void changes_update_shadows(void);
/* Forgets what was collected; the stores stay in the view. */
void changes_forget(bool committed);
void changes_undo_lines(const struct lines *lines);

#endif
