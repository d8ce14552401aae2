#!/bin/bash
# Opening a stored heap on other nodes than it had. The programs are in tests/stored. TEST_STRIDE=1
# kills a node at every call that changes a file.
if [[ -z ${TEST_OWN_MOUNTS:-} ]] && unshare -rm true 2>/dev/null; then
    TEST_OWN_MOUNTS=1 exec unshare -rm "$0" "$@"
fi
# shellcheck source=harness.bash
source "$(dirname "$0")/harness.bash"
long_tests=(test_a_kill_at_any_call_loses_nothing test_memory_stays_within_the_cache)

worker=$build/tests/stored_worker
bad_disk=(env LD_PRELOAD="$build/tests/bad_disk.so" ASAN_OPTIONS=verify_asan_link_order=0)
export SLABS=3000

tear_down() {
    local mounted
    for mounted in "$scratch"/*/heap/node-1; do
        ! mountpoint -q "$mounted" || umount -l "$mounted"
    done
}

needs_mounts() {
    [[ -n ${TEST_OWN_MOUNTS:-} ]] || skip 'this host refuses a private mount namespace'
}

# Usage: work STEPS OPTION... The job first checks the heap against the ledger.
work() {
    expect 0 dsmrun --heap heap "${@:2}" "$worker" ledger "$1"
}

# Usage: work_and_crash OPTION...
work_and_crash() {
    timeout -k 5 60 dsmrun --heap heap "$@" "$worker" ledger 6 crash >out 2>err && fail 'no crash'
    has err 'killing the nodes'
}

# Usage: step NAME OPTION...
step() {
    expect 0 dsmrun --heap heap -n 1 "${@:2}" "$build/tests/stored_spread" --rank "$1"
}

# Usage: refused PATTERN OPTION... The files must stay as they were.
refused() {
    local before
    before=$(find . -path '*/node-*' -type f -exec cksum {} + | sort)
    expect 1 dsmrun --heap heap "${@:2}" true
    has err "$1"
    same "$(find . -path '*/node-*' -type f -exec cksum {} + | sort)" "$before"
}

# Usage: holds FOLDER NODE... Those nodes' files, and nothing else.
holds() {
    local node
    same "$(cd "$1" && find . -mindepth 1 ! -name ancestors | sort | xargs)" "$(
        for node in "${@:2}"; do
            echo "./node-$node"{,/checkpoint,/log-0,/log-1,/segments}
        done | xargs
    )"
}

# A host is a mount namespace, in which `heap` is the folder of the host's name.
make_hosts() {
    needs_mounts
    mkdir -p heap alpha beta gamma
    cat >rsh <<EOF
#!/bin/sh
exec unshare -m sh -c 'mount --bind "$PWD/\$0" "$PWD/heap" && exec "\$@"' "\$@"
EOF
    chmod +x rsh
    export TXDSM_RSH=$PWD/rsh TXDSM_INTERFACE=lo
}

# Each node has the directory, which with its part of the collector's tables is under a MiB.
test_the_heap_is_spread_and_gathered() {
    local nodes whole share
    step make
    whole=$(stat -c %s heap/node-0/segments)
    for nodes in 4 3; do
        expect 0 dsmrun --heap heap --nodes "$nodes" true
        has err "^dsmrun: resharding the heap in $PWD/heap from . nodes? to $nodes\.$"
        has err '^dsmrun: resharded 100% of [0-9.]+ MiB'
        # shellcheck disable=SC2046 # a list of numbers
        holds heap $(seq 0 $((nodes - 1)))
        for share in $(stat -c %s heap/node-*/segments); do
            ((share > whole * 3 / 4 / nodes && share < whole / nodes + (1 << 20))) ||
                fail "one of $nodes nodes has $share of $whole bytes"
        done
        step check --nodes "$nodes"
    done
    step use_up --nodes 2 --cache-size 1M --heap-size 32M
    expect 0 dsmrun --heap heap --nodes 2 true
    same "$(<err)" ''
}

test_a_crashed_heap_is_resharded() {
    work_and_crash --nodes 2
    work_and_crash --nodes 3 --cache-size 1M --delta-size 1K
    work 2 --nodes 1
    TXDSM_HEAP=heap expect 0 "$build/tests/stored_steps" --rank nothing
}

test_the_nodes_must_be_asked_for() {
    work 2 --nodes 2
    refused 'made by 2 nodes, and this job has 1\. Give --nodes 2.* dsmrun --nodes 1' -n 2
    TXDSM_HEAP=heap "$worker" ledger 0 2>err && fail 'it opened'
    has err 'dsmrun --nodes 1'
    TXDSM_NODES=1 work 0
}

test_a_heap_with_no_commit_begins_again() {
    expect 0 dsmrun --heap heap --nodes 3 true
    refused 'made by 3 nodes'
    work 2 --nodes 2
    holds heap 0 1
}

test_the_samples_are_resharded() {
    (($(getconf PAGESIZE) == 4096)) || skip 'the samples have pages of 4096 bytes'
    local sample nodes
    for sample in "$root"/tests/stored/sample-*.tar.gz; do
        for nodes in 1 3; do
            tar -xmzf "$sample" --no-same-owner
            SAMPLE_VERSION=$(basename "${sample##*-}" .tar.gz) expect 0 dsmrun --heap heap \
                --nodes $nodes -n 1 "$build/tests/stored_sample" --rank check_after_recovery
            rm -r heap
        done
    done
}

test_a_standing_cluster_and_its_backup() {
    work 2 --nodes 1
    # The client must wait for the reshard, and not only for the 3 s in which a cluster appears.
    mkfifo gate
    "${bad_disk[@]}" BAD_CALL=fsync BAD_PATH=node-1/next/segments BAD_COUNT=1 \
        BAD_COMMAND='cat gate' dsmrun --serve --name "grown-$BASHPID" --heap heap --nodes 2 2>log &
    job=$!
    local name=grown-$job
    exec 3>gate
    grep -q "@txdsm.*$name" /proc/net/unix || fail 'no client could find the cluster'
    exec 3>&-
    expect 0 dsmrun --attach "$name" -n 2 "$worker" ledger 2
    expect 0 dsmctl backup copy --job "$name"
    expect 0 dsmctl stop --job "$name"
    finishes_with 0
    has log 'resharded 100%'
    expect 0 dsmrun --heap copy --nodes 3 "$worker" ledger 0
}

test_a_heap_in_use_is_left_alone() {
    work 2 --nodes 2
    start 1 dsmrun --heap heap --nodes 2 -n 1 "$build/tests/stored_steps" --rank hold_the_heap
    dsmrun --heap heap --nodes 3 true 2>log &
    local second=$!
    eventually test "$(processes_named dsmd | wc -l)" -ge 2
    holds heap 0 1
    kill "$job"
    wait $second || fail "$(<log)"
    holds heap 0 1 2
}

test_leftovers_are_not_taken_for_the_heap() {
    work 2 --nodes 2
    cp -r heap older
    cp ledger promised
    work 2 --nodes 1
    cp -r older/node-1 heap
    work 2 --nodes 2
    has err 'from 1 node to 2'
    mv heap/node-1 right
    cp -r older/node-1 heap
    refused 'node-1 is missing.* in place of the stale one' --nodes 3
    rm -r heap/node-1
    mv right heap/node-1
    # A backup that is restored over the heap counts, whatever lies beside its files.
    cp -r heap newer
    cp -r older/. heap
    expect 0 dsmrun --heap heap --nodes 2 "$worker" promised 2
    mv heap/node-0 used
    mv newer/node-0 heap
    refused 'node-1 is from before the heap.s nodes changed, and has been used since' --nodes 1
}

# Both histories have as many commits, so only their objects tell them apart.
test_folders_of_two_histories_are_refused() {
    local run=(expect 0 dsmrun --nodes 2 -n 1)
    "${run[@]}" --heap heap "$build/tests/stored_spread" --rank bind_a_few
    cp -r heap other
    SLABS=1 "${run[@]}" --heap heap "$build/tests/stored_spread" --rank bind_a_few
    SLABS=2 "${run[@]}" --heap other "$build/tests/stored_spread" --rank bind_a_few
    rm -r heap/node-1
    mv other/node-1 heap
    expect 1 dsmrun --heap heap --nodes 1 true
    has err 'is an older copy\. .*[Cc]opy it again'
    holds heap 0 1
}

# The copy that has had more jobs has fewer commits.
test_copies_that_were_both_used_are_refused() {
    make_hosts
    work 1 -H alpha
    cp -r alpha/node-0 beta
    cp ledger promised
    work 40 -H alpha
    mv promised ledger
    work 1 -H beta
    work 1 -H beta
    refused 'node-0 on alpha has commits that .* on beta lacks' -H alpha,beta
}

# Usage: crash_once_decided OPTION...
crash_once_decided() {
    # shellcheck disable=SC2016 # the node's own child expands it
    ! timeout 60 "${bad_disk[@]}" BAD_CALL=fsync BAD_PATH=node-0/successor BAD_COUNT=1 \
        BAD_COMMAND='kill -9 $PPID' dsmrun --heap heap "$@" true 2>err || fail 'no kill'
}

test_a_leftover_is_known_half_way_through_the_next_installation() {
    work 2 -n 3 --nodes 3
    cp -r heap/node-2 leftover
    work 1 -n 1 --nodes 1
    crash_once_decided -n 2 --nodes 2
    mv leftover heap/node-2
    mv heap/node-0/next/ancestors heap/node-0
    work 1 -n 2 --nodes 2
    holds heap 0 1
}

test_another_heaps_unfinished_switch_is_left_alone() {
    make_hosts
    work 2 -H alpha
    crash_once_decided -H alpha,beta
    test -s alpha/node-0/successor || fail 'the switch is not decided'
    expect 0 dsmrun --heap heap -H gamma "$worker" other 2
    refused 'node-0/next on alpha is from another heap' -H gamma,alpha
    work 0 -H alpha,beta
}

test_hosts_with_their_own_disks() {
    make_hosts
    work_and_crash -H alpha
    work 2 -H beta,alpha,gamma --ports 23000-23002
    holds beta 0 && holds alpha 1 && holds gamma 2
    printf 'alpha\nbeta\ngamma\n' >hosts
    work 2 -f hosts
    has err 'from 3 nodes to 3 on other hosts'
    holds alpha 0 && holds beta 1 && holds gamma 2
    # With too few ranks for them all, the hosts that the heap needs still get a node.
    work 0 -H alpha,beta,gamma -n 1
    same "$(<err)" ''
}

test_a_leaving_hosts_folder_is_asked_for() {
    make_hosts
    work_and_crash -H alpha,beta,gamma
    refused "^dsmrun: $PWD/heap/node-1 is missing on every host .* Copy that folder from the host \
that ran node 1 to the same path on alpha\. Do the same for node-2\." -H alpha
    same "$(wc -l <err)" 1
    cp -r beta/node-1 gamma/node-2 alpha
    work 2 -H alpha
    holds alpha 0
    refused 'node-0 is missing on every host' -H beta,gamma
    work 2 -H gamma,alpha,beta
    holds gamma 0 && holds alpha 1 && holds beta 2
}

test_a_heap_on_the_launching_host_is_not_made_anew() {
    make_hosts
    work 2
    refused 'heap is on this host, and no host of the job has any of it\. Copy .* on alpha' \
        -H alpha,beta
    cp -r heap/node-0 alpha
    work 2 -H alpha,beta
    holds alpha 0 && holds beta 1
}

test_a_full_disk_leaves_the_heap_as_it_was() {
    needs_mounts
    step make
    mkdir heap/node-1
    mount -t tmpfs -o size=2M none heap/node-1
    refused 'node-1/next/segments: No space left on device\. Make room .* still has 1 node' --nodes 2
    mount -o remount,size=64M heap/node-1
    step check --nodes 2
    mount -o remount,ro heap/node-1
    refused 'node-1 cannot be written \(Read-only file system\)' --nodes 1
    mount -o remount,rw heap/node-1
    step check --nodes 1
    same "$(ls heap/node-1)" ''
}

test_a_log_is_not_replayed_onto_a_full_disk() {
    needs_mounts
    mkdir -p heap/node-1
    mount -t tmpfs -o size=32M none heap/node-1
    work_and_crash --nodes 2
    cat /dev/zero >heap/node-1/ballast 2>/dev/null || true
    expect 1 dsmrun --heap heap --nodes 1 true
    has err '^dsmrun: cannot write .*node-1/.*No space left on device.* still has 2 nodes'
    rm heap/node-1/ballast
    work 0 --nodes 1
}

test_damage_is_not_copied() {
    step make
    cp heap/node-0/segments right
    # The place of the checkpoint's last segment.
    local count place
    count=$(od -An -tu8 -j80 -N8 heap/node-0/checkpoint)
    place=$(od -An -tu4 -j$((96 + 24 * (count - 1) + 4)) -N4 heap/node-0/checkpoint)
    echo damage | dd of=heap/node-0/segments bs=64K seek=$((place - 1)) conv=notrunc status=none
    expect 1 dsmrun --heap heap --nodes 2 true
    has err "node-0/segments is damaged at offset $((place - 1 << 16))"
    cp right heap/node-0/segments
    step check
    holds heap 0
}

# Usage: kill_at FOLDER COUNT NODES. Fails if no node made that many calls in the folder.
kill_at() {
    # shellcheck disable=SC2016 # the node's own child expands it
    timeout 60 "${bad_disk[@]}" BAD_CALL=any BAD_PATH="heap/$1" BAD_COUNT="$2" \
        BAD_COMMAND='kill -9 $PPID' dsmrun --heap heap --nodes "$3" true >out 2>err && return 1
    has err 'killed by signal 9|is lost'
}

# Usage: kill_throughout OLD NEW FOLDER... The next job has the old, the new or a third number.
kill_throughout() {
    local stride=${TEST_STRIDE:-23} folder count kills=0 numbers=("$1" "$2" $((6 - $1 - $2)))
    ! $sanitized || stride=${TEST_STRIDE:-47}
    work_and_crash --nodes "$1"
    mv heap whole
    mv ledger promised
    for folder in "${@:3}"; do
        for ((count = 1 + (${TEST_SEED:-1} + kills) % stride; ; count += stride)); do
            rm -rf heap
            cp -r whole heap
            cp promised ledger
            kill_at "$folder" $count "$2" || break
            echo "killed at call $count in $folder"
            ((++kills % 2)) || expect 0 dsmctl check --heap heap
            work 0 --nodes "${numbers[kills % 3]}" -n 1
            # shellcheck disable=SC2046 # a list of numbers
            holds heap $(seq 0 $((numbers[kills % 3] - 1)))
        done
    done
    ((kills > 0)) || fail 'no node was killed'
    rm -r heap whole ledger
}

test_a_kill_at_any_call_loses_nothing() {
    kill_throughout 2 3 node-0 node-2
    kill_throughout 3 1 ''
}

# A rank that does not join reads its node's peak.
test_memory_stays_within_the_cache() {
    ! $sanitized || skip 'the sanitizers take memory of their own'
    local nodes peak
    SLABS=100000 step make
    for nodes in 3 1; do
        # shellcheck disable=SC2016 # the rank expands it
        expect 0 dsmrun --heap heap --nodes $nodes --cache-size 4M sh -c \
            'for child in $(cat /proc/$PPID/task/*/children); do
                grep -qx dsmd /proc/$child/comm && grep VmHWM /proc/$child/status; done; true'
        same "$(wc -l <out)" $nodes
        while read -r _ peak _; do
            ((peak < (4 * 3 / 2 + 16) * 1024)) || fail "a node took $peak KiB"
        done <out
    done
    SLABS=100000 step check
}

run_tests ''
