/* Host files: their dialects, their encodings, their mistakes, and where they put ranks. */
#include "dsm/txdsm.h"
#include "tools/dsmrun/hosts/placement.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cmocka.h>

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* The sanitizer takes milliseconds over each list's large allocation. */
#ifdef __SANITIZE_ADDRESS__
enum { RANDOM_TEXTS = 300 };
#else
enum { RANDOM_TEXTS = 5000 };
#endif

static struct placement placement;

static int read_bytes(struct host_list *list, const void *bytes, size_t size)
{
    int fd = memfd_create("hosts", 0);
    assert_int_equal(write(fd, bytes, size), size);
    char path[64];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    int code = host_list_add_file(list, path);
    close(fd);
    return code;
}

/* "user@host:slots" for each host, or else the message. */
static const char *describe(const void *bytes, size_t size)
{
    static char text[512];
    struct host_list list = {0};
    int code = read_bytes(&list, bytes, size);
    size_t length = 0;
    for (size_t i = 0; !code && i < list.count && length < sizeof text; i++) {
        const struct host *host = &list.hosts[i];
        length += (size_t)snprintf(text + length, sizeof text - length, "%s%s%s%s:%ju",
                                   i ? " " : "", host->user, *host->user ? "@" : "", host->name,
                                   (uintmax_t)host->slots);
    }
    host_list_free(&list);
    return code ? dsm_last_error() : text;
}

static void every_dialect_is_read(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"# rack 1\none slots=2\ntwo slots=1 max_slots=4\n", "one:2 two:1"},
        {"one:2\ntwo", "one:2 two:1"},
        {"one\ntwo\nONE\n", "one:2 two:1"},
        {"one*2,two", "one:2 two:1"},
        {"  one\tSlots = 2  # caf\xe9\r\n\r\ntwo\rthree,\x1a", "one:2 two:1 three:1"},
        {"\xef\xbb\xbfone\xc2\xa0slots=2\xe2\x80\x8b", "one:2"},
        {"n[08-10,12].lab:3", "n08.lab:3 n09.lab:3 n10.lab:3 n12.lab:3"},
        {"r[1-2]n[9-10],x", "r1n9:1 r1n10:1 r2n9:1 r2n10:1 x:1"},
        {"ops@one:2\n[::1]:3\nfe80::1%eth0 slots=2\n192.0.2.7:2",
         "ops@one:2 ::1:3 fe80::1%eth0:2 192.0.2.7:2"},
    };
    for (size_t i = 0; i < COUNT(cases); i++)
        assert_string_equal(describe(cases[i][0], strlen(cases[i][0])), cases[i][1]);
}

static void wide_encodings_are_read_with_or_without_a_mark(void **state)
{
    (void)state;
    static const uint16_t text[] = u"\ufeffone:2 # \u6771\u010a\r\ntwo";
    for (size_t form = 0; form < 8; form++) {
        size_t width = form & 1 ? 4 : 2;
        bool big_endian = form & 2;
        uint8_t bytes[4 * COUNT(text)] = {0};
        size_t size = 0;
        for (size_t i = form & 4 ? 1 : 0; text[i]; i++, size += width) {
            bytes[size + (big_endian ? width - 1 : 0)] = (uint8_t)text[i];
            bytes[size + (big_endian ? width - 2 : 1)] = (uint8_t)(text[i] >> 8);
        }
        assert_string_equal(describe(bytes, size), "one:2 two:1");
    }
}

static void a_mistake_names_its_line(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"one\r\n\r\ntwo slots=many", "line 3: 'many' is not a number of slots"},
        {"one:0", "line 1: '0' is not a number"},
        {"one:99999999999999999999999", "is not a number"},
        {"one:2 slots=3", "given twice"},
        {"one slot=2", "did you mean 'slots'"},
        {"one 2", "Write slots=N"},
        {"one;reboot", "'one;reboot' is not a host"},
        {"-oProxyCommand", "is not a host name"},
        {"-l@one", "is not a user name"},
        {"a@one\nb@one", "line 2: one is given with two users"},
        {"n[3-1]", "bad range"},
        {"n[1-", "is not a host"},
        {"n[1-1000000000]", "too many hosts"},
        {"n[1-1000]m[1-1000]k[1-1000]", "too many hosts"},
        {"# nothing\n", "names no host"},
    };
    for (size_t i = 0; i < COUNT(cases); i++) {
        const char *message = describe(cases[i][0], strlen(cases[i][0]));
        if (!strstr(message, cases[i][1]) || !strstr(message, "/proc/self/fd/"))
            fail_msg("'%s' lacks the file or '%s'", message, cases[i][1]);
    }
}

/* A name goes to ssh as an argument, so no input may yield an option or a shell's syntax. */
static void random_text_yields_only_harmless_names(void **state)
{
    (void)state;
    static const char letters[] = "aab112[[]]--,,::*@= \n#%;$\xc2\xff";
    unsigned seed = 1;
    size_t accepted = 0;
    for (int round = 0; round < RANDOM_TEXTS; round++) {
        char text[10];
        size_t size = 1 + (size_t)rand_r(&seed) % sizeof text;
        for (size_t i = 0; i < size; i++)
            text[i] = letters[(size_t)rand_r(&seed) % sizeof letters];
        struct host_list list = {0};
        if (read_bytes(&list, text, size) == DSM_OK)
            accepted++;
        for (size_t i = 0; i < list.count; i++) {
            const char *name = list.hosts[i].name;
            assert_true(name[0] && name[0] != '-' && list.hosts[i].user[0] != '-');
            assert_int_equal(strspn(name, "ab0123456789-:%"), strlen(name));
        }
        host_list_free(&list);
    }
    assert_true(accepted > RANDOM_TEXTS / 50);
}

static void ranks_fill_slots_and_wrap(void **state)
{
    (void)state;
    struct host_list list = {0};
    assert_int_equal(host_list_add_entries(&list, "one:2,two,three"), DSM_OK);
    assert_int_equal(place_on_hosts(&placement, 7, &list), DSM_OK);
    assert_memory_equal(placement.rank_node, ((uint16_t[]){0, 0, 1, 2, 0, 0, 1}), 14);
    assert_int_equal(place_on_hosts(&placement, 0, &list), DSM_OK);
    assert_int_equal(placement.ranks, 4);
    assert_int_equal(place_on_hosts(&placement, 3, &list), DSM_OK);
    assert_int_equal(placement.nodes, 2);
    assert_int_equal(host_list_add_entries(&list, "n[1-300]"), DSM_OK);
    assert_int_equal(place_on_hosts(&placement, 257, &list), DSM_OK);
    assert_int_equal(place_on_hosts(&placement, 258, &list), DSM_ELIMIT);
    host_list_free(&list);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_dialect_is_read),
        cmocka_unit_test(wide_encodings_are_read_with_or_without_a_mark),
        cmocka_unit_test(a_mistake_names_its_line),
        cmocka_unit_test(random_text_yields_only_harmless_names),
        cmocka_unit_test(ranks_fill_slots_and_wrap),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
