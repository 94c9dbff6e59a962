//! Proofs of operations on hash-linked trees. No I/O.
//!
//! An operation reaches its tree only through a [`Source`]. To prove it, run it on a
//! [`Recorder`]. To check the proof, run it again on a [`Replay`].

pub(crate) mod codec;
mod element;
mod error;
mod record;
mod replay;
mod source;

pub use element::ProofForm;

pub(crate) use element::{Blob, Element, Hash, Location, Pointer};
pub(crate) use error::TreeError;
pub(crate) use record::Recorder;
pub(crate) use replay::Replay;
pub(crate) use source::{Memory, Source, deeper};
