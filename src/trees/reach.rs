//! Finds the blocks that a version of a map or a folder needs.

use std::collections::HashSet;

use super::directory::{DirElement, List};
use super::radix::RadixNode;
use super::versions::{BlockSource, FeedKind, Pages, Version};
use super::witness::{Element, Location, TreeError};
use crate::runs::Runs;

/// Block 0, and the commit blocks, pages, values and contents of `versions`. Pages and lists of
/// pieces are read, and fetched if need be. Values and contents are not.
pub(crate) fn reachable(
    blocks: &mut dyn BlockSource,
    versions: &[&Version],
) -> Result<Runs, TreeError> {
    let mut walk = Walk {
        pages: Pages::new(blocks),
        found: (0..1).into(),
        visited: HashSet::new(),
        lists: HashSet::new(),
    };
    for version in versions {
        walk.found.insert(version.block..version.block + 1);
        if version.kind == FeedKind::Kv {
            walk.run(version.root.at, Walk::radix_node)?;
        } else {
            walk.run(version.root.at, Walk::folder_element)?;
        }
    }
    Ok(walk.found)
}

struct Walk<'a> {
    pages: Pages<'a>,
    found: Runs,
    /// The elements that lead to others. A tree may name one many times.
    visited: HashSet<Location>,
    /// The same for the blocks that hold lists of pieces.
    lists: HashSet<u64>,
}

impl Walk<'_> {
    /// `note` adds what an element needs besides its children.
    fn run<E: Element>(
        &mut self,
        root: Location,
        note: fn(&mut Self, &E) -> Result<(), TreeError>,
    ) -> Result<(), TreeError> {
        let mut next = vec![root];
        while let Some(at) = next.pop() {
            if self.visited.contains(&at) {
                continue;
            }
            let mut element: E = self.pages.load_at(at)?;
            self.found.insert(at.block..at.block + 1);
            note(self, &element)?;
            let children: Vec<_> = element.pointers().into_iter().map(|child| child.at).collect();
            if !children.is_empty() {
                self.visited.insert(at);
                let pages = children.iter().map(|child| child.block..child.block.saturating_add(1));
                self.pages.blocks.prefetch(pages.collect());
            }
            next.extend(children);
        }
        Ok(())
    }

    fn radix_node(&mut self, node: &RadixNode) -> Result<(), TreeError> {
        if let Some(block) = node.value_block() {
            self.found.insert(block..block.saturating_add(1));
        }
        Ok(())
    }

    fn folder_element(&mut self, element: &DirElement) -> Result<(), TreeError> {
        if let DirElement::File(file) = element { self.list(&file.list) } else { Ok(()) }
    }

    fn list(&mut self, list: &List) -> Result<(), TreeError> {
        if list.depth == 0 {
            list.pieces.iter().for_each(|piece| self.found.insert(piece.blocks()));
            return Ok(());
        }
        let blocks: Runs = list.pieces.iter().map(|piece| piece.at..piece.at + 1).collect();
        self.found.insert_all(&blocks);
        self.pages.blocks.prefetch(blocks);
        for piece in &list.pieces {
            if self.lists.insert(piece.at) {
                let below = List::below(list.depth, piece, self.pages.blocks.block(piece.at)?)?;
                self.list(&below)?;
            }
        }
        Ok(())
    }
}
