/* Compacting a heap of which a random nine tenths are dead. The rest are a list in random order. */
#include "bench/txdsm/job.h"

#include <unistd.h>

struct link {
    struct link *next;
    uint64_t values[3];
};

enum { BATCH = 10000, WALKS = 5 };

static size_t live;

static __attribute__((noinline)) void build(void)
{
    const struct dsm_field next = {"next", offsetof(struct link, next), 1};
    const dsm_type *type =
        dsm_type_define("struct link", sizeof(struct link), &next, 1, DSM_MOVABLE);
    struct link **kept = must_have(dsm_new_refs(live));
    uint64_t random = random_seed(0);
    for (size_t count = 0; count < live;) {
        DSM_TX(DSM_IRREVOCABLE) {
            /* Until the list is whole they all stay, or their slots would be used again. */
            struct link **all = must_have(dsm_new_refs(BATCH + 1));
            all[BATCH] = dsm_lookup("/bench/all");
            must(dsm_bind("/bench/all", all));
            for (size_t i = 0; i < BATCH && count < live; i++) {
                all[i] = must_have(dsm_new(type, 1));
                if (random_below(&random, 10) > 0)
                    continue;
                size_t other = random_below(&random, (uint32_t)count + 1);
                kept[count++] = kept[other];
                kept[other] = all[i];
            }
        }
    }
    DSM_TX(DSM_IRREVOCABLE) {
        for (size_t i = 0; i < live; i++)
            *kept[i] = (struct link){i + 1 < live ? kept[i + 1] : NULL, {i}};
        must(dsm_bind("/bench/list", kept[0]));
        must(dsm_unbind("/bench/all"));
    }
}

static __attribute__((noinline)) double walk_ms(void)
{
    double times_s[WALKS];
    for (size_t i = 0; i < WALKS; i++) {
        double start_s = now_s();
        size_t count = 0;
        DSM_TX(DSM_READONLY) {
            for (const struct link *link = dsm_lookup("/bench/list"); link; link = link->next)
                CHECK_ANSWER(link->values[0] == count++, "the list is out of order");
        }
        CHECK_ANSWER(count == live, "the list has %zu links, not %zu", count, live);
        times_s[i] = now_s() - start_s;
    }
    return median(times_s, WALKS) * 1e3;
}

static double size_over_live(void)
{
    return counter("heap.pages") * (double)sysconf(_SC_PAGESIZE) / counter("heap.bytes");
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    live = setting_count("live", 100000, 1, 1 << 26);
    team_start();
    build();
    double before_ms = walk_ms();
    scrub_stack();
    must(dsm_gc_collect());
    report("size_before", size_over_live());
    double start_s = now_s();
    must(dsm_gc_compact());
    report("compaction_ms", (now_s() - start_s) * 1e3);
    report("size_after", size_over_live());
    report("longest_move_ms", counter("gc.move_ns_max") / 1e6);
    report("longest_step_ms", counter("gc.step_ns_max") / 1e6);
    report("walk_before_ms", before_ms);
    report("walk_after_ms", walk_ms());
    team_finish();
    return 0;
}
