/* Lists only grow, so the longest read of a list shows the order of its appends, and every other
 * read must be a prefix of that. This gives each attempt those that it must precede: the next
 * appender (ww), those who read its append (wr), the appender that it just missed (rw), and its
 * rank's next attempt. A serial order exists exactly if these form no cycle. */
#include "tests/history/registers.h"

#include <string.h>

struct append {
    uint32_t value;
    uint32_t key;
    uint32_t attempt;
    bool was_read;
    const struct append *next_unread; /* of its list */
};

struct list_order {
    const uint32_t *values;
    uint32_t count;
    const struct append *unread; /* took effect, after all of `values` */
};

struct checker {
    struct history_record *history;
    ARRAY(struct append) appends; /* by value */
    struct list_order *orders;
    bool *took_effect; /* by attempt */
    struct dependencies graph;
};

static const uint32_t *values_of(const struct checker *checker, const struct step *step)
{
    return step->count ? checker->history->values.items + step->first : NULL;
}

static enum outcome outcome_of(const struct checker *checker, uint32_t attempt)
{
    return checker->history->attempts.items[attempt].outcome;
}

static int by_value(const void *a, const void *b)
{
    uint32_t left = ((const struct append *)a)->value;
    uint32_t right = ((const struct append *)b)->value;
    return (left > right) - (left < right);
}

static struct append *append_of(const struct checker *checker, uint32_t value)
{
    if (checker->appends.count == 0)
        return NULL;
    return bsearch(&(struct append){.value = value}, checker->appends.items, checker->appends.count,
                   sizeof(struct append), by_value);
}

/* Leaves what the attempt's snapshot held. */
static bool strip_own_appends(const struct checker *checker, size_t index)
{
    struct history_record *history = checker->history;
    struct step *read = &history->steps.items[index];
    while (index-- > 0 && history->steps.items[index].attempt == read->attempt) {
        const struct step *own = &history->steps.items[index];
        if (!own->appends || own->key != read->key)
            continue;
        uint32_t value = history->values.items[own->first];
        if (read->count == 0 || history->values.items[read->first + --read->count] != value)
            return history_refuse(history, "line %u does not see its own append of %u",
                                  read->attempt + 1, value);
    }
    return true;
}

static bool index_steps(struct checker *checker)
{
    struct history_record *history = checker->history;
    for (size_t i = 0; i < history->steps.count; i++) {
        const struct step *step = &history->steps.items[i];
        if (step->appends)
            *array_push(&checker->appends) = (struct append){history->values.items[step->first],
                                                             step->key, step->attempt, false, NULL};
        else if (!strip_own_appends(checker, i))
            return false;
        else if (step->count > checker->orders[step->key].count)
            checker->orders[step->key] =
                (struct list_order){values_of(checker, step), step->count, NULL};
    }
    if (checker->appends.count > 1)
        qsort(checker->appends.items, checker->appends.count, sizeof(struct append), by_value);
    for (size_t i = 1; i < checker->appends.count; i++)
        if (checker->appends.items[i].value == checker->appends.items[i - 1].value)
            return history_refuse(history, "the history appends %u twice",
                                  checker->appends.items[i].value);
    return true;
}

static bool order_list(struct checker *checker, uint32_t key)
{
    const struct list_order *order = &checker->orders[key];
    const struct append *previous = NULL;
    for (uint32_t i = 0; i < order->count; i++) {
        uint32_t value = order->values[i];
        struct append *append = append_of(checker, value);
        if (!append || append->key != key)
            return history_refuse(checker->history, "list %u holds %u, which nobody appended to it",
                                  key, value);
        if (append->was_read)
            return history_refuse(checker->history, "list %u holds %u twice", key, value);
        if (outcome_of(checker, append->attempt) == DISCARDED)
            return history_refuse(checker->history, "list %u holds %u from the discarded line %u",
                                  key, value, append->attempt + 1);
        append->was_read = checker->took_effect[append->attempt] = true;
        if (previous)
            dependency_add(&checker->graph, previous->attempt, append->attempt, "ww");
        previous = append;
    }
    return true;
}

/* `value` has been through order_list. */
static uint32_t writer_of(const struct checker *checker, uint32_t value)
{
    const struct append *append = append_of(checker, value);
    return append ? append->attempt : 0;
}

static void place_unread(struct checker *checker, struct append *append)
{
    struct list_order *order = &checker->orders[append->key];
    if (append->was_read || !(checker->took_effect[append->attempt] ||
                              outcome_of(checker, append->attempt) == COMMITTED))
        return;
    append->next_unread = order->unread;
    order->unread = append;
    if (order->count > 0)
        dependency_add(&checker->graph, writer_of(checker, order->values[order->count - 1]),
                       append->attempt, "ww");
}

static bool place_read(struct checker *checker, const struct step *read)
{
    const struct list_order *order = &checker->orders[read->key];
    if (read->count > 0) {
        if (memcmp(values_of(checker, read), order->values, read->count * sizeof(uint32_t)) != 0)
            return history_refuse(checker->history,
                                  "line %u reads list %u in an order that another read contradicts",
                                  read->attempt + 1, read->key);
        dependency_add(&checker->graph, writer_of(checker, order->values[read->count - 1]),
                       read->attempt, "wr");
    }
    bool is_longest = read->count == order->count;
    if (outcome_of(checker, read->attempt) == FINAL && (!is_longest || order->unread))
        return history_refuse(checker->history, "list %u has lost %u, whose attempt took effect",
                              read->key,
                              is_longest ? order->unread->value : order->values[read->count]);
    if (!is_longest)
        dependency_add(&checker->graph, read->attempt,
                       writer_of(checker, order->values[read->count]), "rw");
    for (const struct append *later = order->unread; is_longest && later;
         later = later->next_unread)
        dependency_add(&checker->graph, read->attempt, later->attempt, "rw");
    return true;
}

static void order_ranks(struct checker *checker)
{
    uint32_t *last = allocate_zeroed(HISTORY_RANKS_MAX * sizeof *last);
    for (uint32_t i = 0; i < checker->history->attempts.count; i++) {
        uint32_t *previous = &last[checker->history->attempts.items[i].rank];
        if (*previous)
            dependency_add(&checker->graph, *previous - 1, i, "rank");
        *previous = i + 1;
    }
    free(last);
}

static bool check(struct checker *checker)
{
    struct history_record *history = checker->history;
    order_ranks(checker);
    if (!index_steps(checker))
        return false;
    for (uint32_t key = 0; key < history->keys; key++)
        if (!order_list(checker, key))
            return false;
    if (!registers_order(history, checker->took_effect, &checker->graph))
        return false;
    for (size_t i = 0; i < history->orders.count; i++)
        dependency_add(&checker->graph, history->orders.items[i].earlier,
                       history->orders.items[i].later, "sync");
    for (size_t i = 0; i < checker->appends.count; i++)
        place_unread(checker, &checker->appends.items[i]);
    for (size_t i = 0; i < history->steps.count; i++)
        if (!history->steps.items[i].appends && !place_read(checker, &history->steps.items[i]))
            return false;
    return dependencies_are_acyclic(&checker->graph, history);
}

bool history_check(struct history_record *history)
{
    size_t attempts = history->attempts.count + 1;
    struct checker checker = {
        .history = history,
        .orders = allocate_zeroed((history->keys + 1) * sizeof(struct list_order)),
        .took_effect = allocate_zeroed(attempts * sizeof(bool)),
        .graph.first = allocate_zeroed(attempts * sizeof(uint32_t)),
    };
    bool serializable = check(&checker);
    array_free(&checker.appends);
    array_free(&checker.graph.all);
    free(checker.graph.first);
    free(checker.took_effect);
    free(checker.orders);
    return serializable;
}
