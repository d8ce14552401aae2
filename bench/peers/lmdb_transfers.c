/* Transfers in LMDB, with integer keys. */
#include "bench/peers/lmdb.h"
#include "bench/workloads/bank.h"

#include <stdlib.h>
#include <string.h>

static bool flushes;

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
    MDB_txn *transaction =
        open_table(directory, (size_t)count * 64 / (1 << 20) + 64, flushes, MDB_INTEGERKEY);
    for (uint32_t i = 0; team_rank() == 0 && i < count; i++)
        put(transaction, i, BANK_OPENING_BALANCE);
    must(mdb_txn_commit(transaction));
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    const char *directory = directory_setting();
    flushes = setting_is("flush", "no", "yes");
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
