/* usage: stored_crash FOLDER SEED KILLS [WORKER]
 *
 * Runs one job of stored_worker after another on heaps in FOLDER, and kills each at a random
 * moment. Every job first checks what the one before has left. After a failure the folder holds the
 * heap, its ledger and the job's output. */
#include "dsm/storage/disk/format.h"
#include "tests/stored/ledger.h"
#include "tests/support/filters.h"
#include "tests/support/job.h"
#include "tests/support/processes.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { KILLS_A_HEAP = 12, COMMITS_MAX = 40, PATIENCE_MS = 60000, OUTPUT_BYTES_MAX = 1 << 16 };
enum { NODES_MAX = 3, POLL_US = 1000 };
enum { IN_CHECKPOINT = ACTIVITIES, IN_RECOVERY, OF_ONE_NODE, TALLIES };

static const char *const tally_names[TALLIES] = {
    [IN_COMMIT] = "in a commit",         [IN_BARRIER] = "in a barrier",
    [IN_COLLECTION] = "in a collection", [IN_COMPACTION] = "in a compaction",
    [IN_CHECKPOINT] = "in a checkpoint", [IN_RECOVERY] = "in recovery",
    [OF_ONE_NODE] = "of one node alone",
};

static struct ledger *ledger;
static struct {
    char dsmrun[PATH_MAX], dsmctl[PATH_MAX], worker[PATH_MAX];
    char settings[256];
    uint64_t random;
    unsigned nodes;
    pid_t launcher;
    uint64_t recovery_ms; /* the last one's */
    uint64_t kills;
    uint64_t tallies[TALLIES];
    uint64_t commits, lost_unsynced, moved, replays;
} trial = {.recovery_ms = 10};

static unsigned pick(uint64_t bound)
{
    return (unsigned)(random_next(&trial.random) % bound);
}

static void kill_everything(struct processes known)
{
    do {
        for (size_t i = 0; i < known.count; i++)
            kill(known.pids[i], SIGKILL);
        while (waitpid(-1, NULL, WNOHANG) > 0)
            continue;
        usleep(POLL_US);
        known = processes_below(getpid());
    } while (known.count > 0);
}

static const char *output(void)
{
    static char text[OUTPUT_BYTES_MAX];
    int fd = open("output", O_RDONLY | O_CLOEXEC);
    ssize_t size = read(fd, text, sizeof text - 1);
    text[size > 0 ? size : 0] = '\0';
    close(fd);
    return text;
}

static _Noreturn void give_up(const char *reason)
{
    printf("%s, after %ju kills\ndsmrun %s\n%s", reason, (uintmax_t)trial.kills, trial.settings,
           output());
    kill_everything(processes_below(getpid()));
    exit(1);
}

static void check_output(void)
{
    static const char *const signs[] = {MARK_FAILED, "Sanitizer", "runtime error:", "damaged",
                                        "SIGSEGV",   "SIGABRT",   "SIGBUS"};
    const char *text = output();
    for (size_t i = 0; i < COUNT_OF(signs); i++)
        if (strstr(text, signs[i]))
            give_up("a check failed");
}

static _Noreturn void become_job(const char *steps, bool refuses_io_uring)
{
    const char *words[32] = {trial.dsmrun};
    size_t count = 1;
    char *rest = NULL;
    for (char *word = strtok_r(trial.settings, " ", &rest); word; word = strtok_r(NULL, " ", &rest))
        words[count++] = word;
    words[count++] = trial.worker;
    words[count++] = "ledger";
    words[count] = steps;
    dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
    dup2(open("output", O_WRONLY | O_CREAT | O_TRUNC | O_APPEND | O_CLOEXEC, 0600), STDOUT_FILENO);
    dup2(STDOUT_FILENO, STDERR_FILENO);
    if (refuses_io_uring)
        filter_refuse_io_uring();
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    execv(words[0], (char *const *)words);
    _exit(126);
}

/* Returns when a node has opened its files, or has made its folder. */
static void start_job(const char *steps)
{
    static const char *const checkpoints[] = {"16K", "64K", "1M", "64M"};
    static const char *const deltas[] = {"", "", "--delta-size 0", "--delta-size 1K"};
    unsigned ranks = 1 + pick(4), choices = pick(UINT_MAX);
    snprintf(trial.settings, sizeof trial.settings,
             "--heap heap --transport tcp --nodes %u -n %u --checkpoint-size %s %s %s %s",
             trial.nodes, ranks, checkpoints[choices % 4], deltas[choices / 4 % 4],
             pick(3) ? "" : "--cache-size 1M", choices / 32 % 4 ? "" : "--trap mprotect");
    ledger->stage = STAGE_OPENING;
    for (size_t i = 0; i < ACTIVITIES; i++)
        ledger->ranks_in[i] = 0;
    /* Closing one takes many milliseconds, so it is kept. */
    static int watch = -1;
    watch = watch < 0 ? inotify_init1(IN_CLOEXEC | IN_NONBLOCK) : watch;
    if (inotify_add_watch(watch, "heap/node-0", IN_OPEN) < 0)
        CHECK(inotify_add_watch(watch, "heap", IN_CREATE) >= 0);
    for (char events[4096]; read(watch, events, sizeof events) > 0;)
        continue;
    fflush(stdout);
    CHECK((trial.launcher = fork()) >= 0);
    if (trial.launcher == 0)
        become_job(steps, choices / 128 % 4 == 0);
    if (poll(&(struct pollfd){watch, POLLIN, 0}, 1, PATIENCE_MS) != 1)
        give_up("the job did not open its heap");
}

static bool has_ended(int *status)
{
    return waitpid(trial.launcher, status, WNOHANG) != 0;
}

static void wait_a_little(uint64_t start_ms)
{
    if (has_ended(NULL))
        give_up("the job failed");
    if (now_ms() - start_ms > PATIENCE_MS)
        give_up("the job hung");
    usleep(POLL_US);
}

static void await_stage(enum job_stage stage)
{
    for (uint64_t start_ms = now_ms(); ledger->stage < stage;)
        wait_a_little(start_ms);
}

/* It goes by progress, so that a busy host gets as far. The rare activities are waited for. */
static void await_moment(void)
{
    uint64_t start_ms = now_ms();
    uint64_t commits = ledger->commits + pick(COMMITS_MAX);
    enum activity activity = pick(ACTIVITIES);
    while (ledger->commits < commits ||
           (!ledger->ranks_in[activity] && ledger->commits < commits + COMMITS_MAX))
        wait_a_little(start_ms);
    usleep(pick(100U << pick(7)));
}

static int await_end(void)
{
    int status = 0;
    for (uint64_t end_ms = now_ms() + PATIENCE_MS; !has_ended(&status); usleep(POLL_US))
        if (now_ms() > end_ms)
            give_up("the job did not end");
    return status;
}

static bool read_start(unsigned node, const char *name, void *to, size_t size)
{
    char path[64];
    snprintf(path, sizeof path, "heap/node-%u/%s", node, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    bool whole = read(fd, to, size) == (ssize_t)size;
    close(fd);
    return whole;
}

/* The log has a generation that the checkpoint does not know yet. */
static bool was_in_checkpoint(unsigned node)
{
    struct checkpoint_head head;
    struct record_head record;
    return read_start(node, "checkpoint", &head, sizeof head) &&
           read_start(node, head.generation % 2 ? "log-0" : "log-1", &record, sizeof record) &&
           record.generation == head.generation + 1;
}

/* The nodes go first, or they would see the others go and stop in good order. */
static void strike(struct processes all, struct processes nodes)
{
    if (has_ended(NULL))
        give_up("the job failed");
    bool is_alone = nodes.count > 0 && pick(3) == 0;
    size_t first = is_alone ? pick(nodes.count) : 0;
    for (size_t i = first; i < (is_alone ? first + 1 : nodes.count); i++)
        kill(nodes.pids[i], SIGKILL);
    for (size_t i = 0; i < ACTIVITIES; i++)
        trial.tallies[i] += ledger->ranks_in[i] > 0;
    trial.tallies[IN_RECOVERY] += ledger->stage == STAGE_OPENING;
    trial.tallies[OF_ONE_NODE] += is_alone;
    trial.kills++;
    if (is_alone && await_end() == 0)
        give_up("the job lost a node and reported success");
    kill_everything(is_alone ? processes_below(getpid()) : all);
    check_output();
}

static void kill_in_recovery(void)
{
    ledger->is_doomed = true;
    start_job("0");
    usleep(pick(trial.recovery_ms * 800 + 1));
    struct processes all = processes_below(getpid());
    strike(all, processes_named(all, "dsmd"));
    ledger->is_doomed = false;
}

static void kill_at_work(void)
{
    start_job("1000000000");
    uint64_t start_ms = now_ms();
    await_stage(STAGE_CHECKING);
    trial.recovery_ms = now_ms() - start_ms;
    await_stage(STAGE_WORKING);
    struct processes all = processes_below(getpid());
    struct processes nodes = processes_named(all, "dsmd");
    await_moment();
    strike(all, nodes);
    bool in_checkpoint = false;
    for (unsigned node = 0; node < trial.nodes; node++)
        in_checkpoint |= was_in_checkpoint(node);
    trial.tallies[IN_CHECKPOINT] += in_checkpoint;
    if (pick(8) == 0 &&
        !run_quietly((const char *[]){trial.dsmctl, "check", "--heap", "heap", NULL}))
        give_up("dsmctl check failed on the heap at rest");
}

static void run_to_end(const char *steps)
{
    start_job(steps);
    if (await_end() != 0)
        give_up("the job failed");
    kill_everything(processes_below(getpid()));
    check_output();
}

static void try_one_heap(uint64_t seed, uint64_t kills_max)
{
    CHECK_OK(mkdir("heap", 0700));
    ledger = ledger_open("ledger");
    ledger->seed = trial.random = seed;
    trial.nodes = (unsigned)(1 + seed % NODES_MAX);
    while (trial.kills < kills_max) {
        /* The next job then reshards the heap as it opens it. */
        if (pick(4) == 0)
            trial.nodes = 1 + pick(NODES_MAX);
        if (pick(4) == 0)
            kill_in_recovery();
        else
            kill_at_work();
        if (pick(20) == 0)
            run_to_end("30");
    }
    run_to_end("0");
    trial.commits += ledger->commits;
    trial.lost_unsynced += ledger->lost_unsynced;
    trial.moved += ledger->moved;
    trial.replays += ledger->replays;
    ledger_close(ledger);
    CHECK(run_command((const char *[]){"rm", "-r", "heap", "ledger", "output", NULL}));
}

int main(int argc, char **argv)
{
    if (argc < 4 || argc > 5) {
        fprintf(stderr, "usage: %s FOLDER SEED KILLS [WORKER]\n", argv[0]);
        return 2;
    }
    char worker[NAME_MAX];
    snprintf(worker, sizeof worker, "tests/%s", argc > 4 ? argv[4] : "stored_worker");
    build_tree_path(trial.worker, sizeof trial.worker, worker);
    build_tree_path(trial.dsmrun, sizeof trial.dsmrun, "bin/dsmrun");
    build_tree_path(trial.dsmctl, sizeof trial.dsmctl, "bin/dsmctl");
    CHECK_OK(mkdir(argv[1], 0700));
    CHECK_OK(chdir(argv[1]));
    CHECK_OK(prctl(PR_SET_CHILD_SUBREAPER, 1));
    uint64_t seed = strtoull(argv[2], NULL, 10), kills = strtoull(argv[3], NULL, 10);
    CHECK(kills > 0);
    /* Even a short run has a heap of each number of nodes. */
    uint64_t kills_a_heap = min_u64(KILLS_A_HEAP, (kills + NODES_MAX - 1) / NODES_MAX);
    while (trial.kills < kills)
        try_one_heap(seed++, min_u64(trial.kills + kills_a_heap, kills));
    printf("%ju kills\n", (uintmax_t)trial.kills);
    for (size_t i = 0; i < TALLIES; i++)
        printf("%ju %s\n", (uintmax_t)trial.tallies[i], tally_names[i]);
    printf("%ju recoveries replayed a log\n%ju commits\n%ju with DSM_NOSYNC lost\n%ju moves\n",
           (uintmax_t)trial.replays, (uintmax_t)trial.commits, (uintmax_t)trial.lost_unsynced,
           (uintmax_t)trial.moved);
    return 0;
}
