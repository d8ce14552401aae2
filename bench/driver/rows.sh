# shellcheck shell=bash disable=SC2154,SC2034 # the variables are shared with bench/run
# The rows: what runs, what is shown, and what is compared. A row's function is called once a repeat.

row_names=()
declare -A row_repeats row_titles

# define NAME REPEATS TITLE
define() {
    row_names+=("$1")
    row_repeats[$1]=$2
    row_titles[$1]=$3
}

# scaled COUNT: so much work for each second asked for
scaled() {
    awk -v count="$1" -v seconds="$seconds" 'BEGIN { print int(count * seconds + 0.999) }'
}

define transfers-local 5 'declared transfers among 100,000 accounts, 2 ranks on one node'
row_transfers_local() {
    txdsm txdsm 2 1 transfers "seconds=$seconds"
    txdsm txdsm-one-rank 1 1 transfers "seconds=$seconds"
    mpi mpi shared mpi_transfers "seconds=$seconds"
    lmdb "seconds=$seconds"
    show commits_per_s least_share retries_per_commit
    target commits_per_s txdsm '>=' 1 mpi
    ratio commits_per_s txdsm lmdb
}

define transfers-tcp 5 'declared transfers among 100,000 accounts, two nodes over TCP'
row_transfers_tcp() {
    txdsm txdsm 2 2 transfers "seconds=$seconds"
    redis script "seconds=$seconds"
    redis watch "seconds=$seconds"
    mpi mpi tcp mpi_transfers "seconds=$seconds"
    show commits_per_s least_share retries_per_commit messages_per_commit bytes_per_commit
    target commits_per_s txdsm '>=' 5 redis-script redis-watch mpi
    target commits_per_s txdsm '>=' 2.07e6
    target least_share txdsm '>=' 0.333
}

# plain_transfers SETTING...
plain_transfers() {
    txdsm txdsm 2 1 transfers access=plain "$@"
    txdsm txdsm-one-rank 1 1 transfers access=plain "$@"
    txdsm txdsm-two-nodes 2 2 transfers access=plain "$@"
    redis watch "$@"
    show commits_per_s least_share retries_per_commit traps_per_commit
}

define transfers-plain 5 'transfers with plain pointers among 100,000 accounts, 2 ranks on one node'
row_transfers_plain() {
    plain_transfers "seconds=$seconds"
    target commits_per_s txdsm '>=' 1 redis-watch
}

define transfers-own 5 'transfers with plain pointers, 2 ranks on one node, each on 16 KiB of its own'
row_transfers_own() {
    plain_transfers own=2048 "seconds=$seconds"
    target commits_per_s txdsm '>=' 25 redis-watch
}

# after_work MICROSECONDS PROGRAM [SETTING...]
after_work() {
    local steps
    calibrate "$1"
    txdsm txdsm 2 2 "${@:2}" "steps=$steps" "seconds=$seconds"
    txdsm txdsm-one-rank 1 1 "${@:2}" "steps=$steps" "seconds=$seconds"
    show operations_per_s median_us p99_us least_share work_us messages_per_operation
}

define work-transfers 5 '100 µs of work, then a declared transfer, two nodes over TCP'
row_work_transfers() {
    after_work 100 work_transfers
    target operations_per_s txdsm '>=' 1.5 txdsm-one-rank
    target p99_us txdsm '<' 500
}

define work-allocate 5 '100 µs of work, then a transaction that allocates and links an object, two nodes over TCP'
row_work_allocate() {
    after_work 100 work_allocate
    ratio operations_per_s txdsm txdsm-one-rank
}

define work-lock 5 '20 µs of work, then an addition under the one lock, two nodes over TCP'
row_work_lock() {
    after_work 20 work_lock
    target operations_per_s txdsm '>=' 0.5 txdsm-one-rank
}

# on_own_data LEAST-RATIO PROGRAM [SETTING...]
on_own_data() {
    after_work 5 "${@:2}"
    txdsm txdsm-one-node 2 1 "${@:2}" "steps=$((steps_per_ms * 5 / 1000))" "seconds=$seconds"
    target operations_per_s txdsm '>=' "$1" txdsm-one-rank
    ratio operations_per_s txdsm-one-node txdsm-one-rank
}

define own-transfers 5 "5 µs of work, then a declared transfer within the rank's share, two nodes over TCP"
row_own_transfers() {
    on_own_data 1.7 work_transfers own=51200
}

define own-crossing 5 "the same, with 1% of the transfers going to another rank's share"
row_own_crossing() {
    on_own_data 1.3 work_transfers own=51200 crossing_percent=1
}

define own-lock 5 "5 µs of work, then an addition under a lock of the rank's own, two nodes over TCP"
row_own_lock() {
    on_own_data 1.7 work_own_lock
}

define own-objects 5 "5 µs of work, then reading a shared table and replacing an object of the rank's own, two nodes over TCP"
row_own_objects() {
    on_own_data 1.5 work_objects
}

define simulated-own 1 'SIMULATED at Ethernet latency: 5 µs of work, then a transfer, with none or 1% crossing, @ nodes'
row_simulated_own() {
    simulated own@1 1 5 transfers 0
    simulated own@64 64 5 transfers 0
    simulated crossing@64 64 5 transfers 1
    show commits_per_s messages_per_commit bytes_per_commit busiest_daemon_percent longest_us
    target commits_per_s own@64 '>=' 48 own@1
    target commits_per_s crossing@64 '>=' 24 own@1
}

define orders 3 'order entry in the manner of TPC-C, after 5 µs of work, two nodes over TCP, @ percent remote'
row_orders() {
    local steps percent
    calibrate 5
    txdsm txdsm-one-rank 1 1 orders "steps=$steps" "seconds=$seconds"
    for percent in 0 1 10 50; do
        txdsm "two-nodes@$percent" 2 2 orders "remote_percent=$percent" "steps=$steps" "seconds=$seconds"
        txdsm "one-node@$percent" 2 1 orders "remote_percent=$percent" "steps=$steps" "seconds=$seconds"
        ratio operations_per_s "two-nodes@$percent" txdsm-one-rank
    done
    show operations_per_s median_us p99_us least_share retries_per_operation messages_per_operation
}

define simulated-orders 1 'SIMULATED at Ethernet latency: order entry with 0, 1 or 10% remote, @ nodes'
row_simulated_orders() {
    local percent
    simulated remote-0@1 1 5 orders 0
    for percent in 0 1 10; do
        simulated "remote-$percent@16" 16 5 orders "$percent"
        ratio commits_per_s "remote-$percent@16" remote-0@1
    done
    show commits_per_s messages_per_commit bytes_per_commit busiest_daemon_percent longest_us
}

# in_rounds PROGRAM
in_rounds() {
    txdsm txdsm 2 2 "$1" "rounds=$(scaled 20000)"
    mpi mpi tcp "mpi_$1" "rounds=$(scaled 20000)"
    show rounds_per_s messages_per_round bytes_per_round traps_per_round
}

define sync-reduce 5 'each rank stores a word, passes a barrier and reads all, two nodes over TCP'
row_sync_reduce() {
    in_rounds reduce
    target rounds_per_s txdsm '>=' 0.33 mpi
}

define sync-await 5 'two ranks wake each other with dsm_await, two nodes over TCP'
row_sync_await() {
    in_rounds round_trips
    target rounds_per_s txdsm '>=' 0.25 mpi
}

define walk 5 'read-only walks of a cached tree of 131,071 objects, two nodes'
row_walk() {
    local spacing
    txdsm txdsm 2 2 walk "seconds=$seconds"
    spacing=$(last spacing_bytes)
    [[ ! $spacing ]] || peer malloc-same-spacing 2 malloc_walk "spacing=$spacing" "seconds=$seconds"
    peer malloc 2 malloc_walk "seconds=$seconds"
    show nodes_per_s spacing_bytes
    target nodes_per_s txdsm '>=' 0.9 malloc-same-spacing
    ratio nodes_per_s txdsm malloc
}

define stream 2 'first sequential read of 1 GiB from another node'
row_stream() {
    txdsm txdsm 2 2 stream
    peer tcp 2 tcp_stream
    peer tcp-staged 2 tcp_stream staged=yes
    peer tcp-into-fresh-memory 2 tcp_stream staged=yes keep=yes mib=256
    show bytes_per_s traps_per_mib messages_per_mib
    target bytes_per_s txdsm '>=' 0.6 tcp tcp-staged
    ratio bytes_per_s txdsm tcp-into-fresh-memory
}

define encrypt 5 'the cost of --encrypt on: a first read of 1 GiB, and small commits, two nodes over TCP'
row_encrypt() {
    local choice
    for choice in off on; do
        txdsm "stream-$choice" 2 2 "--encrypt=$choice" stream
        txdsm "transfers-$choice" 2 2 "--encrypt=$choice" transfers "seconds=$seconds"
        txdsm "round-trips-$choice" 2 2 "--encrypt=$choice" round_trips "rounds=$(scaled 4000)"
    done
    show bytes_per_s commits_per_s
    target bytes_per_s stream-on '>=' 0.5 stream-off
    ratio commits_per_s transfers-on transfers-off
    ratio commits_per_s round-trips-on round-trips-off
}

# spmd FIGURE UNIT PROGRAM [SETTING...]: one program of bench/spmd on each back end, and its MPI twin
spmd() {
    txdsm txdsm-one-rank 1 1 "${@:3}"
    txdsm txdsm-one-node 2 1 "${@:3}"
    peer forked 2 "fork_$3" "${@:4}"
    peer pthreads 2 "pthreads_$3" "${@:4}"
    txdsm txdsm 2 2 "${@:3}"
    mpi mpi tcp "mpi_$3" "${@:4}"
    show "$1" "traps_per_$2" "messages_per_$2" "bytes_per_$2"
    ratio "$1" txdsm-one-node pthreads
    ratio "$1" txdsm txdsm-one-rank
}

# spmd_targets FIGURE OVER-ONE-RANK OVER-FORKED OVER-MPI: the least ratios, or - for none
spmd_targets() {
    local figure=$1 pair
    for pair in txdsm-one-node/txdsm-one-rank txdsm-one-node/forked txdsm/mpi; do
        shift
        if [[ $1 == - ]]; then
            ratio "$figure" "${pair%/*}" "${pair#*/}"
        else
            target "$figure" "${pair%/*}" '>=' "$1" "${pair#*/}"
        fi
    done
}

define jacobi 3 'Jacobi on a 2048 x 2048 grid; txdsm and mpi are two nodes over TCP'
row_jacobi() {
    spmd sweeps_per_s sweep jacobi "sweeps=$(scaled 600)"
    show warm_up_ms
    spmd_targets sweeps_per_s - - 0.95
}

define matmul 3 'multiplying 1024 x 1024 matrices; txdsm and mpi are two nodes over TCP'
row_matmul() {
    spmd flops_per_s round matmul "rounds=$(scaled 8)"
    spmd_targets flops_per_s - - 0.95
}

define nbody 3 'N-body with 4,096 bodies; txdsm and mpi are two nodes over TCP'
row_nbody() {
    spmd steps_per_s step nbody "steps=$(scaled 50)"
    spmd_targets steps_per_s - - 0.95
}

define spmd-radix 3 'radix sort of 4 M keys; txdsm and mpi are two nodes over TCP'
row_spmd_radix() {
    spmd keys_per_s sort radix "sorts=$(scaled 12)"
    spmd_targets keys_per_s - 0.8 0.4
}

define spmd-fft 3 'butterflies and transpositions of 2048 x 2048 doubles; txdsm and mpi are two nodes over TCP'
row_spmd_fft() {
    spmd rounds_per_s round fft "rounds=$(scaled 40)"
    spmd_targets rounds_per_s - 0.8 0.7
}

define spmd-lu 3 'LU of 2048 x 2048 doubles in panels of 32 rows; txdsm and mpi are two nodes over TCP'
row_spmd_lu() {
    spmd flops_per_s panel lu
    spmd_targets flops_per_s - 0.8 0.7
}

define spmd-particles 3 '8,192 particles with a lock for each cell; txdsm and mpi are two nodes over TCP'
row_spmd_particles() {
    spmd steps_per_s step particles "steps=$(scaled 40)"
    spmd_targets steps_per_s 1 - -
}

define spmd-grid 3 'short red-black phases on a 258 x 258 grid; txdsm and mpi are two nodes over TCP'
row_spmd_grid() {
    spmd sweeps_per_s sweep grid "sweeps=$(scaled 8000)"
    spmd_targets sweeps_per_s 1 - -
}

# with_counter FIGURE PROGRAM SETTING...
with_counter() {
    local nodes counter
    for nodes in 1 2; do
        for counter in none declared plain; do
            txdsm "$2-$counter@$nodes" 2 "$nodes" "${@:2}" "counter=$counter"
            [[ $counter == none ]] || ratio "$1" "$2-$counter@$nodes" "$2-none@$nodes"
        done
    done
}

define spmd-counter 2 'a transaction on a work counter after every barrier, 2 ranks, @ nodes'
row_spmd_counter() {
    with_counter rounds_per_s fft "rounds=$(scaled 40)"
    with_counter sweeps_per_s jacobi "sweeps=$(scaled 300)"
    show rounds_per_s traps_per_round sweeps_per_s traps_per_sweep
}

define spmd-calls 3 'a small dsm_alloc_all, and a lock and unlock after writing from dsm_alloc, 2 ranks, @ nodes'
row_spmd_calls() {
    local nodes
    for nodes in 1 2; do
        txdsm "barrier@$nodes" 2 "$nodes" collectives "rounds=$(scaled 1000)"
        txdsm "alloc-all@$nodes" 2 "$nodes" collectives call=alloc_all "rounds=$(scaled 1000)"
        txdsm "lock-after-1K@$nodes" 2 "$nodes" lock_after_writing kib=1
        txdsm "lock-after-16M@$nodes" 2 "$nodes" lock_after_writing
        ratio call_us "alloc-all@$nodes" "barrier@$nodes"
        ratio call_us "lock-after-16M@$nodes" "lock-after-1K@$nodes"
    done
    show call_us first_us longest_us
}

# with_and_without FIGURE PROGRAM SETTING...
with_and_without() {
    txdsm "$2" 1 1 "${@:2}"
    [[ ! $with_peers ]] || txdsm "$2-ivopts" 1 1 "$2_ivopts" "${@:3}"
    row_checksum=
    ratio "$1" "$2" "$2-ivopts"
}

define visible 5 'the cost of keeping addresses visible: one rank, against the same kernels with ivopts left on'
row_visible() {
    with_and_without sweeps_per_s jacobi "sweeps=$(scaled 300)"
    with_and_without flops_per_s matmul "rounds=$(scaled 4)"
    with_and_without steps_per_s nbody "steps=$(scaled 30)"
    with_and_without nodes_per_s walk "seconds=$seconds"
    show sweeps_per_s flops_per_s steps_per_s nodes_per_s
}

define trees 3 'one rank replaces 1,023-object trees, 1,024 live, collection included'
row_trees() {
    txdsm txdsm 1 1 trees "seconds=$seconds"
    peer boehm 1 boehm_trees "seconds=$seconds"
    txdsm txdsm-declared 1 1 trees access=declared "seconds=$seconds"
    peer boehm-parallel 1 boehm_trees marking=parallel "seconds=$seconds"
    show objects_per_s last_collection_ms longest_step_ms
    target objects_per_s txdsm '>=' 0.33 boehm boehm-parallel
    ratio objects_per_s txdsm-declared boehm boehm-parallel
    target longest_step_ms txdsm '<' 1
}

mix() {
    local access
    for access in plain declared; do
        txdsm "$access-one-node" 2 1 mix "set=$1" "access=$access" "seconds=$seconds"
        txdsm "$access-two-nodes" 2 2 mix "set=$1" "access=$access" "seconds=$seconds"
    done
    show operations_per_s retries_per_update median_us p99_us update_median_us update_p99_us
}

define mix-map 3 'a hash map under 100,000 zipfian keys, half updates, 2 ranks'
row_mix_map() {
    mix map
}

define mix-tree 3 'a search tree under 100,000 zipfian keys, half updates, 2 ranks'
row_mix_tree() {
    mix tree
}

define ordered-map 5 'dsm_map with 100,000 keys of 16 bytes, one operation a transaction on one rank'
row_ordered_map() {
    local clients=1 lmdb_program=lmdb_map
    txdsm txdsm 1 1 map "seconds=$seconds"
    lmdb "seconds=$seconds"
    txdsm txdsm-million 1 1 map keys=1000000 "seconds=$seconds"
    show updates_per_s replacements_per_s insertions_per_s lookups_per_s ranges_per_s scanned_keys_per_s
    target updates_per_s txdsm '>=' 1.2 lmdb
    ratio replacements_per_s txdsm lmdb
    ratio lookups_per_s txdsm lmdb
    ratio scanned_keys_per_s txdsm lmdb
}

# plurix NODES SETTING...: elapsed_ms is wall time, work_ms the collectors' own on all nodes together
plurix() {
    txdsm "txdsm@$1" "$1" "$1" collect "${@:2}"
    peer "mark-sweep@$1" "$1" marksweep_collect "${@:2}"
    target elapsed_ms "txdsm@$1" '<' 1 "mark-sweep@$1"
    ratio work_ms "txdsm@$1" "mark-sweep@$1"
}

define gc-small 3 'Plurix: 13,800 objects, 1,600 acyclic and 1,200 cyclic garbage, @ nodes'
row_gc_small() {
    local nodes
    for nodes in 1 2 4 8 16; do
        plurix "$nodes" live=11000 acyclic=1600 cyclic=1200 remote=0
    done
    show elapsed_ms work_ms count_ms trace_ms messages longest_step_ms
}

define gc-cluster 3 'Plurix: 61,600 objects, 12,000 and 9,600 garbage, 4,000 remote references, @ nodes'
row_gc_cluster() {
    local nodes
    for nodes in 1 2 4 8 16; do
        plurix "$nodes" live=40000 acyclic=12000 cyclic=9600 remote=4000
    done
    show elapsed_ms work_ms count_ms trace_ms messages longest_step_ms
    # With more nodes than cores, a step's time includes waiting for a core.
    target longest_step_ms txdsm@2 '<' 1
}

define gc-live 3 'the same garbage, a tenth of it pointing at live objects, two nodes, @ live objects'
row_gc_live() {
    local live
    for live in 40000 400000; do
        txdsm "txdsm@$live" 2 2 collect "live=$live" into_live_percent=10
        peer "mark-sweep@$live" 2 marksweep_collect "live=$live" into_live_percent=10
    done
    show elapsed_ms work_ms visits longest_step_ms
    target elapsed_ms txdsm@400000 '<=' 1.5 txdsm@40000
    ratio work_ms txdsm@400000 txdsm@40000
    ratio elapsed_ms mark-sweep@400000 mark-sweep@40000
    ratio elapsed_ms txdsm@400000 mark-sweep@400000
}

define gc-slowdown 3 'transactions while a million dead objects are collected, one node, @ ranks'
row_gc_slowdown() {
    local name
    for name in transfers@1 walk@1 walk@2; do
        txdsm "$name" "${name#*@}" 1 slowdown "work=${name%@*}" "seconds=$seconds"
        target slowdown_percent "$name" '<' 10
    done
    show slowdown_percent quiet_commits_per_s busy_commits_per_s collection_ms longest_step_ms
    target longest_step_ms transfers@1 '<' 1
}

define gc-cycle 3 'collecting a ring of 1,000 references among 4 nodes, against fetching its pages'
row_gc_cycle() {
    txdsm dense 4 4 cycle
    txdsm one-a-page 4 4 cycle spacing=85
    show trace_messages collecting_bytes fetching_bytes collecting_ms fetching_ms
    target trace_messages dense '<=' 2004
}

define compact 3 'compacting a heap with nine tenths dead at random, @ live objects'
row_compact() {
    local live
    for live in 30000 300000; do
        txdsm "txdsm@$live" 1 1 compact "live=$live"
        target size_after "txdsm@$live" '<=' 1.3
        target longest_move_ms "txdsm@$live" '<' 2
    done
    show size_before size_after compaction_ms longest_move_ms longest_step_ms walk_before_ms walk_after_ms
    ratio longest_move_ms txdsm@300000 txdsm@30000
}

define sharers 3 'two ranks add to counters of their own that share a page, with plain pointers'
row_sharers() {
    txdsm fixed 2 1 sharers type=fixed "seconds=$seconds"
    txdsm movable 2 1 sharers "seconds=$seconds"
    show retries_per_commit commits_per_s
    ratio commits_per_s movable fixed
}

define stored-transfers 5 'flushed transfers among 100,000 accounts, 8 ranks on one node'
row_stored_transfers() {
    local clients=8 redis_log=(--appendonly yes --appendfsync always)
    stored txdsm 8 1 transfers "seconds=$seconds"
    redis script "seconds=$seconds"
    lmdb flush=yes "seconds=$seconds"
    stored txdsm-two-nodes 8 2 transfers "seconds=$seconds"
    show commits_per_s least_share
    target commits_per_s txdsm '>=' 1.2 redis-script
    target commits_per_s txdsm '>=' 5 lmdb
    target commits_per_s txdsm-two-nodes '>=' 1 redis-script
}

define stored-recovery 3 'opening a heap after a kill, with @ KiB of log'
row_stored_recovery() {
    local kib
    for kib in 1024 16384 65536; do
        measure "txdsm@$kib" "$programs/recover" "directory=$scratch/heap" "kib=$kib"
        rm -rf "$scratch/heap"
    done
    show recovery_ms commits replayed_mib
}

define stored-deltas 1 'setting the references of a million objects, 56 MiB, with a cache of 4 MiB'
row_stored_deltas() {
    stored none-across 1 1 --cache-size=4M insets cross_permille=0
    stored with-deltas 1 1 --cache-size=4M --delta-size=1M insets
    stored without 1 1 --cache-size=4M --delta-size=0 insets
    show disk_operations elapsed_ms deferred_links
    ratio disk_operations without with-deltas
}

define stored-tracking 3 'the cost of tracking references, for 100,000 objects in one transaction'
row_stored_tracking() {
    stored txdsm 1 1 bookkeeping trials=9
    show allocate_percent update_reference_percent update_value_percent read_only_percent
}

define growth-nodes 3 'declared transfers with 1 or 4 ranks a node, @ nodes'
row_growth_nodes() {
    local each nodes
    for each in 1 4; do
        for nodes in 1 2 4 8 16; do
            txdsm "$each-a-node@$nodes" $((each * nodes)) "$nodes" transfers "seconds=$seconds"
        done
    done
    show messages_per_commit bytes_per_commit retries_per_commit commits_per_s least_share
}

define growth-objects 3 'building, walking and collecting 32-byte objects, one rank, @ objects'
row_growth_objects() {
    txdsm txdsm@204600 1 1 footprint trees=200
    txdsm txdsm@2046000 1 1 footprint trees=2000
    show elapsed_ms build_ms host_mib host_bytes_per_object heap_bytes_per_object
    target elapsed_ms txdsm@2046000 '<=' 12 txdsm@204600
    target host_mib txdsm@2046000 '<=' 12 txdsm@204600
}

define growth-memory 3 'memory for an untouched heap of each size, and for each written page'
row_growth_memory() {
    local size
    for size in 64M 256G 8T; do
        txdsm "heap-$size" 2 1 "--heap-size=$size" footprint
        target untouched_rank_mib "heap-$size" '<' 16
    done
    txdsm 65536-pages 1 1 footprint pages=65536
    show untouched_rank_mib page_bytes host_bytes_per_page mapped_bytes_per_page
}
