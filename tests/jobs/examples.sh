#!/bin/bash
# Runs the programs of docs/examples and checks them against answers worked out another way.
# shellcheck disable=SC2317 # the cases are called by name
set -u -o pipefail
export LC_ALL=C
cd "$(dirname "$0")/../.." || exit 2
build=${BUILD:-build}
sample=tests/jobs/packages.txt
scratch=$(mktemp -d) || exit 2
trap 'rm -rf "$scratch"' EXIT
out=$scratch/out
read -ra extra_options <<<"${TEST_DSMRUN_OPTIONS:-}"
readonly SKIPPED=77

# usage: run RANKS NODES EXAMPLE [ARGUMENT...]
run() {
    timeout -k 5 "${TEST_TIMEOUT:-120}" "$build/bin/dsmrun" -n "$1" --nodes "$2" \
        "${extra_options[@]}" "$build/examples/$3" "${@:4}" >"$out" 2>&1
}

figure() {
    awk -v words="$1" 'index($0, words) { print $1; exit }' "$out"
}

first_example_lists_every_rank() {
    run 4 2 first && diff <(sort "$out") <(printf 'rank %d was here\n' 0 1 2 3)
}

first_example_runs_without_a_launcher() {
    timeout -k 5 "${TEST_TIMEOUT:-120}" "$build/examples/first" >"$out" 2>&1 &&
        diff "$out" <(echo 'rank 0 was here')
}

work_queue_counts_primes() {
    local primes
    primes=$(seq 2 299999 | factor | awk 'NF == 2' | wc -l)
    run 4 2 work_queue 300000 && diff "$out" <(echo "$primes primes below 300000")
}

stencil_matches_a_serial_run() {
    run 3 2 stencil 50 60 && diff "$out" <(awk -v side=50 -v steps=60 'BEGIN {
        for (at = 0; at < side; at++) plate[at] = 100
        for (step = 0; step < steps; step++) {
            for (at = side; at < side * (side - 1); at++)
                if ((at + 1) % side > 1)
                    new[at] = (plate[at - side] + plate[at + side] + plate[at - 1] + plate[at + 1]) / 4
            for (at in new) plate[at] = new[at]
        }
        for (at = 0; at < side * side; at++) sum += plate[at]
        printf "mean temperature after %d steps: %.9f\n", steps, sum / (side * side)
    }')
}

ported_threads_count_as_awk_does() {
    run 3 2 from_pthreads 5500 && diff "$out" <(awk 'BEGIN {
        for (start = 0; start < 5500; start++) {
            steps = 0
            for (n = start; n > 1; steps++) n = n % 2 ? 3 * n + 1 : n / 2
            bins[steps < 350 ? int(steps / 50) : 7]++
        }
        for (i = 0; i < 8; i++) printf "from %d steps: %d\n", 50 * i, bins[i]
    }')
}

ported_phases_sum_as_awk_does() {
    run 3 2 from_splash < <(echo 20000 && seq 20000) && diff "$out" <(seq 20000 | awk '{ print sum += $1 }')
}

# The squares of row n add up to the middle of row 2n.
ported_mpi_finds_the_middle_of_a_later_row() {
    run 3 2 from_mpi 100 && diff "$out" <(awk 'BEGIN {
        row[0] = 1
        for (n = 1; n <= 200; n++) for (i = n; i > 0; i--) row[i] = (row[i] + row[i - 1]) % 1000003
        print row[100]
    }')
}

# usage: index RANKS ARGUMENT...
index() {
    local extra_options=("${extra_options[@]}" --heap "$scratch/index")
    run "$1" 2 word_index "${@:2}"
}

word_index_agrees_with_grep_across_jobs() {
    local texts=(README.md docs/{tutorial,architecture,collector,porting}.md)
    index 3 "${texts[@]:0:3}" && ! index 1 docs && grep -q 'cannot read docs' "$out" &&
        index 2 "${texts[@]:3}" && index 2 &&
        diff "$out" <(grep -ohE '[A-Za-z]+' "${texts[@]}" | sort | uniq -c | awk '{ print $2, $1 }') &&
        "$build/bin/dsmctl" check --heap "$scratch/index" >"$out" 2>&1
}

data_shapes_keep_what_each_rank_added() {
    run 3 2 shapes pear apple pear &&
        diff <(sort "$out") <(printf '%s\n' {apple,pear,pear}\ {first,1,2} | sort) &&
        diff <(cut -d' ' -f1 "$out" | uniq) <(printf '%s\n' apple pear)
}

data_in_a_map_follows_a_changed_struct() {
    local extra_options=("${extra_options[@]}" --heap "$scratch/accounts")
    run 1 2 changed_struct old && run 2 2 changed_struct &&
        diff "$out" <(printf '%s\n' 'a name that is too long to lie in a leaf: 200' 'ada: 100')
}

# usage: run_foreign COMMAND... on 3 ranks. Such a program is not built with the sanitizers.
run_foreign() {
    LD_LIBRARY_PATH=$build/lib timeout -k 5 "${TEST_TIMEOUT:-120}" "$build/bin/dsmrun" -n 3 --nodes 2 \
        "${extra_options[@]}" "$@" >"$out" 2>&1
}

# usage: may_run_foreign COMMAND... that succeeds if the language is installed
may_run_foreign() {
    ! grep -qs __asan_init "$build/lib/libtxdsm.so" && "$@" >/dev/null 2>&1 && return
    echo "skipped: the build is sanitized, or this fails: $*"
    return $SKIPPED
}

data_in_cpp_is_rolled_back_by_an_exception() {
    may_run_foreign c++ --version || return
    c++ -std=c++17 -O2 -fno-ivopts -Wall -Wextra -Werror docs/examples/from_cpp.cpp -Idsm \
        -L"$build/lib" -ltxdsm -o "$scratch/from_cpp" >"$out" 2>&1 &&
        run_foreign "$scratch/from_cpp" && diff "$out" <(printf 'team %s\n' '0: 5' '1: 10' '2: 20')
}

# Debian's numpy is for Debian's Python, which need not be the first in PATH.
data_in_numpy_is_summed_over_all_ranks() {
    may_run_foreign /usr/bin/python3 -c 'import numpy' || return
    run_foreign /usr/bin/python3 docs/examples/shared_array.py &&
        diff "$out" <(echo "sum $((599 * 600 * 499 * 500 / 4))")
}

# usage: blocks LANGUAGE PAGE...
blocks() {
    awk -v opening="\`\`\`$1" '/^```/ { inside = $0 == opening; next } inside' "${@:2}"
}

tutorial_and_other_pages_quote_the_examples() {
    { blocks c docs/{tutorial,porting,data}.md && blocks cpp docs/data.md && blocks python docs/data.md; } |
        sed 's/^ *//' >"$scratch/quoted"
    [[ -s $scratch/quoted ]] &&
        ! grep -vxFf <(sed 's/^ *//' docs/examples/*.{c,cpp,py}) "$scratch/quoted" >"$out"
}

# The build has compiled the program, and tests/tools/install.sh compiles one as the page does.
tutorial_commands_print_what_the_page_shows() {
    local tree vary='s/0x[0-9a-f]+/ADDRESS/; s/commit [0-9]+/commit N/'
    tree=$(cd "$build" && pwd) && mkdir "$scratch/tutorial" || return
    ln -s "$tree/examples/bank" "$scratch/tutorial"
    blocks console docs/tutorial.md | sed -n '/^\$ cc /d; s/^\$ //p' >"$scratch/commands"
    (cd "$scratch/tutorial" && PATH=$tree/bin:$PATH timeout -k 5 "${TEST_TIMEOUT:-120}" sh -e ../commands) >"$out" 2>&1 &&
        diff <(sed -E "$vary" "$out") <(blocks console docs/tutorial.md | sed -E "/^\\$ /d; $vary")
}

# usage: demo_agrees LIST LIST_FOR_THE_SEARCH PACKAGE...
# The count of objects left is the collector's own, so it shows garbage that was missed.
demo_agrees() {
    run 4 2 autoremove --all --list "$1" "${@:3}" &&
        diff <(awk -v keep="${*:3}" -f tests/jobs/survivors.awk "$2" | sort) \
            <({ sed -n 's/^  - //p' "$out" && echo "objects $(figure 'objects left')"; } | sort) &&
        (($(figure 'objects in') == $(figure 'objects left') + $(figure 'by counting') +
            $(figure 'inside a node') + $(figure 'across nodes')))
}

demo_follows_alternatives_and_providers() {
    demo_agrees "$sample" "$sample" apt &&
        diff <(sed -n 's/^  - //p' "$out") <(printf '%s\n' apt awk gawk gpgv2 libapt-pkg6.0 libc6 \
            libc6-extra libgcc-s1 libstdc++6 mawk) &&
        (($(figure 'by counting') > 0 && $(figure 'inside a node') > 0)) &&
        (($(figure 'across nodes') > 0)) &&
        grep -q 'most needed is libc6' "$out" && (($(grep -c 'dependency\.target' "$out") == 5))
}

demo_agrees_on_this_system() {
    local status=/var/lib/dpkg/status
    if [[ ! -r $status ]]; then
        echo "skipped: this host has no $status"
        return $SKIPPED
    fi
    demo_agrees "$status" "$status" dpkg bash
}

demo_agrees_on_a_tangled_list() {
    awk -v seed="${TEST_SEED:-1}" -v count=$((3000 / ${TEST_SCALE:-1} + 10)) 'BEGIN {
        srand(seed)
        for (i = 0; i < count; i++)
            printf "Package: p%d\nProvides: v%d\nDepends: p%d | absent%s\n\n", i, rand() * count,
                rand() * count, rand() < 0.2 ? ", v" int(rand() * count) : ""
    }' >"$scratch/tangled" && demo_agrees "$scratch/tangled" "$scratch/tangled" p0 p1 p2
}

demo_reads_a_list_saved_on_windows() {
    { printf '\xef\xbb\xbf' && sed 's/^Depends:/depends:/; s/$/ \r/' "$sample"; } >"$scratch/windows"
    demo_agrees "$scratch/windows" "$sample" apt editor
}

# usage: demo_refuses WORDS ARGUMENT...
demo_refuses() {
    ! run 2 1 autoremove "${@:2}" && grep -qF -- "$1" "$out"
}

demo_names_what_it_cannot_read() {
    iconv -t UTF-16 "$sample" >"$scratch/wide"
    sed '3s/.*/no colon here/' "$sample" >"$scratch/broken"
    grep . "$sample" >"$scratch/joined"
    demo_refuses 'No such file' --list "$scratch/missing" &&
        demo_refuses UTF-16 --list "$scratch/wide" &&
        demo_refuses "$scratch/broken:3:" --list "$scratch/broken" &&
        demo_refuses 'no blank line' --list "$scratch/joined" &&
        demo_refuses '"removed"' --list "$sample" removed
}

passed=0 failed=0 skipped=0
for name in $(compgen -A function | grep -E '^(first|work|stencil|demo|word|data|ported|tutorial)_' |
    grep -vx 'demo_agrees\|demo_refuses'); do
    [[ $name == "${1:-}"* && ${TEST_PART:-quick} == quick ]] || continue
    : >"$out"
    "$name"
    case $? in
    0) passed=$((passed + 1)) ;;
    "$SKIPPED") skipped=$((skipped + 1)) ;;
    *)
        failed=$((failed + 1))
        echo "FAILED: $name"
        head -n 40 "$out"
        ;;
    esac
done
echo "$passed passed, $failed failed, $skipped skipped"
((failed == 0))
