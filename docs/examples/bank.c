/* The program of docs/tutorial.md. Every rank moves money between the same accounts, and leaves a
 * receipt for its last transfer.
 *
 * Run: dsmrun -n 4 ./bank [TRANSFERS] */
#include "example.h"

enum { ACCOUNTS = 8, OPENING_BALANCE = 100 };

struct account {
    long balance;
};

struct receipt {
    struct account *from;
    struct account *to;
};

struct bank {
    struct account *accounts[ACCOUNTS];
    struct receipt *last;
    long transfers;
};

static struct bank *open_bank(void)
{
    struct bank *bank = NULL;
    DSM_TX(0) {
        bank = dsm_lookup("/bank");
        if (!bank) {
            bank = must(dsm_new(DSM_TYPE(struct bank, accounts, last), 1));
            for (int i = 0; i < ACCOUNTS; i++) {
                bank->accounts[i] = must(dsm_new(DSM_TYPE(struct account), 1));
                bank->accounts[i]->balance = OPENING_BALANCE;
            }
            check(dsm_bind("/bank", bank));
        }
    }
    return bank;
}

static void transfer(struct bank *bank, int from, int to)
{
    DSM_TX(0) {
        struct receipt *receipt = must(dsm_new(DSM_TYPE(struct receipt, from, to), 1));
        receipt->from = bank->accounts[from];
        receipt->to = bank->accounts[to];
        receipt->from->balance--;
        receipt->to->balance++;
        bank->last = receipt; /* the one before is garbage now */
        bank->transfers++;
    }
}

static void report(const struct bank *bank)
{
    DSM_TX(DSM_READONLY) {
        long total = 0;
        for (int i = 0; i < ACCOUNTS; i++)
            total += bank->accounts[i]->balance;
        printf("%ld transfers, and the bank holds %ld\n", bank->transfers, total);
    }
}

int main(int argc, char **argv)
{
    size_t transfers = argc > 1 ? number_argument(argv[1], 0, SIZE_MAX) : 100;
    check(dsm_init());
    struct bank *bank = open_bank();
    unsigned seed = (unsigned)dsm_rank();
    for (size_t i = 0; i < transfers; i++)
        transfer(bank, rand_r(&seed) % ACCOUNTS, rand_r(&seed) % ACCOUNTS);
    check(dsm_barrier());
    if (dsm_rank() == 0)
        report(bank);
    check(dsm_finalize());
    return 0;
}
