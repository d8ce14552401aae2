#include "tools/dsmd/folders.h"

#include "dsm/storage/reshard/reshard.h"
#include "dsm/storage/reshard/survey.h"
#include "dsm/store/control_socket.h"

#include <string.h>

static void report(void *service, const struct reshard_progress *progress)
{
    service_send(service, FRAME_PROGRESS, 0, progress, sizeof *progress);
}

static int connect_and_run(struct service *service, const struct reshard *reshard)
{
    struct peers peers;
    int code = service_meet_peers(service, mesh_address(reshard->mesh), &peers);
    if (code ||
        (code = mesh_connect(reshard->mesh, peers.addresses, peers.timeout_ms, reshard->hosts)))
        return code;
    service_send(service, FRAME_PROGRESS, 0, NULL, 0);
    return reshard_run(reshard);
}

static int reshard_as_told(struct service *service, const struct daemon_config *config,
                           const struct frame *order)
{
    const char *hosts[JOB_NODES_MAX];
    int code = order->size > 0 ? service_split(service, order, hosts) : DSM_OK;
    const struct net_config net = daemon_net_config(config);
    const struct reshard reshard = {
        .options = &config->options,
        .node = config->node,
        .nodes = config->nodes,
        .hosts = order->size > 0 ? hosts : NULL,
        .is_asked = order->number == OPEN_RESHARDED,
        .mesh = code ? NULL : mesh_open(&net),
        .report = report,
        .context = service,
    };
    if (!reshard.mesh)
        return last_error_code();
    code = connect_and_run(service, &reshard);
    mesh_close(reshard.mesh);
    return code;
}

int folders_prepare(struct service *service, struct daemon_config *config)
{
    if ((config->listener = control_socket_listen(config->options.name, config->node)) < 0)
        return config->listener;
    uint64_t identity;
    enum folder_fit fit = survey_fit(config->options.heap, config->node, config->nodes, &identity);
    service_send(service, FRAME_FOLDER, fit, &identity, sizeof identity);
    struct frame order = {0};
    int code = service_await(service, FRAME_OPEN, &order);
    if (code || order.number == OPEN_AS_IT_IS)
        return code;
    /* The hosts' names must outlast the next frame. */
    char *names = memcpy(allocate(order.size + 1), order.payload, order.size + 1);
    order.payload = names;
    code = reshard_as_told(service, config, &order);
    free(names);
    return code;
}
