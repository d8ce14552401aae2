/* gc and compact. */
#include "tools/dsmctl/commands/commands.h"
#include "tools/dsmctl/job/visit.h"
#include "tools/dsmctl/output/json.h"
#include "tools/dsmctl/output/text.h"

#include <inttypes.h>

static int collect(const struct request *request, const struct job *job, bool compacts)
{
    struct collection outcome;
    int result = visit_collect(job, compacts, &outcome);
    if (result != DSM_OK)
        return result;
    if (request->flags & FLAG_JSON) {
        json_print(json_pack("{so so so so so so}", "freed", json_of_count(outcome.freed), "moved",
                             json_of_count(outcome.moved), "objects",
                             json_of_count(outcome.objects), "bytes", json_of_count(outcome.bytes),
                             "pages_before", json_of_count(outcome.pages_before), "pages",
                             json_of_count(outcome.pages)));
        return DSM_OK;
    }
    printf("freed %" PRIu64 " object%s; %" PRIu64 " left, in %" PRIu64 " bytes\n", outcome.freed,
           plural(outcome.freed), outcome.objects, outcome.bytes);
    if (compacts)
        printf("moved %" PRIu64 " object%s; the heap takes %" PRIu64 " page%s, and took %" PRIu64
               "\n",
               outcome.moved, plural(outcome.moved), outcome.pages, plural(outcome.pages),
               outcome.pages_before);
    return DSM_OK;
}

int command_gc(const struct request *request, const struct job *job)
{
    return collect(request, job, false);
}

int command_compact(const struct request *request, const struct job *job)
{
    return collect(request, job, true);
}
