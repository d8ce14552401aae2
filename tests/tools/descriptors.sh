#!/bin/bash
# Programs that close their standard streams, close the runtime's descriptors, or use up them all.
# shellcheck source=scripted.bash
source "$(dirname "$0")/scripted.bash"
# libpmix keeps memory to the end, and the leak check needs descriptors of its own.
export ASAN_OPTIONS=detect_leaks=0

work=(add 12 call collect)

# Usage: streams_stay_closed LAUNCHER... Before dsm_init, and after it.
streams_stay_closed() {
    TXDSM_CHECKPOINT_SIZE=16K expect 0 "$@" scripted close-streams now -- "${work[@]}"
    TXDSM_CHECKPOINT_SIZE=16K expect 0 "$@" scripted close-streams now "${work[@]}"
}

test_closed_streams_stay_closed_in_a_rank() {
    TXDSM_HEAP=heap streams_stay_closed env
    TXDSM_HEAP=heap TXDSM_TRAP=mprotect TXDSM_TCP_ENGINE=epoll streams_stay_closed env
    streams_stay_closed dsmrun --heap heap
    dsmrun --serve --name "closed$$" --heap heap <&- >&- 2>&- &
    job=$!
    TXDSM_ATTACH=closed$$ streams_stay_closed env
    dsmctl stop --job "closed$$"
    finishes_with 0
    holds heap 96
}

test_closed_streams_stay_closed_under_mpirun() {
    command -v mpirun.openmpi >/dev/null || skip 'Open MPI is not installed'
    TXDSM_HEAP=heap streams_stay_closed mpirun.openmpi --allow-run-as-root --oversubscribe \
        --mca oob_tcp_if_include lo -n 2
    holds heap 48
}

# Usage: has_only_streams PID... Pipes and /dev/null are what a launcher gives, or puts in.
has_only_streams() {
    local pid
    (($# > 0)) || fail 'no process'
    for pid; do
        same "$(readlink /proc/"$pid"/fd/[012] | grep -vE '^(pipe:.*|/dev/null)$')" ''
    done
}

test_no_tool_uses_a_streams_number() {
    # shellcheck disable=SC2016 # the script has its own arguments
    printf '#!/bin/sh\nshift\nexec sh -c "$*" 2>&-\n' >rsh
    chmod +x rsh
    dsmrun --name "tools$$" --heap heap -H localhost,far.invalid --rsh ./rsh --interface lo \
        --transport tcp scripted 0:add 1 0:run 'touch added' wait 'done' <&- >&- 2>&- &
    job=$!
    eventually test -e added
    # shellcheck disable=SC2046 # lists of numbers
    has_only_streams "$job" $(processes_named dsmd) $(processes_named dsm-agent)
    touch 'done'
    finishes_with 0
    # It has the result to print, and its nodes have the heap's files open.
    expect 1 sh -c 'exec dsmctl gc --heap heap <&- >&-'
    has err 'cannot write the output'
    expect 0 dsmctl check --heap heap
    # The tool waits for the heap's lock, so its nodes are there to be looked at.
    exec {lock}<heap/node-1/log-0
    flock -s "$lock"
    dsmctl gc --heap heap <&- >&- 2>&- {lock}<&- &
    job=$!
    eventually has_open_log
    # shellcheck disable=SC2046
    has_only_streams $(processes_named dsmctl)
    exec {lock}<&-
    finishes_with 1
    holds heap 1 2
}

has_open_log() {
    local pid
    for pid in $(processes_named dsmctl); do
        ! readlink /proc/"$pid"/fd/* | grep -q node-1/log-0 || return 0
    done
    return 1
}

# Usage: harms_nothing STEP ARGUMENT [LAUNCHER...]
harms_nothing() {
    local status=0 found
    rm -rf heap mine
    cp -a cold heap
    : >acked
    TXDSM_HEAP=heap timeout -k 5 20 "${@:3}" scripted add 2 "$1" "$2" add 4 >out 2>err || status=$?
    ((status <= 1 || status == eio)) || fail "exit code $status after $*"
    has err "closed.* the runtime's descriptors"
    expect 0 dsmrun --heap heap scripted count read-only
    found=$(($(<out) - 3 - $(acked)))
    ((found == 0 || found == 1)) || fail "$(<out) entries, after $(acked) commits and $*"
    expect 0 dsmctl check --heap heap
}

test_replacing_the_runtimes_descriptors_damages_no_heap() {
    local target
    expect 0 dsmrun --heap cold scripted add 3
    for target in node-0 node-0/log node-0/segments; do
        harms_nothing replace $target
        same "$(wc -c <mine)" 0
    done
    harms_nothing replace memfd:txdsm
    harms_nothing replace memfd:txdsm dsmrun
    harms_nothing replace eventfd dsmrun
    harms_nothing close-all 30
    harms_nothing close-all 30 dsmrun
    same "$(wc -c <mine)" 0
}

# It commits far more than the log may hold while a checkpoint is due.
test_a_checkpoint_waits_for_a_descriptor() {
    TXDSM_HEAP=heap TXDSM_CHECKPOINT_SIZE=64K expect 0 scripted add 1 hold all add 30 \
        hold none add-until-grown disk.checkpoints
    local added
    added=$(<out)
    TXDSM_HEAP=heap expect 0 scripted hold all add 2
    holds heap $((33 + added))
}

# Usage: ticks PID. Its processor time.
ticks() {
    awk '{ print $14 + $15 }' "/proc/$1/stat"
}

test_a_node_with_no_descriptor_turns_guests_away_and_lives() {
    TXDSM_NAME=short$$ start 1 scripted add 1 hold all show place wait free hold none show place \
        wait 'done' add 1
    local before
    before=$(ticks "$job")
    timeout 60 dsmctl ls --job "short$$" >listed 2>refusal && fail 'it was let in'
    has refusal 'no descriptor.*ulimit -n'
    # The guest waited for three seconds, which a node that spins would spend on a core.
    (($(ticks "$job") - before < $(getconf CLK_TCK))) || fail 'the node spun'
    dsmctl ls --job "short$$" >listed &
    touch free
    wait $!
    has listed /entries
    touch 'done'
    finishes_with 0
}

test_calls_that_are_short_of_memory_are_repeated() {
    local call
    for call in 'pwrite log ENOMEM' 'pwrite segments EAGAIN' 'pwrite checkpoint.new EINTR' \
        'fsync segments EINTR' 'fsync checkpoint.new EAGAIN'; do
        read -ra call <<<"$call"
        LD_PRELOAD=$build/tests/bad_disk.so ASAN_OPTIONS=verify_asan_link_order=0 \
            BAD_CALL=${call[0]} BAD_PATH=${call[1]} BAD_ERROR=${call[2]} BAD_COUNT=2 \
            expect 0 dsmrun --heap heap --checkpoint-size 16K scripted add 10
        same "$(<err)" "bad disk: ${call[2]}"
    done
    holds heap 50
}

run_tests ''
