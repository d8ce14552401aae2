# shellcheck shell=bash disable=SC2154 # bench/run sets the shared variables
# How each kind of program is started. Each function takes the name to report it under first.

names_hosts() {
    local option
    for option in "${dsmrun_options[@]}"; do
        case ${option%%=*} in
        -H | -f | -host | --host | -hostfile | --hostfile | -machinefile | --machinefile) return 0 ;;
        esac
    done
    return 1
}

# txdsm NAME RANKS NODES [--DSMRUN-OPTION=VALUE...] PROGRAM [SETTING...]
txdsm() {
    local name=$1 options=(-n "$2")
    names_hosts || options+=(--nodes "$3" --transport tcp)
    shift 3
    while [[ $1 == --* ]]; do
        options+=("$1")
        shift
    done
    measure "$name" "$build/bin/dsmrun" "${options[@]}" "${dsmrun_options[@]}" "$programs/$1" "${@:2}"
}

# stored NAME RANKS NODES ...: the same on a new stored heap
stored() {
    txdsm "${@:1:3}" "--heap=$scratch/heap" "${@:4}"
    rm -rf "$scratch/heap"
}

# simulated NAME NODES THINK-US LOAD REMOTE-PERCENT, at Ethernet latency
simulated() {
    measure "$1" "$build/tests/sim_scaling" --figures ethernet "${@:2}"
}

steps_per_ms=

# calibrate MICROSECONDS: sets `steps` to that much work. The processor is timed once in a run, so
# that all programs do the same steps however the host's speed drifts.
calibrate() {
    [[ $steps_per_ms ]] || steps_per_ms=$("$programs/calibrate" | sed -n 's/^steps_per_ms //p')
    # shellcheck disable=SC2034 # for the row
    steps=$((steps_per_ms * $1 / 1000))
}

# peer NAME RANKS PROGRAM [SETTING...]
peer() {
    [[ $with_peers ]] || return 0
    measure "$1" "$programs/$3" "ranks=$2" "${@:4}"
}

# Open MPI listens on every address, whatever interfaces it is told to use. So it gets a network
# namespace with loopback alone, where the host allows one.
confine=(unshare --map-root-user --net sh -c 'ip link set lo up && exec "$@"' sh)
confine_checked=

check_confinement() {
    [[ ! $confine_checked ]] || return 0
    confine_checked=yes
    PATH=$PATH:/usr/sbin:/sbin
    "${confine[@]}" true 2>/dev/null && return 0
    confine=()
    clear_progress
    echo 'bench/run: this host refuses a network namespace. Open MPI will talk over loopback,' \
        'but listen on every address while it runs.' >&2
}

# mpi NAME shared|tcp PROGRAM [SETTING...], on two ranks
mpi() {
    [[ $with_peers ]] || return 0
    check_confinement
    local options=(-n 2 --allow-run-as-root --mca oob_tcp_if_include lo --mca pml ob1)
    # Oversubscribed ranks yield instead of spinning, so that is the last resort.
    (($(lscpu --parse=core | grep -v '^#' | sort -u | wc -l) >= 2)) || {
        options+=(--use-hwthread-cpus)
        (($(nproc) >= 2)) || options+=(--oversubscribe)
    }
    # The root of the namespace may not use the real root's session directory.
    options+=(--mca orte_tmpdir_base "$scratch")
    if [[ $2 == tcp ]]; then
        # pt2pt is the one-sided component that works over TCP; Debian's defaults leave it out.
        options+=(--mca btl 'tcp,self' --mca btl_tcp_if_include lo --mca osc pt2pt)
    else
        options+=(--mca btl 'vader,self' --mca osc sm)
    fi
    measure "$1" "${confine[@]}" mpirun "${options[@]}" "$programs/$3" "${@:4}"
}

redis_pid=
redis_port=
redis_log=(--appendonly no)

# The server's own log says when it has the port, so nothing is ever sent to another program's.
start_redis() {
    local attempt tick log=$scratch/redis.log
    for ((attempt = 0; attempt < 10; attempt++)); do
        redis_port=$((20000 + RANDOM % 10000))
        : >"$log"
        redis-server --bind 127.0.0.1 --port "$redis_port" --save '' "${redis_log[@]}" \
            --dir "$scratch" >>"$log" 2>&1 &
        redis_pid=$!
        for ((tick = 0; tick < 500; tick++)); do
            grep -q 'Ready to accept connections' "$log" && return 0
            kill -0 "$redis_pid" 2>/dev/null || break
            sleep 0.02
        done
        stop_redis
    done
    echo "bench/run: cannot start redis-server; make bench installs it. It said:" >&2
    cat "$log" >&2
    exit 1
}

stop_redis() {
    [[ $redis_pid ]] || return 0
    kill "$redis_pid" 2>/dev/null || true
    wait "$redis_pid" || true
    redis_pid=
}

# redis script|watch [SETTING...], with $clients clients, or two
redis() {
    [[ $with_peers ]] || return 0
    [[ $redis_pid ]] || start_redis
    peer "redis-$1" "${clients:-2}" redis_transfers "port=$redis_port" "by=$1" "${@:2}"
}

# lmdb [SETTING...], likewise; the program is $lmdb_program, or lmdb_transfers
lmdb() {
    mkdir "$scratch/lmdb"
    peer lmdb "${clients:-2}" "${lmdb_program:-lmdb_transfers}" "directory=$scratch/lmdb" "$@"
    rm -r "$scratch/lmdb"
}
