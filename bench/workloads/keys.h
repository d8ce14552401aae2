/* An ordered map from text keys to numbers, on one rank. Each operation is a transaction. */
#ifndef BENCH_WORKLOADS_KEYS_H
#define BENCH_WORKLOADS_KEYS_H

#include <stddef.h>
#include <stdint.h>

enum { KEY_BYTES = 16 };

struct key_store {
    /* Gives the key a new value, whether it has one or not. */
    void (*put)(const char *key, uint64_t value);
    /* Reads the value of a key that is present, and changes it. */
    void (*add)(const char *key, uint64_t amount);
    uint64_t (*get)(const char *key);
    /* Folds the values of up to `count` keys from `first` on, in order, from 0. */
    uint64_t (*scan)(const char *first, size_t count);
};

static inline uint64_t keys_fold(uint64_t sum, uint64_t value)
{
    return sum * 3 + value;
}

/* Reads the settings, and starts the team. */
void keys_start(void);
/* Fills the empty store in random order, and measures each operation against a private array. */
void keys_measure(const struct key_store *store);

#endif
