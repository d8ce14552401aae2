#include "dsm/storage/reshard/mesh.h"

#include "dsm/base/error.h"

#include <stdio.h>
#include <string.h>

#define BACKLOG_BYTES_MAX (2 * MIB) /* for all peers together */
#define POLL_EVERY_BYTES (256 * KIB)

enum mesh_kind { MESH_RECORD, MESH_ANSWER, MESH_ABORT };

/* A record follows, or an answer, or for a failed step its cause. */
struct mesh_head {
    uint32_t kind;
    int32_t result;
};

/* A peer can be one step ahead, so each has two of these. */
struct mesh_step {
    int result;
    u64_array answer;
};

struct mesh_peer {
    uint64_t steps; /* that it has ended */
    bool is_lost;
    struct mesh_step ended[2];
};

struct mesh {
    struct net *net; /* NULL for a node that is alone */
    uint32_t self;
    uint32_t nodes;
    const char *const *hosts;
    mesh_receiver *receive;
    void *context;
    bool is_aborted;
    int failure; /* of the receiver, until a step reports it */
    char failure_text[ERROR_TEXT_MAX];
    char loss_text[ERROR_TEXT_MAX];
    uint64_t unpolled_bytes;
    u64_array own_record;
    struct mesh_peer peers[];
};

static void join_parts(void *to, struct iovec head, struct iovec body)
{
    if (head.iov_len > 0)
        memcpy(to, head.iov_base, head.iov_len);
    if (body.iov_len > 0)
        memcpy((uint8_t *)to + head.iov_len, body.iov_base, body.iov_len);
}

static void post(struct mesh *mesh, uint32_t peer, struct mesh_head start, struct iovec head,
                 struct iovec body)
{
    size_t size = sizeof start + head.iov_len + body.iov_len;
    struct mesh_head *message = net_reserve(mesh->net, peer, size);
    *message = start;
    join_parts(message + 1, head, body);
    net_send(mesh->net, peer, size);
}

static void post_to_others(struct mesh *mesh, struct mesh_head start, struct iovec body)
{
    for (uint32_t peer = 0; peer < mesh->nodes; peer++)
        if (peer != mesh->self)
            post(mesh, peer, start, (struct iovec){0}, body);
}

static void note_failure(struct mesh *mesh, int result)
{
    if (result == DSM_OK || mesh->failure != DSM_OK)
        return;
    mesh->failure = result;
    snprintf(mesh->failure_text, sizeof mesh->failure_text, "%s", dsm_last_error());
    mesh->is_aborted = true;
    post_to_others(mesh, (struct mesh_head){MESH_ABORT, result}, (struct iovec){0});
}

static int report_malformed(uint32_t peer)
{
    return fail(DSM_EINVAL, "node %u sent a malformed message", peer);
}

static void take_record(struct mesh *mesh, uint32_t peer, const uint64_t *words, size_t count)
{
    if (!mesh->is_aborted)
        note_failure(mesh, mesh->receive ? mesh->receive(mesh->context, peer, words, count)
                                         : report_malformed(peer));
}

static void take_answer(struct mesh *mesh, uint32_t peer, int result, struct iovec answer)
{
    struct mesh_step *step = &mesh->peers[peer].ended[mesh->peers[peer].steps++ % 2];
    step->result = result;
    step->answer.count = 0;
    if (answer.iov_len > 0)
        memcpy(array_extend(&step->answer, answer.iov_len / WORD), answer.iov_base, answer.iov_len);
    mesh->is_aborted |= result != DSM_OK;
}

static void on_message(void *context, uint32_t peer, const void *bytes, size_t size)
{
    struct mesh *mesh = context;
    const struct mesh_head *head = bytes;
    if (size < sizeof *head || size % WORD != 0 || head->kind > MESH_ABORT)
        note_failure(mesh, report_malformed(peer));
    else if (head->kind == MESH_RECORD)
        take_record(mesh, peer, (const uint64_t *)(head + 1), size / WORD - 1);
    else if (head->kind == MESH_ANSWER)
        take_answer(mesh, peer, head->result, (struct iovec){(void *)(head + 1), size - WORD});
    else
        mesh->is_aborted = true;
}

/* After its last step a peer leaves, so a loss is a failure only when it is waited for. */
static void on_lost(void *context, uint32_t peer, const char *why)
{
    struct mesh *mesh = context;
    mesh->peers[peer].is_lost = mesh->is_aborted = true;
    if (!mesh->loss_text[0])
        snprintf(mesh->loss_text, sizeof mesh->loss_text, "node %u is lost (%s), so the job ends",
                 peer, why);
}

struct mesh *mesh_open(const struct net_config *config)
{
    struct mesh *mesh = allocate_zeroed(sizeof *mesh + config->nodes * sizeof *mesh->peers);
    mesh->self = config->self;
    mesh->nodes = config->nodes;
    const struct net_handler handler = {.context = mesh, .message = on_message, .lost = on_lost};
    char error[NET_ERROR_MAX];
    if (config->nodes == 1 || (mesh->net = net_open(config, &handler, error)))
        return mesh;
    free(mesh);
    fail(DSM_EIO, "%s", error);
    return NULL;
}

const char *mesh_address(const struct mesh *mesh)
{
    return mesh->net ? net_address(mesh->net) : "";
}

int mesh_connect(struct mesh *mesh, const char *const *addresses, uint32_t timeout_ms,
                 const char *const *hosts)
{
    char error[NET_ERROR_MAX];
    mesh->hosts = hosts;
    return !mesh->net || net_connect(mesh->net, addresses, timeout_ms, error)
               ? DSM_OK
               : fail(DSM_EPEER, "%s", error);
}

void mesh_close(struct mesh *mesh)
{
    if (mesh->net)
        net_close(mesh->net);
    for (uint32_t peer = 0; peer < mesh->nodes; peer++)
        for (size_t i = 0; i < COUNT_OF(mesh->peers[peer].ended); i++)
            array_free(&mesh->peers[peer].ended[i].answer);
    array_free(&mesh->own_record);
    free(mesh);
}

static void wait_for_backlog(struct mesh *mesh, uint32_t peer, size_t bytes_max)
{
    while (peer != mesh->self && !mesh->peers[peer].is_lost &&
           net_backlog(mesh->net, peer) > bytes_max)
        net_poll(mesh->net, (int64_t)(10 * MILLISECOND));
}

void mesh_drain(struct mesh *mesh)
{
    if (mesh->net)
        net_flush(mesh->net);
    for (uint32_t peer = 0; peer < mesh->nodes; peer++)
        wait_for_backlog(mesh, peer, 0);
}

static void end_own_step(struct mesh *mesh, int result, const u64_array *answer)
{
    struct iovec body = {answer ? answer->items : NULL, answer ? array_bytes(answer) : 0};
    char text[ERROR_TEXT_MAX] = "";
    if (mesh->failure != DSM_OK)
        result = fail(mesh->failure, "%s", mesh->failure_text);
    mesh->failure = DSM_OK;
    if (result != DSM_OK) {
        snprintf(text, sizeof text, "%s", dsm_last_error());
        body = (struct iovec){text, sizeof text};
    }
    post_to_others(mesh, (struct mesh_head){MESH_ANSWER, result}, body);
    take_answer(mesh, mesh->self, result, body);
}

static const struct mesh_step *last_step(const struct mesh *mesh, uint32_t peer)
{
    return &mesh->peers[peer].ended[(mesh->peers[mesh->self].steps - 1) % 2];
}

int mesh_fail_on(const struct mesh *mesh, uint32_t peer, int code, const char *cause, size_t size)
{
    return fail(code, "%s%s%.*s", mesh->hosts ? mesh->hosts[peer] : "", mesh->hosts ? ": " : "",
                (int)size, cause);
}

int mesh_gather(struct mesh *mesh, int result, const u64_array *answer)
{
    end_own_step(mesh, result, answer);
    for (uint32_t peer = 0; peer < mesh->nodes; peer++) {
        while (mesh->peers[peer].steps < mesh->peers[mesh->self].steps) {
            if (mesh->peers[peer].is_lost)
                return fail(DSM_EPEER, "%s", mesh->loss_text);
            net_poll(mesh->net, -1);
        }
    }
    mesh_drain(mesh);
    for (uint32_t peer = 0; peer < mesh->nodes; peer++) {
        const struct mesh_step *step = last_step(mesh, peer);
        if (step->result != DSM_OK)
            return mesh_fail_on(mesh, peer, step->result, (const char *)step->answer.items,
                                array_bytes(&step->answer));
    }
    return DSM_OK;
}

const u64_array *mesh_answer(const struct mesh *mesh, uint32_t peer)
{
    return &last_step(mesh, peer)->answer;
}

void mesh_set_receiver(struct mesh *mesh, mesh_receiver *receive, void *context)
{
    mesh->receive = receive;
    mesh->context = context;
}

bool mesh_send(struct mesh *mesh, uint32_t peer, struct iovec head, struct iovec body)
{
    size_t size = head.iov_len + body.iov_len;
    ASSERT(peer < mesh->nodes && size > 0 && size % WORD == 0);
    if (mesh->is_aborted)
        return false;
    if (peer == mesh->self) {
        mesh->own_record.count = 0;
        join_parts(array_extend(&mesh->own_record, size / WORD), head, body);
        take_record(mesh, peer, mesh->own_record.items, mesh->own_record.count);
    } else {
        post(mesh, peer, (struct mesh_head){MESH_RECORD, DSM_OK}, head, body);
        wait_for_backlog(mesh, peer, BACKLOG_BYTES_MAX / mesh->nodes);
    }
    mesh->unpolled_bytes += size;
    if (mesh->net && mesh->unpolled_bytes >= POLL_EVERY_BYTES) {
        mesh->unpolled_bytes = 0;
        net_poll(mesh->net, 0);
    }
    return !mesh->is_aborted;
}
