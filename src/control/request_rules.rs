//! How each request is to be treated: what may be sent again, and what it is about.

use std::path::Path;
use std::time::Duration;

use feedmesh::{Chunking, FeedRef};

use super::request::{FolderRequest, MapRequest, Request, Select, Target, TreeTarget};
use super::view::View;

impl Request {
    /// An append that is sent only once.
    pub fn append(feed: FeedRef, chunking: Chunking) -> Self {
        Self::Append { feed, chunking, tells_length: false, stream: None }
    }

    /// Whether data frames follow the request.
    pub fn has_upload(&self) -> bool {
        matches!(
            self,
            Self::Append { .. }
                | Self::FindLines { .. }
                | Self::Map(_, MapRequest::Put(_) | MapRequest::Load)
        )
    }

    /// Whether a stopping node breaks the request off at once. Clients of every version carry on
    /// after that, so this set grows only by requests that ask for it.
    pub fn is_resumable(&self) -> bool {
        use FolderRequest::{Checkout, Follow, Read, Watch};
        matches!(
            self,
            Self::Read { .. }
                | Self::Select(_)
                | Self::Ship { .. }
                | Self::Wait { .. }
                | Self::Subscribe { wait: true, .. }
                | Self::Map(_, MapRequest::Watch { .. })
                | Self::Folder(
                    _,
                    Watch { .. } | Checkout { .. } | Follow { .. } | Read { resumes: true, .. }
                )
        )
    }

    /// Whether it does no harm to send the request again, as long as it has had no output.
    pub fn is_repeatable(&self) -> bool {
        self.is_resumable()
            || self.is_reading()
            || matches!(
                self,
                Self::Status | Self::List | Self::Peers | Self::Link(_) | Self::Folder(..)
            )
    }

    /// Whether the request is made for what it changes, and not for what it reports.
    pub fn is_change(&self) -> bool {
        !self.is_repeatable()
            || matches!(
                self,
                Self::Subscribe { .. }
                    | Self::Ship { .. }
                    | Self::Folder(_, FolderRequest::Commit { .. })
            )
    }

    /// Whether the request reads feeds, and fetches what the home lacks of them.
    pub fn is_reading(&self) -> bool {
        match self {
            Self::Info(_) | Self::Read { .. } | Self::Select(_) | Self::Prove { .. } => true,
            Self::Verify { .. } | Self::Wait { .. } | Self::Doctor { .. } => true,
            Self::Map(_, request) => {
                !matches!(request, MapRequest::Put(_) | MapRequest::Delete(_) | MapRequest::Load)
            }
            Self::Folder(_, request) => {
                !matches!(request, FolderRequest::Commit { .. } | FolderRequest::Watch { .. })
            }
            _ => false,
        }
    }

    /// Whether the request ends quietly once nobody reads its output. One whose exit code says
    /// that something was done or found must not.
    pub fn ends_with_its_reader(&self) -> bool {
        match self {
            Self::Info(_) | Self::Read { .. } | Self::Select(_) | Self::Prove { .. } => true,
            Self::Map(..) => self.is_reading(),
            Self::Folder(_, request) => {
                !matches!(request, FolderRequest::Commit { .. } | FolderRequest::Checkout { .. })
            }
            _ => false,
        }
    }

    pub fn needs_encryption(&self) -> bool {
        matches!(self, Self::Create { encrypt: true, .. })
            || self.feed().is_some_and(|feed| feed.read_key().is_some())
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.target()?.timeout
    }

    /// The feed that the request is about.
    pub fn feed(&self) -> Option<&FeedRef> {
        match self {
            Self::Doctor { feed, .. } => feed.as_ref(),
            Self::Link(feed)
            | Self::Unsubscribe(feed)
            | Self::Append { feed, .. }
            | Self::Ship { feed, .. }
            | Self::Retain { feed, .. }
            | Self::Cursor { feed, .. }
            | Self::Rename { feed, .. }
            | Self::AddPeer { feed, .. }
            | Self::RemovePeer { feed, .. }
            | Self::Remove { feed, .. }
            | Self::Allow { feed, .. }
            | Self::Clear { feed, .. }
            | Self::Export { feed, .. } => Some(feed),
            _ => self.target().map(|target| &target.feed),
        }
    }

    /// The feed of a request that may be sent again, or be followed by others.
    pub fn lasting_feed(&mut self) -> Option<&mut FeedRef> {
        match self {
            Self::Append { feed, tells_length: true, .. }
            | Self::FindLines { feed, .. }
            | Self::Ship { feed, .. } => Some(feed),
            Self::Read { target, .. }
            | Self::Select(Select { target, .. })
            | Self::Wait { target, .. }
            | Self::Subscribe { target, wait: true, .. }
            | Self::Map(TreeTarget { target, .. }, MapRequest::Watch { .. })
            | Self::Folder(TreeTarget { target, .. }, _) => Some(&mut target.feed),
            _ => None,
        }
    }

    /// The path outside the home that the request reads or writes, and what the client sees there.
    pub fn local_path(&mut self) -> Option<(&Path, &mut Option<View>)> {
        use FolderRequest::{Checkout, Commit, Follow, Watch};
        match self {
            Self::Import { folder: path, view, .. }
            | Self::Export { folder: path, view, .. }
            | Self::Folder(
                _,
                Commit { directory: path, view, .. }
                | Watch { directory: path, view }
                | Checkout { directory: path, view, .. }
                | Follow { directory: path, view, .. },
            ) => Some((Path::new(path), view)),
            // The file itself may be rotated at any moment.
            Self::Ship { file, view, .. } => Some((Path::new(file).parent()?, view)),
            _ => None,
        }
    }

    /// Call this when a node has gone away in the middle of the request.
    pub fn mark_resumed(&mut self) {
        if let Self::Wait { is_resumed, .. } = self {
            *is_resumed = true;
        }
    }

    /// Whether the request lasts as long as its input, and would lose that if it were broken off.
    pub fn is_one_long_append(&self) -> bool {
        matches!(self, Self::Append { tells_length: false, .. })
    }

    /// Call this before each sending, since a directory may have been replaced.
    pub fn renew_view(&mut self) {
        let is_one_file = matches!(self, Self::Ship { .. });
        if let Some((path, view)) = self.local_path() {
            *view = if is_one_file { View::without_mounts(path) } else { View::of(path) };
        }
    }

    fn target(&self) -> Option<&Target> {
        match self {
            Self::Info(target)
            | Self::Wait { target, .. }
            | Self::Subscribe { target, .. }
            | Self::Read { target, .. }
            | Self::Select(Select { target, .. })
            | Self::Prove { target, .. }
            | Self::Verify { target, .. } => Some(target),
            Self::Map(tree, _) | Self::Folder(tree, _) => Some(&tree.target),
            _ => None,
        }
    }
}
