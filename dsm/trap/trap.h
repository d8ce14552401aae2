/* Guards on a rank's view: which pages the program may touch without a fault. */
#ifndef DSM_TRAP_TRAP_H
#define DSM_TRAP_TRAP_H

#include "dsm/base/error.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum access { ACCESS_NONE, ACCESS_READ, ACCESS_WRITE };

struct trap;

struct trap_backend {
    const char *name;
    /* Guards the mapping, which starts with no access at all. Failures go through fail(). */
    int (*attach)(struct trap *trap);
    /* Changes whole pages whose access is at most `from`. Those that it opens have their bytes in
     * the file. Returns false, perhaps half way, if the process is short of mappings. */
    bool (*set)(struct trap *trap, uint64_t offset, uint64_t size, enum access from,
                enum access to);
    /* Maps the view again where trap_try_map_other had replaced it. The pages go straight to that
     * access, at which system calls can use them. Returns as `set` does. */
    bool (*remap)(struct trap *trap, uint64_t offset, uint64_t size, enum access access);

    /* The rest are NULL in a back end that has no use for them. */

    /* Closes pages and frees the mappings that their guards took. Returns as `set` does, and always
     * true for the whole view. */
    bool (*reset)(struct trap *trap, uint64_t offset, uint64_t size);
    /* Makes pages that all have `access` usable by system calls, even after the kernel has
     * reclaimed them, until the next reset. Returns as `set` does. */
    bool (*expose)(struct trap *trap, uint64_t offset, uint64_t size, enum access access);
    /* The first of these pages trapped though they all have `access`: the kernel reclaimed it, or
     * another thread has opened it since. The others may be mapped again too. */
    void (*restore)(struct trap *trap, uint64_t offset, uint64_t size, enum access access);

    /* So each `remap` leaves a mapping of its own, until a larger one replaces it. */
    bool mappings_never_merge;
};

struct trap {
    const struct trap_backend *backend;
    uintptr_t base;
    uint64_t size;
    uint32_t page_shift;
    int file; /* whose bytes it shows, from file_offset on */
    uint64_t file_offset;

    int fd;
    /* Opening for reading lets writes through for a moment, so the caller needs a shadow. */
    bool read_open_leaks;
    uint64_t changes_max;  /* by mprotect, from a view that is one mapping */
    uint64_t changes_left; /* before the kernel may run short of mappings */
    uint64_t *exposed;     /* under userfaultfd, a bit for each page that mprotect guards instead */
    uint64_t exposed_end;  /* no page from this one on has the bit */
    uint8_t *touch_log;    /* shared with the kernel module, or NULL */
    uint64_t touch_log_bytes;
    uint32_t runs_queued;
    bool batching;
};

extern const struct trap_backend trap_kmod;
extern const struct trap_backend trap_uffd;
extern const struct trap_backend trap_mprotect;

/* Maps `size` bytes of a file at `base`, under the named back end or, for "auto", the first that
 * works. `description` gets its name, and why it is not the first. */
int trap_open(struct trap *trap, const char *backend, uintptr_t base, uint64_t size, int file,
              uint64_t file_offset, char *description, size_t description_size);
void trap_close(struct trap *trap);

/* Replaces closed pages by another part of the file, with no access. The back end then leaves them
 * alone, and trap_try_protect_uncounted guards them. Returns as `set` does. */
bool trap_try_map_other(const struct trap *trap, uint64_t offset, uint64_t size, uint64_t in_file);
/* For back ends: maps the view's own part of the file, likewise. */
bool trap_try_map_view(struct trap *trap, uint64_t offset, uint64_t size, enum access access);

/* For back ends: mprotect, which returns false if the process is short of mappings. Only the second
 * counts against changes_left. */
bool trap_try_protect_uncounted(const struct trap *trap, uint64_t offset, uint64_t size,
                                enum access access);
bool trap_try_protect(struct trap *trap, uint64_t offset, uint64_t size, enum access access);

static inline uint64_t trap_exposed_bytes(const struct trap *trap)
{
    return ((trap->size >> trap->page_shift) / 64 + 1) * sizeof *trap->exposed;
}

static inline bool trap_try_set(struct trap *trap, uint64_t offset, uint64_t size, enum access from,
                                enum access to)
{
    ASSERT(offset + size <= trap->size && (offset | size) % (1U << trap->page_shift) == 0);
    return trap->backend->set(trap, offset, size, from, to);
}

#endif
