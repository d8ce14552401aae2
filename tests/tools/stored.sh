#!/bin/bash
# Stored heaps across jobs: crashes, refusals, damage and failing disks. The programs are in
# tests/stored. TEST_SEED chooses other moments and places, and TEST_KILLS how many kills.
# shellcheck source=tests/tools/harness.bash
. "$(dirname "$0")/harness.bash"

seed=${TEST_SEED:-1}
worker=$build/tests/stored_worker
# What stored_worker exits with after DSM_EIO.
eio=109

# Usage: work NODES STEPS [OPTION...]. The job first checks the heap against the ledger.
work() {
    expect 0 dsmrun --heap heap --nodes "$1" -n 2 "${@:3}" "$worker" ledger "$2"
}

# Usage: crashes COMMAND...
crashes() {
    timeout -k 5 60 "$@" >out 2>err && fail "no crash: $*"
    has err 'killing the nodes'
}

# Usage: work_and_crash NODES STEPS [OPTION...]
work_and_crash() {
    crashes dsmrun --heap heap --nodes "$1" -n 2 "${@:3}" "$worker" ledger "$2" crash
}

# Usage: step NAME [OPTION...]
step() {
    local run=(expect 0)
    [[ $1 != crash_* ]] || run=(crashes)
    "${run[@]}" dsmrun --heap heap -n 1 "${@:2}" "$build/tests/stored_steps" --rank "$1"
}

# Usage: refused NODES PATTERN. The files must stay as they were.
refused() {
    local before status=0
    before=$(find heap -type f -size +0 -exec cksum {} + | sort)
    timeout 60 dsmrun --heap heap --nodes "$1" -n "$1" "$worker" ledger 0 >out 2>err || status=$?
    ((status > 0 && status < 124)) || fail "exit code $status"
    has err "$2"
    same "$(find heap -type f -size +0 -exec cksum {} + | sort)" "$before"
}

# Usage: flip FILE OFFSET
flip() {
    local byte
    byte=$(od -An -tu1 -j "$2" -N1 "$1")
    printf '%b' "\\0$(printf %o $((byte ^ 1 << RANDOM % 8)))" |
        dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# Usage: word FILE OFFSET
word() {
    od -An -tu8 -j "$2" -N8 "$1" | tr -d ' '
}

# Usage: current_log NODE. The file of the checkpoint's generation.
current_log() {
    echo "heap/node-$1/log-$(($(word "heap/node-$1/checkpoint" 56) % 2))"
}

# Usage: records FILE. The offsets of the blocks that start a record of its first generation.
records() {
    od -Ad -tu8 -w4096 -v "$1" | awk 'NR == 1 { first = $3 } $3 == first && $2 > 0 { print $1 + 0 }'
}

stat_of() {
    awk -v name="$1" '$1 == name { print $2 }' out err
}

test_kills_lose_nothing() {
    local kills=12
    ! $sanitized || kills=2
    "$build/tests/stored_crash" trial "$seed" "${TEST_KILLS:-$kills}" >out 2>err || fail "it failed"
    has out '^[1-9][0-9]* recoveries replayed a log'
}

test_kills_find_a_planted_bug() {
    expect 1 "$build/tests/stored_crash" trial "$seed" 200 stored_worker_no_wait
    has out 'CHECK FAILED.*(acknowledged <= steps|generation)'
}

test_commit_in_one_log_of_two_is_dropped() {
    step crash_between_two_logs --nodes 2 -n 2
    step find_neither_half --nodes 2
    step find_neither_half --nodes 2
}

test_redo_into_reclaimed_space() {
    step make_future_garbage
    step crash_after_reusing_space
    step find_the_new_objects
}

test_types_outlive_a_job_and_locks_and_pins_do_not() {
    step crash_in_a_lock
    step find_types_and_no_locks
}

has_worked() {
    [[ -e ledger ]] && (($(word ledger 8) > 10))
}

# The copy must hold all that the ledger promised before it began.
test_backup_of_a_busy_heap_is_consistent() {
    dsmrun --heap heap --nodes 2 -n 2 --checkpoint-size 64K "$worker" ledger 1000000 >log 2>&1 &
    job=$!
    eventually has_worked
    cp ledger promised
    expect 0 dsmctl backup copy --heap heap
    kill "$job"
    finishes_with 143
    expect 0 dsmrun --heap copy --nodes 2 -n 1 "$worker" promised 0
}

test_wrong_folders_are_refused() {
    work 2 5
    mv heap other
    rm ledger
    work 2 5
    cp -r heap older
    work_and_crash 2 5
    mv heap/node-1 right
    refused 2 'heap/node-1 is missing'
    cp -r other/node-1 heap
    refused 2 'heap/node-1 is from another heap'
    rm -r heap/node-1
    cp -r older/node-1 heap
    refused 2 'heap/node-1/log-. ends at offset .* older copy'
    rm -r heap/node-1
    cp -r heap/node-0 heap/node-1
    refused 2 'heap/node-1 holds the files of node 0'
    rm -r heap/node-1
    mv right heap/node-1
    mv heap/node-0 right
    refused 2 'heap/node-0 is missing'
    refused 1 'heap/node-0 is missing'
    mv right heap/node-0
    for file in checkpoint segments log-0 log-1; do
        mv heap/node-0/$file right
        refused 2 "cannot open .*heap/node-0/$file: No such file"
        mv right heap/node-0/$file
    done
    work 2 0
}

test_other_formats_are_refused() {
    step nothing
    cp heap/node-0/checkpoint right
    printf '\3' | dd of=heap/node-0/checkpoint bs=1 seek=8 conv=notrunc status=none
    refused 1 'heap/node-0/checkpoint has format version 3 .* newer txdsm'
    cp right heap/node-0/checkpoint
    TXDSM_HEAP=heap expect 0 "$build/tests/stored_steps" --rank rewrite_head.PAGE_SIZE_DOUBLED
    refused 1 "heap has a page size of $((2 * $(getconf PAGESIZE))) bytes"
}

test_second_job_waits_five_seconds() {
    start 1 dsmrun --heap heap -n 1 "$build/tests/stored_steps" --rank hold_the_heap
    local since=$SECONDS
    refused 1 'heap is in use by another job'
    ((SECONDS - since >= 4)) || fail "it did not wait"
    (sleep 0.3 && kill "$job") &
    work 1 0
}

test_torn_tail_is_normal() {
    work_and_crash 1 10
    local log last
    log=$(current_log 0)
    last=$(records "$log" | tail -1)
    cp -r heap whole
    cp ledger promised
    flip "$log" $((last + 50))
    work 1 5
    same "$(<err)" ''
    rm -r heap
    mv whole heap
    cp promised ledger
    truncate -s $((last + 100)) "$log"
    work 1 5
    same "$(<err)" ''
}

test_damage_is_reported_with_its_place() {
    work 1 5
    work_and_crash 1 10
    cp -r heap whole
    local log middle place
    log=$(current_log 0)
    middle=$(records "$log" | sed -n 3p)
    flip "$log" $((middle + 50))
    refused 1 "$log is damaged at offset $middle:"
    cp "whole/${log#heap/}" "$log"
    flip heap/node-0/checkpoint 200
    refused 1 'heap/node-0/checkpoint is damaged at offset 16:'
    cp whole/node-0/checkpoint heap/node-0
    place=$((($(word heap/node-0/checkpoint 96) >> 32) - 1 << 16))
    flip heap/node-0/segments $((place + 9))
    timeout 60 dsmrun --heap heap -n 1 "$worker" ledger 0 >out 2>err && fail "it was served"
    has err "heap/node-0/segments is damaged at offset $place:"
    truncate -s 100000 heap/node-0/segments
    refused 1 'heap/node-0/segments is damaged at offset 100000:'
    # Also when the rank has failed before the node does.
    timeout 60 dsmrun --heap heap -n 1 false >out 2>err && fail "it succeeded"
    has err 'heap/node-0/segments is damaged at offset 100000:'
}

# Usage: place_to_flip NODE KIND. Sets `file` and `offset`, to bytes that are in use.
place_to_flip() {
    local checkpoint=heap/node-$1/checkpoint offsets record
    case $2 in
    0) file=$checkpoint offset=$((RANDOM % $(stat -c %s "$checkpoint"))) ;;
    1)
        file=$(current_log "$1")
        mapfile -t offsets < <(records "$file")
        offset=$((offsets[RANDOM % ${#offsets[@]}] + RANDOM % 64))
        ;;
    *)
        record=$((96 + 24 * (RANDOM % $(word "$checkpoint" 80))))
        file=heap/node-$1/segments
        offset=$(((($(word "$checkpoint" $record) >> 32) - 1 << 16) + RANDOM % 4096))
        ;;
    esac
}

test_damage_is_never_served() {
    work 2 8
    work_and_crash 2 4
    mv heap whole
    mv ledger promised
    local file offset flips reports=0
    RANDOM=$seed
    for ((flips = 0; flips < ${TEST_FLIPS:-8}; flips++)); do
        rm -rf heap
        cp -r whole heap
        cp promised ledger
        place_to_flip $((RANDOM % 2)) $((flips % 4))
        flip "$file" "$offset"
        timeout 60 dsmrun --heap heap --nodes 2 -n 1 "$worker" ledger 0 >out 2>err && continue
        has err "$file (is damaged|ends|has format version [0-9]+) at offset [0-9]+"
        ! grep -q 'CHECK FAILED' err || fail "$file, offset $offset"
        reports=$((reports + 1))
    done
    ((reports >= flips / 2)) || fail "only $reports reports"
}

# Usage: fill_disk NODES SIZE [OPTION...]. The last node's disk is the small one.
fill_disk() {
    local folder=heap/node-$(($1 - 1))
    mkdir -p "$folder"
    mount -t tmpfs -o "size=$2" none "$folder"
    expect "$eio" dsmrun --heap heap --nodes "$1" -n 2 "${@:3}" "$worker" ledger 1000000
    has err "cannot write .*$folder/.*: No space left on device"
    has err '^input/output error: '
    expect 0 dsmctl check --heap heap
    # While it is still full, the heap opens or says why not.
    timeout 60 dsmrun --heap heap --nodes "$1" -n 1 "$worker" ledger 0 >out 2>err ||
        has err 'No space left on device'
    mount -o remount,size=64M "$folder"
    work "$1" 1
    umount "$folder"
    rm -r heap ledger
}

test_full_disk_loses_nothing() {
    unshare --map-root-user --mount mount -t tmpfs none . 2>/dev/null ||
        skip "this host refuses a private mount namespace"
    unshare --map-root-user --mount bash -ec "
        $(declare -p worker eio)
        $(declare -f fill_disk work expect has)
        fail() { echo \"\$*\"; cat err; exit 1; }
        fill_disk 1 3M --checkpoint-size 16K --cache-size 1M
        fill_disk 2 1M"
}

# Usage: fail_once NODES CALL FILE COUNT [CAUSE]
fail_once() {
    local path=node-$(($1 - 1))/$3
    expect "$eio" env LD_PRELOAD="$build/tests/bad_disk.so" ASAN_OPTIONS=verify_asan_link_order=0 \
        BAD_CALL="$2" BAD_PATH="$path" BAD_COUNT="$4" \
        dsmrun --heap heap --nodes "$1" -n 2 --checkpoint-size 16K "$worker" ledger 1000000
    has err "^input/output error: .*cannot (write|flush) .*$path.*: ${5:-Input/output error}"
}

test_failed_flush_loses_nothing() {
    fail_once 1 pwrite log 20
    fail_once 1 fsync checkpoint.new 3
    work 1 0
    rm -r heap ledger
    fail_once 2 pwrite log 20
    fail_once 2 fsync segments 3
    work 2 0
}

test_failed_flush_through_io_uring_loses_nothing() {
    host_has io_uring || skip 'this host or this build has no io_uring'
    fail_once 1 ring-write log 20 'Bad file'
    fail_once 1 ring-fsync checkpoint.new 3 'Bad file'
    fail_once 1 ring-fsync segments 3 'Bad file'
    work 1 0
}

test_full_heap_is_opened_enlarged_and_emptied() {
    local before full larger
    step fill --heap-size 1M
    read -r before full <out
    ((before == 0 && full > 50)) || fail "it held $full"
    step fill --heap-size 1M
    read -r before full <out
    ((full - before < 10)) || fail "it grew from $before to $full"
    step fill --heap-size 3M
    read -r before larger <out
    ((before == full && larger > 2 * full)) || fail "it grew from $before to $larger"
    step empty --heap-size 1M
    step fill --heap-size 1M
    read -r before larger <out
    ((before == 0 && larger > full - 10)) || fail "it held $larger, not $full"
}

# Of 96 partitions of slabs. The other writes are of the directory and the collector's tables.
test_collection_reads_and_writes_few_partitions() {
    step make_partitions
    step trace_one_partition --cache-size 1M
    step mark_live_partitions --cache-size 1M --stats
    (($(stat_of disk.writes) < 48)) || fail "it wrote $(stat_of disk.writes) segments"
    rm -r heap
    step make_list_and_ring
    step free_dead_partitions --cache-size 1M --stats
    (($(stat_of disk.writes) < 48)) || fail "it wrote $(stat_of disk.writes) segments"
}

test_delta_lists_are_bounded_and_recovered() {
    local deferred merges
    step make_partitions
    mv heap whole
    for checkpoints in 0 2; do
        cp -r whole heap
        CHECKPOINTS=$checkpoints step crash_with_deltas --cache-size 1M \
            --checkpoint-size $((checkpoints ? 16 : 1024))K
        read -r deferred merges <out
        ((merges < 8)) || fail "$merges merges"
        step rely_on_the_deltas --cache-size 1M
        rm -r heap
    done
    # There is room for 42 links, and a list holds at most 8.
    mv whole heap
    step crash_with_deltas --cache-size 1M --delta-size 1K
    read -r deferred merges <out
    ((deferred - 8 * merges <= 42)) || fail "$merges merges of $deferred links"
    step rely_on_the_deltas --cache-size 1M --delta-size 1K
}

test_marking_resumes_after_a_crash() {
    step make_partitions
    step crash_in_a_marking --cache-size 1M --checkpoint-size 16K
    step see_the_marking_end --cache-size 1M
    local markings reads
    read -r markings reads <out
    ((markings > 0)) || skip 'the marking ended just before the crash'
    # The first job's round scanned 64 of the 96 partitions. Starting again takes over 120 reads.
    ((reads < 108)) || fail "it read $reads segments, so it did not resume"
}

test_sample_heap_opens() {
    (($(getconf PAGESIZE) == 4096)) || skip "the samples have pages of 4096 bytes"
    for sample in "$root"/tests/stored/sample-*.tar.gz; do
        tar -xmzf "$sample" --no-same-owner
        expect 0 dsmctl check --heap heap
        SAMPLE_VERSION=$(basename "${sample##*-}" .tar.gz) \
            expect 0 dsmrun --heap heap --nodes 2 -n 1 "$build/tests/stored_sample" --rank check
        rm -r heap
    done
}

# The release reads up to version 1, and would misread what a later job may commit.
test_older_format_is_raised_before_any_commit() {
    local version=(od -An -tu4 -j8 -N4 heap/node-0/checkpoint)
    step make_future_garbage
    TXDSM_HEAP=heap expect 0 "$build/tests/stored_steps" --rank rewrite_head.FIRST_VERSION
    expect 0 dsmctl check --heap heap
    (($("${version[@]}") == 1))
    step crash_in_a_lock
    (($("${version[@]}") == 2))
    expect 0 dsmctl check --heap heap
}

run_tests ''
