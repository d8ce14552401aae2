/* Each write names the value that it replaced, so the values of a register form a chain. Whoever
 * saw a value comes after its writer (wr), and before the attempt that replaced it (rw). */
#include "tests/history/registers.h"

struct version {
    uint64_t name;                        /* its register and its value */
    const struct register_access *writer; /* NULL for a register's first value */
    const struct register_access *replacer;
};

struct chains {
    struct history_record *history;
    bool *took_effect;
    struct version *table;
    size_t capacity;
};

static struct version *version_of(const struct chains *chains, uint32_t key, uint32_t value)
{
    uint64_t name = ((uint64_t)key + 1) << 32 | value;
    size_t at = hash_u64(name) % chains->capacity;
    while (chains->table[at].name && chains->table[at].name != name)
        at = (at + 1) % chains->capacity;
    chains->table[at].name = name;
    return &chains->table[at];
}

static enum outcome outcome_of(const struct chains *chains, const struct register_access *access)
{
    return chains->history->attempts.items[access->attempt].outcome;
}

static bool note_writer(const struct chains *chains, const struct register_access *access)
{
    if (!access->written)
        return true;
    struct version *version = version_of(chains, access->key, access->written);
    if (version->writer)
        return history_refuse(chains->history, "the history writes %u twice", access->written);
    version->writer = access;
    return true;
}

static bool note_reader(const struct chains *chains, const struct register_access *access)
{
    const struct register_access *writer = version_of(chains, access->key, access->seen)->writer;
    if (access->seen && !writer)
        return history_refuse(chains->history,
                              "line %u finds %u in register %u, which nobody wrote",
                              access->attempt + 1, access->seen, access->key);
    if (!writer || writer->attempt == access->attempt)
        return true;
    if (outcome_of(chains, writer) == DISCARDED)
        return history_refuse(chains->history, "line %u finds %u from the discarded line %u",
                              access->attempt + 1, access->seen, writer->attempt + 1);
    chains->took_effect[writer->attempt] = true;
    return true;
}

static bool note_replacer(const struct chains *chains, const struct register_access *access)
{
    if (!access->written ||
        (!chains->took_effect[access->attempt] && outcome_of(chains, access) != COMMITTED))
        return true;
    struct version *version = version_of(chains, access->key, access->seen);
    if (version->replacer)
        return history_refuse(
            chains->history, "a lost update: lines %u and %u both replace %u in register %u",
            version->replacer->attempt + 1, access->attempt + 1, access->seen, access->key);
    version->replacer = access;
    return true;
}

static bool place(const struct chains *chains, const struct register_access *access,
                  struct dependencies *graph)
{
    const struct version *version = version_of(chains, access->key, access->seen);
    const struct register_access *replacer = version->replacer;
    if (version->writer)
        dependency_add(graph, version->writer->attempt, access->attempt, "wr");
    if (!replacer)
        return true;
    if (replacer->attempt == access->attempt && replacer < access)
        return history_refuse(chains->history, "line %u does not see its own write of %u",
                              access->attempt + 1, replacer->written);
    if (outcome_of(chains, access) == FINAL)
        return history_refuse(chains->history, "register %u has lost %u, whose line %u took effect",
                              access->key, replacer->written, replacer->attempt + 1);
    dependency_add(graph, access->attempt, replacer->attempt, "rw");
    return true;
}

bool registers_order(struct history_record *history, bool *took_effect, struct dependencies *graph)
{
    static bool (*const passes[])(const struct chains *, const struct register_access *) = {
        note_writer, note_reader, note_replacer};
    size_t count = history->accesses.count;
    /* An access names two versions at most. */
    struct chains chains = {.history = history, .capacity = 3 * count + 1};
    chains.took_effect = took_effect;
    chains.table = allocate_zeroed(chains.capacity * sizeof *chains.table);
    bool is_sound = true;
    for (size_t pass = 0; pass < COUNT_OF(passes); pass++)
        for (size_t i = 0; is_sound && i < count; i++)
            is_sound = passes[pass](&chains, &history->accesses.items[i]);
    for (size_t i = 0; is_sound && i < count; i++)
        is_sound = place(&chains, &history->accesses.items[i], graph);
    free(chains.table);
    return is_sound;
}
