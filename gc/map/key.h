/* A map's keys: strings of any bytes, in the order of memcmp with a prefix first. */
#ifndef GC_MAP_KEY_H
#define GC_MAP_KEY_H

#include "dsm/base/basics.h"

#include <endian.h>
#include <string.h>

struct key {
    const uint8_t *bytes; /* never NULL */
    size_t size;
};

static inline int key_compare(struct key a, struct key b)
{
    int order = memcmp(a.bytes, b.bytes, min_u64(a.size, b.size));
    return order ? order : (a.size > b.size) - (a.size < b.size);
}

static inline uint64_t big_endian_word_at(const uint8_t *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, WORD);
    return be64toh(word);
}

/* The 8 bytes from `at` on, padded with zeros, as a number. Of two keys that agree before `at`, the
 * one with the lesser head is the lesser. */
static inline uint64_t key_head(struct key key, size_t at)
{
    if (at + WORD <= key.size)
        return big_endian_word_at(key.bytes + at);
    if (at < key.size && key.size >= WORD)
        return big_endian_word_at(key.bytes + key.size - WORD) << 8 * (at + WORD - key.size);
    uint64_t head = 0;
    for (size_t i = at; i < key.size; i++)
        head |= (uint64_t)key.bytes[i] << 8 * (at + WORD - 1 - i);
    return head;
}

/* How many bytes both start with, up to `most`. */
static inline size_t key_common_size(struct key a, struct key b, size_t most)
{
    most = min_u64(most, min_u64(a.size, b.size));
    for (size_t at = 0; at < most; at += WORD) {
        uint64_t difference = key_head(a, at) ^ key_head(b, at);
        if (difference)
            return min_u64(most, at + (size_t)__builtin_clzll(difference) / 8);
    }
    return most;
}

#endif
