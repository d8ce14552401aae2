/* Stands in for dsm/storage/disk/files.c. Each host has a disk, and a page cache that outlives its
 * processes but not a power cut. */
#ifndef TESTS_SIM_MACHINE_DISK_H
#define TESTS_SIM_MACHINE_DISK_H

#include "dsm/base/basics.h"

enum { DISKS_MAX = 8 };
enum disk_health { DISK_WORKS, DISK_IS_FULL, DISK_FAILS_A_FLUSH };

/* With empty disks. A flush takes up to that long. */
void disk_begin_run(uint64_t flush_ns_max);
void disk_set_health(uint32_t host, enum disk_health health);
/* Of what was not flushed, any sectors, truncations, new files and renames are kept, and the rest
 * are lost. The host's processes must be dead. Returns how many changes it lost or tore. */
uint64_t disk_cut_power(uint32_t host);
/* If the first host has that folder, a flushed copy takes the place of the second one's. */
void disk_copy_folder(uint32_t from, uint32_t to, const char *folder);
/* As passing it to another process does. */
int disk_duplicate(int fd);

#endif
