/* Transfers in LMDB at its fastest: integer keys, a writable map, and no sync unless asked. */
#include "bench/common/team.h"
#include "bench/workloads/bank.h"

#include <lmdb.h>
#include <stdlib.h>
#include <string.h>

static MDB_env *environment;
static MDB_dbi table;
static bool flushes;

static void must(int code)
{
    if (code != MDB_SUCCESS)
        quit("LMDB: %s", mdb_strerror(code));
}

static MDB_txn *begin(unsigned flags)
{
    MDB_txn *transaction;
    must(mdb_txn_begin(environment, NULL, flags, &transaction));
    return transaction;
}

static int64_t get(MDB_txn *transaction, uint32_t account)
{
    MDB_val key = {sizeof account, &account}, value;
    must(mdb_get(transaction, table, &key, &value));
    int64_t balance;
    memcpy(&balance, value.mv_data, sizeof balance);
    return balance;
}

static void put(MDB_txn *transaction, uint32_t account, int64_t balance)
{
    MDB_val key = {sizeof account, &account}, value = {sizeof balance, &balance};
    must(mdb_put(transaction, table, &key, &value, 0));
}

static void transfer(uint32_t from, uint32_t to, int64_t amount)
{
    MDB_txn *transaction = begin(0);
    int64_t funds = get(transaction, from);
    if (funds >= amount) {
        put(transaction, from, funds - amount);
        put(transaction, to, get(transaction, to) + amount);
    }
    must(mdb_txn_commit(transaction));
}

static void open_accounts(const char *directory, uint32_t count)
{
    must(mdb_env_create(&environment));
    must(mdb_env_set_mapsize(environment, ((size_t)count * 64 / (1 << 20) + 64) << 20));
    must(mdb_env_open(environment, directory,
                      flushes ? 0 : MDB_NOSYNC | MDB_NOMETASYNC | MDB_WRITEMAP, 0600));
    MDB_txn *transaction = begin(0);
    must(mdb_dbi_open(transaction, NULL, MDB_INTEGERKEY, &table));
    for (uint32_t i = 0; team_rank() == 0 && i < count; i++)
        put(transaction, i, BANK_OPENING_BALANCE);
    must(mdb_txn_commit(transaction));
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    const char *directory = setting_text("directory", NULL);
    flushes = setting_is("flush", "no", "yes");
    if (!directory)
        quit("give directory=PATH, an empty directory for the database");
    struct bank bank = bank_start(transfer);
    for (int turn = 0; turn < team_size(); turn++) {
        if (turn == team_rank())
            open_accounts(directory, bank.accounts);
        team_barrier();
    }
    bank_warm_up(&bank);
    bank_measure(&bank);

    int64_t *balances = allocate(bank.accounts, sizeof *balances);
    MDB_txn *transaction = begin(MDB_RDONLY);
    for (uint32_t i = 0; i < bank.accounts; i++)
        balances[i] = get(transaction, i);
    mdb_txn_abort(transaction);
    bank_check(&bank, balances);
    free(balances);
    mdb_env_close(environment);
    team_finish();
    return 0;
}
