//! Writes and checks proof files.

mod answer;
mod blocks;
mod proven;

pub use blocks::{check_encrypted_proof, check_proof};
pub use proven::Proven;
