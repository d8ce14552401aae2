/* A node's protocol, driven by hand. */
#include "tests/fuzz/node.h"

#include "dsm/store/queue.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static void a_loan_ends_with_its_rank(void **state)
{
    (void)state;
    open_node(0, 0);
    node.control->token.reserved_by = node.control->queue.lent_by = 1;
    members_leave(&node, 0);
    assert_int_equal(node.control->token.reserved_by, 0);
    assert_int_equal(node.control->queue.lent_by, 0);
    close_node();
}

static void a_token_in_the_middle_of_a_commit_is_refused(void **state)
{
    (void)state;
    open_node(1, 0);
    node_latch(&node);
    queue_join(node.control, &node.control->slots[0]);
    node_unlatch(&node);
    settle();
    const struct entry notice = {.offset = PARTITION_BYTES, .kind = ENTRY_STALE, .length = WORD};
    deliver_records(0, (struct token_place){1, node.self}, &notice, sizeof notice);
    assert_int_equal(node.state, NODE_RUNNING);
    deliver_token(0);
    assert_int_equal(node.state, NODE_FAILED);
    close_node();
}

/* Each would leave a page's version ahead of the log. */
static void a_notice_from_past_its_commit_is_refused(void **state)
{
    (void)state;
    const struct entry notice = {
        .offset = PARTITION_BYTES, .kind = ENTRY_NOTICE, .length = WORD, .later = 1};
    const struct entry write = {.offset = PARTITION_BYTES + HEADER_BYTES, .length = WORD};
    const struct entry early_end = {.offset = 2, .kind = ENTRY_END, .wake_rank = NO_RANK};
    const struct entry batches[][3] = {{notice}, {notice, early_end}, {notice, write}};
    const size_t sizes[] = {sizeof notice, 2 * sizeof notice, 2 * sizeof notice + WORD};
    for (size_t i = 0; i < COUNT_OF(batches); i++) {
        open_node(1, 0);
        deliver_records(0, node.token.known, batches[i], sizes[i]);
        assert_int_equal(node.state, NODE_FAILED);
        close_node();
    }
}

/* Otherwise a new holder would take it that the others had been asked to flush its commits. */
static void a_late_request_to_flush_covers_no_later_commit(void **state)
{
    (void)state;
    open_node(1, 0);
    assert_true(node_seq(&node) > 0);
    union packet packet;
    packet.head = (struct message){.type = MESSAGE_RECORDS, .asks_flush = true};
    const struct records_head head = {.token = node.token.known};
    memcpy(packet.head.words, &head, sizeof head);
    deliver(2, &packet.head, sizeof packet.head + sizeof head);
    assert_int_equal(node.state, NODE_RUNNING);
    assert_int_equal(node.flush_seq, 0);
    close_node();
}

static void take_latch(void)
{
    node_latch(&node);
}

static void a_page_stays_only_while_its_rank_is_loading(void **state)
{
    (void)state;
    open_node(0, HEAP_IS_STORED);
    const struct store *store = &node.store;
    node.storage->pager.segments_max = 0;
    settle();
    assert_true(store->source->is_on_disk(store, object_at(0)));
    node.control->token.reserved_by = 1;
    node.control->slots[0].is_loading = true;
    store->source->load(store, object_at(0), take_latch);
    settle();
    assert_false(store->source->is_on_disk(store, object_at(0)));
    members_leave(&node, 0);
    settle();
    assert_true(store->source->is_on_disk(store, object_at(0)));
    close_node();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_loan_ends_with_its_rank),
        cmocka_unit_test(a_token_in_the_middle_of_a_commit_is_refused),
        cmocka_unit_test(a_notice_from_past_its_commit_is_refused),
        cmocka_unit_test(a_late_request_to_flush_covers_no_later_commit),
        cmocka_unit_test(a_page_stays_only_while_its_rank_is_loading),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
