#include "tests/stored/world.h"

#include "tests/stored/calls.h"

#include <stdio.h>
#include <stdlib.h>

enum { ANCHORS = 48, HOLDERS = 3, NAMES = 8, PATH_BYTES = 32, DATA_STRIDE = 7 };
enum { NEXT, PREVIOUS, WANDERED_EDGES = 3, HUB = WANDERED_EDGES, EDGES };

struct vertex {
    struct vertex *edges[EDGES];
    uint64_t *data;
    uint64_t id;
    uint64_t balance;
    uint64_t data_words;
    uint64_t stamp;            /* decides the data, which a model does not hold */
    const struct vertex *twin; /* in a model: what the heap has for it */
    struct vertex *older;      /* in a model: lists all of them */
};

enum { ROOT_HUB = ANCHORS, ROOT_RING, ROOT_HOLDERS, ROOTS = ROOT_HOLDERS + HOLDERS };

struct world {
    struct vertex *roots[ROOTS];
    uint64_t steps;
    uint64_t vertices;
    uint64_t earlier[WORLDS];
};

struct run {
    struct world *world;
    unsigned number;
    uint64_t random;
    bool is_model;
    struct vertex *names[NAMES]; /* of a model */
    struct vertex *newest;
};

static uint64_t pick(struct run *run, uint64_t bound)
{
    return random_next(&run->random) % bound;
}

static const char *path_of(char path[PATH_BYTES], unsigned world, uint64_t name)
{
    snprintf(path, PATH_BYTES, name < NAMES ? "/names/%u/%u" : "/worlds/%u", world, (unsigned)name);
    return path;
}

static const dsm_type *vertex_type(bool movable)
{
    static const struct dsm_field fields[] = {{"edges", offsetof(struct vertex, edges), EDGES},
                                              {"data", offsetof(struct vertex, data), 1}};
    static const dsm_type *types[2];
    if (!types[movable])
        types[movable] =
            made(dsm_type_define(movable ? "movable vertex" : "vertex", sizeof(struct vertex),
                                 fields, COUNT_OF(fields), movable ? DSM_MOVABLE : 0));
    return types[movable];
}

/* Only the first element is used. The others spread the vertices over many partitions. */
static struct vertex *vertex_new(struct run *run, size_t elements)
{
    bool movable = pick(run, 3) > 0;
    struct vertex *vertex = run->is_model ? MUST(calloc(1, sizeof *vertex))
                                          : made(dsm_new(vertex_type(movable), elements));
    vertex->id = ++run->world->vertices;
    vertex->edges[HUB] = pick(run, 2) ? run->world->roots[ROOT_HUB] : NULL;
    if (run->is_model) {
        vertex->older = run->newest;
        run->newest = vertex;
    }
    return vertex;
}

static void stamp(struct run *run, struct vertex *vertex)
{
    vertex->stamp = pick(run, UINT64_MAX);
    for (size_t i = 0; vertex->data && i < vertex->data_words; i += DATA_STRIDE)
        vertex->data[i] = vertex->stamp + i;
}

static void give_data(struct run *run, struct vertex *vertex, size_t words)
{
    vertex->data = run->is_model ? NULL : made(dsm_alloc(words * sizeof(uint64_t)));
    vertex->data_words = words;
    stamp(run, vertex);
}

static struct vertex *wander(struct run *run)
{
    struct vertex *vertex = run->world->roots[pick(run, ANCHORS)];
    for (uint64_t steps = pick(run, 8); steps > 0; steps--) {
        struct vertex *next = vertex->edges[pick(run, WANDERED_EDGES)];
        vertex = next ? next : vertex;
    }
    return vertex;
}

static void grow_ring(struct run *run, size_t count)
{
    struct vertex *first = run->world->roots[ROOT_RING];
    for (size_t i = 0; i < count; i++) {
        struct vertex *vertex = vertex_new(run, 1);
        vertex->edges[NEXT] = first->edges[NEXT];
        vertex->edges[PREVIOUS] = first;
        first->edges[NEXT]->edges[PREVIOUS] = vertex;
        first->edges[NEXT] = vertex;
    }
}

/* A long one is more than a reverse trace may take with the smallest cache. */
static void replace_ring(struct run *run)
{
    struct vertex *first = run->world->roots[ROOT_RING] = vertex_new(run, 1);
    first->edges[NEXT] = first->edges[PREVIOUS] = first;
    grow_ring(run, pick(run, 6) ? pick(run, 200) : 4500);
}

static void rewire(struct run *run)
{
    struct vertex *from = wander(run);
    struct vertex *to = wander(run);
    uint64_t choice = pick(run, 10);
    if (choice < 6) {
        struct vertex *fresh = vertex_new(run, pick(run, 3) ? 1 : 1U << pick(run, 4));
        fresh->edges[NEXT] = choice < 3 ? from : to;
        if (choice == 0)
            give_data(run, fresh, 500 + pick(run, 100));
        to = fresh;
    }
    from->edges[pick(run, WANDERED_EDGES)] = choice < 9 ? to : NULL;
}

static void transfer(struct run *run)
{
    uint64_t amount = pick(run, 1000);
    wander(run)->balance -= amount;
    wander(run)->balance += amount;
}

static void rename_one(struct run *run)
{
    char path[PATH_BYTES];
    uint64_t name = pick(run, NAMES);
    struct vertex *vertex = pick(run, 3) ? wander(run) : NULL;
    path_of(path, run->number, name);
    if (run->is_model)
        run->names[name] = vertex;
    else if (vertex)
        succeed(dsm_bind(path, vertex));
    else if (dsm_lookup(path))
        succeed(dsm_unbind(path));
}

static void change_something(struct run *run)
{
    struct vertex **roots = run->world->roots;
    struct vertex *holder = roots[ROOT_HOLDERS + pick(run, HOLDERS)];
    uint64_t choice = pick(run, 400);
    if (choice < 3) {
        replace_ring(run);
    } else if (choice < 5) {
        roots[ROOT_HUB] = NULL;
        roots[ROOT_HUB] = vertex_new(run, 1);
    } else if (choice < 9) {
        /* The largest take more than one record of the log. */
        give_data(run, holder, pick(run, 12) ? 4096 + pick(run, 20000) : 150000);
    } else if (choice < 13) {
        stamp(run, holder);
    } else if (choice < 30) {
        grow_ring(run, 1 + pick(run, 4));
    } else if (choice < 45) {
        struct vertex *anchor = vertex_new(run, 1);
        roots[pick(run, ANCHORS)] = anchor;
    } else if (choice < 70) {
        rename_one(run);
    } else if (choice < 170) {
        transfer(run);
    } else {
        rewire(run);
    }
}

static void take_step(struct run *run, uint64_t seed)
{
    struct world *world = run->world;
    run->random = (seed * WORLDS + run->number) << 32 | world->steps;
    if (world->steps++ == 0) {
        for (size_t i = 0; i < ROOTS; i++)
            world->roots[i] = vertex_new(run, 1);
        replace_ring(run);
    }
    for (uint64_t changes = 1 + pick(run, 6); changes > 0; changes--)
        change_something(run);
}

uint64_t world_step(uint64_t seed, unsigned world, const uint64_t earlier[WORLDS])
{
    char path[PATH_BYTES];
    struct run run = {.world = dsm_lookup(path_of(path, world, NAMES)), .number = world};
    if (!run.world) {
        run.world = made(dsm_new(made(DSM_TYPE(struct world, roots)), 1));
        succeed(dsm_bind(path, run.world));
    }
    take_step(&run, seed);
    for (size_t i = 0; i < WORLDS; i++)
        run.world->earlier[i] = earlier[i];
    return run.world->steps;
}

struct search {
    struct vertex **queue; /* of the model */
    size_t count;
};

static void reach(struct search *search, struct vertex *model, const struct vertex *vertex)
{
    CHECK_EQ(vertex ? vertex->id : 0, model ? model->id : 0);
    if (!model)
        return;
    if (!model->twin) {
        model->twin = vertex;
        search->queue[search->count++] = model;
    }
    CHECK(model->twin == vertex);
}

static void compare_contents(const struct vertex *model, const struct vertex *vertex)
{
    CHECK_EQ(vertex->balance, model->balance);
    CHECK_EQ(vertex->data_words, model->data_words);
    CHECK_EQ(vertex->stamp, model->stamp);
    for (size_t i = 0; i < model->data_words; i++) {
        uint64_t expected = i % DATA_STRIDE ? 0 : model->stamp + i;
        if (vertex->data[i] != expected)
            CHECK_EQ(vertex->data[i], expected);
    }
}

static uint64_t compare_with_model(const struct world *world, uint64_t seed, unsigned number)
{
    char path[PATH_BYTES];
    struct world model_world = {.steps = 0};
    struct run run = {.world = &model_world, .number = number, .is_model = true};
    while (run.world->steps < world->steps)
        take_step(&run, seed);
    struct search search = {MUST(calloc(run.world->vertices + 1, sizeof(void *))), 0};
    for (size_t i = 0; i < ROOTS; i++)
        reach(&search, run.world->roots[i], world->roots[i]);
    for (size_t i = 0; i < NAMES; i++)
        reach(&search, run.names[i], dsm_lookup(path_of(path, number, i)));
    uint64_t objects = 1;
    for (size_t i = 0; i < search.count; i++) {
        const struct vertex *model = search.queue[i];
        compare_contents(model, model->twin);
        for (size_t edge = 0; edge < EDGES; edge++)
            reach(&search, model->edges[edge], model->twin->edges[edge]);
        objects += model->data_words ? 2 : 1;
    }
    free(search.queue);
    for (struct vertex *older; run.newest; run.newest = older) {
        older = run.newest->older;
        free(run.newest);
    }
    return objects;
}

uint64_t worlds_check(uint64_t seed, uint64_t steps[WORLDS])
{
    char path[PATH_BYTES];
    const struct world *worlds[WORLDS];
    uint64_t objects = 0;
    for (unsigned i = 0; i < WORLDS; i++) {
        worlds[i] = dsm_lookup(path_of(path, i, NAMES));
        steps[i] = worlds[i] ? worlds[i]->steps : 0;
        objects += worlds[i] ? compare_with_model(worlds[i], seed, i) : 0;
    }
    /* Whatever was lost is a suffix. */
    for (size_t i = 0; i < WORLDS; i++)
        for (size_t other = 0; worlds[i] && other < WORLDS; other++)
            CHECK_LE(worlds[i]->earlier[other], steps[other]);
    return objects;
}
