/* What a rank asks of the layer that knows objects. All but one run with the rank's lock held. */
#ifndef DSM_RANK_HOOKS_H
#define DSM_RANK_HOOKS_H

#include "dsm/store/request.h"

struct change;

enum merging {
    MERGE_BYTES,
    MERGE_NOTHING, /* the word is a reference, so this is a race */
    MERGE_OURS,    /* the commit may only have moved the object that it referred to */
};

enum occupant_kind {
    OCCUPANT_NONE,
    OCCUPANT_FRESH, /* an object of the open transaction's own */
    OCCUPANT_COMMITTED,
    OCCUPANT_OUTDATED, /* the program has another layout for its type */
    OCCUPANT_COLLECTED,
};

/* The object, or the gap between objects, that holds some offset. */
struct occupant {
    enum occupant_kind kind;
    uint64_t start; /* of the object; 0 if that is not known */
    uint64_t end;
};

struct rank_hooks {
    int (*join)(void);
    void (*leave)(void);
    /* Without the lock, outside a transaction. Waits until nobody is rebuilding the heap's objects,
     * and ends such work if its rank has died. */
    int (*settle)(void);
    /* Outside any snapshot, if the layer set tx.throttled. It may wait. */
    int (*throttle)(void);
    /* Judges one changed range, given its bytes as they were. It may reject words of it with
     * change_reject and then return the cause. */
    int (*check)(struct change *change, const uint8_t *old);
    /* For a word that held `before`, and that both this rank and a commit have changed. */
    enum merging (*merging)(uint64_t offset, uint64_t before, uint64_t theirs);
    /* Fails with DSM_ERACE, naming that field. */
    int (*report_race)(uint64_t offset);
    /* The end of the object around this word if it has no references, else the word's end. */
    uint64_t (*plain_until)(uint64_t offset);
    /* Shows the offsets that the layer keeps alive. It must not allocate. */
    void (*roots)(void (*keep)(uint64_t offset));
    /* The layer has frozen the view outside any transaction. It must finish reading, and drop that
     * snapshot. */
    void (*release_snapshot)(void);

    void (*verify)(void); /* the full check of the layer's own state */
                          /* For --check. They must not allocate. */
    struct occupant (*occupant)(uint64_t offset);
    void (*describe)(uint64_t offset, char *text, size_t size);
    uint64_t (*freed)(void); /* changes whenever objects are freed */

    /* The rest run only after the layer has set changes.needs_hooks. */

    /* Before a transaction's changes are collected: adds what it allocated. */
    int (*prepare)(void);
    /* With the token held: adds the layer's own entries. */
    void (*write)(struct commit *commit);
    /* The same, for a commit that is sent to the token's holder: notes, then one operation.
     * Those of pending commits are joined, so it must be a list, and always of one kind. */
    void (*draft)(struct draft *draft);
    /* The changes were committed, or thrown away. */
    void (*finish)(bool committed);
};

extern const struct rank_hooks rank_hooks;

#endif
