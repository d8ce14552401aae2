#include "dsm/storage/reshard/lineage.h"

#include "dsm/base/error.h"

#include <string.h>

static uint64_t checksum_of(const struct succession *succession)
{
    return format_checksum(&succession->old_identity, sizeof *succession - WORD, 0);
}

void succession_seal(struct succession *succession)
{
    succession->checksum = checksum_of(succession);
}

void lineage_add(lineage *known, const struct succession *succession)
{
    if (!lineage_origin(known, succession->new_identity))
        *array_push(known) = *succession;
}

const struct succession *lineage_successor(const lineage *known, uint64_t identity)
{
    for (size_t i = 0; i < known->count; i++)
        if (known->items[i].old_identity == identity)
            return &known->items[i];
    return NULL;
}

const struct succession *lineage_origin(const lineage *known, uint64_t identity)
{
    for (size_t i = 0; i < known->count; i++)
        if (known->items[i].new_identity == identity)
            return &known->items[i];
    return NULL;
}

bool lineage_descends(const lineage *known, uint64_t identity, uint64_t ancestor)
{
    const struct succession *origin = lineage_origin(known, identity);
    for (size_t left = known->count; origin && left > 0; left--) {
        if (origin->old_identity == ancestor)
            return true;
        origin = lineage_origin(known, origin->old_identity);
    }
    return false;
}

/* Returns how many it found before the first that is torn, or a code. */
static int read_list(const struct folder *folder, const char *name, struct succession *list,
                     size_t most)
{
    int64_t size = folder_read(folder, name, list, most * sizeof *list);
    int count = 0;
    while ((count + 1) * (int64_t)sizeof *list <= size &&
           list[count].checksum == checksum_of(&list[count]))
        count++;
    return size < 0 ? (int)size : count;
}

int lineage_read(const struct folder *folder, lineage *known)
{
    struct succession list[ANCESTORS_MAX];
    int count = read_list(folder, FILE_SUCCESSOR, list, 1);
    if (count > 0)
        lineage_add(known, list);
    if (count < 0 || (count = read_list(folder, FILE_ANCESTORS, list, ANCESTORS_MAX)) <= 0)
        return count;
    /* An installation brings this file before the checkpoint. */
    uint64_t identity = list[count - 1].new_identity;
    if (identity == folder_peek(folder, FILE_CHECKPOINT).identity ||
        identity == folder_peek(folder, STAGED(FILE_CHECKPOINT)).identity)
        for (int i = 0; i < count; i++)
            lineage_add(known, &list[i]);
    return DSM_OK;
}

int lineage_is_replaced(const struct folder *folder, uint64_t identity)
{
    struct succession found;
    int count = read_list(folder, FILE_SUCCESSOR, &found, 1);
    return count > 0 ? found.old_identity == identity : count;
}

uint64_t lineage_staged_parent(const struct folder *folder)
{
    struct succession list[ANCESTORS_MAX];
    int count = read_list(folder, STAGED(FILE_ANCESTORS), list, ANCESTORS_MAX);
    return count > 0 ? list[count - 1].old_identity : 0;
}

int lineage_stage(const struct folder *folder, const lineage *known, const struct succession *next)
{
    struct succession list[ANCESTORS_MAX];
    size_t first = ANCESTORS_MAX;
    for (const struct succession *each = next; each && first > 0;
         each = lineage_origin(known, each->old_identity))
        list[--first] = *each;
    files_remove(folder->fd, STAGED(FILE_ANCESTORS));
    int result = folder_write(folder, STAGED(FILE_ANCESTORS), &list[first],
                              (ANCESTORS_MAX - first) * sizeof *list);
    return result == DSM_OK ? folder_write(folder, STAGED(FILE_SUCCESSOR), next, sizeof *next)
                            : result;
}
