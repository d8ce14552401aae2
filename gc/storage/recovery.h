/* The collector's part in checkpoints and recovery; see struct service_recovery. */
#ifndef GC_STORAGE_RECOVERY_H
#define GC_STORAGE_RECOVERY_H

#include "dsm/base/memory.h"

bool recovery_restore_state(void *service, const uint64_t *words, size_t count);
void recovery_replay_note(void *service, const void *note, size_t size, uint64_t seq);
void recovery_resume(void *service);
bool recovery_is_finished(const void *service);
bool recovery_is_busy(const void *service);
bool recovery_quiesce(void *service, uint64_t seq);
void recovery_save_state(void *service, u64_array *words);

/* The state of a collector that has objects and has run no round. Its lists are as in a checkpoint.
 */
struct fresh_state {
    bool wants_marking;
    uint64_t backpack_units;
    uint32_t backpack_serial;
    uint64_t backpack_bytes;
    u64_array suspects;
    u64_array deltas;
    u64_array dead_blocks;
};

void recovery_save_fresh_state(const struct fresh_state *state, u64_array *words);

#endif
