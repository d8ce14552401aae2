#include "tests/sim/loads.h"

#include "bench/txdsm/warehouse.h"
#include "tests/sim/machine/cluster.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

/* Of each rank, as in the benchmark's rows on real nodes. */
enum { ACCOUNTS = 51200 };

struct share {
    uint64_t *accounts;
    uint64_t *expected; /* from the transfers that returned */
};

static struct share shares[JOB_NODES_MAX];
static struct clerk *clerks[JOB_NODES_MAX];
static uint32_t crossing_percent;

static struct share *own_share(void)
{
    return &shares[this_rank()->number];
}

static void open_share(size_t accounts)
{
    struct share *share = own_share();
    this_rank()->roots[0] = share->accounts = must_have(dsm_alloc(accounts * WORD));
    share->expected = allocate_zeroed(accounts * WORD);
}

static void add(uint64_t *account, uint64_t amount)
{
    uint64_t balance;
    must(dsm_load(&balance, account, sizeof balance));
    balance += amount;
    must(dsm_store(account, &balance, sizeof balance));
}

static int try_transfer(uint64_t *from, uint64_t *to)
{
    must(dsm_begin(DSM_DECLARED));
    add(from, (uint64_t)-1);
    add(to, 1);
    return must(dsm_commit());
}

static void set_up_two_words(uint32_t remote_percent)
{
    (void)remote_percent;
    open_share(2 * CACHE_LINE / WORD);
}

static void transfer_between_two_words(void)
{
    uint64_t *accounts = own_share()->accounts;
    REQUIRE(try_transfer(accounts, &accounts[CACHE_LINE / WORD]) == DSM_OK,
            "a transfer on words of its own had to retry");
}

const struct load load_two_words = {set_up_two_words, transfer_between_two_words, NULL};

static void set_up_transfers(uint32_t remote_percent)
{
    crossing_percent = remote_percent;
    open_share(ACCOUNTS);
}

static void transfer_at_random(void)
{
    uint32_t ranks = cluster.config.ranks;
    struct share *payer = own_share();
    struct share *payee = payer;
    if (ranks > 1 && random_below(100) < crossing_percent)
        payee = &shares[(this_rank()->number + 1 + random_below(ranks - 1)) % ranks];
    uint64_t from = random_below(ACCOUNTS);
    uint64_t to = (from + 1 + random_below(ACCOUNTS - 1)) % ACCOUNTS;
    while (try_transfer(&payer->accounts[from], &payee->accounts[to]) == DSM_RETRY)
        ;
    payer->expected[from]--;
    payee->expected[to]++;
}

/* Another rank's share shows what was committed, and not just what this one stored. */
static void check_balances(void)
{
    const struct share *share = &shares[(this_rank()->number + 1) % cluster.config.ranks];
    size_t size = (size_t)ACCOUNTS * WORD;
    uint64_t *balances = allocate(size);
    must(dsm_begin(DSM_READONLY | DSM_DECLARED));
    must(dsm_load(balances, share->accounts, size));
    must(dsm_commit());
    REQUIRE(memcmp(balances, share->expected, size) == 0,
            "wrong answer: the balances of rank %td are not what the transfers left",
            share - shares);
    free(balances);
}

/* How the benchmarks' code fails. Their header has names that the simulator has too. */
_Noreturn void quit(const char *format, ...) __attribute__((format(printf, 1, 2)));
void quit(const char *format, ...)
{
    char message[ERROR_TEXT_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    sim_fail("%s", message);
}

static void open_warehouse(uint32_t remote_percent)
{
    clerks[this_rank()->number] = warehouse_open(remote_percent);
}

static void serve_customer(void)
{
    warehouse_serve(clerks[this_rank()->number]);
}

static void close_warehouse(void)
{
    warehouse_close(clerks[this_rank()->number]);
}

const struct load *load_named(const char *name)
{
    static const struct load transfers = {set_up_transfers, transfer_at_random, check_balances};
    static const struct load orders = {open_warehouse, serve_customer, close_warehouse};
    return strcmp(name, "transfers") == 0 ? &transfers
           : strcmp(name, "orders") == 0  ? &orders
                                          : NULL;
}
