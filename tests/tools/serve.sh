#!/bin/bash
# Standing clusters: dsmrun --serve, and the programs that attach.
# shellcheck disable=SC2016 # the ranks expand their own variables
# shellcheck source=harness.bash
source "$(dirname "$0")/harness.bash"

client=$scratch/client
compile "$client" "$root/tests/tools/programs/client.c" || exit 1

# Does not wait, since a client must.
serve() {
    name=served-$BASHPID
    dsmrun --serve --name "$name" "$@" >server.out 2>server.err &
    server=$!
}

# Usage: attach CODE ARGUMENT...
attach() {
    expect "$1" dsmrun --attach "$name" "${@:2}"
}

server_ends() {
    job=$server
    finishes_with 0
    same "$(cat server.out server.err)" ''
    eventually nothing_is_left
}

stop_server() {
    expect 0 dsmctl stop --job "$name"
    server_ends
}

counter_is() {
    attach 0 "$client" show
    same "$(<out)" "$1"
}

# Usage: occupy ARGUMENT... Starts a client that stays. Sets `job` and, to its rank's pid, `rank`.
occupy() {
    start 1 dsmrun --attach "$name" "$@"
    rank=$(head -1 out)
    mv err occupant.err
    rm out
}

test_clients_follow_each_other_through_one_seat() {
    serve --nodes 2 --seats 1
    for ((i = 1; i <= 5; i++)); do
        attach 0 -n 2 "$client" add 10
        counter_is $((20 * i))
    done
    TXDSM_ATTACH=$name expect 0 "$client" rejoin 20
    expect 0 "$client" show 0 attach "$name"
    same "$(<out)" 120
    stop_server
}

test_clients_at_once_have_their_own_ranks_barriers_and_arrays() {
    serve --nodes 2
    local ranks pids=() pid
    for ranks in 1 2 3; do
        timeout 60 dsmrun --attach "$name" -n $ranks -x MARK=${ranks}000 "$client" exchange 10 >"$ranks" &
        pids+=($!)
        timeout 60 dsmrun --attach "$name" -n $ranks "$client" add-under-lock 30 &
        pids+=($!)
    done
    for pid in "${pids[@]}"; do
        wait "$pid"
    done
    has 1 '^0/1@[01]$'
    same "$(sort 2 3 | paste -sd' ')" '0/2@0 0/3@0 1/2@1 1/3@0 2/3@1'
    counter_is 180
    attach 0 "$client" collect
    same "$(<out)" 1
    expect 0 dsmctl check --job "$name"
    kill -INT "$server"
    server_ends
}

test_a_dead_clients_lock_says_so_though_its_seat_is_used_again() {
    serve --nodes 2 --seats 1
    local key
    for key in 7 8; do
        occupy "$client" hold-lock $key
        kill -KILL "$rank"
        finishes_with 137
    done
    attach 0 -n 2 "$client" take-lock 7
    same "$(sorted)" 'asking|asking|owner died|taken'
    occupy "$client" hold-lock 9
    local holder=$job
    attach 0 "$client" take-lock 8
    has out 'owner died'
    (eventually grep -qs asking waiter && kill -KILL "$holder") &
    TXDSM_ATTACH=$name timeout 60 "$client" take-lock 9 >waiter
    has waiter 'owner died'
    stop_server
}

test_a_seat_is_used_again_after_a_client_with_leases() {
    serve --nodes 2 --seats 1
    local round
    for round in 1 2 3; do
        attach 0 "$client" add-leased $((50 * round))
        counter_is "$(<out)"
        attach 137 "$client" die-leased $((50 * round))
        counter_is "$(<out)"
        attach 0 "$client" take-lock 1
        has out 'owner died'
    done
    expect 0 dsmctl check --job "$name"
    stop_server
}

test_clients_get_past_a_stopped_client_with_leases() {
    serve --nodes 2
    start 2 dsmrun --attach "$name" "$client" stay-leased 50
    local value
    value=$(head -1 out) rank=$(tail -1 out)
    rm out err
    kill -STOP "$rank"
    counter_is "$value"
    attach 0 -n 2 "$client" add-under-lock 5
    counter_is $((value + 10))
    kill -KILL "$rank"
    finishes_with 137
    stop_server
}

test_the_heir_of_a_lock_sees_no_store_of_a_dead_client_in_an_array() {
    serve --nodes 1
    occupy "$client" hold-array 7
    kill -KILL "$rank"
    finishes_with 137
    attach 0 "$client" inherit-array 7
    same "$(<out)" 8
    stop_server
}

test_a_killed_client_leaves_no_token_stores_or_garbage() {
    serve --nodes 2
    attach 0 "$client" add 5
    occupy "$client" hold-token
    kill -KILL "$job"
    attach 0 -n 2 "$client" add 5
    counter_is 15
    occupy "$client" hold-garbage
    attach 0 "$client" collect
    same "$(<out)" 1001
    kill -KILL "$rank"
    finishes_with 137
    attach 0 "$client" collect
    same "$(<out)" 1
    stop_server
}

test_each_client_has_its_own_options_and_fate() {
    serve --nodes 2 --heap-size 64M
    attach 137 -n 3 "$client" desert 2
    has err 'rank 2 was killed'
    attach 137 -n 3 --keep-going "$client" desert 0
    same "$(sorted)" 'passed|passed'
    attach 1 -n 2 sh -c '[ "$TXDSM_RANK" = 0 ] || exec "$0" desert 5' "$client"
    has out 'rank 0 left the job'
    attach 124 --timeout 0.1 "$client" hold-lock 1
    attach 127 ./missing
    attach 0 "$client" add 100
    attach 0 -n 2 --stats --trap mprotect --cache-size 1M "$client" add 3
    has err '^trap mprotect'
    has err '^tx.commits 8$'
    has err '^heap.objects 1$'
    attach 0 "$client" allocate 1000 heap-size 1M
    attach 0 "$client" allocate 8000000
    attach 1 "$client" allocate 80000000 heap-size 1G
    has err 'heap is full'
    kill -TERM "$server"
    server_ends
}

test_the_clusters_cache_size_is_its_clients_default() {
    serve --cache-size 1M
    attach 0 --stats "$client" allocate 4000000
    has err '^page.evicted [1-9]'
    attach 0 --stats --cache-size 64M "$client" allocate 4000000
    has err '^page.evicted 0'
    stop_server
}

test_await_outlasts_other_clients() {
    serve --seats 2
    occupy "$client" await 2
    attach 0 "$client" add 1
    attach 0 "$client" add 1
    finishes_with 0
    stop_server
}

test_a_stopped_client_is_banned_and_its_seat_is_used_again() {
    serve --seats 2 --rank-timeout 0.1
    occupy "$client" hold-lock 3
    kill -STOP "$rank"
    attach 0 "$client" take-lock 3
    has out 'owner died'
    has server.err 'rank 0 of a client is banned'
    kill -KILL "$rank"
    finishes_with 137
    attach 0 -n 2 "$client" add 1
    : >server.err
    stop_server
}

test_refusals_name_the_cause() {
    serve --seats 2
    expect 1 dsmrun --attach "${name}x" true &
    local missing=$!
    mkdir others && cd others
    attach 1 -n 3 true
    has err 'no room for 3 ranks.*--seats'
    occupy "$client" hold-lock 1
    attach 1 -n 2 true
    has err '1 of its 2 seats free'
    attach 1 -H elsewhere.invalid true
    has err 'no node on elsewhere.invalid'
    expect 1 dsmrun --serve --name "$name"
    has err 'running already'
    expect 1 dsmrun -n 2 "$client" show 0 attach "$name"
    has err 'Give --attach to dsmrun'
    expect 1 dsmrun --name "plain-$BASHPID" sh -c 'dsmrun --attach "$TXDSM_JOB" true'
    has err 'not a standing cluster'
    wait $missing
    has ../err "no cluster '${name}x' is running; did you mean '$name'"
    expect 0 dsmctl stop --job "$name"
    finishes_with 1
    has occupant.err 'stopped while this program ran'
    cd ..
    server_ends
}

test_a_stored_heap_outlives_its_cluster() {
    serve --nodes 2 --heap heap
    attach 0 -n 2 "$client" add 5
    stop_server
    serve --nodes 2 --heap heap
    attach 0 -n 2 "$client" add 5
    TXDSM_ATTACH=$name start 5 "$client" add-for-ever
    kill -TERM "$server"
    finishes_with 1
    has err 'cluster has stopped'
    local acknowledged
    acknowledged=$(tail -1 out)
    server_ends
    expect 0 dsmrun -n 1 --nodes 2 --heap heap "$client" show
    (($(<out) - acknowledged <= 1 && $(<out) >= acknowledged)) || fail "$acknowledged were acknowledged"
}

# A commit to a stored heap waits for the disk, and the collector goes on meanwhile.
test_a_new_array_survives_collection_in_a_stored_heap() {
    serve --heap heap --heap-size 16M
    attach 0 -n 3 -x MARK=1 "$client" exchange 60
    stop_server
}

# The hosts are this one: the remote shell only notes where it was sent.
test_clients_reach_other_hosts_as_the_server_does() {
    printf '#!/bin/sh\necho "$1" >>"%s/visits"\nshift\nexec "$@"\n' "$PWD" >rsh
    chmod +x rsh
    serve -H localhost,far.invalid --rsh "$PWD/rsh" --transport tcp --interface lo
    attach 0 -n 4 --dry-run
    same "$(sorted)" '0 localhost|1 localhost|2 far.invalid|3 far.invalid'
    attach 0 -n 2 -x MARK=5 "$client" exchange 1
    same "$(sorted)" '0/2@0|1/2@1'
    attach 0 -x MARK=5 "$client" exchange 1
    same "$(sorted)" '0/1@0'
    attach 0 -H far.invalid:2 -x MARK=5 "$client" exchange 1
    same "$(sorted)" '0/2@1|1/2@1'
    same "$(grep -c far.invalid visits)" 3
    stop_server
}

run_tests ''
