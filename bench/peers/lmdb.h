/* LMDB at its fastest: a writable map, and no sync unless asked. */
#ifndef BENCH_PEERS_LMDB_H
#define BENCH_PEERS_LMDB_H

#include "bench/common/team.h"

#include <lmdb.h>

static MDB_env *environment;
static MDB_dbi table;

static inline void must(int code)
{
    if (code != MDB_SUCCESS)
        quit("LMDB: %s", mdb_strerror(code));
}

static inline const char *directory_setting(void)
{
    const char *directory = setting_text("directory", NULL);
    if (!directory)
        quit("give directory=PATH, an empty directory for the database");
    return directory;
}

static inline MDB_txn *begin(unsigned flags)
{
    MDB_txn *transaction;
    must(mdb_txn_begin(environment, NULL, flags, &transaction));
    return transaction;
}

/* Returns the transaction that opened the table, for the caller to commit. */
static inline MDB_txn *open_table(const char *directory, size_t size_mib, bool flushes,
                                  unsigned table_flags)
{
    must(mdb_env_create(&environment));
    must(mdb_env_set_mapsize(environment, size_mib << 20));
    must(mdb_env_open(environment, directory,
                      flushes ? 0 : MDB_NOSYNC | MDB_NOMETASYNC | MDB_WRITEMAP, 0600));
    MDB_txn *transaction = begin(0);
    must(mdb_dbi_open(transaction, NULL, table_flags, &table));
    return transaction;
}

#endif
