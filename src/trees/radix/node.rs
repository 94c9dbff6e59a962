//! A node and its bytes: a prefix, then the extension, the two pointers and the value, if present.

use bytes::Bytes;

use crate::trees::witness::{Blob, Element, Pointer, Source, TreeError, codec};

const EXTENSION: u8 = 0b1000;
const BRANCH: [u8; 2] = [0b0100, 0b0010];
const VALUE: u8 = 0b0001;
/// In proofs only: the branch follows as a node, in place of its pointer.
const OPENED: [u8; 2] = [0b0100_0000, 0b0010_0000];

#[derive(Clone, Debug, Default)]
pub(crate) struct RadixNode {
    pub(super) extension: Vec<bool>,
    pub(super) children: [Option<Pointer>; 2],
    pub(super) value: Option<Blob>,
}

impl RadixNode {
    /// The block of a value that is too large for a page.
    pub fn value_block(&self) -> Option<u64> {
        self.value.as_ref()?.block
    }

    /// Loads a node that starts at bit `at` of its keys, and checks that it can stand there.
    pub(super) fn load(
        source: &mut dyn Source<Self>,
        pointer: &Pointer,
        at: usize,
    ) -> Result<Self, TreeError> {
        let node = source.load(pointer)?;
        let end = at + node.extension.len();
        let branches = node.children.iter().flatten().count();
        match &node.value {
            _ if end > 8 * MAX_KEY_SIZE => Err(TreeError::Limit("4 KiB for a key")),
            Some(_) if !end.is_multiple_of(8) => {
                Err(TreeError::Malformed("a key that is not whole bytes"))
            }
            None if branches < 2 && (branches, end) != (0, 0) => {
                Err(TreeError::Malformed("a node that could be merged"))
            }
            _ => Ok(node),
        }
    }
}

impl Element for RadixNode {
    const HASH_LENGTH: usize = 20;

    fn empty() -> Self {
        Self::default()
    }

    fn encode(&self, opened: Option<&[bool]>, output: &mut Vec<u8>) {
        let prefix = output.len();
        output.push(0);
        if !self.extension.is_empty() {
            output[prefix] |= EXTENSION;
            codec::put_bits(output, &self.extension);
        }
        let branches = (0..2).filter_map(|side| Some((side, self.children[side]?)));
        for (rank, (side, pointer)) in branches.enumerate() {
            output[prefix] |= BRANCH[side];
            if opened.is_some_and(|opened| opened[rank]) {
                output[prefix] |= OPENED[side];
            } else {
                output.extend(&pointer.hash[..Self::HASH_LENGTH]);
            }
        }
        if let Some(value) = &self.value {
            output[prefix] |= VALUE;
            match opened {
                Some(_) => codec::put_bytes(output, &value.bytes),
                None => output.extend_from_slice(&value.bytes),
            }
        }
    }

    fn decode(input: &mut Bytes, mut opened: Option<&mut Vec<bool>>) -> Result<Self, TreeError> {
        let prefix = codec::byte(input)?;
        let may_open = if opened.is_some() { (prefix & (BRANCH[0] | BRANCH[1])) << 4 } else { 0 };
        if prefix & 0xf0 & !may_open != 0 {
            return Err(TreeError::Malformed("a node's prefix"));
        }
        let mut node = Self::default();
        if prefix & EXTENSION != 0 {
            node.extension = codec::bits(input, 8 * MAX_KEY_SIZE)?
                .ok_or(TreeError::Malformed("an extension"))?;
        }
        for side in (0..2).filter(|&side| prefix & BRANCH[side] != 0) {
            let is_opened = prefix & OPENED[side] != 0;
            if let Some(opened) = &mut opened {
                opened.push(is_opened);
            }
            node.children[side] =
                Some(codec::hash(input, if is_opened { 0 } else { Self::HASH_LENGTH })?.into());
        }
        if prefix & VALUE != 0 {
            let bytes = if opened.is_some() { codec::bytes(input)? } else { std::mem::take(input) };
            node.value = Some(Blob { bytes, block: None });
        }
        Ok(node)
    }

    fn pointers(&mut self) -> Vec<&mut Pointer> {
        self.children.iter_mut().flatten().collect()
    }

    fn blob(&mut self) -> Option<&mut Blob> {
        self.value.as_mut()
    }
}

/// The most bytes in a key of a map.
pub const MAX_KEY_SIZE: usize = 4096;
