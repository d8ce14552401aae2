/* Two versions of a program in one: the first stores accounts, and the second has changed their
 * struct. Run: dsmrun --heap store ./changed_struct old; dsmrun --heap store ./changed_struct */
#include "example.h"

#include <string.h>

static void run_old_version(void)
{
    struct account {
        int euros;
    };
    static const char *const names[] = {"ada", "a name that is too long to lie in a leaf"};
    DSM_TX(0) {
        dsm_map *accounts = must(dsm_map_new());
        for (int i = 0; i < 2; i++) {
            struct account *account = must(dsm_new(DSM_TYPE(struct account), 1));
            account->euros = i + 1;
            check(dsm_map_put(accounts, names[i], strlen(names[i]), account));
        }
        check(dsm_bind("/accounts", accounts));
    }
}

struct old_account {
    int euros;
};

struct account {
    long cents;
    struct account *heir;
};

static void convert(void *to, const void *from, size_t from_size)
{
    if (from_size == sizeof(struct old_account))
        ((struct account *)to)->cents = 100L * ((const struct old_account *)from)->euros;
    else
        dsm_abort(); /* some other version made this heap */
}

static int print(const void *name, size_t size, void *object, void *out)
{
    const struct account *account = object;
    return fprintf(out, "%.*s: %ld\n", (int)size, (const char *)name, account->cents) < 0;
}

int main(int argc, char **argv)
{
    check(dsm_init());
    if (argc > 1 && strcmp(argv[1], "old") == 0) {
        run_old_version();
    } else {
        check(DSM_MIGRATE(convert, struct account, heir) ? DSM_OK : DSM_ETYPE);
        if (dsm_rank() == 0)
            check(dsm_map_visit(must(dsm_lookup("/accounts")), "", 0, print, stdout));
    }
    check(dsm_finalize());
    return 0;
}
