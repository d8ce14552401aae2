/* The collector's part in checkpoints and recovery; see struct service_keeping. */
#ifndef GC_STORED_KEEPING_H
#define GC_STORED_KEEPING_H

#include "dsm/base/memory.h"

bool keeping_restore(void *service, const uint64_t *words, size_t count);
void keeping_replay(void *service, const void *note, size_t size, uint64_t seq);
void keeping_resume(void *service);
bool keeping_is_tidy(const void *service);
bool keeping_is_busy(const void *service);
bool keeping_rest(void *service, uint64_t seq);
void keeping_save(void *service, u64_array *words);

#endif
