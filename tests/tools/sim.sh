#!/bin/bash
# The simulator: seeds pass and replay, and planted bugs are caught.
# shellcheck source=harness.bash
source "$(dirname "$0")/harness.bash"
long_tests=('*')

sim=$build/tests/sim
first=${TEST_SEED:-1}
# Each kind takes its own from these ranges. A stored seed costs as much as five others.
seeds=900 stored_seeds=360 shared_seeds=1600 leased_seeds=1800
! $sanitized || seeds=100 stored_seeds=18 shared_seeds=80 leased_seeds=100

digest() {
    expect 0 "$sim" "$@"
    echo "0x$(sed -n '$s/.* digest //p' out)"
}

test_seeds_keep_the_invariants() {
    local range
    for range in "plain $seeds" "movable $seeds" "stored $stored_seeds" "shared $shared_seeds" \
        "leased $leased_seeds"; do
        expect 0 "$sim" "${range% *}" "$first" "${range#* }"
        has out '^[1-9][0-9]* seeds, 0 failed'
        sed '$d' out >>events
    done
    # A few seeds under the sanitizers need not come across everything.
    $sanitized || same "$(awk '
        { count = $1; $1 = ""; totals[$0] += count }
        END { for (event in totals) if (!totals[event]) print "never:" event }' events)" ''
}

# A seed runs the same alone as after others, and no two run the same.
test_a_seed_replays() {
    local seed all=0
    for seed in 1 2 3 4; do
        digest "$seed" >>digests
        all=$((all ^ $(tail -n 1 digests)))
    done
    same "$(($(digest 1 4)))" "$all"
    same "$(sort -u digests | wc -l)" 4
}

# Usage: catches PROGRAM PATTERN KIND. Leaves the first seed's line that shows it in `found`.
catches() {
    local from lines pid
    ! $sanitized || skip 'the sanitizers may stop at a planted bug first; the other build runs this'
    for ((from = 1; from < 900; from += 25)); do
        # A planted bug may make a seed spin, and a later seed serves as well.
        exec {lines}< <(exec timeout 5 "$1" "$3" "$from" 25 2>err)
        pid=$!
        grep -m 1 -E "^seed .*$2" <&"$lines" >found || continue
        kill "$pid" 2>/dev/null || true
        return
    done
    fail "no seed shows: $2"
}

test_validation_switched_off_is_caught() {
    catches "${sim}_no_validation" 'not serializable: a cycle' plain
    local seed
    read -r _ seed _ <found
    expect 1 "${sim}_no_validation" "$seed"
    same "$(head -n 1 out)" "$(<found)"
}

test_the_horizon_switched_off_is_caught() {
    SIM_BUG=no-horizon catches "${sim}_planted" 'collector safety' plain
}

test_bugs_in_keeping_the_heap_are_caught() {
    SIM_BUG=no-durable-wait catches "${sim}_planted" 'durability' stored
    SIM_BUG=no-log-flush catches "${sim}_planted" '(durability|is damaged)' stored
    SIM_BUG=no-checkpoint-flush catches "${sim}_planted" 'is damaged' stored
    SIM_BUG=no-cut-redo catches "${sim}_planted" '(backlinks|completeness)' stored
    SIM_BUG=short-backup catches "${sim}_planted" 'durability' stored
    SIM_BUG=no-marking catches "${sim}_planted" 'collector completeness' stored
}

test_bugs_in_resharding_are_caught() {
    SIM_BUG=no-staged-flush catches "${sim}_planted" 'is damaged' stored
    SIM_BUG=no-suspects catches "${sim}_planted" 'collector completeness' stored
}

test_bugs_in_moving_are_caught() {
    SIM_BUG=no-pins catches "${sim}_planted" 'collector safety' movable
    SIM_BUG=no-redirect catches "${sim}_planted" 'collector safety' movable
}

test_bugs_in_sending_commits_are_caught() {
    SIM_BUG=numbered-twice catches "${sim}_planted" 'numbered twice' plain
    SIM_BUG=early-departure catches "${sim}_planted" 'while its commit is undecided' plain
    SIM_BUG=no-wake-up catches "${sim}_planted" 'no progress' plain
}

test_bugs_in_runs_on_own_data_are_caught() {
    catches "${sim}_no_validation" 'not serializable: registers' leased
    SIM_BUG=no-collection catches "${sim}_planted" 'leaves a note' leased
    local seed
    SIM_BUG=no-latest catches "${sim}_planted" 'registers: a cycle .*-sync->' leased
    read -r _ seed _ <found
    SIM_BUG=no-latest SIM_HISTORY=history expect 1 "${sim}_planted" "$seed"
    expect 1 "$build/tests/history_check" history
    has out 'a cycle'
}

test_bugs_in_leases_are_caught() {
    SIM_BUG=no-confinement catches "${sim}_planted" 'registers: a cycle' leased
    SIM_BUG=no-callback catches "${sim}_planted" 'a client changes page' leased
    SIM_BUG=no-local-callback catches "${sim}_planted" 'a client changes page' leased
    SIM_BUG=flushed-twice catches "${sim}_planted" 'flush of rank . is numbered twice' leased
    SIM_BUG=no-fence catches "${sim}_planted" 'collector safety' leased
    SIM_BUG=early-dismissal catches "${sim}_planted" 'is gone before its pending' leased
    SIM_BUG=no-recall catches "${sim}_planted" 'the node itself changes page' leased
}

test_bugs_in_collective_calls_are_caught() {
    SIM_BUG=no-offers catches "${sim}_planted" 'an offered array is freed' plain
    SIM_BUG=no-parts catches "${sim}_planted" 'reduction: rank . is left out' plain
}

test_bugs_in_sharing_arrays_are_caught() {
    local bug
    for bug in whole-words no-acks no-masks no-leftovers no-closing old-copies; do
        SIM_BUG=$bug catches "${sim}_planted" 'arrays: byte' shared
    done
}

# Usage: scaling CONDITION ARGUMENTS... The condition is awk's, and may use `alone`.
scaling() {
    expect 0 "${sim}_scaling" "$2" 1 "${@:4}"
    local alone
    read -r _ _ _ alone _ <out
    expect 0 "${sim}_scaling" "${@:2}"
    awk -v alone="$alone" "{ rate = \$4; messages = \$5; longest_us = \$9; exit !($1) }" out ||
        fail "not $1, with alone = $alone: $(<out)"
}

# Time is simulated, so these are counts. More nodes than the holder can serve must not make the
# token go round, and a rank that commits back to back must get it, and not keep the
# others waiting.
test_more_nodes_commit_more() {
    scaling 'rate >= 16 * alone && messages < 2.1' ethernet 32 100
    scaling 'rate >= 14 * alone && messages < 2.1' ethernet 64 100
    scaling 'rate >= 0.8 * alone && messages < 0.1' ethernet 2 0
    scaling 'rate >= 0.25 * alone && longest_us < 10000' ethernet 16 0
}

test_leases_scale_with_the_nodes() {
    scaling 'rate >= 7.5 * alone && messages < 0.02' ethernet 8 5 transfers 0
    scaling 'rate >= 3.5 * alone && messages < 0.1' ethernet 8 5 transfers 1
}

test_loads_check_their_answers() {
    local load
    for load in transfers orders; do
        expect 0 "${sim}_scaling" --figures ethernet 3 100 "$load" 10
        has out '^commits_per_s [1-9]'
    done
}

# A round of two commits is a request, and a verdict that carries the reply.
test_verdict_travels_with_a_reply() {
    scaling 'messages < 1.1' ethernet 2 turns
}

test_bad_arguments() {
    local arguments
    for arguments in '' x -1 '1 0' '1 2 3' 99999999999999999999; do
        # shellcheck disable=SC2086 # several words
        expect 2 "$sim" $arguments
        has err '^usage'
    done
    for arguments in '' 'rdma 0 0' 'rdma 257 0' 'pigeon 2 0' 'rdma 2 x' 'rdma 2 5 orders' \
        'rdma 2 5 orders 101' 'rdma 2 5 pigeons 0'; do
        # shellcheck disable=SC2086 # several words
        expect 2 "${sim}_scaling" $arguments
        has err '^usage'
    done
}

run_tests ''
