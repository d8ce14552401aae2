#include "tools/dsmrun/job/opening.h"

#include "dsm/storage/reshard/reshard.h"
#include "dsm/storage/reshard/survey.h"
#include "tools/dsmrun/system.h"

#include <inttypes.h>
#include <string.h>

/* A line is due at each step, or after the longer time. */
enum { STEP_PERCENT = 10, LINE_GAP_MS_MIN = 250, LINE_GAP_MS_MAX = 5000 };

bool opening_note_folder(struct opening *opening, uint32_t node, const struct frame *frame)
{
    if (opening->nodes[node].has_looked || frame->size != sizeof(uint64_t))
        return false;
    opening->nodes[node].has_looked = true;
    opening->nodes[node].fit = frame->number;
    memcpy(&opening->nodes[node].identity, frame->payload, sizeof(uint64_t));
    return ++opening->looks == opening->config->nodes;
}

static uint32_t count_fits(const struct opening *opening, enum folder_fit fit)
{
    uint32_t count = 0;
    for (uint32_t node = 0; node < opening->config->nodes; node++)
        count += opening->nodes[node].fit == fit;
    return count;
}

bool opening_fits(const struct opening *opening)
{
    for (uint32_t node = 0; node < opening->config->nodes; node++)
        if (opening->nodes[node].identity != opening->nodes[0].identity)
            return false;
    return count_fits(opening, FIT_WRONG) == 0;
}

int opening_check_elsewhere(const struct opening *opening)
{
    const struct job_config *config = opening->config;
    if (config->one_host || count_fits(opening, FIT_NO_HEAP) < config->nodes ||
        survey_fit(config->options.heap, 0, 1, &(uint64_t){0}) == FIT_NO_HEAP)
        return DSM_OK;
    return fail(DSM_ENOENT,
                "the heap in %s is on this host, and no host of the job has any of it. Copy its "
                "node folders to the same path on %s, or list this host too. To begin a new heap, "
                "give another directory.",
                config->options.heap, opening->members[0].host->name);
}

void opening_begin(struct opening *opening, bool is_asked)
{
    enum heap_opening how = is_asked ? OPEN_RESHARDED : OPEN_TIDIED;
    if (opening_fits(opening) && count_fits(opening, FIT_UNTIDY) == 0)
        how = OPEN_AS_IT_IS;
    opening->stage = how == OPEN_AS_IT_IS ? OPENING_OVER : OPENING_MEETING;
    struct byte_queue hosts = {0};
    for (uint32_t node = 0; !opening->config->one_host && node < opening->config->nodes; node++) {
        const char *name = opening->members[node].host->name;
        byte_queue_add(&hosts, name, strlen(name) + 1);
    }
    for (uint32_t node = 0; node < opening->config->nodes; node++)
        channel_send(&opening->members[node].channel, FRAME_OPEN, how, hosts.bytes, hosts.size);
    byte_queue_free(&hosts);
}

static double in_mib(uint64_t bytes)
{
    return (double)bytes / (double)MIB;
}

bool opening_note_addresses(struct opening *opening)
{
    if (opening_is_copying(opening))
        output_say(opening->output, "resharded 100%% of %.1f MiB in %.1f s.",
                   in_mib(opening->heap_bytes), (double)(now_ms() - opening->began_ms) / 1000);
    opening->stage = opening->stage == OPENING_MEETING ? OPENING_WORKING : OPENING_OVER;
    return opening->stage == OPENING_OVER;
}

static void show_start(struct opening *opening, uint64_t old_nodes)
{
    const struct job_config *config = opening->config;
    opening->began_ms = opening->shown_ms = now_ms();
    output_say(opening->output, "resharding the heap in %s from %" PRIu64 " node%s to %u%s.",
               config->options.heap, old_nodes, old_nodes == 1 ? "" : "s", config->nodes,
               old_nodes == config->nodes ? " on other hosts" : "");
}

/* The last line is for when the new folders are on the disk and in place. */
static void show_share(struct opening *opening)
{
    uint64_t sent_bytes = 0;
    for (uint32_t node = 0; node < opening->config->nodes; node++)
        sent_bytes += opening->nodes[node].sent_bytes;
    uint64_t percent = min_u64(sent_bytes * 100 / opening->heap_bytes, 99);
    bool is_step = percent / STEP_PERCENT > opening->shown_percent / STEP_PERCENT;
    if (now_ms() - opening->shown_ms < (is_step ? LINE_GAP_MS_MIN : LINE_GAP_MS_MAX))
        return;
    opening->shown_ms = now_ms();
    opening->shown_percent = percent;
    output_say(opening->output, "resharded %" PRIu64 "%% of %.1f MiB...", percent,
               in_mib(opening->heap_bytes));
}

void opening_note_progress(struct opening *opening, uint32_t node, const struct frame *frame)
{
    struct reshard_progress progress;
    opening->nodes[node].is_connected = true;
    if (frame->size != sizeof progress)
        return;
    memcpy(&progress, frame->payload, sizeof progress);
    if (!opening->began_ms)
        show_start(opening, progress.old_nodes);
    opening->nodes[node].sent_bytes = progress.sent_bytes;
    opening->heap_bytes = max_u64(opening->heap_bytes, progress.heap_bytes);
    if (opening->heap_bytes > 0)
        show_share(opening);
}
