//! Why a punch has failed.

use crate::report::Nat;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PunchError {
    #[error("the peer is busy, or cannot be reached that way")]
    Declined,
    #[error("the last direct paths fell silent within a minute")]
    ShortLived,
    #[error("the peer has stopped answering")]
    Silent,
    #[error("{}: {}", verdict(*.ours, *.theirs), places(*.ours, *.theirs))]
    NoPath { ours: Nat, theirs: Nat },
}

impl PunchError {
    pub fn lacks_udp(self) -> bool {
        matches!(self, Self::NoPath { ours, theirs } if [ours, theirs].contains(&Nat::UdpBlocked))
    }
}

fn verdict(ours: Nat, theirs: Nat) -> &'static str {
    let is_either = |kind| ours == kind || theirs == kind;
    if is_either(Nat::UdpBlocked) {
        "a direct path needs UDP"
    } else if is_either(Nat::Symmetric) || is_either(Nat::ChangesPorts) {
        "the port to punch cannot be known"
    } else {
        "no packet got through"
    }
}

fn places(ours: Nat, theirs: Nat) -> String {
    if ours == theirs {
        format!("each host is {ours}")
    } else {
        format!("this host is {ours}, and the peer is {theirs}")
    }
}
