/* A planted bug: linked with --wrap, this makes a collector take the present for its horizon. */
#include "gc/collector/collector.h"
#include "gc/collector/service.h"

__typeof__(collector_message) __real_collector_message, __wrap_collector_message;

bool __wrap_collector_message(void *service, uint32_t peer, uint32_t kind, const uint64_t *words,
                              size_t count)
{
    const uint64_t present[] = {collector_progress(service).seq, kind == GC_HORIZON ? words[1] : 0};
    return __real_collector_message(service, peer, kind, kind == GC_HORIZON ? present : words,
                                    count);
}
