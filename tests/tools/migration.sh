#!/bin/bash
# DSM_MIGRATE between programs: refusals, and a death after each of its commits.
if [[ -z ${TEST_OWN_MOUNTS:-} ]] && unshare -rm true 2>/dev/null; then
    TEST_OWN_MOUNTS=1 exec unshare -rm "$0" "$@"
fi
# shellcheck source=harness.bash
source "$(dirname "$0")/harness.bash"
long_tests=('*_rank_may_die_*')

old=$scratch/old_orders new=$scratch/new_orders dying=$scratch/dying_orders
source=$root/tests/tools/programs/orders.c
read -ra libraries < <(pkg-config --libs liburing libsodium)
compile "$old" "$source" -DLAYOUT=1 && compile "$new" "$source" &&
    compile "$dying" "$source" -DDIES -D_GNU_SOURCE -I"$root" -Wl,--wrap=dsm_commit,--wrap=token_run,--wrap=phases_enter \
        "$build/obj/internals.a" "${libraries[@]}" -ldl -pthread -Wl,--as-needed || exit 1
# What orders.c exits with when its layout is refused, and the objects that it makes.
refused=3 objects=1101

tear_down() {
    local mounted
    for mounted in "$scratch"/*/heap; do
        ! mountpoint -q "$mounted" || umount -l "$mounted"
    done
}

serve() {
    name=orders-$BASHPID
    dsmrun --serve --name "$name" "$@" >server.out 2>server.err &
    server=$!
    export TXDSM_ATTACH=$name
}

stop_server() {
    expect 0 dsmctl stop --job "$name"
    job=$server
    finishes_with 0
}

# Sets `layout` to the program that finds every order whole. No garbage may stay.
find_layout() {
    local status=0
    layout=old
    timeout 60 "$old" count walk >out 2>err || status=$?
    if ((status == refused)); then
        layout=new
        expect 0 "$new" count walk
    else
        same "$status" 0
    fi
    same "$(<out)" $objects
}

# Usage: die_at_every_stage RESET DSMCTL-OPTION... RESET makes a heap of the old layout.
die_at_every_stage() {
    local stage status layouts=
    for ((stage = 1, status = 137; status == 137; stage++)); do
        "$1"
        status=0
        timeout 60 "$dying" $stage migrate >out 2>err || status=$?
        ((status == 0 || status == 137)) || fail "exit code $status at stage $stage"
        expect 0 dsmctl check "${@:2}"
        find_layout
        layouts+=$layout
    done 2>/dev/null
    [[ $layouts =~ ^(old){8,}(new){8,}$ ]] || fail "the stages gave $layouts"
}

restore_heap() {
    rm -rf heap
    cp -r made heap
}

test_a_crash_at_any_stage_leaves_all_old_or_all_new() {
    TXDSM_HEAP=made expect 0 "$old" make
    export TXDSM_HEAP=heap
    die_at_every_stage restore_heap --heap heap
}

# The cluster has two nodes, and its heap is in memory.
make_orders_again() {
    [[ ${layout:-} != old ]] || return 0
    [[ -z ${server:-} ]] || stop_server
    serve --nodes 2
    expect 0 "$old" make
}

test_a_rank_may_die_at_any_stage() {
    ! $sanitized || skip 'the other build runs this, and crashes cover the same code here'
    die_at_every_stage make_orders_again --job "orders-$BASHPID"
    stop_server
}

# Usage: crash_when LAYOUT. Leaves the first crash after which that layout counts, and work is left.
crash_when() {
    local stage
    TXDSM_HEAP=made expect 0 "$old" make
    export TXDSM_HEAP=heap
    for ((stage = 8; stage < 40; stage++)); do
        restore_heap
        expect 137 "$dying" $stage migrate 2>/dev/null
        rm -rf crashed && cp -r heap crashed
        find_layout
        [[ $layout != "$1" ]] || break
    done
    rm -r heap made && mv crashed heap
}

test_an_interrupted_migration_is_shown_and_needs_a_disk() {
    [[ -n ${TEST_OWN_MOUNTS:-} ]] || skip 'no mount namespace'
    for wanted in old new; do
        crash_when $wanted
        expect 0 dsmctl check --heap heap
        has out '^the migration of order has not ended'
        expect 0 dsmctl ls --heap heap
        same "$(cut -d' ' -f3 out | paste -sd' ')" '/all /first'
        mount --bind heap heap && mount -o remount,bind,ro heap
        if [[ $wanted == old ]]; then
            expect 0 "$old" walk
        else
            expect 0 dsmctl show /first --heap heap
            has out '^type +order \(old layout\)$'
            expect 2 "$new" walk
            has err 'a DSM_MIGRATE was interrupted, and must be ended.*ead-only'
        fi
        umount heap
        expect 0 dsmctl gc --heap heap
        expect 0 "$new" migrate count walk
        same "$(<out)" $objects
    done
}

test_an_interrupted_migration_is_resharded() {
    for wanted in old new; do
        crash_when $wanted
        expect 0 dsmrun --heap heap --nodes 3 true
        expect 0 dsmctl check --heap heap
        has out '^the migration of order has not ended'
        expect 0 dsmrun --heap heap --nodes 3 -n 1 "${!wanted}" count walk
        same "$(<out)" $objects
        expect 0 dsmrun --heap heap --nodes 2 -n 1 "$new" migrate count walk
        same "$(<out)" $objects
        rm -r heap
    done
}

test_a_convert_that_crashes_changes_nothing() {
    expect 0 dsmrun --heap heap --nodes 2 -n 1 "$old" make
    ulimit -c 0
    CRASH_AT=1050 expect 134 dsmrun --heap heap --nodes 2 -n 2 "$new" migrate
    expect 0 dsmrun --heap heap --nodes 2 -n 2 "$old" walk
    expect 0 dsmrun --heap heap --nodes 2 -n 4 "$new" migrate walk
    expect 0 dsmctl check --heap heap
}

test_an_old_address_that_is_stored_late_follows_too() {
    export TXDSM_HEAP=heap
    expect 0 "$old" make
    KEEPS_ADDRESS=1 expect 0 "$dying" migrate walk
}

test_each_layout_is_refused_by_the_others_heap() {
    export TXDSM_HEAP=heap
    expect 0 "$old" make
    expect $refused "$new" walk
    has err 'struct order with another layout: it has 16 bytes there, and 24 here.*DSM_MIGRATE'
    expect 0 "$new" migrate walk
    same "$(<err)" ''
    expect $refused "$old" walk
    has err 'it has 24 bytes there, and 16 here.*would misread'
    expect 1 "$old" work
    has err 'a store to .* was dropped'
}

test_a_program_that_uses_the_old_layout_is_named_and_undisturbed() {
    serve --nodes 2
    expect 0 "$old" make
    start 1 "$old" work
    local worker=$job pid
    pid=$(<out)
    mv err worker.err && rm out
    expect $refused "$new" migrate
    has err "the program old_orders still uses the old layout, in its rank 0 \(process $pid on node"
    touch 'done'
    job=$worker
    finishes_with 0
    same "$(<worker.err)" ''
    expect 0 "$new" migrate count walk
    same "$(<out)" $objects
    stop_server
}

test_a_program_that_is_older_than_the_type_counts_too() {
    serve
    start 1 "$old" look-early
    local reader=$job pid
    pid=$(<out)
    rm out err
    expect 0 "$old" make
    expect $refused "$new" migrate
    has err "still uses the old layout, in its rank 0 \(process $pid on node"
    touch 'done'
    job=$reader
    finishes_with 0
    stop_server
}

run_tests ''
