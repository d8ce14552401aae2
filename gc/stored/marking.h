/* Global marking, for the cycles that a reverse trace cannot take within the cache's bound.
 *
 * It begins at one commit on every node, and goes forward from the names one partition at a time,
 * over as many rounds as it needs. From then on new objects are black, and any object that gains or
 * loses a link is shaded. So no black object refers to a white one, whatever other stages free, and
 * since the white ones only get fewer it ends under any mutation. In a round that has shaded its
 * roots and finds no grey left, the white objects are garbage. */
#ifndef GC_STORED_MARKING_H
#define GC_STORED_MARKING_H

#include "gc/stored/stored.h"

/* Whether a reverse trace must not follow this backlink. It then counts its objects as live, and a
 * marking is wanted. */
bool marking_stops_trace(struct stored *stored, uint64_t field);

/* For the leader: whether to begin one in this round, afresh if one is under way. */
bool marking_is_due(const struct stored *stored, enum collection_level level, bool wanted);
/* At the notes that say so. */
void marking_begin(struct stored *stored);
void marking_end(struct stored *stored);

/* These need an active marking. */
void marking_shade(struct stored *stored, uint64_t object);
/* The sender's checkpoint may have the holder as black, so this is journaled. That goes for an
 * object that is not white too: after a crash, what shaded it first may be gone. */
void marking_shade_for_peer(struct stored *stored, uint64_t object);
void marking_blacken(struct stored *stored, uint64_t object);
bool marking_is_white(struct stored *stored, uint64_t object);

/* Scans the partition's grey objects, if any, while it is in memory anyway. */
void marking_ride_along(struct stored *stored, uint64_t partition);
void marking_start_leg(struct stored *stored, enum marking_leg leg);
/* These take a budget of work and return what is left of it. */
int marking_scan_step(struct collector *collector, int budget);
int marking_reap_step(struct collector *collector, int budget);
void marking_end_round(struct stored *stored);

#endif
