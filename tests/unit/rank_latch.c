/* A rank's wait for a latch that its node holds. */
#include "dsm/rank/rank.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

enum { HANG_SECONDS = 60 };

/* No other thread listens, as when the one that reports roots is the one that waits. */
static void wait_ends_when_the_node_dies_with_the_latch(void **state)
{
    static struct control control = {.latch.word = DAEMON_SLOT + 1};
    (void)state;
    int ends[2];
    assert_int_equal(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends), 0);
    close(ends[1]);
    pid_t child = fork();
    if (child == 0) {
        alarm(HANG_SECONDS);
        rank.control = rank.store.control = &control;
        rank.socket_fd = ends[0];
        rank_lock_is_mine = true;
        rank_latch_slowly();
        _exit(0);
    }
    close(ends[0]);
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFEXITED(status));
    assert_int_equal(WEXITSTATUS(status), 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(wait_ends_when_the_node_dies_with_the_latch),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
