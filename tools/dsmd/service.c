#include "tools/dsmd/service.h"

#include "dsm/base/error.h"

#include <string.h>

void service_send(struct service *service, enum frame_type type, uint32_t number,
                  const void *payload, size_t size)
{
    channel_send(&service->launcher, type, number, payload, size);
    channel_flush(&service->launcher);
}

void service_tell(struct service *service, enum frame_type type, const char *text)
{
    channel_send_text(&service->launcher, type, 0, text);
    channel_flush(&service->launcher);
}

int service_await(struct service *service, enum frame_type type, struct frame *frame)
{
    if (!channel_await(&service->launcher, frame))
        return fail(DSM_EPEER, "the launcher went away.");
    return frame->type == type ? DSM_OK : fail(DSM_EINVAL, "the launcher spoke out of turn.");
}

int service_split(const struct service *service, const struct frame *frame, const char **texts)
{
    size_t offset = 0;
    for (uint32_t node = 0; node < service->config.nodes; node++) {
        if (offset >= frame->size)
            return fail(DSM_EINVAL, "the launcher sent no address for node %u.", node);
        texts[node] = frame->payload + offset;
        offset += strlen(texts[node]) + 1;
    }
    return DSM_OK;
}

int service_meet_peers(struct service *service, const char *address, struct peers *peers)
{
    service_tell(service, FRAME_ADDRESS, address);
    struct frame frame = {0};
    int code = service_await(service, FRAME_PEERS, &frame);
    peers->timeout_ms = frame.number;
    return code ? code : service_split(service, &frame, peers->addresses);
}
