//! Follows the bits of a key down the tree.

use super::RadixNode;
use crate::trees::witness::Pointer;
use crate::trees::witness::Source;
use crate::trees::witness::TreeError;
use bytes::Bytes;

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

pub(super) fn bit(key: &[u8], at: usize) -> Option<bool> {
    key.get(at / 8).map(|byte| byte >> (at % 8) & 1 == 1)
}
