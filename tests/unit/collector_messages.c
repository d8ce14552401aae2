/* Messages that fuzzing found a collector to mishandle, and how far the fuzz target's rounds get.
 */
#include "tests/fuzz/rounds.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

enum { TURNS_MAX = 64 };

static struct collector *start_search(void)
{
    open_node(1, 0);
    struct collector *collector = node.service;
    play_along();
    play_along();
    assert_int_equal(collector->round.phase, ROUND_SEARCHING);
    assert_true(collector->global.waiting.count > 0);
    return collector;
}

static void expect_refusal(uint32_t kind, const uint64_t *words, size_t count)
{
    start_search();
    tell(LEADER, kind, words, count);
    assert_int_equal(node.state, NODE_FAILED);
    close_node();
}

static void roots_during_a_search_are_refused(void **state)
{
    (void)state;
    expect_refusal(GC_ROOTS, (const uint64_t[]){object_at(OBJECTS - 1)}, 1);
}

static void a_sweep_before_the_search_ends_is_refused(void **state)
{
    (void)state;
    expect_refusal(GC_SWEEP, NULL, 0);
}

static void a_misaligned_offset_is_no_object(void **state)
{
    (void)state;
    const struct collector *collector = start_search();
    uint64_t object = object_at(OBJECTS - 1);
    const struct header before = *header_of(collector, object);
    commit_link_op(link_op(LINK_ADD, object + WORD, field_at(0)));
    assert_memory_equal(header_of(collector, object), &before, sizeof before);
    close_node();
}

static void a_new_object_needs_a_slot(void **state)
{
    (void)state;
    const struct collector *collector = start_search();
    uint64_t object = object_at(OBJECTS - 1) + OBJECT_BYTES;
    commit_link_op(link_op(LINK_NEW, object, 1));
    assert_null(living_mark(collector, object));
    close_node();
}

static void play_until_counted(unsigned traits, enum collector_counter counter)
{
    open_node(LEADER, traits);
    for (int turns = 0; turns < TURNS_MAX && node.counters[counter] == 0; turns++)
        play_along();
    assert_int_equal(node.state, NODE_RUNNING);
    assert_int_equal(node.counters[counter], 1);
    close_node();
}

static void playing_along_moves_an_object(void **state)
{
    (void)state;
    play_until_counted(HEAP_IS_MOVABLE, COUNT_SEPARATED);
}

static void playing_along_completes_a_marking(void **state)
{
    (void)state;
    play_until_counted(HEAP_IS_STORED, COUNT_MARKINGS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(roots_during_a_search_are_refused),
        cmocka_unit_test(a_sweep_before_the_search_ends_is_refused),
        cmocka_unit_test(a_misaligned_offset_is_no_object),
        cmocka_unit_test(a_new_object_needs_a_slot),
        cmocka_unit_test(playing_along_moves_an_object),
        cmocka_unit_test(playing_along_completes_a_marking),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
