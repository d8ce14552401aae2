#include "tests/history/history.h"

#include <ctype.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

bool history_refuse(struct history_record *history, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(history->verdict, sizeof history->verdict, format, arguments);
    va_end(arguments);
    return false;
}

static bool take(const char **at, char expected)
{
    if (**at != expected)
        return false;
    ++*at;
    return true;
}

static bool take_number(const char **at, uint32_t limit, uint32_t *number)
{
    const char *start = *at;
    uint64_t value = 0;
    while (isdigit((unsigned char)**at) && value < limit)
        value = value * 10 + (uint64_t)(*(*at)++ - '0');
    *number = (uint32_t)value;
    return *at > start && value < limit;
}

static bool parse_access(struct history_record *history, const char **at)
{
    struct register_access *access = array_push(&history->accesses);
    *access = (struct register_access){.attempt = (uint32_t)history->attempts.count};
    return take_number(at, HISTORY_KEYS_MAX, &access->key) && take(at, ':') &&
           take_number(at, UINT32_MAX, &access->seen) &&
           (!take(at, '>') || (take_number(at, UINT32_MAX, &access->written) && access->written));
}

static bool parse_order(struct history_record *history, const char **at)
{
    uint32_t later = (uint32_t)history->attempts.count;
    uint32_t line;
    if (!take_number(at, later + 1, &line) || line == 0)
        return false;
    *array_push(&history->orders) = (struct order){line - 1, later};
    return true;
}

static bool parse_step(struct history_record *history, const char **at)
{
    if (take(at, 'v'))
        return parse_access(history, at);
    if (take(at, '<'))
        return parse_order(history, at);
    struct step step = {.attempt = (uint32_t)history->attempts.count,
                        .first = (uint32_t)history->values.count,
                        .appends = take(at, 'a')};
    if ((!step.appends && !take(at, 'r')) || !take_number(at, HISTORY_KEYS_MAX, &step.key) ||
        !take(at, ':'))
        return false;
    for (bool more = isdigit((unsigned char)**at); more; more = take(at, ','), step.count++)
        if (!take_number(at, UINT32_MAX, array_push(&history->values)))
            return false;
    history->keys = (uint32_t)max_u64(history->keys, step.key + 1);
    *array_push(&history->steps) = step;
    return !step.appends || step.count == 1;
}

static bool parse_line(struct history_record *history, const char **at)
{
    struct attempt attempt;
    if (!take_number(at, HISTORY_RANKS_MAX, &attempt.rank) || !take(at, ' ') ||
        !strchr("+-?!", **at))
        return false;
    attempt.outcome = (enum outcome)(unsigned char)*(*at)++;
    while (take(at, ' '))
        if (!parse_step(history, at))
            return false;
    if (!take(at, '\n'))
        return false;
    *array_push(&history->attempts) = attempt;
    return true;
}

bool history_parse(struct history_record *history, const char *text)
{
    for (const char *last = strrchr(text, '\n'); last && text <= last;)
        if (!parse_line(history, &text))
            return history_refuse(history, "line %zu is not like \"3 + r5:11,14 a5:27\"",
                                  history->attempts.count + 1);
    return true;
}

size_t history_count(const struct history_record *history, enum outcome outcome)
{
    size_t count = 0;
    for (size_t i = 0; i < history->attempts.count; i++)
        count += history->attempts.items[i].outcome == outcome;
    return count;
}

void history_free(struct history_record *history)
{
    array_free(&history->attempts);
    array_free(&history->steps);
    array_free(&history->values);
    array_free(&history->accesses);
    array_free(&history->orders);
}
