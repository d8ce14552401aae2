#include "tools/dsmrun/hosts/placement.h"

#include "dsm/base/basics.h"
#include "dsm/base/error.h"

#include <ifaddrs.h>
#include <netdb.h>
#include <pwd.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

void place_in_blocks(struct placement *placement, uint32_t ranks, uint32_t nodes)
{
    static const struct host this_host = {.name = "localhost"};
    placement->ranks = ranks ? ranks : nodes;
    placement->nodes = nodes;
    for (uint32_t node = 0; node < nodes; node++)
        placement->node_host[node] = &this_host;
    for (uint32_t rank = 0; rank < placement->ranks; rank++)
        placement->rank_node[rank] = (uint16_t)(rank * nodes / placement->ranks);
}

int place_on_hosts(struct placement *placement, uint32_t ranks, const struct host_list *list)
{
    uint64_t slots = 0;
    for (size_t i = 0; i < list->count; i++)
        slots += list->hosts[i].slots;
    if (ranks == 0 && slots > JOB_RANKS_MAX)
        return fail(DSM_ELIMIT,
                    "the hosts have %ju slots, but a job has at most %d ranks. Give -n.",
                    (uintmax_t)slots, JOB_RANKS_MAX);
    placement->ranks = ranks ? ranks : (uint32_t)slots;
    placement->nodes = 0;
    uint32_t rank = 0;
    for (size_t node = 0; rank < placement->ranks; node = node + 1 < list->count ? node + 1 : 0) {
        if (node == JOB_NODES_MAX)
            return fail(DSM_ELIMIT,
                        "a job spans at most %d hosts. Use fewer ranks, or give each "
                        "host more slots.",
                        JOB_NODES_MAX);
        const struct host *host = &list->hosts[node];
        if (node == placement->nodes)
            placement->node_host[placement->nodes++] = host;
        for (uint64_t slot = 0; slot < host->slots && rank < placement->ranks; slot++)
            placement->rank_node[rank++] = (uint16_t)node;
    }
    return DSM_OK;
}

bool placement_lacks_hosts(const struct placement *placement, const struct host_list *list)
{
    return placement->nodes < min_u64(list->count, JOB_NODES_MAX);
}

void place_on_all_hosts(struct placement *placement, const struct host_list *list)
{
    for (; placement_lacks_hosts(placement, list); placement->nodes++)
        placement->node_host[placement->nodes] = &list->hosts[placement->nodes];
}

static bool is_own_name(const char *name)
{
    char own[HOST_NAME_BYTES] = "";
    gethostname(own, sizeof own - 1);
    if (strcasecmp(name, "localhost") == 0 || strcasecmp(name, own) == 0)
        return true;
    own[strcspn(own, ".")] = '\0';
    return strcasecmp(name, own) == 0;
}

static bool is_own_address(const char *name)
{
    struct ifaddrs *interfaces = NULL;
    if (getifaddrs(&interfaces))
        return false;
    bool found = false;
    for (const struct ifaddrs *at = interfaces; at && !found; at = at->ifa_next) {
        char address[NI_MAXHOST];
        found = at->ifa_addr &&
                getnameinfo(at->ifa_addr,
                            at->ifa_addr->sa_family == AF_INET ? sizeof(struct sockaddr_in)
                                                               : sizeof(struct sockaddr_in6),
                            address, sizeof address, NULL, 0, NI_NUMERICHOST) == 0 &&
                strcasecmp(address, name) == 0;
    }
    freeifaddrs(interfaces);
    return found;
}

bool host_is_local(const struct host *host)
{
    if (*host->user) {
        const struct passwd *self = getpwuid(geteuid());
        if (!self || strcmp(self->pw_name, host->user) != 0)
            return false;
    }
    return is_own_name(host->name) || is_own_address(host->name);
}
