/* The traffic of collecting a ring that changes node at every reference, against that of fetching
 * its pages, which is what a trace by fetches would do. Run it with one rank a node. */
#include "bench/txdsm/job.h"

struct hop {
    struct hop *next;
    uint64_t number;
};

static size_t length;

/* Live data lies between the ring's objects, `spacing` to each. */
static __attribute__((noinline)) void build(size_t spacing)
{
    if (dsm_rank() == 0)
        must(dsm_bind("/bench/ring", must_have(dsm_new_refs(length))));
    team_barrier();
    struct hop **hops = must_have(dsm_lookup("/bench/ring"));
    DSM_TX(DSM_IRREVOCABLE) {
        struct hop *others = must_have(dsm_new(DSM_TYPE(struct hop, next), 1));
        must(dsm_pin(others));
        for (size_t i = (size_t)dsm_rank(); i < length; i += (size_t)dsm_size()) {
            hops[i] = must_have(dsm_new(DSM_TYPE(struct hop, next), 1));
            for (size_t j = 1; j < spacing; j++)
                others = others->next = must_have(dsm_new(DSM_TYPE(struct hop, next), 1));
        }
    }
    team_barrier();
    DSM_TX(DSM_IRREVOCABLE) {
        for (size_t i = (size_t)dsm_rank(); i < length; i += (size_t)dsm_size())
            *hops[i] = (struct hop){hops[(i + 1) % length], i};
    }
    team_barrier();
    if (dsm_rank() == 0)
        must(dsm_bind("/bench/ring", hops[0]));
}

static __attribute__((noinline)) void walk(void)
{
    DSM_TX(DSM_READONLY) {
        const struct hop *hop = dsm_lookup("/bench/ring");
        for (size_t i = 0; i < length; i++, hop = hop->next)
            CHECK_ANSWER(hop->number == i, "the ring is out of order");
    }
}

static void collect(void)
{
    scrub_stack();
    must(dsm_gc_collect());
}

static void measure(void)
{
    collect();
    double bytes = counter("net.bytes"), start_s = now_s();
    walk();
    report("fetching_ms", (now_s() - start_s) * 1e3);
    report("fetching_bytes", counter("net.bytes") - bytes);
    double freed = counter("gc.freed_global"), sent = counter("gc.trace_sent");
    bytes = counter("net.bytes");
    start_s = now_s();
    must(dsm_unbind("/bench/ring"));
    collect();
    report("collecting_ms", (now_s() - start_s) * 1e3);
    report("collecting_bytes", counter("net.bytes") - bytes);
    report("trace_messages", counter("gc.trace_sent") - sent);
    CHECK_ANSWER(counter("gc.freed_global") - freed == (double)length, "the ring was not freed");
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    length = setting_count("references", 1000, 2, 1 << 24);
    size_t spacing = setting_count("spacing", 1, 1, 1 << 16);
    team_start();
    build(spacing);
    scrub_stack();
    team_barrier();
    if (dsm_rank() == 0)
        measure();
    team_finish();
    return 0;
}
