//! Where elements are read from and written to.

use std::collections::HashMap;

use super::{Element, Hash, Pointer, TreeError};

/// Where a tree's elements are read from and written to.
pub(crate) trait Source<E> {
    /// Returns an element whose hash is that of `pointer`.
    fn load(&mut self, pointer: &Pointer) -> Result<E, TreeError>;
    fn save(&mut self, element: E) -> Result<Pointer, TreeError>;
}

/// A source in memory.
pub(crate) struct Memory<E>(pub HashMap<Hash, E>);

/// Runs a step of a recursion whose depth the data decides, on a larger stack if need be.
pub(crate) fn deeper<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(128 << 10, 4 << 20, step)
}

impl<E> Default for Memory<E> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<E: Element> Source<E> for Memory<E> {
    fn load(&mut self, pointer: &Pointer) -> Result<E, TreeError> {
        self.0.get(&pointer.hash).cloned().ok_or(TreeError::Blinded)
    }

    fn save(&mut self, element: E) -> Result<Pointer, TreeError> {
        let hash = element.hash();
        self.0.insert(hash, element);
        Ok(hash.into())
    }
}
