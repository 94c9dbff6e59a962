//! Faults that must strike at an exact moment. `tests/cli/folders.rs` has the others.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tempfile::TempDir;

use super::error::FolderError;
use super::*;
use crate::trees::directory::{Child, DirElement, EntryKind};
use crate::trees::versions::{BlockSource, FeedKind, Pages, Version};
use crate::trees::witness::{Pointer, Source, TreeError};

/// A feed in memory that calls `meddle` before it writes a block, or reads one of content.
struct Feed {
    blocks: Vec<Bytes>,
    meddle: Box<dyn FnMut() -> Result<(), TreeError>>,
}

struct Setup {
    feed: Feed,
    source: PathBuf,
    target: PathBuf,
    outside: PathBuf,
    _folder: TempDir,
}

static CONTENT: [u8; 64 << 10] = [7; 64 << 10];

impl BlockSource for Feed {
    fn block(&mut self, index: u64) -> Result<Bytes, TreeError> {
        let block = self.blocks[index as usize].clone();
        if block.len() == CONTENT.len() { (self.meddle)().map(|()| block) } else { Ok(block) }
    }

    fn length(&self) -> u64 {
        self.blocks.len() as u64
    }

    fn push(&mut self, block: &[u8]) -> Result<u64, TreeError> {
        (self.meddle)()?;
        self.blocks.push(Bytes::copy_from_slice(block));
        Ok(self.length() - 1)
    }
}

impl Setup {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let [source, target, outside] =
            ["source", "target", "outside"].map(|name| folder.path().join(name));
        [&source, &target, &outside].iter().for_each(|path| fs::create_dir(path).unwrap());
        let feed = Feed {
            blocks: vec![FeedKind::Folder.header().unwrap().into()],
            meddle: Box::new(|| Ok(())),
        };
        Self { feed, source, target, outside, _folder: folder }
    }

    fn commit(&mut self) -> Result<Pointer, FolderError> {
        commit(&mut self.feed, &self.source, &CommitOptions { force: false, home: &self.outside })?;
        Ok(Version::find(&mut self.feed, FeedKind::Folder, None)?.root)
    }

    fn checkout(&mut self, earlier: &[Pointer], root: Pointer) -> Result<CheckedOut, FolderError> {
        let (compare, mut look_alikes) = (super::Compare::Everything, super::LookAlikes::new());
        checkout(&mut self.feed, &self.target, earlier, root, compare, &mut look_alikes)
    }

    fn meddle(&mut self, mut action: impl FnMut() + 'static) {
        self.feed.meddle = Box::new(move || {
            action();
            Ok(())
        });
    }
}

fn names(directory: &Path) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn a_file_that_changes_while_it_is_read_is_never_committed_torn() {
    let mut setup = Setup::new();
    let file = setup.source.join("file");
    fs::write(&file, [CONTENT, CONTENT].concat()).unwrap();
    let (path, mut size) = (file.clone(), 3 * CONTENT.len());
    setup.meddle(move || {
        size += 1;
        fs::write(&path, vec![1; size]).unwrap();
    });
    assert!(matches!(setup.commit(), Err(FolderError::Unstable(path)) if path == b"file"));

    setup.feed.blocks.truncate(1);
    let mut once = Some(file.clone());
    setup.meddle(move || {
        once.take().into_iter().for_each(|path| fs::write(path, [2; 100_000]).unwrap())
    });
    let root = setup.commit().unwrap();
    setup.checkout(&[], root).unwrap();
    assert!(fs::read(setup.target.join("file")).unwrap() == [2; 100_000]);
}

#[test]
fn a_file_that_cannot_be_read_fails_the_commit() {
    let mut setup = Setup::new();
    fs::write(setup.source.join("a"), "first").unwrap();
    // Root may read any file, but nobody may open a socket.
    let _socket =
        std::os::unix::net::UnixListener::bind(setup.source.join(".feedmeshignore")).unwrap();
    assert!(setup.commit().unwrap_err().to_string().starts_with("cannot read .feedmeshignore"));
    assert_eq!(setup.feed.length(), 1);
}

#[test]
fn a_directory_that_turns_into_a_symlink_during_checkout_is_not_followed() {
    let mut setup = Setup::new();
    fs::create_dir(setup.source.join("dir")).unwrap();
    fs::write(setup.source.join("dir/file"), CONTENT).unwrap();
    let root = setup.commit().unwrap();
    let (directory, outside) = (setup.target.join("dir"), setup.outside.clone());
    setup.meddle(move || {
        fs::remove_dir(&directory).and_then(|()| symlink(&outside, &directory)).unwrap()
    });
    assert_eq!(setup.checkout(&[], root).unwrap().conflicts[0].path, "dir/file");

    setup.meddle(|| ());
    assert_eq!(setup.checkout(&[root], root).unwrap().conflicts[0].path, "dir");
    assert_eq!(names(&setup.outside), [""; 0]);
}

#[test]
fn a_writer_cannot_name_anything_outside_the_target() {
    for name in ["..", "/tmp/absolute", "../outside/file", "link/file"] {
        let mut setup = Setup::new();
        let mut pages = Pages::new(&mut setup.feed);
        let pointer = pages.save(DirElement::Symlink("../outside".into())).unwrap();
        let child = Child { kind: EntryKind::Symlink, pointer };
        let mut entries = vec![(Bytes::from("link"), child), (name.into(), child)];
        entries.sort_by(|(a, _), (b, _)| a.cmp(b));
        let root = pages.save(DirElement::Flat(entries)).unwrap();
        pages.flush().unwrap();
        assert!(setup.checkout(&[], root).unwrap_err().to_string().contains("a name"), "{name}");
        assert_eq!((names(&setup.target), names(&setup.outside)), (vec![], vec![]));
    }
}

/// On a file system that ignores case, writing `FILE` makes `file` appear in just this way.
#[test]
fn a_name_that_is_taken_at_the_last_moment_is_reported_and_neither_file_is_lost() {
    let mut setup = Setup::new();
    fs::write(setup.source.join("file"), CONTENT).unwrap();
    let (root, taken) = (setup.commit().unwrap(), setup.target.join("file"));
    setup.meddle(move || fs::write(&taken, "the other").unwrap());
    assert!(
        setup.checkout(&[], root).unwrap().conflicts[0]
            .reason
            .contains("takes it for another name")
    );
    assert_eq!(fs::read(setup.target.join("file")).unwrap(), b"the other");
}

#[test]
fn an_interrupted_checkout_leaves_no_half_file_and_the_next_finishes() {
    let mut setup = Setup::new();
    fs::write(setup.source.join("file"), "old").unwrap();
    let old = setup.commit().unwrap();
    setup.checkout(&[], old).unwrap();
    fs::write(setup.source.join("file"), [CONTENT, CONTENT].concat()).unwrap();
    let new = setup.commit().unwrap();

    let (mut reads, file) = (0, setup.target.join("file"));
    setup.feed.meddle = Box::new(move || {
        assert_eq!(fs::read(&file).unwrap(), b"old");
        reads += 1;
        // Unwinding skips the cleanup, as a kill does.
        if reads == 2 { std::panic::resume_unwind(Box::new(())) } else { Ok(()) }
    });
    assert!(
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| setup.checkout(&[old], new)))
            .is_err()
    );
    assert_eq!(names(&setup.target), [".feedmesh-partial", "file"]);

    setup.meddle(|| ());
    assert_eq!(
        setup.checkout(&[old, new], new).unwrap(),
        CheckedOut { written: 1, ..CheckedOut::default() }
    );
    assert_eq!(
        (names(&setup.target), fs::read(setup.target.join("file")).unwrap().len()),
        (vec!["file".into()], 2 * CONTENT.len())
    );
}
