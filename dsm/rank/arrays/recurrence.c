#include "dsm/rank/arrays/recurrence.h"

#include "dsm/rank/arrays/mappings.h"
#include "dsm/rank/arrays/request.h"
#include "dsm/rank/wait.h"

enum { PERIOD_MAX = 15, EVIDENCE_PHASES_MIN = TUNABLE(EVIDENCE_PHASES_MIN, 4) };
/* Pages that open with no trap may have gone out of use. So at these of every 256 losses a
 * partition forgets them, and traps show anew which are needed. */
enum { FIRST_FORGETTING = 8, SECOND_FORGETTING = 72 };

void recurrence_watch(uint64_t number, enum access access)
{
    if (mapping_of(number)->due_access == ACCESS_NONE)
        mapping_of(number)->due_access = (uint8_t)access;
}

void recurrence_note_loss(uint64_t first, uint64_t pages, enum access access)
{
    struct array_mapping *mapping = mapping_of(first);
    ASSERT(first % pages_per_partition() == 0 && pages_per_partition() <= 64);
    mapping->due_access = (uint8_t)access;
    mapping->lost_at = (uint8_t)arrays.acquires;
    mapping->losses++;
    if (mapping->losses == FIRST_FORGETTING || mapping->losses == SECOND_FORGETTING)
        pages = 0;
    for (uint64_t i = 0; i < pages_per_partition(); i++)
        arrays.grants[first + i].is_due = pages >> i & 1;
}

/* What opened at the barrier would be lost again by a later acquire. */
void recurrence_note_opening(struct page_span span, enum access access)
{
    for (uint64_t at = span.first; last_acquire_was_barrier() && at < span.first + span.count;
         at = round_up(at + 1, pages_per_partition())) {
        struct array_mapping *mapping = mapping_of(at);
        if (mapping->due_access != access)
            continue;
        if (!mapping->history)
            arrays.recurring.items[arrays.recurring.count++] =
                (uint32_t)(at / pages_per_partition());
        mapping->history |= 1;
    }
}

static bool is_due(uint64_t number, enum access access)
{
    return arrays.grants[number].is_due && mapping_of(number)->due_access == access;
}

bool recurrence_lost_together(uint64_t number, uint64_t other, enum access access)
{
    return is_due(number, access) && is_due(other, access) &&
           mapping_of(number)->lost_at == mapping_of(other)->lost_at;
}

/* Bit 0 is the phase that begins. It is expected if the last phases repeat those a period before.
 */
static bool is_expected(uint32_t history)
{
    for (uint32_t periods = history & (uint32_t)bit_range(1, PERIOD_MAX); periods;
         periods &= periods - 1) {
        uint32_t period = (uint32_t)__builtin_ctz(periods);
        if (!((history ^ history >> period) & bit_range(1, max_u64(period, EVIDENCE_PHASES_MIN))))
            return true;
    }
    return false;
}

/* Returns false if the rank can open nothing any more. Pages that are refused just trap later. */
static bool try_open_expected(enum access access)
{
    request_start(access);
    for (uint64_t i = 0; i < arrays.recurring.count; i++) {
        uint64_t first = arrays.recurring.items[i] * pages_per_partition();
        const struct array_mapping *mapping = mapping_of(first);
        if (mapping->due_access != access || !is_expected(mapping->history))
            continue;
        for (uint64_t number = first; number < first + pages_per_partition(); number++) {
            if (!arrays.grants[number].is_due || request_add(number))
                continue;
            int result = request_open(ARRAY_TRACK_UNLESS_REWRITTEN);
            mappings_make_room();
            if (result != DSM_OK || arrays.is_coarse)
                return result >= 0;
            request_start(access);
            request_add(number);
        }
    }
    return request_open(ARRAY_TRACK_UNLESS_REWRITTEN) >= 0;
}

void recurrence_begin_phase(void)
{
    uint64_t kept = 0;
    for (uint64_t i = 0; i < arrays.recurring.count; i++) {
        struct array_mapping *mapping = &arrays.partitions[arrays.recurring.items[i]];
        mapping->history = mapping->state == UNMAPPED ? 0 : mapping->history << 1;
        if (mapping->history)
            arrays.recurring.items[kept++] = arrays.recurring.items[i];
    }
    arrays.recurring.count = kept;
    if (arrays.is_coarse || rank_is_banned() || rank_node_is_lost())
        return;
    if (try_open_expected(ACCESS_WRITE) && !arrays.is_coarse)
        try_open_expected(ACCESS_READ);
    mappings_make_room();
}
