#!/bin/bash
# What the README and docs/ refer to exists, and bench/publish can refresh their figures.
# shellcheck disable=SC2317 # run_tests calls the functions

# shellcheck source=harness.bash
. "$(dirname "$0")/harness.bash"

# Usage: check_pages TREE. Leaves the problems in `problems`.
check_pages() {
    (
        cd "$1"
        find . -maxdepth 1 \( -name 'build*' -o -name .git \) -o ! -name . -printf '%P\0' |
            xargs -0 -I{} find {} ! -type d |
            awk -f "$root/tests/tools/manual.awk" - README.md docs/*.md
    ) >problems
}

test_links_anchors_and_source_paths_exist() {
    check_pages "$root" || fail "$(<problems)"
}

test_planted_mistakes_are_found() {
    mkdir -p tree/docs tree/dsm/store
    touch tree/dsm/store/log.c
    cat >tree/README.md <<'END'
# Top
[good](docs/a.md#what---x-does) `dsm/store/` `dsm/store/*.c` `log.c` [away](https://example.org/b.md)
[bad](docs/b.md) [bad](docs/a.md#comment) `dsm/store/lag.c` `lag.c`
END
    cat >tree/docs/a.md <<'END'
## What `--x` does
[good](../README.md#top) [good](#what---x-does) [bad](README.md) [bad](#top)
```
# comment
cc dsm/stare/NAME.c
```
END
    ! check_pages tree || fail 'the check passed'
    same "$(sed 's/ no such//' problems | sort)" "README.md:3: anchor: docs/a.md#comment
README.md:3: file: lag.c
README.md:3: link: docs/b.md
README.md:3: path: dsm/store/lag.c
docs/a.md:2: anchor: #top
docs/a.md:2: link: README.md
docs/a.md:5: path: dsm/stare/NAME.c"
}

# Prints a summary.csv of all that bench/run would show, and starts nothing.
summary_of_the_rows() {
    # shellcheck disable=SC2016 # for that shell
    bash -c 'for kind in txdsm stored simulated peer mpi measure; do eval "$kind() { names+=(\"\$1\"); }"; done
        redis() { peer "redis-$1"; }; lmdb() { peer lmdb; }; last() { echo 1; }
        show() { for figure; do printf "$row,%s,$figure,2e6,1e6,2e6,3\n" "${names[@]}"; done; }
        target() { :; }; ratio() { local names=("$2"); show "$1"; }; calibrate() { :; }
        seconds=1 with_peers=yes scratch=$PWD
        . "$0"; for row in "${row_names[@]}"; do names=(); "row_${row//-/_}"; done' "$root/bench/driver/rows.sh"
}

# Copies the manual to `tree`, and makes up `results`.
make_up_results() {
    mkdir -p tree/docs/images results
    cp -r "$root/bench" "$root/README.md" tree/
    cp "$root/docs/performance.md" tree/docs/
    summary_of_the_rows >results/summary.csv
    printf 'Made up.\n\n## A row\n' >results/results.md
    echo drawn >results/gc-cluster.svg
}

outside_the_tables() {
    sed '/^<!-- bench\/publish/,/^<!-- end/d' "$1/README.md" "$1/docs/performance.md"
}

test_publishing_rewrites_every_table_and_nothing_else() {
    make_up_results
    mkdir later && cp results/results.md later/
    echo jacobi,mpi,sweeps_per_s,8e6,8e6,8e6,1 >later/summary.csv
    expect 0 tree/bench/publish results later
    has tree/docs/performance.md '^\| Jacobi.* \| 2 M ±25% \| Open MPI \| 8 M \| 0.25× \|$'
    has tree/docs/performance.md '^Made up.$'
    has tree/README.md '^\| txdsm, plain pointers \| 2 M \| 2 M \| 2 M \|$'
    has tree/docs/images/gc-cluster.svg drawn
    same "$(outside_the_tables tree)" "$(outside_the_tables "$root")"
}

test_publishing_keeps_a_table_that_lacks_a_figure() {
    make_up_results
    sed -i '/^mix-tree,plain-two-nodes,/d' results/summary.csv
    expect 1 tree/bench/publish results
    same "$(wc -l <err)" 1
    has err 'the table mixes stays, for lack of mix-tree plain-two-nodes'
    same "$(grep '^| Hash map' tree/docs/performance.md)" "$(grep '^| Hash map' "$root/docs/performance.md")"
    expect 2 tree/bench/publish nowhere
    has err 'nowhere holds no results'
}

test_publishing_refuses_a_page_without_its_end_mark() {
    make_up_results
    sed -i '/^<!-- end/d' tree/README.md
    cp tree/README.md before
    expect 2 tree/bench/publish results
    cmp before tree/README.md
}

run_tests ''
