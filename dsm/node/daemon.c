#include "dsm/node/daemon.h"

#include "dsm/base/shortage.h"
#include "dsm/node/connections.h"
#include "dsm/node/direct_reads.h"
#include "dsm/node/spin.h"
#include "dsm/node/stats.h"
#include "dsm/store/control_socket.h"
#include "net/base/descriptor.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

/* While commits flow the node looks at the log by itself, so that they need no system call to wake
 * it. With other nodes it looks more often, since they wait for what it finds. */
#define ALONE_POLL_NS (2 * MILLISECOND)
#define ALONE_LINGER_NS (200 * MILLISECOND)
#define CLUSTER_POLL_NS (500 * MICROSECOND)
#define CLUSTER_LINGER_NS (50 * MILLISECOND)
/* Looking that often takes a twelfth of a core from a rank, so each commit pays for only this much.
 */
#define CLUSTER_CREDIT_NS (250 * MICROSECOND)
#define RECOVERY_POLL_NS MILLISECOND
/* How long connections wait for the node to get a descriptor, before it turns them away. */
#define SHORTAGE_WAIT_NS (3 * SECOND)

struct daemon {
    struct node node;
    struct net *net;
    int listener;
    uint64_t listens_again_ns; /* NEVER while the listener is watched */
    uint64_t short_since_ns;   /* NEVER unless the last connection could not be accepted */
    int spare_fd;              /* closed to make room for refusing a connection */
    ARRAY(struct connection) connections;
    int launcher;
    void (*launcher_readable)(void *context);
    void *launcher_context;
    bool stops_after_ranks;
    struct spin spin;
    uint64_t events; /* counts what the network has delivered */
};

static void *io_reserve(void *context, uint32_t peer, size_t size_max)
{
    return net_reserve(((struct daemon *)context)->net, peer, size_max);
}

static void io_send(void *context, uint32_t peer, size_t size)
{
    net_send(((struct daemon *)context)->net, peer, size);
}

static void io_flush(void *context)
{
    net_flush(((struct daemon *)context)->net);
}

static size_t io_backlog(void *context, uint32_t peer)
{
    return net_backlog(((struct daemon *)context)->net, peer);
}

static int socket_of(const struct daemon *daemon, uint32_t slot)
{
    for (size_t i = 0; i < daemon->connections.count; i++)
        if (daemon->connections.items[i].slot == slot)
            return daemon->connections.items[i].fd;
    return -1;
}

static void io_ask_for_roots(void *context, uint32_t slot)
{
    /* A request that was dropped would hold every collection up. */
    for (unsigned pauses = 0; send(socket_of(context, slot), "r", 1, MSG_NOSIGNAL) < 0;)
        if ((errno != ENOMEM && errno != ENOBUFS) || !should_repeat(errno, &pauses))
            return;
}

static enum process_state io_state_of(void *context, uint32_t slot)
{
    struct pollfd connection = {.fd = socket_of(context, slot)};
    if (connection.fd < 0 || (poll(&connection, 1, 0) > 0 && (connection.revents & POLLHUP)))
        return PROCESS_DEAD;
    return control_socket_peer_is_stopped(connection.fd) ? PROCESS_STOPPED : PROCESS_RUNS;
}

static void io_kill(void *context, uint32_t slot)
{
    const struct daemon *daemon = context;
    const struct slot *stopped = &daemon->node.control->slots[slot];
    if (stopped->rank == NO_RANK)
        warn_user("a tool is stopped while the job waits for it, so it is killed");
    else
        warn_user("rank %u%s is stopped in the middle of a commit or with shared array pages open, "
                  "and others wait for it, so it is "
                  "killed. To debug a rank, give --rank-timeout 0.",
                  stopped->member, daemon->node.store.geometry.standing ? " of a client" : "");
    control_socket_kill_peer(socket_of(daemon, slot));
}

static uint64_t io_clock_ns(void *context)
{
    (void)context;
    return clock_ns();
}

static size_t io_read_max(void *context, uint32_t peer)
{
    return net_access_max(((struct daemon *)context)->net, peer);
}

static bool io_read(void *context, uint32_t peer, const struct net_range *steps, size_t count,
                    uint64_t tag)
{
    return net_read(((struct daemon *)context)->net, peer, steps, count, tag);
}

static bool is_pinned(void *net, uint64_t offset, uint64_t size)
{
    return net_is_pinned(net, (struct net_range){REGION_PAGES, offset, size});
}

/* For one-sided reads. Peers can write nothing. */
static void expose_store(struct daemon *daemon)
{
    struct store *store = &daemon->node.store;
    uint64_t pages = store->geometry.range >> store->geometry.page_shift;
    daemon->node.io.read = io_read;
    net_expose(daemon->net, REGION_PAGES, store->home_pages, store->geometry.range);
    net_expose(daemon->net, REGION_RECORDS, store->pages, pages * sizeof *store->pages);
    store->is_pinned = is_pinned;
    store->pinned_context = daemon->net;
}

static void mark_running(struct daemon *daemon)
{
    if (load_relaxed(&daemon->node.control->daemon.state) != DAEMON_RUNNING)
        atomic_store(&daemon->node.control->daemon.state, DAEMON_RUNNING);
}

static void note_event(struct daemon *daemon)
{
    mark_running(daemon);
    daemon->events++;
}

static void on_message(void *context, uint32_t peer, const void *bytes, size_t size)
{
    struct daemon *daemon = context;
    note_event(daemon);
    node_receive(&daemon->node, peer, bytes, size);
}

static void on_accessed(void *context, uint32_t peer, uint64_t tag, const void *bytes, size_t size)
{
    struct daemon *daemon = context;
    (void)peer;
    note_event(daemon);
    direct_read_done(&daemon->node, tag, bytes, size);
}

static void on_lost(void *context, uint32_t peer, const char *why)
{
    struct daemon *daemon = context;
    /* dsmrun takes DSM_EPEER for the echo of another failure, and may leave it unsaid. */
    node_fail(&daemon->node, net_was_altered(daemon->net, peer) ? DSM_EIO : DSM_EPEER,
              "node %u is lost (%s), so the job ends", peer, why);
}

static void serve_connection(struct daemon *daemon, int fd)
{
    for (size_t i = 0; i < daemon->connections.count; i++) {
        struct connection *connection = &daemon->connections.items[i];
        if (connection->fd != fd || connection_serve(&daemon->node, connection))
            continue;
        net_unwatch(daemon->net, fd);
        close(fd);
        *connection = array_pop(&daemon->connections);
        return;
    }
}

static int open_spare(void)
{
    return DESCRIPTOR(eventfd(0, EFD_CLOEXEC));
}

/* The hello is read first, because closing over unread bytes would hide the answer. */
static void refuse_connection(int fd)
{
    struct socket_hello hello;
    recv(fd, &hello, sizeof hello, 0);
    control_socket_refuse(fd,
                          fail(DSM_ELIMIT, "the node has no descriptor or memory left for one more "
                                           "process. Raise `ulimit -n` where the job starts."));
    close(fd);
}

static void wait_out_shortage(struct daemon *daemon)
{
    uint64_t now_ns = clock_ns();
    daemon->short_since_ns = min_u64(daemon->short_since_ns, now_ns);
    if (now_ns - daemon->short_since_ns >= SHORTAGE_WAIT_NS) {
        if (daemon->spare_fd >= 0)
            close(daemon->spare_fd);
        for (int fd; (fd = control_socket_accept(daemon->listener)) >= 0;)
            refuse_connection(fd);
        daemon->spare_fd = open_spare();
        daemon->short_since_ns = NEVER;
    }
    net_unwatch(daemon->net, daemon->listener);
    daemon->listens_again_ns = now_ns + SHORTAGE_PAUSE_NS;
}

/* Returns when to call it again. */
static uint64_t listen_if_due(struct daemon *daemon)
{
    if (daemon->listens_again_ns != NEVER && clock_ns() >= daemon->listens_again_ns)
        daemon->listens_again_ns =
            net_watch(daemon->net, daemon->listener) ? NEVER : clock_ns() + SHORTAGE_PAUSE_NS;
    return daemon->listens_again_ns;
}

static void accept_connection(struct daemon *daemon)
{
    int fd = control_socket_accept(daemon->listener);
    if (fd == SOCKET_SHORTAGE) {
        wait_out_shortage(daemon);
        return;
    }
    daemon->short_since_ns = NEVER;
    if (fd >= 0 && net_watch(daemon->net, fd))
        *array_push(&daemon->connections) = (struct connection){fd, NO_SLOT, NO_GROUP};
    else if (fd >= 0)
        refuse_connection(fd);
}

static void on_readable(void *context, int fd)
{
    struct daemon *daemon = context;
    uint64_t wakes;
    note_event(daemon);
    if (fd == daemon->node.store.wake_fd)
        (void)!read(fd, &wakes, sizeof wakes);
    else if (fd == daemon->listener)
        accept_connection(daemon);
    else if (fd == daemon->launcher)
        daemon->launcher_readable(daemon->launcher_context);
    else
        serve_connection(daemon, fd);
}

struct net_config daemon_net_config(const struct daemon_config *config)
{
    struct net_config net = {
        .self = config->node,
        .nodes = config->nodes,
        .transport = config->options.transport,
        .engine = config->options.tcp_engine,
        .encrypt = config->options.encrypt,
        .one_host = config->one_host,
        .interface = config->options.interface,
        .port_low = config->options.port_low,
        .port_high = config->options.port_high,
    };
    memcpy(net.secret, config->secret, sizeof net.secret);
    return net;
}

static int open_net(struct daemon *daemon, const struct daemon_config *config)
{
    const struct net_config net = daemon_net_config(config);
    char error[NET_ERROR_MAX];
    daemon->net = net_open(&net,
                           &(struct net_handler){.context = daemon,
                                                 .message = on_message,
                                                 .lost = on_lost,
                                                 .readable = on_readable,
                                                 .accessed = on_accessed},
                           error);
    return daemon->net ? DSM_OK : fail(DSM_EIO, "%s", error);
}

struct daemon *daemon_open(const struct daemon_config *config)
{
    struct daemon *daemon = allocate_zeroed(sizeof *daemon);
    const struct node_io io = {daemon,           io_reserve,  io_send, io_backlog,
                               io_ask_for_roots, io_state_of, io_kill, io_clock_ns,
                               io_read_max,      NULL,        io_flush};
    daemon->launcher = -1;
    daemon->listens_again_ns = daemon->short_since_ns = NEVER;
    daemon->spare_fd = open_spare();
    daemon->listener = config->listener ? config->listener
                                        : control_socket_listen(config->options.name, config->node);
    if (daemon->listener >= 0 && open_net(daemon, config) == DSM_OK &&
        node_open(&daemon->node, &config->options, config->node, config->nodes, config->ranks,
                  config->rank_node, &io) == DSM_OK) {
        if (!daemon->node.store.source) /* or else the pages may not be in memory */
            expose_store(daemon);
        return daemon;
    }
    daemon_close(daemon);
    return NULL;
}

void daemon_close(struct daemon *daemon)
{
    if (daemon->net)
        net_close(daemon->net);
    for (size_t i = 0; i < daemon->connections.count; i++)
        close(daemon->connections.items[i].fd);
    array_free(&daemon->connections);
    if (daemon->listener >= 0)
        close(daemon->listener);
    if (daemon->spare_fd >= 0)
        close(daemon->spare_fd);
    if (daemon->node.store.control)
        node_close(&daemon->node);
    free(daemon);
}

const char *daemon_address(const struct daemon *daemon)
{
    return net_address(daemon->net);
}

static int outcome(const struct node *node)
{
    return node->state == NODE_FAILED ? fail(node->failure_code, "%s", node->failure) : DSM_OK;
}

/* Nobody is let in meanwhile. A node that is alone needs no network, so any thread may do this. */
static int recover_until(struct daemon *daemon, enum storage_stage stage)
{
    struct node *node = &daemon->node;
    while (node->storage && node->state == NODE_RUNNING && storage_engine.stage(node) < stage) {
        uint64_t due_ns = node_step(node);
        uint64_t now_ns = clock_ns();
        if (node->nodes > 1)
            net_poll(daemon->net,
                     due_ns <= now_ns ? 0 : (int64_t)min_u64(due_ns - now_ns, RECOVERY_POLL_NS));
    }
    /* The others can tell the cause of a refusal too, once they have this node's offer. */
    if (node->storage && node->nodes > 1)
        net_flush(daemon->net);
    return outcome(node);
}

int daemon_recover(struct daemon *daemon)
{
    return recover_until(daemon, STORAGE_OPEN);
}

int daemon_connect(struct daemon *daemon, const char *const *addresses, uint32_t timeout_ms)
{
    char error[NET_ERROR_MAX];
    if (!net_connect(daemon->net, addresses, timeout_ms, error))
        return fail(DSM_EPEER, "%s", error);
    return recover_until(daemon, STORAGE_AGREED);
}

void daemon_watch_launcher(struct daemon *daemon, int fd, void (*readable)(void *context),
                           void *context)
{
    daemon->launcher = fd;
    daemon->launcher_readable = readable;
    daemon->launcher_context = context;
}

struct activity {
    struct log_mark head;
    uint64_t lingers_until_ns;
};

static void note_commits(const struct node *node, struct activity *activity)
{
    if (atomic_load(&node->control->head.position) == activity->head.position)
        return;
    struct log_mark head = log_head(&node->store);
    uint64_t now_ns = clock_ns();
    uint64_t paid_ns = max_u64(activity->lingers_until_ns, now_ns) +
                       (head.seq - activity->head.seq) * CLUSTER_CREDIT_NS;
    activity->head = head;
    activity->lingers_until_ns =
        node->nodes == 1 ? now_ns + ALONE_LINGER_NS : min_u64(paid_ns, now_ns + CLUSTER_LINGER_NS);
}

/* Announces how the node will sleep, and then looks for what came too early to see that. */
static int64_t prepare_to_sleep(struct daemon *daemon, struct activity *activity, uint64_t requests,
                                uint64_t due_ns)
{
    struct control *control = daemon->node.control;
    bool alone = daemon->node.nodes == 1;
    uint64_t now_ns = clock_ns();
    if (due_ns <= now_ns)
        return 0;
    uint64_t look_ns = now_ns + (alone ? ALONE_POLL_NS : CLUSTER_POLL_NS);
    bool lingers = atomic_load(&control->token.is_here) && look_ns < activity->lingers_until_ns;
    atomic_store(&control->daemon.state, lingers ? DAEMON_POLLING : DAEMON_ASLEEP);
    if (atomic_load(&control->daemon.requests) != requests ||
        (!lingers && atomic_load(&control->head.position) != activity->head.position))
        return 0;
    if (lingers)
        due_ns = min_u64(due_ns, look_ns);
    return due_ns == NEVER ? -1 : (int64_t)(due_ns - now_ns);
}

/* Returns whether a message or a rank's request came. */
static bool spin(struct daemon *daemon, uint64_t requests, uint64_t due_ns)
{
    struct node *node = &daemon->node;
    if (node->nodes == 1)
        return false;
    uint64_t now_ns = clock_ns();
    uint64_t until_ns = min_u64(due_ns, now_ns + SPIN_NS);
    while (now_ns < until_ns && spin_pays(&daemon->spin, members_all_wait(node), now_ns)) {
        uint64_t heard = daemon->events;
        if (atomic_load(&node->control->daemon.requests) == requests)
            net_poll(daemon->net, 0);
        if (daemon->events != heard || atomic_load(&node->control->daemon.requests) != requests)
            return true;
        sched_yield();
        uint64_t before_ns = now_ns;
        now_ns = clock_ns();
        spin_note_yield(&daemon->spin, before_ns, now_ns);
    }
    return false;
}

int daemon_run(struct daemon *daemon)
{
    struct node *node = &daemon->node;
    struct control *control = node->control;
    snprintf(control->settings.transport, sizeof control->settings.transport, "%s",
             net_description(daemon->net));
    daemon_recover(daemon);
    if (!net_watch(daemon->net, daemon->listener) || !net_watch(daemon->net, node->store.wake_fd) ||
        (daemon->launcher >= 0 && !net_watch(daemon->net, daemon->launcher)))
        node_fail(node, DSM_EPEER, "the node cannot watch its descriptors: %s", strerror(errno));
    struct activity activity = {.head.position = LOG_START};
    while (node->state == NODE_RUNNING) {
        mark_running(daemon);
        uint64_t requests = atomic_load(&control->daemon.requests);
        note_commits(node, &activity);
        uint64_t due_ns = min_u64(node_step(node), listen_if_due(daemon));
        if (daemon->stops_after_ranks &&
            atomic_load(&control->cluster.gone_count) == node->store.geometry.ranks)
            node_stop(node);
        if (node->state == NODE_RUNNING && !spin(daemon, requests, due_ns))
            net_poll(daemon->net, prepare_to_sleep(daemon, &activity, requests, due_ns));
    }
    net_flush(daemon->net);
    /* Clients are not this node's to end, and must not commit to a heap that has closed. */
    if (node->store.geometry.standing)
        members_fence_all(node);
    if (node->storage)
        storage_engine.finish(node);
    return outcome(node);
}

void daemon_rank_exited(struct daemon *daemon, uint32_t rank)
{
    members_never_joins(&daemon->node, 0, rank);
}

void daemon_stop_after_ranks(struct daemon *daemon)
{
    net_unwatch(daemon->net, daemon->launcher);
    daemon->launcher = -1;
    daemon->stops_after_ranks = true;
}

void daemon_stop(struct daemon *daemon)
{
    node_stop(&daemon->node);
}

void daemon_print_stats(const struct daemon *daemon, FILE *out)
{
    stats_print(&daemon->node, NO_GROUP, net_description(daemon->net), out);
}
