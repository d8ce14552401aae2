/* The map's operations in LMDB. Reads renew one transaction and one cursor. */
#include "bench/peers/lmdb.h"
#include "bench/workloads/keys.h"

#include <string.h>

static MDB_txn *reader;
static MDB_cursor *cursor;

static MDB_val key_of(const char *key)
{
    return (MDB_val){KEY_BYTES, (void *)key};
}

static uint64_t number_in(MDB_val value)
{
    uint64_t number;
    memcpy(&number, value.mv_data, sizeof number);
    return number;
}

static void put(const char *key, uint64_t value)
{
    MDB_val name = key_of(key);
    MDB_txn *transaction = begin(0);
    must(mdb_put(transaction, table, &name, &(MDB_val){sizeof value, &value}, 0));
    must(mdb_txn_commit(transaction));
}

/* A cursor saves the second search. */
static void add(const char *key, uint64_t amount)
{
    MDB_val name = key_of(key), value;
    MDB_txn *transaction = begin(0);
    MDB_cursor *place;
    must(mdb_cursor_open(transaction, table, &place));
    must(mdb_cursor_get(place, &name, &value, MDB_SET));
    uint64_t sum = number_in(value) + amount;
    must(mdb_cursor_put(place, &name, &(MDB_val){sizeof sum, &sum}, MDB_CURRENT));
    must(mdb_txn_commit(transaction));
}

static uint64_t get(const char *key)
{
    MDB_val name = key_of(key), value;
    must(mdb_txn_renew(reader));
    must(mdb_get(reader, table, &name, &value));
    uint64_t number = number_in(value);
    mdb_txn_reset(reader);
    return number;
}

static uint64_t scan(const char *first, size_t count)
{
    MDB_val name = key_of(first), value;
    uint64_t sum = 0;
    must(mdb_txn_renew(reader));
    must(mdb_cursor_renew(reader, cursor));
    for (MDB_cursor_op step = MDB_SET_RANGE;
         count > 0 && mdb_cursor_get(cursor, &name, &value, step) == MDB_SUCCESS;
         step = MDB_NEXT, count--)
        sum = keys_fold(sum, number_in(value));
    mdb_txn_reset(reader);
    return sum;
}

int main(int argc, char **argv)
{
    enum { MAP_MIB = 32 << 10 };
    settings_open(argc, argv);
    const char *directory = directory_setting();
    keys_start();
    must(mdb_txn_commit(open_table(directory, MAP_MIB, false, 0)));
    reader = begin(MDB_RDONLY);
    must(mdb_cursor_open(reader, table, &cursor));
    mdb_txn_reset(reader);
    keys_measure(&(struct key_store){put, add, get, scan});
    mdb_cursor_close(cursor);
    mdb_txn_abort(reader);
    mdb_env_close(environment);
    team_finish();
    return 0;
}
