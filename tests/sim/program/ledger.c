#include "tests/sim/program/ledger.h"

#include "tests/history/history.h"
#include "tests/sim/program/program.h"

#include <stdlib.h>
#include <string.h>

enum { PAGE_WORDS = 512, LINE_WORDS = 8, SHARE_WORDS = 4 * PAGE_WORDS, FIRST_LOCK = 100 };
enum { KEYS_MAX = TABLE_KEYS + RANKS_MAX * KEYS_A_RANK };

/* Lines count from 1 here, and 0 is none. */
struct barrier_lines {
    uint32_t line;
    uint32_t returned_line;
};

struct author {
    unsigned flags;
    bool has_written;
    uint32_t line;
    uint32_t returned_line; /* of its last commit that wrote */
    uint32_t barriers;
    struct barrier_lines arrivals[2]; /* by the barrier's parity */
};

struct lock {
    const struct sim_rank *holder;
    uint32_t release_line;
};

static struct {
    struct history_record history;
    uint64_t *registers[KEYS_MAX];
    struct author authors[RANKS_MAX + 1]; /* observers take turns as the last */
    struct lock locks[RANKS_MAX];
    uint32_t last_value;
} board;

static uint32_t this_client(void)
{
    return this_rank()->number == NO_RANK ? RANKS_MAX : this_rank()->number;
}

static struct author *this_author(void)
{
    return &board.authors[this_client()];
}

void ledger_begin_run(void)
{
    memset(&board, 0, sizeof board);
}

void ledger_set_up(void)
{
    uint32_t me = this_rank()->number;
    size_t share_bytes = (size_t)SHARE_WORDS * WORD;
    /* An array of one partition would never be promoted. */
    size_t array_bytes = scenario.ranks * share_bytes + PARTITION_BYTES;
    uint64_t *share = scenario.registers_in_array
                          ? (uint64_t *)keep("registers", me, dsm_alloc_all(array_bytes)) +
                                (size_t)me * SHARE_WORDS
                          : keep("registers", me, dsm_alloc(share_bytes));
    for (size_t i = 0; i < KEYS_A_RANK; i++)
        board.registers[key_of(me, i)] = &share[i / 2 * PAGE_WORDS + i % 2 * LINE_WORDS];
    uint64_t *table = me == 0 ? keep("table", 0, dsm_alloc((size_t)PAGE_WORDS * WORD)) : NULL;
    for (size_t i = 0; table && i < TABLE_KEYS; i++)
        board.registers[i] = &table[i * LINE_WORDS];
}

uint64_t *ledger_spare_words(uint32_t owner)
{
    return board.registers[key_of(owner, KEY_SIGNAL)] + LINE_WORDS;
}

static void add_line(enum outcome outcome, unsigned flags)
{
    struct author *author = this_author();
    *array_push(&board.history.attempts) = (struct attempt){this_client(), outcome};
    author->line = (uint32_t)board.history.attempts.count;
    author->flags = flags;
    author->has_written = false;
}

static void come_after(uint32_t line)
{
    if (line > 0)
        *array_push(&board.history.orders) = (struct order){line - 1, this_author()->line - 1};
}

static void end_line(enum outcome outcome)
{
    struct author *author = this_author();
    board.history.attempts.items[author->line - 1].outcome = outcome;
    if (outcome == COMMITTED && author->has_written)
        author->returned_line = author->line;
}

void ledger_begin(unsigned flags)
{
    add_line(IN_DOUBT, flags);
    for (uint32_t i = 0; (flags & DSM_LATEST) && i < scenario.ranks; i++)
        come_after(board.authors[i].returned_line);
    must(dsm_begin(flags));
}

static void note_access(uint32_t key, uint64_t seen, uint32_t written)
{
    REQUIRE(seen <= board.last_value, "register %u holds what nobody wrote", key);
    *array_push(&board.history.accesses) =
        (struct register_access){this_author()->line - 1, key, (uint32_t)seen, written};
}

uint32_t ledger_read(uint32_t key)
{
    uint64_t seen = load_word(board.registers[key], this_author()->flags);
    note_access(key, seen, 0);
    return (uint32_t)seen;
}

static void replace(uint32_t key, uint64_t seen)
{
    uint32_t value = ++board.last_value;
    note_access(key, seen, value);
    this_author()->has_written = true;
    store_word(board.registers[key], value, this_author()->flags);
}

void ledger_replace(uint32_t key)
{
    replace(key, load_word(board.registers[key], this_author()->flags));
}

int ledger_commit(void)
{
    const struct author *author = this_author();
    bool was_banned = is_banned(this_rank());
    int result = must(dsm_commit());
    REQUIRE(result == DSM_RETRY || !was_banned || !author->has_written, "is banned, and commits");
    REQUIRE(result == DSM_OK || !(author->flags & (DSM_READONLY | DSM_IRREVOCABLE)),
            "a transaction that never retries has to");
    end_line(result == DSM_OK ? COMMITTED : DISCARDED);
    return result;
}

void ledger_abort(void)
{
    end_line(DISCARDED);
    must(dsm_abort());
}

uint32_t ledger_last_value(void)
{
    return board.last_value;
}

/* A barrier goes on without a rank only once every commit of that rank has arrived. A banned rank
 * may read on, and then believe that it arrives. */
static uint32_t line_before_barrier(uint32_t rank, uint32_t barrier)
{
    const struct author *author = &board.authors[rank];
    const struct barrier_lines *arrival = &author->arrivals[barrier % 2];
    if (author->barriers < barrier)
        return author->returned_line;
    return is_struck(&cluster.ranks[rank]) ? arrival->returned_line : arrival->line;
}

void ledger_barrier(void)
{
    struct author *author = this_author();
    uint32_t barrier = ++author->barriers;
    author->arrivals[barrier % 2] = (struct barrier_lines){author->line, author->returned_line};
    must(dsm_barrier());
    end_if_banned();
    add_line(COMMITTED, 0);
    for (uint32_t i = 0; i < scenario.ranks; i++)
        come_after(line_before_barrier(i, barrier));
}

void ledger_lock(uint32_t owner)
{
    struct lock *lock = &board.locks[owner];
    bool inherited = must(dsm_lock(FIRST_LOCK + owner)) == DSM_OWNER_DIED;
    end_if_banned();
    events[EVENT_LOCKS_INHERITED] += inherited;
    REQUIRE(!lock->holder || (is_struck(lock->holder) && inherited),
            "gets the lock of rank %u, which %s holds", owner, lock->holder->process.name);
    add_line(COMMITTED, 0);
    come_after(lock->holder ? board.authors[lock->holder->number].returned_line
                            : lock->release_line);
    lock->holder = this_rank();
}

void ledger_unlock(uint32_t owner, bool stores)
{
    uint32_t key = key_of(owner, KEY_GUARDED);
    uint64_t seen = stores ? load_word(board.registers[key], 0) : 0;
    end_if_banned();
    if (stores) {
        add_line(IN_DOUBT, 0);
        replace(key, seen);
        end_if_banned();
    }
    board.locks[owner] = (struct lock){NULL, this_author()->line};
    must(dsm_unlock(FIRST_LOCK + owner));
    if (stores)
        end_line(COMMITTED);
}

void ledger_read_all(bool is_final)
{
    ledger_begin(DSM_READONLY | DSM_LATEST | (one_in(2) ? DSM_DECLARED : 0));
    for (uint32_t key = 0; key < key_of(scenario.ranks, 0); key++)
        ledger_read(key);
    ledger_commit();
    if (is_final)
        end_line(FINAL);
}

static void write_line(FILE *file, uint32_t index)
{
    const struct history_record *history = &board.history;
    fprintf(file, "%u %c", history->attempts.items[index].rank,
            history->attempts.items[index].outcome);
    for (size_t i = 0; i < history->orders.count; i++)
        if (history->orders.items[i].later == index)
            fprintf(file, " <%u", history->orders.items[i].earlier + 1);
    for (size_t i = 0; i < history->accesses.count; i++) {
        const struct register_access *access = &history->accesses.items[i];
        if (access->attempt == index)
            fprintf(file, access->written ? " v%u:%u>%u" : " v%u:%u", access->key, access->seen,
                    access->written);
    }
    fputc('\n', file);
}

void ledger_check(void)
{
    const char *path = getenv("SIM_HISTORY");
    FILE *file = path ? fopen(path, "we") : NULL;
    REQUIRE(file || !path, "cannot write %s, which SIM_HISTORY names", path);
    for (uint32_t i = 0; file && i < board.history.attempts.count; i++)
        write_line(file, i);
    if (file)
        fclose(file);
    REQUIRE(history_check(&board.history), "not serializable: registers: %s",
            board.history.verdict);
}
