//! Seeded random histories of a published directory and its mirror.
//!
//! Each version must equal a state that the directory had, and stay readable until it is pruned.
//! The mirror must come to equal the version, and lose nothing of its own.

use std::cell::RefCell;
use std::os::unix::fs::PermissionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;

use super::mutations::{existing, mutate, place, replace};
use super::*;
use crate::trees::folder::local::Stamp;
use crate::trees::reach::reachable;

const STEPS: usize = 40;
/// Most of a seed's time is spent waiting for the file system's clock.
const THREADS: usize = 8;

struct Model {
    rng: Rng,
    setup: Setup,
    format: u8,
    /// Present if the directory is watched.
    watch: Option<Committer>,
    /// What each version that is not pruned must hold.
    versions: BTreeMap<u64, Snapshot>,
    mirror: Checkout,
    /// The version that the mirror compares the next one with.
    mirrored: u64,
    /// The files that were made or edited in the mirror by hand.
    own_files: Snapshot,
    /// Whether the mirror was changed by hand since it was last scanned.
    is_disturbed: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    /// The directory changes.
    Change,
    /// The disk or the network fails.
    Error,
    Kill,
}

#[test]
fn each_version_equals_the_directory_and_the_mirror_converges() {
    let seeds = std::env::var("FEEDMESH_FOLDER_SEEDS").map_or(100, |count| count.parse().unwrap());
    let next = AtomicU64::new(0);
    let work = || {
        while let Some(seed) =
            Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| *seed < seeds)
        {
            if catch_unwind(|| Model::new(seed).run()).is_err() {
                next.store(seeds, Ordering::Relaxed);
                panic!("seed {seed} fails");
            }
        }
    };
    std::thread::scope(|scope| (0..THREADS).for_each(|_| _ = scope.spawn(work)));
}

impl Model {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let format = if rng.u8(..5) == 0 { 1 } else { 2 };
        let setup = Setup::new(format);
        fs::write(setup.source.join(".feedmeshignore"), "*.tmp").unwrap();
        let watch = rng.bool().then(|| Committer::watching(setup.home.join("commit")));
        let (versions, mirror, own_files) =
            ([(0, Snapshot::new())].into(), setup.open_checkout(), Snapshot::new());
        Self {
            rng,
            setup,
            format,
            watch,
            versions,
            mirror,
            mirrored: 0,
            own_files,
            is_disturbed: false,
        }
    }

    fn run(mut self) {
        for _ in 0..STEPS {
            let fault = self
                .rng
                .choice([Fault::None, Fault::None, Fault::Change, Fault::Error, Fault::Kill])
                .unwrap();
            let force = self.rng.u8(..10) == 0;
            match self.rng.u8(..20) {
                0..=7 => {
                    (0..self.rng.u8(1..5)).for_each(|_| mutate(&mut self.rng, &self.setup.source))
                }
                8..=12 => self.commit(fault, force),
                13..=15 => self.check_out(fault, force),
                16 => self.disturb_mirror(),
                17 => self.prune(),
                18 => self.damage_commit_index(),
                _ => self.wait_for_the_clock(),
            }
        }
        self.commit(Fault::None, false);
        self.prune();
        self.own_files.keys().for_each(|path| _ = fs::remove_file(self.setup.target.join(path)));
        (self.own_files, self.mirror) = (Snapshot::new(), self.setup.open_checkout());
        self.check_out(Fault::None, false);
        assert!(
            self.published(&self.setup.target) == self.published(&self.setup.source),
            "no convergence"
        );
    }

    /// What a version has of a directory.
    fn published(&self, root: &Path) -> Snapshot {
        published(root, self.format)
    }

    fn commit(&mut self, fault: Fault, force: bool) {
        let states = Rc::new(RefCell::new(vec![self.published(&self.setup.source)]));
        let (seen, source, format, mut rng) =
            (states.clone(), self.setup.source.clone(), self.format, self.rng.fork());
        self.arrange(fault, move || {
            mutate(&mut rng, &source);
            seen.borrow_mut().push(published(&source, format));
        });
        let once = &mut Committer::once(self.setup.home.join("commit"));
        let committer = self.watch.as_mut().filter(|_| !force).unwrap_or(once);
        let options = CommitOptions { force, partial: false };
        let outcome = catch_unwind(AssertUnwindSafe(|| self.setup.commit_by(committer, options)));
        self.setup.stop_meddling();
        self.setup.feed.discard();

        let (states, number) = (states.borrow(), self.setup.feed.version(None).number);
        let version = self.setup.feed.snapshot(number);
        let is_new = self.versions.insert(number, version.clone()).is_none();
        match outcome {
            // A change in the middle of a scan that finds nothing is left for the next.
            Ok(Ok(_)) if !is_new && states.len() > 1 => {}
            Ok(Ok(_)) => {
                assert!(states.contains(&version), "version {number} is no state of the directory")
            }
            Ok(Err(FolderError::Emptied(_))) => {
                let is_hidden = |path: &PathBuf| path.to_str().unwrap().starts_with('.');
                assert!(!is_new && (states.len() > 1 || states[0].keys().all(is_hidden)));
                self.commit(Fault::None, true);
            }
            Ok(Err(error)) => assert!(fault == Fault::Error && !is_new, "{error}"),
            Err(_) => {
                assert!(fault == Fault::Kill && (!is_new || states.contains(&version)));
                self.watch =
                    self.watch.take().map(|_| Committer::watching(self.setup.home.join("commit")));
            }
        }
    }

    fn check_out(&mut self, fault: Fault, force: bool) {
        let is_back = self.rng.u8(..6) == 0 && fault != Fault::None;
        let number = is_back.then(|| *self.rng.choice(self.versions.keys()).unwrap());
        let version = self.setup.feed.version(number);
        let compare = if self.is_disturbed || force || self.rng.bool() {
            Compare::Everything
        } else {
            Compare::Changes
        };
        let (before, index) = (snapshot(&self.setup.target), self.setup.home.join("checkout"));
        self.arrange(fault, || {});
        let run = || self.setup.checkout_by(&mut self.mirror, &version, compare, force);
        let outcome = catch_unwind(AssertUnwindSafe(run));
        self.setup.stop_meddling();

        let Ok(Ok(done)) = outcome else {
            assert!(
                matches!((fault, &outcome), (Fault::Error, Ok(_)) | (Fault::Kill, Err(_))),
                "{outcome:?}"
            );
            let after = snapshot(&self.setup.target);
            let is_kept = |(path, thing): (&PathBuf, &Thing)| {
                path.starts_with(".feedmesh-partial") || after.get(path) == Some(thing)
            };
            assert!(
                before.iter().all(is_kept),
                "a checkout that was cut off has changed the mirror"
            );
            self.mirror = self.setup.open_checkout();
            return;
        };
        if force {
            let now = snapshot(&self.setup.target);
            self.own_files.retain(|path, thing| {
                now.get(path) == Some(thing) && !self.versions[&version.number].contains_key(path)
            });
        }
        self.check_mirror(version.number, &done);
        (self.mirrored, self.is_disturbed) = (version.number, false);
        // After a replacement, the index is sure to have been written twice.
        let after = snapshot(&self.setup.target);
        let is_replaced = |(path, old): (&PathBuf, &Thing)| {
            old.content()
                .zip(after.get(path).and_then(Thing::content))
                .is_some_and(|(old, new)| old != new)
        };
        if fault == Fault::Change && !force && before.iter().any(is_replaced) {
            self.cut_power(&before, &index);
        }
    }

    fn check_mirror(&self, number: u64, done: &CheckedOut) {
        let (version, mirror, exact) = (
            &self.versions[&number],
            self.published(&self.setup.target),
            snapshot(&self.setup.target),
        );
        let has_own = |path: &Path| self.own_files.keys().any(|own| own.starts_with(path));
        let is_named =
            |path: &Path| done.conflicts.iter().any(|conflict| path.starts_with(&conflict.path));
        for (path, thing) in &self.own_files {
            assert!(exact.get(path) == Some(thing), "the mirror has lost its own {path:?}");
        }
        for conflict in &done.conflicts {
            assert!(has_own(Path::new(&conflict.path)), "{conflict:?} has no cause");
        }
        for (path, thing) in version {
            assert!(
                mirror.get(path) == Some(thing) || is_named(path),
                "{path:?} differs in silence"
            );
        }
        for path in mirror.keys().filter(|path| !version.contains_key(*path)) {
            assert!(has_own(path), "{path:?} is left over");
        }
    }

    /// The index loses its last write, and the directory some of its renames.
    fn cut_power(&mut self, before: &Snapshot, index: &Path) {
        let file = fs::File::options().write(true).open(index).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
        for (path, now) in snapshot(&self.setup.target) {
            if let Some(Thing::File { content, mode, .. }) = before.get(&path)
                && now.content().is_some_and(|new| new != content)
                && self.rng.bool()
            {
                let path = self.setup.target.join(&path);
                replace(&path, |path| fs::write(path, content)).unwrap();
                fs::set_permissions(path, PermissionsExt::from_mode(*mode)).unwrap();
            }
        }
        self.mirror = self.setup.open_checkout();
    }

    fn disturb_mirror(&mut self) {
        let target = &self.setup.target;
        let mut things = snapshot(target);
        things.retain(|path, _| !path.starts_with(".feedmesh-partial"));
        let path = if self.rng.bool() {
            existing(&mut self.rng, target, &things)
        } else {
            place(&mut self.rng, target, &things)
        };
        let (relative, is_deletion) = (path.strip_prefix(target).unwrap(), self.rng.bool());
        let content = format!("by hand {}", self.rng.u64(..));
        replace(&path, |path| if is_deletion { Ok(()) } else { fs::write(path, content) }).unwrap();
        self.own_files.retain(|own, _| !own.starts_with(relative));
        self.own_files.extend(snapshot(target).remove_entry(relative));
        self.is_disturbed = true;
    }

    fn prune(&mut self) {
        let oldest = *self.rng.choice(self.versions.keys()).unwrap();
        if oldest > self.mirrored {
            self.mirror = self.setup.open_checkout();
        }
        let feed = &mut self.setup.feed;
        let kept = feed.version(Some(oldest));
        let needed = reachable(feed, &[&kept]).unwrap();
        needed.gaps(0..kept.block).flatten().for_each(|index| feed.blocks[index as usize] = None);
        self.versions = self.versions.split_off(&oldest);
        for (&number, expected) in &self.versions {
            assert!(feed.snapshot(number) == *expected, "pruning has changed version {number}");
        }
    }

    fn damage_commit_index(&mut self) {
        let index = self.setup.home.join("commit");
        let Ok(mut bytes) = fs::read(&index) else { return };
        let at = self.rng.usize(..bytes.len());
        bytes[at] ^= 1;
        if self.rng.bool() { fs::write(index, bytes) } else { fs::remove_file(index) }.unwrap();
    }

    /// A stamp is believed only once the file system's clock has moved on.
    fn wait_for_the_clock(&mut self) {
        let marker = self.setup.home.join("marker");
        fs::write(&marker, "now").unwrap();
        let stamp = Stamp::of(fs::File::open(marker).unwrap()).unwrap().unwrap();
        while !stamp.is_settled() {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        self.commit(Fault::None, false);
    }

    /// Has `fault` strike at one of the feed's next accesses.
    fn arrange(&mut self, fault: Fault, mut change: impl FnMut() + 'static) {
        let mut countdown = self.rng.i32(1..12);
        self.setup.feed.meddle = Box::new(move |_| {
            countdown -= 1;
            match fault {
                Fault::Change if countdown == 0 => change(),
                Fault::Error if countdown == 0 => return Err(TreeError::Blinded),
                // Unwinding skips the cleanup, as a kill does.
                Fault::Kill if countdown == 0 => resume_unwind(Box::new(())),
                _ => {}
            }
            Ok(())
        });
    }
}

impl Thing {
    fn content(&self) -> Option<&[u8]> {
        if let Self::File { content, .. } = self { Some(content) } else { None }
    }
}

fn published(root: &Path, format: u8) -> Snapshot {
    let mut things = snapshot(root);
    things.retain(|path, _| !path.to_str().unwrap().contains(".tmp"));
    for thing in things.values_mut().filter(|_| format == 1) {
        match thing {
            Thing::File { mode, .. } => *mode &= 0o100,
            Thing::Directory { mode } => *mode = 0,
            Thing::Symlink(_) => {}
        }
    }
    things
}
