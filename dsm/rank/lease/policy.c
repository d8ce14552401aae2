#include "dsm/rank/lease/policy.h"

#include "dsm/rank/commit/changes.h"
#include "dsm/rank/lease/open_pages.h"
#include "dsm/rank/view/guards.h"
#include "dsm/store/lock_operation.h"
#include "dsm/store/thin_locks.h"

/* The score gains 1 with each commit, and loses more when another rank has changed one of its pages
 * since this rank's last commit there. A rank with a high score asks for leases. One with a
 * negative score strikes those that it keeps meeting. */
enum { SCORE_MAX = 64, SCORE_OF_A_CONTEST = -8 };
#define SCORE_TO_ASK TUNABLE(SCORE_TO_ASK, 16)
#define CONTEST_GAP_NS (2 * MILLISECOND)

/* How many undisturbed commits earn a unit that was leased before. Each strike makes it 4 times as
 * many. */
enum {
    STREAK_TO_SHARE = 2,
    STREAK_TO_OWN = 4,
    STREAK_TO_OWN_LOCK = TUNABLE(STREAK_TO_OWN_LOCK, 8)
};
/* And how many earn the pages of a partition that were not. */
enum { VISITS_TO_OWN_LOCAL = 1, VISITS_TO_OWN = 3 };
/* A page under a read lease is taken over if this rank writes such pages more often than this. */
enum { SHARED_WRITE_GAP = 64 };

/* A term has paid for its callback after so many uses, which save little where the token is.
 * Otherwise the next one comes only after a pause, counted in commits. */
enum { PAID_USES = 4, PAID_USES_WITH_TOKEN = TUNABLE(PAID_USES_WITH_TOKEN, 16) };
enum { FREE_MISSES = 2 };
#define PAUSE_MAX TUNABLE(PAUSE_MAX, 1 << 16)
/* After so many commits that led to nothing, only a sample is looked at. */
enum { FRUITLESS_COMMITS = 64, COMMITS_A_SAMPLE = 16 };
enum { WISHES_MAX = 64, CHANGES_OBSERVED = 64, SURVEYED_PAGES = 256, SURVEY_GAP_MAX = 64 };

static struct {
    int score;
    uint64_t commits;
    uint64_t paused_until; /* these four in commits */
    uint64_t fruitful_at;
    uint64_t shared_write_at;
    uint64_t survey_at;
    uint32_t survey_gap;
    uint32_t misses;     /* terms that have not paid, lately */
    uint64_t struck_seq; /* these two as last seen */
    uint64_t revoked_seq;
    uint64_t contest_ns;
    uint16_t *lock_streaks; /* by place in the lock table */

    /* Of the commit at hand. */
    bool is_contested;
    bool is_covered; /* would be, with its wishes granted */
    uint32_t count;
    struct lease_wish wishes[WISHES_MAX];
} policy;

int policy_create(void)
{
    policy.lock_streaks = sparse_reserve(LOCK_TABLE_ENTRIES * sizeof(uint16_t), "leases on locks");
    policy.struck_seq = load_relaxed(&lease.lessee->struck_seq);
    return policy.lock_streaks ? DSM_OK : DSM_ENOMEM;
}

void policy_destroy(void)
{
    sparse_release(policy.lock_streaks, LOCK_TABLE_ENTRIES * sizeof(uint16_t));
    policy = (__typeof__(policy)){0};
}

void policy_note_leased(void)
{
    policy.fruitful_at = ++policy.commits;
    policy.score += policy.score < SCORE_MAX;
}

static void pause_after_miss(void)
{
    uint64_t pause = (uint64_t)1 << (max_u64(++policy.misses, FREE_MISSES) - FREE_MISSES);
    policy.misses -= pause >= PAUSE_MAX;
    policy.paused_until = policy.commits + pause;
}

void policy_note_end_of_term(void)
{
    bool has_token = load_relaxed(&rank.control->token.is_here);
    /* A caller that has taken a page over will not call again for it. */
    uint64_t revoked_seq = load_relaxed(&lease.lessee->revoked_seq);
    if (lease.term_uses >= (has_token ? PAID_USES_WITH_TOKEN : PAID_USES))
        policy.misses = policy.misses * 3 / 4;
    else if (revoked_seq == policy.revoked_seq)
        pause_after_miss();
    policy.revoked_seq = revoked_seq;
}

bool policy_expects_leases(void)
{
    return lease.is_possible &&
           (lease.has_asked || policy.count > 0 ||
            (policy.commits <= (uint64_t)SCORE_TO_ASK && policy.commits == (uint64_t)policy.score));
}

bool policy_terms_pay(void)
{
    return policy.misses <= FREE_MISSES &&
           policy.struck_seq == load_relaxed(&lease.lessee->struck_seq);
}

static uint16_t *lock_streak(uint64_t key)
{
    return &policy.lock_streaks[hash_u64(key) & LOCK_MASK];
}

void policy_note_queueing(uint64_t key)
{
    if (lease.is_possible)
        *lock_streak(key) = 0;
}

static inline uint16_t lengthened(uint16_t streak)
{
    return (uint16_t)min_u64(streak + 1U, UINT16_MAX);
}

static bool has_earned(uint32_t streak, uint32_t least, uint16_t old)
{
    return streak >= min_u64((uint64_t)least << 2 * lease_strikes(old), UINT16_MAX);
}

static void wish(uint64_t unit, uint16_t wanted)
{
    struct lease_wish *last = policy.wishes + policy.count - (policy.count > 0);
    if (policy.count > 0 && last->lease == wanted && last->first + last->count == unit)
        last->count++;
    else if (policy.count < WISHES_MAX)
        policy.wishes[policy.count++] = (struct lease_wish){unit, 1, wanted};
}

static bool is_wished(uint64_t unit)
{
    for (uint32_t i = policy.count; i-- > 0;)
        if (unit - policy.wishes[i].first < policy.wishes[i].count)
            return true;
    return false;
}

/* For a page that was never leased. One commit there may be a stray one, but after a second in the
 * partition the rest is likely to be used alike. The first reader of a page of its own node gets it
 * alone, since it is likely to write there too. */
static bool try_wish_unused(uint64_t number, bool writes)
{
    uint64_t first = number - number % pages_per_partition();
    bool is_local = is_home(&rank.store, page_start(number));
    uint16_t wanted = lease_of(writes || is_local ? lease.holder : LEASE_SHARED, 0);
    uint32_t visits = 0;
    for (uint64_t page = first; page < first + pages_per_partition(); page++)
        visits += view.pages[page].streak;
    if (visits < (is_local ? VISITS_TO_OWN_LOCAL : VISITS_TO_OWN))
        return false;
    for (uint64_t page = first; page < first + pages_per_partition(); page++)
        if (lease_at(&rank.store, page) == 0 &&
            (page == number || !(view.pages[page].lease_flags & PAGE_CHANGED_BY_OTHER)))
            wish(page, wanted);
    return true;
}

/* Returns whether another rank changed the page between two of this one's commits. With a barrier
 * in between, that is no contest. */
static inline bool count_visit(struct page *page)
{
    uint8_t barriers = (uint8_t)load_relaxed(&rank.slot->barriers);
    bool is_changed = page->lease_flags & PAGE_CHANGED_BY_OTHER;
    bool is_contested = is_changed && page->streak > 0 && page->visit_barriers == barriers;
    page->streak = is_changed ? 1 : lengthened(page->streak);
    page->lease_flags &= (uint8_t)~PAGE_CHANGED_BY_OTHER;
    page->visit_barriers = barriers;
    page->visit = (uint16_t)policy.commits;
    return is_contested;
}

static void strike(uint64_t number, uint16_t old)
{
    uint64_t now_ns = clock_ns();
    if (now_ns - policy.contest_ns < CONTEST_GAP_NS)
        wish(number, lease_of(LEASE_NOBODY, lease_strikes(old) + 1));
    policy.contest_ns = now_ns;
}

static bool writes_shared_pages_often(void)
{
    bool is_often =
        policy.shared_write_at > 0 && policy.commits - policy.shared_write_at < SHARED_WRITE_GAP;
    policy.shared_write_at = policy.commits;
    return is_often;
}

/* Returns whether the page is leased, or will be. */
static bool try_wish(uint64_t number, bool writes)
{
    struct page *page = &view.pages[number];
    uint16_t old = lease_at(&rank.store, number);
    uint32_t holder = lease_holder(old);
    if (holder == lease.holder || (holder == LEASE_SHARED && !writes) || is_wished(number))
        return true;
    if (policy.score < SCORE_TO_ASK)
        return false;
    if (old == 0)
        return try_wish_unused(number, writes);
    if (holder == LEASE_SHARED
            ? !writes_shared_pages_often()
            : !has_earned(page->streak, writes ? STREAK_TO_OWN : STREAK_TO_SHARE, old))
        return false;
    page->streak = 1;
    wish(number, lease_of(writes ? lease.holder : LEASE_SHARED, lease_strikes(old)));
    return true;
}

static inline void visit(uint64_t number, bool writes)
{
    struct page *page = &view.pages[number];
    if (page->visit == (uint16_t)policy.commits && page->streak > 0)
        return;
    bool is_contested = count_visit(page);
    policy.is_contested |= is_contested;
    if (policy.score >= 0) {
        policy.is_covered &= try_wish(number, writes);
        return;
    }
    policy.is_covered = false;
    if (!is_contested || load_relaxed(&rank.control->leases.table_seq) == 0)
        return;
    uint16_t old = lease_at(&rank.store, number);
    if (lease_holder(old) != LEASE_NOBODY && lease_holder(old) != lease.holder)
        strike(number, old);
}

static void visit_read(uint64_t number)
{
    visit(number, false);
}

/* Open pages that cannot be leased are looked at ever more rarely. */
static void survey_open_pages(void)
{
    uint32_t before = policy.count;
    if (policy.score >= SCORE_TO_ASK && policy.commits >= policy.survey_at) {
        open_pages_visit(SURVEYED_PAGES, visit_read);
        policy.survey_gap = policy.count > before
                                ? 0
                                : (uint32_t)min_u64(2 * policy.survey_gap + 1, SURVEY_GAP_MAX);
        policy.survey_at = policy.commits + policy.survey_gap;
    }
    policy.is_covered &= policy.count > before || open_pages_are_leased();
}

/* Returns whether the lock is leased, or will be. One node has thin locks instead. */
static bool try_wish_lock(const struct lock_operation *call)
{
    uint16_t *streak = lock_streak(call->key);
    uint64_t unit = lease_lock_unit(&rank.store, call->key);
    uint16_t old = lease_at(&rank.store, unit);
    if (call->action != LOCK_RELEASE || geometry_has_thin_locks(&rank.store.geometry))
        return false;
    *streak = lengthened(*streak);
    if (!has_earned(*streak, STREAK_TO_OWN_LOCK, old))
        return false;
    wish(unit, lease_of(lease.holder, lease_strikes(old)));
    return true;
}

/* Other ranks keep meeting this one's leases, whether or not its terms pay for itself. */
static void follow_strikes(void)
{
    uint64_t struck_seq = load_relaxed(&lease.lessee->struck_seq);
    if (unlikely(struck_seq != policy.struck_seq)) {
        pause_after_miss();
        pause_after_miss();
    }
    policy.struck_seq = struck_seq;
}

static __attribute__((noinline)) struct lease_wishes observe(const struct footprint *footprint)
{
    const struct lines *lines = footprint->lines;
    const struct operation *operation = footprint->operation;
    policy.is_contested = false;
    policy.is_covered = changes.list.count > 0 && changes.bytes < RING_BYTES / 4;
    for (size_t i = 0; i < changes.list.count && (policy.is_covered || i < CHANGES_OBSERVED); i++)
        visit(page_at(changes.list.items[i].offset), true);
    for (size_t i = 0; lines && i < lines->list.count; i++)
        visit_read(page_at(lines->list.items[i].offset));
    for (struct whole_pages pages = {.lines = lines}; lines && lines_next_page(&pages);)
        visit_read(pages.number);
    /* See confinement_check_open_pages. */
    policy.is_covered &= !(footprint->open_pages && module_is_used());
    if (footprint->open_pages && policy.is_covered)
        survey_open_pages();
    if (operation && operation->kind == OPERATION_LOCK)
        policy.is_covered = try_wish_lock(operation->bytes);
    policy.score += policy.is_contested ? SCORE_OF_A_CONTEST : policy.score < SCORE_MAX;
    policy.score = policy.score < -SCORE_MAX ? -SCORE_MAX : policy.score;
    if (policy.is_covered)
        follow_strikes();
    /* A term that was paying goes on after a commit that crosses. */
    bool begins_term = !lease.is_open && (policy.is_covered || lease.has_asked) &&
                       policy.commits >= policy.paused_until;
    lease.has_asked |= begins_term;
    if (begins_term || policy.count > 0)
        policy.fruitful_at = policy.commits;
    return (struct lease_wishes){policy.wishes, policy.count, begins_term};
}

/* Chance picks the sample, since commits come in patterns. Locks are few, and cheap to count. */
struct lease_wishes policy_wishes(const struct footprint *footprint)
{
    if (!lease.is_possible || !footprint)
        return (struct lease_wishes){0};
    policy.count = 0;
    bool is_observed = ++policy.commits - policy.fruitful_at <= FRUITLESS_COMMITS ||
                       footprint->operation || hash_u64(policy.commits) % COMMITS_A_SAMPLE == 0;
    return is_observed ? observe(footprint) : (struct lease_wishes){0};
}
