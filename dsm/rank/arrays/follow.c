#include "dsm/rank/arrays/follow.h"

#include "dsm/process/process.h"
#include "dsm/rank/arrays/hints.h"
#include "dsm/rank/arrays/mappings.h"
#include "dsm/rank/arrays/recurrence.h"
#include "dsm/rank/arrays/untracked.h"
#include "dsm/rank/view/catch_up.h"
#include "dsm/rank/view/guards.h"
#include "dsm/rank/view/holds.h"
#include "dsm/rank/wait.h"

#include <string.h>

/* A rank that demotes more partitions than this in one phase takes twice as many each time. */
enum { SINGLE_DEMOTIONS = TUNABLE(SINGLE_DEMOTIONS, 8), DEMOTION_DOUBLINGS_MAX = 10 };

void arrays_give_up(void)
{
    if (rank_is_banned())
        rank_report_ban();
    die("cannot reach the pages of an array: %s", dsm_last_error());
}

static void map_view(uint64_t first, uint64_t count, enum access access)
{
    struct trap *trap = &guards.trap;
    for (int attempt = 0; !trap->backend->remap(trap, page_start(first), page_start(count), access);
         attempt++)
        mappings_free(attempt);
}

/* A call holds its pages before it opens them. */
static bool is_being_filled(uint64_t number)
{
    return held_access_by(number, HELD_BY_CALL) == ACCESS_WRITE &&
           arrays.grants[number].access == ACCESS_WRITE;
}

static void open_in_view(uint64_t first, uint64_t count, enum access access)
{
    for (uint64_t number = first; number < first + count; number++)
        shadow_save(number);
    map_view(first, count, access);
    view_open(first, count, access, IDLE_MAX_RUN);
}

/* The stores in these bytes are the node's to publish, so they go into the shadows too. */
static void copy_to_view(uint64_t first, uint64_t count)
{
    const struct store *store = &rank.store;
    for (uint64_t offset = page_start(first); offset < page_start(first + count);
         offset += view.page_bytes) {
        file_read(store, view.spare_page, file_array_copies(store) + offset, view.page_bytes);
        file_write(store, file_view(store, rank.slot_index) + offset, view.spare_page,
                   view.page_bytes);
    }
    view_mark_present(first, count, view.mark.seq, false);
    open_in_view(first, count, ACCESS_WRITE);
}

static void copy_those_being_filled(void *context)
{
    const struct page_span *span = context;
    struct page_run run = {.apply = copy_to_view};
    for (uint64_t number = span->first; number < span->first + span->count; number++)
        if (is_being_filled(number))
            page_run_add(&run, number);
    page_run_flush(&run);
}

/* The view gets held pages before it is mapped, so another thread's store must wait meanwhile. A
 * page that the kernel is filling cannot be protected. It goes to the view at once, while the
 * threads are stopped, and later catches up with what the kernel and others have stored. */
static void keep_stores_from_held_pages(uint64_t first, uint64_t count)
{
    struct page_run run = {.apply = mappings_protect};
    bool some_are_being_filled = false;
    for (uint64_t number = first; number < first + count; number++) {
        if (is_being_filled(number))
            some_are_being_filled = true;
        else if (arrays.grants[number].access == ACCESS_WRITE)
            page_run_add(&run, number);
    }
    page_run_flush(&run);
    if (some_are_being_filled)
        process_run_alone(copy_those_being_filled,
                          &(struct page_span){(uint32_t)first, (uint32_t)count});
}

/* A page that the kernel may be using goes from one mapping to the other without being closed. */
static void return_to_view(uint64_t first, uint64_t count)
{
    for (uint64_t at = first, next; at < first + count; at = next) {
        enum access held = held_access(at);
        for (next = at + 1; next < first + count && held_access(next) == held &&
                            is_being_filled(next) == is_being_filled(at);)
            next++;
        if (held == ACCESS_NONE) {
            map_view(at, next - at, ACCESS_NONE);
        } else if (!is_being_filled(at)) {
            fetch_pages(at, next - at);
            open_in_view(at, next - at, held);
        }
    }
}

static bool are_shared(uint64_t first, uint64_t count)
{
    for (uint64_t at = first; at < first + count; at += pages_per_partition())
        if (atomic_load(&rank.store.array_partitions[at / pages_per_partition()].mode) !=
            ARRAY_SHARED)
            return false;
    return true;
}

/* For mapped partitions. Stores that were made before a demotion began are part of it, and the node
 * commits the later ones. A wait fails only if the rank can never commit again. */
static void leave(uint64_t first, uint64_t count)
{
    bool is_held = holds_any(first, count);
    if (is_held)
        keep_stores_from_held_pages(first, count);
    if (is_held && (arrays_ask_for(ARRAY_DEMOTE, first, count) != DSM_OK ||
                    arrays_ask_for(ARRAY_COMMIT_REST, first, count) != DSM_OK))
        arrays_give_up();
    mappings_forget(first, count);
    return_to_view(first, count);
    grants_lower(first, count, ACCESS_NONE);
    memset(&arrays.grants[first], 0, count * sizeof *arrays.grants);
    if (!are_shared(first, count)) {
        arrays_ask_for(ARRAY_LEAVE, first, count);
    } else {
        for (uint64_t at = first; at < first + count; at += pages_per_partition())
            atomic_fetch_sub(&rank.store.array_partitions[at / pages_per_partition()].mappers, 1);
    }
    for (uint64_t number = first; is_held && number < first + count; number++)
        if (page_is_in_call(number))
            catch_up_page(number);
}

static void leave_those(bool (*should_leave)(uint64_t index))
{
    struct page_run run = {.apply = leave};
    for (uint64_t i = 0; i < arrays.mapped.count; i++) {
        uint64_t index = arrays.mapped.items[i];
        if (arrays.partitions[index].state != UNMAPPED && should_leave(index))
            page_run_add_all(&run, index * pages_per_partition(), pages_per_partition());
    }
    page_run_flush(&run);
    uint64_t kept = 0;
    for (uint64_t i = 0; i < arrays.mapped.count; i++) {
        struct array_mapping *mapping = &arrays.partitions[arrays.mapped.items[i]];
        mapping->is_listed = mapping->state != UNMAPPED;
        if (mapping->is_listed)
            arrays.mapped.items[kept++] = arrays.mapped.items[i];
    }
    arrays.mapped.count = kept;
}

/* A demotion shows in the mode first. */
static bool has_switched(uint64_t index)
{
    const struct array_partition *partition = &rank.store.array_partitions[index];
    return atomic_load(&partition->generation) != arrays.partitions[index].generation ||
           atomic_load(&partition->mode) != ARRAY_SHARED;
}

static void discard_promoted(void)
{
    uint32_t promotions = atomic_load(&rank.control->arrays.promotions);
    for (uint64_t i = 0; promotions != arrays.seen_promotions && i < view.partitions.count; i++) {
        uint64_t index = view.partitions.items[i];
        uint32_t promoted_at = atomic_load(&rank.store.array_partitions[index].promoted_at);
        if (promoted_at > arrays.seen_promotions)
            view_discard(index << PARTITION_SHIFT, PARTITION_BYTES);
    }
    arrays.seen_promotions = promotions;
}

void arrays_follow_switches(void)
{
    uint32_t switches = atomic_load(&rank.control->arrays.switches);
    if (likely(switches == arrays.seen_switches))
        return;
    arrays.seen_switches = switches;
    if (!view.frozen)
        discard_promoted();
    leave_those(has_switched);
}

static bool has_switched_unheld(uint64_t index)
{
    return has_switched(index) && !holds_any(index * pages_per_partition(), pages_per_partition());
}

void arrays_follow_unheld_switches(void)
{
    if (arrays.mapped.count == 0 ||
        holds.held_pages[HELD_BY_CALL] + holds.held_pages[HELD_BY_PREFETCH] == 0)
        arrays_follow_switches();
    else if (atomic_load(&rank.control->arrays.switches) != arrays.seen_switches)
        leave_those(has_switched_unheld);
}

void arrays_follow(void)
{
    arrays_follow_switches();
    discard_promoted();
    if (unlikely(arrays.untracked.count > 0))
        untracked_close_all();
    if (unlikely(load_relaxed(&rank.control->arrays.hint_count) != arrays.seen_hints))
        hints_take();
}

void arrays_pass_barrier(uint64_t number, uint64_t acquires_before)
{
    if (arrays.acquires == acquires_before + 1) {
        arrays.barrier = number;
        arrays.barrier_acquires = arrays.acquires;
    }
    if (unlikely(arrays.recurring.count > 0))
        recurrence_begin_phase();
}

int arrays_release(bool at_barrier)
{
    if (at_barrier)
        arrays.demotions = 0;
    if (at_barrier && arrays.has_pages_to_protect && rank.store.geometry.nodes > 1)
        hints_protect_early();
    if (arrays_need_release()) {
        arrays_follow_switches();
        if (atomic_load(&rank.control->arrays.writer_bits) & array_writer_bit(rank.slot_index)) {
            int result = arrays_ask(ARRAY_RELEASE, 0);
            if (result != DSM_OK)
                return result;
            rank_count(COUNT_COMPARES, rank.slot->arrays.pages);
        }
    }
    arrays.need_following &= arrays.mapped.count > 0 || rank.number == NO_RANK;
    return DSM_OK;
}

static bool is_in_call(uint64_t index)
{
    for (uint64_t i = 0; i < pages_per_partition(); i++)
        if (held_access_by(index * pages_per_partition() + i, HELD_BY_CALL) != ACCESS_NONE)
            return true;
    return false;
}

/* A page that a system call is using cannot be made to trap, so it goes to the view. */
void arrays_guard_slowly(void)
{
    if (holds.held_pages[HELD_BY_CALL] > 0) {
        holds_forget_dead_threads();
        leave_those(is_in_call);
    }
    mappings_guard(false);
}

/* Another array is never next to these partitions, since its header lies between. */
static struct page_span range_to_demote(uint64_t first, uint64_t count)
{
    uint64_t step = pages_per_partition();
    uint64_t doublings = max_u64(++arrays.demotions, SINGLE_DEMOTIONS) - SINGLE_DEMOTIONS;
    uint64_t window = step << min_u64(doublings, DEMOTION_DOUBLINGS_MAX);
    uint64_t from = first & ~(step - 1);
    uint64_t end = from + step;
    while (from > (first & ~(window - 1)) && is_array(&rank.store, page_start(from - step)))
        from -= step;
    while (end < round_up(first + count, window) && is_array(&rank.store, page_start(end)))
        end += step;
    return (struct page_span){(uint32_t)from, (uint32_t)(end - from)};
}

void arrays_demote(uint64_t first, uint64_t count)
{
    arrays_follow_unheld_switches();
    if (page_is_logged(first))
        return;
    struct page_span range = range_to_demote(first, count);
    /* Leaving first spares the node a shadow for each page that this rank has open. */
    struct page_run run = {.apply = leave};
    for (uint64_t at = range.first; at < range.first + range.count; at += pages_per_partition())
        if (page_is_mapped(at))
            page_run_add_all(&run, at, pages_per_partition());
    page_run_flush(&run);
    if (!page_is_logged(first) && arrays_ask_for(ARRAY_DEMOTE, range.first, range.count) != DSM_OK)
        arrays_give_up();
}
