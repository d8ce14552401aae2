/* Does what its arguments say, in order, between dsm_init and dsm_finalize: scripted add 3 count.
 * It ends at the first call that fails, and exits with 100 less its code. See `steps` below. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <txdsm.h>
#include <unistd.h>

enum { EXIT_FOR_ERRORS = 100, DESCRIPTORS_MAX = 128, ENTRY_WORDS = 4000 };

struct entry {
    struct entry *next;
    long number;
    long words[ENTRY_WORDS];
};

static int held[DESCRIPTORS_MAX];
static size_t held_count;
static bool streams_are_closed;

static long number_in(const char *text)
{
    return strtol(text, NULL, 10);
}

static int try_to_add(unsigned flags)
{
    int result = dsm_begin(flags);
    if (result != DSM_OK)
        return result;
    const dsm_type *type = DSM_TYPE(struct entry, next);
    struct entry *entry = type ? dsm_new(type, 1) : NULL;
    if (!entry) {
        dsm_abort();
        return DSM_EIO;
    }
    entry->next = dsm_lookup("/entries");
    entry->number = entry->next ? entry->next->number + 1 : 1;
    for (size_t i = 0; i < ENTRY_WORDS; i++)
        entry->words[i] = entry->number;
    dsm_bind("/entries", entry);
    return dsm_commit();
}

/* The file "acked" gets a byte for each commit that has returned, if it can be opened safely. */
static int add_with(unsigned flags, long count)
{
    while (count > 0) {
        int result = try_to_add(flags);
        if (result < 0)
            return result;
        FILE *acked = result == DSM_OK && !streams_are_closed ? fopen("acked", "ae") : NULL;
        if (acked && (fputc('.', acked) < 0 || fclose(acked) != 0))
            err(1, "acked");
        count -= result == DSM_OK;
    }
    return DSM_OK;
}

static int add(const char *count)
{
    return add_with(0, number_in(count));
}

static int add_nosync(const char *count)
{
    return add_with(DSM_NOSYNC, number_in(count));
}

static int count_with(unsigned flags)
{
    int result = dsm_begin(flags | DSM_LATEST);
    if (result != DSM_OK)
        return result;
    const struct entry *entry = dsm_lookup("/entries");
    long total = entry ? entry->number : 0;
    for (long number = total; number > 0; number--, entry = entry->next)
        if (!entry || entry->words[0] != number || entry->words[ENTRY_WORDS - 1] != number)
            errx(1, "entry %ld is wrong", number);
    printf("%ld\n", total);
    return dsm_commit();
}

/* Prints how many entries there are. */
static int count(const char *how)
{
    return count_with(strcmp(how, "read-only") == 0 ? DSM_READONLY : 0);
}

static int exchange(void)
{
    int32_t ranks = 1;
    void *entries = dsm_rank() == 0 ? dsm_lookup("/entries") : NULL;
    int result = dsm_reduce(&ranks, 1, DSM_INT32, DSM_SUM);
    if (result == DSM_OK)
        result = dsm_broadcast(&entries, sizeof entries, 0);
    if (result == DSM_OK && (ranks != dsm_size() || entries != dsm_lookup("/entries")))
        errx(1, "the ranks have exchanged wrong values");
    return result;
}

static int call(const char *name)
{
    if (strcmp(name, "exchange") == 0)
        return exchange();
    if (strcmp(name, "array") == 0)
        return dsm_alloc_all(1) ? DSM_OK : DSM_EIO;
    if (strcmp(name, "init") == 0)
        return dsm_init();
    if (strcmp(name, "finalize") == 0)
        return dsm_finalize();
    if (strcmp(name, "barrier") == 0)
        return dsm_barrier();
    if (strcmp(name, "lock") == 0)
        return dsm_lock(1);
    if (strcmp(name, "collect") == 0)
        return dsm_gc_collect();
    if (strcmp(name, "pin") == 0)
        return dsm_pin(dsm_lookup("/entries"));
    if (strcmp(name, "look-up") == 0)
        return dsm_begin(DSM_READONLY) == DSM_OK ? dsm_commit() : DSM_EIO;
    if (strcmp(name, "type") == 0)
        return DSM_TYPE(struct entry, next) ? DSM_OK : DSM_EIO;
    if (strcmp(name, "await") != 0)
        errx(2, "no call is named %s", name);
    int result = dsm_begin(0);
    dsm_lookup("/nothing");
    return result == DSM_OK && (result = dsm_await()) == DSM_OK ? dsm_commit() : result;
}

/* Outside a transaction, so it spoils the newest entry if it is ever published. */
static int store(const char *value)
{
    ((struct entry *)dsm_lookup("/entries"))->words[0] = number_in(value);
    return DSM_OK;
}

static int show(const char *what)
{
    uint64_t value = 0;
    if (strcmp(what, "place") == 0)
        printf("%d of %d\n", dsm_rank(), dsm_size());
    else if (dsm_counter(what, &value) == DSM_OK)
        printf("%ju\n", (uintmax_t)value);
    else
        puts(getenv(what) ? getenv(what) : "unset");
    return DSM_OK;
}

static int run(const char *command)
{
    if (system(command) != 0) /* NOLINT(cert-env33-c) */
        errx(1, "failed: %s", command);
    return DSM_OK;
}

/* Adds entries until the counter has grown by two, and prints how many that took. */
static int add_until_grown(const char *name)
{
    uint64_t first = 0, now = 0;
    long added = 0;
    int result = dsm_counter(name, &first);
    for (; result == DSM_OK && now < first + 2; added++)
        if ((result = add("1")) == DSM_OK)
            result = dsm_counter(name, &now);
    printf("%ld\n", added);
    return result;
}

static int wait_for(const char *file)
{
    while (access(file, F_OK) != 0)
        usleep(2000);
    return DSM_OK;
}

static int change_directory(const char *path)
{
    if (chdir(path) != 0)
        err(1, "%s", path);
    return DSM_OK;
}

/* The child stays until that file appears. */
/* Stands for a child that the scheduler is slow to run: it comes before the runtime's handlers. */
static void delay_child(void)
{
    usleep(100000);
}

static int fork_child(const char *file)
{
    if (fork() == 0)
        _exit(wait_for(file));
    return DSM_OK;
}

static int end_by(const char *how)
{
    if (strcmp(how, "kill") == 0)
        raise(SIGKILL);
    _exit(0);
}

static int hold_descriptors(const char *how_many)
{
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){DESCRIPTORS_MAX, DESCRIPTORS_MAX});
    while (held_count > 0)
        close(held[--held_count]);
    for (int fd; strcmp(how_many, "all") == 0 && (fd = open("/dev/null", O_CLOEXEC)) >= 0;)
        held[held_count++] = fd;
    return DSM_OK;
}

/* Puts the file "mine" in the place of each descriptor whose target holds that text. */
static int replace_descriptors(const char *text)
{
    int mine = open("mine", O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    int replaced = 0;
    for (int fd = STDERR_FILENO + 1; fd < DESCRIPTORS_MAX; fd++) {
        char link[64], target[4096] = "";
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        if (fd != mine && readlink(link, target, sizeof target - 1) > 0 && strstr(target, text))
            replaced += dup2(mine, fd) == fd;
    }
    if (replaced == 0)
        errx(1, "no descriptor leads to %s", text);
    return DSM_OK;
}

/* As a daemon does, which then opens files of its own. */
static int close_descriptors(const char *reopened)
{
    closefrom(STDERR_FILENO + 1);
    for (long i = number_in(reopened); i > 0; i--)
        if (open("mine", O_RDWR | O_CREAT | O_CLOEXEC, 0600) < 0)
            err(1, "mine");
    return DSM_OK;
}

static void *use_closed_streams(void *unused)
{
    for (;; usleep(1))
        for (int fd = 0; fd <= STDERR_FILENO; fd++)
            if (write(fd, "text\n", 5) >= 0 || errno != EBADF || read(fd, NULL, 0) == 0)
                _exit(EXIT_FAILURE + 10 + fd);
    return unused;
}

/* From now on, it exits with 11 to 13 if a standard stream can be used. */
static int close_streams(const char *unused)
{
    (void)unused;
    pthread_t thread;
    streams_are_closed = true;
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        close(fd);
    return pthread_create(&thread, NULL, use_closed_streams, NULL) == 0 ? DSM_OK : DSM_ELIMIT;
}

static const struct {
    const char *name;
    int (*take)(const char *argument);
} steps[] = {
    {"add", add},
    {"add-nosync", add_nosync},
    {"add-until-grown", add_until_grown},
    {"count", count},
    {"call", call},
    {"store", store},
    {"show", show},
    {"run", run},
    {"wait", wait_for},
    {"chdir", change_directory},
    {"fork", fork_child},
    {"end", end_by},
    {"hold", hold_descriptors},
    {"replace", replace_descriptors},
    {"close-all", close_descriptors},
    {"close-streams", close_streams},
};

static void require(int result)
{
    if (result >= 0)
        return;
    fprintf(stderr, "scripted: %s\n", dsm_last_error());
    _exit(EXIT_FOR_ERRORS - result);
}

/* "1:add" is for rank 1 alone. "add?" prints the call's code, and goes on. */
static void take_step(const char *name, const char *argument)
{
    if (name[0] && name[1] == ':' && name[0] - '0' != dsm_rank())
        return;
    name += name[0] && name[1] == ':' ? 2 : 0;
    size_t length = strcspn(name, "?");
    for (size_t i = 0; i < sizeof steps / sizeof *steps; i++) {
        if (strlen(steps[i].name) != length || strncmp(steps[i].name, name, length) != 0)
            continue;
        int result = steps[i].take(argument);
        if (name[length])
            printf("%s %s: %d\n", steps[i].name, argument, result);
        else
            require(result);
        return;
    }
    errx(2, "no step is named %s", name);
}

int main(int argc, char **argv)
{
    setlinebuf(stdout);
    pthread_atfork(NULL, NULL, delay_child);
    /* Steps before a "--" come before dsm_init. */
    int first = 1;
    for (int i = 1; i < argc; i += 2) {
        if (strcmp(argv[i], "--") != 0)
            continue;
        for (; first < i; first += 2)
            take_step(argv[first], argv[first + 1]);
        first++;
        break;
    }
    require(dsm_init());
    for (int i = first; i + 1 < argc; i += 2)
        take_step(argv[i], argv[i + 1]);
    if (dsm_rank() >= 0)
        require(dsm_finalize());
    return 0;
}
