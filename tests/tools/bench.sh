#!/bin/bash
# The txdsm benchmark programs at tiny sizes, each checking its own answer, and the driver's
# arithmetic. Nothing here asserts a speed.
# shellcheck disable=SC2317 # run_tests calls the functions

# shellcheck source=harness.bash
. "$(dirname "$0")/harness.bash"
long_tests=('*')

# Usage: reports FIGURE RANKS NODES PROGRAM [SETTING...]
reports() {
    expect 0 dsmrun -n "$2" --nodes "$3" "$build/bench/$4" "${@:5}"
    has out "^$1 [0-9-]"
}

test_transfers() {
    reports commits_per_s 2 1 transfers accounts=2000 seconds=0.05
    reports commits_per_s 3 2 transfers accounts=2000 seconds=0.05
    reports commits_per_s 2 2 transfers accounts=2000 seconds=0.05 access=plain
    reports commits_per_s 2 1 transfers own=1024 seconds=0.05 access=plain
}

test_work_between_operations() {
    local program
    for program in work_transfers work_allocate work_lock work_own_lock work_objects; do
        reports p99_us 1 1 "$program" steps=1000 seconds=0.02
        has out '^least_share 1$'
        reports p99_us 3 2 "$program" steps=1000 seconds=0.05
    done
    reports p99_us 3 2 work_transfers own=512 crossing_percent=10 steps=1000 seconds=0.05
    reports p99_us 2 2 work_objects access=declared steps=1000 seconds=0.05
}

test_order_entry() {
    reports p99_us 1 1 orders steps=0 seconds=0.02
    reports p99_us 3 2 orders steps=0 seconds=0.05 remote_percent=50
    expect 1 "$build/bench/orders" steps=0 seconds=0.01 spoil=yes
    has err 'wrong answer: the lines in the heap'
}

test_map() {
    reports updates_per_s 1 1 map keys=3000 seconds=0.02
    expect 1 dsmrun -n 1 "$build/bench/map" keys=3000 seconds=0.02 spoil=yes
    has err 'wrong answer: '
}

test_rounds() {
    reports rounds_per_s 3 2 reduce rounds=50
    reports rounds_per_s 3 2 round_trips rounds=20
    has out '^commits_per_s [0-9]'
}

test_reads() {
    reports nodes_per_s 2 2 walk depth=8 seconds=0.02
    reports bytes_per_s 2 2 stream mib=4
    reports bytes_per_s 2 2 stream mib=4 prefetch=yes
}

test_numerical_kernels() {
    reports sweeps_per_s 3 2 jacobi side=100 sweeps=5
    reports flops_per_s 3 2 matmul side=70 rounds=2
    reports steps_per_s 1 1 nbody bodies=300 steps=4
    local alone
    alone=$(grep '^checksum' out)
    reports steps_per_s 3 2 nbody bodies=300 steps=4
    same "$(grep '^checksum' out)" "$alone"
}

spmd_programs=('radix keys=5000 sorts=2' 'fft side=64 rounds=3' 'lu side=160' 'particles side=5 steps=4'
    'grid side=21 sweeps=10')

test_spmd_programs() {
    local line program checksum back_end
    for line in "${spmd_programs[@]}" 'fft side=64 rounds=3 transpose=push'; do
        read -ra program <<<"$line"
        reports elapsed_ms 3 2 "${program[@]}"
        checksum=$(sed -n /^checksum/p out)
        for back_end in fork pthreads; do
            expect 0 "$build/bench/${back_end}_${program[0]}" ranks=2 "${program[@]:1}"
            has out '^elapsed_ms [0-9]'
            same "$(sed -n /^checksum/p out)" "$checksum"
        done
    done
}

test_spmd_programs_notice_a_wrong_answer() {
    local line program
    for line in "${spmd_programs[@]}"; do
        read -ra program <<<"$line"
        expect 1 "$build/bench/pthreads_${program[0]}" ranks=2 "${program[@]:1}" spoil=yes
        has err 'wrong answer: '
    done
}

test_transactions_between_phases() {
    reports rounds_per_s 2 1 fft side=64 rounds=3 counter=declared
    has out '^tickets 12$'
    reports rounds_per_s 3 2 fft side=64 rounds=3 counter=plain
    has out '^tickets 18$'
}

test_single_calls() {
    reports call_us 2 1 collectives rounds=10
    reports call_us 3 2 collectives rounds=10 call=alloc_all
    reports call_us 2 2 lock_after_writing kib=64 additions=5
}

test_mixes() {
    reports p99_us 2 1 mix set=map access=plain keys=500 seconds=0.05
    reports p99_us 2 2 mix set=map access=declared keys=500 seconds=0.05
    reports p99_us 2 2 mix set=tree access=plain keys=500 seconds=0.05
    reports p99_us 2 1 mix set=tree access=declared keys=500 seconds=0.05
}

test_collection() {
    reports objects_per_s 1 1 trees trees=4 seconds=0.02
    reports objects_per_s 2 2 trees trees=4 seconds=0.02 access=declared
    reports freed 3 3 collect live=400 acyclic=120 cyclic=96 remote=40 into_live_percent=10 trials=2
    has out '^freed 216$'
    has out '^remote_references 40$'
    reports slowdown_percent 2 1 slowdown trees=4 accounts=2000 seconds=0.02
    reports slowdown_percent 2 2 slowdown trees=4 accounts=2000 seconds=0.02 work=walk
    reports host_bytes_per_page 1 1 footprint trees=4 pages=64
}

test_moving() {
    reports size_after 1 1 compact live=300
    reports retries_per_commit 2 1 sharers seconds=0.02
    reports trace_messages 3 3 cycle references=30 spacing=3
}

test_stored_heaps() {
    expect 0 "$build/bench/recover" directory=killed kib=64
    has out '^recovery_ms [0-9]'
    TXDSM_HEAP=linked TXDSM_CACHE_SIZE=1M reports disk_operations 1 1 insets clusters=40
    TXDSM_HEAP=listed reports read_only_percent 1 1 bookkeeping objects=500 trials=1
}

test_bad_settings_are_named() {
    expect 2 "$build/bench/transfers" acounts=5
    has err 'acounts=5 is not a setting.* accounts='
    expect 2 "$build/bench/jacobi" side=-3
    has err 'side=-3: give a whole number from 8'
    expect 2 "$root/bench/run" jakobi
    has err "no row starts with 'jakobi'"
    expect 2 "$root/bench/run" --seconds 0
    has err "takes seconds, not '0'"
}

test_driver_records_a_row() {
    BUILD=$build expect 0 "$root/bench/run" -n -r 2 -s 0.02 -o 'my results' transfers-own
    has 'my results/summary.csv' '^transfers-own,txdsm,commits_per_s,.*,2$'
    has 'my results/results.md' '^\| txdsm-two-nodes +\| [0-9]'
    has 'my results/targets.csv' '^transfers-own,.*,not measured$'
    same "$(cat out 'my results/results.md' | grep -ciwE 'targets?|met|missed' || true)" 0
    has 'my results/commands.txt' 'dsmrun -n 2 .*own=2048'
}

test_driver_calibrates_work_once() {
    BUILD=$build expect 0 "$root/bench/run" -n -v -r 2 -s 0.02 -o results work-transfers work-allocate
    same "$(grep -oE ' steps=[1-9][0-9]*' err | uniq -c | awk '{ print $1 }')" 8
}

test_driver_fails_when_a_program_does() {
    BUILD=$build expect 1 "$root/bench/run" -n -o results transfers-own -- --no-such-option
    has err 'FAILED: exit 2: .*--no-such-option'
}

test_targets_compare_medians_with_the_best_peer() {
    printf '%s\n' 'row r title' 'target r a_per_s us >= 2 slow fast' 'target r a_per_s us >= 3 slow fast' \
        'target r b_ms us < 1 slow fast' 'target r b_ms us < 5' 'target r b_ms us < 1 absent' |
        tr ' ' '\t' >plan
    printf '%s\n' header r,us,{1,2}',a_per_s,20' r,us,3,a_per_s,900 r,slow,1,a_per_s,1 \
        r,fast,1,a_per_s,12 r,fast,2,a_per_s,4 r,us,1,b_ms,4 r,slow,1,b_ms,8 r,fast,1,b_ms,2 >samples
    expect 0 awk -v format=targets-csv -f "$root/bench/driver/summary.awk" \
        'FS=\t' part=plan plan FS=, part=samples samples
    same "$(sed 1d out | cut -d, -f3,5,8 | paste -sd'|')" \
        'fast,2.5,met|fast,2.5,MISSED|fast,2,MISSED|,4,met|absent,,not measured'
}

run_tests ''
