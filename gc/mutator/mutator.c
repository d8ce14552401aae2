#include "gc/mutator/mutator.h"

#include "gc/mutator/fresh.h"
#include "gc/mutator/names.h"
#include "gc/mutator/obsolete.h"
#include "gc/mutator/outdated.h"
#include "gc/mutator/pins.h"
#include "gc/mutator/pools.h"
#include "gc/mutator/references.h"
#include "gc/mutator/unnumbered.h"
#include "gc/mutator/warnings.h"
#include "net/base/descriptor.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <sys/mman.h>

struct heap heap;

int mutator_join(void)
{
    heap = heap_of(&rank.store);
    int result = fresh_create();
    return result == DSM_OK ? unnumbered_create() : result;
}

void mutator_leave(void)
{
    obsolete_forget();
    outdated_forget();
    warnings_forget();
    pins_destroy();
    references_destroy();
    pools_destroy();
    unnumbered_destroy();
    fresh_destroy();
}

void mutator_write(struct commit *commit)
{
    fresh_write(commit);
    references_write(commit);
}

void mutator_draft(struct draft *draft)
{
    references_draft(draft);
    fresh_draft(draft);
}

void mutator_finish(bool committed)
{
    if (changes.is_pending)
        unnumbered_add_fresh();
    pins_finish(committed);
    references_forget();
    pools_finish(committed);
    fresh_forget();
}

void mutator_roots(void (*keep)(uint64_t offset))
{
    if (atomic_load(&heap.local->wants_blocks_back))
        pools_give_back();
    pins_roots(keep);
    names_roots(keep);
    fresh_roots(keep);
    obsolete_roots(keep);
}

uint64_t mutator_object_at(const void *address)
{
    return references_resolve_latest((uintptr_t)address);
}

static bool is_on_stack(uint64_t address)
{
    pthread_attr_t attributes;
    void *start = NULL;
    size_t size = 0;
    descriptor_guard_begin();
    int failure = pthread_getattr_np(pthread_self(), &attributes);
    descriptor_guard_end();
    if (failure)
        return false;
    pthread_attr_getstack(&attributes, &start, &size);
    pthread_attr_destroy(&attributes);
    return address - (uintptr_t)start < size;
}

static bool is_mapped(uint64_t address)
{
    unsigned char is_resident;
    return mincore((void *)(address - within_page(address)), 1, &is_resident) == 0 ||
           errno != ENOMEM;
}

const char *mutator_describe_stray(uint64_t address)
{
    uint64_t offset = offset_of_address((const void *)address);
    Dl_info module;
    if (in_heap(offset) && references_is_old_copy(references_resolve(address)))
        return MOVED_OBJECT;
    if (in_heap(offset) && references_is_replaced(references_resolve(address)))
        return "an object that DSM_MIGRATE has replaced since this program obtained it";
    if (in_heap(offset))
        return heap_locate(&heap, offset).taken ? "an address just outside an object"
                                                : "an address that was freed or never allocated";
    if (!is_mapped(address))
        return "a number that is no address in this process";
    if (is_on_stack(address))
        return "a stack address";
    if (dladdr((const void *)address, &module))
        return "the address of a global or a constant";
    return "an address from malloc, or other private memory";
}
