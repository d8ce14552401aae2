#include "tests/support/leases.h"

#include "tests/support/job.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>

/* The longest pause between terms is 65,536 commits. */
enum { STEPS_IN_A_ROW = 32, STEPS_MAX = 200000 };

uint64_t *leased_word;
unsigned leased_flags;
uint64_t steps_made;

bool plain_transactions_use_leases(void)
{
    const char *trap = getenv("TXDSM_TRAP");
    return !trap || strcmp(trap, "kmod") != 0;
}

void use_leases(unsigned flags)
{
    if (getenv("TXDSM_HEAP") || getenv("TXDSM_CACHE_SIZE") || getenv("TXDSM_CHECK") ||
        getenv("TXDSM_NO_LEASES") || (flags == 0 && !plain_transactions_use_leases()))
        skip_case("these settings have no leases");
    leased_flags = flags;
}

void share_leased_word(unsigned owner)
{
    leased_word = share_from(owner, my_rank == owner ? dsm_alloc(2 * page_bytes) : NULL);
    leased_word += -(uintptr_t)leased_word % page_bytes / sizeof *leased_word;
    steps_made = 0;
}

uint64_t word_load(const uint64_t *word)
{
    return leased_flags & DSM_DECLARED ? DSM_GET(*word) : *word;
}

void word_store(uint64_t *word, uint64_t value)
{
    if (leased_flags & DSM_DECLARED)
        DSM_SET(*word, value);
    else
        *word = value;
}

uint64_t word_read(const uint64_t *word, unsigned flags)
{
    uint64_t value = 0;
    DSM_TX(leased_flags | DSM_READONLY | flags)
        value = word_load(word);
    return value;
}

void add_one(void)
{
    DSM_TX(leased_flags)
        word_store(leased_word, word_load(leased_word) + 1);
    steps_made++;
}

uint64_t leased_key(void)
{
    return (uintptr_t)leased_word;
}

void add_one_under_lock(void)
{
    CHECK_OK(dsm_lock(leased_key()));
    ++*leased_word;
    CHECK_OK(dsm_unlock(leased_key()));
    steps_made++;
}

void earn(const char *counter_name, void (*step)(void))
{
    for (unsigned steps = 0, in_a_row = 0; in_a_row < STEPS_IN_A_ROW; steps++) {
        CHECK_LE(steps, STEPS_MAX);
        uint64_t before = counter(counter_name);
        step();
        in_a_row = counter(counter_name) > before ? in_a_row + 1 : 0;
    }
}

void step_leased(void (*step)(void))
{
    uint64_t before = counter("lease.commits");
    step();
    CHECK_EQ(counter("lease.commits") - before, 1);
}

void stop_own_node(void)
{
    wait_until_others_block();
    process_stop(own_node());
}

void stop_nodes(void)
{
    wait_until_others_block();
    struct processes nodes = processes_of_nodes();
    for (size_t i = 0; i < nodes.count; i++)
        process_stop(nodes.pids[i]);
}

void resume_nodes(void)
{
    wait_until_others_block();
    struct processes nodes = processes_of_nodes();
    for (size_t i = 0; i < nodes.count; i++)
        CHECK_OK(kill(nodes.pids[i], SIGCONT));
}
