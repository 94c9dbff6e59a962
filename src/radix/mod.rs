//! The binary Merkle radix tree behind maps. No I/O.
//!
//! A key's bits are taken from the least significant of each byte, and 0 goes left. A node
//! without a value has two branches, so equal contents always give equal roots.

mod diff;
mod node;
mod update;

#[cfg(test)]
mod tests;

use bytes::Bytes;

pub(crate) use diff::Diff;
pub(crate) use node::RadixNode;
pub(crate) use update::{Edit, update};

use crate::witness::{Pointer, Source, TreeError};

/// The most bytes in a key of a map.
pub const MAX_KEY_SIZE: usize = 4096;

pub(crate) fn get(
    source: &mut dyn Source<RadixNode>,
    root: Pointer,
    key: &[u8],
) -> Result<Option<Bytes>, TreeError> {
    let (mut next, mut at) = (Some(root), 0);
    while let Some(pointer) = next {
        let node = RadixNode::load(source, &pointer, at)?;
        if !(at..).zip(&node.extension).all(|(at, &expected)| bit(key, at) == Some(expected)) {
            break;
        }
        at += node.extension.len();
        let Some(side) = bit(key, at) else { return Ok(node.value.map(|value| value.bytes)) };
        (next, at) = (node.children[usize::from(side)], at + 1);
    }
    Ok(None)
}

fn bit(key: &[u8], at: usize) -> Option<bool> {
    key.get(at / 8).map(|byte| byte >> (at % 8) & 1 == 1)
}
