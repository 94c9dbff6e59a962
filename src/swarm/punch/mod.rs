//! Finds a direct path between two nodes that can talk through a relay or a shared peer.
//!
//! 1. The caller and the callee tell each other where they might be reached.
//! 2. Both open their own NATs, with packets that die before they reach the other's (`prime`).
//! 3. Both dial, and the caller picks the first connection that comes about (`meet`).

mod attempt;
mod failure;
mod meet;
mod prime;
mod puncher;
mod quiet;
mod whereabouts;

pub(super) use failure::PunchError;
pub(crate) use puncher::Puncher;
