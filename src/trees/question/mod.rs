//! Questions about maps and folders. The same code answers one from a feed, records the evidence
//! for it, and answers it again from that evidence alone.

mod answer;
mod evidence;
mod held;
mod operations;

pub(crate) use answer::{Answered, MAX_PAGE, Reply, evaluate};
pub(crate) use evidence::{
    Checked, EvidenceError, MAX_EVIDENCE, MAX_PROOF_FILE, SliceSource, check, prove,
};
pub(crate) use held::{Held, answer_peer};
