/* TCP with plain system calls. */
#include "net/tcp/tcp.h"

static void socket_is_ready(struct net *net, uint32_t id, uint32_t events)
{
    struct net_peer *peer = &net->peers[id];
    if (events & EPOLLOUT) {
        net_events_want_output(&net->events, peer->socket, false);
        net_peer_unblock(net, peer);
    }
    if (events != EPOLLOUT)
        net_tcp_receive_now(net, peer);
}

static bool attach(struct net *net, struct net_peer *peer)
{
    return net_events_add(&net->events, peer->socket,
                          (struct net_source){socket_is_ready, peer->id});
}

static void detach(struct net *net, struct net_peer *peer)
{
    net_events_remove(&net->events, peer->socket);
}

static void send_now(struct net *net, struct net_peer *peer)
{
    net_tcp_send_now(net, peer);
    if (peer->blocked)
        net_events_want_output(&net->events, peer->socket, true);
}

static void do_nothing(struct net *net)
{
    (void)net;
}

const struct net_provider net_tcp_epoll = {
    .attach = attach,
    .detach = detach,
    .send = send_now,
    .submit = do_nothing,
    .in_flight = net_tcp_in_flight,
    .wait = net_events_wait,
    .stop = do_nothing,
};
