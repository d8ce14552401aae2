# shellcheck shell=bash disable=SC2154 # bench/run sets the shared variables
# Draws SVG charts from the CSV summaries. Each chart's gnuplot script, data included, lies beside it.

# draw NAME TITLE: the rest of the script is on standard input; with none, there is no chart
draw() {
    local body
    body=$(cat)
    rm -f "$results/$1.gnuplot" "$results/$1.svg"
    [[ $body ]] || return 0
    cat >"$results/$1.gnuplot" <<END
set terminal svg size 760,440 font 'sans,13' background 'white' noenhanced
set output '$1.svg'
set title '$2'
set border 3
set tics nomirror
set grid linecolor '#dddddd' linetype 1
set linetype 1 linecolor '#0072b2' linewidth 2 pointtype 7 pointsize 0.6
set linetype 2 linecolor '#d55e00' linewidth 2 pointtype 5 pointsize 0.6
$body
END
    if ! command -v gnuplot >/dev/null; then
        echo "bench/run: gnuplot is missing, so $1.gnuplot was not drawn; make bench installs it." >&2
        return 0
    fi
    (cd "$results" && gnuplot "$1.gnuplot") || failures+=("gnuplot $results/$1.gnuplot")
}

# by_nodes ROW FIGURE LABEL linear|log [AXIS]: a line for each program named SERIES@NODES, with its
# range. With an AXIS, the number after the @ is what that says.
by_nodes() {
    awk -F, -v row="$1" -v figure="$2" -v label="$3" -v scale="$4" -v axis="${5-}" '
        $1 == row && $3 == figure && split($2, name, "@") == 2 {
            if (!(name[1] in points))
                series[++count] = name[1]
            points[name[1]] = points[name[1]] name[2] " " $4 " " $5 " " $6 "\n"
        }
        END {
            if (!count)
                exit
            print (axis == "" ? "set logscale x 2\nset xrange [0.8:20]" : "set offsets 1, 1, 0, 0")
            print "set xlabel \"" (axis == "" ? "nodes" : axis) "\"\nset key below"
            print "set ylabel \"" label "\""
            print (scale == "log" ? "set logscale y" : "set yrange [0:*]")
            for (i = 1; i <= count; i++) {
                printf "$series%d <<END\n%sEND\n", i, points[series[i]]
                plot = plot (i > 1 ? ", " : "plot ") "$series" i " with yerrorlines title \"" series[i] "\""
            }
            print plot
        }' "$results/summary.csv"
}

ratios_to_peers() {
    awk -F, '
        $3 != "" && $5 != "" && $6 == ">=" { count++; points = points count " \"" $1 " / " $3 "\" " $5 "\n" }
        END {
            if (!count)
                exit
            printf "$ratios <<END\n%sEND\n", points
            print "set logscale x\nset xlabel \"speed, in multiples of the peer\"\nset key below"
            print "set yrange [" count + 0.5 ":0.5]\nset xrange [*<0.1:100<*]"
            print "plot $ratios using 3:1:ytic(2) with points linetype 1 title \"txdsm\""
        }' "$results/targets.csv"
}

draw_charts() {
    local name
    draw peers 'txdsm beside its peers' < <(ratios_to_peers)
    for name in gc-small gc-cluster; do
        draw "$name" "${row_titles[$name]%, @*}" < <(by_nodes "$name" elapsed_ms 'ms to collect' log)
    done
    draw orders 'Order entry on two ranks, measured on one host' \
        < <(by_nodes orders operations_per_s 'transactions a second' linear 'percent remote')
    draw growth-throughput 'Declared transfers, by ranks a node' \
        < <(by_nodes growth-nodes commits_per_s 'commits a second' log)
    draw growth-messages 'Messages for each commit, by ranks a node' \
        < <(by_nodes growth-nodes messages_per_commit messages linear)
    draw growth-bytes 'Bytes sent for each commit, by ranks a node' \
        < <(by_nodes growth-nodes bytes_per_commit bytes linear)
}
