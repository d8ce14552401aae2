#include "tests/support/movables.h"

#include <stdio.h>

struct cell *movable_new(size_t bytes, uint64_t value)
{
    static const struct dsm_field fields[] = {{"next", offsetof(struct cell, next), 1},
                                              {"other", offsetof(struct cell, other), 1}};
    static const dsm_type *type;
    static size_t type_bytes;
    char name[32];
    snprintf(name, sizeof name, "movable %zu", bytes);
    if (bytes != type_bytes)
        type = MUST(dsm_type_define(name, bytes, fields, COUNT_OF(fields), DSM_MOVABLE));
    type_bytes = bytes;
    struct cell *cell = MUST(dsm_new(type, 1));
    cell->value = value;
    return cell;
}

NOINLINE void movables_bind_sparse(const char *path, size_t length)
{
    CHECK_OK(dsm_begin(DSM_IRREVOCABLE));
    struct cell **all = MUST(dsm_new_refs(10 * length));
    for (size_t i = 0; i < 10 * length; i++)
        all[i] = movable_new(sizeof(struct cell), 0);
    /* The car that this rank goes on allocating in must hold none of them. */
    for (size_t i = 0; i < CAR_BYTES / CELL_SLOT_BYTES; i++)
        movable_new(sizeof(struct cell), 0);
    for (size_t i = 0; i < length; i++) {
        size_t chosen = i + random_below(10 * length - i);
        struct cell *cell = all[chosen];
        all[chosen] = all[i];
        all[i] = cell;
        cell->value = i + 1;
        cell->other = i > 0 ? all[i - 1] : NULL;
        if (i > 0)
            all[i - 1]->next = cell;
    }
    CHECK_OK(dsm_bind(path, all[0]));
    CHECK_OK(dsm_commit());
}

NOINLINE void movables_check(const char *path, size_t length)
{
    DSM_TX(DSM_READONLY) {
        size_t count = 0;
        const struct cell *before = NULL;
        for (const struct cell *cell = dsm_lookup(path); cell; before = cell, cell = cell->next) {
            CHECK_EQ(cell->value, ++count);
            CHECK(cell->other == before);
        }
        CHECK_EQ(count, length);
    }
}

uint64_t hidden(const void *address)
{
    return ~(uint64_t)(uintptr_t)address;
}

NOINLINE uint64_t hidden_address_of(const char *path)
{
    uint64_t address = 0;
    DSM_TX(DSM_READONLY | DSM_LATEST)
        address = hidden(MUST(dsm_lookup(path)));
    return address;
}

void compact(void)
{
    scrub_stack();
    CHECK_OK(dsm_gc_compact());
}
