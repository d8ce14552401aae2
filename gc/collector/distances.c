#include "gc/collector/distances.h"

#include "gc/stored/journal.h"
#include "gc/trains/wishes.h"

#include <string.h>

enum {
    THRESHOLD_FIRST = 4,
    /* So a global trace is put off by this many rounds at most. */
    THRESHOLD_LEAD_MAX = 32,
    /* The second threshold: it keeps being traced, so it would be better off with its holder. */
    VERDICTS_BEFORE_MIGRATING = 3,
    ESTIMATES_MAX = 1 << 16,
};

struct estimate {
    uint16_t distance;
    uint16_t threshold;
    uint16_t verdicts;
    uint16_t epoch; /* of the last */
};

static struct estimate unpack(uint64_t word)
{
    struct estimate estimate;
    memcpy(&estimate, &word, sizeof estimate);
    return estimate;
}

void distances_note_live(struct collector *collector, uint64_t object, uint64_t distance)
{
    struct table *table = &collector->global.distances;
    if (table->count == ESTIMATES_MAX && !table_find(table, object))
        table_free(table);
    uint64_t *word = table_insert(table, object);
    struct estimate estimate = unpack(*word);
    if (*word && estimate.epoch == (uint16_t)collector->round.epoch)
        return;
    estimate.distance = (uint16_t)min_u64(distance, UINT16_MAX - THRESHOLD_LEAD_MAX - 1);
    estimate.threshold = (uint16_t)min_u64(*word ? 2U * estimate.threshold : THRESHOLD_FIRST,
                                           estimate.distance + (uint64_t)THRESHOLD_LEAD_MAX);
    estimate.verdicts = (uint16_t)min_u64(estimate.verdicts + 1U, UINT16_MAX);
    estimate.epoch = (uint16_t)collector->round.epoch;
    memcpy(word, &estimate, sizeof estimate);
    if (estimate.verdicts >= VERDICTS_BEFORE_MIGRATING)
        wishes_converge(collector, object);
}

bool distances_is_clean(struct collector *collector, uint64_t object)
{
    uint64_t *word =
        collector->round.trusts_distances ? table_find(&collector->global.distances, object) : NULL;
    struct estimate estimate = unpack(word ? *word : 0);
    if (!word || estimate.distance > estimate.threshold)
        return false;
    estimate.distance++;
    collector->round.has_guessed = true;
    memcpy(word, &estimate, sizeof estimate);
    *array_push(&collector->suspects.guessed) = object;
    if (collector->stored)
        journal_add(collector->stored, LINK_SUSPECT, object, 0);
    ++*counter_of(collector, COUNT_CLEAN_STOPS);
    return true;
}

/* Not sooner: one that is a suspect already would be cleared when its turn came. */
void distances_end_round(struct collector *collector)
{
    while (collector->suspects.guessed.count > 0) {
        uint64_t object = array_pop(&collector->suspects.guessed);
        if (collector->round.has_guessed && living_mark(collector, object) &&
            make_old_suspect(collector, header_of(collector, object)))
            *array_push(&collector->suspects.recent) = object;
        if (collector->stored)
            node_make_room(collector->node);
    }
}
