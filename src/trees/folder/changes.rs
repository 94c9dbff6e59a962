//! The difference between two trees, path by path.

use super::position::Position;
use crate::trees::directory::{self, Child, DirElement, Entry, load_entry};
use crate::trees::witness::{Pointer, Source, TreeError, deeper};

/// A path at which two versions of a folder differ.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PathChange {
    /// Names joined by `/`.
    pub path: Vec<u8>,
    /// What stood there before.
    pub old: Option<Entry>,
    /// What stands there after.
    pub new: Option<Entry>,
}

type Visit<'a> = &'a mut dyn FnMut(PathChange) -> Result<(), TreeError>;

/// Hands `visit` each change, a directory before its entries. With `into_removed`, that includes
/// the entries of directories that are gone.
pub(crate) fn diff(
    source: &mut dyn Source<DirElement>,
    roots: [Option<Pointer>; 2],
    into_removed: bool,
    visit: Visit<'_>,
) -> Result<(), TreeError> {
    walk(source, roots, into_removed, &mut Position::default(), visit)
}

fn walk(
    source: &mut dyn Source<DirElement>,
    directories: [Option<Pointer>; 2],
    into_removed: bool,
    at: &mut Position,
    visit: Visit<'_>,
) -> Result<(), TreeError> {
    for (name, children) in directory::diff(source, directories, false)? {
        let parent = at.enter(&name)?;
        let below = children.map(|child| child.and_then(Child::directory));
        if below.iter().any(Option::is_none) {
            let [old, new] =
                children.map(|child| child.map(|child| load_entry(source, child)).transpose());
            visit(PathChange { path: at.path.clone(), old: old?, new: new? })?;
        }
        if below[1].is_some() || (into_removed && below[0].is_some()) {
            deeper(|| walk(source, below, into_removed, at, visit))?;
        }
        at.leave(parent);
    }
    Ok(())
}
