/* dsm_map, with an object for each value. */
#include "bench/txdsm/job.h"
#include "bench/workloads/keys.h"

static dsm_map *map;

static void put(const char *key, uint64_t value)
{
    DSM_TX(DSM_DECLARED) {
        uint64_t *object = must_have(dsm_alloc(sizeof *object));
        *object = value;
        must(dsm_map_put(map, key, KEY_BYTES, object));
    }
}

static void add(const char *key, uint64_t amount)
{
    DSM_TX(DSM_DECLARED) {
        uint64_t *object = must_have(dsm_map_get(map, key, KEY_BYTES));
        DSM_SET(*object, DSM_GET(*object) + amount);
    }
}

static uint64_t get(const char *key)
{
    uint64_t value = 0;
    DSM_TX(DSM_DECLARED | DSM_READONLY)
        value = DSM_GET(*(uint64_t *)must_have(dsm_map_get(map, key, KEY_BYTES)));
    return value;
}

struct fold {
    uint64_t sum;
    size_t left;
};

static int fold_value(const void *key, size_t key_size, void *object, void *context)
{
    (void)key;
    (void)key_size;
    struct fold *fold = context;
    fold->sum = keys_fold(fold->sum, DSM_GET(*(uint64_t *)object));
    return --fold->left == 0;
}

static uint64_t scan(const char *first, size_t count)
{
    struct fold fold = {0, count};
    must(dsm_map_visit(map, first, KEY_BYTES, fold_value, &fold));
    return fold.sum;
}

int main(int argc, char **argv)
{
    settings_open(argc, argv);
    keys_start();
    map = must_have(dsm_map_new());
    keys_measure(&(struct key_store){put, add, get, scan});
    team_finish();
    return 0;
}
