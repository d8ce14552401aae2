#!/bin/bash
# A program under real gdb, with the script that is installed for it, and under Valgrind.
# shellcheck source=harness.bash
source "$(dirname "$0")/harness.bash"
long_tests=('*mprotect*' '*_crashes_*' '*_a_scan' '*_attaches_*' '*valgrind*')
program=$scratch/debugged
# Reading libc's debug information would take most of the time. News of a thread's end would share
# a line with the program's output.
gdb=(gdb -q -nx -batch -iex 'set debuginfod enabled off' -iex 'set debug-file-directory'
    -iex 'set print thread-events off' -x "$root/tools/packaging/debuggers/txdsm-gdb.py")

has_gdb=true
gdb -nx -batch -ex starti -ex 'python assert gdb.selected_inferior().pid' /bin/true >/dev/null 2>&1 || has_gdb=false

# Usage: prepare TRAP
prepare() {
    $has_gdb || skip 'there is no gdb with Python here, or it may not trace'
    [[ $1 != uffd ]] || host_has userfaultfd || skip 'this host refuses userfaultfd'
    export TXDSM_TRAP=$1
    expect 0 "$program"
}

# Usage: debug COMMAND... Debugs the second of two ranks, whose pages are on another node.
debug() {
    local command commands=()
    for command; do
        commands+=(-ex "$command")
    done
    # shellcheck disable=SC2016 # for the inner shell
    timeout -k 5 60 dsmrun -n 2 --nodes 2 --rank-timeout 0 \
        sh -c '[ "$TXDSM_RANK" = 1 ] || shift $(($# - 1)); exec "$@"' \
        sh "${gdb[@]}" "${commands[@]}" "$program" >out 2>&1 || true
    ! grep -qE '^Function .* not defined|no member named' out || fail "the script names what the library lacks"
}

values() {
    sed -n 's/^\$[0-9]* = \(0x[0-9a-f]* \)\?//p' out | paste -sd'|'
}

steps_over_traps() {
    prepare "$1"
    debug 'break look' run next next next 'print sum' continue
    same "$(grep -E '^[0-9]+\s' out | awk '{ print $2 }' | paste -sd' ')" 'long sum list->next->next->value return'
    same "$(values)" 33
    same "$(grep -c 'SIG\|hit Breakpoint' out)" 1
    has out '^sum 66$'
    has out 'exited normally'
}

# Usage: prints_shared_memory TRAP [COMMAND...]. The commands run the program up to `look`.
prints_shared_memory() {
    prepare "$1"
    local commands=("${@:2}")
    debug 'break look' "${commands[@]:-run}" 'print list->next->value' 'dsm-print list->next->next->value' \
        'dsm-print list->next->text' 'dsm-print/x list->value' 'print list->value' \
        'dsm-print (long)list->word->tag' 'dsm-print list->word->text' 'dsm-print/d list->word->text[49999]' \
        'dsm-print list[4000].value' continue
    ! grep -q 'extended state status' out || skip 'this gdb cannot call functions on this processor'
    has out '^Cannot access memory'
    same "$(values)" '33|"link 22"|0xb|11|11|"first"|1'
    has out 'is in no shared object'
    has out '^sum 66$'
    has out 'exited normally'
}

stops_at_crashes() {
    prepare "$1"
    local crash commands=()
    for crash in null handled stray overflow; do
        commands+=(-ex "run $crash" -ex 'python print("stopped in", gdb.selected_frame().name())')
    done
    expect 0 "${gdb[@]}" "${commands[@]}" "$program"
    same "$(sed -n 's/^stopped in //p' out | paste -sd' ')" 'misbehave misbehave misbehave descend'
    has out 'received SIG[A-Z]+ at address 0x5500[0-9a-f]{8}, which is not a trap'
}

test_gdb_steps_over_uffd_traps() { steps_over_traps uffd; }
test_gdb_steps_over_mprotect_traps() { steps_over_traps mprotect; }
test_gdb_prints_shared_memory_under_uffd() { prints_shared_memory uffd; }
test_gdb_prints_shared_memory_under_mprotect() { prints_shared_memory mprotect; }
test_gdb_stops_at_crashes_under_uffd() { stops_at_crashes uffd; }
test_gdb_stops_at_crashes_under_mprotect() { stops_at_crashes mprotect; }

# mprotect guards an array's pages under every back end.
test_gdb_passes_traps_and_prints_in_an_array() {
    prepare uffd
    DEBUGGED_ARRAY=1 debug 'break first_of' run 'print array[0]' 'dsm-print array[0]' continue
    ! grep -q 'extended state status' out || skip 'this gdb cannot call functions on this processor'
    same "$(grep -c 'SIG\|hit Breakpoint' out)" 1
    has out '^Cannot access memory'
    same "$(values)" 5
    has out '^first 5$'
    has out 'exited normally'
}

# The breakpoint may be hit at any moment of a scan. Here the scanner waits for the stopped thread.
test_gdb_prints_shared_memory_during_a_scan() {
    export DEBUGGED_COLLECTS=1
    local thread='python next(t for t in gdb.selected_inferior().threads() if t.name == "%s").switch()'
    # shellcheck disable=SC2059 # the format is just above
    prints_shared_memory mprotect run "$(printf "$thread" txdsm-roots)" 'set scheduler-locking on' \
        'tbreak await_answers' continue 'set scheduler-locking off' "$(printf "$thread" debugged)"
    has out 'hit Temporary breakpoint .* await_answers'
}

test_gdb_attaches_to_a_running_rank() {
    prepare mprotect
    start 1 dsmrun -n 2 --nodes 2 --rank-timeout 0 "$program" held
    timeout 60 "${gdb[@]}" -p "$(<out)" -ex 'set var is_held = 0' -ex continue >session 2>&1 || true
    ! grep -q '^ptrace: Operation not permitted' session || skip 'this user may not attach'
    has session 'exited normally'
    finishes_with 0
}

test_valgrind_finds_an_overrun_and_nothing_else() {
    command -v valgrind >/dev/null || skip 'valgrind is not installed'
    expect 0 dsmrun -n 2 --nodes 2 --heap-size 64M --trap mprotect \
        valgrind -q --px-default=allregs-at-mem-access --ignore-ranges=0x550000000000-0x553fffffffff \
        --suppressions="$root/tools/packaging/debuggers/txdsm.supp" "$program" overrun
    same "$(<out)" 'sum 66'
    same "$(sed -n 's/^==[0-9]*== \([A-Z]\)/\1/p' err)" 'Invalid write of size 1'
}

compile "$program" -g "$root/tests/tools/programs/debugged.c" || exit 1
if $sanitized; then
    run_tests 'these need a build without sanitizers'
else
    run_tests ''
fi
