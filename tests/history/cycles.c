#include "tests/history/cycles.h"

#include <stdio.h>
#include <string.h>

enum { UNSEEN, ON_PATH, FINISHED };

struct hop {
    uint32_t attempt;
    const char *kind; /* of the dependency that leads on */
};

void dependency_add(struct dependencies *graph, uint32_t from, uint32_t to, const char *kind)
{
    if (from == to)
        return;
    *array_push(&graph->all) = (struct dependency){to, graph->first[from], kind};
    graph->first[from] = (uint32_t)graph->all.count;
}

static bool describe(struct history_record *history, const struct hop *path, size_t depth,
                     uint32_t start)
{
    size_t from = depth - 1;
    while (from > 0 && path[from].attempt != start)
        from--;
    history_refuse(history, "a cycle of %zu dependencies: line %u", depth - from, start + 1);
    for (size_t i = from; i < depth; i++) {
        /* A long stretch of one rank's attempts would crowd out the rest. */
        if (i + 1 < depth && strcmp(path[i].kind, "rank") == 0 &&
            strcmp(path[i + 1].kind, "rank") == 0)
            continue;
        size_t used = strlen(history->verdict);
        snprintf(history->verdict + used, sizeof history->verdict - used, " -%s-> %u", path[i].kind,
                 (i + 1 < depth ? path[i + 1].attempt : start) + 1);
    }
    return false;
}

static bool search_from(struct dependencies *graph, struct history_record *history, uint8_t *states,
                        struct hop *path)
{
    for (size_t depth = 1; depth > 0;) {
        struct hop *top = &path[depth - 1];
        uint32_t *next = &graph->first[top->attempt];
        states[top->attempt] = *next ? ON_PATH : FINISHED;
        if (!*next) {
            depth--;
            continue;
        }
        const struct dependency *dependency = &graph->all.items[*next - 1];
        *next = dependency->next;
        top->kind = dependency->kind;
        if (states[dependency->to] == ON_PATH)
            return describe(history, path, depth, dependency->to);
        if (states[dependency->to] == UNSEEN)
            path[depth++].attempt = dependency->to;
    }
    return true;
}

bool dependencies_are_acyclic(struct dependencies *graph, struct history_record *history)
{
    size_t count = history->attempts.count;
    uint8_t *states = allocate_zeroed(count + 1);
    struct hop *path = allocate_zeroed((count + 1) * sizeof *path);
    bool acyclic = true;
    for (uint32_t start = 0; acyclic && start < count; start++) {
        path[0].attempt = start;
        acyclic = search_from(graph, history, states, path);
    }
    free(path);
    free(states);
    return acyclic;
}
