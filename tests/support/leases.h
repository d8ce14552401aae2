/* Getting leases, and keeping commits pending; see docs/leases.md. */
#ifndef TESTS_SUPPORT_LEASES_H
#define TESTS_SUPPORT_LEASES_H

#include "tests/support/processes.h"

/* What the steps below work on, and the flags of their transactions: 0 or DSM_DECLARED. */
extern uint64_t *leased_word;
extern unsigned leased_flags;

/* Under the kernel module only declared transactions use leases. */
bool plain_transactions_use_leases(void);
/* Sets leased_flags, and skips the case if such transactions get no leases in this job. */
void use_leases(unsigned flags);
/* A page that `owner` allocates becomes every rank's leased_word. It includes a barrier. */
void share_leased_word(unsigned owner);
/* Inside a transaction with leased_flags. */
uint64_t word_load(const uint64_t *word);
void word_store(uint64_t *word, uint64_t value);
/* In a read-only transaction with those flags too. */
uint64_t word_read(const uint64_t *word, unsigned flags);

/* Steps. Each adds 1 to leased_word in one commit, and to `steps_made`. */
extern uint64_t steps_made;
void add_one(void);
/* With a plain store, under the lock whose key is the word's address. */
void add_one_under_lock(void);
uint64_t leased_key(void);

/* Repeats a step until it has been leased many times in a row, by that counter. */
void earn(const char *counter_name, void (*step)(void));
/* The step makes exactly one commit under leases. */
void step_leased(void (*step)(void));

/* A node that is stopped flushes nothing, so commits stay pending until a rank needs them. */
void stop_own_node(void);
void stop_nodes(void);
/* Once every other rank has either finished what it does or waits for a node. */
void resume_nodes(void);

#endif
