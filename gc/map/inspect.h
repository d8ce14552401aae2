/* What tools read of maps, in a transaction and with the rank's lock held. */
#ifndef GC_MAP_INSPECT_H
#define GC_MAP_INSPECT_H

#include "gc/map/scan.h"

/* All of the map that is at this offset, as a list; NULL if no map is there. */
struct chunk *map_read_all(uint64_t offset);

/* If the object at this offset is a part of a map, shows each of its fields that holds a key's
 * object, in the order of their offsets. The key lasts for that call. */
void map_each_keyed_field(uint64_t offset, const char *type_name,
                          void (*show)(void *context, uint64_t field, struct key key),
                          void *context);

#endif
