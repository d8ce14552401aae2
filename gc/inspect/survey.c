#include "gc/inspect/survey.h"

#include "dsm/base/table.h"
#include "dsm/rank/transaction/declared.h"
#include "dsm/rank/transaction/transaction.h"
#include "dsm/rank/view/cache.h"
#include "dsm/rank/view/view.h"
#include "gc/heap/copies.h"
#include "gc/inspect/census.h"
#include "gc/map/inspect.h"
#include "gc/mutator/mutator.h"

#include <string.h>

enum { RECORDS_A_READ = 4096 };

static uint64_t peek_word(uint64_t offset)
{
    uint64_t word;
    evict_if_full();
    declared_load_untracked(&word, offset, sizeof word);
    return word;
}

static void copy_types(struct survey *survey)
{
    const struct heap_directory *directory = heap.directory;
    rank_latch();
    for (uint32_t id = 0; id < directory->type_count; id++)
        *array_push(&survey->types) =
            id == TYPE_NONE || directory->type_at[id] ? type_record_copy(type_at(&heap, id)) : NULL;
    if (migration_phase(&heap) >= MIGRATION_COPYING)
        survey->migrating = survey->types.items[directory->migration.type];
    rank_unlatch();
}

static char *read_path(uint64_t object, uint64_t end)
{
    struct name_entry entry;
    uint64_t path_at = object + HEADER_BYTES + sizeof entry;
    declared_load_untracked(&entry, object + HEADER_BYTES, sizeof entry);
    uint64_t length = end > path_at ? min_u64(entry.length, end - path_at) : 0;
    char *path = allocate_zeroed(length + 1);
    if (length > 0)
        declared_load_untracked(path, path_at, length);
    return path;
}

static void add_object(struct survey *survey, uint64_t offset, uint64_t shape)
{
    struct place place = heap_locate(&heap, offset);
    bool in_map = place.taken && place.object == offset;
    *array_push(&survey->objects) = (struct survey_object){
        .offset = offset,
        .end = in_map ? place.end : offset + SLOT_BYTES_MIN,
        .shape = shape,
        .path = in_map && shape_type(shape) == TYPE_NAME ? read_path(offset, place.end) : NULL,
        .home = home_of(&rank.store, offset),
        .in_map = in_map,
        .is_spread = place.kind == BLOCK_SPREAD,
        .is_old_copy = is_old_copy(&heap, &place),
    };
}

/* The ranks' records come first, so the horizon is known. */
static void add_change(struct survey *survey, uint64_t object, uint32_t touched)
{
    uint64_t age = (uint32_t)((uint32_t)survey->commit - touched);
    if (survey->roots_commit && age < survey->commit - survey->horizon)
        *array_push(&survey->changes) = (struct survey_change){object, survey->commit - age};
}

static void add_record(struct survey *survey, const struct link_op *record)
{
    uint64_t object = record->object;
    switch (record->kind) {
    case CENSUS_OBJECT:
        add_object(survey, object, record->detail);
        break;
    case CENSUS_INLINE:
    case CENSUS_BACKPACK:
        *array_push(&survey->backlinks) = (struct survey_link){object, record->detail & INT64_MAX,
                                                               record->kind == CENSUS_BACKPACK};
        break;
    case CENSUS_TOUCHED:
        add_change(survey, object, (uint32_t)record->detail);
        break;
    case CENSUS_SNAPSHOT:
        survey->horizon_rank =
            object < survey->horizon ? (uint32_t)record->detail : survey->horizon_rank;
        survey->horizon = min_u64(survey->horizon, object);
        break;
    case CENSUS_USER:
        break;
    default:
        *array_push(&survey->roots) =
            (struct survey_root){object, (uint32_t)record->detail, record->kind == CENSUS_PIN};
    }
}

static void read_records(struct survey *survey, uint64_t count)
{
    struct link_op records[RECORDS_A_READ];
    for (uint64_t done = 0, part; done < count; done += part) {
        part = min_u64(COUNT_OF(records), count - done);
        census_read(done, part, records);
        for (uint64_t i = 0; i < part; i++)
            add_record(survey, &records[i]);
    }
}

struct field_reader {
    struct survey *survey;
    const struct type_record *type;
    uint64_t start;
};

static void read_field(void *context, uint64_t at)
{
    const struct field_reader *reader = context;
    uint64_t address = peek_word(reader->start + at);
    bool is_ignored =
        !in_heap(address - reader->survey->base) && type_is_mixed_at(reader->type, at);
    if (address && !is_ignored)
        *array_push(&reader->survey->references) =
            (struct survey_reference){reader->start + at, address};
}

static void read_references(struct survey *survey)
{
    for (size_t i = 0; i < survey->objects.count; i++) {
        const struct survey_object *object = &survey->objects.items[i];
        struct field_reader reader = {survey, survey_type(survey, object),
                                      object->offset + HEADER_BYTES};
        if (object->in_map)
            type_each_reference(reader.type, shape_count(object->shape), 0,
                                object->end - reader.start, read_field, &reader);
    }
}

static void add_neighbour(struct survey *survey, struct table *seen, uint64_t offset)
{
    struct place place = in_heap(offset) ? heap_locate(&heap, offset) : (struct place){0};
    if (place.taken && place.object != survey->subject && place.object != ANCHOR_OBJECT &&
        (*table_insert(seen, place.object))++ == 0)
        add_object(survey, place.object, peek_word(place.object));
}

static void add_neighbours(struct survey *survey)
{
    struct table seen = {0};
    for (size_t i = 0; i < survey->backlinks.count; i++)
        add_neighbour(survey, &seen, survey->backlinks.items[i].field);
    for (size_t i = 0; i < survey->references.count; i++)
        add_neighbour(survey, &seen, survey->references.items[i].address - survey->base);
    for (const struct chunk *chunk = survey->pairs; chunk; chunk = chunk->next)
        FOR_EACH_PAIR(pair, chunk)
            add_neighbour(survey, &seen, pair->object - survey->base);
    table_free(&seen);
}

static void add_key(void *context, uint64_t field, struct key key)
{
    struct survey *survey = context;
    size_t kept = min_u64(key.size, SURVEY_KEY_BYTES);
    *array_push(&survey->keys) = (struct survey_key){field, survey->key_bytes.count, key.size};
    /* One more, so that even an empty key has an address. */
    memcpy(array_extend(&survey->key_bytes, kept + 1), key.bytes, kept);
}

static void read_keys(struct survey *survey)
{
    for (size_t i = 0; i < survey->objects.count; i++) {
        const struct survey_object *object = &survey->objects.items[i];
        if (object->in_map)
            map_each_keyed_field(object->offset + HEADER_BYTES,
                                 type_name(survey_type(survey, object)), add_key, survey);
    }
}

int survey_link_order(const void *a, const void *b)
{
    const struct survey_link *left = a;
    const struct survey_link *right = b;
    int order = by_first_word(a, b);
    return order ? order : (left->field > right->field) - (left->field < right->field);
}

static void start_survey(struct survey *survey)
{
    survey->base = rank.store.geometry.base;
    survey->nodes = rank.store.geometry.nodes;
    survey->commit = view.mark.seq;
    copy_types(survey);
}

static void read_heap(struct survey *survey, const struct census *census, unsigned parts)
{
    start_survey(survey);
    survey->subject = census->object;
    survey->tally = census->objects;
    survey->roots_commit = survey->horizon = census->roots_seq;
    survey->horizon_rank = NO_RANK;
    if (!survey->subject)
        add_object(survey, ANCHOR_OBJECT, shape_of(TYPE_ANCHOR, 1));
    read_records(survey, census->record_count);
    if (parts & SURVEY_REFERENCES)
        read_references(survey);
    if (survey->subject && (parts & SURVEY_REFERENCES))
        survey->pairs = map_read_all(survey->subject + HEADER_BYTES);
    if (survey->subject)
        add_neighbours(survey);
    if (!(parts & SURVEY_MAP))
        read_keys(survey);
}

int survey_take(const void *address, unsigned parts, struct survey *survey)
{
    *survey = (struct survey){0};
    struct census census = {.with_roots = parts & SURVEY_ROOTS,
                            .mapped = parts & SURVEY_MAP ? &survey->mapped : NULL};
    int result = census_begin(parts & SURVEY_WHOLE ? NULL : address, &census);
    if (result != DSM_OK)
        return result;
    rank_lock();
    read_heap(survey, &census, parts);
    rank_unlock();
    census_end();
    array_sort(&survey->objects, by_first_word);
    array_sort(&survey->backlinks, survey_link_order);
    array_sort(&survey->references, by_first_word);
    array_sort(&survey->keys, by_first_word);
    if (!address || !(parts & SURVEY_WHOLE))
        return DSM_OK;
    const struct survey_object *subject = survey_target(survey, (uintptr_t)address);
    survey->subject = subject ? subject->offset : 0;
    return survey->subject ? DSM_OK : census_refuse_address(address);
}

void survey_take_places(const u64_array *offsets, struct survey *survey)
{
    struct table seen = {0};
    *survey = (struct survey){0};
    rank_lock();
    start_survey(survey);
    add_object(survey, ANCHOR_OBJECT, shape_of(TYPE_ANCHOR, 1));
    for (size_t i = 0; i < offsets->count; i++)
        add_neighbour(survey, &seen, offsets->items[i]);
    rank_unlock();
    table_free(&seen);
    array_sort(&survey->objects, by_first_word);
}

void survey_free(struct survey *survey)
{
    for (size_t i = 0; i < survey->types.count; i++)
        free(survey->types.items[i]);
    for (size_t i = 0; i < survey->objects.count; i++)
        free(survey->objects.items[i].path);
    array_free(&survey->types);
    array_free(&survey->objects);
    array_free(&survey->backlinks);
    array_free(&survey->references);
    array_free(&survey->keys);
    array_free(&survey->key_bytes);
    chunks_free(survey->pairs);
    array_free(&survey->mapped);
    array_free(&survey->roots);
    array_free(&survey->changes);
}

/* Of sorted structures that start with an offset, how many start with less than `limit`. */
static size_t count_below(const void *items, size_t count, size_t item_size, uint64_t limit)
{
    size_t low = 0;
    for (size_t high = count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (*(const uint64_t *)((const char *)items + middle * item_size) < limit)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct survey_object *survey_object_at(const struct survey *survey, uint64_t offset)
{
    const struct survey_object *objects = survey->objects.items;
    size_t before = count_below(objects, survey->objects.count, sizeof *objects, offset + 1);
    return before > 0 && offset < objects[before - 1].end ? &objects[before - 1] : NULL;
}

const struct survey_object *survey_target(const struct survey *survey, uint64_t address)
{
    const struct survey_object *object = survey_object_at(survey, address - survey->base);
    return object && address >= survey_address(survey, object->offset) ? object : NULL;
}

size_t survey_first_backlink(const struct survey *survey, uint64_t object)
{
    return count_below(survey->backlinks.items, survey->backlinks.count,
                       sizeof *survey->backlinks.items, object);
}

const struct survey_key *survey_key_of(const struct survey *survey, uint64_t field)
{
    const struct survey_key *keys = survey->keys.items;
    size_t before = count_below(keys, survey->keys.count, sizeof *keys, field);
    return before < survey->keys.count && keys[before].field == field ? &keys[before] : NULL;
}
