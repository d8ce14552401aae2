#!/bin/bash
# The serializability checker: on histories with known answers, and on real jobs.
# shellcheck source=harness.bash
source "$(dirname "$0")/harness.bash"

check=$build/tests/history_check
seed=${TEST_SEED:-1}

# Usage: verdict CODE PATTERN LINE...
verdict() {
    printf '%s\n' "${@:3}" >history
    expect "$1" "$check" history
    cat err >>out
    has out "$2"
}

test_serial_histories_pass() {
    verdict 0 '3 committed' '0 + r1: a1:1 r1:1' '1 + r1:1 a2:2' '0 + r2: r1:1' '2 ! r1:1 r2:2'
    verdict 0 '1 discarded' '0 + a1:1' '1 - r1: a1:2 r1:2' '2 ! r1:1'
    verdict 0 '1 in doubt' '0 ? a1:1 a2:2' '1 ! r1:1 r2:2'
    verdict 0 '1 in doubt' '0 ? a1:1 a2:2' '1 ! r1: r2:'
}

test_cycles_are_found() {
    verdict 1 'cycle of 2 .*-rw-> .*-rw->' '0 + r1: a2:1' '1 + r2: a1:2'
    verdict 1 'cycle of 2 .*-ww-> .*-ww->' '0 + a1:1 a2:2' '1 + a1:3 a2:4' '2 + r1:1,3 r2:4,2'
    verdict 1 'cycle of 2 .*-wr-> .*-wr->' '0 + a1:1 r2:2' '1 + a2:2 r1:1'
    verdict 1 'cycle of 2 .*-ww-> .*-rw->' '0 + r1: a1:1' '1 + r1: a1:2' '2 + r1:1,2'
    verdict 1 'cycle of 4' '0 + a1:1' '1 + a2:2' '2 + r1:1 r2:' '3 + r2:2 r1:'
    verdict 1 'cycle of 2 .*-rank->' '0 + a1:1' '0 + r1:'
}

test_discarded_attempts_need_a_snapshot_too() {
    verdict 1 'cycle of 2' '0 + a1:1 a2:2' '1 - r1:1 r2:'
}

test_impossible_reads_are_found() {
    verdict 1 'from the discarded line 1' '0 - a1:1' '1 + r1:1'
    verdict 1 'nobody appended' '0 + a2:1' '1 + r1:1'
    verdict 1 'holds 1 twice' '0 + a1:1' '1 + r1:1,1'
    verdict 1 'contradicts' '0 + a1:1' '1 + a1:2' '2 + r1:1,2' '3 + r1:2'
    verdict 1 'its own append' '0 + a1:1 r1:'
    verdict 1 'has lost 1' '0 + a1:1' '1 ! r1:'
    verdict 1 'list 2 has lost 2' '0 ? a1:1 a2:2' '1 ! r1:1' '1 ! r2:'
}

test_registers() {
    verdict 0 '3 committed' '0 + v1:0>1 v1:1 v1:1>2' '1 + v1:0 v2:0' '1 + <1 v1:2>3' '2 ! v1:3 v2:0'
    verdict 0 '1 in doubt' '0 ? v1:0>1 v1:1' '1 - v1:0>2 v1:2' '1 + v1:0>3' '2 ! v1:3'
    verdict 1 'a lost update' '0 + v1:0>1' '1 + v1:0>2'
    verdict 1 'cycle of 2 .*-rw-> .*-rw->' '0 + v1:0 v2:0>1' '1 + v2:0 v1:0>2'
    verdict 1 'cycle of 2' '0 + v1:0>1 v2:0>2' '1 - v1:1 v2:0'
    verdict 1 'from the discarded line 1' '0 - v1:0>1' '1 + v1:1'
    verdict 1 'nobody wrote' '0 + v2:0>1' '1 + v1:1'
    verdict 1 'writes 1 twice' '0 + v1:0>1' '1 + v1:1>1'
    verdict 1 'its own write' '0 + v1:0>1 v1:0'
    verdict 1 'register 1 has lost 2' '0 + v1:0>1' '0 + v1:1>2' '1 ! v1:1'
    verdict 1 'register 2 has lost 2' '0 ? v1:0>1 v2:0>2' '1 ! v1:1' '1 ! v2:0'
}

# Each rank sees its own commit and not the other's. Either alone may.
test_a_long_fork_is_found() {
    verdict 0 '3 committed' '0 + v1:0>1' '1 + v2:0>2' '0 + v1:1 v2:0'
    verdict 1 'cycle of 4' '0 + v1:0>1' '1 + v2:0>2' '0 + v1:1 v2:0' '1 + v2:2 v1:0'
    verdict 1 'cycle of 4' '0 + v1:0>1' '1 + v2:0>2' '0 + v2:0' '1 - v1:0'
}

test_a_stale_read_after_synchronising_is_found() {
    verdict 0 '3 committed' '0 + v1:0>1' '1 +' '1 + v1:0'
    verdict 1 'cycle of 3 .*-sync->' '0 + v1:0>1' '1 + <1' '1 + v1:0'
}

test_bad_histories_are_refused() {
    local line
    for line in '' 'x' '0' '0 ' '0 + a1:' '0 + a1:1,2' '0 + r1:1,' '0 + r99999999999:' '0 * r1:' \
        '0 + v1:' '0 + v1:0>0' '0 + <0' '0 + <2'; do
        verdict 2 'line 2 is not like' '0 + r1:' "$line"
    done
    expect 2 "$check" absent
    has err 'cannot open absent'
    printf '0 + a1:1\n0 ? r1' >cut-short
    expect 0 "$check" cut-short
}

# The ranks must have met in conflicts, and every list must have been read at the end.
is_serializable() {
    expect 0 "$check" ranks/*
    has out '^serializable: [0-9]{3,} committed, [1-9][0-9]* discarded, .* 4096 final'
}

test_real_jobs() {
    local nodes
    mkdir ranks
    for nodes in 1 2 3; do
        expect 0 dsmrun -n 4 --nodes "$nodes" "$build/tests/history_job" ranks 1000 0 "$seed"
        is_serializable
    done
}

test_real_jobs_with_kills() {
    local run
    mkdir ranks
    for run in 0 1 2 3 4 5; do
        expect 137 dsmrun -n 8 --nodes $((run % 3 + 1)) --keep-going "$build/tests/history_job" \
            ranks 300 6 $((seed * 6 + run))
        is_serializable
    done
}

test_real_job_with_packet_loss_and_kills() {
    ((EUID == 0)) || skip "making a network namespace needs root"
    unshare --net nft list ruleset 2>err || skip "no network namespace with nftables: $(<err)"
    mkdir ranks
    cat >rules <<'RULES'
table inet loss {
    chain input {
        type filter hook input priority 0
        meta l4proto tcp tcp flags & syn == 0 numgen inc mod 50 == 0 counter drop
    }
}
RULES
    # shellcheck disable=SC2016 # the inner shell's variables
    expect 137 unshare --net bash -c '
        ip link set lo up && ip route replace table local local 127.0.0.1 dev lo rto_min 5ms &&
            nft -f rules || exit
        "$@"
        status=$?
        nft list ruleset >dropped
        exit $status' - dsmrun -n 6 --nodes 3 --transport tcp --keep-going \
        "$build/tests/history_job" ranks 1500 2 "$seed"
    has dropped 'counter packets [1-9][0-9]+ '
    is_serializable
}

test_validation_switched_off_is_caught() {
    mkdir ranks
    expect 0 dsmrun -n 4 --nodes 2 "$build/tests/history_job_no_validation" ranks 1000 0 "$seed"
    expect 1 "$check" ranks/*
    has out '^not serializable'
}

run_tests ''
