#include "tools/dsmctl/commands/commands.h"
#include "tools/dsmctl/job/visit.h"
#include "tools/dsmctl/output/json.h"
#include "tools/dsmctl/output/text.h"

#include <inttypes.h>

int command_backup(const struct request *request, const struct job *job)
{
    uint64_t commit = 0;
    int result = visit_backup(job, request->operand, &commit);
    if (result != DSM_OK)
        return result;
    if (request->flags & FLAG_JSON) {
        json_print(json_pack("{so so}", "directory", json_of_text(request->operand), "commit",
                             json_of_count(commit)));
        return DSM_OK;
    }
    printf("copied the heap as of commit %" PRIu64 " to ", commit);
    text_print(stdout, request->operand);
    putchar('\n');
    return DSM_OK;
}
