/* A simulated job: what dsmrun and dsmd would do, around the real daemon. */
#ifndef TESTS_SIM_MACHINE_CLUSTER_H
#define TESTS_SIM_MACHINE_CLUSTER_H

#include "dsm/node/daemon.h"
#include "dsm/node/node.h"
#include "dsm/process/process.h"
#include "tests/sim/machine/network.h"
#include "tests/sim/machine/threads.h"

/* Declares the two names that the linker's --wrap gives a function. */
#define WRAPPED(name) __typeof__(name) __real_##name, __wrap_##name

enum { ROOTS_MAX = 8, GUARDED_PAGES_MAX = 1 << 13 };

struct sim_node {
    struct process process;
    struct daemon *daemon;
    struct node *node; /* NULL once it is closed */
    struct control *control;
    int launcher;
};

struct sim_rank {
    struct process process;
    uint32_t number; /* NO_RANK for an observer */
    void (*program)(void);
    void *roots[ROOTS_MAX]; /* all that a scan of its threads finds */
    struct process_hooks hooks;
    uint8_t guards[GUARDED_PAGES_MAX];
    bool maps_copy[GUARDED_PAGES_MAX]; /* the node's, in place of the view */
};

struct cluster {
    struct daemon_config config;
    struct sim_node *nodes;
    struct sim_rank *ranks;
    bool node_was_lost;     /* on purpose, so that processes may end with a message */
    bool disk_has_failed;   /* likewise */
    bool may_be_left_early; /* by a rank, so that the others may end by saying so */
    bool was_left_early;
};

extern struct cluster cluster;
/* Whether VERIFY runs, as it does in no release build. */
extern bool sim_verifies;
/* The size that the runtime's log takes for 1 KiB. */
extern uint64_t sim_log_kib;
extern int sim_score_to_ask;
extern uint64_t sim_pause_max;
/* How long a node polls before it sleeps. Ranks poll in proportion. */
extern uint64_t sim_spin_ns;
extern uint64_t sim_long_wait_ns;
/* How long the collector lets new suspects wait. */
extern uint64_t sim_collector_wait_ns;

/* For the director. Ranks go to the nodes in turn. */
void cluster_open(const struct options *options, uint32_t nodes, uint32_t ranks,
                  const struct network_model *model);
void cluster_start(void (*program)(void));
struct sim_rank *cluster_observe(uint32_t node, void (*program)(void));
/* Sleeps until the deadline, the end of a process, or cluster_notify. */
void cluster_wait(uint64_t deadline_ns);
void cluster_notify(void);
/* Ends the job, and waits for its nodes. */
void cluster_stop(void);

bool is_banned(const struct sim_rank *member);
/* Killed, banned or ended by an error: the job goes on without it, wherever it was. */
bool is_struck(const struct sim_rank *member);

/* For programs. */
struct sim_rank *this_rank(void);
/* Passes a result through, unless it is an error. Then the process ends, as a program would. */
int must(int result);
void *must_have(void *object);
/* Accesses as a transaction with these flags makes them. A plain one traps as the guards say. */
void shared_load(void *to, const void *shared, size_t size, unsigned flags);
void shared_store(void *shared, const void *from, size_t size, unsigned flags);
/* The same as a system call makes them, which cannot trap. */
void kernel_load(void *to, const void *shared, size_t size);
void kernel_store(void *shared, const void *from, size_t size);

#endif
