/* The settings of a job. Each has one name, which is also a dsmrun flag and a variable:
 * "heap-size", --heap-size, TXDSM_HEAP_SIZE. Failures go through fail(). */
#ifndef DSM_BASE_OPTIONS_H
#define DSM_BASE_OPTIONS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define HEAP_SIZE_MIN ((uint64_t)1 << 20)
#define HEAP_SIZE_DEFAULT ((uint64_t)256 << 30)
#define HEAP_SIZE_MAX ((uint64_t)8 << 40)
enum { JOB_NAME_MAX = 64, JOB_NODES_MAX = 256, JOB_RANKS_MAX = 4096 };
enum { OPTION_VARIABLE_MAX = 48, HEAP_PATH_MAX = 1024 };

struct options {
    uint64_t heap_size;       /* "heap-size" */
    uint64_t history_size;    /* "history-size": old page images a node keeps; 4 GiB by default */
    uint64_t cache_size;      /* "cache-size"; 0 for no bound */
    uint64_t checkpoint_size; /* "checkpoint-size": of the log between two checkpoints */
    uint64_t delta_size;      /* "delta-size"; UINT64_MAX to follow the cache's */
    uint32_t rank_timeout_ms; /* "rank-timeout", in seconds there; 0 for none */
    char trap[16];            /* "trap": auto, uffd, mprotect, kmod */
    char transport[16];       /* "transport": auto, tcp, rdma */
    char tcp_engine[16];      /* "tcp-engine": auto, io_uring, epoll */
    char encrypt[16];         /* "encrypt": auto, on, off */
    char interface[64];       /* "interface"; "" for any */
    uint16_t port_low;        /* "ports"; 0 for any */
    uint16_t port_high;
    bool keep_going;           /* "keep-going" */
    bool check;                /* "check" */
    bool no_leases;            /* "no-leases" */
    bool stats;                /* "stats" */
    char name[JOB_NAME_MAX];   /* "name"; "" until a launcher picks one */
    char heap[HEAP_PATH_MAX];  /* "heap", as an absolute path; "" for a heap in memory */
    char attach[JOB_NAME_MAX]; /* "attach": the standing cluster to join; "" for none */
    bool standing;             /* for the nodes of dsmrun --serve */
    bool read_only; /* for a tool: the stored heap is recovered in memory, and never written */
    bool verify;    /* likewise: every stored segment is checked first */
};

void options_init(struct options *options);
/* Takes '_' for '-' in a name. An unknown name gets the nearest match. */
int options_set(struct options *options, const char *name, const char *value);
/* An empty variable counts as unset. */
int options_read_environment(struct options *options);
/* Refuses options that contradict each other. */
int options_check(const struct options *options);

/* The names, in turn; NULL after the last. */
const char *options_name(size_t index);
/* Whether the option is on or off, so that its flag needs no value. */
bool options_is_switch(const char *name);
void options_variable(const char *name, char variable[OPTION_VARIABLE_MAX]);
/* Bytes, from "4096", "64k", "1.5 GiB" and the like. Units are powers of 1024. */
bool options_parse_size(const char *text, uint64_t *size);

/* What a launcher tells each rank, besides the options. */
#define VARIABLE_RANK "TXDSM_RANK"
#define VARIABLE_SIZE "TXDSM_SIZE"
#define VARIABLE_NODE "TXDSM_NODE"
#define VARIABLE_JOB "TXDSM_JOB"
#define VARIABLE_CLIENT "TXDSM_CLIENT" /* in a standing cluster, in hexadecimal */

#endif
