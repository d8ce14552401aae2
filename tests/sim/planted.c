/* Bugs that the checks must catch, planted with --wrap. The variable SIM_BUG names the one to use.
 */
#include "dsm/base/diff.h"
#include "dsm/node/arrays/changes.h"
#include "dsm/node/arrays/release.h"
#include "dsm/rank/arrays/untracked.h"
#include "dsm/rank/lease/callback.h"
#include "dsm/rank/lease/confinement.h"
#include "dsm/rank/stored/durable.h"
#include "dsm/storage/disk/access.h"
#include "dsm/storage/disk/copy.h"
#include "dsm/storage/disk/files.h"
#include "dsm/storage/disk/flusher.h"
#include "dsm/store/latch.h"
#include "gc/collector/links.h"
#include "gc/collector/service.h"
#include "gc/heap/offers.h"
#include "gc/mutator/pins.h"
#include "gc/storage/deltas.h"
#include "gc/storage/marking.h"
#include "gc/storage/recovery.h"
#include "tests/sim/machine/cluster.h"

#include <stdlib.h>
#include <string.h>

WRAPPED(collector_message);
WRAPPED(files_open);
WRAPPED(flusher_sync);
WRAPPED(deltas_defer);
WRAPPED(marking_extends_search);
WRAPPED(pins_roots);
WRAPPED(commit_write);
WRAPPED(durable_wait);
WRAPPED(records_receive);
WRAPPED(forwarding_is_busy);
WRAPPED(commit_announce);
WRAPPED(copy_run);
WRAPPED(volume_sync);
WRAPPED(recovery_save_fresh_state);
WRAPPED(offers_show);
WRAPPED(parts_keep_remote);
WRAPPED(arrays_open);
WRAPPED(release_step);
WRAPPED(changes_on_updates);
WRAPPED(dsm_begin);
WRAPPED(dsm_gc_collect);
WRAPPED(confinement_check);
WRAPPED(confinement_check_open_pages);
WRAPPED(callback_clear_way);
WRAPPED(request_find_callees);
WRAPPED(pending_write);
WRAPPED(leases_fence_is_passed);
WRAPPED(leases_try_dismiss);
WRAPPED(node_open_commit);
WRAPPED(links_step);
WRAPPED(leases_recall);

static bool is_planted(const char *name)
{
    const char *bug = getenv("SIM_BUG");
    return bug && strcmp(bug, name) == 0;
}

/* A collector takes the present for its horizon. */
bool __wrap_collector_message(void *service, uint32_t peer, uint32_t kind, const uint64_t *words,
                              size_t count)
{
    if (kind != GC_HORIZON || !is_planted("no-horizon"))
        return __real_collector_message(service, peer, kind, words, count);
    const uint64_t present[] = {collector_progress(service).seq, words[1]};
    return __real_collector_message(service, peer, kind, present, count);
}

int __wrap_durable_wait(enum wait_mode mode)
{
    return is_planted("no-durable-wait") ? DSM_OK : __real_durable_wait(mode);
}

int __wrap_files_open(int folder, const char *name, enum files_mode mode)
{
    bool is_lazy = mode == FILES_LOG && is_planted("no-log-flush");
    return __real_files_open(folder, name, is_lazy ? FILES_UPDATE : mode);
}

void __wrap_flusher_sync(struct flusher *flusher, enum flusher_lane lane, int fd)
{
    if (!is_planted("no-checkpoint-flush"))
        __real_flusher_sync(flusher, lane, fd);
}

int __wrap_volume_sync(struct volume *volume, enum volume_file which)
{
    bool is_lazy = volume->is_staged && which == VOLUME_SEGMENTS && is_planted("no-staged-flush");
    return is_lazy ? DSM_OK : __real_volume_sync(volume, which);
}

void __wrap_recovery_save_fresh_state(const struct fresh_state *state, u64_array *words)
{
    struct fresh_state kept = *state;
    kept.suspects.count = is_planted("no-suspects") ? 0 : kept.suspects.count;
    __real_recovery_save_fresh_state(&kept, words);
}

bool __wrap_deltas_defer(struct collector_storage *stored, struct link_op op, uint64_t seq)
{
    if (stored->replaying && op.kind == LINK_CUT && is_planted("no-cut-redo"))
        return true;
    return __real_deltas_defer(stored, op, seq);
}

bool __wrap_marking_extends_search(struct collector *collector, const struct idle_report *totals)
{
    return !is_planted("no-marking") && __real_marking_extends_search(collector, totals);
}

void __wrap_pins_roots(void (*keep)(uint64_t offset))
{
    if (!is_planted("no-pins"))
        __real_pins_roots(keep);
}

/* A move leaves the fields that refer to its object as they are, or the stores that followed a
 * demotion are left out of their commit. */
void __wrap_commit_write(struct commit *commit, uint64_t offset, uint32_t length,
                         const uint8_t *masks, const void *bytes, uint8_t flags)
{
    if (!masks || latch_holder(&commit->store->control->latch) != DAEMON_SLOT ||
        !is_planted(is_array(commit->store, offset) ? "no-leftovers" : "no-redirect"))
        __real_commit_write(commit, offset, length, masks, bytes, flags);
}

/* A node takes a verdict for a miss, and sends the commit again. */
bool __wrap_records_receive(struct node *node, uint32_t peer, const struct message *message,
                            size_t words)
{
    struct records_head *head = (struct records_head *)message->words;
    if (head->verdicts > 0 && is_planted("numbered-twice") && one_in(8))
        ((struct commit_verdict *)(head + 1))->outcome = REQUEST_MISSED;
    return __real_records_receive(node, peer, message, words);
}

bool __wrap_forwarding_is_busy(const struct node *node, uint32_t slot)
{
    return !is_planted("early-departure") && __real_forwarding_is_busy(node, slot);
}

/* Commits from other nodes wake nobody once a rank has called dsm_await. */
void __wrap_commit_announce(const struct commit *commit)
{
    if (!is_planted("no-wake-up") || this_process()->globals ||
        !atomic_load(&commit->store->control->daemon.eager_until_ns))
        __real_commit_announce(commit);
}

/* A backup has the checkpoint, and none of the log. */
int __wrap_copy_run(struct copy *copy)
{
    if (is_planted("short-backup"))
        copy->last_seq = copy->from->head.floor_seq;
    return __real_copy_run(copy);
}

void __wrap_offers_show(const struct heap *heap, uint64_t client, uint64_t first,
                        void (*show)(void *context, uint64_t object), void *context)
{
    if (!is_planted("no-offers"))
        __real_offers_show(heap, client, first, show, context);
}

/* A node loses another's part now and then. */
void __wrap_parts_keep_remote(const struct store *store, struct rank_group *group, uint32_t peer,
                              uint64_t barrier, struct part part, const void *bytes)
{
    if (!is_planted("no-parts") || !one_in(8))
        __real_parts_keep_remote(store, group, peer, barrier, part, bytes);
}

/* A rank goes on once its changes are sent. */
bool __wrap_release_step(struct node *node)
{
    const struct array_release *release = &node->arrays.release;
    bool more = __real_release_step(node);
    if (release->ended == release->begun || release->cursor < release->end ||
        !is_planted("no-acks"))
        return more;
    for (uint32_t slot = 0; slot < rank_slots(&node->store.geometry); slot++) {
        const struct array_task *task = &node->arrays.tasks[slot];
        if (task->has_begun && task->progress <= release->begun &&
            atomic_load(&node->control->slots[slot].arrays.kind) == ARRAY_RELEASE)
            arrays_answer(node, slot);
    }
    return more;
}

/* An update overwrites the bytes of a diff that is in flight. */
bool __wrap_changes_on_updates(struct node *node, uint32_t peer, const struct array_parcel *parcel)
{
    const u64_array *masks = &node->arrays.release.masks;
    if (masks->count > 0 && is_planted("no-masks"))
        memset(masks->items, 0, masks->count * WORD);
    return __real_changes_on_updates(node, peer, parcel);
}

/* An untracked copy stays open after an acquire. */
WRAPPED(untracked_close_all);
void __wrap_untracked_close_all(void)
{
    if (!is_planted("no-closing"))
        __real_untracked_close_all();
}

/* An untracked copy from before the acquire opens again. */
WRAPPED(untracked_fresh_from);
uint64_t __wrap_untracked_fresh_from(void)
{
    return is_planted("old-copies") ? 0 : __real_untracked_fresh_from();
}

/* The node is preempted between loading a word and storing it. */
static void merge_whole_words(void *to, const void *from, const uint64_t *masks, size_t size)
{
    for (size_t i = 0; i < size / WORD; i++) {
        uint8_t mask = ((const uint8_t *)masks)[i];
        if (!mask)
            continue;
        uint64_t word = merge_word(((word_t *)to)[i], ((const word_t *)from)[i], mask);
        if (mask != UINT8_MAX)
            sleep_for(random_duration(MILLISECOND));
        ((word_t *)to)[i] = word;
    }
}

/* After the runtime has chosen its kernel. */
int __wrap_arrays_open(struct node *node)
{
    if (is_planted("whole-words"))
        diff.merge_bytes = merge_whole_words;
    return __real_arrays_open(node);
}

/* A reader is content with the commits that its node has. */
int __wrap_dsm_begin(unsigned flags)
{
    return __real_dsm_begin(is_planted("no-latest") ? flags & ~(unsigned)DSM_LATEST : flags);
}

int __wrap_dsm_gc_collect(void)
{
    return is_planted("no-collection") && this_rank()->number != NO_RANK ? DSM_OK
                                                                         : __real_dsm_gc_collect();
}

/* A transaction that has seen its rank's pending commits looks anywhere. */
void __wrap_confinement_check(uint64_t first, uint64_t count)
{
    if (!is_planted("no-confinement"))
        __real_confinement_check(first, count);
}

void __wrap_confinement_check_open_pages(void)
{
    if (!is_planted("no-confinement"))
        __real_confinement_check_open_pages();
}

int __wrap_callback_clear_way(const struct footprint *footprint, bool may_forward)
{
    return is_planted("no-local-callback") ? DSM_OK
                                           : __real_callback_clear_way(footprint, may_forward);
}

void __wrap_request_find_callees(const struct store *store, const struct commit_request *request,
                                 struct callees *callees)
{
    if (!is_planted("no-callback"))
        __real_request_find_callees(store, request, callees);
}

/* A flush counts though another has been numbered since it was taken. */
void __wrap_pending_write(const struct flush_space *space, struct commit *commit)
{
    if (is_planted("flushed-twice"))
        space->head->changed_seq = commit->store->lessees[space->head->seat].changed_seq;
    __real_pending_write(space, commit);
}

/* Only polls wait for their fences, and roots do not. */
bool __wrap_leases_fence_is_passed(const struct node *node, uint64_t fence)
{
    bool waits = !is_planted("no-fence");
    for (size_t i = 0; i < node->members.asked_polls.count; i++)
        waits |= node->members.asked_polls.items[i].fence == fence;
    return !waits || __real_leases_fence_is_passed(node, fence);
}

bool __wrap_leases_try_dismiss(struct node *node, uint32_t slot)
{
    return __real_leases_try_dismiss(node, slot) || is_planted("early-dismissal");
}

/* The mover sees no terms between opening its commit and its first step. */
static _Thread_local bool has_skipped_recall;
static _Thread_local uint32_t hidden_terms;

void __wrap_leases_recall(struct node *node)
{
    has_skipped_recall = is_planted("no-recall");
    if (!has_skipped_recall)
        __real_leases_recall(node);
}

bool __wrap_node_open_commit(struct node *node, struct commit *commit)
{
    bool is_open = __real_node_open_commit(node, commit);
    if (is_open && has_skipped_recall && !node->control->token.reserved_by)
        hidden_terms = atomic_exchange(&node->control->leases.active_count, 0);
    has_skipped_recall = false;
    return is_open;
}

bool __wrap_links_step(struct collector *collector, uint64_t budget)
{
    collector->node->control->leases.active_count += hidden_terms;
    hidden_terms = 0;
    return __real_links_step(collector, budget);
}
