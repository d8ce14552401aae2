#include "dsm/store/leases.h"

uint32_t seat_set_next(const struct store *store, const struct seat_set *set, uint32_t seat)
{
    for (; seat < store->geometry.ranks; seat = (uint32_t)round_up(seat + 1, 64)) {
        uint64_t bits = set->words[seat / 64] >> seat % 64;
        if (bits)
            return seat + (uint32_t)__builtin_ctzll(bits);
    }
    return NO_RANK;
}

static uint32_t seat_set_count(const struct store *store, const struct seat_set *set)
{
    uint32_t count = 0;
    for (size_t i = 0; i * 64 < store->geometry.ranks; i++)
        count += (uint32_t)__builtin_popcountll(set->words[i]);
    return count;
}

static void seat_set_put(struct seat_set *set, uint32_t seat, bool is_member)
{
    uint64_t bit = (uint64_t)1 << seat % 64;
    set->words[seat / 64] = (set->words[seat / 64] & ~bit) | (is_member ? bit : 0);
}

bool lease_wish_is_valid(const struct store *store, const struct lease_wish *wish)
{
    uint64_t units = lease_units(&store->geometry);
    uint32_t holder = lease_holder((uint16_t)wish->lease);
    return wish->count > 0 && wish->first < units && wish->count <= units - wish->first &&
           wish->lease >> LEASE_STRIKES_SHIFT <= LEASE_STRIKES_MAX &&
           (holder == LEASE_SHARED || holder <= store->geometry.ranks);
}

bool lease_entry_is_valid(const struct store *store, const struct entry *entry)
{
    if (entry->kind == ENTRY_LEASE)
        return lease_wish_is_valid(
            store, &(struct lease_wish){entry->offset, entry->length, entry->lease});
    return geometry_has_leases(&store->geometry) && entry->offset < store->geometry.ranks &&
           entry->term_change <= (FLUSH_WAS_KEPT | TERM_ENDS);
}

void callees_add_all(const struct store *store, struct callees *callees)
{
    ASSERT(latch_is_mine);
    callees->set = store->control->leases.active;
    if (callees->seat != NO_RANK)
        seat_set_put(&callees->set, callees->seat, false);
    callees->count = seat_set_count(store, &callees->set);
}

void callees_add_holder(const struct store *store, struct callees *callees, uint32_t holder)
{
    if (holder == LEASE_SHARED) {
        callees_add_all(store, callees);
    } else if (seat_has_term(store, holder - 1) && !seat_set_has(&callees->set, holder - 1)) {
        seat_set_put(&callees->set, holder - 1, true);
        callees->count++;
    }
}

static void add_lease(struct commit *commit, uint64_t first, uint64_t end, uint32_t lease)
{
    if (first < end)
        commit_add(commit, (struct entry){.offset = first & ENTRY_OFFSET_MASK,
                                          .kind = ENTRY_LEASE,
                                          .length = (uint32_t)(end - first),
                                          .lease = lease});
}

void leases_note_flush(struct commit *commit, uint32_t seat, uint32_t position,
                       uint32_t term_change)
{
    commit_add(commit, (struct entry){.offset = seat,
                                      .kind = ENTRY_LESSEE,
                                      .position = position,
                                      .term_change = term_change});
}

void leases_begin_term(struct commit *commit, uint32_t seat)
{
    const struct store *store = commit->store;
    if (!seat_has_term(store, seat) && !load_relaxed(&store->control->leases.terms_held))
        leases_note_flush(commit, seat, load_relaxed(&store->lessees[seat].numbered), TERM_BEGINS);
}

static bool may_change(const struct store *store, uint32_t seat, uint64_t unit)
{
    uint64_t first_lock = lease_first_lock(&store->geometry);
    uint32_t holder = lease_holder(lease_at(store, unit));
    /* A page that was freed meanwhile may be given out again with no callback. */
    if (unit >= first_lock ? lock_place_is_used(store, unit - first_lock)
                           : home_of(store, unit << store->geometry.page_shift) == NO_HOME)
        return false;
    if (holder == LEASE_SHARED)
        return !others_have_terms(store, seat);
    return holder == LEASE_NOBODY || holder == seat + 1 || !seat_has_term(store, holder - 1);
}

void leases_grant(struct commit *commit, uint32_t seat, const struct lease_wishes *wishes)
{
    const struct store *store = commit->store;
    for (const struct lease_wish *wish = wishes->items; wish < wishes->items + wishes->count;
         wish++) {
        uint64_t first = wish->first;
        uint64_t end = first + wish->count;
        for (uint64_t unit = first; unit < end; unit++) {
            if (may_change(store, seat, unit))
                continue;
            add_lease(commit, first, unit, wish->lease);
            first = unit + 1;
        }
        add_lease(commit, first, end, wish->lease);
    }
    if (wishes->begins_term)
        leases_begin_term(commit, seat);
}

void leases_end_lock(struct commit *commit, uint32_t seat, uint64_t key)
{
    uint64_t unit = lease_lock_unit(commit->store, key);
    uint16_t lease = lease_at(commit->store, unit);
    if (lease_holder(lease) != LEASE_NOBODY)
        add_lease(commit, unit, unit + 1,
                  lease_of(LEASE_NOBODY, lease_strikes(lease) + (lease_holder(lease) != seat + 1)));
}

static void install_lease(const struct store *store, const struct entry *entry, uint64_t seq)
{
    struct lease_state *state = &store->control->leases;
    uint16_t lease = (uint16_t)entry->lease;
    store_relaxed(&state->table_seq, seq);
    for (uint64_t unit = entry->offset; unit < (uint64_t)entry->offset + entry->length; unit++) {
        uint16_t old = lease_at(store, unit);
        uint32_t loser =
            lease_holder(old) == lease_holder(lease) ? LEASE_NOBODY : lease_holder(old);
        if (loser == LEASE_SHARED) {
            store_relaxed(&state->revoked_seq, seq);
        } else if (loser != LEASE_NOBODY && lease_holder(lease) != LEASE_SHARED) {
            store_relaxed(&store->lessees[loser - 1].revoked_seq, seq);
            if (lease_strikes(lease) > lease_strikes(old))
                store_relaxed(&store->lessees[loser - 1].struck_seq, seq);
        }
        store_release(&store->leases[unit], lease);
    }
}

/* Ranks read these without the latch, in the opposite order. */
static void install_lessee(const struct store *store, const struct entry *entry, uint64_t seq)
{
    struct lease_state *state = &store->control->leases;
    uint32_t seat = (uint32_t)entry->offset;
    struct lessee *lessee = &store->lessees[seat];
    store_release(&lessee->changed_seq, seq);
    if (load_relaxed(&lessee->numbered) != entry->position)
        store_release(&lessee->numbered_seq, seq);
    store_release(&lessee->numbered, entry->position);
    if (!(entry->term_change & (TERM_BEGINS | TERM_ENDS)))
        return;
    store_release(&lessee->term, entry->term_change & TERM_BEGINS ? seq : 0);
    seat_set_put(&state->active, seat, entry->term_change & TERM_BEGINS);
    store_relaxed(&state->counted_seq, seq);
    store_release(&state->active_count, seat_set_count(store, &state->active));
}

void leases_install(const struct store *store, const struct entry *entry, uint64_t seq)
{
    ASSERT(latch_is_mine);
    (entry->kind == ENTRY_LEASE ? install_lease : install_lessee)(store, entry, seq);
}

/* Nothing can reach those pages, so no term relies on them. */
void leases_reset(const struct store *store, uint64_t first_page, uint64_t count)
{
    if (load_relaxed(&store->control->leases.table_seq) == 0)
        return;
    for (uint64_t page = first_page; page < first_page + count; page++)
        if (lease_at(store, page))
            store_release(&store->leases[page], 0);
}
