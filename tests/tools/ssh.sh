#!/bin/bash
# Jobs over a real sshd, on hosts that are network namespaces. The script moves into namespaces of
# its own first, so no packet leaves them, and everything in them ends with it.
# shellcheck disable=SC2016 # the ranks expand their own variables
isolate=(unshare --net --mount --pid --fork --kill-child --mount-proc)
if [[ $$ != 1 && $EUID == 0 ]] && "${isolate[@]}" true 2>/dev/null; then
    exec "${isolate[@]}" bash "$0" "$@"
fi
# shellcheck source=harness.bash
source "$(dirname "$0")/harness.bash"
PATH=$scratch/bin:$PATH:/usr/sbin

# Besides its real address, a host has one that all hosts share, as docker0 is, and one that leads
# nowhere. They come first.
add_host() {
    local name=$1 number=$2
    ip netns add "$name"
    ip -n "$name" -batch - <<EOF
link set lo up
link add docker0 type bridge
address add 198.51.100.1/24 dev docker0
link set docker0 up
link add dead0 type veth peer name dead1
address add 203.0.113.$number/24 dev dead0
link set dead0 up
link set dead1 up
link add eth0 type veth peer name $name netns 1
address add 192.0.2.$number/24 dev eth0
link set eth0 up
EOF
    ip link set "$name" master lan up
    echo "192.0.2.$number $name" >>"$scratch/hosts"
}

start_sshd() {
    ip netns exec "$1" unshare --uts sh -c 'echo "$0" >/proc/sys/kernel/hostname && exec "$@"' "$1" \
        "$(command -v sshd)" -f "$scratch/sshd_config" -o "PidFile=$scratch/$1.pid"
    eventually test -s "$scratch/$1.pid"
}

# The remote shell has an empty PATH, and a login script that prints.
write_ssh_files() {
    ssh-keygen -q -t ed25519 -N '' -f "$scratch/key"
    echo 'echo "Welcome to the cluster"' >"$scratch/.bashrc"
    cat >"$scratch/sshd_config" <<EOF
HostKey $scratch/key
AuthorizedKeysFile $scratch/key.pub
StrictModes no
UsePAM no
KexAlgorithms curve25519-sha256
SetEnv PATH= HOME=$scratch
EOF
    cat >"$scratch/ssh_config" <<EOF
IdentityFile $scratch/key
UserKnownHostsFile $scratch/known_hosts
EOF
    echo "* $(<"$scratch/key.pub")" >"$scratch/known_hosts"
    printf '#!/bin/sh\nexec %s -F %s "$@"\n' "$(command -v ssh)" "$scratch/ssh_config" >"$scratch/ssh"
    install -D "$scratch/ssh" "$scratch/bin/ssh"
}

set_up() {
    mount -t tmpfs tmpfs /run
    mkdir -m 755 /run/sshd
    echo '127.0.0.1 localhost' >"$scratch/hosts"
    mount --bind "$scratch/hosts" /etc/hosts
    ip link set lo up
    ip link add lan type bridge
    ip address add 192.0.2.254/24 dev lan
    ip link set lan up
    write_ssh_files
    add_host alpha 1
    add_host beta 2
    add_host closed 3
    start_sshd alpha
    start_sshd beta
    compile "$scratch/bin/sum" "$root/tests/tools/programs/sum.c"
    compile "$scratch/bin/marked" "$root/tests/tools/programs/marked.c"
    cc -shared -fPIC -pthread -D_GNU_SOURCE -I"$root" "$root/tests/tools/programs/relayed.c" -o "$scratch/relayed.so"
}

hosts_are_clean() {
    [[ $(ip netns pids alpha; ip netns pids beta) == "$(cat "$scratch"/{alpha,beta}.pid)" ]]
}

test_hosts_form_one_job_over_the_address_that_works() {
    expect 0 dsmrun -H alpha:2,root@beta,localhost "$scratch/bin/sum"
    same "$(sorted)" '0/4 sum 10|1/4 sum 10|2/4 sum 10|3/4 sum 10'
}

test_ranks_run_where_the_host_file_says() {
    printf 'alpha slots=2\nbeta\n' >hosts
    expect 0 dsmrun -f hosts -n 4 -l --heap-size 64M sh -c 'echo "$(uname -n) $TXDSM_HEAP_SIZE"'
    same "$(sorted)" '[0] alpha 64M|[1] alpha 64M|[2] beta 64M|[3] alpha 64M'
}

test_a_stored_heap_follows_the_hosts() {
    local hosts
    for hosts in localhost alpha,beta,localhost beta; do
        expect 0 dsmrun -H "$hosts" --heap heap "$build/tests/stored_worker" ledger 2
    done
    has err 'from 3 nodes to 1'
    eventually hosts_are_clean
}

test_words_arrive_as_typed() {
    local place="$PWD/it's a \"\$place\"" words=('' 'a  b' "'" '"' '$(touch run)' $'\n' '*' "\\")
    install -D -t "$place/bin" "$build"/bin/dsm{run,d}
    printf '#!/bin/sh\nprintf "<%%s>" "$@" "$A" "$B" "$PWD"\n' >"$place/show me"
    chmod +x "$place/show me"
    B=$'1\n`2`' expect 0 "$place/bin/dsmrun" -H beta -x "A=' ;" -x B --wdir "$place" \
        './show me' "${words[@]}"
    same "$(<out)" "$(printf '<%s>' "${words[@]}" "' ;" $'1\n`2`' "$place")"
}

test_input_reaches_a_remote_rank_0() {
    head -c 3000000 /dev/urandom >data
    expect 0 dsmrun -H beta,alpha cat <data
    cmp data out
    expect 0 dsmrun -H beta head -c 1 </dev/zero
}

test_hosts_are_reached_in_parallel() {
    printf '#!/bin/sh\ntouch "$1"\nuntil [ -e alpha -a -e beta ]; do sleep 0.02; done\nexec ssh "$@"\n' >rsh
    expect 0 dsmrun -H alpha,beta --rsh 'sh "./rsh"' true
}

test_a_failing_rank_is_named_with_its_host() {
    expect 7 dsmrun -H alpha,beta sh -c '[ $TXDSM_RANK = 0 ] || exit 7; sleep 600'
    has err 'rank 1 on beta exited with code 7'
    eventually hosts_are_clean
}

test_nothing_is_left_on_any_host() {
    local signal
    for signal in INT KILL; do
        start 4 dsmrun -H alpha,beta sh -c 'setsid sleep 600 & exec "$0" hold' "$scratch/bin/sum"
        kill "-$signal" "$job"
        finishes_with $((128 + $(kill -l $signal)))
        eventually hosts_are_clean
        eventually nothing_is_left
    done
    same "$(ip netns exec beta grep -c txdsm /proc/net/unix || true)" 0
}

# The hosts lose each other without a word, and both still reach the launcher.
test_a_partition_ends_the_job() {
    start 2 dsmrun -H alpha,beta "$scratch/bin/sum" hold
    ip -n alpha neighbour replace 192.0.2.2 dev eth0 lladdr 02:00:00:00:00:99
    ip -n beta neighbour replace 192.0.2.1 dev eth0 lladdr 02:00:00:00:00:99
    local status=0
    wait "$job" || status=$?
    ip -n alpha neighbour delete 192.0.2.2 dev eth0
    ip -n beta neighbour delete 192.0.2.1 dev eth0
    same "$status" 1
    has err 'node [01] is lost'
    eventually hosts_are_clean
}

test_a_host_that_refuses_or_stays_silent_is_named() {
    expect 1 dsmrun -H alpha,closed true
    has err 'cannot start on closed'
    kill -STOP "$(<"$scratch/beta.pid")"
    timeout 60 dsmrun -H beta --launch-timeout 0.5 true 2>err || echo $? >out
    kill -CONT "$(<"$scratch/beta.pid")"
    same "$(<out)" 1
    has err 'beta did not answer within 0.5 seconds'
    eventually hosts_are_clean
}

test_a_missing_or_different_txdsm_is_named() {
    expect 1 dsmrun -H beta --prefix "$PWD" true
    has err 'cannot start on beta.*--prefix'
    mkdir bin
    version=$(dsmrun --version | cut -d' ' -f3)
    sed "s/agent $version/agent ${version//[0-9]/9}/" "$build/bin/dsmrun" >bin/dsmrun
    chmod +x bin/dsmrun
    expect 1 dsmrun -H beta --prefix "$PWD" true
    has err 'beta has txdsm version 9'
    eventually hosts_are_clean
}

test_mpirun_forms_one_job_across_hosts() {
    command -v mpirun.openmpi >/dev/null || skip 'Open MPI is not installed'
    expect 0 mpirun.openmpi --allow-run-as-root --prefix /usr --bind-to none -H alpha:2,beta \
        -x ASAN_OPTIONS=detect_leaks=0 \
        --mca plm_rsh_no_tree_spawn 1 --mca oob_tcp_if_include 192.0.2.0/24 "$scratch/bin/sum" late
    same "$(grep -E 'sum|found' out | sort | paste -sd'|')" '0/3 sum 6|1/3 sum 6|2/3 sum 6|found 3'
    eventually hosts_are_clean
}

# Node 1 makes the call, so the relay goes on this host.
test_traffic_between_hosts_is_encrypted_unless_turned_off() {
    ! $sanitized || skip 'the sanitizers let no library be preloaded'
    local relayed=(env LD_PRELOAD="$scratch/relayed.so" RELAY_LOG="$PWD/wire" dsmrun -H 'beta,localhost')
    expect 0 "${relayed[@]}" "$scratch/bin/marked"
    (($(stat -c %s wire) > 1 << 19))
    same "$(grep -acE 'heap bytes|fetched|committed' wire || true)" 0
    expect 0 "${relayed[@]}" --encrypt off "$scratch/bin/marked"
    has wire 'bytes that are fetched'
}

# Rank 0's first 32 random bytes are the job's secret. The relay records what Open MPI's daemons say.
test_mpirun_does_not_carry_the_secret_in_the_clear() {
    ! $sanitized || skip 'the sanitizers let no library be preloaded'
    command -v mpirun.openmpi >/dev/null || skip 'Open MPI is not installed'
    cc -shared -fPIC -o known.so -x c - <<'EOF'
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>
ssize_t getrandom(void *bytes, size_t size, unsigned flags)
{
    extern char *__progname;
    static int calls;
    if (size != 32 || strcmp(__progname, "sum") || atoi(getenv("PMIX_RANK")) || calls++ > 0)
        return syscall(SYS_getrandom, bytes, size, flags);
    dprintf(1, "%s\n", (char *)memcpy(bytes, "this is the secret of this job.", 32));
    return 32;
}
EOF
    printf '#!/bin/sh\nPATH=/usr/bin LD_PRELOAD=%s RELAY_PROGRAM=orted RELAY_LOG=%s exec /usr/bin/orted "$@"\n' \
        "$scratch/relayed.so" "$PWD/wire" >orted
    chmod +x orted
    expect 0 mpirun.openmpi --allow-run-as-root --launch-agent "$PWD/orted" --bind-to none -H alpha,beta \
        --mca plm_rsh_no_tree_spawn 1 --mca oob_tcp_if_include 192.0.2.0/24 \
        --mca orte_compress_limit 100000000 -x LD_PRELOAD="$PWD/known.so" \
        /bin/sh -c 'exec "$0" >"$1.$PMIX_RANK"' "$scratch/bin/sum" "$PWD/said"
    has said.0 'secret of this job'
    has said.1 '1/2 sum 3'
    has wire 'txdsm\.config'
    same "$(grep -ac 'secret of this job' wire || true)" 0
    eventually hosts_are_clean
}

if [[ $$ != 1 ]]; then
    run_tests 'making network namespaces needs root'
elif ! command -v sshd >/dev/null; then
    run_tests 'sshd is not installed'
else
    set -e
    set_up
    set +e
    run_tests ''
fi
