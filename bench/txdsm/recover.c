/* Recovery time against the size of the log. Run it with no launcher: a child makes transfers on a
 * stored heap and is killed, and this process times dsm_init on what is left. */
#include "bench/txdsm/job.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

enum { ACCOUNTS = 100000, TRANSFERS_A_LOOK = 1024 };

/* The first word counts the transfers. */
static void transfer(int64_t *words, uint64_t *random, unsigned flags)
{
    uint32_t from = 1 + random_below(random, ACCOUNTS), to = 1 + random_below(random, ACCOUNTS);
    DSM_TX(DSM_DECLARED | flags) {
        DSM_SET(words[0], DSM_GET(words[0]) + 1);
        DSM_SET(words[from], DSM_GET(words[from]) - 1);
        DSM_SET(words[to], DSM_GET(words[to]) + 1);
    }
}

static _Noreturn void write_and_die(double log_bytes, int report_fd)
{
    uint64_t random = random_seed(0);
    must(dsm_init());
    int64_t *words = must_have(dsm_alloc((1 + ACCOUNTS) * sizeof *words));
    must(dsm_bind("/bench/words", words));
    while (counter("disk.log_bytes") < log_bytes)
        for (int i = 1; i <= TRANSFERS_A_LOOK; i++)
            transfer(words, &random, i < TRANSFERS_A_LOOK ? DSM_NOSYNC : 0);
    int64_t count = DSM_GET(words[0]);
    CHECK_ANSWER(write(report_fd, &count, sizeof count) == sizeof count, "the parent is gone");
    raise(SIGKILL);
    _exit(1);
}

static void check(int64_t count)
{
    const int64_t *words = must_have(dsm_lookup("/bench/words"));
    int64_t *expected = allocate(1 + ACCOUNTS, sizeof *expected);
    uint64_t random = random_seed(0);
    for (; expected[0] < count; expected[0]++) {
        expected[1 + random_below(&random, ACCOUNTS)]--;
        expected[1 + random_below(&random, ACCOUNTS)]++;
    }
    for (size_t i = 0; i <= ACCOUNTS; i++)
        CHECK_ANSWER(words[i] == expected[i], "word %zu differs after recovery", i);
    free(expected);
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    const char *directory = setting_text("directory", NULL);
    double log_bytes = (double)(setting_count("kib", 65536, 1, 1 << 22) << 10);
    settings_close();
    if (!directory)
        quit("give directory=PATH, a new directory for the heap");
    must(dsm_set_option("heap", directory));
    must(dsm_set_option("checkpoint-size", "8G"));
    int ends[2];
    int64_t count = 0;
    pid_t child = pipe(ends) == 0 ? fork() : -1;
    if (child == 0)
        write_and_die(log_bytes, ends[1]);
    close(ends[1]);
    CHECK_ANSWER(child > 0 && read(ends[0], &count, sizeof count) == sizeof count,
                 "the writer failed");
    waitpid(child, NULL, 0);
    double start_s = now_s();
    must(dsm_init());
    report("recovery_ms", (now_s() - start_s) * 1e3);
    report("commits", (double)count);
    report("replayed_mib", counter("disk.replayed_bytes") / (1 << 20));
    check(count);
    must(dsm_finalize());
    return 0;
}
