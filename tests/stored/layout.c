/* The numbers of docs/format.md. A stored heap holds these structures as memory does, so a change
 * that stops this file from compiling needs a new FORMAT_VERSION and a new sample. */
#include "gc/map/layout.h"
#include "dsm/storage/disk/files.h"
#include "dsm/storage/disk/format.h"
#include "dsm/storage/reshard/lineage.h"
#include "dsm/store/log.h"
#include "gc/collector/backlinks.h"
#include "gc/heap/types.h"
#include "gc/storage/storage.h"

#define IS(value, number) _Static_assert((value) == (number), "the stored format has changed")
#define AT(type, field, offset) IS(offsetof(struct type, field), offset)
#define SIZE(type, bytes) IS(sizeof(struct type), bytes)

IS(FORMAT_VERSION, 2);
IS(DISK_BLOCK, 4096);
IS(SEGMENT_BYTES, 65536);
IS(PARTITION_BYTES, 65536);
IS(RECORD_BYTES_MAX, 1048576);
IS(SERVICE_PAGES_RANGES, 2);
IS(SERVICE_FIXED_BYTES, 33554432);
IS(SERVICE_PARTITION_BYTES, 256);
IS(HOME_SPREAD, 0x8000);
AT(directory, homes, 2228232);

AT(checkpoint_head, version, 8);
AT(checkpoint_head, page_shift, 12);
AT(checkpoint_head, checksum, 16);
AT(checkpoint_head, identity, 24);
AT(checkpoint_head, base, 32);
AT(checkpoint_head, range, 40);
AT(checkpoint_head, node, 48);
AT(checkpoint_head, nodes, 52);
AT(checkpoint_head, generation, 56);
AT(checkpoint_head, redo_seq, 64);
AT(checkpoint_head, floor_seq, 72);
AT(checkpoint_head, segments, 80);
AT(checkpoint_head, service_words, 88);
SIZE(checkpoint_head, 96);

AT(segment_record, place, 4);
AT(segment_record, blocks, 8);
AT(segment_record, checksum, 16);
SIZE(segment_record, 24);

AT(succession, old_identity, 8);
AT(succession, new_identity, 16);
AT(succession, last_seq, 24);
AT(succession, end_seq, 32);
SIZE(succession, 40);

AT(record_head, generation, 8);
AT(record_head, after_seq, 16);
AT(record_head, through_seq, 24);
AT(record_head, durable_seq, 32);
AT(record_head, bytes, 40);
AT(record_head, block, 44);
SIZE(record_head, 48);

AT(entry, length, 8);
AT(entry, masks, 12);
SIZE(entry, 16);

IS(ENTRY_WRITE, 0);
IS(ENTRY_FRESH, 1);
IS(ENTRY_RESET, 6);
IS(ENTRY_DIRECTORY, 7);
IS(ENTRY_NOTE, 8);
IS(ENTRY_END, 9);

AT(link_op, detail, 8);
SIZE(link_op, 16);

IS(LINK_NEW, 0);
IS(LINK_ADD, 1);
IS(LINK_CUT, 2);
IS(LINK_CENSUS, 3);
IS(LINK_TOUCH, 4);
IS(LINK_USED, 5);
IS(LINK_DROP, 16);
IS(LINK_DEAD, 17);
IS(LINK_VERDICT, 18);
IS(LINK_SWEPT, 19);
IS(LINK_SUSPECT, 20);
IS(LINK_GAVE_UP, 21);
IS(LINK_SHADE, 22);
IS(LINK_MARKING_BEGINS, 23);
IS(LINK_MARKING_ENDS, 24);

AT(heap_directory, allocated.objects, 8);
AT(heap_directory, allocated.names, 16);
AT(heap_directory, freed, 24);
AT(heap_directory, charged_bytes, 48);
AT(heap_directory, lowest_unused, 56);
AT(heap_directory, blocks_end, 64);
AT(heap_directory, offer, 72);
AT(heap_directory, moved, 96);
AT(heap_directory, moved_seq, 104);
AT(heap_directory, old_copies, 112);
AT(heap_directory, old_copy_maps_held, 120);
AT(heap_directory, unused_old_copy_map, 124);
AT(heap_directory, type_count, 128);
AT(heap_directory, type_bytes, 132);
AT(heap_directory, type_at, 136);
AT(heap_directory, type_space, 262280);
AT(heap_directory, old_copy_maps, 17039496);
SIZE(heap_directory, 29622424);

AT(block, size_class, 1);
AT(block, objects, 2);
AT(block, type, 4);
AT(block, bytes, 8);
SIZE(block, 16);
SIZE(slot_bits, 192);

IS(BLOCK_PLAIN, 1);
IS(BLOCK_TYPED, 2);
IS(BLOCK_CAR, 3);
IS(BLOCK_NAMES, 4);
IS(BLOCK_LARGE, 5);
IS(BLOCK_SPREAD, 6);
IS(BLOCK_TAIL, 7);
IS(SLOT_BYTES_MIN, 48);
IS(FINE_CLASSES, 14);
IS(SIZE_CLASSES, 42);

AT(type_record, flags, 8);
AT(type_record, field_count, 12);
AT(type_record, name_at, 16);
AT(type_record, record_bytes, 20);
SIZE(type_record, 24);

AT(type_field, count, 8);
AT(type_field, name_at, 16);
SIZE(type_field, 24);

AT(type_parts, head_fields, 8);
AT(type_parts, head, 12);
AT(type_parts, tail, 16);
AT(type_parts, tail_name_at, 20);
SIZE(type_parts, 24);

IS(TYPE_BYTES, 1);
IS(TYPE_REFERENCES, 2);
IS(TYPE_NAME, 3);
IS(TYPE_ANCHOR, 4);
IS(BUILT_IN_TYPES, 5);
IS(DSM_MOVABLE, 1);
IS(DSM_MIXED, 2);
IS(TYPE_FLEXIBLE, 0x100);
IS(TYPE_MIXED_TAIL, 0x200);
IS(TYPE_LEAVING, 0x400);
IS(TYPE_ARRIVING, 0x800);
IS(TYPE_RETIRED, 0x1000);

AT(heap_directory, migration, 29622408);
AT(migration_state, type, 4);
AT(migration_state, changes, 8);
IS(MIGRATION_ASKING, 1);
IS(MIGRATION_COPYING, 2);
IS(MIGRATION_REDIRECTING, 3);
IS(MIGRATION_SEALING, 4);
IS(LINK_FIND, 6);
IS(LINK_LIST, 7);

AT(header, link_low, 8);
AT(header, link_high, 20);
AT(header, touched, 24);
AT(header, backpack, 28);
SIZE(header, 32);
IS(TYPE_BITS, 20);
IS(LINK_HIGH_BITS, 10);
IS(HEADER_SUSPECT, 0x80000000);
IS(ANCHOR_FIELD, 32);

AT(name_entry, right, 8);
AT(name_entry, object, 16);
AT(name_entry, priority, 24);
AT(name_entry, length, 28);
SIZE(name_entry, 32);

AT(dsm_map, height, 8);
SIZE(dsm_map, 16);
AT(dsm_map_key, size, 8);
AT(dsm_map_key, bytes, 10);
SIZE(dsm_map_key, 16);
AT(dsm_map_leaf, insertions, 8);
AT(dsm_map_leaf, tags, 160);
AT(dsm_map_leaf, objects, 216);
AT(dsm_map_leaf, keys, 664);
SIZE(dsm_map_leaf, 2008);
AT(short_key, size, 23);
IS(KEY_IS_LONG, 255);
AT(dsm_map_branch, count, 8);
AT(dsm_map_branch, prefix_size, 12);
AT(dsm_map_branch, slots, 16);
AT(dsm_map_branch, heads, 176);
AT(dsm_map_branch, children, 1456);
AT(dsm_map_branch, separators, 2736);
SIZE(dsm_map_branch, 4016);

AT(backpack, used, 4);
AT(backpack, serial, 8);
AT(backpack, order, 12);
SIZE(backpack, 16);
IS(BACKPACK_UNIT, 64);
IS(BACKPACK_SIZES, 32);
IS(BACKPACK_REMOVED, 1);

AT(marking_bits, grey, 192);
SIZE(marking_bits, 384);
IS(sizeof(mark_t), 4);
IS(MARK_GARBAGE, 3);
