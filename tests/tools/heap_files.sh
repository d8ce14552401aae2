#!/bin/bash
# A stored heap whose files are renamed, removed or restored while a job runs; and its backups.
# shellcheck disable=SC2016 # the ranks' shells expand their own variables
# shellcheck source=scripted.bash
source "$(dirname "$0")/scripted.bash"

small=(--checkpoint-size 64K --cache-size 1M)

checksums() {
    (cd "$1" && find . -type f -exec cksum {} + | sort)
}

test_a_renamed_heap_is_not_mixed_with_its_successor() {
    local nodes
    for nodes in 1 2; do
        expect 0 dsmrun --heap heap --nodes $nodes -n 1 "${small[@]}" scripted add 5 \
            run "mv heap old && dsmrun --heap heap --nodes $nodes -n 1 scripted add 3" add 60
        holds old 65 $nodes
        holds heap 3 $nodes
        rm -r old heap
    done
}

test_the_path_to_a_heap_may_change() {
    mkdir -p parent/first parent/second elsewhere
    ln -s first parent/link
    TXDSM_HEAP=parent/link/heap TXDSM_CHECKPOINT_SIZE=64K expect 0 scripted add 3 \
        run 'ln -sfn second parent/link' add 3 run 'mv parent moved' add 3 \
        run 'mv moved/first/heap/node-0 folder' add 3 chdir elsewhere add 3
    mv folder moved/first/heap/node-0
    holds moved/first/heap 15
    same "$(find moved/second elsewhere -name 'node-*')" ''
}

# They read the segments of a cold heap from the file.
test_clients_and_tools_join_a_renamed_heap() {
    expect 0 dsmrun --heap heap scripted add 40
    dsmrun --serve --name "renamed$$" --heap heap "${small[@]}" 2>log &
    job=$!
    expect 0 dsmrun --attach "renamed$$" true
    mv heap old
    expect 0 dsmrun --heap heap scripted add 2
    expect 0 dsmrun --attach "renamed$$" scripted add-nosync 5 count read-only
    same "$(<out)" 45
    expect 0 dsmctl backup copy --heap old
    expect 0 dsmctl stop --heap old
    finishes_with 0
    holds old 45
    holds copy 45
    holds heap 2
}

test_no_commit_returns_once_a_file_is_gone() {
    local change
    for change in 'rm -r heap' 'rm heap/node-0/log-0' 'rm heap/node-0/log-1' \
        'mv heap/node-0/segments .' 'rm heap/node-0/checkpoint' ': >heap/node-0/segments' \
        'cp -a heap/node-0/log-1 new && mv new heap/node-0/log-1'; do
        TXDSM_HEAP=heap expect $eio scripted add 3 run "$change" add 1
        has err 'scripted: .*heap/node-0/.* was (removed or renamed|replaced|overwritten) while'
        same "$(acked)" 3
        rm -rf heap acked
    done
    expect $eio dsmrun --heap heap --nodes 2 -n 1 scripted add 3 run 'rm -r heap/node-1' add 1
    has err 'scripted: .*heap/node-1/.* was removed'
}

test_a_backup_saves_a_removed_heap() {
    expect $eio dsmrun --heap heap --nodes 2 -n 1 scripted add 7 run 'rm -r heap' add? 1 \
        run 'dsmctl backup copy' call finalize
    has err 'dsmctl backup --job can save'
    has err 'the copy lacks commits that never reached the disk'
    holds copy 7 2
}

# A read or write in flight would race with the restore. So the log stays too short for a
# checkpoint before the job's last one, and the collector has finished.
test_a_restore_over_a_running_job_stays_whole() {
    local restore
    expect 0 dsmrun --heap saved scripted add 4
    for restore in 'cp -a saved/. heap' 'cp -r saved/. heap' 'tar -cC saved . | tar -xC heap' \
        'rm -r heap && cp -a saved heap'; do
        rm -rf heap acked
        cp -a saved heap
        expect $eio dsmrun --heap heap scripted add 2 call collect run "$restore" add 1
        same "$(acked)" 2
        same "$(checksums heap)" "$(checksums saved)"
    done
    holds heap 4
}

# The log keeps its inode and its size, and loses its last record.
test_a_log_that_is_overwritten_in_place_is_noticed() {
    TXDSM_HEAP=heap expect $eio scripted add 9 run 'cp -a heap saved' add 1 \
        run 'for log in node-0/log-0 node-0/log-1; do
            dd if=saved/$log of=heap/$log conv=notrunc status=none
            truncate -r heap/$log saved/$log && cp -a saved/$log heap/$log
        done' add 1
    has err 'log-. was overwritten'
    same "$(acked)" 10
}

# A checkpoint's new file may be renamed while a command walks the folder.
test_reading_and_touching_the_files_disturbs_nothing() {
    expect 0 dsmrun --heap heap "${small[@]}" scripted add 3 run 'cp -a heap copy; cp -al heap links; :' \
        add 3 run 'chmod -R go= heap; :' add 3 run 'find heap -exec touch -c {} +; :' add 3 \
        run 'touch -cd yesterday heap/node-0/*' add 3
    same "$(sed '/checkpoint.new.*No such file/d' err)" ''
    holds heap 15
}

# Usage: while_writing PATH COUNT COMMAND. Runs it inside that write of this test's nodes.
while_writing() {
    export LD_PRELOAD=$build/tests/bad_disk.so ASAN_OPTIONS=verify_asan_link_order=0 \
        BAD_CALL=pwrite BAD_PATH=$1 BAD_COUNT=$2 BAD_COMMAND=$3
}

test_no_commit_returns_from_a_write_that_a_removal_overtook() {
    while_writing heap/node-0/log 6 'rm heap/node-0/log-? && cp acked before'
    expect $eio dsmrun --heap heap scripted add 20
    has err 'log-. was removed'
    same "$(acked)" "$(wc -c <before)"
}

test_a_backup_goes_into_the_directory_that_it_opened() {
    expect 0 dsmrun --heap heap scripted add 9
    expect 0 dsmrun --heap pair --nodes 2 -n 1 scripted add 9
    while_writing copy/node-0/segments 2 'mv copy moved && mkdir copy'
    expect 0 dsmctl backup copy --heap heap
    same "$(ls copy)" ''
    holds moved 9
    rm -r moved
    expect 1 dsmctl backup copy --heap pair
    has err 'copy.* Make the backup again'
    while_writing copy/node-0/segments 2 'rm -r copy'
    expect 1 dsmctl backup copy --heap heap
    has err 'was removed .* Make the backup again'
}

test_a_backup_has_every_nosync_commit() {
    local nodes
    # Each flush of the log takes long enough for the backup to begin first.
    for nodes in 1 2; do
        LD_PRELOAD=$build/tests/bad_disk.so ASAN_OPTIONS=verify_asan_link_order=0 \
            BAD_CALL=pwrite BAD_PATH=heap/node-$((nodes - 1))/log BAD_DELAY_MS=200 \
            expect 0 dsmrun --heap heap --nodes $nodes -n $nodes scripted \
            $((nodes - 1)):add-nosync 40 $((nodes - 1)):run 'dsmctl backup copy'
        holds copy 40 $nodes
        rm -r heap copy
    done
}

run_tests ''
