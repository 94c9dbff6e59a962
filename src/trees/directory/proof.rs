//! Proofs that an operation leads from one root to another.

use bytes::Bytes;

use super::{DirElement, Root, Tree, TreeFailure};
use crate::trees::witness::{Hash, Pointer, ProofForm, Recorder, Replay, Source, TreeError, codec};

const VERSION: u8 = 1;
const MAX_PROOF: usize = 256 << 20;

/// Holds just enough of a folder's tree to run one operation again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeProof {
    pub(super) form: ProofForm,
    pub(super) before: Hash,
    pub(super) after: Hash,
    pub(super) state: Bytes,
}

impl TreeProof {
    /// The root that the proof claims to start from.
    pub fn before(&self) -> Root {
        Root(self.before)
    }

    /// The root that the proof claims the operation leads to.
    pub fn after(&self) -> Root {
        Root(self.after)
    }

    /// Runs `operation` on the proof alone, and returns its result.
    ///
    /// This fails unless the proof starts from `before`, which must be a root that you trust,
    /// holds exactly what the operation reads, and ends at [`TreeProof::after`].
    pub fn verify<T>(
        &self,
        before: Root,
        operation: impl FnOnce(&mut Tree<'_>) -> Result<T, TreeFailure>,
    ) -> Result<T, TreeFailure> {
        if before != self.before() {
            return Err(TreeError::Before.into());
        }
        let mut replay = Replay::new(self.state.clone(), self.form, self.before, MAX_PROOF)?;
        let mut tree = Tree::new(&mut replay, self.before.into());
        let result = operation(&mut tree)?;
        if tree.root() != self.after() {
            return Err(TreeError::After.into());
        }
        replay.finish()?;
        Ok(result)
    }

    /// The proof as bytes, for [`TreeProof::from_bytes`].
    pub fn to_bytes(&self) -> Vec<u8> {
        [
            &[VERSION, u8::from(self.form == ProofForm::Stream)][..],
            &self.before,
            &self.after,
            &self.state,
        ]
        .concat()
    }

    /// Reads a proof. Nothing is verified yet.
    pub fn from_bytes(bytes: impl Into<Bytes>) -> Result<Self, TreeFailure> {
        let input = &mut bytes.into();
        if codec::byte(input)? != VERSION {
            return Err(TreeError::Malformed("an unknown version of the proof format").into());
        }
        let form = if codec::flag(input)? { ProofForm::Stream } else { ProofForm::Tree };
        Ok(Self {
            form,
            before: codec::hash(input, 32)?,
            after: codec::hash(input, 32)?,
            state: input.clone(),
        })
    }

    pub(crate) fn produce<T>(
        source: &mut dyn Source<DirElement>,
        root: Pointer,
        form: ProofForm,
        operation: impl FnOnce(&mut Tree<'_>) -> Result<T, TreeFailure>,
    ) -> Result<(T, Self), TreeError> {
        let mut recorder = Recorder::new(source, MAX_PROOF);
        let mut tree = Tree::new(&mut recorder, root);
        let (result, Root(after)) = (operation(&mut tree)?, tree.root());
        Ok((
            result,
            Self { form, before: root.hash, after, state: recorder.finish(root.hash, form).into() },
        ))
    }
}
