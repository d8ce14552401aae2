#include "tools/dsmd/watch.h"

#include <unistd.h>

/* Every rank that will join has, so this touches only those that failed to. */
static void run_on_alone(struct service *service)
{
    for (uint32_t rank = 0; rank < service->config.ranks; rank++)
        daemon_rank_exited(service->daemon, rank);
    daemon_stop_after_ranks(service->daemon);
}

static void launcher_readable(void *context)
{
    struct service *service = context;
    struct frame frame;
    channel_receive(&service->launcher);
    while (channel_next(&service->launcher, &frame)) {
        if (frame.type == FRAME_RANK_EXIT && frame.number < service->config.ranks)
            daemon_rank_exited(service->daemon, frame.number);
        if (frame.type == FRAME_RELEASE) {
            run_on_alone(service);
            return;
        }
    }
    if (service->launcher.from < 0)
        daemon_stop(service->daemon);
}

void watch_launcher(struct service *service)
{
    /* The original stays open when the channel closes its copy. */
    daemon_watch_launcher(service->daemon, STDIN_FILENO, launcher_readable, service);
}
