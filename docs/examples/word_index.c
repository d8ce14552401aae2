/* A word index that outlives the job: each run adds some files to it, or looks words up.
 *
 * Run: dsmrun -n 4 --heap store ./word_index add FILE...
 *      dsmrun --heap store ./word_index find WORD...
 *      dsmrun --heap store ./word_index drop FILE...
 *
 * A word is a run of ASCII letters, in either case. */
#include "example.h"

#include <ctype.h>
#include <stdbool.h>
#include <string.h>

enum { BUCKETS = 4096, WORD_MAX = 63 };

struct posting {
    struct posting *next;
    char *file;
    size_t count;
};

struct word {
    struct word *next;
    struct posting *postings; /* the newest first */
    char text[WORD_MAX + 1];
};

static struct word **place_of(struct word **buckets, const char *text)
{
    size_t hash = 0;
    for (const char *letter = text; *letter; letter++)
        hash = hash * 31 + (unsigned char)*letter;
    struct word **place = &buckets[hash % BUCKETS];
    while (*place && strcmp((*place)->text, text) != 0)
        place = &(*place)->next;
    return place;
}

/* A longer word is cut short. */
static bool read_word(FILE *in, char text[WORD_MAX + 1])
{
    size_t length = 0;
    for (int letter; (letter = getc(in)) != EOF && (isalpha(letter) || length == 0);)
        if (isalpha(letter) && length < WORD_MAX)
            text[length++] = (char)tolower(letter);
    text[length] = '\0';
    return length > 0;
}

static void count_word(struct word **buckets, const char *text, char *file)
{
    struct word **place = place_of(buckets, text);
    if (!*place) {
        *place = must(dsm_new(DSM_TYPE(struct word, next, postings), 1));
        memcpy((*place)->text, text, strlen(text));
    }
    struct word *word = *place;
    if (!word->postings || word->postings->file != file) {
        struct posting *posting = must(dsm_new(DSM_TYPE(struct posting, next, file), 1));
        *posting = (struct posting){word->postings, file, 0};
        word->postings = posting;
    }
    word->postings->count++;
}

/* What this unlinks is left to the collector. */
static void drop(struct word **buckets, const char *path)
{
    for (size_t i = 0; i < BUCKETS; i++) {
        for (struct word **word = &buckets[i]; *word;) {
            struct posting **posting = &(*word)->postings;
            while (*posting && strcmp((*posting)->file, path) != 0)
                posting = &(*posting)->next;
            if (*posting)
                *posting = (*posting)->next;
            if ((*word)->postings)
                word = &(*word)->next;
            else
                *word = (*word)->next;
        }
    }
}

/* One transaction, so even after a crash a file is in the index whole or not at all. Reading the
 * file again on a retry does no harm. */
static void add(struct word **buckets, const char *path)
{
    FILE *in = fopen(path, "r");
    if (in) {
        DSM_TX(0) {
            drop(buckets, path);
            char *file = memcpy(must(dsm_alloc(strlen(path) + 1)), path, strlen(path) + 1);
            rewind(in);
            for (char text[WORD_MAX + 1]; read_word(in, text);)
                count_word(buckets, text, file);
            if (ferror(in))
                break;
        }
    }
    if (!in || ferror(in)) {
        fprintf(stderr, "word_index: cannot read %s: %s\n", path, strerror(errno));
        exit(1);
    }
    fclose(in);
}

/* A read-only transaction runs once, so it may print. */
static void find(struct word **buckets, const char *typed)
{
    char text[WORD_MAX + 1] = "";
    for (size_t i = 0; i < WORD_MAX && typed[i]; i++)
        text[i] = (char)tolower((unsigned char)typed[i]);
    DSM_TX(DSM_READONLY) {
        const struct word *word = *place_of(buckets, text);
        for (const struct posting *at = word ? word->postings : NULL; at; at = at->next)
            printf("%s %zu %s\n", text, at->count, at->file);
    }
}

int main(int argc, char **argv)
{
    const char *verb = argc > 2 ? argv[1] : "";
    if (strcmp(verb, "add") != 0 && strcmp(verb, "find") != 0 && strcmp(verb, "drop") != 0) {
        fputs("usage: word_index add FILE... | find WORD... | drop FILE...\n", stderr);
        return 2;
    }
    check(dsm_init());
    DSM_TX(0) {
        if (!dsm_lookup("/words"))
            check(dsm_bind("/words", must(dsm_new_refs(BUCKETS))));
    }
    struct word **buckets = must(dsm_lookup("/words"));
    for (int i = 2 + dsm_rank(); i < argc; i += dsm_size()) {
        if (strcmp(verb, "add") == 0) {
            add(buckets, argv[i]);
        } else if (strcmp(verb, "find") == 0) {
            find(buckets, argv[i]);
        } else {
            DSM_TX(0)
                drop(buckets, argv[i]);
        }
    }
    check(dsm_finalize());
    return 0;
}
