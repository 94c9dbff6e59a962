//! A real directory, rotated in every way while its reader runs, lags and restarts.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use tempfile::TempDir;

use super::*;
use crate::merkle::MAX_BLOCK_SIZE;

struct Log {
    directory: TempDir,
    /// `None` while the reader is down.
    tail: Option<Tail>,
    position: Vec<u8>,
    shipped: Vec<u8>,
    notices: Vec<ShipNotice>,
}

impl Log {
    fn new() -> Self {
        let (directory, position) = (TempDir::new().unwrap(), Place::encode_all(&[]));
        let mut log =
            Self { directory, tail: None, position, shipped: Vec::new(), notices: Vec::new() };
        log.catch_up();
        log.next_tick();
        log
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn open(&self, name: &str) -> File {
        File::options().append(true).create(true).open(self.path(name)).unwrap()
    }

    fn write(&self, text: &str) {
        self.open("app.log").write_all(text.as_bytes()).unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        _ = fs::rename(self.path(from), self.path(to));
    }

    fn shift(&self) {
        (1..40)
            .rev()
            .for_each(|n| self.rename(&format!("app.log.{n}"), &format!("app.log.{}", n + 1)));
    }

    fn rotate(&self) {
        self.shift();
        self.rename("app.log", "app.log.1");
        self.write("");
    }

    fn copy(&self) {
        self.next_tick();
        self.shift();
        fs::copy(self.path("app.log"), self.path("app.log.1")).unwrap();
    }

    fn truncate(&self) {
        self.open("app.log").set_len(0).unwrap();
    }

    fn compress(&self, name: &str) {
        self.rename(name, "plain");
        let time = self.path("plain").metadata().unwrap().modified().unwrap();
        self.open(&format!("{name}.gz")).set_modified(time).unwrap();
        fs::remove_file(self.path("plain")).unwrap();
    }

    /// Waits until the file system's clock has moved on.
    fn next_tick(&self) {
        let began = SystemTime::now();
        let now = || tempfile::tempfile_in(&self.directory).unwrap().metadata().unwrap().modified();
        while now().unwrap() <= began {}
    }

    /// Returns whether there may be more.
    fn step(&mut self, room: u64) -> bool {
        let path = self.path("app.log");
        let resume = || Tail::resume(path, &Place::decode_all(&self.position).unwrap()).unwrap();
        let tail = self.tail.get_or_insert_with(resume);
        let reading = tail.read(room).unwrap();
        self.position = Place::encode_all(&tail.places());
        self.notices.extend(tail.take_notices());
        if let Reading::Lines(blocks) = &reading {
            self.shipped.extend(blocks.data());
        }
        !matches!(reading, Reading::CaughtUp)
    }

    /// Returns what has been shipped since the last call.
    fn catch_up(&mut self) -> String {
        while self.step(1 << 20) {}
        String::from_utf8(std::mem::take(&mut self.shipped)).unwrap()
    }
}

#[test]
fn each_line_comes_once_and_in_order_through_any_rotations_and_restarts() {
    for seed in 0..120 {
        let (mut rng, mut log, mut written) = (Rng::with_seed(seed), Log::new(), String::new());
        let is_copying = seed % 3 == 0;
        log.write("");
        for _ in 0..40 {
            match rng.u8(..10) {
                0..=3 => {
                    let count = [1, 3, 400][rng.usize(..3)];
                    let lines: String =
                        (0..count).map(|n| format!("{} {n}\n", written.len())).collect();
                    log.write(&lines);
                    written += &lines;
                }
                4 if is_copying => {
                    log.copy();
                    if rng.bool() {
                        log.step(500);
                    }
                    log.truncate();
                }
                4 => log.rotate(),
                5 => log.tail = None,
                _ => _ = log.step([100, 2000, 1 << 20][rng.usize(..3)]),
            }
        }
        let shipped = log.catch_up();
        assert!(shipped == written, "seed {seed}: {} bytes of {}", shipped.len(), written.len());
        let is_expected =
            |notice: &ShipNotice| is_copying && matches!(notice, ShipNotice::Truncated { .. });
        assert!(log.notices.iter().all(is_expected), "seed {seed}: {:?}", log.notices);
    }
}

#[test]
fn a_last_line_waits_for_its_end_until_the_writer_has_moved_on() {
    let mut log = Log::new();
    log.write("one\ntw");
    assert_eq!(log.catch_up(), "one\n");
    log.write("o\nthr");
    log.rotate();
    assert_eq!(log.catch_up(), "two\n");

    let long_ago = SystemTime::now() - Duration::from_secs(60);
    log.open("app.log.1").set_modified(long_ago).unwrap();
    log.write("four\n");
    assert_eq!(log.catch_up(), "thr\nfour\n");
}

#[test]
fn lines_that_go_to_a_rotated_or_deleted_file_still_come() {
    let mut log = Log::new();
    let mut old = log.open("app.log");
    log.write("1\n");
    log.rotate();
    log.write("2\n");
    assert_eq!(log.catch_up(), "1\n2\n");
    log.tail = None;
    old.write_all(b"3\n").unwrap();
    assert_eq!(log.catch_up(), "3\n");

    let mut deleted = log.open("app.log");
    fs::remove_file(log.path("app.log")).unwrap();
    deleted.write_all(b"4\n").unwrap();
    log.write("5\n");
    assert_eq!((log.catch_up().as_str(), &log.notices[..]), ("4\n5\n", &[][..]));
}

#[test]
fn files_with_the_same_banner_are_told_apart() {
    let mut log = Log::new();
    log.write("banner\n");
    assert_eq!(log.catch_up(), "banner\n");
    log.tail = None;
    log.rotate();
    log.write("banner\n");
    assert_eq!(log.catch_up(), "banner\n");

    // The new file may well get the inode of the old.
    log.tail = None;
    log.next_tick();
    fs::remove_file(log.path("app.log")).unwrap();
    log.write("banner\nnew\n");
    assert_eq!(log.catch_up(), "banner\nnew\n");
    assert_eq!(log.notices, [ShipNotice::OutOfReach]);
}

#[test]
fn rotations_are_found_under_dates_and_in_another_directory() {
    let schemes = [
        ["app.log-20260301", "app.log-20260302"],
        ["app-2026-03-01.log", "app-2026-03-02.log"],
        ["app.log.2.old", "app.log.1.old"],
        ["app.log.Dec1", "app.log.Dec2"],
        ["old/app.log.2", "old/app.log.1"],
    ];
    for [first, second] in schemes {
        let mut log = Log::new();
        fs::create_dir(log.path("old")).unwrap();
        log.write("1\n");
        assert_eq!(log.catch_up(), "1\n");
        log.tail = None;
        log.write("2\n");
        log.rename("app.log", first);
        log.next_tick();
        log.write("3\n");
        log.rename("app.log", second);
        log.write("4\n");
        log.open("app-error.log").write_all(b"another log\n").unwrap();
        assert_eq!((log.catch_up().as_str(), &log.notices[..]), ("2\n3\n4\n", &[][..]), "{first}");
    }
}

#[test]
fn lines_beyond_reach_are_reported_and_the_rest_goes_on() {
    let mut log = Log::new();
    log.write("1\n");
    log.catch_up();
    log.tail = None;
    log.next_tick();
    fs::remove_file(log.path("app.log")).unwrap();
    for name in ["app.log.3.gz", "app.log.2.gz", "app.log.1"] {
        log.open(name).write_all(b"2\n").unwrap();
    }
    log.write("3\n");
    assert_eq!(log.catch_up(), "2\n3\n");
    assert_eq!(log.notices, [ShipNotice::OutOfReach, ShipNotice::Compressed { files: 1 }]);

    log.notices.clear();
    fs::write(log.path("app.log"), "longer than before\n").unwrap();
    assert_eq!(log.catch_up(), "longer than before\n");
    assert_eq!(log.notices, [ShipNotice::Truncated { has_copy: false }]);
}

#[test]
fn a_writer_that_keeps_its_offset_after_a_truncation_ships_no_zeros() {
    let mut log = Log::new();
    let mut file = File::create(log.path("app.log")).unwrap();
    file.write_all(b"old\n").unwrap();
    log.catch_up();
    log.truncate();
    file.seek(std::io::SeekFrom::Start(50 << 20)).unwrap();
    file.write_all(b"new\n").unwrap();
    assert_eq!(log.catch_up(), "new\n");
}

#[test]
fn a_file_that_is_replaced_by_a_longer_copy_goes_on_where_it_was() {
    for is_down in [false, true] {
        let (mut log, lines) = (Log::new(), (0..500).map(|n| format!("{n}\n")).collect::<String>());
        log.write(&lines);
        log.catch_up();
        log.tail.take_if(|_| is_down);
        fs::write(log.path("temporary"), lines + "more\n").unwrap();
        log.rename("temporary", "app.log");
        assert_eq!((log.catch_up().as_str(), &log.notices[..]), ("more\n", &[][..]));
    }
}

#[test]
fn a_line_over_the_limit_is_split_and_reported_once() {
    let (mut log, text) = (Log::new(), format!("a\n{}\nb\n", "x".repeat(2 * MAX_BLOCK_SIZE + 9)));
    log.write(&text);
    assert!(log.catch_up() == text);
    assert_eq!(log.notices, [ShipNotice::LineSplit]);
}

#[test]
fn a_copy_of_a_shipped_file_is_not_shipped_again() {
    for is_created in [false, true] {
        let mut log = Log::new();
        log.write("1\n");
        log.catch_up();
        // As logrotate's `renamecopy` does it.
        log.rename("app.log", "app.log.tmp");
        if is_created {
            log.write("");
        }
        assert_eq!(log.catch_up(), "");
        log.next_tick();
        fs::copy(log.path("app.log.tmp"), log.path("app.log.1")).unwrap();
        assert_eq!(log.catch_up(), "");
        fs::remove_file(log.path("app.log.tmp")).unwrap();
        assert_eq!(log.catch_up(), "");
        log.write("2\n");
        assert_eq!(log.catch_up(), "2\n");

        // Somebody's backup, and an old log that was unpacked.
        log.next_tick();
        fs::copy(log.path("app.log"), log.path("app.log.20260301")).unwrap();
        fs::write(log.path("app.log.5"), "ancient\n").unwrap();
        log.next_tick();
        log.rotate();
        log.write("3\n");
        assert_eq!((log.catch_up().as_str(), &log.notices[..]), ("3\n", &[][..]));
    }
}

#[test]
fn a_backup_of_a_rotation_and_an_unpacked_one_are_not_shipped_again() {
    for stray in ["app.log.20260301", "save/app.log.1", "app.log.1"] {
        let mut log = Log::new();
        log.write("1\n");
        log.catch_up();
        log.next_tick();
        log.rotate();
        log.catch_up();
        log.tail = None;
        if stray == "app.log.1" {
            log.compress(stray);
        }
        log.next_tick();
        fs::create_dir(log.path("save")).unwrap();
        fs::write(log.path(stray), "1\n").unwrap();
        log.write("2\n");
        assert_eq!(log.catch_up(), "2\n", "{stray}");
    }
}

#[test]
fn a_truncation_is_found_by_its_copy_where_no_fingerprint_shows_it() {
    for (shipped, directory) in [("", "."), ("banner\n", "."), ("", "old"), ("banner\n", "old")] {
        let mut log = Log::new();
        fs::create_dir(log.path("old")).unwrap();
        log.write(shipped);
        log.catch_up();
        log.tail = None;
        log.write("1\n");
        log.next_tick();
        fs::copy(log.path("app.log"), log.path(&format!("{directory}/app.log.1"))).unwrap();
        log.truncate();
        log.write("banner\n2\n");
        assert_eq!(log.catch_up(), "1\nbanner\n2\n", "{shipped:?} in {directory}");
    }
}

#[test]
fn a_copy_is_not_missed_because_the_live_file_was_written_before_its_truncation() {
    let mut log = Log::new();
    log.write("1\n2\n3\n4\n");
    log.step(1);
    log.copy();
    log.truncate();
    log.write("5\n");
    log.step(1);
    log.copy();
    log.next_tick();
    log.write("in neither file\n");
    log.step(1);
    log.truncate();
    log.write("6\n");
    assert_eq!(log.catch_up(), "1\n2\n3\n4\n5\n6\n");
}

#[test]
fn compression_is_reported_only_if_it_took_lines() {
    let mut log = Log::new();
    log.write("1\n");
    log.rotate();
    assert_eq!(log.catch_up(), "1\n");
    log.tail = None;
    log.compress("app.log.1");
    log.next_tick();
    log.write("2\n");
    assert_eq!((log.catch_up().as_str(), &log.notices[..]), ("2\n", &[][..]));

    // The reader has the first of two files open when both are compressed.
    for (name, line) in [("app.log.3", "lost\n"), ("app.log.2", "3\n")] {
        log.rename("app.log", name);
        log.compress(name);
        log.next_tick();
        log.write(line);
    }
    assert_eq!(log.catch_up(), "3\n");
    assert_eq!(std::mem::take(&mut log.notices), [ShipNotice::Compressed { files: 1 }]);

    log.rotate();
    log.write("4\n");
    log.catch_up();
    log.tail = None;
    log.next_tick();
    log.open("app.log.1").write_all(b"late\n").unwrap();
    log.compress("app.log.1");
    assert_eq!((log.catch_up().as_str(), &log.notices[..]), ("", &[ShipNotice::OutOfReach][..]));
}
