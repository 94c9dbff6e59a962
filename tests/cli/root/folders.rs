//! Folders on drives that go, fill up or lose power, and under the limits of another user.

use super::namespace::with_private_mounts;
use crate::harness::*;

/// Runs a script in which `fm` is the binary, and the directory `src` is the folder `site`.
fn run(script: &str) {
    let host = Host::new();
    host.ok("create site --kind folder");
    let prelude = r#"
        fm() { "$0" "$@"; }
        fails() { ! "${@:2}" 2>error && grep -q "$1" error; }
        trap 'echo "line $LINENO: $BASH_COMMAND"; cat error' ERR
        exec >&2
        mkdir src disk"#;
    with_private_mounts(&host, &format!("{prelude}\n{script}")).ends_with(0, "");
}

#[test]
#[ignore = "needs root"]
fn a_drive_that_goes_deletes_nothing_without_force() {
    run(r#"
        echo page >src/page; mkdir src/drive src/bound; echo photo >disk/photo
        mount -t tmpfs none src/drive; echo song >src/drive/song; mount --bind disk src/bound
        fm folder commit site src
        umount src/bound; echo stale >src/bound/stale
        fails "mounted at bound is gone" fm folder commit site src
        mount --bind disk src/bound; umount src/drive; rmdir src/drive
        fails "mounted at drive is gone" fm folder commit site src
        mkdir src/drive; mount -t tmpfs none src/drive
        fails "drive is empty" fm folder commit site src
        fm folder commit site src --force
        umount src/drive; fm folder commit site src"#);
}

#[test]
#[ignore = "needs root"]
fn a_watch_holds_a_lost_drive_back_also_while_something_writes_below_it() {
    run(r#"
        mkdir src/drive; mount -t tmpfs none src/drive; mkdir src/drive/data; echo 1 >src/drive/data/song
        timeout 90 "$0" folder commit site src --watch >output 2>&1 &
        trap 'kill $!' EXIT
        await() { until grep -q "$1" output; do kill -0 $!; sleep 0.05; done; }
        await "version 1"; echo 1 >src/page; await "version 2"
        umount -l src/drive; await "drive is held back"
        mkdir src/drive/data; echo log >src/drive/app.log; echo 2 >src/page; await "version 3"
        fails "mounted at drive is gone" fm folder commit site src
        fm folder cat site drive/data/song"#);
}

#[test]
#[ignore = "needs root"]
fn a_tight_disk_is_updated_in_parts_and_one_that_is_too_small_is_left_whole() {
    run(r#"
        mount -t tmpfs -o size=1500k none disk
        fill() { for name in "$@"; do head -c 100000 /dev/urandom >"src/$name"; done; fm folder commit site src; }
        fill {0..9}; fm folder checkout site disk/copy
        fill {0..9}; fm folder checkout site disk/copy
        rm src/[0-7]; fill {a..h}; fm folder checkout site disk/copy
        diff -r src disk/copy; cp -r src before
        rm src/a; fill {b..z}
        fails "No space left" fm folder checkout site disk/copy
        diff -r before disk/copy
        rm src/[c-z8]; head -c 1450000 /dev/urandom >src/b; fill 9
        fails "conflict at b: cannot write it: No space" fm folder checkout site disk/copy
        cmp src/9 disk/copy/9; cmp before/b disk/copy/b; test -f disk/copy/a"#);
}

#[test]
#[ignore = "needs root"]
fn a_renamed_directory_stays_while_there_is_no_inode_for_the_new_one() {
    run(r#"
        mount -t tmpfs -o nr_inodes=100 none disk
        mkdir src/old; echo 1 | tee src/old/{1..5} src/{1..40}
        fm folder commit site src; fm folder checkout site disk/copy
        mv src/old src/new; echo 22 | tee src/{1..40}; fm folder commit site src
        mount -o remount,nr_inodes=70 disk
        fails "conflict at new: cannot create it: No space" fm folder checkout site disk/copy
        diff -r src/new disk/copy/old
        fm folder checkout site disk/copy; diff -r src disk/copy"#);
}

#[test]
#[ignore = "needs root"]
fn a_umask_that_locks_the_owner_out_is_refused_before_anything_is_made() {
    run(r#"
        as_user() { (umask "$1"; unshare --user --map-user=1000 --map-group=1000 "$0" "${@:2}"); }
        echo page >src/page; fm folder commit site src
        fails "the umask takes rights from the owner" as_user 177 folder checkout site copy
        test ! -e copy
        as_user 077 folder checkout site copy; diff -r src copy"#);
}

#[test]
#[ignore = "needs root"]
fn a_checkout_is_on_its_disk_before_the_home_relies_on_it() {
    run(r#"
        truncate -s 16M image; mkfs.ext4 -q image; mount -o loop image disk
        for count in 3 40; do
            for name in $(seq $count); do echo "$count" >"src/$name"; done
            fm folder commit site src; fm folder checkout site disk/copy
            cp image crashed; umount disk; mv crashed image; mount -o loop image disk
            diff -r src disk/copy
        done
        umount disk
        fails "no longer mounted" fm folder checkout site disk/copy
        mkdir elsewhere; mount --bind elsewhere disk; fm folder checkout site disk/bound; umount disk
        fails "no longer mounted" fm folder checkout site disk/bound"#);
}

#[test]
#[ignore = "needs root"]
fn read_only_directories_are_updated_unless_they_were_made_so_by_hand() {
    run(r#"
        fm() { setpriv --bounding-set -dac_override,-dac_read_search,-fowner "$0" "$@"; }
        mkdir src/{sealed,locked}; echo 1 | tee src/{sealed,locked}/file src/index; chmod 555 src/sealed
        fm folder commit site src; fm folder checkout site copy
        chmod 555 copy/locked; echo 22 | tee src/{sealed,locked}/file src/index
        fm folder commit site src
        fails "locked/file: cannot write it: Permission denied" fm folder checkout site copy
        test "$(cat copy/{sealed,locked}/file copy/index | xargs) $(stat -c %a copy/sealed)" = "22 1 22 555"
        rm -r src/sealed; fm folder commit site src; fm folder checkout site copy --force
        diff -r src copy"#);
}

#[test]
#[ignore = "needs root"]
fn a_watch_that_runs_out_of_watches_says_so_and_polls() {
    run(r#"
        mkdir src/{1..9}
        unshare --user --map-root-user sh -c 'echo 3 >/proc/sys/user/max_inotify_watches
            exec timeout 90 "$0" folder commit site src --watch' "$0" >output 2>&1 &
        trap 'kill $!' EXIT
        until grep -q "polled.*max_user_watches" output; do kill -0 $!; sleep 0.05; done
        echo late >src/9/file
        until grep -q "version 2" output; do kill -0 $!; sleep 0.05; done"#);
}
