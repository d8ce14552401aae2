/* The control protocol: frames over pipes, from dsmrun to one agent for each node, and from that
 * agent to its dsmd. Closing a pipe stops whoever reads it, so nothing outlives its launcher.
 *
 *     dsmrun  <- pipes or ssh ->  dsmrun --agent  <- pipes ->  dsmd
 *                                       `-> the node's ranks
 *
 * Ranks and their output are the agent's job so that a slow terminal never holds up a node.
 * The agent of a standing cluster's client starts no dsmd, and books seats at the running one.
 * Under mpirun or srun there is no agent: a rank starts dsmd, and then releases it. */
#ifndef DSM_LAUNCH_CHANNEL_H
#define DSM_LAUNCH_CHANNEL_H

#include "dsm/base/byte_queue.h"
#include "dsm/base/options.h"
#include "net/net.h"

#include <stdbool.h>
#include <stdint.h>

/* An agent first prints this, its version and a newline. Frames follow. */
#define CHANNEL_GREETING "txdsm agent "

enum {
    CHANNEL_PAYLOAD_MAX = 1 << 20,
    CHANNEL_CHUNK_BYTES = 64 << 10,
    /* An agent stops reading its ranks' output when this much has not been credited back. */
    CHANNEL_WINDOW_BYTES = 256 << 10,
    /* Rank r has the streams 2r and 2r + 1, for output and errors. This one is dsmd's errors. */
    CHANNEL_NODE_STREAM = 2 * JOB_RANKS_MAX,
};

/* Each comment gives the frame's number, if it has one, and then its payload. */
enum frame_type {
    /* To an agent. */
    FRAME_SETTING = 1, /* NAME=VALUE, for the agent and all that it starts */
    FRAME_VARIABLE,    /* NAME=VALUE, for the ranks */
    FRAME_ARGUMENT,    /* the next word of the command */
    FRAME_DIRECTORY,   /* whether it must exist; a path */
    FRAME_INPUT_FD,    /* an inherited descriptor that is rank 0's input */
    FRAME_START,       /* whether FRAME_ASK_WAITS may follow. Start the ranks. */
    FRAME_INPUT,       /* bytes for rank 0; none at the end */
    FRAME_SIGNAL,      /* a signal for the ranks */
    FRAME_CREDIT,      /* bytes of output that have been dealt with */
    FRAME_STOP,        /* milliseconds that the node may take to stop; ranks are killed */
    FRAME_ASK_WAITS,   /* the job has timed out */
    /* To dsmd, through its agent. */
    FRAME_CONFIG,  /* struct job_config */
    FRAME_OPEN,    /* an enum heap_opening; each node's host with its NUL, or none for one host */
    FRAME_PEERS,   /* milliseconds to connect in; every node's address, each with its NUL */
    FRAME_RELEASE, /* every rank that will join has; run on alone until they have all left */
    /* From dsmd, through its agent. */
    FRAME_FOLDER,    /* an enum folder_fit; the identity of its folder */
    FRAME_PROGRESS,  /* a struct reshard_progress, or none as the nodes begin to look */
    FRAME_ADDRESS,   /* its address */
    FRAME_CONNECTED, /* it has all its peers */
    FRAME_STATS,     /* the text of daemon_print_stats */
    FRAME_FAILURE,   /* 0, FAILURE_OWN, or an exit code when the agent sends it; a message */
    /* From an agent. */
    FRAME_OUTPUT,      /* a stream; bytes, or none at its end */
    FRAME_INPUT_TAKEN, /* ready for the next FRAME_INPUT */
    FRAME_RANK_EXIT,   /* a rank; struct rank_exit. Goes to dsmd too. */
    FRAME_NODE_EXIT,   /* dsmd's wait status */
    FRAME_WAITS,       /* a struct rank_waits for each of its ranks */
    FRAME_TYPES
};

/* With a stored heap, an agent's dsmd first sends FRAME_FOLDER, and gets one of these. Unless it is
 * the first, the nodes exchange addresses twice: to put the folders in order, and for the job. */
enum heap_opening { OPEN_AS_IT_IS, OPEN_TIDIED, OPEN_RESHARDED };

/* The hosts of a job share a heap, so they share a byte order too. */
struct job_config {
    char version[32];
    struct options options; /* with the job's name */
    uint32_t node;
    uint32_t nodes;
    uint32_t ranks;
    uint32_t one_host;
    uint64_t client; /* of a standing cluster, whose nodes these are; 0 for a job with its own */
    uint16_t cluster_node[JOB_NODES_MAX];
    uint8_t secret[NET_SECRET_BYTES];
    uint16_t rank_node[JOB_RANKS_MAX];
};

struct rank_exit {
    int32_t status;       /* as from waitpid */
    uint32_t missed_rank; /* one that had left before a barrier that this one entered, or else this
                             one */
};

/* A node's failure that does not follow from the loss of another process. */
enum { FAILURE_OWN = 256 };

struct frame {
    uint32_t type;
    uint32_t number;
    uint32_t size;
    const char *payload; /* followed by a NUL; not aligned; lasts until the next channel_receive */
};

/* One end of a conversation. Its descriptors may block or not. */
struct channel {
    int from; /* -1 after the end of the input, or after a frame that makes no sense */
    int to;   /* -1 once closed; what is sent then is dropped */
    struct byte_queue received;
    struct byte_queue unsent;
};

void channel_send(struct channel *channel, enum frame_type type, uint32_t number,
                  const void *payload, size_t size);
void channel_send_text(struct channel *channel, enum frame_type type, uint32_t number,
                       const char *text);
void channel_forward(struct channel *channel, const struct frame *frame);
/* Writes as much as the descriptor takes. */
void channel_flush(struct channel *channel);
/* Reads once, and returns whether bytes came. */
bool channel_receive(struct channel *channel);
/* Takes the next frame, if it has arrived whole. */
bool channel_next(struct channel *channel, struct frame *frame);
/* Waits for one on a descriptor that blocks. Returns false at the end of the input. */
bool channel_await(struct channel *channel, struct frame *frame);
void channel_hang_up(struct channel *channel);
void channel_close(struct channel *channel);

/* Gives a new job its secret, and a name if it has none. Failures go through fail(). */
int job_config_start(struct job_config *config, const struct options *options);
/* Copies a FRAME_CONFIG, and checks its version and bounds. Failures go through fail(). */
int frame_read_config(const struct frame *frame, struct job_config *config);

/* Closes a descriptor, unless it is -1 already, and makes it -1. */
void close_if_open(int *fd);

#endif
