#include "tests/stored/ledger.h"

#include "tests/support/check.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

struct ledger *ledger_open(const char *path)
{
    int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    CHECK(fd >= 0);
    CHECK_OK(ftruncate(fd, sizeof(struct ledger)));
    void *ledger = mmap(NULL, sizeof(struct ledger), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(ledger != MAP_FAILED);
    close(fd);
    return ledger;
}

void ledger_close(struct ledger *ledger)
{
    CHECK_OK(munmap(ledger, sizeof *ledger));
}
