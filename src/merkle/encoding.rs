//! Converts heads, proofs and marks to and from their protobuf messages.

use bytes::Bytes;

use super::path::Layer;
use super::{
    Blocks, Boundary, Fork, Head, MAX_BLOCK_SIZE, MAX_SLICE_BLOCKS, Mark, NodeProof, Path, Slice,
    Time, TreeNode,
};
use crate::proto;

/// Bytes that are not a valid message. Holds the name of the part that is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub(crate) struct Malformed(pub &'static str);

/// Converts a field that must be present.
pub(crate) fn required<P, T>(field: Option<P>, name: &'static str) -> Result<T, Malformed>
where
    T: TryFrom<P, Error = Malformed>,
{
    field.ok_or(Malformed(name))?.try_into()
}

/// Converts a field of exactly `N` bytes.
pub(crate) fn fixed<const N: usize>(
    field: &[u8],
    name: &'static str,
) -> Result<[u8; N], Malformed> {
    field.try_into().map_err(|_| Malformed(name))
}

fn each<P, T: TryFrom<P, Error = Malformed>>(fields: Vec<P>) -> Result<Vec<T>, Malformed> {
    fields.into_iter().map(T::try_from).collect()
}

impl From<&TreeNode> for proto::Node {
    fn from(node: &TreeNode) -> Self {
        Self { hash: node.hash.into(), size: node.size }
    }
}

impl TryFrom<proto::Node> for TreeNode {
    type Error = Malformed;

    fn try_from(node: proto::Node) -> Result<Self, Malformed> {
        Ok(Self { hash: fixed(&node.hash, "hash")?, size: node.size })
    }
}

impl From<&Head> for proto::Head {
    fn from(head: &Head) -> Self {
        Self {
            length: head.length,
            roots: head.roots.iter().map(Into::into).collect(),
            signature: head.signature.into(),
        }
    }
}

impl TryFrom<proto::Head> for Head {
    type Error = Malformed;

    fn try_from(head: proto::Head) -> Result<Self, Malformed> {
        Ok(Self {
            length: head.length,
            roots: each(head.roots)?,
            signature: fixed(&head.signature, "signature")?,
        })
    }
}

impl From<&Layer> for proto::Layer {
    fn from(layer: &Layer) -> Self {
        Self {
            left: layer.left.as_ref().map(Into::into),
            right: layer.right.as_ref().map(Into::into),
        }
    }
}

impl TryFrom<proto::Layer> for Layer {
    type Error = Malformed;

    fn try_from(layer: proto::Layer) -> Result<Self, Malformed> {
        Ok(Self {
            left: layer.left.map(TreeNode::try_from).transpose()?,
            right: layer.right.map(TreeNode::try_from).transpose()?,
        })
    }
}

impl From<&Path> for proto::Path {
    fn from(path: &Path) -> Self {
        Self {
            length: path.length,
            signature: path.signature.into(),
            layers: path.layers.iter().map(Into::into).collect(),
            roots: path.roots.iter().map(Into::into).collect(),
        }
    }
}

impl TryFrom<proto::Path> for Path {
    type Error = Malformed;

    fn try_from(path: proto::Path) -> Result<Self, Malformed> {
        Ok(Self {
            length: path.length,
            signature: fixed(&path.signature, "signature")?,
            layers: each(path.layers)?,
            roots: each(path.roots)?,
        })
    }
}

impl From<&Slice> for proto::Slice {
    fn from(slice: &Slice) -> Self {
        Self { path: Some((&slice.path).into()), sizes: slice.blocks.sizes().into() }
    }
}

impl proto::Slice {
    /// The number of bytes in the blocks, if the slice is within the limits.
    pub fn data_length(&self) -> Result<usize, Malformed> {
        let length: u64 = self.sizes.iter().copied().map(u64::from).sum();
        let fits = length <= MAX_BLOCK_SIZE as u64 && self.sizes.len() as u64 <= MAX_SLICE_BLOCKS;
        fits.then_some(length as usize).ok_or(Malformed("slice: over 16 MiB or 16384 blocks"))
    }

    pub fn with_data(self, data: Bytes) -> Result<Slice, Malformed> {
        self.data_length()?;
        let blocks = Blocks::new(self.sizes, data).ok_or(Malformed("block sizes"))?;
        Ok(Slice { path: required(self.path, "path")?, blocks })
    }
}

impl From<&NodeProof> for proto::NodeProof {
    fn from(proof: &NodeProof) -> Self {
        Self {
            depth: proof.depth,
            node: Some((&proof.node).into()),
            path: Some((&proof.path).into()),
        }
    }
}

impl TryFrom<proto::NodeProof> for NodeProof {
    type Error = Malformed;

    fn try_from(proof: proto::NodeProof) -> Result<Self, Malformed> {
        Ok(Self {
            depth: proof.depth,
            node: required(proof.node, "node")?,
            path: required(proof.path, "path")?,
        })
    }
}

impl From<&Fork> for proto::Fork {
    fn from(Fork([first, second]): &Fork) -> Self {
        Self { first: Some(first.into()), second: Some(second.into()) }
    }
}

impl TryFrom<proto::Fork> for Fork {
    type Error = Malformed;

    fn try_from(fork: proto::Fork) -> Result<Self, Malformed> {
        Ok(Self([required(fork.first, "fork")?, required(fork.second, "fork")?]))
    }
}

impl From<&Mark> for proto::Mark {
    fn from(mark: &Mark) -> Self {
        Self {
            time: mark.time.0,
            first: mark.blocks.start,
            length: mark.blocks.end,
            tree_hash: mark.tree_hash.into(),
            signature: mark.signature.into(),
        }
    }
}

impl TryFrom<proto::Mark> for Mark {
    type Error = Malformed;

    fn try_from(mark: proto::Mark) -> Result<Self, Malformed> {
        Ok(Self {
            time: Time(mark.time),
            blocks: mark.first..mark.length,
            tree_hash: fixed(&mark.tree_hash, "tree hash")?,
            signature: fixed(&mark.signature, "signature")?,
        })
    }
}

impl TryFrom<proto::Marks> for Vec<Mark> {
    type Error = Malformed;

    fn try_from(list: proto::Marks) -> Result<Self, Malformed> {
        each(list.marks)
    }
}

impl From<&Boundary> for proto::Boundary {
    fn from(Boundary { before, after }: &Boundary) -> Self {
        Self { before: before.as_ref().map(Into::into), after: after.as_ref().map(Into::into) }
    }
}

impl TryFrom<proto::Boundary> for Boundary {
    type Error = Malformed;

    fn try_from(boundary: proto::Boundary) -> Result<Self, Malformed> {
        Ok(Self {
            before: boundary.before.map(Mark::try_from).transpose()?,
            after: boundary.after.map(Mark::try_from).transpose()?,
        })
    }
}
