//! Questions about maps and folders. The same code answers one from a feed, records the evidence
//! for it, and answers it again from that evidence alone.

mod evidence;
mod operations;

use bytes::Bytes;

pub(crate) use evidence::{
    Checked, EvidenceError, MAX_EVIDENCE, MAX_PROOF_FILE, SliceSource, check, prove,
};

use crate::directory::{DirElement, DirEntry, Entry, Tree};
use crate::feed::Store;
use crate::kv;
use crate::merkle::Slice;
use crate::proto::Question;
use crate::proto::question::Topic;
use crate::radix::{self, RadixNode};
use crate::versions::{BlockSource, Commit, FeedKind, Pages, Version};
use crate::witness::{Pointer, Source, TreeError};

/// The most keys or names in a page that a peer asks for.
pub(crate) const MAX_PAGE: u32 = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Answered {
    pub commit: Commit,
    pub reply: Reply,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    Values(Vec<Option<Bytes>>),
    Keys {
        keys: Vec<Vec<u8>>,
        more: bool,
    },
    Entry(Option<Entry>),
    /// The directory's length, and the page. `None` if the path is no directory.
    Names(Option<(u64, Vec<DirEntry>)>),
    /// What was put at each path, or `None` where it was removed.
    Change(Vec<(Vec<u8>, Option<Entry>)>),
}

/// The blocks that a feed holds under its newest head. A missing one is an error.
pub(crate) struct Held<'a> {
    store: &'a Store,
    length: u64,
}

/// Answers a question from a feed's blocks.
pub(crate) fn evaluate(
    blocks: &mut dyn BlockSource,
    question: &Question,
) -> Result<Answered, TreeError> {
    let version = version_of(blocks, question)?;
    let pages = &mut Pages::new(blocks);
    let reply = match version.kind {
        FeedKind::Kv => ask_map(pages, version.root, question)?,
        _ => ask_folder(pages, version.root, question)?,
    };
    Ok(Answered { commit: version.commit(), reply })
}

/// The evidence for a peer's question, if it is within the limits and all that it takes is held.
pub(crate) fn answer_peer(store: &Store, question: &Question) -> Option<Bytes> {
    let is_modest = match question.topic.as_ref()? {
        Topic::Lookup(_) | Topic::Path(_) => true,
        Topic::Keys(page) => (1..=MAX_PAGE).contains(&page.limit),
        Topic::Names(page) => page.limit <= MAX_PAGE.into(),
        Topic::Change(_) => false,
    };
    let (evidence, _) = (is_modest && !store.summary().forked)
        .then(|| prove(&mut Held::new(store), question, MAX_EVIDENCE))?
        .ok()?;
    Some(evidence.into())
}

fn version_of(blocks: &mut dyn BlockSource, question: &Question) -> Result<Version, TreeError> {
    let kind = match question.topic {
        Some(Topic::Lookup(_) | Topic::Keys(_)) => FeedKind::Kv,
        _ => FeedKind::Folder,
    };
    Version::find(blocks, kind, question.version)
}

fn ask_map(
    source: &mut dyn Source<RadixNode>,
    root: Pointer,
    question: &Question,
) -> Result<Reply, TreeError> {
    match &question.topic {
        Some(Topic::Lookup(lookup)) => lookup
            .keys
            .iter()
            .map(|key| radix::get(source, root, key))
            .collect::<Result<_, _>>()
            .map(Reply::Values),
        Some(Topic::Keys(page)) => {
            let (keys, more) =
                kv::page(source, root, &page.prefix, page.after.as_deref(), page.limit)?;
            Ok(Reply::Keys { keys, more })
        }
        _ => Err(TreeError::Malformed("a question of an unknown kind")),
    }
}

fn ask_folder(
    source: &mut dyn Source<DirElement>,
    root: Pointer,
    question: &Question,
) -> Result<Reply, TreeError> {
    let mut tree = Tree::new(source, root);
    match &question.topic {
        Some(Topic::Path(path)) => Ok(Reply::Entry(tree.find(path)?)),
        Some(Topic::Names(page)) => Ok(Reply::Names(tree.length(&page.path)?.zip(tree.list(
            &page.path,
            page.offset,
            page.limit,
        )?))),
        _ => Err(TreeError::Malformed("a question of an unknown kind")),
    }
}

impl<'a> Held<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, length: store.summary().length }
    }
}

impl BlockSource for Held<'_> {
    fn block(&mut self, index: u64) -> Result<Bytes, TreeError> {
        Ok(self.slice(index)?.blocks.data().clone())
    }

    fn length(&self) -> u64 {
        self.length
    }
}

impl SliceSource for Held<'_> {
    fn slice(&mut self, index: u64) -> Result<Slice, TreeError> {
        if index >= self.length {
            return Err(TreeError::Malformed("a pointer past the end of the feed"));
        }
        self.store.read_under(index, self.length).map_err(|error| TreeError::Source(error.into()))
    }
}
