/* Private work, then a transaction that reads a price from a table that all ranks share, puts a new
 * item with that price at the end of the rank's own queue, and drops the oldest. */
#include "bench/txdsm/job.h"
#include "bench/workloads/work.h"

#include <stdlib.h>

enum { PRICES = 2048, QUEUE_ITEMS = 1000, STALE_ROOTS_MAX = 16 };

struct item {
    struct item *next;
    uint64_t number;
    uint64_t price;
};

struct queue {
    struct item *first;
    struct item *last;
};

static uint64_t *prices;
static struct queue *queue;
static uint64_t last_number;

static size_t product_of(uint64_t number)
{
    return scramble(number) % PRICES;
}

static struct item *new_item(uint64_t price)
{
    struct item *item = must_have(dsm_new(DSM_TYPE(struct item, next), 1));
    *item = (struct item){NULL, last_number, price};
    return item;
}

/* The dropped item is unlinked, or one stale address of it would keep all later ones. */
static void replace_plain(void)
{
    last_number++;
    DSM_TX(0) {
        struct item *oldest = queue->first;
        queue->last->next = new_item(prices[product_of(last_number)]);
        *queue = (struct queue){oldest->next, queue->last->next};
        oldest->next = NULL;
    }
}

static void replace_declared(void)
{
    last_number++;
    DSM_TX(DSM_DECLARED) {
        struct item *oldest = DSM_GET(queue->first);
        struct item *last = DSM_GET(queue->last);
        struct item *item = new_item(DSM_GET(prices[product_of(last_number)]));
        DSM_SET(last->next, item);
        DSM_SET(queue->last, item);
        DSM_SET(queue->first, DSM_GET(oldest->next));
        DSM_SET(oldest->next, NULL);
    }
}

static void set_up(void)
{
    if (dsm_rank() == 0) {
        prices = must_have(dsm_alloc(PRICES * sizeof *prices));
        for (size_t i = 0; i < PRICES; i++)
            prices[i] = scramble(i + 1);
    }
    must(dsm_broadcast((void *)&prices, sizeof prices, 0));
    DSM_TX(0) {
        queue = must_have(dsm_new(DSM_TYPE(struct queue, first, last), 1));
        struct item **end = &queue->first;
        for (last_number = 0; last_number++ < QUEUE_ITEMS; end = &queue->last->next)
            queue->last = *end = new_item(prices[product_of(last_number)]);
        must(dsm_bind(path_of_rank(dsm_rank()), queue));
    }
    last_number = QUEUE_ITEMS;
}

static void check_queue(int rank, uint64_t replaced)
{
    DSM_TX(DSM_READONLY) {
        const struct queue *other = must_have(dsm_lookup(path_of_rank(rank)));
        const struct item *item = other->first;
        for (uint64_t number = replaced + 1; number <= replaced + QUEUE_ITEMS; number++) {
            CHECK_ANSWER(item && item->number == number &&
                             item->price == scramble(product_of(number) + 1),
                         "rank %d's queue lacks an item", rank);
            item = item->next;
        }
        CHECK_ANSWER(!item, "rank %d's queue is too long", rank);
    }
}

static double count_live_objects(void)
{
    team_barrier();
    if (dsm_rank() == 0)
        must(dsm_gc_collect());
    team_barrier();
    return counter("heap.objects");
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    uint64_t steps = work_setting();
    double duration_s = setting_seconds(1);
    bool is_declared = setting_is("access", "plain", "declared");
    team_start();
    set_up();
    double live = count_live_objects();
    struct meter meter = meter_start();
    uint64_t made = work_measure(steps, duration_s, is_declared ? replace_declared : replace_plain);
    meter_report(meter, "operation", team_sum((double)made));
    uint64_t *replaced = team_gather(&made, sizeof made);
    check_queue(next_rank(), replaced[next_rank()]);
    free(replaced);
    double left = count_live_objects();
    CHECK_ANSWER(left >= live && left <= live + STALE_ROOTS_MAX * dsm_size(),
                 "%.0f objects are left, not %.0f", left, live);
    team_finish();
    return 0;
}
