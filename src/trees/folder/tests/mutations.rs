//! Random changes to a real directory, as people and programs make them.

use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::time::{Duration, SystemTime};

use fastrand::Rng;

use super::*;

/// Few, so that changes meet.
const NAMES: [&str; 6] = ["a", "b", "c1", "c2", ".d", "e.tmp"];
const FILE_MODES: [u32; 5] = [0o644, 0o600, 0o755, 0o444, 0o664];
const DIRECTORY_MODES: [u32; 4] = [0o755, 0o700, 0o750, 0o1777];

/// Makes one change below `root`. One that the directory does not allow is none.
pub(super) fn mutate(rng: &mut Rng, root: &Path) {
    let mut things = snapshot(root);
    // A change of the rules would make each commit wait.
    things.remove(Path::new(".feedmeshignore"));
    let (some, other) = (existing(rng, root, &things), existing(rng, root, &things));
    let place = place(rng, root, &things);
    let is_file = some.symlink_metadata().is_ok_and(|metadata| metadata.is_file());
    _ = match rng.u8(..15) {
        0..=2 => replace(&place, |path| write(rng, path)),
        3 => replace(&place, |path| fs::create_dir(path)),
        4 => replace(&place, |path| symlink(rng.choice(NAMES).unwrap(), path)),
        5 => replace(&some, |_| Ok(())),
        6 | 7 => fs::rename(&some, &place),
        8 => {
            let swap = rustix::fs::RenameFlags::EXCHANGE;
            rustix::fs::renameat_with(rustix::fs::CWD, &some, rustix::fs::CWD, &other, swap)
                .map_err(Into::into)
        }
        9 if is_file => {
            fs::set_permissions(&some, Permissions::from_mode(rng.choice(FILE_MODES).unwrap()))
        }
        9 if !some.is_symlink() => {
            fs::set_permissions(&some, Permissions::from_mode(rng.choice(DIRECTORY_MODES).unwrap()))
        }
        10 if is_file && some != place => {
            fs::read(&some).and_then(|bytes| replace(&place, |path| fs::write(path, bytes)))
        }
        _ if is_file => edit(rng, &some),
        _ => Ok(()),
    };
}

/// A path of `things`, or one that leads nowhere.
pub(super) fn existing(rng: &mut Rng, root: &Path, things: &Snapshot) -> PathBuf {
    root.join(rng.choice(things.keys()).map_or(Path::new("none"), PathBuf::as_path))
}

/// A name in one of the directories, which may be taken.
pub(super) fn place(rng: &mut Rng, root: &Path, things: &Snapshot) -> PathBuf {
    let is_directory = |path: &&PathBuf| matches!(things[*path], Thing::Directory { .. });
    let directories: Vec<_> = things
        .keys()
        .filter(is_directory)
        .map(|path| root.join(path))
        .chain([root.into()])
        .collect();
    rng.choice(directories).unwrap().join(rng.choice(NAMES).unwrap())
}

pub(super) fn replace(
    path: &Path,
    make: impl FnOnce(&Path) -> std::io::Result<()>,
) -> std::io::Result<()> {
    _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
    make(path)
}

/// Often of one size and one time, as the files of reproducible builds are.
fn write(rng: &mut Rng, path: &Path) -> std::io::Result<()> {
    let size = rng.choice([0, 5, 5, 5, 20_000, 20_000, 65_536, 150_000]).unwrap();
    fs::write(path, bytes(rng, size))?;
    if rng.bool() {
        File::open(path)?.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1000))
    } else {
        Ok(())
    }
}

fn edit(rng: &mut Rng, path: &Path) -> std::io::Result<()> {
    let (file, mut content) = (File::options().write(true).open(path)?, fs::read(path)?);
    let (modified, at) = (file.metadata()?.modified()?, rng.usize(..=content.len()));
    let length = rng.choice([1, 100, 9000]).unwrap();
    let end = content.len().min(at + length);
    match rng.u8(..6) {
        0 => content.extend(bytes(rng, length)),
        1 => _ = content.splice(at..at, bytes(rng, length)),
        2 => _ = content.drain(at..end),
        3 => content[at..end].fill(0),
        4 => content.resize(at + 2 * length, 0),
        _ => rng.fill(&mut content[at..end]),
    }
    file.write_all_at(&content, 0)?;
    file.set_len(content.len() as u64)?;
    if rng.bool() { file.set_modified(modified) } else { Ok(()) }
}

fn bytes(rng: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}
