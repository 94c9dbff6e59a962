//! A set of paths to look at.

use std::collections::BTreeMap;

use bytes::Bytes;

/// Which entries of a directory a walk looks at.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Scope {
    /// All of them, and all below them.
    Everything,
    Names(BTreeMap<Bytes, Scope>),
}

impl Scope {
    pub const NOTHING: Self = Self::Names(BTreeMap::new());

    /// Adds `path` and all that is below it.
    pub fn insert(&mut self, path: &[u8]) {
        *self.reach(path) = Self::Everything;
    }

    /// Adds `path` itself, and not what is in it.
    pub fn insert_shallow(&mut self, path: &[u8]) {
        self.reach(path);
    }

    /// Whether `path` and all below it is in the scope.
    pub fn covers(&self, path: &[u8]) -> bool {
        let inner = names(path).try_fold(self, |scope, name| match scope {
            Self::Everything => Some(scope),
            Self::Names(names) => names.get(name),
        });
        inner == Some(&Self::Everything)
    }

    /// The scope at `path`, or else the one that covers it.
    fn reach(&mut self, path: &[u8]) -> &mut Self {
        names(path).fold(self, |scope, name| match scope {
            Self::Everything => scope,
            Self::Names(names) => {
                names.entry(Bytes::copy_from_slice(name)).or_insert(Self::NOTHING)
            }
        })
    }
}

pub(super) fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

/// The directory and the name.
pub(super) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    memchr::memrchr(b'/', path).map_or((&[], path), |at| (&path[..at], &path[at + 1..]))
}

pub(super) fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() { name.into() } else { [directory, name].join(&b'/') }
}

/// Whether `path` is `directory`, or lies below it.
pub(super) fn is_within(path: &[u8], directory: &[u8]) -> bool {
    let rest = path.strip_prefix(directory);
    directory.is_empty() || rest.is_some_and(|rest| rest.first().is_none_or(|&byte| byte == b'/'))
}
