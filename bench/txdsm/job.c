/* The team of a txdsm job, and its counters. */
#include "bench/txdsm/job.h"

#include <assert.h>
#include <stdio.h>
#include <string.h>

/* Made at the start, so that pooling a result changes no count of objects. */
static char *mailboxes;

void team_start(void)
{
    settings_close();
    must(dsm_init());
    mailboxes = must_have(dsm_alloc_all((size_t)dsm_size() * TEAM_GATHER_BYTES_MAX));
}

void team_finish(void)
{
    team_barrier();
    must(dsm_finalize());
}

int team_rank(void)
{
    return dsm_rank();
}

int team_size(void)
{
    return dsm_size();
}

void team_barrier(void)
{
    must(dsm_barrier());
}

void *team_gather(const void *mine, size_t size)
{
    assert(size <= TEAM_GATHER_BYTES_MAX);
    void *all = allocate((size_t)dsm_size(), size);
    /* A rank that is done early must not store while the others are still being timed. */
    team_barrier();
    memcpy(mailboxes + (size_t)dsm_rank() * size, mine, size);
    team_barrier();
    memcpy(all, mailboxes, (size_t)dsm_size() * size);
    return all;
}

double counter(const char *name)
{
    uint64_t value;
    must(dsm_counter(name, &value));
    return (double)value;
}

const char *path_of_rank(int rank)
{
    static char path[32];
    snprintf(path, sizeof path, "/bench/ranks/%d", rank);
    return path;
}

struct meter meter_start(void)
{
    struct meter meter = {0};
    team_barrier();
    meter.retries = counter("tx.retries");
    meter.faults = counter("trap.faults");
    if (dsm_rank() == 0) {
        meter.messages = counter("net.messages");
        meter.bytes = counter("net.bytes");
    }
    team_barrier();
    return meter;
}

static void report_per(const char *what, const char *unit, double value)
{
    char name[64];
    snprintf(name, sizeof name, "%s_per_%s", what, unit);
    team_report(name, value);
}

void meter_report(struct meter start, const char *unit, double units)
{
    struct meter end = meter_start();
    report_per("retries", unit, team_sum(end.retries - start.retries) / units);
    report_per("traps", unit, team_sum(end.faults - start.faults) / units);
    report_per("messages", unit, (end.messages - start.messages) / units);
    report_per("bytes", unit, (end.bytes - start.bytes) / units);
}
