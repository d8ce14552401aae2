/* A program for a debugger. Rank 0 builds a list that spans pages; the last rank, which has touched
 * none of them, calls `look` and then does what its argument says. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <txdsm.h>
#include <unistd.h>

struct link {
    struct link *next;
    char *text;
    struct word *word;
    char padding[200000];
    long value;
};

struct word {
    void *tag;
    char text[];
};

/* Debuggers must not take it for the runtime's variable of that name. */
int rank, guards, arrays;
static volatile int is_held = 1;

static void build_list(void)
{
    DSM_TX(0) {
        struct link *head = NULL;
        for (long value = 33; value > 0; value -= 11) {
            struct link *link = dsm_new(DSM_TYPE(struct link, next, text, word), 1);
            link->next = head;
            link->value = value;
            link->text = dsm_alloc(16);
            snprintf(link->text, 16, "link %ld", value);
            link->word = dsm_new_flex(DSM_TYPE_WITH(DSM_MIXED, struct word, tag), NULL, 50000);
            link->word->tag = (void *)value;
            memcpy(link->word->text, "first", sizeof "first");
            link->word->text[49999] = 1;
            head = link;
        }
        dsm_bind("/list", head);
    }
    dsm_gc_collect();
}

static long look(struct link *list)
{
    long sum = list->value;
    sum += list->next->value;
    list->next->next->value += sum;
    return list->next->next->value;
}

static long first_of(const long *array)
{
    return array[0];
}

/* The second store traps on a page that the first has mapped, but left closed. */
static void use_array(void)
{
    enum { COUNT = 100000 };
    long *array = dsm_alloc_all(COUNT * sizeof *array);
    if (rank == 0)
        array[0] = 5;
    dsm_barrier();
    if (rank != 0) {
        array[COUNT - 1] = 1;
        array[COUNT - 9000] = 1;
        printf("first %ld\n", first_of(array));
    }
}

static long descend(long depth) /* NOLINT(misc-no-recursion): it is meant to overflow */
{
    return depth < 0 ? 0 : descend(depth + 1) + 1;
}

static void on_crash(int number)
{
    _exit(number);
}

static long misbehave(const char *how, const struct link *list)
{
    if (strcmp(how, "handled") == 0)
        signal(SIGSEGV, on_crash);
    if (strcmp(how, "null") == 0 || strcmp(how, "handled") == 0)
        return list->next->next->next->value;
    if (strcmp(how, "stray") == 0)
        return list[4000].value;
    if (strcmp(how, "overflow") == 0)
        return descend(0);
    if (strcmp(how, "overrun") == 0) {
        char *block = malloc(strlen(how));
        block[strlen(how)] = '\0';
        free(block);
    }
    return 0;
}

int main(int argc, char **argv)
{
    const char *how = argc > 1 ? argv[1] : "";
    if (dsm_init() != DSM_OK) {
        fprintf(stderr, "%s\n", dsm_last_error());
        return 1;
    }
    rank = dsm_rank();
    if (rank == 0)
        build_list();
    dsm_barrier();
    if (getenv("DEBUGGED_ARRAY"))
        use_array();
    if (rank == dsm_size() - 1) {
        struct link *list = dsm_lookup("/list");
        if (strcmp(how, "held") == 0) {
            printf("%d\n", getpid());
            fflush(stdout);
            while (is_held)
                usleep(1000);
        }
        long sum = look(list);
        printf("sum %ld\n", sum + misbehave(how, list));
        dsm_unbind("/list");
    }
    while (getenv("DEBUGGED_COLLECTS") && dsm_lookup("/list"))
        dsm_gc_collect();
    dsm_barrier();
    return dsm_finalize();
}
