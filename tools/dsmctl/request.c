#include "tools/dsmctl/request.h"

#include "dsm/base/basics.h"
#include "dsm/base/error.h"
#include "dsm/base/spelling.h"
#include "tools/dsmctl/commands/commands.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    COMMON_FLAGS = FLAG_JOB | FLAG_HEAP | FLAG_JSON | FLAG_HELP | FLAG_VERSION,
    LIMIT_MAX = 100000,
};

static const struct command commands[] = {
    {"backlinks", "OBJECT|--all", "the references to it: holder, type.field, home, place",
     OPERAND_NEEDED, FLAG_ALL, command_backlinks, HEAP_READ},
    {"why", "OBJECT", "a shortest chain from a root, or that it is garbage", OPERAND_NEEDED, 0,
     command_why, HEAP_READ},
    {"show", "OBJECT", "its type, size and references; a map's keys", OPERAND_NEEDED, 0,
     command_show, HEAP_READ},
    {"graph", "[OBJECT]", "its neighbourhood, or the heap, as Graphviz DOT", OPERAND_OPTIONAL,
     FLAG_LIMIT, command_graph, HEAP_READ},
    {"ls", "[DIRECTORY]", "the names at any depth below a directory", OPERAND_OPTIONAL, 0,
     command_ls, HEAP_READ},
    {"stat", "[--prometheus]", "the counters of the cluster, its nodes and its ranks", OPERAND_NONE,
     FLAG_PROMETHEUS, command_stat, HEAP_READ},
    {"top", "", "a live screen of the counters", OPERAND_NONE, FLAG_LIMIT, command_top,
     HEAP_UNOPENED},
    {"conflicts", "", "the objects and pages that cause retries", OPERAND_NONE, FLAG_LIMIT,
     command_conflicts, HEAP_READ},
    {"check", "", "whether backlinks, references and allocation agree", OPERAND_NONE, 0,
     command_check, HEAP_VERIFY},
    {"gc", "", "collect all garbage now", OPERAND_NONE, 0, command_gc, HEAP_WRITE},
    {"compact", "", "collect, and pack the movable objects", OPERAND_NONE, 0, command_compact,
     HEAP_WRITE},
    {"backup", "DIR", "write a consistent copy of a stored heap", OPERAND_NEEDED, 0, command_backup,
     HEAP_READ},
    {"stop", "", "end the job, as SIGTERM to its dsmrun does", OPERAND_NONE, 0, command_stop,
     HEAP_UNOPENED},
};

static const struct option {
    const char *name;
    const char *value; /* as the help shows it; NULL for a switch */
    enum flag flag;
    const char *summary; /* NULL to leave it out of the help */
} options[] = {
    {"--job", "JOB", FLAG_JOB, "the job; by default your only one on this host"},
    {"--heap", "DIR", FLAG_HEAP, "a stored heap, at rest or held by a job of yours"},
    {"--json", NULL, FLAG_JSON, "print JSON"},
    {"--all", NULL, FLAG_ALL, "backlinks: those of every object"},
    {"--prometheus", NULL, FLAG_PROMETHEUS, "stat: print Prometheus's text format"},
    {"--limit", "N", FLAG_LIMIT, "graph: N objects (50); conflicts: N rows (10); top: N updates"},
    {"--help", NULL, FLAG_HELP, "print this"},
    {"-h", NULL, FLAG_HELP, NULL},
    {"--version", NULL, FLAG_VERSION, "print the version"},
};

static int refuse_unknown(const char *kind, const struct spelling *search)
{
    if (search->nearest)
        return fail(DSM_EINVAL, "there is no %s '%.100s'; did you mean '%s'?", kind, search->typed,
                    search->nearest);
    return fail(DSM_EINVAL, "there is no %s '%.100s'. `dsmctl --help` lists them.", kind,
                search->typed);
}

static int set_command(struct request *request, const char *word)
{
    struct spelling search = spelling_start(word);
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        if (strcmp(word, commands[i].name) == 0) {
            request->command = &commands[i];
            return DSM_OK;
        }
        spelling_offer(&search, commands[i].name);
    }
    if (strcmp(word, "help") != 0)
        return refuse_unknown("command", &search);
    request->flags |= FLAG_HELP;
    return DSM_OK;
}

static int set_operand(struct request *request, const char *word)
{
    const struct command *command = request->command;
    if (request->operand || command->operand == OPERAND_NONE)
        return fail(DSM_EINVAL, "'%.100s' is one word too many. Usage: dsmctl %s %s", word,
                    command->name, command->arguments);
    request->operand = word;
    return DSM_OK;
}

static int set_limit(struct request *request, const char *value)
{
    char *end;
    request->limit = strtoul(value, &end, 10);
    if (*end || request->limit < 1 || request->limit > LIMIT_MAX)
        return fail(DSM_EINVAL, "--limit: '%.100s' is not a number from 1 to %d.", value,
                    LIMIT_MAX);
    return DSM_OK;
}

/* Moves `*word` on to the option's value, if that is a word of its own. */
static int set_option(struct request *request, const struct option *option, char *const **word)
{
    const char *value = strchr(**word, '=');
    request->flags |= option->flag;
    if (!option->value)
        return value ? fail(DSM_EINVAL, "%s takes no value.", option->name) : DSM_OK;
    value = value ? value + 1 : (*word)[1] ? *++*word : "";
    if (!*value)
        return fail(DSM_EINVAL, "%s needs a value: %s %s", option->name, option->name,
                    option->value);
    if (option->flag == FLAG_LIMIT)
        return set_limit(request, value);
    *(option->flag == FLAG_HEAP ? &request->heap : &request->job) = value;
    return DSM_OK;
}

static int parse_option(struct request *request, char *const **word)
{
    char name[104];
    snprintf(name, sizeof name, "%.*s", (int)strcspn(**word, "="), **word);
    struct spelling search = spelling_start(name);
    for (size_t i = 0; i < COUNT_OF(options); i++) {
        if (strcmp(name, options[i].name) == 0)
            return set_option(request, &options[i], word);
        spelling_offer(&search, options[i].name);
    }
    return refuse_unknown("option", &search);
}

static bool takes_object(const struct command *command)
{
    return strstr(command->arguments, "OBJECT");
}

static int check_combination(const struct request *request)
{
    const struct command *command = request->command;
    if (!command)
        return fail(DSM_EINVAL, "no command was given. `dsmctl --help` lists them.");
    for (size_t i = 0; i < COUNT_OF(options); i++)
        if (request->flags & options[i].flag & ~(command->own_flags | COMMON_FLAGS))
            return fail(DSM_EINVAL, "%s does not go with %s. Usage: dsmctl %s %s", options[i].name,
                        command->name, command->name, command->arguments);
    if ((request->flags & FLAG_JSON) && (request->flags & FLAG_PROMETHEUS))
        return fail(DSM_EINVAL, "--json and --prometheus are two formats. Give one.");
    if (request->job && request->heap)
        return fail(DSM_EINVAL, "give --job or --heap, not both.");
    if (request->operand && (request->flags & FLAG_ALL))
        return fail(DSM_EINVAL, "give an object or --all, not both.");
    if (command->operand == OPERAND_NEEDED && !request->operand && !(request->flags & FLAG_ALL))
        return fail(DSM_EINVAL, "%s needs %s. Usage: dsmctl %s %s", command->name,
                    takes_object(command) ? "a name or an address" : "a directory", command->name,
                    command->arguments);
    return DSM_OK;
}

int request_parse(struct request *request, char *const *words)
{
    *request = (struct request){0};
    bool takes_options = true;
    for (char *const *word = words; *word; word++) {
        if (takes_options && strcmp(*word, "--") == 0) {
            takes_options = false;
            continue;
        }
        int result = takes_options && **word == '-' ? parse_option(request, &word)
                     : request->command             ? set_operand(request, *word)
                                                    : set_command(request, *word);
        if (result != DSM_OK)
            return result;
    }
    return request->flags & (FLAG_HELP | FLAG_VERSION) ? DSM_OK : check_combination(request);
}

static void print_entry(const char *name, const char *rest, const char *summary)
{
    printf("  %s %-*s %s\n", name, 22 - (int)strlen(name), rest ? rest : "", summary);
}

void request_print_help(const struct request *request)
{
    const struct command *command = request->command;
    if (command) {
        printf("Usage: dsmctl %s [--job JOB | --heap DIR] [--json] %s\n  %s\n", command->name,
               command->arguments, command->summary);
    } else {
        puts("Usage: dsmctl COMMAND [--job JOB | --heap DIR] [--json]\n"
             "Looks into a running txdsm job, or a stored heap.\n\nCommands:");
        for (size_t i = 0; i < COUNT_OF(commands); i++)
            print_entry(commands[i].name, commands[i].arguments, commands[i].summary);
    }
    puts("\nOptions:");
    for (size_t i = 0; i < COUNT_OF(options); i++)
        if (options[i].summary &&
            (!command || (options[i].flag & (command->own_flags | COMMON_FLAGS))))
            print_entry(options[i].name, options[i].value, options[i].summary);
    if (!command || takes_object(command))
        puts("\nOBJECT is a name such as /dir/name, or an address such as 0x550000010020.");
}
