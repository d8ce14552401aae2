#include "tools/dsmrun/request.h"

#include "dsm/base/error.h"
#include "dsm/base/spelling.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DIGITS "0123456789"

enum { LAUNCH_TIMEOUT_DEFAULT_MS = 10000, FLAG_NAME_MAX = 64 };

const char request_help[] =
    "Usage: dsmrun [options] program [arguments]\n"
    "       dsmrun --serve --name JOB [options]\n"
    "Runs copies of a program, its ranks, on one shared heap.\n"
    "\n"
    "Where:\n"
    "  -n, -np N                 ranks (default: one a slot, or one a node)\n"
    "  --nodes K                 K nodes on this host, which talk as K hosts would\n"
    "  -H, --host LIST           hosts, as in alpha:2,beta,n[01-08]\n"
    "  -f, --hostfile FILE       hosts from a file; also -machinefile\n"
    "  --rsh COMMAND             reach hosts with this instead of ssh\n"
    "  --prefix DIR              where txdsm is installed on the other hosts\n"
    "  --launch-timeout SECONDS  how long to wait for a host (default 10)\n"
    "  --dry-run                 print RANK HOST for each rank, and contact nobody\n"
    "\n"
    "Ranks:\n"
    "  -x NAME[=VALUE]           give them a variable\n"
    "  --wdir DIR                their working directory\n"
    "  -l, --tag-output          start each line of output with [RANK]\n"
    "  --timeout SECONDS         end the job after this long, with exit code 124\n"
    "  --keep-going              the others carry on when one fails\n"
    "\n"
    "A standing cluster:\n"
    "  --serve                   keep nodes and their heap up for programs that attach\n"
    "  --seats N                 how many of their ranks each node has room for (128)\n"
    "  --attach JOB              run on the heap of that cluster; one rank unless -n is given\n"
    "\n"
    "Runtime (each is also a variable: --heap-size is TXDSM_HEAP_SIZE):\n"
    "  --heap-size SIZE          bound on the heap, as in 512M or 4GiB\n"
    "  --heap DIR                keep the heap in DIR, which is created if need be\n"
    "                            (with other --nodes or hosts than it had, it is spread over "
    "them)\n"
    "  --cache-size SIZE         bound on the pages that a rank holds, and with --heap a node\n"
    "  --checkpoint-size SIZE    how much log a node writes between checkpoints (64M)\n"
    "  --delta-size SIZE         bound on the link changes that wait for pages on disk\n"
    "  --history-size SIZE       bound on the old page images that a node keeps\n"
    "  --rank-timeout SECONDS    how long a stopped rank may hold others up; 0 for ever (10)\n"
    "  --trap auto|uffd|mprotect|kmod\n"
    "  --transport auto|tcp|rdma\n"
    "  --tcp-engine auto|io_uring|epoll\n"
    "  --encrypt auto|on|off     auto encrypts TCP between hosts; on, all that nodes send\n"
    "  --interface NAME|CIDR     the network that nodes use\n"
    "  --ports LOW-HIGH          the ports that nodes listen on\n"
    "  --name JOB                the name that dsmctl --job and --attach find\n"
    "  --no-leases               number every commit before it returns\n"
    "  --check                   catch undeclared accesses, and uses of collected objects; slow\n"
    "  --stats                   at the end, print back ends, counters and each rank's times\n"
    "\n"
    "  --doctor                  report what this host offers, and how to get the rest\n"
    "  -h, --help    -V, --version\n"
    "\n"
    "The exit code is the first failing rank's, or 128 plus its signal.\n";

static int parse_count(const char *value, uint32_t most, uint32_t *count)
{
    unsigned long number = value[strspn(value, DIGITS)] ? 0 : strtoul(value, NULL, 10);
    if (number == 0 || number > most)
        return fail(DSM_EINVAL, "'%.64s' is not a number from 1 to %u.", value, most);
    *count = (uint32_t)number;
    return DSM_OK;
}

static int parse_seconds(const char *value, uint64_t *duration_ms)
{
    char *end = NULL;
    double seconds = strtod(value, &end);
    if (end == value || value[strspn(value, DIGITS ".")] || *end || seconds > 1e9)
        return fail(DSM_EINVAL, "'%.64s' is not a number of seconds, such as 30 or 0.5.", value);
    *duration_ms = seconds > 0 && seconds < 0.001 ? 1 : (uint64_t)(seconds * 1000);
    return DSM_OK;
}

static int parse_text(const char *value, const char **text)
{
    *text = value;
    return value[strspn(value, " ")] ? DSM_OK : fail(DSM_EINVAL, "the value is empty.");
}

static int add_variable(struct request *request, const char *value)
{
    size_t length = strcspn(value, "=");
    if (length == 0)
        return fail(DSM_EINVAL, "'%.64s' has no name. Write NAME or NAME=VALUE.", value);
    char *name = must_format("%.*s", (int)length, value);
    const char *content = value[length] ? value + length + 1 : getenv(name);
    if (!content) {
        fprintf(stderr, "dsmrun: -x %s: that variable is not set, so the ranks lack it too.\n",
                name);
    } else if (strncmp(name, "TXDSM_", strlen("TXDSM_")) == 0) {
        setenv(name, content, 1); /* nodes must agree with ranks on these */
    } else {
        char *variable = must_format("%s=%s", name, content);
        words_add(&request->variables, variable);
        free(variable);
    }
    free(name);
    return DSM_OK;
}

enum meaning {
    FLAG_RANKS,
    FLAG_NODES,
    FLAG_SEATS,
    FLAG_HOST,
    FLAG_HOSTFILE,
    FLAG_RSH,
    FLAG_PREFIX,
    FLAG_LAUNCH_TIMEOUT,
    FLAG_TIMEOUT,
    FLAG_VARIABLE,
    FLAG_DIRECTORY,
    /* The rest take no value. */
    FLAG_TAG_OUTPUT,
    FLAG_DRY_RUN,
    FLAG_DOCTOR,
    FLAG_HELP,
    FLAG_VERSION,
    FLAG_SERVE,
};

/* Any flag may be written with one dash or two, as under mpirun. */
static const struct flag {
    const char *name;
    enum meaning meaning;
    const char *variable; /* that gives its default */
} flags[] = {
    {"n", FLAG_RANKS, NULL},
    {"np", FLAG_RANKS, NULL},
    {"nodes", FLAG_NODES, "TXDSM_NODES"},
    {"H", FLAG_HOST, NULL},
    {"host", FLAG_HOST, NULL},
    {"hosts", FLAG_HOST, NULL},
    {"f", FLAG_HOSTFILE, NULL},
    {"hostfile", FLAG_HOSTFILE, NULL},
    {"machinefile", FLAG_HOSTFILE, NULL},
    {"rsh", FLAG_RSH, "TXDSM_RSH"},
    {"prefix", FLAG_PREFIX, NULL},
    {"launch-timeout", FLAG_LAUNCH_TIMEOUT, "TXDSM_LAUNCH_TIMEOUT"},
    {"timeout", FLAG_TIMEOUT, "TXDSM_TIMEOUT"},
    {"x", FLAG_VARIABLE, NULL},
    {"wdir", FLAG_DIRECTORY, NULL},
    {"l", FLAG_TAG_OUTPUT, NULL},
    {"tag-output", FLAG_TAG_OUTPUT, NULL},
    {"dry-run", FLAG_DRY_RUN, NULL},
    {"doctor", FLAG_DOCTOR, NULL},
    {"h", FLAG_HELP, NULL},
    {"help", FLAG_HELP, NULL},
    {"V", FLAG_VERSION, NULL},
    {"version", FLAG_VERSION, NULL},
    {"serve", FLAG_SERVE, NULL},
    {"seats", FLAG_SEATS, NULL},
};
enum { FLAG_COUNT = sizeof flags / sizeof flags[0] };

static int apply(struct request *request, enum meaning meaning, const char *value)
{
    switch (meaning) {
    case FLAG_RANKS:
        return parse_count(value, JOB_RANKS_MAX, &request->ranks);
    case FLAG_NODES:
        return parse_count(value, JOB_NODES_MAX, &request->nodes);
    case FLAG_SEATS:
        return parse_count(value, JOB_RANKS_MAX, &request->seats);
    case FLAG_HOST:
        return host_list_add_entries(&request->hosts, value);
    case FLAG_HOSTFILE:
        return host_list_add_file(&request->hosts, value);
    case FLAG_RSH:
        return parse_text(value, &request->rsh);
    case FLAG_PREFIX:
        return parse_text(value, &request->prefix);
    case FLAG_LAUNCH_TIMEOUT:
        return parse_seconds(value, &request->launch_timeout_ms);
    case FLAG_TIMEOUT:
        return parse_seconds(value, &request->timeout_ms);
    case FLAG_VARIABLE:
        return add_variable(request, value);
    case FLAG_DIRECTORY:
        return parse_text(value, &request->directory);
    case FLAG_TAG_OUTPUT:
        request->tag_output = true;
        break;
    case FLAG_DRY_RUN:
        request->action = ACTION_DRY_RUN;
        break;
    case FLAG_DOCTOR:
        request->action = ACTION_DOCTOR;
        break;
    case FLAG_HELP:
        request->action = ACTION_HELP;
        break;
    case FLAG_VERSION:
        request->action = ACTION_VERSION;
        break;
    case FLAG_SERVE:
        request->options.standing = true;
        break;
    }
    return DSM_OK;
}

static const struct flag *find_flag(const char *name)
{
    for (size_t i = 0; i < FLAG_COUNT; i++) {
        if (strcmp(name, flags[i].name) == 0)
            return &flags[i];
    }
    return NULL;
}

static bool is_runtime_option(const char *name)
{
    for (size_t i = 0; options_name(i); i++) {
        if (strcmp(name, options_name(i)) == 0)
            return true;
    }
    return false;
}

static const char *dashes_for(const char *name)
{
    return strlen(name) > 2 ? "--" : "-";
}

static int refuse_unknown(const char *word, const char *name)
{
    struct spelling search = spelling_start(name);
    for (size_t i = 0; i < FLAG_COUNT; i++)
        spelling_offer(&search, flags[i].name);
    for (size_t i = 0; options_name(i); i++)
        spelling_offer(&search, options_name(i));
    if (search.nearest)
        return fail(DSM_EINVAL, "unknown option '%.64s'; did you mean '%s%s'?", word,
                    dashes_for(search.nearest), search.nearest);
    return fail(DSM_EINVAL, "unknown option '%.64s'. dsmrun --help lists the options.", word);
}

static int set_runtime_option(struct request *request, const char *name, const char *value)
{
    int code = options_set(&request->options, name, value);
    if (code)
        return fail(code, "--%s", dsm_last_error());
    char variable[OPTION_VARIABLE_MAX];
    options_variable(name, variable);
    setenv(variable, value, 1);
    return DSM_OK;
}

/* Splits "--name=value", "-name" or "-n4". Returns the value, or NULL if the word has none. */
static const char *split_flag(const char *word, char name[FLAG_NAME_MAX])
{
    const char *start = word + (word[1] == '-' ? 2 : 1);
    bool count_attached = start[0] == 'n' && start[1] && strchr(DIGITS, start[1]);
    size_t length = count_attached ? 1 : strcspn(start, "=");
    snprintf(name, FLAG_NAME_MAX, "%.*s", (int)length, start);
    if (count_attached)
        return start + 1;
    return start[length] ? start + length + 1 : NULL;
}

static int take_flag(struct request *request, char ***arguments, struct words *given)
{
    const char *word = *(*arguments)++;
    char name[FLAG_NAME_MAX];
    const char *value = split_flag(word, name);
    const struct flag *flag = find_flag(name);
    if (!flag && !is_runtime_option(name))
        return refuse_unknown(word, name);
    bool needs_value = flag ? flag->meaning < FLAG_TAG_OUTPUT : !options_is_switch(name);
    if (needs_value && !value && !**arguments)
        return fail(DSM_EINVAL, "%s needs a value. dsmrun --help lists the options.", word);
    if (flag && !needs_value && value)
        return fail(DSM_EINVAL, "--%s takes no value.", name);
    if (!value)
        value = needs_value ? *(*arguments)++ : "1";
    words_add(given, name);
    if (!flag)
        return set_runtime_option(request, name, value);
    int code = apply(request, flag->meaning, value);
    if (!code || flag->meaning == FLAG_HOST || flag->meaning == FLAG_HOSTFILE)
        return code;
    return fail(code, "%s%s: %s", dashes_for(name), name, dsm_last_error());
}

static bool is_given(const struct words *given, const char *name)
{
    for (size_t i = 0; i < given->count; i++) {
        if (strcmp(given->items[i], name) == 0)
            return true;
    }
    return false;
}

static const char *first_given(const struct words *given, const char *const *names)
{
    while (*names && !is_given(given, *names))
        names++;
    return *names;
}

static int apply_defaults(struct request *request, const struct words *given)
{
    for (size_t i = 0; i < FLAG_COUNT; i++) {
        const char *value =
            flags[i].variable && !is_given(given, flags[i].name) ? getenv(flags[i].variable) : NULL;
        if (value && *value && apply(request, flags[i].meaning, value))
            return fail(DSM_EINVAL, "%s: %s", flags[i].variable, dsm_last_error());
    }
    return options_read_environment(&request->options);
}

static void warn_of_ignored(const struct words *given, const char *const *names, const char *why)
{
    for (; *names; names++) {
        if (is_given(given, *names))
            fprintf(stderr, "dsmrun: %s%s is ignored: %s.\n", dashes_for(*names), *names, why);
    }
}

static int check_server(struct request *request, const struct words *given)
{
    static const char *const of_clients[] = {"n", "np", "attach", NULL};
    static const char *const ignored[] = {"trap", "keep-going", "check", "no-leases", "wdir", NULL};
    const char *name = first_given(given, of_clients);
    if (name || *request->command)
        return fail(
            DSM_EINVAL,
            "--serve runs no program, so it cannot go with '%s%.64s'. Start the cluster, and "
            "then programs with dsmrun --attach JOB.",
            name ? dashes_for(name) : "", name ? name : *request->command);
    if (!request->options.name[0])
        return fail(DSM_EINVAL, "--serve needs --name JOB, by which programs attach.");
    warn_of_ignored(given, ignored, "each program that attaches has its own");
    request->options.attach[0] = '\0';
    return DSM_OK;
}

/* Their variables are let be, since a script may set them for the server and its clients alike. */
static int check_client(const struct request *request, const struct words *given)
{
    static const char *const refused[] = {"heap", "heap-size", "nodes", NULL};
    static const char *const ignored[] = {
        "name",       "transport",    "tcp-engine",   "encrypt",         "interface", "ports",
        "delta-size", "history-size", "rank-timeout", "checkpoint-size", NULL};
    const char *name = first_given(given, refused);
    if (name)
        return fail(DSM_EINVAL,
                    "--%s belongs to the cluster, so it cannot go with --attach. Give it to dsmrun "
                    "--serve --name %s.",
                    name, request->options.attach);
    warn_of_ignored(given, ignored, "it belongs to the cluster, and so to --serve");
    return DSM_OK;
}

static int check_role(struct request *request, const struct words *given)
{
    if (request->options.standing)
        return check_server(request, given);
    if (request->seats)
        return fail(DSM_EINVAL, "--seats goes only with --serve. For ranks, give -n.");
    return request->options.attach[0] ? check_client(request, given) : DSM_OK;
}

static int parse(struct request *request, char **arguments, struct words *given)
{
    while (*arguments && **arguments == '-') {
        if (strcmp(*arguments, "--") == 0) {
            arguments++;
            break;
        }
        int code = take_flag(request, &arguments, given);
        if (code || request->action >= ACTION_HELP)
            return code;
    }
    request->command = arguments;
    if (request->nodes && request->hosts.count)
        return fail(DSM_EINVAL, "--nodes puts every node on this host, so it cannot go with a list "
                                "of hosts. Leave one out.");
    if (!*arguments && request->action == ACTION_RUN && !request->options.standing)
        return fail(DSM_EINVAL, "no program to run. Usage: dsmrun [options] program [arguments]; "
                                "dsmrun --help says more.");
    int code = apply_defaults(request, given);
    if (!code)
        code = options_check(&request->options);
    return code ? code : check_role(request, given);
}

int request_parse(struct request *request, char **arguments)
{
    *request = (struct request){.launch_timeout_ms = LAUNCH_TIMEOUT_DEFAULT_MS};
    options_init(&request->options);
    struct words given = {0};
    int code = parse(request, arguments, &given);
    words_free(&given);
    return code;
}

void request_free(struct request *request)
{
    host_list_free(&request->hosts);
    words_free(&request->variables);
}
