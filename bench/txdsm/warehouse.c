#include "bench/txdsm/warehouse.h"

#include "bench/txdsm/job.h"

#include <stdio.h>
#include <stdlib.h>

enum { DISTRICTS = 10, CUSTOMERS_A_DISTRICT = 300, CUSTOMERS = DISTRICTS * CUSTOMERS_A_DISTRICT };
enum { ITEMS = 10000, LINES_MIN = 5, LINES_MAX = 15, QUANTITY_MAX = 10, PAYMENT_MAX = 500000 };
enum { FIRST_STOCK = 50, STOCK_MIN = 10, RESTOCK = 91 };
/* Percentages of the mix, whose rest asks for an order's status; and of orders that are undone. */
enum { NEW_ORDERS = 45, PAYMENTS = 43, DELIVERIES = 4, CANCELLATIONS = 1 };

struct order_line {
    uint32_t item;
    uint32_t supplier;
    int64_t quantity;
    int64_t amount;
};

struct order {
    struct order *next; /* that is not yet delivered */
    struct order_line *lines;
    int64_t number;
    uint32_t customer;
    uint32_t line_count;
};

struct district {
    struct order *oldest;
    struct order *newest;
    int64_t orders;
    int64_t deliveries;
    int64_t takings;
};

struct customer {
    struct order *last_order;
    int64_t balance;
    int64_t paid;
    int64_t received; /* the amount of its delivered orders */
};

struct stock {
    int64_t quantity;
    int64_t sold;
    int64_t orders;
    int64_t remote_orders;
};

/* Its references never change. */
struct warehouse {
    struct district *districts;
    struct customer *customers;
    struct stock *stock;
    int64_t *takings;
};

enum total { ORDERS, DELIVERED, LINES, REMOTE_LINES, SOLD, ORDERED, PAID, TAKEN, TOTALS };

struct clerk {
    uint32_t rank;
    uint32_t ranks;
    uint32_t remote_percent;
    uint64_t random;
    const dsm_type *order_type;
    int64_t *prices;
    int64_t totals[TOTALS]; /* of the transactions that it has committed */
    struct warehouse warehouses[];
};

#define ADD(lvalue, amount) DSM_SET(lvalue, DSM_GET(lvalue) + (amount))

static bool must_retry(void)
{
    int result = dsm_commit();
    must(result);
    return result == DSM_RETRY;
}

/* DSM_TYPE keeps its result in a variable, which simulated ranks would share. */
static const dsm_type *define(const char *name, size_t size, size_t leading_references)
{
    const struct dsm_field references = {"references", 0, leading_references};
    return must_have((void *)dsm_type_define(name, size, &references, 1, 0));
}

static int64_t price_of(uint32_t item)
{
    return 100 + (int64_t)(scramble(item) % 9900);
}

static void name_warehouse(char *path, size_t size, uint32_t rank)
{
    snprintf(path, size, "/orders/warehouses/%u", rank);
}

static void build_warehouse(uint32_t rank)
{
    const dsm_type *warehouse_type = define("warehouse", sizeof(struct warehouse), 4);
    const dsm_type *district_type = define("district", sizeof(struct district), 2);
    const dsm_type *customer_type = define("customer", sizeof(struct customer), 1);
    char path[48];
    name_warehouse(path, sizeof path, rank);
    do {
        must(dsm_begin(DSM_DECLARED));
        const struct warehouse made = {must_have(dsm_new(district_type, DISTRICTS)),
                                       must_have(dsm_new(customer_type, CUSTOMERS)),
                                       must_have(dsm_alloc(ITEMS * sizeof(struct stock))),
                                       must_have(dsm_alloc(sizeof(int64_t)))};
        for (uint32_t item = 0; item < ITEMS; item++)
            DSM_SET(made.stock[item].quantity, FIRST_STOCK);
        struct warehouse *warehouse = must_have(dsm_new(warehouse_type, 1));
        DSM_SET(*warehouse, made);
        must(dsm_bind(path, warehouse));
    } while (must_retry());
}

static void build_price_list(void)
{
    do {
        must(dsm_begin(DSM_DECLARED));
        int64_t *prices = must_have(dsm_alloc(ITEMS * sizeof *prices));
        for (uint32_t item = 0; item < ITEMS; item++)
            DSM_SET(prices[item], price_of(item));
        must(dsm_bind("/orders/prices", prices));
    } while (must_retry());
}

struct clerk *warehouse_open(uint32_t remote_percent)
{
    uint32_t ranks = (uint32_t)dsm_size();
    struct clerk *clerk = calloc(1, sizeof *clerk + ranks * sizeof(struct warehouse));
    if (!clerk)
        quit("no memory for a clerk");
    *clerk = (struct clerk){.rank = (uint32_t)dsm_rank(),
                            .ranks = ranks,
                            .remote_percent = remote_percent,
                            .random = random_seed(dsm_rank()),
                            .order_type = define("order", sizeof(struct order), 2)};
    build_warehouse(clerk->rank);
    if (clerk->rank == 0)
        build_price_list();
    must(dsm_barrier());
    must(dsm_begin(DSM_READONLY | DSM_DECLARED));
    clerk->prices = must_have(dsm_lookup("/orders/prices"));
    for (uint32_t rank = 0; rank < ranks; rank++) {
        char path[48];
        name_warehouse(path, sizeof path, rank);
        clerk->warehouses[rank] = DSM_GET(*(struct warehouse *)must_have(dsm_lookup(path)));
    }
    must(dsm_commit());
    return clerk;
}

static uint32_t below(struct clerk *clerk, uint32_t bound)
{
    return random_below(&clerk->random, bound);
}

/* Another rank's for the remote share, and else the clerk's own. */
static uint32_t choose_warehouse(struct clerk *clerk)
{
    if (clerk->ranks == 1 || below(clerk, 100) >= clerk->remote_percent)
        return clerk->rank;
    return (clerk->rank + 1 + below(clerk, clerk->ranks - 1)) % clerk->ranks;
}

static void take_from_stock(const struct clerk *clerk, const struct order_line *line)
{
    struct stock *shared = &clerk->warehouses[line->supplier].stock[line->item];
    struct stock stock = DSM_GET(*shared);
    stock.quantity -= line->quantity;
    stock.quantity += stock.quantity < STOCK_MIN ? RESTOCK : 0;
    stock.sold += line->quantity;
    stock.orders++;
    stock.remote_orders += line->supplier != clerk->rank;
    DSM_SET(*shared, stock);
}

static void enter_order(const struct clerk *clerk, uint32_t customer, struct order_line *lines,
                        uint32_t count)
{
    const struct warehouse *home = &clerk->warehouses[clerk->rank];
    struct district *shared = &home->districts[customer / CUSTOMERS_A_DISTRICT];
    struct district district = DSM_GET(*shared);
    for (uint32_t i = 0; i < count; i++) {
        lines[i].amount = lines[i].quantity * DSM_GET(clerk->prices[lines[i].item]);
        take_from_stock(clerk, &lines[i]);
    }
    struct order_line *kept = must_have(dsm_alloc(count * sizeof *lines));
    must(dsm_store(kept, lines, count * sizeof *lines));
    struct order *order = must_have(dsm_new(clerk->order_type, 1));
    DSM_SET(*order, ((struct order){NULL, kept, district.orders++, customer, count}));
    if (district.newest)
        DSM_SET(district.newest->next, order);
    else
        district.oldest = order;
    district.newest = order;
    DSM_SET(*shared, district);
    DSM_SET(home->customers[customer].last_order, order);
}

static void new_order(struct clerk *clerk)
{
    struct order_line lines[LINES_MAX];
    uint32_t customer = below(clerk, CUSTOMERS);
    uint32_t count = LINES_MIN + below(clerk, LINES_MAX - LINES_MIN + 1);
    for (uint32_t i = 0; i < count; i++) {
        lines[i].item = below(clerk, ITEMS);
        lines[i].supplier = i == 0 ? choose_warehouse(clerk) : clerk->rank;
        lines[i].quantity = 1 + below(clerk, QUANTITY_MAX);
    }
    bool is_cancelled = below(clerk, 100) < CANCELLATIONS;
    do {
        must(dsm_begin(DSM_DECLARED));
        enter_order(clerk, customer, lines, count);
        if (is_cancelled) {
            must(dsm_abort());
            return;
        }
    } while (must_retry());
    clerk->totals[ORDERS]++;
    for (uint32_t i = 0; i < count; i++) {
        clerk->totals[LINES]++;
        clerk->totals[REMOTE_LINES] += lines[i].supplier != clerk->rank;
        clerk->totals[SOLD] += lines[i].quantity;
        clerk->totals[ORDERED] += lines[i].amount;
    }
}

static void pay(struct clerk *clerk)
{
    const struct warehouse *home = &clerk->warehouses[clerk->rank];
    struct district *district = &home->districts[below(clerk, DISTRICTS)];
    struct customer *customers = clerk->warehouses[choose_warehouse(clerk)].customers;
    struct customer *customer = &customers[below(clerk, CUSTOMERS)];
    int64_t amount = 1 + below(clerk, PAYMENT_MAX);
    do {
        must(dsm_begin(DSM_DECLARED));
        ADD(*home->takings, amount);
        ADD(district->takings, amount);
        ADD(customer->balance, -amount);
        ADD(customer->paid, amount);
    } while (must_retry());
    clerk->totals[PAID] += amount;
    clerk->totals[TAKEN] += amount;
}

static int64_t amount_of(const struct order *order)
{
    struct order_line lines[LINES_MAX];
    int64_t amount = 0;
    CHECK_ANSWER(order->line_count >= LINES_MIN && order->line_count <= LINES_MAX,
                 "an order has %u lines", order->line_count);
    must(dsm_load(lines, order->lines, order->line_count * sizeof *lines));
    for (const struct order_line *line = lines; line < lines + order->line_count; line++) {
        CHECK_ANSWER(line->quantity > 0 && line->amount == line->quantity * price_of(line->item),
                     "a line's amount is not its quantity times its price");
        amount += line->amount;
    }
    return amount;
}

/* The order is garbage once its customer has placed another. */
static bool deliver_oldest(const struct warehouse *home, struct district *district)
{
    struct order *oldest = DSM_GET(district->oldest);
    if (!oldest)
        return false;
    struct order order = DSM_GET(*oldest);
    int64_t amount = amount_of(&order);
    DSM_SET(oldest->next, NULL);
    DSM_SET(district->oldest, order.next);
    if (!order.next)
        DSM_SET(district->newest, NULL);
    ADD(district->deliveries, 1);
    ADD(home->customers[order.customer].balance, amount);
    ADD(home->customers[order.customer].received, amount);
    return true;
}

static void deliver(struct clerk *clerk)
{
    const struct warehouse *home = &clerk->warehouses[clerk->rank];
    int64_t delivered;
    do {
        must(dsm_begin(DSM_DECLARED));
        delivered = 0;
        for (size_t i = 0; i < DISTRICTS; i++)
            delivered += deliver_oldest(home, &home->districts[i]);
    } while (must_retry());
    clerk->totals[DELIVERED] += delivered;
}

static void check_customer(const struct warehouse *warehouse, uint32_t number)
{
    struct customer customer = DSM_GET(warehouse->customers[number]);
    CHECK_ANSWER(customer.balance == customer.received - customer.paid,
                 "a customer's balance is not its deliveries less its payments");
    if (!customer.last_order)
        return;
    struct order order = DSM_GET(*customer.last_order);
    CHECK_ANSWER(order.customer == number && amount_of(&order) > 0,
                 "a customer's last order is another's");
}

static void show_status(struct clerk *clerk)
{
    must(dsm_begin(DSM_READONLY | DSM_DECLARED));
    check_customer(&clerk->warehouses[clerk->rank], below(clerk, CUSTOMERS));
    must(dsm_commit());
}

void warehouse_serve(struct clerk *clerk)
{
    uint32_t pick = below(clerk, 100);
    if (pick < NEW_ORDERS)
        new_order(clerk);
    else if (pick < NEW_ORDERS + PAYMENTS)
        pay(clerk);
    else if (pick < NEW_ORDERS + PAYMENTS + DELIVERIES)
        deliver(clerk);
    else
        show_status(clerk);
}

void warehouse_spoil(const struct clerk *clerk)
{
    do {
        must(dsm_begin(DSM_DECLARED));
        take_from_stock(clerk, &(struct order_line){.supplier = clerk->rank, .quantity = 1});
    } while (must_retry());
}

static void audit_district(const struct district *district, int64_t *totals)
{
    const struct order *last = NULL;
    int64_t number = district->deliveries;
    for (const struct order *next = district->oldest; next; number++) {
        struct order order = DSM_GET(*next);
        CHECK_ANSWER(order.number == number, "a district's open orders are not consecutive");
        totals[ORDERED] += amount_of(&order);
        last = next;
        next = order.next;
    }
    CHECK_ANSWER(number == district->orders && last == district->newest,
                 "a district's open orders do not end with its newest");
    totals[ORDERS] += district->orders;
    totals[DELIVERED] += district->deliveries;
    totals[TAKEN] += district->takings;
}

static void audit(const struct warehouse *warehouse, int64_t *totals)
{
    for (size_t i = 0; i < DISTRICTS; i++) {
        struct district district = DSM_GET(warehouse->districts[i]);
        audit_district(&district, totals);
    }
    CHECK_ANSWER(DSM_GET(*warehouse->takings) == totals[TAKEN],
                 "a warehouse's takings are not those of its districts");
    for (uint32_t i = 0; i < CUSTOMERS; i++) {
        check_customer(warehouse, i);
        totals[PAID] += DSM_GET(warehouse->customers[i].paid);
        totals[ORDERED] += DSM_GET(warehouse->customers[i].received);
    }
    for (size_t i = 0; i < ITEMS; i++) {
        struct stock stock = DSM_GET(warehouse->stock[i]);
        CHECK_ANSWER(stock.quantity >= STOCK_MIN &&
                         (stock.quantity + stock.sold - FIRST_STOCK) % RESTOCK == 0,
                     "an item's stock is not what its sales left");
        totals[SOLD] += stock.sold;
        totals[LINES] += stock.orders;
        totals[REMOTE_LINES] += stock.remote_orders;
    }
}

/* Another rank's warehouse shows what was committed, and not just what this rank stored. */
void warehouse_close(struct clerk *clerk)
{
    static const char *const names[TOTALS] = {"orders",       "deliveries", "lines",
                                              "remote lines", "units sold", "amounts ordered",
                                              "payments",     "takings"};
    int64_t found[TOTALS] = {0};
    must(dsm_barrier());
    must(dsm_begin(DSM_READONLY | DSM_DECLARED));
    audit(&clerk->warehouses[next_rank()], found);
    must(dsm_commit());
    must(dsm_reduce(found, TOTALS, DSM_INT64, DSM_SUM));
    must(dsm_reduce(clerk->totals, TOTALS, DSM_INT64, DSM_SUM));
    for (size_t i = 0; i < TOTALS; i++)
        CHECK_ANSWER(found[i] == clerk->totals[i], "the %s in the heap come to %.0f, not %.0f",
                     names[i], (double)found[i], (double)clerk->totals[i]);
    free(clerk);
}
