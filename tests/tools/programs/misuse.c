/* Mistakes for --check to catch, and one scene with none. Each prints the address that it is about
 * to misuse. The victim shares its page with objects that the program may touch, and does. */
#include <err.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <txdsm.h>
#include <unistd.h>

enum { LARGE_BYTES = 1 << 20, TEXTS = 48, TEXT_BYTES = 415, THREADS = 3 };

struct cell {
    struct cell *next;
    long value;
};

static const char *scene;
static void **hideout; /* from malloc, where the collector does not look */
static struct cell *neighbour;

static bool is(const char *name)
{
    return strcmp(scene, name) == 0;
}

static void *must(void *object)
{
    if (!object)
        errx(1, "%s", dsm_last_error());
    return object;
}

static struct cell *new_cell(void)
{
    return must(dsm_new(DSM_TYPE(struct cell, next), 1));
}

static void misuse(struct cell *victim, const char *deed)
{
    volatile long *value = &victim->value;
    printf("%p\n", (void *)value);
    fflush(stdout);
    if (strcmp(deed, "store") == 0)
        *value = 1;
    else if (strcmp(deed, "get") == 0)
        printf("%ld\n", DSM_GET(victim->value));
    else if (strcmp(deed, "set") == 0)
        DSM_SET(victim->value, 1);
    else if (strcmp(deed, "write") == 0)
        printf("%zd\n", write(open("/dev/null", O_WRONLY), &victim->value, 1));
    else
        printf("%ld\n", *value);
}

static void forget_to_declare(const char *deed)
{
    struct cell *victim = new_cell();
    victim->value = 7;
    DSM_TX(DSM_DECLARED) {
        if (is("beside-fresh"))
            new_cell()->value = DSM_GET(victim->value);
        misuse(victim, deed);
    }
}

static __attribute__((noinline)) void hide_victim(void)
{
    neighbour = new_cell();
    *hideout = is("large") ? must(dsm_alloc(LARGE_BYTES)) : new_cell();
    ((struct cell *)*hideout)->value = 7;
}

static __attribute__((noinline)) void wipe_stack(void)
{
    char below[1 << 16];
    explicit_bzero(below, sizeof below);
}

/* The last rank collects, and rank 0 then allocates enough to use the slot again. */
static void use_after_collection(const char *deed)
{
    hideout = must(malloc(sizeof *hideout));
    if (dsm_rank() == 0)
        hide_victim();
    wipe_stack();
    dsm_barrier();
    if (dsm_rank() == dsm_size() - 1)
        dsm_gc_collect();
    if (dsm_size() > 1)
        dsm_barrier();
    if (dsm_rank() != 0)
        return;
    for (int i = 0; is("reused") && i < 3000; i++)
        neighbour = new_cell();
    if (is("large"))
        neighbour = must(dsm_alloc(LARGE_BYTES));
    *(volatile long *)&neighbour->value += 1;
    misuse(*hideout, deed);
}

/* They nearly fill their slots, and are long enough for the widest loops. */
static size_t length_of(size_t index)
{
    return TEXT_BYTES - index % 5;
}

static void check_text(const char *text, size_t length)
{
    char copy[TEXT_BYTES + 1];
    if (strlen(text) != length || strchr(text, 'y') || strrchr(text, 'y') ||
        memrchr(text, 'y', length) || strcmp(memcpy(copy, text, length + 1), text) != 0)
        errx(1, "the text of %zu bytes is wrong", length);
}

static char *new_text(size_t length)
{
    return memset(must(dsm_alloc(length + 1)), 'x', length);
}

static void *read_texts(void *texts)
{
    for (size_t i = 0; i < TEXTS; i += 4)
        check_text(((char **)texts)[i], length_of(i));
    return NULL;
}

/* libc reads past these texts into neighbours that were collected, or must be declared. */
static void do_no_wrong(void)
{
    char **texts = must(dsm_new_refs(TEXTS));
    for (size_t i = 0; i < TEXTS; i++) {
        DSM_TX(DSM_DECLARED) {
            char *text = new_text(length_of(i));
            check_text(text, length_of(i));
            DSM_SET(texts[i], i % 4 ? NULL : text);
        }
    }
    dsm_gc_collect();
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        pthread_create(&threads[i], NULL, read_texts, texts);
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    if (write(open("/dev/null", O_WRONLY), texts[8], 8) != 8)
        err(1, "write");
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    dsm_barrier();
    read_texts(texts);
}

int main(int argc, char **argv)
{
    if (argc != 3)
        errx(2, "usage: misuse declared|beside-fresh|small|reused|large|innocent "
                "load|store|get|set|write");
    scene = argv[1];
    if (dsm_init() != DSM_OK)
        errx(1, "%s", dsm_last_error());
    if (is("innocent"))
        do_no_wrong();
    else if (is("declared") || is("beside-fresh"))
        forget_to_declare(argv[2]);
    else
        use_after_collection(argv[2]);
    return dsm_finalize();
}
