#!/bin/bash
# dsmctl on real jobs. dsmctl/subject.c builds their heaps.
# shellcheck disable=SC2016 # jq has variables of its own

# Jobs are found by abstract sockets, so in a network namespace there are none but the test's.
if [[ -z ${DSMCTL_TEST_ALONE:-} ]] && unshare -rn ip link set lo up 2>/dev/null; then
    DSMCTL_TEST_ALONE=1 exec unshare -rn sh -c 'ip link set lo up && exec "$@"' sh "$0" "$@"
fi
# shellcheck source=harness.bash
source "$(dirname "$0")/harness.bash"
long_tests=('*_a_million_*' '*_killed_*' '*_busy_job')

name=test$$
subject=$scratch/subject
observer=$scratch/observer
read -ra libraries < <(pkg-config --libs liburing libsodium)
compile "$subject" "$root/tests/tools/dsmctl/subject.c" -O1 -g -D_GNU_SOURCE -I"$root" &&
    compile "$observer" "$root/tests/tools/dsmctl/observer.c" -g -D_GNU_SOURCE -I"$root" \
        "$build/obj/internals.a" "${libraries[@]}" -ldl -pthread -Wl,--as-needed || exit 1

need_to_be_alone() {
    [[ -n ${DSMCTL_TEST_ALONE:-} ]] || skip "no network namespace, so other jobs could be in sight"
}

# Usage: launch RANKS NODES SCENE...
launch() {
    dsmrun -n "$1" --nodes "$2" --name "$name" "$subject" "${@:3}" >labels 2>job-errors &
    job=$!
    eventually grep -qx ready labels
}

finish() {
    touch 'done'
    eventually is_gone "$job"
    same "$(<job-errors)" ''
    finishes_with 0
}

# Usage: ctl CODE ARGUMENT...
ctl() {
    expect "$1" dsmctl "${@:2}" --job "$name"
}

address_of() {
    awk -v label="$1" '$1 == label { print $2 }' labels
}

# The lines of `out` with labels for addresses, single spaces, and joined by '|'.
labelled() {
    awk 'FILENAME == "labels" { label[$2] = $1; next }
         { for (i = 1; i <= NF; i++) if ($i ~ /^0x/) $i = $i in label ? label[$i] : "?"; $1 = $1; print }
        ' labels out | "${@:-cat}" | paste -sd'|'
}

# Usage: json FILTER EXPECTED
json() {
    same "$(jq -c "$1" out)" "$2"
}

counter() {
    dsmctl stat --job "$name" | awk -v name="$1" '$1 == name { print $2 }'
}

# Makes the ring garbage, which stays unfreed until the file `release` appears.
drop_ring() {
    "$observer" "$name" drop /ring >dropped &
    keeper=$!
    eventually grep -qx dropped dropped
}

test_backlinks_name_holder_field_home_and_place() {
    launch 3 2 shop
    ctl 0 backlinks /shop/hub
    same "$(labelled sed 's/ inline\| backpack//' | tr '|' '\n' | sort | paste -sd'|')" \
        '? name.object node 0 /shop/hub|far tree.left node 1|far tree.right node 1|list refs[0] node 1|near tree.left node 0'
    same "$(awk '{ print $5 }' out | paste -sd' ')" 'inline inline inline backpack backpack'
    mv out by-name
    ctl 0 backlinks "$(printf %#x $(($(address_of hub) + 16)))"
    cmp out by-name
    ctl 0 backlinks "$(address_of text)" --json
    json '.backlinks[] | [.holder, .field, .home, .kept, .object]' \
        "[\"$(address_of list)\",\"refs[3]\",1,\"inline\",\"$(address_of text)\"]"
    ctl 0 backlinks --all
    same "$(wc -l <out)" 14
    same "$(sed -n "s/^$(address_of hub) <- //p" out)" "$(<by-name)"
    finish
}

test_a_million_backlinks_and_a_reader_that_stalls() {
    launch 2 2 popular 1000000
    dsmctl backlinks /hub --job "$name" | {
        read -r first && touch reading && eventually test -e collected && echo "$first" && cat
    } >links &
    local reader=$!
    eventually test -e reading
    ctl 0 gc
    touch collected
    wait "$reader"
    same "$(wc -l <links) $(grep -c inline links) $(grep -c 'refs\[999999\]' links)" '1000001 3 1'
    ctl 0 graph /hub --json
    json '[.edges[].count]' '[1000000]'
    finish
}

test_ls_and_show() {
    launch 3 2 shop
    ctl 0 ls
    same "$(labelled)" 'list /list|hub /shop/hub|top /shop/top'
    ctl 0 ls /shop/ --json
    json '[.names[].name]' '["/shop/hub","/shop/top"]'
    ctl 0 ls /list
    same "$(labelled)" 'list /list'
    ctl 0 show /list
    same "$(labelled)" 'address list|type refs[4]|size 32 bytes|home node 1|name /list|backlinks 1 (1 inline, 0 in a backpack)|references 3|refs[0] ? tree + 16 node 0|refs[1] far tree node 1|refs[3] text bytes[100] node 1'
    ctl 0 show /shop/hub --json
    json '[.type, .count, .bytes, .names, .backlinks, .in_backpack, .references]' \
        '["tree",1,24,["/shop/hub"],5,2,[]]'
    finish
}

test_show_knows_tails_and_mixed_fields() {
    cat >rows.c <<'EOF'
#include <txdsm.h>
struct row { void *tag, *next; };
struct pair { long key; char *value; };
int main(void)
{
    dsm_init();
    const dsm_type *head = DSM_TYPE_WITH(DSM_MIXED, struct row, tag, next);
    struct row *row = dsm_new_flex(head, DSM_TYPE(struct pair, value), 3);
    *row = (struct row){(void *)7, dsm_new_flex(head, NULL, 5)};
    ((struct pair *)(row + 1))[2].value = dsm_alloc(9);
    return dsm_bind("/row", row) || dsm_finalize();
}
EOF
    compile rows rows.c
    expect 0 dsmrun --heap heap ./rows
    echo none >labels
    expect 0 dsmctl show /row --heap heap
    same "$(labelled grep -E '^(type|size|row)')" 'type row + pair[3]|size 64 bytes|row.next ? row + bytes[5] node 0|row.tail[2].value ? bytes[9] node 0'
    expect 0 dsmctl show /row --heap heap --json
    json '[.type, .count, .tail, .bytes]' '["row",1,{"type":"pair","count":3},64]'
}

test_a_map_shows_its_keys() {
    cat >keys.c <<'EOF'
#include <stdio.h>
#include <string.h>
#include <txdsm.h>
int main(void)
{
    char key[100], *odd;
    dsm_init();
    dsm_map *map = dsm_map_new();
    dsm_map_put(map, NULL, 0, map);
    dsm_map_put(map, "a\0\"\\\n\xff", 6, odd = (char *)dsm_alloc(9) + 1);
    dsm_map_put(map, memset(key, 'z', sizeof key), sizeof key, odd);
    for (int i = 0; i < 1000; i++)
        dsm_map_put(map, key, (size_t)sprintf(key, "k%03d", i * 7 % 1000), dsm_alloc(1));
    printf("map %p\nodd %p\n", (void *)map, (void *)odd);
    return dsm_bind("/map", map) || dsm_finalize();
}
EOF
    compile keys keys.c
    dsmrun --heap heap ./keys >labels
    expect 0 dsmctl show /map --heap heap
    same "$(labelled grep -E '^(type|keys|"[^kz]|"k00[01])')" \
        'type dsm_map|keys 1003|"" map dsm_map node 0|"a\x00\"\\\n\xff" odd bytes[9] + 1 node 0|"k000" ? bytes node 0|"k001" ? bytes node 0'
    has out '^  "z{100}"  0x'
    expect 0 dsmctl show /map --heap heap --json
    json '[.references[].field, (.keys | length), ([.keys[].key_hex] | . == sort)]' '["dsm_map.root",1003,true]'
    json '.keys[1] | [.key, .key_hex, .target.type]' '["a\\x00\"\\\n\\xff","6100225c0aff","bytes"]'
    expect 0 dsmctl why "$(address_of odd)" --heap heap
    has out 'dsm_map_leaf.objects\[[0-9]+\] +node 0  key "a\\x00'
    expect 0 dsmctl backlinks "$(address_of odd)" --heap heap
    has out 'dsm_map_key.object .* key "z{64}"\.\.\.$'
    expect 0 dsmctl backlinks "$(address_of odd)" --heap heap --json
    json '[.backlinks[].key_bytes] | sort' '[6,100]'
    expect 0 dsmctl graph "$(address_of odd)" --heap heap --limit 5
    dot -Tsvg out >drawn
    has drawn 'key &quot;a\\x00\\&quot;'
    expect 0 dsmctl check --heap heap
}

test_an_empty_heap() {
    launch 1 2 empty
    for command in ls 'backlinks --all'; do
        # shellcheck disable=SC2086 # a list of words
        ctl 0 $command
        same "$(<out)$(<err)" ''
    done
    ctl 0 check --json
    json '[.ok, .objects, .references]' '[true,0,0]'
    ctl 0 graph
    dot -Tplain out >drawn
    has out '0 of 0 objects'
    finish
}

test_why_gives_a_shortest_chain_from_a_name() {
    launch 3 2 shop
    ctl 0 why "$(address_of leaf)"
    same "$(labelled)" 'leaf is kept by the name /shop/top|top tree.right node 0|near tree.right node 0|leaf tree node 0'
    ctl 0 why /shop/hub --json
    json '[.kept_by, .name, .chain]' '["name","/shop/hub",[]]'
    finish
}

test_why_names_the_rank_or_says_garbage_and_gc_agrees() {
    launch 3 2 unnamed
    drop_ring
    ctl 0 why "$(address_of below_pin)"
    same "$(labelled)" 'below_pin is kept by a pin of rank 2|pinned tree.left node 1|below_pin tree node 1'
    ctl 0 why "$(address_of below_held)" --json
    json '[.kept_by, .rank, .chain[].holder]' "[\"stack\",2,\"$(address_of held)\"]"
    ctl 0 why "$(address_of ring)"
    has out 'is garbage'
    ctl 0 graph --json
    json '[.objects[].kept_by] | sort' '["garbage","garbage","pin","pin","stack","stack"]'
    ctl 0 graph
    dot -Tplain out >drawn
    same "$(grep -c garbage drawn) $(grep -c 'pin of rank 2' drawn)" '2 1'
    touch release
    wait "$keeper"
    ctl 0 gc --json
    json '[.objects, .freed <= 2]' '[4,true]'
    ctl 1 why "$(address_of ring)"
    has err 'freed or never allocated'
    finish
}

test_why_names_an_old_transaction() {
    launch 2 2 linger
    ctl 0 why "$(address_of ball)"
    has out 'kept by an open transaction of rank 0'
    same "$(labelled tail -n 2)" '? tree.left node 1|ball tree node 1'
    finish
}

test_why_never_takes_a_moving_object_for_garbage() {
    launch 2 2 juggle
    for _ in {1..40}; do
        ctl 0 why "$(address_of ball)" --json
        json '.kept_by == "garbage"' false
    done
    finish
}

test_graph_is_bounded_and_grouped_by_node() {
    launch 3 2 shop
    ctl 0 graph
    dot -Tjson out >drawn 2>err
    same "$(<err)" ''
    same "$(jq -c '[.objects[] | select(.name | test("^cluster")) | [.label, (.nodes | length)]]' drawn)" \
        '[["node 0",6],["node 1",3]]'
    same "$(jq -c '[.objects[] | select(.shape == "note").label] | sort' drawn)" \
        '["/list","/shop/hub","/shop/top"]'
    ctl 0 graph --json
    json '[.edges[].count] | add' 11
    ctl 0 graph /shop/hub --limit 2 --json
    json '[.objects[] | [.address, .links_left_out]]' \
        "[[\"$(address_of hub)\",3],[\"$(address_of near)\",2]]"
    finish
}

test_check_raises_no_false_alarm_on_a_busy_job() {
    launch 4 3 churn
    local side pids=()
    for side in 1 2; do
        for _ in {1..25}; do
            timeout 60 dsmctl check --job "$name" 2>&1 || echo failed
        done >"checks$side" &
        pids+=($!)
    done
    wait "${pids[@]}"
    cat checks1 checks2 >out
    same "$(grep -c '^ok' out) $(wc -l <out)" '50 50'
    (($(sort -u out | wc -l) > 25 && $(counter gc.freed) > 0)) || fail "the job was not busy"
    finish
}

test_check_finds_each_fault_in_a_doctored_census() {
    launch 3 2 shop
    expect 0 "$observer" "$name" doctor
    same "$(<out)" '11 cases'
    finish
}

test_check_exits_1_on_a_damaged_heap() {
    ! $sanitized || skip "this build's own checks end the job at the damage"
    launch 3 2 shop
    ctl 0 check
    has out '^ok.*9 objects, 14 references'
    expect 0 "$observer" "$name" corrupt
    ctl 1 check
    has out "^missing-backlink: .* refers to $(address_of hub)"
    has out '^2 mismatches'
    ctl 1 check --json
    json '[.ok, .mismatches[].kind]' '[false,"not-at-home","missing-backlink"]'
    finish
}

test_a_tool_that_is_killed_holds_up_nothing() {
    launch 4 3 churn
    local pause_ms
    for pause_ms in {1..30}; do
        timeout --foreground -s KILL "$((pause_ms))e-3" dsmctl graph --job "$name" >/dev/null || true
    done
    ctl 0 gc
    ctl 0 check
    finish
}

test_an_irrevocable_transaction_is_not_waited_for_without_end() {
    launch 2 2 irrevocable
    ctl 1 check
    has err 'irrevocable transaction'
    touch release
    ctl 0 gc
    ctl 0 check
    finish
}

test_stat_adds_up_in_every_format() {
    launch 3 2 shop
    ctl 0 stat --json
    json '[.counters["heap.objects", "heap.names"], [.ranks[] | [.rank, .node, .state]]]' \
        '[9,3,[[0,0,"running"],[1,0,"running"],[2,1,"running"]]]'
    json '[.nodes[].counters["net.bytes"]] as $each | ($each | min > 0) and ($each | add) == .counters["net.bytes"]' true
    json '[.ranks[].counters["tx.commits"] > 0]' '[true,false,true]'
    same "$(counter heap.objects)" 9
    ctl 0 stat --prometheus
    has out "^txdsm_heap_objects\{txdsm_job=\"$name\"\} 9$"
    has out '^txdsm_rank_tx_commits_total\{.*,node="1",rank="2"\} [1-9]'
    same "$(grep -vE '^(# (HELP|TYPE) .*|[a-z_]+\{[a-z_]+="[^"]*"(,[a-z]+="[0-9]+")*\} [0-9]+)$' out)" ''
    same "$(awk '$2 == "TYPE" { print $3 }' out | sort | uniq -d)" ''
    finish
}

test_odd_names_stay_text() {
    launch 1 1 odd
    local odd=$'/odd/"]; x\n\e[2J\\N\xff\xc2\x9b &amp; \xc3\xa9' command
    local shown=$'/odd/"]; x\\n\\x1b[2J\\\\N\\xff\\xc2\\x9b &amp; \xc3\xa9'
    for command in ls backlinks show why graph; do
        ctl 0 "$command" "$odd"
        same "$(tr -d '\n -~\303\251' <out)" ''
        [[ $command == graph ]] || grep -qF "$shown" out || fail "$command lacks the name"
        ctl 0 "$command" "$odd" --json
        same "$(tr -d '\n -~' <out)" ''
        json 'any(.. | strings; . == "/odd/\"]; x\n\u001b[2J\\N\\xff\u009b &amp; \u00e9")' true
    done
    ctl 0 backlinks /odd/plain
    grep -qF 't\x1b[1m\\.f"\n ' out
    ctl 0 graph
    dot -Tjson out | jq -r '.objects[]._ldraw_[].text // empty' >drawn
    grep -qxF "$shown" drawn
    ctl 1 show "${odd}x"
    grep -qF "did you mean '$shown'" err
    finish
}

test_mistakes_get_the_nearest_match() {
    launch 1 1 shop
    local code words message
    while IFS='|' read -r code words message; do
        # shellcheck disable=SC2086 # a list of words
        expect "$code" dsmctl --job "$name" $words </dev/null
        has err "$message"
        same "$(<out)" ''
    done <<'EOF'
2||no command
2|backlnks /list|did you mean 'backlinks'
2|frobnicate|--help
2|stat --promethus|did you mean '--prometheus'
2|stat --json --prometheus|Give one
2|stat --json=1|takes no value
2|ls --all|does not go with ls
2|ls --job|needs a value
2|ls --heap dir|not both
2|backup|needs a directory
2|ls / /|one word too many
2|backlinks|needs a name or an address
2|backlinks /list --all|not both
2|graph --limit 0|1 to 100000
2|graph --limit=-3|1 to 100000
2|show 0x12g|is no address
2|top|needs a terminal
1|show /shop/hbu|did you mean '/shop/hub'
1|why list|did you mean '/list'
1|ls /shp|did you mean '/shop'
1|show /nothing/like/it|dsmctl ls
1|show 0x0|in no object
1|graph 0x1000|not in the shared heap
1|backlinks 0xffffffffffffffffff|in no object
EOF
    expect 1 sh -c 'dsmctl ls --job "$0" >/dev/full' "$name"
    has err 'cannot write'
    expect 0 dsmctl --help
    same "$(grep -cE '^  (backlinks|why|show|graph|ls|stat|top|conflicts|check|gc|compact|backup|stop) ' out)" 13
    expect 0 dsmctl graph --help
    has out '--limit'
    finish
}

test_the_only_job_is_the_default() {
    need_to_be_alone
    expect 1 dsmctl ls
    has err 'no job of yours'
    launch 2 2 shop
    expect 0 dsmctl ls
    has out /shop/hub
    expect 1 dsmctl ls --job "${name}x"
    has err "did you mean '$name'"
    expect 0 dsmrun --name inner dsmctl stat --json
    json .job '"inner"'
    TXDSM_NAME=alone "$subject" odd >second &
    eventually grep -qx ready second
    expect 2 dsmctl stop
    has err "2 jobs .*($name, alone|alone, $name)"
    expect 0 dsmctl ls --job alone
    has out /odd/plain
    finish
    wait
}

test_stop_ends_a_job() {
    launch 3 2 churn
    ctl 0 stop
    has out 'has stopped'
    finishes_with 143
    eventually nothing_is_left
}

test_a_stopped_program_gets_a_message_and_can_be_ended() {
    TXDSM_NAME=$name "$subject" shop >labels &
    job=$!
    eventually grep -qx ready labels
    kill -STOP "$job"
    eventually grep -q '^State:.T' "/proc/$job/status"
    ctl 1 ls
    has err 'Is it stopped'
    ctl 0 stop --json
    json .stopped true
    finishes_with 143
}

terminal() {
    tmux -S "$PWD/tmux" -f /dev/null "$@"
}

screen_has() {
    terminal capture-pane -p >out && grep -qE -- "$1" out
}

test_top_in_a_terminal() {
    launch 3 2 churn
    ctl 0 top --json --limit 2
    same "$(jq -s '[length, .[1].commit > .[0].commit]' -c out)" '[2,true]'
    SHELL=/bin/sh terminal new-session -d -x 80 -y 10 \
        "for run in 1 2; do dsmctl top --job $name; echo \"run \$run: \$?\"; done; exec sleep 60"
    eventually screen_has '^ +0 +0 running +[1-9]'
    ! screen_has '^ +2 +1 running' || fail "the screen is too small for that rank"
    terminal send-keys NPage
    eventually screen_has '^ +2 +1 running +[1-9]'
    terminal send-keys q
    eventually screen_has '^ +0 +0 running'
    ! screen_has '^ +2 +1 running' || fail "the second run starts at the top"
    finish
    eventually screen_has 'run 2: 0'
    has out 'run 1: 0'
    has out 'has ended'
    terminal kill-server
}

run_tests ''
