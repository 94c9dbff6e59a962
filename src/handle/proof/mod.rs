//! Writes and checks proof files.

mod answer;
mod blocks;
mod proven;

pub use blocks::check_proof;
pub use proven::Proven;
