/* Counts the words of some files in a stored heap, or with no file prints the counts so far.
 * Run: dsmrun -n 4 --heap store ./word_index FILE...; dsmrun --heap store ./word_index */
#include "example.h"
#include <err.h>
#include <string.h>

static int print(const void *word, size_t size, void *count, void *out)
{
    return fprintf(out, "%.*s %ld\n", (int)size, (const char *)word, *(long *)count) < 0;
}

int main(int argc, char **argv)
{
    check(dsm_init());
    dsm_map *map = NULL;
    DSM_TX(0)
        if (!(map = dsm_lookup("/words")))
            check(dsm_bind("/words", map = must(dsm_map_new())));
    for (int i = 1 + dsm_rank(); i < argc; i += dsm_size())
        DSM_TX(0) { /* so even after a crash a file is counted whole or not at all */
            FILE *in = fopen(argv[i], "r");
            char word[64];
            while (in && fscanf(in, "%*[^A-Za-z]") != EOF && fscanf(in, "%63[A-Za-z]", word) == 1) {
                long *n = dsm_map_get(map, word, strlen(word));
                if (!n)
                    check(dsm_map_put(map, word, strlen(word), n = must(dsm_alloc(sizeof *n))));
                ++*n;
            }
            if (!in || ferror(in) || fclose(in))
                err(1, "cannot read %s", argv[i]);
        }
    if (argc == 1 && dsm_rank() == 0)
        check(dsm_map_visit(map, "", 0, print, stdout));
    return dsm_finalize() != DSM_OK;
}
