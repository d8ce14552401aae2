/* txdsm: one transactional, garbage-collected heap for all the processes of a job.
 *
 * Caveats first:
 * - A transaction may run more than once. Only the shared heap is rolled back, so keep I/O and
 *   changes to private memory out of it, or use DSM_IRREVOCABLE.
 * - The collector sees addresses in reference fields, names, pins, locals and globals. An address
 *   kept anywhere else (malloc, a file, plain shared data) needs dsm_pin.
 * - An optimiser can hide a local's address from the collector: see DSM_KEEP_ALIVE.
 * - A signal handler may touch the heap, as part of whatever its thread is in, but must not call
 *   these functions. A signal that comes during one of them waits until it returns, or sleeps for a
 *   barrier, a lock, a sibling thread or dsm_await; a wait for another rank's commit holds it back.
 *   The signal of a crash cannot wait, so the handler of a crash inside the runtime must leave the
 *   heap alone.
 * - Leave the runtime's descriptors open after dsm_init. The standard streams may be closed.
 * - The runtime shares SIGSEGV and SIGBUS with the program, and passes on those that are not its
 *   own.
 *
 * Calls return DSM_OK or a negative code; those that return a pointer return NULL on failure.
 * dsm_last_error() then says what happened and what to do about it. */
#ifndef TXDSM_H
#define TXDSM_H

#include <stddef.h>
#include <stdint.h>

/* See DSM_KEEP_ALIVE. Before GCC 12 the pragma would undo options of the command line. */
#if __GNUC__ >= 12 && defined(__OPTIMIZE__) && !defined(__clang__) && !defined(__EDG__) &&         \
    !defined(__CUDACC__) && !defined(DSM_ALLOW_IVOPTS)
#pragma GCC optimize("no-ivopts")
#endif

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

enum {
    DSM_OK = 0,
    DSM_RETRY = 1,      /* from dsm_commit: nothing was committed, run the transaction again */
    DSM_OWNER_DIED = 2, /* from dsm_lock: the lock is held, and its last holder died in it */
    DSM_EINVAL = -1,    /* a bad argument, or ranks disagree on a collective call */
    DSM_ESTATE = -2,    /* wrong moment: before dsm_init, a barrier inside a transaction, ... */
    DSM_ENOMEM = -3,    /* no node has room, even after collecting */
    DSM_ENOENT = -4,    /* no such name, counter or pin */
    DSM_EBADREF = -5,   /* a reference field holds neither NULL nor an address in a live object,
                           or a store landed outside every object's slot */
    DSM_ETYPE = -6,     /* the heap knows this type name with another layout, or an object is of
                           another type */
    DSM_ERACE = -7,     /* two ranks stored to one reference field with nothing to order them */
    DSM_EPEER = -8,     /* a rank or node that this call needs is gone */
    DSM_EIO = -9,       /* the system refused something that the runtime needs */
    DSM_ELIMIT = -10,   /* a fixed bound was reached; the message names it */
    DSM_EABORTED = -11  /* an inner transaction aborted, so the outer one was discarded */
};

/* A short fixed text for a code. */
const char *dsm_strerror(int code);
/* The calling thread's latest failure, with its cause and the way out; "" if there was none. */
const char *dsm_last_error(void);

/* ---- Joining a job ---- */

/* Sets an option before dsm_init. Each is also a dsmrun flag and a variable: "heap-size",
 * --heap-size, TXDSM_HEAP_SIZE. This call wins over the variable. */
int dsm_set_option(const char *name, const char *value);
/* Joins the job that dsmrun started, or else starts a job of one rank. */
int dsm_init(void);
/* Publishes this rank's stores, drops its roots and unmaps the heap. It waits for no rank, and
 * three seconds at most for another thread's transaction. Calls in which other threads sleep return
 * DSM_ESTATE, and a thread in DSM_TX ends as if it were cancelled. */
int dsm_finalize(void);
/* This rank's number, from 0, and the number of ranks. */
int dsm_rank(void);
int dsm_size(void);

/* ---- Transactions ----
 *
 * Abort undoes stores, allocations, bindings and pins, but not private memory. Nested
 * transactions join the outermost; a flag that it cannot honour gives DSM_ESTATE.
 *
 * A rank runs one at a time, and while it is open every thread's accesses belong to it. So threads
 * may take turns (a second thread's dsm_begin waits), or work together inside one (OpenMP) without
 * beginning their own. Their allocations, bindings and pins belong to it too, and are undone with
 * it; their barriers and locks give DSM_ESTATE. No thread touches the heap during another's begin,
 * commit, abort or synchronisation point. A thread that ends aborts the transaction that it began.
 */
enum {
    DSM_READONLY = 1 << 0,    /* never retries */
    DSM_DECLARED = 1 << 1,    /* every access goes through a dsm_ call, except to objects that
                                 this transaction allocated */
    DSM_IRREVOCABLE = 1 << 2, /* runs exactly once, so it may do I/O; other writers wait for it */
    DSM_LATEST = 1 << 3,      /* sees every commit that has returned on any rank; without it, at
                                 least this rank's own and those before a barrier or lock it passed */
    DSM_NOSYNC = 1 << 4       /* does not wait for a log; a heap in memory has none to wait for */
};

/* Starts a transaction on one consistent snapshot. It is a synchronisation point. Without
 * DSM_LATEST the snapshot may lack other ranks' commits of the last milliseconds, on one host too.
 */
int dsm_begin(unsigned flags);
/* Returns DSM_OK or DSM_RETRY. An error ends the transaction with nothing committed, except that
 * after DSM_EIO or DSM_EPEER the outcome is unknown. */
int dsm_commit(void);
/* Discards the transaction. Inside a nested one it dooms the outermost: see DSM_EABORTED. Inside
 * DSM_TX, what the rest of the block stores is discarded too. */
int dsm_abort(void);
/* The next dsm_commit discards the transaction, sleeps until something it read changes, and
 * returns DSM_RETRY. DSM_ESTATE in a transaction that never retries. That sleep is the only
 * cancellation point in these calls. */
int dsm_await(void);
/* Declared accesses: they take no trap, and conflict by byte range instead of by page. */
int dsm_load(void *to, const void *shared, size_t size);
int dsm_store(void *shared, const void *from, size_t size);

/* DSM_TX(flags) { ... } repeats the block until it commits. Leaving it by break, return, goto,
 * longjmp, pthread_exit or cancellation aborts; continue goes to the commit. An error is printed
 * and ends the process. */
#define DSM_TX(flags) DSM_TX_NAMED_(flags, DSM_JOIN_(dsm_scope_, __COUNTER__))

/* dsm_load and dsm_store for one field. An error is printed and ends the process, except that a
 * store that fails inside a transaction is reported by its commit. */
#define DSM_GET(lvalue) DSM_GET_NAMED_(lvalue, DSM_JOIN_(dsm_value_, __COUNTER__))
#define DSM_SET(lvalue, value) DSM_SET_NAMED_(lvalue, value, DSM_JOIN_(dsm_value_, __COUNTER__))

/* ---- Outside transactions ----
 *
 * A rank's stores are visible by its next synchronisation point: dsm_barrier, dsm_lock,
 * dsm_unlock, dsm_begin, dsm_alloc_all, dsm_broadcast, dsm_reduce or dsm_finalize. One that reports
 * a bad store (DSM_EBADREF, DSM_ETYPE, DSM_ERACE) drops that store and still completes, except that
 * dsm_begin then begins nothing. Following a reference that others may change needs a transaction
 * or a lock. An allocation or a call on names or maps outside a transaction is a transaction by
 * itself. */

/* Waits for every rank. DSM_EPEER if one has left the job without arriving, and DSM_EINVAL if one
 * is in another collective call. */
int dsm_barrier(void);
/* Locks belong to the rank, are granted in request order, and do not nest. Any key will do. */
int dsm_lock(uint64_t key);
int dsm_unlock(uint64_t key);
/* Fetches and opens a range in one go, for speed or before handing it to the kernel. The last 4,096
 * ranges stay open until the next synchronisation point or commit; with --cache-size, only until
 * later ranges fill half of the cache. */
int dsm_prefetch(const void *shared, size_t size, int for_writing);

/* ---- Between ranks ----
 *
 * Every rank makes the same call. Each is a barrier too, so an address that it carries is safe to
 * use. The memory may be private or shared. Ranks that disagree on the call or its arguments get
 * DSM_EINVAL, with both sides named. */

/* Copies the root's bytes to every rank. */
int dsm_broadcast(void *data, size_t size, int root);

enum dsm_number { DSM_INT32, DSM_INT64, DSM_FLOAT, DSM_DOUBLE };
enum dsm_operation { DSM_SUM, DSM_MIN, DSM_MAX };
/* Combines the ranks' values in place, element by element. Every rank gets the same bits, and so
 * does every run with as many ranks and nodes. */
int dsm_reduce(void *values, size_t count, enum dsm_number number, enum dsm_operation operation);

/* ---- Objects ----
 *
 * Objects are zeroed, aligned to 16 bytes, and never freed by hand. A reference field is stored
 * with plain assignment and may point inside its target. Sizes are rounded up to a slot, so a store
 * just past an object's size, or a reference to its end, is accepted for most sizes and refused for
 * the rest. Do neither. */
typedef struct dsm_type dsm_type;
struct dsm_field {
    const char *name;
    size_t offset; /* a multiple of the size of a pointer */
    size_t count;  /* consecutive references at that offset */
};
/* The collector may move objects of this type. Unless it is pinned, such an object's address holds
 * only inside the transaction that obtained it. */
enum { DSM_MOVABLE = 1 << 0 };
/* The type's reference fields may also hold any value outside the heap's range of addresses, such
 * as a small integer or a string constant. The collector ignores those. */
enum { DSM_MIXED = 1 << 1 };

/* Every rank that defines a name must give it the same size, flags and reference fields, or gets
 * DSM_ETYPE with the difference. Fields may be renamed but not exchanged; plain fields are not
 * compared. Abort does not undo a definition. */
const dsm_type *dsm_type_define(const char *name, size_t size, const struct dsm_field *refs,
                                size_t ref_count, unsigned flags);
/* DSM_TYPE(struct tree, left, right): dsm_type_define from the names of up to 16 reference fields,
 * each a pointer or an array of pointers. The result is cached, so it may stand in a loop. If the
 * heap has another layout and the program finds objects without reaching this, it gets a warning,
 * and its stores to them give DSM_ETYPE. */
#define DSM_TYPE(...) DSM_TYPE_OF_(0, DSM_FIRST_TEXT_(__VA_ARGS__, ), __VA_ARGS__, )
/* DSM_TYPE_WITH(DSM_MOVABLE | DSM_MIXED, struct cell, key, next): the same, with constant flags. */
#define DSM_TYPE_WITH(flags, ...) DSM_TYPE_OF_(flags, DSM_FIRST_TEXT_(__VA_ARGS__, ), __VA_ARGS__, )
/* The type of one reference, which is also that of an array from dsm_new_refs. */
#define DSM_REFERENCE dsm_type_reference()

/* Fills a zeroed new element from an old one, in a transaction that runs once. It may read the heap
 * and allocate, and must store nowhere else. It must return; dsm_abort before that refuses the
 * migration. For the head of a flexible object both point to whole objects, and the tail has been
 * copied from the old head's size to the new one's: if the array starts before that, in the
 * struct's padding, copy it here. */
typedef void dsm_convert(void *to, const void *from, size_t from_size);
/* DSM_MIGRATE(convert, struct order, customer, items): DSM_TYPE for a struct that has changed. If
 * the heap knows the name with another layout, every such object is replaced first, and every
 * reference and name follows, those that `convert` copied included. Addresses in private memory do
 * not, so call it at start-up, outside a transaction. Every rank may; one does the work. A crash
 * leaves all objects old or all new. A reference to an element of an array keeps its element.
 * Nothing changes, and it gives NULL, if a reference points into the middle of an element, if such
 * an object is pinned, or while another program uses the old layout. The flags are those that this
 * program's DSM_TYPE or DSM_TYPE_WITH gives the new layout, or else stay as they were. */
#define DSM_MIGRATE(convert, ...)                                                                  \
    DSM_MIGRATE_OF_(convert, DSM_FIRST_TEXT_(__VA_ARGS__, ), __VA_ARGS__, )

/* An array of `count` elements of a type, as one object. */
void *dsm_new(const dsm_type *type, size_t count);
/* A struct that ends in a flexible array: one `head`, and from its size on `count` elements of
 * `tail`. A tail of NULL is plain bytes. The object's type is its head, which also decides whether
 * it may move. A tail with references must start at the head's size, which only an over-aligned
 * head prevents. */
void *dsm_new_flex(const dsm_type *head, const dsm_type *tail, size_t count);
/* An array of references. */
void *dsm_new_refs(size_t count);
/* Plain data, in which the collector sees no references. */
void *dsm_alloc(size_t size);
/* Every rank calls it and gets the same page-aligned plain data, spread over the nodes in equal
 * consecutive parts, and pinned once by each rank. */
void *dsm_alloc_all(size_t size);

/* ---- Roots ----
 *
 * Names, pins, every thread's locals and the program's globals; they may point inside an object. */

/* A path is "/dir/name". Directories need no making. Replaces an earlier binding. */
int dsm_bind(const char *path, void *object);
int dsm_unbind(const char *path);
void *dsm_lookup(const char *path);
/* dsm_lookup, but NULL with DSM_ETYPE if the object is of another type. */
void *dsm_lookup_as(const char *path, const dsm_type *type);
/* Visits every binding at any depth below a directory, in byte order of path, as of one snapshot.
 * A visitor that returns non-zero ends the listing, and dsm_list returns that value. */
int dsm_list(const char *directory, int (*visit)(const char *path, void *object, void *context),
             void *context);
/* Pins count, and end with the rank. Pinning a movable object is a write: do it in a transaction
 * that may retry. */
int dsm_pin(const void *object);
int dsm_unpin(const void *object);

/* Keeps a local's object alive up to this statement, at the cost of a register. A local is a root
 * only while its address is in a register or on the stack, and to run a[i - first] in a loop an
 * optimiser may keep just a - first. This header turns that off in GCC 12 and later, for the code
 * that follows it, unless DSM_ALLOW_IVOPTS is defined. For older GCC, or files that do not include
 * it, give -fno-ivopts; for Clang, -mllvm -disable-lsr. No compiler promises that this is all, and
 * none of it helps an address that the program disguises itself. So put this after a loop over an
 * object that only a local holds. */
#define DSM_KEEP_ALIVE(pointer) __asm__ volatile("" : : "r"(pointer) : "memory")

/* ---- Maps ----
 *
 * An ordered map from byte strings to objects. It is an object itself: bind it, or keep it in a
 * reference field. Calls join the open transaction of any kind, and otherwise are one by
 * themselves. Their accesses are declared, so writers of different keys rarely conflict. A call
 * that fails changes nothing. */
typedef struct dsm_map dsm_map;
/* A key may be empty, and may lie in shared memory. A longer one gives DSM_ELIMIT. */
enum { DSM_MAP_KEY_MAX = 4096 };

/* An empty map. */
dsm_map *dsm_map_new(void);
/* NULL, with DSM_ENOENT, if the key is absent. */
void *dsm_map_get(const dsm_map *map, const void *key, size_t key_size);
/* Copies the key, and replaces an earlier entry. `object` may point inside an object, and is not
 * NULL. */
int dsm_map_put(dsm_map *map, const void *key, size_t key_size, void *object);
/* DSM_ENOENT if the key is absent. */
int dsm_map_remove(dsm_map *map, const void *key, size_t key_size);
/* Visits the keys from `first` on, in byte order, as of one snapshot. A visitor that returns
 * non-zero ends the visit, and the call returns that value. Its `key` lasts until it returns. It
 * may make any call, and the visit does not see what it changes in the map. If it ends the
 * transaction that the visit joined and returns 0, the call gives DSM_ESTATE. */
int dsm_map_visit(const dsm_map *map, const void *first, size_t first_size,
                  int (*visit)(const void *key, size_t key_size, void *object, void *context),
                  void *context);

/* ---- Collection and counters ---- */

/* Collection runs by itself. One rank may call this, outside a transaction, to wait until all
 * present garbage is freed. It waits three seconds at most for transactions that began earlier on
 * other ranks; what was cut loose after the oldest of them began then stays until that one ends. */
int dsm_gc_collect(void);
/* The same, and it waits until movable objects are packed as well. Those that are pinned, larger
 * than 32 KiB or referred to by more than 64 fields stay where they are. Transactions that write
 * may retry meanwhile. */
int dsm_gc_compact(void);

/* Of the cluster: "heap.objects" (the program's own), "heap.pages" (in use), "gc.freed",
 * "gc.moved", "net.messages", "net.bytes". Of this rank: "tx.commits", "tx.retries",
 * "trap.faults". They are exact after a barrier or a collection, when nothing else is at work.
 * docs/counters.md lists the rest. */
int dsm_counter(const char *name, uint64_t *value);

/* ---- What the macros are made of. Programs do not use these by name. ---- */

struct dsm_scope {
    unsigned begin_flags;
    unsigned depth; /* of the open transaction, or 0 */
};
int dsm_scope_next(struct dsm_scope *scope);
void dsm_scope_leave(struct dsm_scope *scope);
void dsm_field_load(void *to, const volatile void *shared, size_t size);
void dsm_field_store(volatile void *shared, const void *from, size_t size);

/* The runtime finds these by their mark, so it knows a DSM_TYPE that has not run. */
#define DSM_SITE_MARK_ UINT64_C(0x8f3d27c1b5e94a61)
#define DSM_SITE_MIGRATES_ 0x10000U /* in place of the flags */
struct dsm_type_site {
    uint64_t mark;
    const struct dsm_type_site *self;
    const char *name;
    size_t size;
    const struct dsm_field *refs;
    size_t ref_count;
    unsigned flags;
    const dsm_type *defined;
};
const dsm_type *dsm_type_site_define(struct dsm_type_site *site);
const dsm_type *dsm_type_site_migrate(struct dsm_type_site *site, dsm_convert *convert);
const dsm_type *dsm_type_reference(void);

#pragma GCC visibility pop
/* NOLINTBEGIN(bugprone-macro-parentheses,bugprone-sizeof-expression) */
#ifdef __cplusplus
}
template <typename T> T dsm_unqualified_(const volatile T &);
#define DSM_VALUE_TYPE_(lvalue) decltype(dsm_unqualified_(lvalue))
/* clang-format off */
template <typename T> struct dsm_element_ { typedef T type; };
template <typename T, size_t N> struct dsm_element_<T[N]> : dsm_element_<T> {};
char dsm_floating_(const volatile void *);
long dsm_floating_(const volatile double *);
long dsm_floating_(const volatile long double *);
/* clang-format on */
#define DSM_ELEMENT_TYPE_(name, of) typedef typename dsm_element_<of>::type name;
#define DSM_IS_FLOATING_(item) (sizeof dsm_floating_((item *)0) > 1)
#define DSM_ASSERT_ static_assert
#else
#define DSM_VALUE_TYPE_(lvalue) __typeof__(((void)0, (lvalue)))
/* An array is the type that changes when it is read, other than by losing its qualifiers. */
#define DSM_ELEMENT_TYPE_(name, of)                                                                \
    typedef DSM_VALUE_TYPE_(*(of *)0) name##value_;                                                \
    typedef __typeof__(*__builtin_choose_expr(                                                     \
        __builtin_types_compatible_p(of, name##value_) ||                                          \
            __builtin_types_compatible_p(of, _Atomic(name##value_)),                               \
        (name##value_ *)0, *(of *)0)) name;
/* The compilers' classes 8 and 9 are the real and the complex types. */
#define DSM_IS_FLOATING_(item) (__builtin_classify_type(*(item *)0) / 2 == 4)
#define DSM_ASSERT_ _Static_assert
#endif

#define DSM_JOIN_(a, b) DSM_JOIN_NOW_(a, b)
#define DSM_JOIN_NOW_(a, b) a##b

#define DSM_TX_NAMED_(flags, scope)                                                                \
    for (struct dsm_scope scope                                                                    \
         __attribute__((cleanup(dsm_scope_leave))) = {(unsigned)(flags), 0};                       \
         dsm_scope_next(&scope);)

#define DSM_GET_NAMED_(lvalue, copy)                                                               \
    __extension__({                                                                                \
        DSM_VALUE_TYPE_(lvalue) copy;                                                              \
        dsm_field_load(&copy, &(lvalue), sizeof copy);                                             \
        copy;                                                                                      \
    })

#define DSM_SET_NAMED_(lvalue, value, copy)                                                        \
    __extension__({                                                                                \
        DSM_VALUE_TYPE_(lvalue) copy = (value);                                                    \
        dsm_field_store(&(lvalue), &copy, sizeof copy);                                            \
    })

#define DSM_FIRST_TEXT_(first, ...) #first
#define DSM_TYPE_OF_(flags, text, type, ...)                                                       \
    __extension__({                                                                                \
        DSM_SITE_(flags, text, type, __VA_ARGS__)                                                  \
        const dsm_type *dsm_type_ = __atomic_load_n(&dsm_site_.defined, __ATOMIC_ACQUIRE);         \
        dsm_type_ ? dsm_type_ : dsm_type_site_define(&dsm_site_);                                  \
    })

#define DSM_MIGRATE_OF_(convert, text, type, ...)                                                  \
    __extension__({                                                                                \
        DSM_SITE_(DSM_SITE_MIGRATES_, text, type, __VA_ARGS__)                                     \
        dsm_type_site_migrate(&dsm_site_, convert);                                                \
    })

#define DSM_SITE_(flags, text, type, ...)                                                          \
    DSM_FIELDS_(DSM_CHECK_FIELD_, type, __VA_ARGS__)                                               \
    DSM_ASSERT_(((unsigned)(flags)&0xffff) >> 2 == 0,                                              \
                "a type's flags are DSM_MOVABLE and DSM_MIXED");                                   \
    static const struct dsm_field dsm_refs_[] = {                                                  \
        DSM_FIELDS_(DSM_FIELD_, type, __VA_ARGS__){NULL, 0, 0}};                                   \
    static struct dsm_type_site dsm_site_ = {                                                      \
        DSM_SITE_MARK_,    &dsm_site_, text,                                                       \
        sizeof(type),      dsm_refs_,  sizeof dsm_refs_ / sizeof dsm_refs_[0] - 1,                 \
        (unsigned)(flags), NULL};

/* An integer as wide as a pointer may hold one, and so may a struct or a union. */
#define DSM_CHECK_FIELD_(t, f)                                                                     \
    {                                                                                              \
        typedef __typeof__(((t *)0)->f) dsm_whole_;                                                \
        DSM_ELEMENT_TYPE_(dsm_row_, dsm_whole_)                                                    \
        DSM_ELEMENT_TYPE_(dsm_item_, dsm_row_)                                                     \
        DSM_ASSERT_(sizeof(dsm_item_) % sizeof(void *) == 0 && !DSM_IS_FLOATING_(dsm_item_),       \
                    "DSM_TYPE takes only the fields that are pointers, and " #f " is none");       \
    }

/* The list of fields ends in an empty argument, so that it may hold no field at all. */
/* clang-format off */
#define DSM_FIELD_(t, f) {#f, offsetof(t, f), sizeof(((t *)0)->f) / __SIZEOF_POINTER__},
#define DSM_FIELDS_(m, t, ...) DSM_JOIN_(DSM_FIELDS_, DSM_COUNT_(__VA_ARGS__, 16, 15, 14, 13, 12,  \
    11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0, ))(m, t, __VA_ARGS__)
#define DSM_COUNT_(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, count, ...) count##_
#define DSM_FIELDS_0_(m, t, end)
#define DSM_FIELDS_1_(m, t, f, ...) m(t, f) DSM_FIELDS_0_(m, t, __VA_ARGS__)
#define DSM_FIELDS_2_(m, t, f, ...) m(t, f) DSM_FIELDS_1_(m, t, __VA_ARGS__)
#define DSM_FIELDS_3_(m, t, f, ...) m(t, f) DSM_FIELDS_2_(m, t, __VA_ARGS__)
#define DSM_FIELDS_4_(m, t, f, ...) m(t, f) DSM_FIELDS_3_(m, t, __VA_ARGS__)
#define DSM_FIELDS_5_(m, t, f, ...) m(t, f) DSM_FIELDS_4_(m, t, __VA_ARGS__)
#define DSM_FIELDS_6_(m, t, f, ...) m(t, f) DSM_FIELDS_5_(m, t, __VA_ARGS__)
#define DSM_FIELDS_7_(m, t, f, ...) m(t, f) DSM_FIELDS_6_(m, t, __VA_ARGS__)
#define DSM_FIELDS_8_(m, t, f, ...) m(t, f) DSM_FIELDS_7_(m, t, __VA_ARGS__)
#define DSM_FIELDS_9_(m, t, f, ...) m(t, f) DSM_FIELDS_8_(m, t, __VA_ARGS__)
#define DSM_FIELDS_10_(m, t, f, ...) m(t, f) DSM_FIELDS_9_(m, t, __VA_ARGS__)
#define DSM_FIELDS_11_(m, t, f, ...) m(t, f) DSM_FIELDS_10_(m, t, __VA_ARGS__)
#define DSM_FIELDS_12_(m, t, f, ...) m(t, f) DSM_FIELDS_11_(m, t, __VA_ARGS__)
#define DSM_FIELDS_13_(m, t, f, ...) m(t, f) DSM_FIELDS_12_(m, t, __VA_ARGS__)
#define DSM_FIELDS_14_(m, t, f, ...) m(t, f) DSM_FIELDS_13_(m, t, __VA_ARGS__)
#define DSM_FIELDS_15_(m, t, f, ...) m(t, f) DSM_FIELDS_14_(m, t, __VA_ARGS__)
#define DSM_FIELDS_16_(m, t, f, ...) m(t, f) DSM_FIELDS_15_(m, t, __VA_ARGS__)
/* clang-format on */
/* NOLINTEND(bugprone-macro-parentheses,bugprone-sizeof-expression) */

#endif
