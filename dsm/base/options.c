#include "dsm/base/options.h"

#include "dsm/base/basics.h"
#include "dsm/base/error.h"
#include "dsm/base/kmod_abi.h"
#include "dsm/base/spelling.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#define HISTORY_SIZE_DEFAULT ((uint64_t)4 << 30)
#define HISTORY_SIZE_MIN ((uint64_t)64 << 10)
#define DIGITS "0123456789"
#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

struct option {
    const char *name;
    /* Leaves the options as they were when it fails. */
    int (*set)(struct options *options, const char *value);
    bool is_switch;
};

static bool parse_unit(const char *text, unsigned *shift)
{
    static const char units[] = "KkMmGgTt";
    const char *unit = *text ? strchr(units, *text) : NULL;
    *shift = unit ? 10 * ((unsigned)(unit - units) / 2 + 1) : 0;
    if (unit && strcasecmp(++text, "iB") == 0)
        return true;
    return *text == '\0' || strcasecmp(text, "B") == 0;
}

bool options_parse_size(const char *text, uint64_t *size)
{
    enum { DIGITS_MAX = 24 };
    unsigned __int128 number = 0;
    unsigned __int128 divisor = 1;
    size_t whole = strspn(text, DIGITS);
    size_t decimals = text[whole] == '.' ? strspn(text + whole + 1, DIGITS) : 0;
    if (whole == 0 || whole + decimals > DIGITS_MAX)
        return false;
    const char *end = text + whole + (decimals ? decimals + 1 : 0);
    for (const char *digit = text; digit < end; digit++) {
        if (*digit == '.')
            continue;
        number = number * 10 + (unsigned)(*digit - '0');
        divisor *= digit > text + whole ? 10 : 1;
    }
    unsigned shift = 0;
    if (!parse_unit(end + strspn(end, " "), &shift) || (decimals && shift == 0))
        return false;
    number = (number << shift) / divisor;
    if (number > UINT64_MAX)
        return false;
    *size = (uint64_t)number;
    return true;
}

static int set_size(uint64_t *field, const char *value, uint64_t least, const char *range)
{
    uint64_t size = 0;
    if (!options_parse_size(value, &size))
        return fail(DSM_EINVAL, "'%.64s' is not a size. Write it as in 512M or 4GiB.", value);
    if (size < least || size > HEAP_SIZE_MAX)
        return fail(DSM_EINVAL, "'%.64s' is out of range. Give a size from %s.", value, range);
    *field = size;
    return DSM_OK;
}

static int set_heap_size(struct options *options, const char *value)
{
    return set_size(&options->heap_size, value, HEAP_SIZE_MIN, "1M to 8T");
}

static int set_history_size(struct options *options, const char *value)
{
    return set_size(&options->history_size, value, HISTORY_SIZE_MIN, "64K to 8T");
}

static int set_choice(char *field, size_t field_size, const char *value, const char *const *choices)
{
    struct spelling search = spelling_start(value);
    char list[128] = "";
    for (size_t i = 0; choices[i]; i++) {
        if (strcasecmp(value, choices[i]) == 0) {
            snprintf(field, field_size, "%s", choices[i]);
            return DSM_OK;
        }
        spelling_offer(&search, choices[i]);
        size_t used = strlen(list);
        const char *separator = choices[i + 1] ? ", " : " or ";
        snprintf(list + used, sizeof list - used, "%s%s", i ? separator : "", choices[i]);
    }
    if (search.nearest)
        return fail(DSM_EINVAL, "'%.64s' is unknown; did you mean '%s'? Use %s.", value,
                    search.nearest, list);
    return fail(DSM_EINVAL, "'%.64s' is unknown. Use %s.", value, list);
}

static int set_trap(struct options *options, const char *value)
{
    static const char *const choices[] = {"auto", "uffd", "mprotect", "kmod", NULL};
    if (strcasecmp(value, "kmod") == 0 && access(TXDSM_DEVICE, F_OK) != 0)
        return fail(DSM_EINVAL, "'kmod' is not available: no kernel module has made " TXDSM_DEVICE
                                " on this host. Load txdsm.ko, or use auto, uffd or mprotect.");
    return set_choice(options->trap, sizeof options->trap, value, choices);
}

static int set_transport(struct options *options, const char *value)
{
    static const char *const choices[] = {"auto", "tcp", "rdma", NULL};
    return set_choice(options->transport, sizeof options->transport, value, choices);
}

static int set_tcp_engine(struct options *options, const char *value)
{
    static const char *const choices[] = {"auto", "io_uring", "epoll", NULL};
    return set_choice(options->tcp_engine, sizeof options->tcp_engine, value, choices);
}

static int set_encrypt(struct options *options, const char *value)
{
    static const char *const choices[] = {"auto", "on", "off", NULL};
    return set_choice(options->encrypt, sizeof options->encrypt, value, choices);
}

static int set_interface(struct options *options, const char *value)
{
    if (strlen(value) >= sizeof options->interface || strpbrk(value, " \t\n"))
        return fail(DSM_EINVAL,
                    "'%.64s' is neither a name such as eth0 nor a network such as "
                    "192.0.2.0/24.",
                    value);
    snprintf(options->interface, sizeof options->interface, "%s", value);
    return DSM_OK;
}

/* Returns 0 for what is not a port. */
static uint16_t take_port(const char **text)
{
    size_t length = strspn(*text, DIGITS);
    unsigned long port = length ? strtoul(*text, NULL, 10) : 0;
    *text += length;
    return port <= UINT16_MAX ? (uint16_t)port : 0;
}

static int set_ports(struct options *options, const char *value)
{
    const char *rest = value;
    uint16_t low = take_port(&rest);
    uint16_t high = low;
    if (*rest == '-') {
        rest++;
        high = take_port(&rest);
    }
    if (*rest || low == 0 || high < low)
        return fail(DSM_EINVAL, "'%.64s' is not a range of ports. Write LOW-HIGH, within 1-65535.",
                    value);
    options->port_low = low;
    options->port_high = high;
    return DSM_OK;
}

static int set_switch(bool *field, const char *value)
{
    static const char *const words[] = {"0", "1", "no", "yes", "off", "on", "false", "true"};
    for (size_t i = 0; i < sizeof words / sizeof words[0]; i++) {
        if (strcasecmp(value, words[i]) == 0) {
            *field = i % 2 == 1;
            return DSM_OK;
        }
    }
    return fail(DSM_EINVAL, "'%.64s' is neither on nor off. Use 1 or 0.", value);
}

static int set_rank_timeout(struct options *options, const char *value)
{
    enum { SECONDS_MAX = 1000000 };
    char *end = NULL;
    double seconds = strtod(value, &end);
    if (end == value || *end || !(seconds >= 0 && seconds <= SECONDS_MAX))
        return fail(DSM_EINVAL,
                    "'%.64s' is not a number of seconds up to %d. 0 turns the timeout off.", value,
                    SECONDS_MAX);
    options->rank_timeout_ms = (uint32_t)(seconds * 1000 + (seconds > 0 ? 0.999 : 0));
    return DSM_OK;
}

static int set_keep_going(struct options *options, const char *value)
{
    return set_switch(&options->keep_going, value);
}

static int set_no_leases(struct options *options, const char *value)
{
    return set_switch(&options->no_leases, value);
}

static int set_check(struct options *options, const char *value)
{
    return set_switch(&options->check, value);
}

static int set_stats(struct options *options, const char *value)
{
    return set_switch(&options->stats, value);
}

/* The name becomes part of a socket's, which dsmctl finds again in a table split at spaces. */
static int set_job(char field[JOB_NAME_MAX], const char *value)
{
    size_t length = strlen(value);
    if (length == 0 || length >= JOB_NAME_MAX || value[0] == '-' ||
        strspn(value, LETTERS DIGITS "._+-") != length)
        return fail(DSM_EINVAL,
                    "'%.80s' cannot name a job. Use 1 to %d letters, digits, '.', '_', "
                    "'+' and '-', and no '-' first.",
                    value, JOB_NAME_MAX - 1);
    memcpy(field, value, length + 1);
    return DSM_OK;
}

static int set_name(struct options *options, const char *value)
{
    return set_job(options->name, value);
}

static int set_attach(struct options *options, const char *value)
{
    return set_job(options->attach, value);
}

/* Ranks and nodes may run in other directories. */
static int set_heap(struct options *options, const char *value)
{
    char here[HEAP_PATH_MAX] = "";
    size_t length = strlen(value);
    while (length > 1 && value[length - 1] == '/')
        length--;
    if (length == 0)
        return fail(DSM_EINVAL,
                    "the directory's name is empty. Leave the option out to use memory.");
    if ((value[0] != '/' && !getcwd(here, sizeof here)) ||
        strlen(here) + 1 + length >= HEAP_PATH_MAX)
        return fail(DSM_EINVAL,
                    "'%.64s' has no absolute path of under %d bytes. Give a shorter one.", value,
                    HEAP_PATH_MAX);
    char *end = stpcpy(options->heap, here);
    if (here[0] && here[1])
        *end++ = '/';
    *(char *)mempcpy(end, value, length) = '\0';
    return DSM_OK;
}

static int set_cache_size(struct options *options, const char *value)
{
    return set_size(&options->cache_size, value, MIB, "1M to 8T");
}

static int set_checkpoint_size(struct options *options, const char *value)
{
    return set_size(&options->checkpoint_size, value, 16 * KIB, "16K to 8T");
}

static int set_delta_size(struct options *options, const char *value)
{
    return set_size(&options->delta_size, value, 0, "0 to 8T");
}

static const struct option table[] = {
    {"heap-size", set_heap_size, false},
    {"history-size", set_history_size, false},
    {"rank-timeout", set_rank_timeout, false},
    {"trap", set_trap, false},
    {"transport", set_transport, false},
    {"tcp-engine", set_tcp_engine, false},
    {"encrypt", set_encrypt, false},
    {"interface", set_interface, false},
    {"ports", set_ports, false},
    {"keep-going", set_keep_going, true},
    {"check", set_check, true},
    {"no-leases", set_no_leases, true},
    {"stats", set_stats, true},
    {"name", set_name, false},
    {"attach", set_attach, false},
    {"heap", set_heap, false},
    {"cache-size", set_cache_size, false},
    {"checkpoint-size", set_checkpoint_size, false},
    {"delta-size", set_delta_size, false},
};
enum { OPTION_COUNT = sizeof table / sizeof table[0] };

static const struct option *find(const char *name)
{
    for (size_t i = 0; i < OPTION_COUNT; i++) {
        const char *known = table[i].name;
        size_t at = 0;
        while (known[at] && (name[at] == '_' ? '-' : name[at]) == known[at])
            at++;
        if (!known[at] && !name[at])
            return &table[i];
    }
    return NULL;
}

static int refuse_unknown(const char *name)
{
    struct spelling search = spelling_start(name);
    for (size_t i = 0; i < OPTION_COUNT; i++)
        spelling_offer(&search, table[i].name);
    if (search.nearest)
        return fail(DSM_EINVAL, "unknown option '%.64s'; did you mean '%s'?", name, search.nearest);
    return fail(DSM_EINVAL, "unknown option '%.64s'. dsmrun --help lists the options.", name);
}

void options_init(struct options *options)
{
    *options = (struct options){
        .heap_size = HEAP_SIZE_DEFAULT,
        .history_size = HISTORY_SIZE_DEFAULT,
        .checkpoint_size = 64 * MIB,
        .delta_size = NEVER,
        .rank_timeout_ms = 10 * 1000,
        .trap = "auto",
        .transport = "auto",
        .tcp_engine = "auto",
        .encrypt = "auto",
    };
}

int options_set(struct options *options, const char *name, const char *value)
{
    if (!name || !value)
        return fail(DSM_EINVAL, "an option needs a name and a value, and neither may be NULL.");
    const struct option *option = find(name);
    if (!option)
        return refuse_unknown(name);
    int code = option->set(options, value);
    return code ? fail(code, "%s: %s", option->name, dsm_last_error()) : DSM_OK;
}

int options_read_environment(struct options *options)
{
    for (size_t i = 0; i < OPTION_COUNT; i++) {
        char variable[OPTION_VARIABLE_MAX];
        options_variable(table[i].name, variable);
        const char *value = getenv(variable);
        int code = value && *value ? table[i].set(options, value) : DSM_OK;
        if (code)
            return fail(code, "%s: %s", variable, dsm_last_error());
    }
    return DSM_OK;
}

int options_check(const struct options *options)
{
    if (strcmp(options->encrypt, "on") == 0 && strcmp(options->transport, "rdma") == 0)
        return fail(DSM_EINVAL, "--encrypt on cannot go with --transport rdma, because RDMA "
                                "traffic is not encrypted. Leave one out.");
    return DSM_OK;
}

const char *options_name(size_t index)
{
    return index < OPTION_COUNT ? table[index].name : NULL;
}

bool options_is_switch(const char *name)
{
    const struct option *option = find(name);
    return option && option->is_switch;
}

void options_variable(const char *name, char variable[OPTION_VARIABLE_MAX])
{
    snprintf(variable, OPTION_VARIABLE_MAX, "TXDSM_%s", name);
    for (char *letter = variable; *letter; letter++) {
        if (*letter == '-')
            *letter = '_';
        else if (*letter >= 'a' && *letter <= 'z')
            *letter = (char)(*letter - 'a' + 'A');
    }
}
